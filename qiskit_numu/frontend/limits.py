"""The sizes past which a circuit is refused, and the check that finds them before unrolling."""

from collections.abc import Iterator
from typing import Any

from qiskit.circuit import AnnotatedOperation, ForLoopOp, QuantumCircuit

# Levels of control flow and gate definitions inside one another.
MAX_NESTING = 1000
# Instructions after definitions are opened and `for` loops unrolled.
MAX_OPERATIONS = 10_000_000
# Qubits of a gate that is known only by its matrix.
MAX_DENSE_QUBITS = 12
# Qubits on which a Hamiltonian with non-commuting terms is exponentiated exactly.
MAX_EVOLUTION_QUBITS = 8
# Bits of all classical variables together.
MAX_VARIABLE_BITS = 1_000_000
# Bytes of one value of a save instruction, whatever memory the machine has.
MAX_SAVE_BYTES = 2**36
# The size of an angle or a coefficient. Sums, squares and products of two then cannot overflow.
MAX_NUMBER = 1e100


def too_deep() -> ValueError:
    """The refusal of a circuit that is nested past the limit."""
    return ValueError(
        f"The circuit's control flow or gate definitions are nested too deeply: the limit is "
        f"{MAX_NESTING} levels, and less under a control, inverse or power. Flatten the circuit."
    )


def check_size(operations: int) -> None:
    """Refuses a circuit if this number of unrolled operations is past the limit."""
    if operations > MAX_OPERATIONS:
        raise ValueError(
            f"The circuit unrolls to more than the limit of {MAX_OPERATIONS:,} operations. "
            "Use fewer loop iterations or repetitions, or split the circuit."
        )


def _loop_length(indices: range | tuple[int, ...]) -> int:
    """The number of iterations, which for a range may be too large for `len`."""
    if isinstance(indices, range):
        return max(0, -((indices.start - indices.stop) // indices.step))
    return len(indices)


def check_unrolled(circuit: QuantumCircuit) -> None:
    """Refuses a circuit that is nested too deeply or unrolls too far, without unrolling it."""
    # Sizes by `id`. Holding each circuit too stops Python from reusing its `id`.
    known: dict[int, tuple[QuantumCircuit, int]] = {}
    # For each open scope: its circuit, the parts still to count, its size so far, its repetitions.
    stack: list[list[Any]] = [[circuit, _parts(circuit), len(circuit.data), 1]]
    while stack:
        scope, parts, size, repeats = stack[-1]
        check_size(size)
        part, count = next(parts, (None, 0))
        if part is None:
            known[id(scope)] = scope, size
            stack.pop()
            if stack:
                stack[-1][2] += repeats * max(size, 1)
        elif id(part) in known:
            stack[-1][2] += count * max(known[id(part)][1], 1)
        elif len(stack) > MAX_NESTING:
            raise too_deep()
        else:
            stack.append([part, _parts(part), len(part.data), count])


def _parts(circuit: QuantumCircuit) -> Iterator[tuple[QuantumCircuit, int]]:
    """The bodies of control flow and the definitions already built, each with its repetitions."""
    for instruction in circuit.data:
        if instruction.is_standard_gate():
            continue
        base = instruction.operation
        if instruction.is_control_flow():
            count = _loop_length(base.params[0]) if isinstance(base, ForLoopOp) else 1
            yield from ((body, count) for body in base.blocks)
        while isinstance(base, AnnotatedOperation):
            base = base.base_op
        if (definition := getattr(base, "_definition", None)) is not None:
            yield definition, 1
