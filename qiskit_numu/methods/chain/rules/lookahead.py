"""Look-ahead: the mixing that leaves the least entanglement once the next gates have acted.

The channel has up to four operators on the block's one or two sites. With the block on (a, b) and
x the site next to a, the cuts that count are a | b, the bond beyond x, and x | a after its next
gate; and the same on b's side. All are judged on a sketch of the state, see `cut_costs`.
"""

from typing import NamedTuple

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.status import GROW, NEXT
from qiskit_numu.jit.structs import Complexes, Floats, copy, local_complexes, local_floats
from qiskit_numu.linalg.matrices import Matrix, multiply
from qiskit_numu.methods.chain.kernels.chain import Chain, fits
from qiskit_numu.methods.chain.kernels.operators import Slices, act, block_slices
from qiskit_numu.methods.chain.kernels.state import ChainMachine
from qiskit_numu.methods.chain.rules.coming_gates import Span, coming_gates, embed, rest_of_block
from qiskit_numu.methods.chain.rules.cut_costs import (
    FORMS_ROOM,
    PAIRS_ROOM,
    Pairs,
    mean_cost,
    restrict,
    write_cut,
)
from qiskit_numu.methods.chain.rules.sketch import (
    RANK,
    extend_basis,
    sketch_block,
    sketch_neighbour,
)
from qiskit_numu.methods.machine.step_row import StepRow
from qiskit_numu.methods.machine.structs import Legs, present_step
from qiskit_numu.unravelings.axis_search import Effort, minimiser
from qiskit_numu.unravelings.mixer import Mixer, apply_hint, order_pair, rotate_pair

_CORE_ROOM, _NEIGHBOUR_ROOM = 4 * RANK * RANK, 2 * RANK * RANK
_LEAST_CAPACITY = 64 * RANK * RANK  # the Gram matrix of four outcomes across a cut
_SWEEPS = 2
_COST_WORK = 15.0  # nanoseconds per cut and evaluation

_minimise = minimiser(mean_cost)


class _View(NamedTuple):
    """The block's sketch as seen from one side, and what the outcomes do to it."""

    core: Slices  # [this side, sites from this side on, other side]
    operators: Complexes  # [outcome, sites, sites], in the same order
    basis: Matrix  # of this side's bond
    edge: Span  # this side's site, and the way out


def lookahead_rule(mixer: Mixer, machine: ChainMachine) -> int:
    """Work out the costs of all cuts once, then turn the operators pair by pair."""
    if not fits(machine.chain, _room(machine.chain)):
        return GROW
    forms = local_floats(FORMS_ROOM)
    cuts = _write_cuts(forms, machine)
    apply_hint(mixer)
    if mixer.count == 2:
        _turn(machine, forms, cuts, (0, 1), 0, Effort(16, 2, 0.0))
        order_pair(mixer)
    elif mixer.dim == 4 and mixer.count == 4:
        _turn_each_then_both(machine, forms, cuts)
    else:
        _sweep(machine, forms, cuts)
    return NEXT


@kernel
def _room(chain: Chain) -> int:
    """The capacity that sketching needs. A wide block's other sites count as part of its bonds."""
    centre = chain.centre
    largest = centre.size // min(centre.behind, centre.ahead)
    for index in range(max(centre.low - 2, 0), min(centre.high + 2, chain.num_sites)):
        if not centre.low <= index < centre.high:
            largest = max(largest, chain.sites[index].outer)
    return max(_LEAST_CAPACITY, 4 * RANK * largest)


@kernel
def _write_cuts(forms: Floats, machine: ChainMachine) -> int:
    """Write the forms of every cut that counts, and say how many there are."""
    chain, step, centre = machine.chain, present_step(machine), machine.chain.centre
    legs = Legs(centre.low, centre.high - centre.low, 1)
    if legs.width > 2:
        legs = Legs(step.site, step.width, 1)
    first = legs.site if centre.facing > 0 else legs.site + legs.width - 1
    operators = local_complexes(64)
    later = _block_operators(operators, machine, Span(first, centre.facing), legs.width)
    core, behind, ahead = sketch_block(
        local_complexes(_CORE_ROOM), chain, block_slices(chain, legs)
    )
    cuts = 0
    if legs.width == 2:
        outcomes = _outcomes(chain.spare, core, operators, machine.mixer.count)
        write_cut(
            forms,
            0,
            chain.space,
            Slices(outcomes, machine.mixer.count, 2 * core.before, 2 * core.after),
        )
        cuts = 1
    view = _View(core, operators, behind, Span(first, -centre.facing))
    cuts = _write_side(forms, cuts, machine, view, later)
    mirrored = _mirror(local_complexes(_CORE_ROOM), core)
    if legs.width == 2:
        _exchange_sites(operators, machine.mixer.count)
    last = first + centre.facing * (legs.width - 1)
    view = _View(mirrored, operators, ahead, Span(last, centre.facing))
    return _write_side(forms, cuts, machine, view, later)


@kernel
def _block_operators(out: Complexes, machine: ChainMachine, span: Span, width: int) -> StepRow:
    """Write each operator times the block's later gates, and give the step after those."""
    if width == 1:
        copy(out, machine.mixer.operators, 4 * machine.mixer.count)
        return present_step(machine)[1]
    rest, operator = local_complexes(16), local_complexes(16)
    later = rest_of_block(rest, machine, span)
    for k in range(machine.mixer.count):
        embed(
            operator,
            machine.mixer.operators[k * machine.mixer.dim * machine.mixer.dim :],
            present_step(machine),
            span,
        )
        multiply(out[16 * k :], Matrix(rest, 4, 4), operator, 4)
    return later


@kernel
def _outcomes(out: Complexes, core: Slices, operators: Complexes, count: int) -> Complexes:
    dim, size = core.middle, core.before * core.middle * core.after
    for k in range(count):
        act(out[k * size :], Matrix(operators[k * dim * dim :], dim, dim), core)
    return out


@kernel
def _mirror(out: Complexes, core: Slices) -> Slices:
    data, before, middle, after = core
    for i in range(before):
        for digits in range(middle):
            turned = 3 - digits if middle == 4 and 0 < digits < 3 else digits
            for j in range(after):
                out[(j * middle + turned) * before + i] = data[(i * middle + digits) * after + j]
    return Slices(out, after, middle, before)


@kernel
def _exchange_sites(operators: Complexes, count: int) -> None:
    for row in range(4 * count):
        operators[4 * row + 1], operators[4 * row + 2] = (
            operators[4 * row + 2],
            operators[4 * row + 1],
        )
    for k in range(count):
        for i in range(16 * k + 4, 16 * k + 8):
            operators[i], operators[i + 4] = operators[i + 4], operators[i]


@kernel
def _write_side(
    forms: Floats, cuts: int, machine: ChainMachine, view: _View, later: StepRow
) -> int:
    """Add the cuts on one side to so many, and give the new number."""
    chain, space, count, core = machine.chain, machine.chain.space, machine.mixer.count, view.core
    site, outward, rest = (
        view.edge.first + view.edge.direction,
        view.edge.direction,
        core.middle * core.after,
    )
    if not 0 <= site < chain.num_sites or chain.centre.low <= site < chain.centre.high:
        outcomes = _outcomes(chain.spare, core, view.operators, count)
        write_cut(forms, cuts, space, Slices(outcomes, count, core.before, rest))
        return cuts + 1
    gates = local_complexes(32)
    is_pending = coming_gates(gates, machine, later, view.edge)
    is_pending &= 0 <= site + outward < chain.num_sites
    extended = extend_basis(chain, view.basis, Span(site, outward), gates[16:], is_pending)
    neighbour = sketch_neighbour(local_complexes(_NEIGHBOUR_ROOM), chain, extended, core)
    multiply(space.operand, neighbour, core.data, rest)
    wide = Slices(space.operand, neighbour.rows, core.middle, core.after)
    outcomes, outer = _outcomes(chain.spare, wide, view.operators, count), neighbour.rows // 2
    write_cut(forms, cuts, space, Slices(outcomes, count, outer, 2 * rest))
    act(space.operand, Matrix(gates, 4, 4), Slices(outcomes, count * outer, 4, rest // 2))
    write_cut(forms, cuts + 1, space, Slices(space.operand, count, 2 * outer, rest))
    return cuts + 2


@kernel
def _turn(
    machine: ChainMachine,
    forms: Floats,
    cuts: int,
    rows: tuple[int, int],
    twin: int,
    effort: Effort,
) -> None:
    """Turn two operators to their best axis. With a `twin`, so do the two that many further on."""
    pairs = Pairs(local_floats(PAIRS_ROOM), 2 if twin else 1, cuts)
    for slot in range(pairs.slots):
        restrict(pairs, slot, forms, machine.mixer, (rows[0] + slot * twin, rows[1] + slot * twin))
    axis = _minimise(pairs, effort)
    for slot in range(pairs.slots):
        rotate_pair(machine.mixer, rows[0] + slot * twin, rows[1] + slot * twin, axis)
    evaluations = 10 + effort.points + 6 * effort.rounds
    machine.chain.meter.work += _COST_WORK * cuts * pairs.slots * evaluations


@kernel
def _sweep(machine: ChainMachine, forms: Floats, cuts: int) -> None:
    """Pairs that differ most come first: for a product, those that mix both qubits."""
    for _ in range(_SWEEPS):
        for difference in range(3, 0, -1):
            for first in range(machine.mixer.count):
                second = first ^ difference
                if first < second < machine.mixer.count:
                    _turn(machine, forms, cuts, (first, second), 0, Effort(0, 1, 0.0))


@kernel
def _turn_each_then_both(machine: ChainMachine, forms: Floats, cuts: int) -> None:
    """For the product of two qubits' pairs, in which the first qubit's index runs fastest.

    A joint mixing has no angles. So `mixing` is left holding the first rows that the two qubits
    had chosen apart, each up to a factor.
    """
    _turn(machine, forms, cuts, (0, 1), 2, Effort(12, 1, 0.0))
    _turn(machine, forms, cuts, (0, 2), 1, Effort(12, 1, 0.0))
    row, best = machine.mixer.mixing, 0
    for k in range(4):
        if abs(row[k]) > abs(row[best]):
            best = k
    apart = (row[best & 2], row[best | 1], row[best & 1], row[best | 2])
    _sweep(machine, forms, cuts)
    for k in range(0, 4, 2):
        a, b = apart[k], apart[k + 1]
        is_ordered = (a * b.conjugate()).real >= 0.0
        row[k], row[k + 1] = (a, b) if is_ordered else (-b.conjugate(), a.conjugate())
