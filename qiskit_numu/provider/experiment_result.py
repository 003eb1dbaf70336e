"""Turns an experiment's outcome into Qiskit's `ExperimentResult`, in the shape that Aer gives.

The values of `save_unitary` and `save_superop` depend on no state, so they are computed here.
"""

from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import Kraus, Operator, SuperOp
from qiskit.result.models import ExperimentResult, ExperimentResultData

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import bind
from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.linalg.qubits import summed_products
from qiskit_numu.machinery.errors import ErrorModel, Errors
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.noise.operators import RESET, kraus_operators
from qiskit_numu.provider.records import Entanglement, ExpectationValues, Truncation, central_bonds
from qiskit_numu.provider.trajectories import Trajectories, trajectories_of
from qiskit_numu.results.histogram import hex_strings
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import ENTANGLEMENT_FIELDS

_LISTED_OBSERVABLES = 100  # the metadata is a summary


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
            return Operator(summed_products(bind(terms, values))), list(qubits)
        case ops.Noise(qubits, channel):
            return Kraus(list(kraus_operators(channel))), list(qubits)
        case ops.Reset(qubit):
            return Kraus(list(RESET)), [qubit]
    return None


class Records(NamedTuple):
    """What the getters of `NumuResult` return for one experiment."""

    expectation_values: ExpectationValues | None
    entanglement: Entanglement | None
    truncation: Truncation
    record_loss: float = 0.0
    ends_monitored: bool = False
    trajectories: Trajectories | None = None


def circuit_header(circuit: QuantumCircuit) -> dict[str, Any]:
    """Return the header of a circuit's experiments, as the circuit is now."""
    registers = circuit.cregs
    header = {
        "name": circuit.name,
        "n_qubits": circuit.num_qubits,
        "qreg_sizes": [[register.name, register.size] for register in circuit.qregs],
        "memory_slots": circuit.num_clbits,
        "global_phase": circuit.global_phase,
        "metadata": dict(circuit.metadata or {}),
    }
    # Qiskit cuts a bit string by these sizes, which is right only if the registers tile the bits.
    if [bit for register in registers for bit in register] == list(circuit.clbits):
        header["creg_sizes"] = [[register.name, register.size] for register in registers]
    return header


def experiment_result(
    experiment: Experiment, header: dict[str, Any], seed: int, outcome: Outcome | None
) -> ExperimentResult:
    """Return an experiment's entry in a result; `outcome` is None if nothing has finished."""
    lowered = experiment.source.lowered
    header = dict(header)
    if not isinstance(header["global_phase"], float):
        phase = lowered.global_phase
        values = np.asarray(experiment.values, dtype=float)
        header["global_phase"] = float(phase(values) if callable(phase) else phase)
    data: dict[str, Any]
    records = None
    if outcome is None:
        data = {"counts": {}} if lowered.has_counts else {}
        metadata = {"method": experiment.source.settings.method, "trajectories": 0, "partial": True}
    else:
        is_listed = 0 < len(experiment.observables) <= _LISTED_OBSERVABLES
        records = _records(outcome, model := ErrorModel(experiment), lowered)
        records = records._replace(trajectories=trajectories_of(outcome, experiment))
        errors = model.errors(outcome) if is_listed else None
        data = _data(outcome)
        (metadata,) = summaries(outcome, errors, records.truncation.counts_error)
        data |= saved_processes(experiment, outcome.trajectories)
    metadata |= {"channels_placed": lowered.channels_placed, "warnings": list(lowered.warnings)}
    entry = ExperimentResult(
        shots=0 if outcome is None else outcome.shots,
        success=True,
        data=ExperimentResultData(**data),
        status="PARTIAL" if metadata["partial"] else "DONE",
        header=header,
        seed_simulator=seed,
        metadata=metadata,
        time_taken=0.0 if outcome is None else outcome.seconds,
    )
    entry._records = records
    return entry


def summaries(
    outcome: Outcome, errors: Errors | None = None, counts_error: float | None = None
) -> list[dict[str, Any]]:
    """Return the metadata of each binding, in which None stands for a number that JSON lacks."""
    metadata, figures = outcome.metadata, outcome.truncations
    shared: dict[str, Any] = {
        "method": metadata.method,
        "unraveling": metadata.unraveling,
        "trajectories": outcome.trajectories,
        "partial": not outcome.complete,
    }
    if counts_error is not None:
        shared["counts_error"] = counts_error
    if metadata.reason:
        shared["reason"] = metadata.reason
    recorded = outcome.record("entanglement")
    if recorded is not None and recorded.shape[2]:
        central = recorded[:, -1, central_bonds(recorded.shape[2])].reshape(-1, recorded.shape[3])
        means = _listed(central.sum(axis=0) / len(central))
        shared["entanglement"] = dict(zip(ENTANGLEMENT_FIELDS, means, strict=True))
    rows = [{**shared, "substitutes": [*metadata.substitutes]} for _ in figures["error_bound"]]
    for name in _truncation_names(outcome):
        for row, value in zip(rows, _listed(figures[name]), strict=True):
            row[name] = value
    if errors is not None and metadata.num_observables <= _LISTED_OBSERVABLES:
        _add_values(rows, outcome, errors)
    for row in rows if metadata.distance else ():
        record = row.setdefault("errors", {}).setdefault("approximation", {"kind": "bound"})
        record["total_variation"] = metadata.distance
    return rows


def _add_values(rows: list[dict[str, Any]], outcome: Outcome, errors: Errors) -> None:
    """List the final values, and each source of error with whether it is a bound or an estimate."""
    means, stderrs = (array[outcome.final] for array in outcome.expectation_values)
    sources = errors.sampling, errors.truncation, errors.approximation
    columns = (_listed(each + np.zeros_like(means)) for each in (means, stderrs, *sources))
    for row, mean, stderr, sampling, truncation, bound in zip(rows, *columns, strict=True):
        row["expectation_values"] = {"mean": mean, "stderr": stderr}
        if METHODS[outcome.metadata.method].truncates:
            row["expectation_values"]["truncation_error"] = truncation
        row["errors"] = {
            "sampling": {"kind": "estimate", "values": sampling},
            "truncation": {"kind": "estimate", "values": truncation},
            "approximation": {"kind": "bound", "values": bound},
        }


def _listed(array: np.ndarray) -> list[Any]:
    is_finite = np.isfinite(array)
    return (array if is_finite.all() else np.where(is_finite, array, np.array(None))).tolist()


def _truncation_names(outcome: Outcome) -> list[str]:
    names = ["discarded_weight", "fidelity_estimate", "error_bound", "max_bond_dimension"]
    return names + ["trace", "clipped"] * outcome.metadata.is_density


def _data(outcome: Outcome) -> dict[str, Any]:
    data = dict(outcome.saved())
    if (histogram := outcome.histogram) is not None:
        names = hex_strings(histogram.bits)
        data["counts"] = dict(zip(names, histogram.counts.tolist(), strict=True))
        if (bits := outcome.record("bits")) is not None:
            data["memory"] = hex_strings(bits)
    return data


def _records(outcome: Outcome, model: ErrorModel, circuit: ops.LoweredCircuit) -> Records:
    values = entanglement = None
    if outcome.metadata.num_observables:
        errors = [model.truncation_error(outcome)] * METHODS[outcome.metadata.method].truncates
        values = ExpectationValues(*outcome.expectation_values, *errors)
    if (recorded := outcome.record("entanglement")) is not None:
        entropy, renyi2, rank, bond = recorded.transpose(3, 0, 1, 2)
        order = np.array(outcome.metadata.qubit_order, dtype=int)
        bond = np.rint(bond).astype(int)
        entanglement = Entanglement(entropy, renyi2, rank, bond, order, outcome.record("angles"))
    names = _truncation_names(outcome)
    figures: dict[str, Any] = {name: outcome.truncation[name] for name in names}
    has_counts = outcome.histogram is not None
    counts_error = model.counts_error(outcome) if has_counts else None
    truncation = Truncation(**figures, counts_error=counts_error)
    return Records(values, entanglement, truncation, outcome.record_loss, circuit.ends_monitored)
