"""An MPS or an MPDO in mixed-canonical form, and how its orthogonality centre moves.

An MPS is complex, with physical dimension 2. An MPDO is real, with dimension 4: its legs index the
Paulis I, X, Y, Z. Bond b lies between sites b − 1 and b. All tensors are row-major.

The centre is one tensor, the *block*, over the sites `low` to `high` − 1. If `low` equals `high`,
it is a matrix on a bond. Its legs are [first bond, physical legs, last bond], in the order of the
sweep: from left to right if `direction` is +1, and from right to left if it is −1. It moves by
absorbing the site beyond its last bond and splitting off its first site, which also normalises it.

Every other site has a tensor [inner, physical, outer] with orthonormal rows, whose inner leg points
at the centre. So the two sides mirror each other, and one routine serves both directions. The two
sides are two stacks in one buffer, which grow from its ends towards its middle.
"""

import math
from typing import NamedTuple

from qiskit_numu.jit.kernels import GROW, NEXT, NO_CONVERGENCE, PAUSE, by_scalar, inlined, kernel
from qiskit_numu.jit.structs import Buffer, Scalars, Struct, take
from qiskit_numu.linalg.matrices import Matrix, multiply, scale
from qiskit_numu.linalg.orthonormal import FAILED, NEGLIGIBLE_WEIGHT, SplitResult
from qiskit_numu.linalg.split import split, split_exactly
from qiskit_numu.linalg.workspace import Meter, Workspace, is_due, product_cost
from qiskit_numu.machinery.interpreter.structs import RunningTotals
from qiskit_numu.methods.mps.kernels.density_split import move_density, split_density

# How a site is split off the block: exactly, with truncation, or exactly while an MPO is being
# applied, when the block's last bond includes the MPO's open index.
WHOLE, TRUNCATED, UNDER_MPO = range(3)


class Site(Struct):
    """A stored tensor. `start` counts from the end of `Mps.tensors` on the site's own side."""

    start: int
    inner: int
    outer: int


class Centre(Struct):
    """The block's place and shape, and how full the two stacks are."""

    low: int
    high: int
    direction: int  # of the sweep: +1 to the right, −1 to the left
    first_bond: int  # the dimension of the bond that the sweep came through
    last_bond: int  # and of the bond that it goes on through
    size: int  # elements in the block
    left_used: int  # elements in the left stack
    right_used: int


class Needs(Struct):
    """The buffer sizes, in elements, that a kernel asks for when it returns GROW."""

    block: int
    tensors: int
    environments: int
    samples: int


class Mps(Struct):
    """The state being evolved. `block` and `spare` hold `space.capacity` elements each."""

    num_sites: int
    dim: int  # of a physical leg
    centre: Centre
    sites: Site
    totals: RunningTotals
    tensors: Buffer  # the two stacks
    block: Buffer
    spare: Buffer  # where the next block is written; see `keep_spare`
    swaps: int  # how often `block` and `spare` have traded places
    space: Workspace
    needs: Needs
    meter: Meter


class Tensor(NamedTuple):
    """Three legs [first, physical, last]."""

    data: Scalars
    first: int
    last: int


@inlined
def stored(mps: Mps, index: int) -> Tensor:
    """The tensor of a site outside the block."""
    site = mps.sites[index]
    start = site.start if index < mps.centre.low else len(mps.tensors) - site.start
    data = take(mps.tensors[start:], site.inner * mps.dim * site.outer)
    return Tensor(data, site.inner, site.outer)


@inlined
def block_of(mps: Mps) -> Scalars:
    """The elements of the block."""
    return take(mps.block, mps.centre.size)


@inlined
def outward(mps: Mps, index: int) -> Tensor:
    """Like `stored`, but the block, which must cover one site, counts as that site's tensor."""
    if index == mps.centre.low:
        return Tensor(block_of(mps), mps.centre.first_bond, mps.centre.last_bond)
    return stored(mps, index)


@kernel
def oriented(mps: Mps, index: int, direction: int) -> Tensor:
    """Any site's tensor, with its legs in the order that a sweep in `direction` meets them.

    The block must cover one site. A tensor whose legs have to be reversed is written to `spare`.
    """
    tensor, offset = outward(mps, index), index - mps.centre.low
    if (offset if offset else mps.centre.direction) * direction > 0:
        return tensor
    turned = take(mps.spare, tensor.first * mps.dim * tensor.last)
    reverse_legs(turned, tensor, mps.dim, 1)
    return Tensor(turned, tensor.last, tensor.first)


@inlined
def keep_spare(mps: Mps) -> None:
    """Make what was written to `spare` the block."""
    mps.block, mps.spare = mps.spare, mps.block
    mps.swaps += 1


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
def set_direction(mps: Mps, direction: int) -> None:
    """Set the sweep direction. A change reverses the block's legs, and does no arithmetic."""
    centre = mps.centre
    if centre.direction != direction:
        block = Tensor(block_of(mps), centre.first_bond, centre.last_bond)
        reverse_legs(take(mps.spare, centre.size), block, mps.dim, centre.high - centre.low)
        keep_spare(mps)
        centre.first_bond, centre.last_bond = centre.last_bond, centre.first_bond
        centre.direction = direction


@kernel
def fits(mps: Mps, size: int) -> bool:
    """Whether a block of this size fits. If not, ask for room."""
    mps.needs.block = size
    return size <= mps.space.capacity


@kernel
def absorb(mps: Mps) -> int:
    """Contract the block with the next site in the sweep direction."""
    centre = mps.centre
    tensor = stored(mps, centre.high if centre.direction > 0 else centre.low - 1)
    rows, columns = centre.size // tensor.first, mps.dim * tensor.last
    if not fits(mps, rows * columns):
        return GROW
    block = Matrix(block_of(mps), rows, tensor.first)
    multiply(take(mps.spare, rows * columns), block, tensor.data, columns)
    keep_spare(mps)
    mps.meter.work += product_cost(rows, tensor.first, columns)
    centre.size, centre.last_bond = rows * columns, tensor.last
    if centre.direction > 0:
        centre.high += 1
        centre.right_used -= tensor.first * columns
    else:
        centre.low -= 1
        centre.left_used -= tensor.first * columns
    return NEXT


@kernel
def _split_state(mps: Mps, matrix: Matrix, how: int, expect_cap: bool) -> SplitResult:
    remainder = take(mps.spare, mps.centre.size)
    if how == TRUNCATED:
        return split(remainder, mps.space, matrix, expect_cap)
    return split_exactly(remainder, mps.space, matrix)


@kernel
def _split_operator(mps: Mps, matrix: Matrix, how: int, expect_cap: bool) -> SplitResult:
    remainder = take(mps.spare, mps.centre.size)
    if how == TRUNCATED:
        return split_density(remainder, mps.space, matrix, expect_cap)
    pivot = 0
    # Under an MPO, column 0 need not hold the trace, so the pivot is the largest entry of row 0.
    for j in range(matrix.columns if how == UNDER_MPO else 0):
        pivot = j if abs(matrix.data[j]) > abs(matrix.data[pivot]) else pivot
    return move_density(remainder, mps.space, matrix, pivot)


_split_block = by_scalar(_split_state, _split_operator)


@kernel
def split_off(mps: Mps, how: int) -> int:
    """Store the block's first site as an isometry, and keep the normalised rest as the block."""
    centre, space = mps.centre, mps.space
    mps.needs.tensors = centre.left_used + centre.right_used + centre.size
    if mps.needs.tensors > len(mps.tensors):
        return GROW
    rows = centre.first_bond * mps.dim
    matrix = Matrix(block_of(mps), rows, centre.size // rows)
    cut = _split_block(mps, matrix, how, min(centre.first_bond, centre.last_bond) >= space.cap)
    if cut.rank == FAILED:
        return NO_CONVERGENCE
    mps.totals.is_lifted |= space.has_lifted
    if how == TRUNCATED:
        _account(mps, cut)
    keep_spare(mps)
    _push_isometry(mps, cut.rank)
    centre.first_bond, centre.size = cut.rank, cut.rank * matrix.columns
    kept = cut.total - cut.dropped
    if not kept > 0.0:
        return NO_CONVERGENCE
    if abs(kept - 1.0) > 1e-14:
        scale(block_of(mps), 1.0 / math.sqrt(kept), block_of(mps), centre.size)
        mps.totals.log_norm += 0.5 * math.log(kept)
    return NEXT


@kernel
def _account(mps: Mps, cut: SplitResult) -> None:
    """Add the truncation error of one split to the running totals."""
    totals, space = mps.totals, mps.space
    totals.max_bond_dimension = max(totals.max_bond_dimension, cut.rank)
    dropped = cut.dropped / cut.total
    if dropped > 2.0 * NEGLIGIBLE_WEIGHT:
        totals.discarded_weight += dropped
        totals.largest_drop = max(totals.largest_drop, dropped)
        totals.fidelity_estimate *= 1.0 - dropped
        distance = math.sqrt(dropped)
        if mps.dim == 4:  # ½‖δ‖₁ ≤ ½ · 2^(n/2) ‖δ‖₂, and nothing tighter holds in general
            distance = 0.5 * math.exp(totals.log_norm) * math.sqrt(cut.dropped)
        totals.error_bound = min(totals.error_bound + distance, 1.0)
        if cut.rank == space.cap and dropped > space.threshold:
            totals.cap_fidelity *= 1.0 - dropped


@kernel
def _push_isometry(mps: Mps, rank: int) -> None:
    """Store the workspace's isometry [rank, first bond, physical] as the site just split off."""
    centre, dim, outer = mps.centre, mps.dim, mps.centre.first_bond
    if centre.direction > 0:
        index, start = centre.low, centre.left_used
        centre.low += 1
        centre.left_used += rank * dim * outer
    else:
        centre.high -= 1
        centre.right_used += rank * dim * outer
        index, start = centre.high, centre.right_used
    site = mps.sites[index]
    site.start, site.inner, site.outer = start, rank, outer
    target, source = stored(mps, index).data, take(mps.space.isometry, rank * dim * outer)
    for k in range(rank):
        for digit in range(dim):
            for i in range(outer):
                target[(k * dim + digit) * outer + i] = source[(k * outer + i) * dim + digit]


@kernel
def focus(mps: Mps, low: int, high: int, passing: int) -> int:
    """Move the block so that it covers the sites `low` to `high` − 1.

    A bond inside the block is truncated when it is split. A bond that the block only passes over is
    treated as `passing` says: WHOLE or TRUNCATED.
    """
    centre = mps.centre
    while centre.low != low or centre.high != high:
        if is_due(mps.meter):
            return PAUSE
        must_leave = centre.low < low or centre.high > high
        if must_leave:
            set_direction(mps, 1 if centre.low < low else -1)
        elif centre.high == high or centre.low == low:
            set_direction(mps, -1 if centre.high == high else 1)
        if must_leave and centre.high > centre.low:
            status = split_off(mps, TRUNCATED if centre.high - centre.low > 1 else passing)
        else:
            status = absorb(mps)
        if status != NEXT:
            return status
    return NEXT
