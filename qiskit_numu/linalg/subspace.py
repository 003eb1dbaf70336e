"""The split of a large matrix by products alone: it finds a subspace, and no spectrum.

1. A pivoted Cholesky factor of the Gram matrix G spans about the right subspace, with a few rows
   to spare.
2. One step of subspace iteration with G − s improves it. The shift s lies among the weights to
   be dropped, so G − s nearly removes their directions.
3. The matrix is projected on that subspace. Only the rows near the last one kept are still much
   mixed, so only those few are rotated into eigenvectors. Then the lightest rows are dropped.

G is M M† for the matrix M [rows, columns], or M† M if M is tall. Subspaces are stored as rows.
Steps 1 and 2 only choose the subspace. Step 3 makes the isometry, and the weight that is reported,
as exact as those of any other split.
"""

import math

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Floats, Scalars, copy, take
from qiskit_numu.linalg import lapack, orthonormal
from qiskit_numu.linalg.cholesky import divide_rows, factor_rows, fill_probe, pivoted_rows
from qiskit_numu.linalg.hermitian import diagonalise, leading_vectors
from qiskit_numu.linalg.matrices import (
    Matrix,
    add_multiple,
    add_rows,
    conjugate,
    gram,
    large_gram,
    multiply,
    overlap,
    row_overlaps,
    scale,
    swap,
    weight,
)
from qiskit_numu.linalg.orthonormal import SplitResult
from qiskit_numu.linalg.workspace import Workspace, product_cost, subspace_cost

RESOLUTION = 1e-13  # the least relative weight that this split can keep or drop on purpose
_SHIFT = 0.35  # of the lightest weight in the subspace
_INDEPENDENT = 1e-4  # see `factor_rows`
_PROBE_STEPS = 3  # of the power iteration in `_heaviest_outside`
_OVERLOOKED = 3.0  # a search fails if it missed a weight so many times those at the cap
_PLAIN, _TRANSPOSE, _ADJOINT = ord("N"), ord("T"), ord("C")


@kernel
def split_by_subspace(remainder: Scalars, space: Workspace, matrix: Matrix) -> SplitResult:
    """Like `split`, with the remainder's rows sorted by weight. It may fail."""
    data, rows, columns = matrix
    total = weight(data, rows * columns)
    count = _search(space, matrix, total)
    space.meter.work += subspace_cost(rows, columns, count)
    if count == 0:
        return SplitResult(orthonormal.FAILED, 0.0, 0.0)
    found = take(space.factor, count * _searched_side(matrix))
    span = Matrix(take(space.operand, count * rows) if _is_tall(matrix) else found, count, rows)
    if _is_tall(matrix):  # the search was on the other side: span = found · matrix†
        m, n, k = rows, count, columns
        lapack.gemm(_ADJOINT, _PLAIN, m, n, k, 1.0, data, k, found, k, 0.0, span.data, m)
    basis = Matrix(take(space.isometry, count * rows), count, rows)
    orthonormal.orthonormalise_in_order(basis.data, space, orthonormal.rows_of(span))
    kept, weights = Matrix(remainder, count, columns), take(space.weights, count)
    multiply(remainder, basis, data, columns)
    conjugate(basis.data, count * rows)
    outside = total - weight(remainder, count * columns)
    if outside < 100.0 * RESOLUTION * total:  # that difference is then too coarse
        outside = _weight_outside(space, matrix, basis, remainder) if count < rows else 0.0
    _sort_rows(weights, basis, kept)
    whole, spare = SplitResult(count, total, outside), _spare_rows(count)
    rank = orthonormal.truncate(space, whole).rank
    if rank < count or outside > RESOLUTION * total:
        _diagonalise_rows(space, basis, kept, max(rank - 2 * spare, 0), min(rank + spare, count))
        _sort_rows(weights, basis, kept)
    return orthonormal.truncate(space, whole)


@kernel
def _is_tall(matrix: Matrix) -> bool:
    """Whether the Gram matrix of the columns is enough smaller to pay for one more product."""
    return 2 * matrix.rows > 3 * matrix.columns


@kernel
def _searched_side(matrix: Matrix) -> int:
    """The size of the Gram matrix."""
    return matrix.columns if _is_tall(matrix) else matrix.rows


@kernel
def _spare_rows(rank: int) -> int:
    return max(rank // 16, 3)


@kernel
def _search(space: Workspace, matrix: Matrix, total: float) -> int:
    """Steps 1 and 2. Leave rows that span the subspace in `space.factor`, and return how many."""
    size, elements = _searched_side(matrix), matrix.rows * matrix.columns
    gram, triangle = take(space.scalars, size * (size + 3)), take(space.isometry, elements)
    large_gram(gram, matrix, _is_tall(matrix))  # its three further rows are scratch
    most = min(space.cap + _spare_rows(space.cap), matrix.rows, matrix.columns)
    room, residual = Matrix(take(space.basis, elements), most, size), take(space.reals, size)
    count = pivoted_rows(room, gram, residual, max(space.threshold, 0.5 * RESOLUTION) * total)
    start = Matrix(room.data, count, size)
    if count == 0 or not factor_rows(triangle, start, _INDEPENDENT):
        return 0
    divide_rows(start, triangle)
    improved = Matrix(take(space.factor, elements), count, size)
    weights = take(space.weights, count)
    _iterate(improved.data, gram, start, weights)
    if space.cap < count < size:
        lightest = 0.0
        for k in range(space.cap - 1, count):
            lightest = max(lightest, weights[k])
        if not _heaviest_outside(gram, start) < _OVERLOOKED * lightest:
            return 0
    if _is_tall(matrix):
        if not factor_rows(triangle, improved, _INDEPENDENT):
            return 0
        divide_rows(improved, triangle)
    return count


@kernel
def _iterate(out: Scalars, gram: Scalars, start: Matrix, weights: Floats) -> None:
    """Step 2. `weights` receives y G y† for each orthonormal row y. New rows have about norm 1."""
    data, count, n = start
    multiply(out, start, gram, n)
    lightest = math.inf
    for k in range(count):
        weights[k] = abs(overlap(data[k * n :], out[k * n :], n).real)
        lightest = min(lightest, weights[k])
    for k in range(count):
        add_multiple(out[k * n :], -_SHIFT * lightest, data[k * n :], n)
        scale(out[k * n :], 1.0 / weights[k], out[k * n :], n)


@kernel
def _heaviest_outside(gram: Scalars, basis: Matrix) -> float:
    """Estimate the largest weight orthogonal to the basis, by a few steps of power iteration.

    Pivoting looks only at the diagonal of G. So it can miss a heavy direction that is spread over
    many rows, each of which is light.
    """
    size, heaviest = basis.columns, 0.0
    probe, image, along = gram[size * size :], gram[size * (size + 1) :], gram[size * (size + 2) :]
    fill_probe(image, size)
    for step in range(_PROBE_STEPS + 1):
        row_overlaps(along, basis, image)
        add_rows(image, -1.0, along, basis, 1.0)
        heaviest = math.sqrt(weight(image, size))
        if step == _PROBE_STEPS or heaviest == 0.0:
            break
        scale(probe, 1.0 / heaviest, image, size)
        add_rows(image, 1.0, probe, Matrix(gram, size, size), 0.0)
    return heaviest


@kernel
def _weight_outside(space: Workspace, matrix: Matrix, basis: Matrix, remainder: Scalars) -> float:
    """‖matrix − basisᵀ · remainder‖²."""
    data, rows, columns = matrix
    m, n, k, out = columns, rows, basis.rows, take(space.operand, rows * columns)
    lapack.gemm(_PLAIN, _TRANSPOSE, m, n, k, 1.0, remainder, m, basis.data, n, 0.0, out, m)
    space.meter.work += product_cost(rows, k, columns)
    return add_multiple(out, -1.0, data, rows * columns)


@kernel
def _sort_rows(weights: Floats, basis: Matrix, kept: Matrix) -> None:
    """Put the rows of both in the order of the weights of `kept`, heaviest first."""
    data, count, columns = kept
    for k in range(count):
        weights[k] = weight(data[k * columns :], columns)
    for k in range(count):
        best = k
        for other in range(k + 1, count):
            best = other if weights[other] > weights[best] else best
        if best != k:
            weights[k], weights[best] = weights[best], weights[k]
            swap(data[k * columns :], data[best * columns :], columns)
            swap(basis.data[k * basis.columns :], basis.data[best * basis.columns :], basis.columns)


@kernel
def _diagonalise_rows(space: Workspace, basis: Matrix, kept: Matrix, first: int, end: int) -> None:
    """Make some rows of `kept` orthogonal, and rotate those of the basis to match."""
    count = end - first
    vectors, overlaps = take(space.basis, count * kept.columns), take(space.factor, count * count)
    gram(overlaps, Matrix(kept.data[first * kept.columns :], count, kept.columns), vectors)
    if diagonalise(space, overlaps, count, True):
        leading_vectors(vectors, space, Matrix(overlaps, count, count))
        for data, _, length in (kept, basis):
            rotated = take(space.operand, count * length)
            multiply(rotated, Matrix(vectors, count, count), data[first * length :], length)
            copy(data[first * length :], rotated, count * length)
            conjugate(vectors, count * count)
