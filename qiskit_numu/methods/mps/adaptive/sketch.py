"""A small stand-in for the state around the block, made of its heaviest Schmidt vectors.

Each bond of this *sketch* is projected on `RANK` vectors. That costs O(χ²) at bond dimension χ, and
all later work is independent of χ. A sketch only guides the choice of a mixing: the state itself is
never truncated here.
"""

import math

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Buffer, Complexes, take
from qiskit_numu.linalg.matrices import (
    Matrix,
    add_multiple,
    conjugate,
    identity,
    multiply,
    overlap,
    scale,
    transpose,
    weight,
)
from qiskit_numu.linalg.orthonormal import heaviest
from qiskit_numu.linalg.workspace import loop_cost, product_cost
from qiskit_numu.methods.mps.kernels.canonical import Mps, Tensor, stored
from qiskit_numu.methods.mps.kernels.operators import Slices, act

RANK = 4  # of every bond of a sketch; more made no measurable difference


@kernel
def _leading_basis(buffer: Buffer, mps: Mps, matrix: Matrix) -> Matrix:
    """Orthonormal rows Z for which Z · matrix keeps nearly the most weight.

    They span the heaviest rows of matrix · matrix†, which is one round of subspace iteration.
    """
    data, rows, columns = matrix
    out = take(buffer, min(rows, RANK) * rows)
    if rows <= RANK:
        identity(out, rows)
        return Matrix(out, rows, rows)
    norms, found = take(mps.space.reals, rows), 0
    for i in range(rows):
        norms[i] = weight(data[i * columns :], columns)
    for _ in range(RANK):
        row, pivot = out[found * rows :], heaviest(norms, rows)
        norms[pivot] = -1.0
        for i in range(rows):
            row[i] = overlap(data[i * columns :], data[pivot * columns :], columns)
        before = after = weight(row, rows)
        for k in range(found):
            after = add_multiple(row, -overlap(out[k * rows :], row, rows), out[k * rows :], rows)
        if after > 1e-20 * before:
            scale(row, 1.0 / math.sqrt(after), row, rows)
            found += 1
    mps.meter.work += loop_cost(rows * columns) + product_cost(RANK, columns + RANK, rows)
    return Matrix(out, found, rows)


@kernel
def shrink_block(out: Complexes, mps: Mps, block: Slices) -> tuple[Slices, Matrix, Matrix]:
    """Shrink both bonds. Also gives the bases kept on the first and last, in `space.isometry`."""
    data, before, middle, after = block
    space = mps.space
    first = _leading_basis(space.isometry, mps, Matrix(data, before, middle * after))
    size = first.rows * middle * after
    shrunk = take(mps.spare, size)
    multiply(shrunk, first, data, middle * after)
    turned = transpose(take(space.operand, size), Matrix(shrunk, first.rows * middle, after))
    last = _leading_basis(space.isometry[first.rows * before :], mps, turned)
    multiply(shrunk, last, turned.data, turned.columns)
    transpose(out, Matrix(shrunk, last.rows, turned.columns))
    return Slices(out, first.rows, middle, last.rows), first, last


@kernel
def contract_site(mps: Mps, basis: Matrix, x: int) -> Tensor:
    """Contract a bond's basis with the site x beyond it: [basis, x, outer bond], in `mps.spare`.

    The basis is overwritten.
    """
    tensor = stored(mps, x)
    conjugate(basis.data, basis.rows * basis.columns)
    out = take(mps.spare, 2 * basis.rows * tensor.last)
    multiply(out, basis, tensor.data, 2 * tensor.last)
    mps.meter.work += product_cost(basis.rows, tensor.first, 2 * tensor.last)
    return Tensor(out, basis.rows, tensor.last)


@kernel
def contract_gate(mps: Mps, taken: Tensor, y: int, gate: Complexes) -> Tensor:
    """Go on to the next site y, and apply a gate on (x, y): [basis, x, (y, outer bond)]."""
    tensor, rank = stored(mps, y), taken.first
    size = 4 * rank * tensor.last
    operand, out = take(mps.space.operand, size), take(mps.spare, size)
    multiply(operand, Matrix(taken.data, 2 * rank, tensor.first), tensor.data, 2 * tensor.last)
    act(out, Matrix(gate, 4, 4), Slices(operand, rank, 4, tensor.last))
    mps.meter.work += product_cost(2 * rank, tensor.first, 2 * tensor.last)
    return Tensor(out, rank, 2 * tensor.last)


@kernel
def shrink_neighbour(out: Complexes, mps: Mps, neighbour: Tensor, core: Slices) -> Matrix:
    """Shrink the last leg of the contracted sites, and write it as [(that leg, x), basis].

    Each vector of the basis counts by its weight in the block's sketch, `core`.
    """
    data, inner, outer = neighbour
    space, size = mps.space, core.middle * core.after
    factor = take(space.factor, 2 * inner * outer)
    turned = transpose(take(space.operand, 2 * inner * outer), Matrix(data, 2 * inner, outer))
    for k in range(inner):
        amplitude = math.sqrt(weight(core.data[k * size :], size))
        scale(data[2 * k * outer :], amplitude, data[2 * k * outer :], 2 * outer)
    weighted = transpose(factor, Matrix(data, 2 * inner, outer))
    basis = _leading_basis(space.basis, mps, weighted)
    multiply(factor, basis, turned.data, 2 * inner)
    for i in range(basis.rows):
        transpose(out[2 * inner * i :], Matrix(factor[2 * inner * i :], inner, 2))
    return Matrix(out, 2 * basis.rows, inner)
