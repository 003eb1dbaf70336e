"""Fills a circuit's waits with delays, as a device does: each instruction runs as late as it can.

Control flow waits for the measurements of its bits, and lasts as long as its longest branch. A
stretch takes up the wait that the one-qubit instructions round it would otherwise have before them.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from qiskit.circuit import CircuitInstruction, Delay, QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.transpiler import Target

from qiskit_numu.frontend.bindings import BindFirstError, is_unbound
from qiskit_numu.frontend.classical import Memory
from qiskit_numu.noise.placement import in_seconds

_SHORTEST = 1e-11  # seconds; a shorter wait is rounding error


def with_waits(
    circuit: QuantumCircuit, target: Target, places: Sequence[int] | None = None
) -> tuple[QuantumCircuit, float]:
    """The scheduled circuit, and its seconds. A block of control flow has its qubits' `places`."""
    index = dict(zip(circuit.qubits, places or range(circuit.num_qubits), strict=True))
    left = defaultdict[Any, float](float)  # by bit, the time from its next use to the end
    slack: dict[Any, list[float]] = {}  # by qubit: its wait, and the slope of its later stretches
    timed = []
    for each in reversed(circuit.data):
        each, length, slope = _timed(each, tuple(map(index.__getitem__, each.qubits)), target)
        wires = (*each.qubits, *each.clbits)
        end, waits = max([left[wire] for wire in wires], default=0.0), []
        for qubit in each.qubits if len(wires) > 1 or each.name == "barrier" else ():
            waits.append((qubit, own := slack.pop(qubit, [0.0, 0.0])))
            own[0] = end - left[qubit]
        stretched = slack.setdefault(wires[0], [0.0, 0.0]) if slope else [0.0, 0.0]
        stretched[1] += slope
        left.update(dict.fromkeys(wires, end + length))
        timed.append((each, length, slope, stretched, waits))
    total, scheduled = max(left.values(), default=0.0), circuit.copy_empty_like()
    used = set(circuit.qubits if places else ())  # a qubit that is still in |0⟩ cannot decay

    def wait(qubit: Any, seconds: float) -> None:
        if seconds > _SHORTEST and qubit in used:
            scheduled._append(CircuitInstruction(Delay(round(seconds, 13), "s"), (qubit,)))

    for qubit in circuit.qubits:
        wait(qubit, total - left[qubit])
    for each, length, slope, (spare, slopes), waits in reversed(timed):
        if slope:
            wait(each.qubits[0], length + spare * slope / slopes)
        else:
            scheduled._append(each)
        used.update(() if each.name in ("barrier", "delay") else each.qubits)
        for qubit, (spare, slopes) in waits:
            wait(qubit, 0.0 if slopes else spare)
    return scheduled, total


def _timed(each: Any, qubits: tuple[int, ...], target: Target) -> tuple[Any, float, float]:
    """An instruction with its blocks scheduled, its seconds, and their slope in the stretches."""
    if each.name == "delay":
        if is_unbound(duration := each.params[0]):
            raise BindFirstError("To be scheduled, a delay needs a number for its duration.")
        if not isinstance(duration, expr.Expr):
            return each, in_seconds(duration, each.operation.unit, target.dt), 0.0
        values = (Memory(0, target.dt).length(duration, stretch) for stretch in (0.0, 1.0))
        fixed, stretched = (in_seconds(*value, target.dt) for value in values)
        return each, fixed, stretched - fixed
    if each.is_control_flow():
        scheduled = [with_waits(block, target, qubits) for block in each.operation.blocks]
        blocks, lengths = zip(*scheduled, strict=True)
        repeats = len(each.operation.params[0]) if each.name == "for_loop" else 1
        return each.replace(each.operation.replace_blocks(blocks)), repeats * max(lengths), 0.0
    return each, seconds_of(each.name, qubits, target), 0.0


def seconds_of(name: str, qubits: tuple[Any, ...], target: Target) -> float:
    """How long an instruction takes on a device, or 0 if that is not known."""
    known = target[name].get(qubits) if name in target else None
    return getattr(known, "duration", None) or 0.0
