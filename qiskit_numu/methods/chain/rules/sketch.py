"""A small stand-in for the state around the block, made of its heaviest Schmidt vectors.

Making one costs O(χ²), and all that is done with it O(1). It only guides the choice of a mixing:
the state itself is never truncated here.
"""

import math

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Complexes, Floats
from qiskit_numu.linalg.matrices import (
    Matrix,
    add_multiple,
    conjugate,
    multiply,
    overlap,
    scale,
    transpose,
    weight,
)
from qiskit_numu.methods.chain.kernels.chain import Chain, Tensor, stored
from qiskit_numu.methods.chain.kernels.operators import Slices, act
from qiskit_numu.methods.chain.rules.coming_gates import Span, identity

RANK = 4  # of every bond of a sketch; more made no measurable difference


@kernel
def _leading_basis(out: Complexes, chain: Chain, matrix: Matrix) -> Matrix:
    """Orthonormal rows Z for which Z · matrix keeps nearly the most weight.

    They span the heaviest rows of matrix · matrix†, which is one step of subspace iteration.
    """
    data, rows, columns = matrix
    if rows <= RANK:
        identity(out, rows)
        return Matrix(out, rows, rows)
    norms, found = chain.space.reals, 0
    for i in range(rows):
        norms[i] = weight(data[i * columns :], columns)
    for _ in range(RANK):
        row, heaviest = out[found * rows :], data[_take_largest(norms, rows) * columns :]
        for i in range(rows):
            row[i] = overlap(data[i * columns :], heaviest, columns)
        before = after = weight(row, rows)
        for k in range(found):
            after = add_multiple(row, -overlap(out[k * rows :], row, rows), out[k * rows :], rows)
        if after > 1e-20 * before:
            scale(row, 1.0 / math.sqrt(after), row, rows)
            found += 1
    chain.meter.work += 0.8 * RANK * rows * (columns + RANK)
    return Matrix(out, found, rows)


@kernel
def _take_largest(values: Floats, count: int) -> int:
    best = 0
    for i in range(count):
        if values[i] > values[best]:
            best = i
    values[best] = -1.0
    return best


@kernel
def sketch_block(out: Complexes, chain: Chain, block: Slices) -> tuple[Slices, Matrix, Matrix]:
    """Shrink both bonds. The two bases that do it stay in `space.isometry`."""
    data, before, middle, after = block
    space = chain.space
    behind = _leading_basis(space.isometry, chain, Matrix(data, before, middle * after))
    multiply(chain.spare, behind, data, middle * after)
    turned = transpose(space.operand, Matrix(chain.spare, behind.rows * middle, after))
    ahead = _leading_basis(space.isometry[behind.rows * before :], chain, turned)
    multiply(chain.spare, ahead, turned.data, turned.columns)
    transpose(out, Matrix(chain.spare, ahead.rows, turned.columns))
    return Slices(out, behind.rows, middle, ahead.rows), behind, ahead


@kernel
def extend_basis(chain: Chain, basis: Matrix, beyond: Span, gate: Complexes, apply: bool) -> Tensor:
    """Contract a bond's basis with the next site x, as [basis, x, all beyond], in `chain.spare`.

    If `apply`, the site after x is taken in as well, and the gate acts on the two. The basis is
    overwritten.
    """
    tensor, space = stored(chain, beyond.first), chain.space
    conjugate(basis.data, basis.rows * basis.columns)
    multiply(chain.spare, basis, tensor.data, 2 * tensor.last)
    space.meter.work += 0.5 * basis.rows * tensor.first * tensor.last
    if not apply:
        return Tensor(chain.spare, basis.rows, tensor.last)
    other = stored(chain, beyond.first + beyond.direction)
    multiply(
        space.operand, Matrix(chain.spare, 2 * basis.rows, other.first), other.data, 2 * other.last
    )
    act(chain.spare, Matrix(gate, 4, 4), Slices(space.operand, basis.rows, 4, other.last))
    space.meter.work += basis.rows * other.first * other.last
    return Tensor(chain.spare, basis.rows, 2 * other.last)


@kernel
def sketch_neighbour(out: Complexes, chain: Chain, neighbour: Tensor, core: Slices) -> Matrix:
    """Shrink the outer bond of what `extend_basis` gave, and write it as [(outer, x), inner]."""
    data, inner, outer = neighbour
    space, size = chain.space, core.middle * core.after
    turned = transpose(space.operand, Matrix(data, 2 * inner, outer))
    for k in range(inner):
        amplitude = math.sqrt(weight(core.data[k * size :], size))
        scale(data[2 * k * outer :], amplitude, data[2 * k * outer :], 2 * outer)
    weighted = transpose(space.factor, Matrix(data, 2 * inner, outer))
    basis = _leading_basis(space.basis, chain, weighted)
    multiply(space.factor, basis, turned.data, 2 * inner)
    for i in range(basis.rows):
        transpose(out[2 * inner * i :], Matrix(space.factor[2 * inner * i :], inner, 2))
    return Matrix(out, 2 * basis.rows, inner)
