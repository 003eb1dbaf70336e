"""Decides where a model's readout errors act, and which measurements are terminal.

From a circuit's first measurement on, `OperationWriter` writes the stand-ins that are defined
here. Two passes then turn them into operations. docs/circuits.md describes both for users.

1. `place_readouts` attaches the model's readout errors to the measurements. A joint error needs
   all its qubits to be measured together. So a measurement *waits* for those of the qubits that
   share a joint error with its qubit, and the k-th waiting measurements of these qubits count as
   made together. A wait ends when a gate acts on the qubit or the bit is used, even in a branch
   that is not taken. Whether a measurement is terminal plays no part.
2. `postpone` moves the terminal measurements to the end, where they are sampled together. A
   measurement moves only past operations that touch neither its qubit nor its bit, or that move
   with it, so no outcome changes.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

from qiskit_numu.frontend import operations as ops
from qiskit_numu.noise.placement import NoisePlacer


class Misread(NamedTuple):
    """A readout error that may be postponed with the measurements of its bits.

    Attributes:
        rank: its place among the model's errors, or infinity if it stands in the circuit.
    """

    readout: ops.Readout
    rank: float = inf


class Pause(NamedTuple):
    """The noise of a barrier, delay or reset, which does not end a measurement's wait.

    Attributes:
        optional: whether it may be left out after a terminal measurement. That is so for a barrier
            or delay that every shot passes once.
    """

    noise: list[ops.Noise]
    optional: bool


class Idle(NamedTuple):
    """A one-qubit channel of a barrier or delay. It is left out after a terminal measurement."""

    noise: ops.Noise


@dataclass(eq=False, slots=True)
class Measurement:
    """A measurement, with the model's noise around it.

    Attributes:
        operands: the qubits of its instruction, if it is the first of several; else empty.
        noise: the channels before it.
        noisy: whether the model's readout errors apply.
        dynamic: whether some shots may skip or repeat it.
        name: the name of its instruction, which may have a readout error of its own.
        misreads: the model's readout errors that come straight after it.
        tied: the measurements that cannot be terminal unless this one is.
    """

    qubit: int
    bit: int
    operands: tuple[int, ...]
    noise: list[ops.Noise]
    noisy: bool
    dynamic: bool
    name: str = "measure"
    misreads: list[Misread] = field(default_factory=list)
    tied: list["Measurement"] = field(default_factory=list)


def tie(measurements: Sequence[Measurement]) -> None:
    """Makes measurements terminal together or not at all."""
    for position, measurement in enumerate(measurements):
        measurement.tied.append(measurements[position - 1])


def touched(operation: Any) -> tuple[Sequence[int], Sequence[int]]:
    """The qubits that an operation acts on, and the bits that it reads or writes."""
    if isinstance(operation, ops.ON_QUBITS):
        return operation.qubits, ()
    if isinstance(operation, ops.Reset):
        return (operation.qubit,), ()
    if isinstance(operation, ops.Readout):
        return (), operation.bits
    if isinstance(operation, Misread):
        return (), operation.readout.bits
    if isinstance(operation, ops.Jump) and operation.condition is not None:
        return (), operation.condition.bits
    if isinstance(operation, ops.Compute):
        return (), operation.function.bits
    return (), ()


class _Waiting(NamedTuple):
    """A measurement whose readout errors are not yet placed.

    Attributes:
        position: its place among the operations.
        run: the number of its run: the measurements with only pauses and resets between them.
        section: 0 if every shot makes it once; else the number of its stretch between jumps.
        row: the consecutive measurements of its run, itself included, that repeat no qubit or
            bit. A joint error goes after the last of them, as the hashes in checkpoints assume.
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
    """Gives the measurements that are made together their readout errors.

    Joint errors go after `last`. A qubit's own error follows its joint ones, if it has any, and
    otherwise its own measurement.
    """
    after = dict(together)
    names = {qubit: each.name for qubit, each in together.items()}
    for qubits, probabilities, rank in placer.readouts(together, names):
        if len(qubits) > 1:
            after.update(dict.fromkeys(qubits, last))
        readout = ops.Readout(tuple(together[qubit].bit for qubit in qubits), probabilities)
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
            elif isinstance(operation, ops.Reset):
                self._reset.add(operation.qubit)
                self._disturbed.add(operation.qubit)
            elif isinstance(operation, Pause):
                self._disturbed.update(qubit for noise in operation.noise for qubit in noise.qubits)
            elif not isinstance(operation, ops.LayerEnd):
                self._end(*touched(operation))
                if isinstance(operation, ops.Gate | ops.ProductSum | ops.Noise):
                    self._end(self._reset, ())
                    self._reset.clear()
                self._section += isinstance(operation, ops.Jump | ops.Label)
                self._run += 1
                self._row = []
        self._end(list(self._of_qubit), ())

    def _measure(self, operation: Measurement, position: int) -> None:
        qubit, section = operation.qubit, self._section if operation.dynamic else 0
        queue = self._of_qubit[qubit]
        is_disturbed = operation.noise or qubit in self._disturbed
        afresh = queue and (is_disturbed or queue[0].run != self._run)
        operands = [*operation.operands, qubit] if afresh else operation.operands
        self._end(operands, [operation.bit], self._run)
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

        The oldest go first. `spared` is the run of the measurement that ends the waits, if one
        does. Measurements of earlier runs are not joined with those of that run.
        """
        due = [waiting for qubit in qubits for waiting in self._of_qubit[qubit]]
        due += [self._of_bit[bit] for bit in bits if bit in self._of_bit]
        for waiting in sorted(due, key=lambda waiting: waiting.position):
            if waiting.measurement.bit in self._of_bit:  # else it was settled with an older one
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


def postpone(operations: Sequence[Any], lowered: ops.LoweredCircuit) -> None:
    """Completes a lowered circuit, given the operations from its first measurement to its end."""
    candidates, blocked = _find_obstacles(operations)
    staying = _with_tied(blocked)
    terminal: list[Measurement] = []
    misreads = []
    before_barrier: list[Measurement] = []  # the first terminal ones that precede a `LayerEnd`
    for position, operation in enumerate(operations):
        if type(operation) in ops.ON_QUBITS:
            lowered.body.append(operation)
        elif position in candidates and candidates[position] not in staying:
            if isinstance(operation, Measurement):
                terminal.append(operation)
            elif isinstance(operation, Misread):
                misreads.append(operation)
        elif isinstance(operation, Measurement):
            lowered.body += [*operation.noise, ops.Measure(operation.qubit, operation.bit)]
        elif isinstance(operation, ops.LayerEnd):
            lowered.body.append(operation)
            before_barrier = before_barrier or terminal.copy()
        else:
            is_wrapped = isinstance(operation, Misread | Idle)
            lowered.body.append(operation[0] if is_wrapped else operation)
    lowered.measurement_noise = [noise for each in terminal for noise in each.noise]
    lowered.measurements = [ops.Measure(each.qubit, each.bit) for each in terminal]
    lowered.readouts = _in_stored_order(misreads, terminal)
    if before_barrier or (terminal and ops.Measure in map(type, lowered.body)):
        gates = (each for each in lowered.body if isinstance(each, ops.Gate | ops.ProductSum))
        used = {qubit for gate in gates for qubit in gate.qubits}
        lowered.ends_monitored = not used <= {each.qubit for each in before_barrier or terminal}


def _find_obstacles(
    operations: Sequence[Any],
) -> tuple[dict[int, Measurement], list[Measurement | None]]:
    """Finds what stands in the way of each measurement, and ties those that depend on others.

    Returns:
        For the position of each operation that may leave the body, the measurement that it leaves
        with. And the measurements that a later operation blocks.
    """
    candidates: dict[int, Measurement] = {}
    blocked: list[Measurement | None] = []
    of_qubit: dict[int, Measurement] = {}  # the latest measurement of each qubit,
    of_bit: dict[int, Measurement] = {}  # and into each bit
    idled: set[Measurement] = set()
    for position, operation in enumerate(operations):
        if type(operation) in ops.ON_QUBITS:  # the commonest case, so it is tested first
            blocked += map(of_qubit.get, operation.qubits)
        elif isinstance(operation, Measurement):
            blocked += [of_bit.get(operation.bit), operation if operation.dynamic else None]
            blocked += [of_qubit.get(qubit) for noise in operation.noise for qubit in noise.qubits]
            if (previous := of_qubit.get(operation.qubit)) is not None:
                (blocked if previous in idled else operation.tied).append(previous)
            candidates[position] = of_qubit[operation.qubit] = of_bit[operation.bit] = operation
        elif isinstance(operation, Idle):
            if (previous := of_qubit.get(operation.noise.qubits[0])) is not None:
                candidates[position] = previous
                idled.add(previous)
        elif isinstance(operation, Misread) and of_bit.keys() >= set(operation.readout.bits):
            tie([of_bit[bit] for bit in operation.readout.bits])
            candidates[position] = of_bit[operation.readout.bits[0]]
        elif isinstance(operation, ops.Inspect | ops.SetState):
            blocked += of_qubit.values()
        else:
            qubits, bits = touched(operation)
            blocked += map(of_qubit.get, qubits)
            blocked += map(of_bit.get, bits)
    return candidates, blocked


def _with_tied(blocked: Iterable[Measurement | None]) -> set[Measurement]:
    """The measurements that are not terminal."""
    found: set[Measurement] = set()
    waiting = list(filter(None, blocked))
    while waiting:
        if (measurement := waiting.pop()) not in found:
            found.add(measurement)
            waiting += measurement.tied
    return found


def _in_stored_order(misreads: list[Misread], terminal: list[Measurement]) -> list[ops.Readout]:
    """Sorts the postponed readout errors into the order that the hashes in checkpoints assume.

    The model's errors of each qubit's first measurement come first, by rank, then those of the
    second measurements, and so on. The circuit's own come last. Errors on one bit keep their order.
    """
    times: Counter[int] = Counter()
    places = {}
    for position, measurement in enumerate(terminal if misreads else ()):
        places[measurement.bit] = times[measurement.qubit], position
        times[measurement.qubit] += measurement.noisy
    keyed = []
    latest: dict[int, tuple[float, ...]] = {}
    for readout, rank in misreads:
        turn, position = places[readout.bits[0]]
        own = (inf,) if rank == inf else (turn, rank, position)
        key = max(own, *(latest.get(bit, own) for bit in readout.bits))
        latest.update(dict.fromkeys(readout.bits, key))
        keyed.append((key, readout))
    return [readout for _, readout in sorted(keyed, key=lambda pair: pair[0])]
