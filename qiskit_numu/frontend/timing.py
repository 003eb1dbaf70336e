"""The noise of delays and boxes: how long each qubit idles, and where in a box its noise acts.

`Timing` writes the idle noise of delays, and of boxes that have a duration. `around_noise` splits
a box at the place of the noise that its `InjectNoise` annotation asks for. Such annotations are
samplomatic's, and are known here by their namespaces alone. A twirled box has a *dressing*: the
one-qubit gates on its left or right side.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from math import isclose, isnan, nan
from typing import Any

from qiskit.circuit import BoxOp, CircuitInstruction, Delay, QuantumCircuit, Qubit
from qiskit.circuit.classical import expr

from qiskit_numu.frontend.bindings import BindFirstError, is_unbound, real_number
from qiskit_numu.frontend.classical import Memory
from qiskit_numu.frontend.writer import OperationWriter

Instructions = list[CircuitInstruction]

_STRETCH_WARNING = (
    "A stretch in the duration of a delay was taken as zero, so it adds no idle noise. "
    "Give the delay a fixed duration."
)
_BOX_WARNING = (
    "The duration of a box was left out of the idle noise, because {}. "
    "Fill the box with delays of fixed length, or schedule the circuit."
)


def annotation_of(box: BoxOp, kind: str) -> Any:
    """A box's annotation of a kind, such as "inject_noise", or None."""
    annotations = getattr(box, "annotations", ())  # new in Qiskit 2.1
    return next((each for each in annotations if each.namespace == f"samplomatic.{kind}"), None)


def is_one_qubit_gate(instruction: CircuitInstruction) -> bool:
    """Whether an instruction can be part of a dressing."""
    return instruction.is_standard_gate() and len(instruction.qubits) == 1


def peel(
    instructions: Iterable[CircuitInstruction], is_outer: Callable[[CircuitInstruction], bool]
) -> tuple[Instructions, Instructions]:
    """The `is_outer` instructions that can move to the front on their wires, and the rest."""
    outer, rest, blocked = [], [], set[Any]()
    for instruction in instructions:
        wires = (*instruction.qubits, *instruction.clbits)
        if blocked.isdisjoint(wires) and is_outer(instruction):
            outer.append(instruction)
        else:
            rest.append(instruction)
            blocked.update(wires)
    return outer, rest


def around_noise(box: BoxOp) -> tuple[QuantumCircuit, QuantumCircuit]:
    """The parts of a box with `InjectNoise` that come before its noise, and after.

    The noise stays inside the dressing, and precedes a final measurement so that it has an effect.
    """
    dressing = getattr(annotation_of(box, "twirl"), "dressing", None)
    if annotation_of(box, "inject_noise").site == "before":
        first, last = peel(box.body, lambda each: dressing == "left" and is_one_qubit_gate(each))
    else:
        last, first = peel(
            reversed(box.body.data),
            lambda each: (
                each.name.startswith("measure") or (dressing == "right" and is_one_qubit_gate(each))
            ),
        )
        first, last = first[::-1], last[::-1]
    before, after = box.body.copy_empty_like(), box.body.copy_empty_like()
    after.global_phase = 0
    for part, instructions in ((before, first), (after, last)):
        for instruction in instructions:
            part._append(instruction)
    return before, after


class Timing:
    """Writes the noise of the time that passes in one circuit.

    Attributes:
        warnings: messages on time that could not be given its noise.
    """

    def __init__(self, writer: OperationWriter, memory: Memory) -> None:
        self.warnings: set[str] = set()
        self._writer = writer
        self._placer = writer.placer
        self._memory = memory

    def delay(self, delay: Delay, qubits: tuple[int, ...], noisy: bool) -> None:
        """A `delay` instruction."""
        duration = delay.params[0]
        if not isinstance(duration, expr.Expr) and not is_unbound(duration):
            real_number(duration, "delay")
        if not noisy:
            return
        if is_unbound(duration):
            if self._placer.after(_relabelled(Delay(1, "s"), delay), qubits):
                raise BindFirstError(
                    f"The noise of a delay depends on its unbound duration, {duration}. "
                    "Bind it with `assign_parameters` first."
                )
            return
        if isinstance(duration, expr.Expr):
            length, unit, stretchy = self._memory.duration(duration)
            delay = _relabelled(Delay(length, unit), delay)
            if stretchy:
                self.warnings.add(_STRETCH_WARNING)
        self._writer.idle(self._placer.after(delay, qubits))

    def box(self, box: BoxOp, qubits: tuple[int, ...]) -> None:
        """Writes a box's idle noise: a qubit with no gate idles for what its delays do not fill."""
        if box.duration is None or not self._placer.has_idle_noise:
            return
        length, stretchy = self._seconds(box.duration, box.unit or "dt")
        if stretchy or isnan(length):
            self._warn("it is a stretch, or in units of an unknown dt")
            return
        if length and not qubits:
            self._warn("the box holds no qubit (add them with `noop`)")
        waited, busy = self._waits(box.body)
        for inner, qubit in zip(box.body.qubits, qubits, strict=True):
            if isclose(waited[inner], length) or not self._placer.idles(qubit):
                continue
            if not waited[inner] < length:
                self._warn("its delays are longer than it is, or of unknown length")
            elif inner in busy:
                self._warn("it does not say when its qubits wait between their instructions")
            elif (placed := self._placer.decay(length - waited[inner], qubit)) is None:
                self._warn("the model's custom pass acts on delays alone")
            else:
                self._writer.idle(placed)

    def _waits(self, body: QuantumCircuit) -> tuple[dict[Qubit, float], set[Qubit]]:
        """Each qubit's time in delays and timed boxes, and the qubits with other instructions."""
        waited: dict[Qubit, float] = defaultdict(float)
        busy: set[Qubit] = set()
        for instruction in body.data:
            operation = instruction.operation
            if isinstance(operation, Delay):
                length, _ = self._seconds(operation.duration, operation.unit)
                waited[instruction.qubits[0]] += length
            elif isinstance(operation, BoxOp):
                inside, busy_inside = self._waits(operation.body)
                length, stretchy = self._seconds(operation.duration or 0, operation.unit or "dt")
                for inner, qubit in zip(operation.body.qubits, instruction.qubits, strict=True):
                    waited[qubit] += max(inside[inner], 0 if stretchy else length)
                    if inner in busy_inside:
                        busy.add(qubit)
            else:
                busy.update(instruction.qubits)
        return waited, busy

    def _seconds(self, duration: Any, unit: str) -> tuple[float, bool]:
        """A duration, or NaN if it is not known, and whether it holds a stretch."""
        stretchy = False
        try:
            if isinstance(duration, expr.Expr):
                duration, unit, stretchy = self._memory.duration(duration)
            return self._placer.seconds(duration, unit), stretchy
        except ValueError:
            return nan, stretchy

    def _warn(self, reason: str) -> None:
        self.warnings.add(_BOX_WARNING.format(reason))


def _relabelled(new: Delay, old: Delay) -> Delay:
    new.label = old.label
    return new
