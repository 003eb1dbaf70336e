"""Places a model's readout errors, by finding which measurements are made together.

A measurement waits for those of the qubits that share a joint error with its own. The k-th
waiting measurements of these qubits are made together. Whether a measurement is terminal plays
no part. If a measurement of a later run ends a wait, that run keeps to itself. What stands in a
branch ends a wait even if the branch is not taken. docs/circuits.md states the rule for users.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from qiskit_numu.frontend.measurements import Measurement, Misread, touched
from qiskit_numu.frontend.operations import (
    Gate,
    Jump,
    Label,
    LayerEnd,
    Noise,
    ProductSum,
    Readout,
    Reset,
)
from qiskit_numu.noise.placement import NoisePlacer


class Pause(NamedTuple):
    """The noise of a barrier, delay or reset, which does not separate measurements.

    Attributes:
        optional: whether it is of a barrier or delay that every shot passes once.
    """

    noise: list[Noise]
    optional: bool


class _Waiting(NamedTuple):
    """A measurement whose readout errors are not yet placed.

    Attributes:
        position: its place among the operations.
        run: the number of its run: the measurements with only pauses and resets between them.
        section: 0 if every shot makes it once; else the number of its stretch between jumps.
        row: the part of its run around it that repeats no qubit or bit. Checkpoints know a
            joint error by its place after the last measurement of a row.
    """

    measurement: Measurement
    position: int
    run: int
    section: int
    row: list[Measurement]


def place_readouts(operations: Sequence[Any], placer: NoisePlacer) -> None:
    """Fills in the `misreads` of the measurements among the operations."""
    if placer.has_joint_readout:
        _Queues(placer).walk(operations)
    elif placer.has_readout:
        for operation in operations:
            if isinstance(operation, Measurement) and operation.noisy:
                _attach({operation.qubit: operation}, operation, placer)


def _attach(together: dict[int, Measurement], last: Measurement, placer: NoisePlacer) -> None:
    """Joint errors go after `last`. A qubit's own follows them, or else its measurement."""
    after = dict(together)
    names = {qubit: each.name for qubit, each in together.items()}
    for qubits, probabilities, rank in placer.readouts(together, names):
        if len(qubits) > 1:
            after.update(dict.fromkeys(qubits, last))
        readout = Readout(tuple(together[qubit].bit for qubit in qubits), probabilities)
        after[qubits[0]].misreads.append(Misread(readout, rank))


class _Queues:
    """The waiting measurements of each qubit, oldest first."""

    def __init__(self, placer: NoisePlacer) -> None:
        self._placer = placer
        self._of_qubit: dict[int, list[_Waiting]] = defaultdict(list)
        self._of_bit: dict[int, _Waiting] = {}
        self._reset: set[int] = set()  # the qubits reset since their latest measurement,
        self._disturbed: set[int] = set()  # and those reset or given noise since then
        self._row: list[Measurement] = []
        self._run = self._section = 1

    def walk(self, operations: Sequence[Any]) -> None:
        """Places the errors of all the measurements among the operations."""
        for position, operation in enumerate(operations):
            if isinstance(operation, Measurement):
                self._measure(operation, position)
            elif isinstance(operation, Reset):
                self._reset.add(operation.qubit)
                self._disturbed.add(operation.qubit)
            elif isinstance(operation, Pause):
                self._disturbed.update(qubit for noise in operation.noise for qubit in noise.qubits)
            elif not isinstance(operation, LayerEnd):
                self._end(*touched(operation))
                if isinstance(operation, Gate | ProductSum | Noise):
                    self._end(self._reset, ())
                    self._reset.clear()
                self._section += isinstance(operation, Jump | Label)
                self._run += 1
                self._row = []
        self._end(list(self._of_qubit), ())

    def _measure(self, operation: Measurement, position: int) -> None:
        qubit, section = operation.qubit, self._section if operation.dynamic else 0
        queue = self._of_qubit[qubit]
        afresh = queue and (
            operation.noise or qubit in self._disturbed or queue[0].run != self._run
        )
        self._end(
            [*operation.operands, qubit] if afresh else operation.operands,
            [operation.bit],
            self._run,
        )
        self._reset.discard(qubit)
        self._disturbed.discard(qubit)
        if any(qubit == other.qubit or operation.bit == other.bit for other in self._row):
            self._row = []
        self._row.append(operation)
        if operation.noisy:
            queue.append(_Waiting(operation, position, self._run, section, self._row))
            self._of_bit[operation.bit] = queue[-1]

    def _end(self, qubits: Iterable[int], bits: Iterable[int], spared: int = 0) -> None:
        """Ends the wait of the measurements of some qubits, and of those into some bits.

        The oldest go first. Those of earlier runs take no partners from the run numbered `spared`.
        """
        due = [waiting for qubit in qubits for waiting in self._of_qubit[qubit]]
        due += [self._of_bit[bit] for bit in bits if bit in self._of_bit]
        for waiting in sorted(due, key=lambda waiting: waiting.position):
            if waiting.measurement.bit in self._of_bit:  # or else it went with an older one
                self._settle(waiting, spared)

    def _settle(self, first: _Waiting, spared: int) -> None:
        """Places the errors of a measurement, and of all that joint errors link it to."""
        turn = self._of_qubit[first.measurement.qubit].index(first)
        found, unvisited = {}, [first.measurement.qubit]
        while unvisited:
            qubit = unvisited.pop()
            if qubit in found or turn >= len(self._of_qubit[qubit]):
                continue
            other = self._of_qubit[qubit][turn]
            if other.section == first.section and (other.run != spared or first.run == spared):
                found[qubit] = other
                unvisited += self._placer.readout_partners(qubit)
        for qubit, waiting in found.items():
            self._of_qubit[qubit].remove(waiting)
            del self._of_bit[waiting.measurement.bit]
        last = max(found.values(), key=lambda waiting: waiting.position).row[-1]
        _attach({qubit: each.measurement for qubit, each in found.items()}, last, self._placer)
