"""A tensor train in mixed-canonical form, and the moves of its centre.

It holds an MPS (complex, physical dimension 2) or an MPDO (real, dimension 4).

The centre is a *block* over the sites `low` to `high`, which may be none. It faces right (+1) or
left (−1), and its legs are [behind, physical legs in the order faced, ahead]. It moves by
absorbing the site ahead and shedding the site behind. Its norm is 1.

Every other site has a tensor [inner, physical, outer] with orthonormal rows, whose inner leg
points at the centre. So the two sides mirror each other, and one routine serves both directions.
They are two stacks in one buffer, growing from its ends. Bond b lies between sites b − 1 and b.
"""

import math
from typing import NamedTuple

from qiskit_numu.jit.buffers import Buffer, take
from qiskit_numu.jit.kernels import by_scalar, inlined, kernel
from qiskit_numu.jit.status import GROW, NEXT, NO_CONVERGENCE, PAUSE
from qiskit_numu.jit.structs import Scalars, Struct, call_entry
from qiskit_numu.linalg.matrices import Matrix, multiply, scale
from qiskit_numu.linalg.orthonormal import FAILED, ROUNDING, Cut
from qiskit_numu.linalg.split import is_small, split, split_exactly, split_small
from qiskit_numu.linalg.workspace import Meter, Workspace, is_due, product_cost
from qiskit_numu.machinery.interpreter.structs import RunningTotals
from qiskit_numu.methods.mps.kernels.density_split import move_density, split_density

# How a site leaves the block: whole, truncated, or whole while an MPO's open index is ahead.
WHOLE, TRUNCATED, UNDER_MPO = range(3)


class Site(Struct):
    """A stored tensor. It starts `start` elements from the left end, or from the right one."""

    start: int
    inner: int
    outer: int


class Centre(Struct):
    """The block's place and shape, and how full the two stacks are."""

    low: int
    high: int
    facing: int
    behind: int
    ahead: int
    size: int
    left_used: int
    right_used: int


class Needs(Struct):
    """The buffer sizes, in elements, that a kernel asks for when it returns GROW."""

    block: int
    tensors: int
    environments: int
    samples: int


class LargeSplit(Struct):
    """A call of the entry `split_large`, which is compiled only once a job needs it."""

    code: int  # the address of the entry, or 0
    is_wanted: int
    how: int
    rank: int
    total: float
    dropped: float


class Chain(Struct):
    """The state being evolved. `block` and `spare` hold `space.capacity` elements each."""

    num_sites: int
    dim: int
    centre: Centre
    sites: Site
    totals: RunningTotals
    tensors: Buffer
    block: Buffer
    spare: Buffer
    swaps: int  # how often `block` and `spare` have traded places
    space: Workspace
    needs: Needs
    large: LargeSplit
    meter: Meter


class Tensor(NamedTuple):
    """Three legs [first, physical, last]."""

    data: Scalars
    first: int
    last: int


@inlined
def stored(chain: Chain, index: int) -> Tensor:
    """The tensor of a site outside the block."""
    site = chain.sites[index]
    start = site.start if index < chain.centre.low else len(chain.tensors) - site.start
    data = take(chain.tensors[start:], site.inner * chain.dim * site.outer)
    return Tensor(data, site.inner, site.outer)


@inlined
def block_of(chain: Chain) -> Scalars:
    """The elements of the block."""
    return take(chain.block, chain.centre.size)


@inlined
def outward(chain: Chain, index: int) -> Tensor:
    """Like `stored`, but the block, which must cover one site, counts as that site's tensor."""
    if index == chain.centre.low:
        return Tensor(block_of(chain), chain.centre.behind, chain.centre.ahead)
    return stored(chain, index)


@kernel
def heading(chain: Chain, index: int, direction: int) -> Tensor:
    """Any site with its legs in the order met in a direction, while the block covers one site.

    A tensor that has to be turned round for that is put in `spare`.
    """
    tensor, offset = outward(chain, index), index - chain.centre.low
    if (offset if offset else chain.centre.facing) * direction > 0:
        return tensor
    turned = take(chain.spare, tensor.first * chain.dim * tensor.last)
    reverse_legs(turned, tensor, chain.dim, 1)
    return Tensor(turned, tensor.last, tensor.first)


@inlined
def keep_spare(chain: Chain) -> None:
    """Make what was written to `spare` the block."""
    chain.block, chain.spare = chain.spare, chain.block
    chain.swaps += 1


@inlined
def span(dim: int, sites: int) -> int:
    """dim ** sites, for a dimension of 2 or 4."""
    return 1 << (sites * (dim >> 1))


@inlined
def reversed_digits(index: int, dim: int, digits: int) -> int:
    """Read an index backwards, in base 2 or 4."""
    result = 0
    for _ in range(digits):
        result, index = result * dim + (index & (dim - 1)), index >> (dim >> 1)
    return result


@kernel
def reverse_legs(out: Scalars, tensor: Tensor, dim: int, sites: int) -> None:
    """Write a tensor over some sites with all its legs in the opposite order."""
    data, first, last = tensor
    middle = span(dim, sites)
    for digits in range(middle):
        source, target = data[digits * last :], out[reversed_digits(digits, dim, sites) * first :]
        for i in range(first):
            for j in range(last):
                target[j * middle * first + i] = source[i * middle * last + j]


@kernel
def face(chain: Chain, direction: int) -> None:
    """Turn the block round, if need be. This only permutes its elements."""
    centre = chain.centre
    if centre.facing != direction:
        block = Tensor(block_of(chain), centre.behind, centre.ahead)
        reverse_legs(take(chain.spare, centre.size), block, chain.dim, centre.high - centre.low)
        keep_spare(chain)
        centre.facing, centre.behind, centre.ahead = direction, centre.ahead, centre.behind


@kernel
def fits(chain: Chain, size: int) -> bool:
    """Whether a block of this size fits. If not, ask for room."""
    chain.needs.block = size
    return size <= chain.space.capacity


@kernel
def absorb(chain: Chain) -> int:
    """Take the site ahead into the block."""
    centre = chain.centre
    tensor = stored(chain, centre.high if centre.facing > 0 else centre.low - 1)
    rows, columns = centre.size // tensor.first, chain.dim * tensor.last
    if not fits(chain, rows * columns):
        return GROW
    block = Matrix(block_of(chain), rows, tensor.first)
    multiply(take(chain.spare, rows * columns), block, tensor.data, columns)
    keep_spare(chain)
    chain.meter.work += product_cost(rows, tensor.first, columns)
    centre.size, centre.ahead = rows * columns, tensor.last
    if centre.facing > 0:
        centre.high += 1
        centre.right_used -= tensor.first * columns
    else:
        centre.low -= 1
        centre.left_used -= tensor.first * columns
    return NEXT


@kernel
def _split_state(chain: Chain, matrix: Matrix, how: int, expect_cap: bool) -> Cut:
    remainder = take(chain.spare, chain.centre.size)
    if how == TRUNCATED:
        return split(remainder, chain.space, matrix, expect_cap)
    return split_exactly(remainder, chain.space, matrix)


@kernel
def _split_operator(chain: Chain, matrix: Matrix, how: int, expect_cap: bool) -> Cut:
    remainder = take(chain.spare, chain.centre.size)
    if how == TRUNCATED:
        return split_density(remainder, chain.space, matrix, expect_cap)
    pivot = 0
    for j in range(matrix.columns if how == UNDER_MPO else 0):  # no column is the marginal
        pivot = j if abs(matrix.data[j]) > abs(matrix.data[pivot]) else pivot
    return move_density(remainder, chain.space, matrix, pivot)


_split_block = by_scalar(_split_state, _split_operator)


@inlined
def _as_matrix(chain: Chain) -> Matrix:
    """The block, with the site behind as its rows."""
    rows = chain.centre.behind * chain.dim
    return Matrix(block_of(chain), rows, chain.centre.size // rows)


def split_large(chain: Chain, call: LargeSplit) -> int:
    """The entry that splits any block."""
    expect_cap = min(chain.centre.behind, chain.centre.ahead) >= chain.space.cap
    call.rank, call.total, call.dropped = _split_block(
        chain, _as_matrix(chain), call.how, expect_cap
    )
    return NEXT


@kernel
def shed(chain: Chain, how: int) -> int:
    """Split the site behind off the block."""
    centre, space = chain.centre, chain.space
    chain.needs.tensors = centre.left_used + centre.right_used + centre.size
    if chain.needs.tensors > len(chain.tensors):
        return GROW
    matrix, call = _as_matrix(chain), chain.large
    if chain.dim == 2 and is_small(space, matrix):
        cut = split_small(take(chain.spare, centre.size), space, matrix, how == TRUNCATED)
    else:
        call.how, call.is_wanted = how, 1
        if call.code == 0:
            return GROW
        call_entry(call.code, chain, call)
        cut = Cut(call.rank, call.total, call.dropped)
    if cut.rank == FAILED:
        return NO_CONVERGENCE
    chain.totals.is_lifted |= space.has_lifted
    if how == TRUNCATED:
        _account(chain, cut)
    keep_spare(chain)
    _push_isometry(chain, cut.rank)
    centre.behind, centre.size = cut.rank, cut.rank * matrix.columns
    kept = cut.total - cut.dropped
    if not kept > 0.0:
        return NO_CONVERGENCE
    if abs(kept - 1.0) > 1e-14:
        scale(block_of(chain), 1.0 / math.sqrt(kept), block_of(chain), centre.size)
        chain.totals.log_norm += 0.5 * math.log(kept)
    return NEXT


@kernel
def _account(chain: Chain, cut: Cut) -> None:
    totals, space = chain.totals, chain.space
    totals.max_bond_dimension = max(totals.max_bond_dimension, cut.rank)
    dropped = cut.dropped / cut.total
    if dropped > 2.0 * ROUNDING:
        totals.discarded_weight += dropped
        totals.fidelity_estimate *= 1.0 - dropped
        distance = math.sqrt(dropped)
        if chain.dim == 4:  # ½‖δ‖₁ ≤ ½ · 2^(n/2) ‖δ‖₂, and nothing tighter holds in general
            distance = 0.5 * math.exp(totals.log_norm) * math.sqrt(cut.dropped)
        totals.error_bound = min(totals.error_bound + distance, 1.0)
        if cut.rank == space.cap and dropped > space.threshold:
            totals.cap_fidelity *= 1.0 - dropped


@kernel
def _push_isometry(chain: Chain, rank: int) -> None:
    """Store the workspace's isometry [rank, behind, physical] as the site behind."""
    centre, dim, outer = chain.centre, chain.dim, chain.centre.behind
    if centre.facing > 0:
        index, start = centre.low, centre.left_used
        centre.low += 1
        centre.left_used += rank * dim * outer
    else:
        centre.high -= 1
        centre.right_used += rank * dim * outer
        index, start = centre.high, centre.right_used
    site = chain.sites[index]
    site.start, site.inner, site.outer = start, rank, outer
    target, source = stored(chain, index).data, take(chain.space.isometry, rank * dim * outer)
    for k in range(rank):
        for digit in range(dim):
            for i in range(outer):
                target[(k * dim + digit) * outer + i] = source[(k * outer + i) * dim + digit]


@kernel
def focus(chain: Chain, low: int, high: int, passing: int) -> int:
    """Move the block to the sites `low` to `high`.

    Splitting two of its sites apart truncates. The sites that it only passes leave as `passing`.
    """
    centre = chain.centre
    while centre.low != low or centre.high != high:
        if is_due(chain.meter):
            return PAUSE
        must_leave = centre.low < low or centre.high > high
        if must_leave:
            face(chain, 1 if centre.low < low else -1)
        elif centre.high == high or centre.low == low:
            face(chain, -1 if centre.high == high else 1)
        if must_leave and centre.high > centre.low:
            status = shed(chain, TRUNCATED if centre.high - centre.low > 1 else passing)
        else:
            status = absorb(chain)
        if status != NEXT:
            return status
    return NEXT
