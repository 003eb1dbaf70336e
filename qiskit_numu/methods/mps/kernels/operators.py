"""Applying operators to an MPS or MPDO, and the reduced states that give their probabilities.

The sites outside the block are isometries, so both need the block alone. It is read as `Slices`
[before, middle, after], where `middle` joins the physical legs acted on. A matrix on several sites
has its digits in the order of `Legs.direction`, and is mirrored if the block's order is the other.
"""

from typing import NamedTuple

from qiskit_numu.jit.kernels import GROW, NEXT, inlined, kernel
from qiskit_numu.jit.structs import Buffer, Scalars, copy, take
from qiskit_numu.linalg.matrices import Matrix, multiply, overlap, scale
from qiskit_numu.linalg.workspace import product_cost
from qiskit_numu.machinery.interpreter.structs import Legs
from qiskit_numu.methods.mps.kernels import canonical
from qiskit_numu.methods.mps.kernels.canonical import Mps


class Slices(NamedTuple):
    """An array seen as [before, middle, after]."""

    data: Scalars
    before: int
    middle: int
    after: int


@kernel
def act(out: Scalars, matrix: Matrix, slices: Slices) -> None:
    """Multiply the middle leg by a matrix."""
    data, before, middle, after = slices
    for i in range(before):
        multiply(out[i * matrix.rows * after :], matrix, data[i * middle * after :], after)


@inlined
def block_slices(mps: Mps, legs: Legs) -> Slices:
    """The block with the given legs in the middle, in the order of the sweep direction."""
    centre, site, width = mps.centre, legs.site, legs.width
    left, right = site - centre.low, centre.high - site - width
    passed, coming = (left, right) if centre.direction > 0 else (right, left)
    before = centre.first_bond * canonical.span(mps.dim, passed)
    after = centre.last_bond * canonical.span(mps.dim, coming)
    return Slices(canonical.block_of(mps), before, canonical.span(mps.dim, width), after)


@kernel
def mirror(out: Scalars, matrix: Scalars, dim: int, width: int) -> None:
    """Write a matrix on `width` sites with those sites in the opposite order."""
    size = canonical.span(dim, width)
    for row in range(size):
        source = matrix[canonical.reversed_digits(row, dim, width) * size :]
        for column in range(size):
            out[row * size + column] = source[canonical.reversed_digits(column, dim, width)]


@kernel
def apply(mps: Mps, legs: Legs, matrix: Scalars, scratch: Buffer) -> None:
    """Apply a matrix within the block, or a one-site isometry anywhere."""
    centre, dim = mps.centre, mps.dim
    if not centre.low <= legs.site < centre.high:
        data, inner, outer = canonical.stored(mps, legs.site)
        image = take(mps.spare, inner * dim * outer)
        act(image, Matrix(matrix, dim, dim), Slices(data, inner, dim, outer))
        copy(data, image, inner * dim * outer)
        return
    slices = block_slices(mps, legs)
    if legs.width > 1 and legs.direction != centre.direction:
        mirrored = take(scratch, slices.middle * slices.middle)
        mirror(mirrored, matrix, dim, legs.width)
        matrix = mirrored
    act(take(mps.spare, centre.size), Matrix(matrix, slices.middle, slices.middle), slices)
    canonical.keep_spare(mps)
    mps.meter.work += product_cost(slices.middle, slices.middle, slices.before * slices.after)


@kernel
def reduced_state(out: Scalars, mps: Mps, legs: Legs, scratch: Buffer) -> None:
    """The density matrix of some sites in the block of an MPS, with trace 1."""
    (data, before, size, after), trace = block_slices(mps, legs), 0.0
    is_mirrored = legs.width > 1 and legs.direction != mps.centre.direction
    rho = take(scratch, size * size) if is_mirrored else out
    for row in range(size):
        for column in range(row + 1):
            value = 0.0 * data[0]
            for start in range(0, before * size * after, size * after):
                value += overlap(data[start + column * after :], data[start + row * after :], after)
            rho[row * size + column], rho[column * size + row] = value, value.conjugate()
        trace += rho[row * size + row].real
    if is_mirrored:
        mirror(out, rho, mps.dim, legs.width)
    scale(out, 1.0 / trace, out, size * size)
    mps.meter.work += product_cost(size, before * after, size)


@kernel
def apply_mpo(mps: Mps, site: int, direction: int, tensor: Matrix) -> int:
    """Apply the next tensor [(physical out, next rank), (previous rank, physical in)] of an MPO.

    The block covers this site, or the one before it. The MPO's open index is kept as part of the
    block's last bond. Nothing is truncated here: a FOCUS back over the MPO's sites does that.
    """
    centre = mps.centre
    canonical.set_direction(mps, direction)
    while not centre.low <= site < centre.high:
        is_open = centre.high > centre.low
        status = canonical.split_off(mps, canonical.UNDER_MPO) if is_open else canonical.absorb(mps)
        if status != NEXT:
            return status
    size = centre.first_bond * tensor.rows * centre.last_bond
    if not canonical.fits(mps, size):
        return GROW
    block = Slices(canonical.block_of(mps), centre.first_bond, tensor.columns, centre.last_bond)
    act(take(mps.spare, size), tensor, block)
    canonical.keep_spare(mps)
    centre.size = size
    centre.last_bond *= tensor.rows // mps.dim
    mps.meter.work += product_cost(centre.size, tensor.columns, 1)
    return NEXT
