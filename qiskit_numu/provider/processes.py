"""The values of `save_unitary` and `save_superop`. They depend on no state, and so on no method."""

import functools
from typing import Any

import numpy as np
from qiskit.quantum_info import Kraus, Operator, SuperOp

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import bind
from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.noise.operators import RESET, kraus_operators


def saved_processes(experiment: Experiment, trajectories: int) -> dict[str, Any]:
    """Return those values by label."""
    circuit, data = experiment.source.lowered, {}
    for request in requests_of(circuit):
        if request.is_process:
            phase = np.exp(1j * bind(circuit.global_phase, experiment.values))
            process = Operator(phase * np.eye(2**circuit.num_qubits))
            process = SuperOp(process) if request.kind == "superop" else process
            for operation in circuit.body:
                if type(operation) is ops.Inspect and operation.request is request:
                    value = [process] * trajectories if request.mode == "list" else process
                    data[request.label] = value
                elif request.label not in data and (found := _part(operation, experiment.values)):
                    process = process.compose(*found)
    return data


def _part(operation: ops.Operation, values: np.ndarray) -> tuple[Any, list[int]] | None:
    match operation:
        case ops.Gate(qubits, matrix):
            return Operator(bind(matrix, values)), list(qubits)
        case ops.ProductSum(qubits, terms):
            products = [functools.reduce(np.kron, term[::-1]) for term in bind(terms, values)]
            return Operator(functools.reduce(np.add, products)), list(qubits)
        case ops.Noise(qubits, channel):
            return Kraus(list(kraus_operators(channel))), list(qubits)
        case ops.Reset(qubit):
            return Kraus(list(RESET)), [qubit]
    return None
