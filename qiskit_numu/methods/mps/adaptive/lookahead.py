"""Look-ahead: the mixing that leaves the least entanglement once the next gates have acted.

The channel has up to four operators, and acts on the block's one or two sites. With the block on
(a, b), x the site next to a, and y the one beyond, these cuts of the MPS … y x a b … count:

| Cut | Judged after |
|---|---|
| between a and b | the block's remaining gates |
| between y and x | those, and the gates on (y, x) that come before the next on (x, a) |
| between x and a | all those, and the next gate on (x, a) |

The last two count on b's side as well. `sketch` shrinks the state, and `cut_costs` judges a mixing.
The gates are found by reading on in the program. They only guide the choice, so the reading may
leave things out: it passes over channels and measurements, and ends at a JUMP step.
"""

from typing import NamedTuple

from qiskit_numu.jit.kernels import GROW, NEXT, inlined, kernel
from qiskit_numu.jit.structs import Buffer, Complexes, copy, local_complexes, local_floats, take
from qiskit_numu.linalg.matrices import Matrix, identity, multiply
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.structs import Legs, StepRow, present_step
from qiskit_numu.methods.mps.adaptive import sketch
from qiskit_numu.methods.mps.adaptive.cut_costs import CUTS_ROOM, Cuts, add_cut, optimise_pairs
from qiskit_numu.methods.mps.adaptive.sketch import RANK
from qiskit_numu.methods.mps.kernels.canonical import Mps, Tensor, fits, reverse_legs
from qiskit_numu.methods.mps.kernels.operators import Slices, act, block_slices, mirror
from qiskit_numu.methods.mps.kernels.steps import MpsMachine
from qiskit_numu.unravelings.mixer import Mixer, SearchBudget, apply_hint, order_pair

_CORE_ROOM, _NEIGHBOUR_ROOM = 4 * RANK * RANK, 2 * RANK * RANK
_LEAST_CAPACITY = 64 * RANK * RANK  # the Gram matrix of four outcomes across a cut
_ROUNDS = 2  # over all pairs of operators
_HORIZON = 4096  # reading the program ends after so many gates that act elsewhere


class _Span(NamedTuple):
    """Two sites in the order of a 4×4 matrix's digits: `first`, then `first + direction`."""

    first: int
    direction: int


class _Side(NamedTuple):
    """The sketch of the block, as seen from one of its two ends."""

    core: Slices  # [bond at this end, sites from this end on, bond at the other]
    operators: Slices  # [outcome, sites, sites], with the sites in the same order
    basis: Matrix  # what the sketch keeps of the bond at this end
    edge: _Span  # the site at this end, and the direction away from the block


def mix_lookahead(mixer: Mixer, machine: MpsMachine) -> int:
    """Work out the forms of all cuts once, then optimise the operators pair by pair."""
    mps = machine.mps
    if not fits(mps, _room(mps)):
        return GROW
    cuts = _add_cuts(Cuts(local_floats(CUTS_ROOM), 0, mps.space), machine)
    apply_hint(mixer)
    if mixer.count == 2:
        optimise_pairs(mixer, cuts, ((0, 1),), SearchBudget(16, 2, 0.0))
        order_pair(mixer)
    elif mixer.dim == 4 and mixer.count == 4:
        _optimise_each_then_both(mixer, cuts)
    else:
        _optimise_all_pairs(mixer, cuts)
    return NEXT


@kernel
def _room(mps: Mps) -> int:
    """The capacity that sketching needs. A wide block's other sites count as part of its bonds."""
    centre = mps.centre
    largest = centre.size // min(centre.first_bond, centre.last_bond)
    for index in range(max(centre.low - 2, 0), min(centre.high + 2, mps.num_sites)):
        if not centre.low <= index < centre.high:
            largest = max(largest, mps.sites[index].outer)
    return max(_LEAST_CAPACITY, 4 * RANK * largest)


@kernel
def _add_cuts(cuts: Cuts, machine: MpsMachine) -> Cuts:
    """Sketch the block, and add every cut that counts."""
    mps, step, centre = machine.mps, present_step(machine), machine.mps.centre
    site, width, direction = centre.low, centre.high - centre.low, centre.direction
    if width > 2:
        site, width = step.site, step.width
    first, last = (site, site + width - 1) if direction > 0 else (site + width - 1, site)
    operators = Slices(local_complexes(64), machine.mixer.count, 1 << width, 1 << width)
    later = _write_operators(operators, machine, _Span(first, direction))
    block = block_slices(mps, Legs(site, width, 1))
    core, first_basis, last_basis = sketch.shrink_block(local_complexes(_CORE_ROOM), mps, block)
    if width == 2:
        cuts = add_cut(cuts, _outcomes(mps.spare, operators, core, 2 * core.before))
    behind = _Side(core, operators, first_basis, _Span(first, -direction))
    cuts = _add_side(cuts, machine, behind, later)
    mirrored = Slices(local_complexes(_CORE_ROOM), core.after, core.middle, core.before)
    reverse_legs(mirrored.data, Tensor(core.data, core.before, core.after), 2, width)
    turned = Slices(local_complexes(64), operators.before, operators.middle, operators.after)
    for k in range(0, operators.before << 2 * width, 1 << 2 * width):
        mirror(turned.data[k:], operators.data[k:], 2, width)
    ahead = _Side(mirrored, turned, last_basis, _Span(last, direction))
    return _add_side(cuts, machine, ahead, later)


@kernel
def _write_operators(out: Slices, machine: MpsMachine, span: _Span) -> StepRow:
    """Write each operator times the block's remaining gates, and give the step after those."""
    mixer, step = machine.mixer, present_step(machine)
    if out.middle == 2:
        copy(out.data, mixer.operators, 4 * mixer.count)
        return step[1]
    rest, operator = local_complexes(16), local_complexes(16)
    later = _rest_of_block(rest, machine, span)
    for k in range(mixer.count):
        _embed(operator, mixer.operators[k * mixer.dim * mixer.dim :], step, span)
        multiply(out.data[16 * k :], Matrix(rest, 4, 4), operator, 4)
    return later


@kernel
def _outcomes(buffer: Buffer, operators: Slices, state: Slices, rows: int) -> Slices:
    """Apply each operator to a state's middle leg. Gives [outcome, rows, columns] across a cut."""
    data, count, dim, _ = operators
    size = state.before * dim * state.after
    out = take(buffer, count * size)
    for k in range(count):
        act(out[k * size :], Matrix(data[k * dim * dim :], dim, dim), state)
    return Slices(out, count, rows, size // rows)


@kernel
def _add_side(cuts: Cuts, machine: MpsMachine, side: _Side, later: StepRow) -> Cuts:
    """Add the cuts y | x and x | a. Where x is missing or in the block, add x | a as it stands.

    `later` is the first step that `side.operators` does not account for.
    """
    mps, core, outward = machine.mps, side.core, side.edge.direction
    x = side.edge.first + outward
    if not 0 <= x < mps.num_sites or mps.centre.low <= x < mps.centre.high:
        return add_cut(cuts, _outcomes(mps.spare, side.operators, core, core.before))
    on_xa, on_xy = local_complexes(16), local_complexes(16)
    takes_y = _coming_gates((on_xa, on_xy), machine, later, side.edge)
    takes_y &= 0 <= x + outward < mps.num_sites
    beyond = sketch.contract_site(mps, side.basis, x)
    if takes_y:
        beyond = sketch.contract_gate(mps, beyond, x + outward, on_xy)
    neighbour = sketch.shrink_neighbour(local_complexes(_NEIGHBOUR_ROOM), mps, beyond, core)
    outer, inner = neighbour.rows // 2, core.middle * core.after  # all before x, and all after it
    operand = take(cuts.space.operand, side.operators.before * 2 * outer * inner)
    multiply(operand, neighbour, core.data, inner)
    state = Slices(operand, 2 * outer, core.middle, core.after)
    outcomes = _outcomes(mps.spare, side.operators, state, outer)
    cuts = add_cut(cuts, outcomes)
    act(operand, Matrix(on_xa, 4, 4), Slices(outcomes.data, outcomes.before * outer, 4, inner // 2))
    return add_cut(cuts, Slices(operand, outcomes.before, 2 * outer, inner))


@kernel
def _optimise_all_pairs(mixer: Mixer, cuts: Cuts) -> None:
    """Optimise each pair. For a product of two channels, pairs that differ in both come first."""
    for _ in range(_ROUNDS):
        for differing_bits in range(3, 0, -1):
            for first in range(mixer.count):
                second = first ^ differing_bits
                if first < second < mixer.count:
                    optimise_pairs(mixer, cuts, ((first, second),), SearchBudget(0, 1, 0.0))


@kernel
def _optimise_each_then_both(mixer: Mixer, cuts: Cuts) -> None:
    """For two qubits with two operators each: optimise each qubit's mixing, then a joint one.

    Operator 2j + i is the first qubit's i times the second's j. A joint mixing has no angles to
    record, so `mixing` is left holding the first rows of the two separate ones, each up to a
    factor.
    """
    optimise_pairs(mixer, cuts, ((0, 1), (2, 3)), SearchBudget(12, 1, 0.0))  # the first qubit alone
    optimise_pairs(mixer, cuts, ((0, 2), (1, 3)), SearchBudget(12, 1, 0.0))  # the second alone
    row, largest = mixer.mixing, 0
    for k in range(4):
        if abs(row[k]) > abs(row[largest]):
            largest = k
    # The row is still a product, so its factors are read off through its largest entry.
    own_rows = (row[largest & 2], row[largest | 1]), (row[largest & 1], row[largest | 2])
    _optimise_all_pairs(mixer, cuts)
    for qubit in range(2):
        a, b = own_rows[qubit]
        if (a * b.conjugate()).real < 0.0:  # take the other row, as `order_pair` would
            a, b = -b.conjugate(), a.conjugate()
        row[2 * qubit], row[2 * qubit + 1] = a, b


@kernel
def _embed(out: Complexes, matrix: Complexes, step: StepRow, span: _Span) -> None:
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
def _is_within(step: StepRow, span: _Span) -> bool:
    low = min(span.first, span.first + span.direction)
    return low <= step.site and step.site + step.width <= low + 2


@inlined
def _touches(step: StepRow, site: int) -> bool:
    return step.site <= site < step.site + step.width


@inlined
def _ends_reading(step: StepRow) -> bool:
    return step.code in (codes.JUMP, codes.JUMP_TABLE, codes.SAMPLE, codes.END)


@kernel
def _follow(product: Complexes, machine: MpsMachine, step: StepRow, span: _Span) -> None:
    """Multiply a product of gates by one more."""
    gate, earlier = local_complexes(16), local_complexes(16)
    _embed(gate, machine.scalars[step.scalars :], step, span)
    copy(earlier, product, 16)
    multiply(product, Matrix(gate, 4, 4), earlier, 4)


@kernel
def _rest_of_block(out: Complexes, machine: MpsMachine, span: _Span) -> StepRow:
    """Multiply the gates that act on the block before it moves; give the step after them."""
    identity(out, 4)
    step = present_step(machine)[1]
    while step.code != codes.FOCUS and not _ends_reading(step):
        if step.code == codes.GATE and _is_within(step, span):
            _follow(out, machine, step, span)
        step = step[1]
    return step


@kernel
def _coming_gates(
    out: tuple[Complexes, Complexes], machine: MpsMachine, step: StepRow, edge: _Span
) -> bool:
    """Read from a step on, for the site a at the block's edge and the next two outward, x and y.

    Writes two 4×4 matrices: the next gate on (x, a), and the gates on (x, y) that come before it.
    Each is the identity if there is none. Returns whether there is a gate on (x, y).
    """
    (on_xa, on_xy), (a, outward) = out, edge
    xa, xy = _Span(a + outward, -outward), _Span(a + outward, outward)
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
