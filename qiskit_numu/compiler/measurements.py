"""Finds the terminal measurements, and places the noise that depends on which they are."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qiskit_numu.compiler.operations import (
    Compute,
    Gate,
    Inspect,
    Jump,
    LayerEnd,
    LoweredCircuit,
    Measure,
    Noise,
    ProductSum,
    Readout,
    Reset,
    SetState,
)
from qiskit_numu.noise.forms import Placed
from qiskit_numu.noise.rules import NoiseRules


@dataclass(eq=False, slots=True)
class Measurement:
    """A measurement that may yet turn out to be terminal.

    Attributes:
        noise: the channels before it.
        noisy: whether readout errors apply.
        terminal: false as soon as it is known not to be.
        group: the measurements made together with it, on distinct qubits and bits, in order.
        readouts: the errors that follow it in the middle of the circuit.
    """

    qubit: int
    bit: int
    noise: list[Noise]
    noisy: bool
    terminal: bool
    group: list["Measurement"]
    readouts: list[Readout] = field(default_factory=list)


class Layer(NamedTuple):
    """The end of a layer that comes after a measurement."""

    only_measurements: bool


class Idle(NamedTuple):
    """The noise of a delay that comes after a measurement."""

    noise: list[Noise]


class Misread(NamedTuple):
    """A readout error written in the circuit, after a measurement, that every shot reaches."""

    readout: Readout


def as_noise(placed: Sequence[Placed]) -> list[Noise]:
    """Placed channels as operations."""
    return [Noise(qubits, channel) for channel, qubits in placed]


class Settler:
    """Walks a circuit backwards, replacing each `Measurement`, `Layer`, `Idle` and `Misread`.

    Layer and idle noise that follows a qubit's last measurement can change no outcome, so it is
    dropped, and the measurement stays terminal.
    """

    def __init__(self, rules: NoiseRules, num_qubits: int) -> None:
        self._rules = rules
        self._num_qubits = num_qubits
        self._reversed: list[Any] = []
        self._terminal: list[Measurement] = []
        self._busy_qubits: set[int] = set()
        self._busy_bits: set[int] = set()
        self._measured: set[int] = set()
        self._droppable: dict[int, list[int]] = defaultdict(list)
        self._misreads: dict[int, list[int]] = defaultdict(list)
        self._terminal_misreads: dict[int, Readout] = {}
        self._state_is_read = False
        self._uncounted = 0

    def settle(self, operations: Sequence[Any], lowered: LoweredCircuit) -> None:
        """Appends the operations, which run to the circuit's end, to a lowered circuit."""
        for position in reversed(range(len(operations))):
            operation = operations[position]
            if isinstance(operation, Measurement):
                if operation is operation.group[-1]:
                    self._look_between(operation.group, operations, position)
                self._measurement(operation)
            elif isinstance(operation, Layer):
                if self._reversed or self._terminal or not operation.only_measurements:
                    self._reversed.append(LayerEnd())
                    self._background(as_noise(self._rules.layer(self._num_qubits)))
            elif isinstance(operation, Idle):
                self._background(operation.noise)
            elif isinstance(operation, Misread):
                for bit in operation.readout.bits:
                    self._misreads[bit].append(len(self._reversed))
                self._reversed.append(operation.readout)
            else:
                self._occupy(operation)
                self._reversed.append(operation)
        lowered.body += [op for op in reversed(self._reversed) if op is not None]
        self._finish(lowered)

    def _look_between(self, group: list[Measurement], operations: Sequence[Any], last: int) -> None:
        """A group is decided at its last member, before the walk meets what lies between them."""
        disturbed: set[int] = set()
        for position in range(last, -1, -1):
            operation = operations[position]
            if isinstance(operation, Measurement):
                operation.terminal &= operation.qubit not in disturbed
                if operation is group[0]:
                    return
            elif isinstance(operation, Reset):
                disturbed.add(operation.qubit)
            elif isinstance(operation, Noise):
                disturbed.update(operation.qubits)
            else:
                for noise in self._background_of(operation):
                    disturbed.update(() if self._is_droppable(noise) else noise.qubits)

    def _background_of(self, operation: Layer | Idle) -> list[Noise]:
        if isinstance(operation, Idle):
            return operation.noise
        placed = self._rules.placed
        noise = as_noise(self._rules.layer(self._num_qubits))
        self._uncounted += self._rules.placed - placed  # the walk asks again
        return noise

    def _is_droppable(self, noise: Noise) -> bool:
        return len(noise.qubits) == 1 and noise.qubits[0] not in self._measured

    def _occupy(self, operation: Any) -> None:
        if isinstance(operation, Gate | ProductSum | Noise):
            self._busy_qubits.update(operation.qubits)
        elif isinstance(operation, Reset):
            self._busy_qubits.add(operation.qubit)
        elif isinstance(operation, Readout):
            self._busy_bits.update(operation.bits)
        elif isinstance(operation, Jump) and operation.condition is not None:
            self._busy_bits.update(operation.condition.bits)
        elif isinstance(operation, Compute):
            self._busy_bits.update(operation.function.bits)  # type: ignore[attr-defined]
        elif isinstance(operation, Inspect | SetState):
            self._state_is_read = True

    def _background(self, channels: list[Noise]) -> None:
        for noise in reversed(channels):
            if self._is_droppable(noise):
                self._droppable[noise.qubits[0]].append(len(self._reversed))
            else:
                self._busy_qubits.update(noise.qubits)
            self._reversed.append(noise)

    def _is_free(self, measurement: Measurement) -> bool:
        return (
            measurement.terminal
            and not self._state_is_read
            and measurement.qubit not in self._busy_qubits
            and measurement.bit not in self._busy_bits
        )

    def _measurement(self, measurement: Measurement) -> None:
        if measurement is measurement.group[-1]:
            if self._misreads:
                self._postpone_misreads(measurement.group)
            self._decide(measurement.group)
        qubit = measurement.qubit
        self._busy_bits.add(measurement.bit)
        self._measured.add(qubit)
        if measurement.terminal:
            self._terminal.append(measurement)
            for position in self._droppable.pop(qubit, ()):
                self._reversed[position] = None
        else:
            steps = [*measurement.noise, Measure(qubit, measurement.bit), *measurement.readouts]
            self._reversed += reversed(steps)
        if measurement.noise or not measurement.terminal:
            self._busy_qubits.add(qubit)

    def _postpone_misreads(self, group: list[Measurement]) -> None:
        """Readout errors on the bits of terminal measurements alone act after the sampling."""
        bits = {measurement.bit for measurement in group}
        positions = {position for bit in bits for position in self._misreads.pop(bit, ())}
        touched = {bit for position in positions for bit in self._reversed[position].bits}
        if touched <= bits and all(map(self._is_free, group)):
            for position in positions:
                self._terminal_misreads[position] = self._reversed[position]
                self._reversed[position] = None
        else:
            self._busy_bits |= touched

    def _decide(self, group: list[Measurement]) -> None:
        """Measurements that share a readout error are terminal together, or not at all."""
        for measurement in group:
            measurement.terminal = self._is_free(measurement)
        noisy = {m.qubit: m for m in group if m.noisy}
        if all(m.terminal for m in noisy.values()):
            return
        before = self._rules.placed
        waiting = list(self._rules.readouts(tuple(noisy)))
        counted = self._rules.placed > before
        while due := [e for e in waiting if not all(noisy[q].terminal for q in e[0])]:
            waiting = [e for e in waiting if all(noisy[q].terminal for q in e[0])]
            for qubits, probabilities in due:
                members = [noisy[qubit] for qubit in qubits]
                for member in members:
                    member.terminal = False
                last = members[0] if len(members) == 1 else group[-1]
                last.terminal = False
                last.readouts.append(Readout(tuple(m.bit for m in members), probabilities))
        # The errors of those that stay terminal are asked for again at the end.
        self._uncounted += len(waiting) if counted else 0

    def _finish(self, lowered: LoweredCircuit) -> None:
        repeats: Counter[int] = Counter()
        rounds: dict[int, dict[int, int]] = defaultdict(dict)
        for measurement in reversed(self._terminal):
            qubit, bit = measurement.qubit, measurement.bit
            lowered.measurement_noise += measurement.noise
            lowered.measurements.append(Measure(qubit, bit))
            if measurement.noisy:
                rounds[repeats[qubit]][qubit] = bit
                repeats[qubit] += 1
        for bits in rounds.values():
            for qubits, probabilities in self._rules.readouts(tuple(bits)):
                lowered.readouts.append(Readout(tuple(bits[q] for q in qubits), probabilities))
        misreads = self._terminal_misreads
        lowered.readouts += [misreads[position] for position in sorted(misreads, reverse=True)]
        lowered.channels_placed -= self._uncounted
