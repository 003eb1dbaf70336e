"""Collects the operations of one circuit, with its layers, measurements and phases."""

from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any

import numpy as np

from qiskit_numu.compiler.bindings import apply
from qiskit_numu.compiler.measurements import Idle, Layer, Measurement, Misread, Settler, as_noise
from qiskit_numu.compiler.operations import (
    Bindable,
    Gate,
    LayerEnd,
    LoweredCircuit,
    Noise,
    ProductSum,
    Readout,
    Reset,
)
from qiskit_numu.compiler.pieces import IDENTITY, Piece
from qiskit_numu.noise.forms import Placed
from qiskit_numu.noise.rules import NoiseRules

# What the layer in progress holds.
EMPTY, MEASUREMENTS, GATES = range(3)


class Writer:
    """The growing list of operations.

    Attributes:
        operations: those so far, with stand-ins for what depends on the rest of the circuit.
        layer: `EMPTY`, `MEASUREMENTS` or `GATES`.
        dynamic: how many enclosing blocks some trajectories may skip or repeat.
        channels: how many channels the circuit itself has placed.
        writes_clbits: whether anything so far writes a clbit.
        phase_matters: whether a save shows the global phase.
    """

    def __init__(self, rules: NoiseRules, num_qubits: int) -> None:
        self.rules = rules
        self.num_qubits = num_qubits
        self.operations: list[Any] = []
        self.layer = EMPTY
        self.dynamic = 0
        self.channels = 0
        self.writes_clbits = False
        self.phase_matters = False
        self._labels = count()
        self._phases: list[tuple[int, Bindable, bool]] = []
        self._first_measurement: int | None = None
        self._last_save = -1
        self._group: list[Measurement] = []
        self._group_operands: set[int] = set()
        self._group_end = -1

    def label(self) -> int:
        """A name that no label has yet."""
        return next(self._labels)

    def mark(self) -> tuple[int, int]:
        """A point that `rewind` can return to, if only gates are written meanwhile."""
        return len(self.operations), len(self._phases)

    def rewind(self, mark: tuple[int, int]) -> None:
        """Forgets the gates written since a mark."""
        del self.operations[mark[0] :], self._phases[mark[1] :]

    def is_fresh(self, qubits: Iterable[int]) -> bool:
        """Whether some qubits are sure to be in |0⟩ still."""
        wanted = set(qubits)
        return not self.dynamic and all(
            isinstance(each, LayerEnd | Gate | ProductSum | Noise)
            and wanted.isdisjoint(getattr(each, "qubits", ()))
            for each in reversed(self.operations)
        )

    def pieces(self, pieces: Iterable[Piece]) -> None:
        """Writes gates, setting pure phases aside."""
        for piece in pieces:
            if piece.qubits:
                self.operations.append(piece)
            else:
                self._phases.append((len(self.operations), piece[1], self.dynamic > 0))

    def noise(self, placed: Sequence[Placed]) -> None:
        """Writes channels."""
        self.operations += as_noise(placed)

    def idle(self, placed: Sequence[Placed]) -> None:
        """Writes the channels of a delay."""
        if placed and self._first_measurement is not None and not self.dynamic:
            self._keep_group([Idle(as_noise(placed))])
        else:
            self._keep_group(as_noise(placed))

    def reset(self, qubit: int, placed: Sequence[Placed] = ()) -> None:
        """Writes a reset and its noise."""
        self._keep_group([Reset(qubit), *as_noise(placed)])

    def save(self, operation: Any) -> None:
        """Writes an operation that reads or replaces the whole state."""
        self._last_save = len(self.operations)
        self.operations.append(operation)

    def measure(self, qubit: int, bit: int, noisy: bool) -> None:
        """Writes a measurement. Those with no gate between them are made together."""
        position, operands = len(self.operations), self._group_operands
        if position != self._group_end or qubit in operands or ~bit in operands:
            self._group = []
            operands.clear()
        if self._first_measurement is None:
            self._first_measurement = position
        noise = as_noise(self.rules.before_measure(qubit)) if noisy else []
        measurement = Measurement(qubit, bit, noise, noisy, not self.dynamic, self._group)
        self._group.append(measurement)
        operands.update((qubit, ~bit))
        self.operations.append(measurement)
        self._group_end = position + 1
        self.layer = self.layer or MEASUREMENTS
        self.writes_clbits = True

    def readout(self, readout: Readout) -> None:
        """Writes a readout error that stands in the circuit."""
        may_wait = self._first_measurement is not None and not self.dynamic
        self.operations.append(Misread(readout) if may_wait else readout)
        self.writes_clbits = True
        self.channels += 1

    def barrier(self) -> None:
        """Ends the layer in progress, unless it is empty."""
        content, self.layer = self.layer, EMPTY
        if content == EMPTY:
            return
        if self._first_measurement is not None and not self.dynamic:
            self._keep_group([Layer(content == MEASUREMENTS)])
            return
        self._keep_group(as_noise(self.rules.layer(self.num_qubits)))
        if not self.dynamic:
            self.operations.append(LayerEnd())

    def _keep_group(self, operations: Sequence[Any]) -> None:
        """Writes operations that do not separate the measurements on either side."""
        if self._group_end == len(self.operations):
            self._group_end += len(operations)
        self.operations += operations

    def finish(self, lowered: LoweredCircuit, phase: Bindable | None) -> None:
        """Fills in a lowered circuit. `phase` is the 1×1 matrix of the circuit's own phase."""
        operations, start = self.operations, self._first_measurement
        phases = [] if phase is None else [phase]
        placed = []
        for position, matrix, dynamic in self._phases:
            if self.phase_matters and (dynamic or position <= self._last_save):
                placed.append((position, Gate((0,), apply(np.multiply, matrix, IDENTITY))))
            elif not self.phase_matters and not dynamic:
                phases.append(matrix)
        for position, gate in reversed(placed):
            operations.insert(position, gate)
        if phases:
            lowered.global_phase = apply(_total_phase, *phases)
        lowered.body = operations[:start]
        if start is not None:
            Settler(self.rules, self.num_qubits).settle(operations[start:], lowered)
        lowered.has_counts = self.writes_clbits
        lowered.channels_placed += self.channels + self.rules.placed


def _total_phase(*matrices: np.ndarray) -> np.ndarray:
    return np.asarray(np.angle(np.prod(matrices)))
