"""Warns of gates that a device's calibration marks as out of order."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target

_SHOWN = 5

_Placed = tuple[str, tuple[int, ...]]  # a gate's name, and the qubits that it acts on


def dead_gates(target: Target) -> set[_Placed]:
    """Return the gates whose error is 1."""
    return {
        (name, qubits)
        for name in target.operation_names
        for qubits, properties in target[name].items()
        if qubits and properties is not None and (properties.error or 0) >= 1
    }


def warn_of_dead_gates(
    circuits: Iterable[QuantumCircuit], dead: set[_Placed], stacklevel: int
) -> None:
    """Warn once if the circuits use any of them."""
    names, used, users = {name for name, _ in dead}, set[_Placed](), []
    for circuit in {id(each): each for each in circuits}.values() if dead else ():
        if own := dead.intersection(_placed(circuit, range(circuit.num_qubits), names)):
            used |= own
            users.append(circuit.name)
    if not users:
        return
    places = [f"{name} on {qubits}".replace(",)", ")") for name, qubits in sorted(used)[:_SHOWN]]
    more = f" and {len(used) - _SHOWN} more" * (len(used) > _SHOWN)
    verb = f"and {len(users) - 1} more use" if len(users) > 1 else "uses"
    warnings.warn(
        f"Circuit '{users[0]}' {verb} {', '.join(places)}{more}. The device's calibration gives "
        "that an error of 1, which means out of order, and its noise leaves those qubits all but "
        "random. Choose a layout that avoids them.",
        stacklevel=stacklevel,
    )


def _placed(circuit: QuantumCircuit, qubits: Sequence[int], names: set[str]) -> Iterator[_Placed]:
    """Yield the gates with these names, also from inside control flow."""
    index = dict(zip(circuit.qubits, qubits, strict=True))
    for instruction in circuit.data:
        if instruction.name in names:
            yield instruction.name, tuple(index[qubit] for qubit in instruction.qubits)
        elif instruction.is_control_flow():
            for block in instruction.operation.blocks:
                yield from _placed(block, [index[qubit] for qubit in instruction.qubits], names)
