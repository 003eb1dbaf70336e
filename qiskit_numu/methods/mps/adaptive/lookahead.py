"""Look-ahead: the mixing that leaves the least entanglement once the next gates have acted.

The channel has up to four operators, and acts on the block's one or two sites. With the block on
(a, b), x the site next to a, and y the one beyond, these cuts of the chain … y x a b … count:

| Cut | Judged after |
|---|---|
| between a and b | the block's remaining gates |
| between y and x | those, and the gates on (y, x) that come before the next on (x, a) |
| between x and a | all those, and the next gate on (x, a) |

The last two count on b's side as well. `coming_gates` finds the gates, `sketch` shrinks the state,
and `cut_costs` judges a mixing.
"""

from typing import NamedTuple

from qiskit_numu.jit.buffers import Buffer, take
from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.status import GROW, NEXT
from qiskit_numu.jit.structs import copy, local_complexes, local_floats
from qiskit_numu.linalg.matrices import Matrix, multiply
from qiskit_numu.machinery.interpreter.step_row import StepRow
from qiskit_numu.machinery.interpreter.structs import Legs, present_step
from qiskit_numu.methods.mps.adaptive import sketch
from qiskit_numu.methods.mps.adaptive.coming_gates import (
    Span,
    coming_gates,
    embed,
    rest_of_block,
)
from qiskit_numu.methods.mps.adaptive.cut_costs import CUTS_ROOM, Cuts, add_cut, turn
from qiskit_numu.methods.mps.adaptive.sketch import RANK
from qiskit_numu.methods.mps.kernels.canonical import Chain, Tensor, fits, reverse_legs
from qiskit_numu.methods.mps.kernels.operators import Slices, act, block_slices
from qiskit_numu.methods.mps.kernels.steps import ChainMachine
from qiskit_numu.unravelings.axis_search import Effort
from qiskit_numu.unravelings.mixer import Mixer, apply_hint, order_pair

_CORE_ROOM, _NEIGHBOUR_ROOM = 4 * RANK * RANK, 2 * RANK * RANK
_LEAST_CAPACITY = 64 * RANK * RANK  # the Gram matrix of four outcomes across a cut
_ROUNDS = 2


class _Side(NamedTuple):
    """The sketch of the block, as seen from one of its two ends."""

    core: Slices  # [bond at this end, sites from this end on, bond at the other]
    operators: Slices  # [outcome, sites, sites], with the sites in the same order
    basis: Matrix  # what the sketch keeps of the bond at this end
    edge: Span  # the site at this end, and the direction away from the block


def lookahead_rule(mixer: Mixer, machine: ChainMachine) -> int:
    """Work out the costs of all cuts once, then turn the operators pair by pair."""
    chain = machine.chain
    if not fits(chain, _room(chain)):
        return GROW
    cuts = _add_cuts(Cuts(local_floats(CUTS_ROOM), 0, chain.space), machine)
    apply_hint(mixer)
    if mixer.count == 2:
        turn(mixer, cuts, ((0, 1),), Effort(16, 2, 0.0))
        order_pair(mixer)
    elif mixer.dim == 4 and mixer.count == 4:
        _turn_each_then_both(mixer, cuts)
    else:
        _improve(mixer, cuts)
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
def _add_cuts(cuts: Cuts, machine: ChainMachine) -> Cuts:
    """Sketch the block, and add every cut that counts."""
    chain, step, centre = machine.chain, present_step(machine), machine.chain.centre
    site, width, facing = centre.low, centre.high - centre.low, centre.facing
    if width > 2:
        site, width = step.site, step.width
    first, last = (site, site + width - 1) if facing > 0 else (site + width - 1, site)
    operators = Slices(local_complexes(64), machine.mixer.count, 1 << width, 1 << width)
    later = _write_operators(operators, machine, Span(first, facing))
    block = block_slices(chain, Legs(site, width, 1))
    core, behind, ahead = sketch.shrink_block(local_complexes(_CORE_ROOM), chain, block)
    if width == 2:
        cuts = add_cut(cuts, _outcomes(chain.spare, operators, core, 2 * core.before))
    cuts = _add_side(cuts, machine, _Side(core, operators, behind, Span(first, -facing)), later)
    mirrored = Slices(local_complexes(_CORE_ROOM), core.after, core.middle, core.before)
    reverse_legs(mirrored.data, Tensor(core.data, core.before, core.after), 2, width)
    if width == 2:
        _exchange_sites(operators)
    return _add_side(cuts, machine, _Side(mirrored, operators, ahead, Span(last, facing)), later)


@kernel
def _write_operators(out: Slices, machine: ChainMachine, span: Span) -> StepRow:
    """Write each operator times the block's remaining gates, and give the step after those."""
    mixer, step = machine.mixer, present_step(machine)
    if out.middle == 2:
        copy(out.data, mixer.operators, 4 * mixer.count)
        return step[1]
    rest, operator = local_complexes(16), local_complexes(16)
    later = rest_of_block(rest, machine, span)
    for k in range(mixer.count):
        embed(operator, mixer.operators[k * mixer.dim * mixer.dim :], step, span)
        multiply(out.data[16 * k :], Matrix(rest, 4, 4), operator, 4)
    return later


@kernel
def _exchange_sites(operators: Slices) -> None:
    """In each 4×4 operator, exchange the rows of |01⟩ and |10⟩, and then their columns."""
    for k in range(operators.before):
        matrix = operators.data[16 * k :]
        for i in range(4):
            matrix[4 + i], matrix[8 + i] = matrix[8 + i], matrix[4 + i]
        for i in range(4):
            matrix[4 * i + 1], matrix[4 * i + 2] = matrix[4 * i + 2], matrix[4 * i + 1]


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
def _add_side(cuts: Cuts, machine: ChainMachine, side: _Side, later: StepRow) -> Cuts:
    """Add the cuts y | x and x | a. Where x is missing or in the block, add x | a as it stands.

    `later` is the first step that `side.operators` does not account for.
    """
    chain, core, outward = machine.chain, side.core, side.edge.direction
    x = side.edge.first + outward
    if not 0 <= x < chain.num_sites or chain.centre.low <= x < chain.centre.high:
        return add_cut(cuts, _outcomes(chain.spare, side.operators, core, core.before))
    on_xa, on_xy = local_complexes(16), local_complexes(16)
    takes_y = coming_gates((on_xa, on_xy), machine, later, side.edge)
    takes_y &= 0 <= x + outward < chain.num_sites
    beyond = sketch.take_in_site(chain, side.basis, x)
    if takes_y:
        beyond = sketch.take_in_gate(chain, beyond, x + outward, on_xy)
    neighbour = sketch.shrink_neighbour(local_complexes(_NEIGHBOUR_ROOM), chain, beyond, core)
    outer, inner = neighbour.rows // 2, core.middle * core.after  # all before x, and all after it
    operand = take(cuts.space.operand, side.operators.before * 2 * outer * inner)
    multiply(operand, neighbour, core.data, inner)
    state = Slices(operand, 2 * outer, core.middle, core.after)
    outcomes = _outcomes(chain.spare, side.operators, state, outer)
    cuts = add_cut(cuts, outcomes)
    act(operand, Matrix(on_xa, 4, 4), Slices(outcomes.data, outcomes.before * outer, 4, inner // 2))
    return add_cut(cuts, Slices(operand, outcomes.before, 2 * outer, inner))


@kernel
def _improve(mixer: Mixer, cuts: Cuts) -> None:
    """Turn every pair in turn. For a product of two channels, those that mix both come first."""
    for _ in range(_ROUNDS):
        for differing_bits in range(3, 0, -1):
            for first in range(mixer.count):
                second = first ^ differing_bits
                if first < second < mixer.count:
                    turn(mixer, cuts, ((first, second),), Effort(0, 1, 0.0))


@kernel
def _turn_each_then_both(mixer: Mixer, cuts: Cuts) -> None:
    """For two qubits with two operators each: operator 2j + i is the first's i and the second's j.

    A joint mixing has no angles to record. So `mixing` is left holding the first rows of the two
    mixings that the qubits had on their own, each up to a factor.
    """
    turn(mixer, cuts, ((0, 1), (2, 3)), Effort(12, 1, 0.0))  # the first qubit alone
    turn(mixer, cuts, ((0, 2), (1, 3)), Effort(12, 1, 0.0))  # the second alone
    row, largest = mixer.mixing, 0
    for k in range(4):
        if abs(row[k]) > abs(row[largest]):
            largest = k
    # The row is still a product, so its factors are read off through its largest entry.
    own_rows = (row[largest & 2], row[largest | 1]), (row[largest & 1], row[largest | 2])
    _improve(mixer, cuts)
    for qubit in range(2):
        a, b = own_rows[qubit]
        if (a * b.conjugate()).real < 0.0:  # take the other row, as `order_pair` would
            a, b = -b.conjugate(), a.conjugate()
        row[2 * qubit], row[2 * qubit + 1] = a, b
