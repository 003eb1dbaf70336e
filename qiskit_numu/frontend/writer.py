"""Collects the operations of one circuit, with its layers, measurements and phases."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from qiskit_numu.frontend import measurements
from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import apply
from qiskit_numu.frontend.gates.algebra import IDENTITY, Piece
from qiskit_numu.frontend.measurements import Idle, Measurement, Misread, Pause
from qiskit_numu.noise.forms import Placed
from qiskit_numu.noise.placement import NoisePlacer

# What the layer in progress holds.
EMPTY, MEASUREMENTS, GATES = range(3)


class OperationWriter:
    """The growing list of operations.

    Attributes:
        operations: the list so far. From the first measurement on, it also holds the stand-ins of
            `measurements`, which `finish` replaces once it knows which measurements are terminal.
        layer: what has been written since the last barrier: `EMPTY`, `MEASUREMENTS` or `GATES`.
        dynamic: the number of enclosing scopes that some trajectories may skip or repeat.
        channels: how many channels the circuit itself has placed.
        writes_clbits: whether anything so far writes a clbit.
        phase_matters: whether a save shows the global phase.
    """

    def __init__(self, placer: NoisePlacer, num_qubits: int) -> None:
        self.placer = placer
        self.num_qubits = num_qubits
        self.operations: list[Any] = []
        self.layer = EMPTY
        self.dynamic = 0
        self.channels = 0
        self.writes_clbits = False
        self.phase_matters = False
        self._labels = count()
        # Of each global phase: its position, its 1×1 matrix, and whether it may be skipped.
        self._phases: list[tuple[int, ops.Bindable, bool]] = []
        self._first_measurement: int | None = None
        self._last_save = -1
        self._layer_noise: list[list[ops.Noise]] = []  # one list per barrier, which `finish` fills
        self._measurements_closed = -1  # the position after the last layer of only measurements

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
            isinstance(each, ops.LayerEnd | ops.Gate | ops.ProductSum | ops.Noise)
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
        self.operations += _as_noise(placed)

    def idle(self, placed: Sequence[Placed]) -> None:
        """Writes the channels of a delay."""
        self._pause(placed, optional=not self.dynamic)

    def reset(self, qubit: int, placed: Sequence[Placed] = ()) -> None:
        """Writes a reset and its noise."""
        self.operations.append(ops.Reset(qubit))
        self._pause(placed, optional=False)

    def save(self, operation: Any) -> None:
        """Writes an operation that reads or replaces the whole state."""
        self._last_save = len(self.operations)
        self.operations.append(operation)

    def measure(
        self, qubits: tuple[int, ...], bits: Sequence[int], noisy: bool, name: str = "measure"
    ) -> None:
        """Writes the measurements of one instruction."""
        if self._first_measurement is None:
            self._first_measurement = len(self.operations)
        shared = noisy and len(qubits) > 1 and self.placer.has_wide_error(name, qubits)
        made: list[Measurement] = []
        for qubit, bit in zip(qubits, bits, strict=True):
            operands = qubits if len(qubits) > 1 and not made else ()
            on = operands if shared else (qubit,)
            noise = _as_noise(self.placer.before_measure(on, name)) if noisy and on else []
            made.append(Measurement(qubit, bit, operands, noise, noisy, self.dynamic > 0, name))
        if shared:
            measurements.tie(made)
        self.operations += made
        self.layer = self.layer or MEASUREMENTS
        self.writes_clbits = True

    def readout(self, readout: ops.Readout) -> None:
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
        if self.dynamic:
            self._pause(self.placer.layer(self.num_qubits), optional=False)
        elif self._first_measurement is None:
            self.operations += [*_as_noise(self.placer.layer(self.num_qubits)), ops.LayerEnd()]
        else:
            self._layer_noise.append([])
            self.operations += [Pause(self._layer_noise[-1], optional=True), ops.LayerEnd()]
            if content == MEASUREMENTS:
                self._measurements_closed = len(self.operations)

    def _pause(self, placed: Sequence[Placed], optional: bool) -> None:
        if self._first_measurement is None:
            self.noise(placed)
        elif placed:
            self.operations.append(Pause(_as_noise(placed), optional))

    def finish(self, lowered: ops.LoweredCircuit, phase: ops.Bindable | None) -> None:
        """Fills in a lowered circuit. `phase` is the 1×1 matrix of the circuit's own phase."""
        operations, start = self.operations, self._first_measurement
        if start is not None:
            self._place_layer_noise()
            measurements.place_readouts(operations[start:], self.placer)
        phases = [] if phase is None else [phase]
        placed = []
        for position, matrix, dynamic in self._phases:
            if self.phase_matters and (dynamic or position <= self._last_save):
                placed.append((position, ops.Gate((0,), apply(np.multiply, matrix, IDENTITY))))
            elif not self.phase_matters and not dynamic:
                phases.append(matrix)
        for position, gate in reversed(placed):
            operations.insert(position, gate)
        if phases:
            lowered.global_phase = apply(_total_phase, *phases)
        lowered.body = operations[:start]
        if start is not None:
            measurements.postpone(list(_written_out(operations[start:])), lowered)
        lowered.has_counts = self.writes_clbits
        lowered.channels_placed += self.channels + self.placer.placed

    def _place_layer_noise(self) -> None:
        """A barrier that closes only measurements, with nothing after it, ends no layer."""
        if self.layer == EMPTY and self._measurements_closed == len(self.operations):
            del self.operations[-2:], self._layer_noise[-1]
        for noise in self._layer_noise:
            noise += _as_noise(self.placer.layer(self.num_qubits))


def _written_out(operations: Iterable[Any]) -> Iterator[Any]:
    """The operations in the order in which they act, with one for each channel of a pause."""
    for operation in operations:
        if isinstance(operation, Measurement):
            yield operation
            yield from sorted(operation.misreads, key=lambda misread: misread.rank)
        elif isinstance(operation, Pause):
            # A wider channel can carry a measured qubit's value to another, so it always acts.
            for noise in operation.noise:
                yield Idle(noise) if operation.optional and len(noise.qubits) == 1 else noise
        else:
            yield operation


def _as_noise(placed: Sequence[Placed]) -> list[ops.Noise]:
    return [ops.Noise(qubits, channel) for channel, qubits in placed]


def _total_phase(*matrices: np.ndarray) -> np.ndarray:
    return np.asarray(np.angle(np.prod(matrices)))
