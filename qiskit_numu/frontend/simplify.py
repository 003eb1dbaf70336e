"""Finds the qubits in use, and turns noise before measurements into readout errors."""

from collections import Counter
from dataclasses import replace

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.linalg.qubits import NEGLIGIBLE
from qiskit_numu.noise.operators import kraus_operators


def simplify(circuit: ops.LoweredCircuit, may_fold: bool = True) -> ops.LoweredCircuit:
    """The circuit as methods take it: with its `active` qubits, and without needless operations."""
    body, active = _live_operations(circuit.body)
    noise, readouts = circuit.measurement_noise, list[ops.Readout]()
    if noise and may_fold:
        noise, readouts = _fold_measurement_noise(circuit)
    active.update(range(circuit.num_qubits) if sets_state(body) else (), *(n.qubits for n in noise))
    return replace(
        circuit,
        body=body,
        measurement_noise=noise,
        readouts=readouts + circuit.readouts,
        active=tuple(sorted(active)) or (0,),
    )


def sets_state(operations: list[ops.Operation]) -> bool:
    """Whether an operation replaces the state."""
    return ops.SetState in set(map(type, operations))


def _live_operations(operations: list[ops.Operation]) -> tuple[list[ops.Operation], set[int]]:
    """The operations that matter, and the qubits that they act on.

    Resets of qubits still in |0⟩ are dropped. So is a last `LayerEnd`, as the final snapshot is
    taken of the same state.
    """
    body, active, is_straight = [], set[int](), True
    for operation in operations:
        if isinstance(operation, ops.ON_QUBITS):
            active.update(operation.qubits)
        elif isinstance(operation, ops.Measure | ops.Reset):
            if type(operation) is ops.Reset and is_straight and operation.qubit not in active:
                continue
            active.add(operation.qubit)
        elif isinstance(operation, ops.Label | ops.SetState):
            is_straight = False
        body.append(operation)
    last = len(body) - 1
    while last >= 0 and isinstance(body[last], ops.Inspect):
        last -= 1
    if last >= 0 and isinstance(body[last], ops.LayerEnd):
        del body[last]
    return body, active


def _fold_measurement_noise(
    circuit: ops.LoweredCircuit,
) -> tuple[list[ops.Noise], list[ops.Readout]]:
    """Turn noise before a measurement into a readout error wherever the two are the same."""
    bit_of, times = dict(circuit.measurements), Counter(m.qubit for m in circuit.measurements)
    matrices = [_as_readout(noise) for noise in circuit.measurement_noise]
    pairs = list(zip(circuit.measurement_noise, matrices, strict=True))
    quantum = {q for noise, m in pairs for q in noise.qubits if m is None or times[q] != 1}
    tail, readouts = [], []
    for noise, matrix in pairs:
        if matrix is None or noise.qubits[0] in quantum:
            tail.append(noise)
        else:
            readouts.append(ops.Readout((bit_of[noise.qubits[0]],), matrix))
    return tail, readouts


def _as_readout(noise: ops.Noise) -> np.ndarray | None:
    """probabilities[before, after], if a channel lets no coherence reach the populations."""
    if len(noise.qubits) > 1:
        return None
    operators = kraus_operators(noise.channel)
    if abs(np.sum(operators[:, 0, 0] * operators[:, 0, 1].conj())) > NEGLIGIBLE:
        return None
    return np.sum(abs(operators) ** 2, axis=0).T.copy()
