"""Operators on the physical legs of a chain, and the reduced states that they are chosen from."""

from typing import NamedTuple

from qiskit_numu.jit.buffers import Buffer, take
from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.simd import add_overlaps, load, pack_size, sum_pack, zero_pack
from qiskit_numu.jit.status import GROW, NEXT
from qiskit_numu.jit.structs import Scalars, copy
from qiskit_numu.linalg.matrices import Matrix, multiply, scale
from qiskit_numu.linalg.workspace import product_cost
from qiskit_numu.machinery.interpreter.structs import Legs
from qiskit_numu.methods.mps.kernels.canonical import (
    UNDER_MPO,
    Chain,
    absorb,
    block_of,
    face,
    fits,
    keep_spare,
    reversed_digits,
    shed,
    span,
    stored,
)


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
def block_slices(chain: Chain, legs: Legs) -> Slices:
    """The block with the given legs in the middle, in the order that it faces."""
    centre, site, width = chain.centre, legs.site, legs.width
    left, right = site - centre.low, centre.high - site - width
    passed, coming = (left, right) if centre.facing > 0 else (right, left)
    before, after = centre.behind * span(chain.dim, passed), centre.ahead * span(chain.dim, coming)
    return Slices(block_of(chain), before, span(chain.dim, width), after)


@kernel
def _mirror(out: Scalars, matrix: Scalars, dim: int, width: int) -> None:
    size = span(dim, width)
    for row in range(size):
        source = matrix[reversed_digits(row, dim, width) * size :]
        for column in range(size):
            out[row * size + column] = source[reversed_digits(column, dim, width)]


@kernel
def apply(chain: Chain, legs: Legs, matrix: Scalars, scratch: Buffer) -> None:
    """Apply a matrix within the block, or a one-site isometry anywhere."""
    centre, dim = chain.centre, chain.dim
    if not centre.low <= legs.site < centre.high:
        data, inner, outer = stored(chain, legs.site)
        image = take(chain.spare, inner * dim * outer)
        act(image, Matrix(matrix, dim, dim), Slices(data, inner, dim, outer))
        copy(data, image, inner * dim * outer)
        return
    slices = block_slices(chain, legs)
    if legs.width > 1 and legs.direction != centre.facing:
        mirrored = take(scratch, slices.middle * slices.middle)
        _mirror(mirrored, matrix, dim, legs.width)
        matrix = mirrored
    act(take(chain.spare, centre.size), Matrix(matrix, slices.middle, slices.middle), slices)
    keep_spare(chain)
    chain.meter.work += product_cost(slices.middle, slices.middle, slices.before * slices.after)


@kernel
def reduced_state(out: Scalars, chain: Chain, legs: Legs, scratch: Buffer) -> None:
    """The density matrix of some sites in the block of an MPS, with trace 1."""
    slices = block_slices(chain, legs)
    size, trace = slices.middle, 0.0
    is_mirrored = legs.width > 1 and legs.direction != chain.centre.facing
    rho = take(scratch, size * size) if is_mirrored else out
    for row in range(size):
        for column in range(row + 1):
            value = _slice_overlap(slices, column, row)
            rho[row * size + column], rho[column * size + row] = value, value.conjugate()
        trace += rho[row * size + row].real
    if is_mirrored:
        _mirror(out, rho, chain.dim, legs.width)
    scale(out, 1.0 / trace, out, size * size)
    chain.meter.work += product_cost(size, slices.before * slices.after, size)


@inlined
def _slice_overlap(slices: Slices, bra: int, ket: int) -> complex:
    data, before, middle, after = slices
    total = zero_pack(data)
    for i in range(before):
        left, right = data[(i * middle + bra) * after :], data[(i * middle + ket) * after :]
        for j in range(0, after, pack_size(data)):
            total = add_overlaps(total, load(left, j, after - j), load(right, j, after - j))
    return sum_pack(total)


@kernel
def apply_mpo(chain: Chain, site: int, direction: int, tensor: Matrix) -> int:
    """Apply the next tensor [(physical, rank ahead), (rank behind, physical)] of an MPO.

    The block covers this site, or the one before it. The MPO's open index rides on the block's
    leg ahead. Nothing is truncated: a FOCUS back over the MPO does that.
    """
    centre = chain.centre
    face(chain, direction)
    while not centre.low <= site < centre.high:
        status = shed(chain, UNDER_MPO) if centre.high > centre.low else absorb(chain)
        if status != NEXT:
            return status
    size = centre.behind * tensor.rows * centre.ahead
    if not fits(chain, size):
        return GROW
    block = Slices(block_of(chain), centre.behind, tensor.columns, centre.ahead)
    act(take(chain.spare, size), tensor, block)
    keep_spare(chain)
    centre.size = size
    centre.ahead *= tensor.rows // chain.dim
    chain.meter.work += product_cost(centre.size, tensor.columns, 1)
    return NEXT
