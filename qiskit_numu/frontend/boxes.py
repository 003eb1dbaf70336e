"""Where in a box its noise acts.

Boxes carry the annotations of samplomatic, which are known here by their namespaces alone. A
twirled box has a *dressing*: the one-qubit gates on its left or right side.
"""

from collections.abc import Callable, Iterable
from typing import Any

from qiskit.circuit import BoxOp, CircuitInstruction, QuantumCircuit

Instructions = list[CircuitInstruction]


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
    """The outer instructions that no other kind precedes on their wires, and the rest."""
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

    The noise stays inside the dressing, and ahead of a last measurement, after which it is lost.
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
