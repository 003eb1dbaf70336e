"""What the options `record` and `regions` keep of each trajectory."""

import functools
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import Clifford, DensityMatrix, SparsePauliOp, StabilizerState, Statevector

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.light_cone import has_loop
from qiskit_numu.frontend.measurements import touched
from qiskit_numu.frontend.states import public_state
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interpreter.representations import is_jump_source
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.results.outcome import Outcome

_WIDEST_MATRIX = 8  # qubits of a Pauli error whose operator is given as an array


class QuantumJump(NamedTuple):
    """The outcome of one channel or reset in one trajectory.

    Attributes:
        layer: how many layers had ended before it, not counting the one that its channel ends.
        qubits: those that it acted on, the least significant first.
        index: its number among the unraveling's operators. Those of "naive" are the user's own.
        operator: the Kraus operator that acted. A wide Pauli error gives a `SparsePauliOp`.
        occurrence: how many channels and resets of this layer came earlier on the same qubits.
        time: for a `Lindbladian`, the middle of the time that its channel stands for.
    """

    layer: int
    qubits: tuple[int, ...]
    index: int  # type: ignore[assignment]
    operator: Any
    occurrence: int
    time: float | None = None


@dataclass(frozen=True, eq=False)
class Trajectories:
    """A row for each trajectory, or None for what was not recorded. Row t belongs to shot t.

    A density operator has one row, unless the circuit measures before its end.

    Attributes:
        values: the observables, [trajectory, snapshot, observable].
        region_entropy: the von Neumann entropy in bits, [trajectory, snapshot, region].
        spectra: [trajectory][snapshot][bond], the squared Schmidt values, largest first. Bond b
            follows qubit b. A density operator gives those of its operator entanglement.
        jumps: [trajectory], a list of `QuantumJump` in the order of the circuit. Under "naive",
            draws of a channel's first operator are left out.
        states: [trajectory], the state before the terminal measurements.
    """

    values: np.ndarray | None = None
    region_entropy: np.ndarray | None = None
    spectra: list[list[list[np.ndarray]]] | None = None
    jumps: list[list[QuantumJump]] | None = None
    states: list[Any] | None = None


def trajectories_of(outcome: Outcome, experiment: Experiment) -> Trajectories | None:
    """Return what an outcome has recorded, or None if nothing was asked for."""
    metadata, saves, fields = outcome.metadata, outcome.tally.saves, dict[str, Any]()
    count = 1 if metadata.is_density and metadata.deterministic else outcome.trajectories
    for kind in experiment.source.settings.records:
        labels = [each.label for each in metadata.requests if each.kind == kind]
        by_snapshot = [saves.listed(label)[:count] for label in labels] if saves else []
        rows = [list(each) for each in zip(*by_snapshot, strict=True)]
        if kind == "values":
            fields[kind] = np.array(outcome.tally.joined(kind))[:count]
        elif kind == "jumps":
            fields[kind] = _jumps(outcome.tally.joined(kind), experiment.circuit, count)
        elif kind == "states":
            fields[kind] = [_state(value) for (value,) in rows]
        else:
            fields[kind] = rows if kind == "spectra" else np.array(rows)
    return Trajectories(**fields) if fields else None


def _state(value: Any) -> Any:
    if isinstance(value, list):
        return public_state(value)
    if value.dtype == bool:
        return StabilizerState(Clifford(value, validate=False), validate=False)
    return Statevector(value) if value.ndim == 1 else DensityMatrix(value)


def _jumps(table: Any, circuit: ops.LoweredCircuit, count: int) -> list[list[QuantumJump]]:
    """Name the rows of the record "jumps" by the operations that they come from."""
    sources, layer, seen = [], 0, Counter[tuple[int, tuple[int, ...]]]()
    for operation in (*circuit.body, *circuit.measurement_noise):
        layer += type(operation) is ops.LayerEnd
        if is_jump_source(operation):
            place = layer, tuple(touched(operation)[0])
            sources.append((*place, getattr(operation, "channel", None), seen[place]))
            seen[place] += 1
    if not has_loop(circuit.body):  # a method may have drawn commuting channels in another order
        table = table[np.argsort(table[:, 1].real, kind="stable")]
    table.setflags(write=False)
    jumps: list[list[QuantumJump]] = [[] for _ in range(count)]
    names, is_matrix = table[:, :4].real.astype(int).tolist(), table[:, 4:].any(axis=1).tolist()
    for (trajectory, origin, qubit, index), row, has_entries in zip(
        names, table, is_matrix, strict=True
    ):
        layer, qubits, channel, occurrence = sources[origin]
        qubits = qubits if qubit < 0 else (qubit,)
        size = 1 << len(qubits)
        operator = (
            row[4 : 4 + size * size].reshape(size, size) if has_entries else _pauli(channel, index)
        )
        jumps[trajectory].append(QuantumJump(layer, qubits, index, operator, occurrence))
    return jumps


@functools.lru_cache(maxsize=1024)
def _pauli(channel: PauliMixture, index: int) -> Any:
    label = "".join("IXYZ"[letter] for letter in channel.paulis[index, ::-1])
    operator = SparsePauliOp(label, np.sqrt(channel.probabilities[[index]]))
    return operator.to_matrix() if len(label) <= _WIDEST_MATRIX else operator
