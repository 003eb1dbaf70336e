"""Reading ahead in the program for the gates that will act next to the block.

What is read here only guides the choice of a mixing, so it may leave things out: channels and
measurements are passed over, and the reading ends at a jump.
"""

from typing import NamedTuple

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Complexes, copy, local_complexes
from qiskit_numu.linalg.matrices import Matrix, multiply
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.step_row import StepRow
from qiskit_numu.machinery.interpreter.structs import present_step
from qiskit_numu.methods.mps.kernels.steps import ChainMachine

_HORIZON = 4096  # the reading ends after so many gates that act elsewhere


class Span(NamedTuple):
    """Two sites in the order of a 4×4 matrix's digits: `first`, then `first + direction`."""

    first: int
    direction: int


@kernel
def identity(out: Complexes, size: int) -> None:
    """Write the unit matrix."""
    for i in range(size * size):
        out[i] = 0.0
    for i in range(size):
        out[i * size + i] = 1.0


@kernel
def embed(out: Complexes, matrix: Complexes, step: StepRow, span: Span) -> None:
    """Write a step's matrix, which acts within the span, as a 4×4 matrix on the span."""
    is_mirrored = step.site == span.first if step.width == 1 else step.direction != span.direction
    for i in range(16):
        row, column = i >> 2, i & 3
        if is_mirrored:
            row, column = (row >> 1) | (row & 1) << 1, (column >> 1) | (column & 1) << 1
        if step.width == 2:
            out[i] = matrix[4 * row + column]
        else:
            out[i] = matrix[2 * (row & 1) + (column & 1)] if row >> 1 == column >> 1 else 0j


@inlined
def _is_within(step: StepRow, span: Span) -> bool:
    low = min(span.first, span.first + span.direction)
    return low <= step.site and step.site + step.width <= low + 2


@inlined
def _touches(step: StepRow, site: int) -> bool:
    return step.site <= site < step.site + step.width


@inlined
def _ends_reading(step: StepRow) -> bool:
    return step.code in (codes.JUMP, codes.JUMP_TABLE, codes.SAMPLE, codes.END)


@kernel
def _follow(product: Complexes, machine: ChainMachine, step: StepRow, span: Span) -> None:
    """Multiply a product of gates by one more."""
    gate, earlier = local_complexes(16), local_complexes(16)
    embed(gate, machine.scalars[step.scalars :], step, span)
    copy(earlier, product, 16)
    multiply(product, Matrix(gate, 4, 4), earlier, 4)


@kernel
def rest_of_block(out: Complexes, machine: ChainMachine, span: Span) -> StepRow:
    """Multiply the gates that act on the block before it moves; give the step after them."""
    identity(out, 4)
    step = present_step(machine)[1]
    while step.code != codes.FOCUS and not _ends_reading(step):
        if step.code == codes.GATE and _is_within(step, span):
            _follow(out, machine, step, span)
        step = step[1]
    return step


@kernel
def coming_gates(
    out: tuple[Complexes, Complexes], machine: ChainMachine, step: StepRow, edge: Span
) -> bool:
    """Read from a step on, for the site a at the block's edge and the next two outward, x and y.

    Writes two 4×4 matrices: the next gate on (x, a), and the gates on (x, y) that come before it.
    Each is the identity if there is none. Returns whether there is a gate on (x, y).
    """
    (on_xa, on_xy), (a, outward) = out, edge
    xa, xy = Span(a + outward, -outward), Span(a + outward, outward)
    identity(on_xa, 4)
    identity(on_xy, 4)
    has_crossed = has_outer_gate = False
    gates = 0
    while gates < _HORIZON and not _ends_reading(step):
        if step.code == codes.FOCUS and has_crossed:
            break
        if step.code == codes.GATE and _is_within(step, xy) and not has_crossed:
            _follow(on_xy, machine, step, xy)
            has_outer_gate = True
        elif step.code == codes.GATE and _is_within(step, xa):
            _follow(on_xa, machine, step, xa)
            has_crossed |= step.width == 2
        elif step.code == codes.GATE or step.code == codes.MPO:
            if _touches(step, a) or _touches(step, a + outward):
                break
            gates += 1
        step = step[1]
    return has_outer_gate
