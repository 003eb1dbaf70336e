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
    """Warn once for each circuit that uses any of them."""
    names = {name for name, _ in dead}
    for circuit in {id(each): each for each in circuits}.values() if dead else ():
        if used := sorted(dead.intersection(_placed(circuit, range(circuit.num_qubits), names))):
            places = [f"{name} on {qubits}".replace(",)", ")") for name, qubits in used[:_SHOWN]]
            more = f" and {len(used) - _SHOWN} more" * (len(used) > _SHOWN)
            warnings.warn(
                f"Circuit '{circuit.name}' uses {', '.join(places)}{more}. The device's "
                "calibration gives that an error of 1, which means out of order, and its noise "
                "leaves those qubits all but random. Choose a layout that avoids them.",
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
