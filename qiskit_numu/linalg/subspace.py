"""The split of a large matrix by products alone: it finds a subspace, and no spectrum.

1. A pivoted Cholesky factor of the Gram matrix G spans about the right subspace, with a few rows
   to spare.
2. One step of subspace iteration with G − s improves it. The shift s lies among the weights to
   be dropped, so G − s nearly removes their directions.
3. The matrix is projected on that subspace. Only the rows near the last one kept are still much
   mixed, so only those few are rotated into eigenvectors. Then the lightest rows are dropped.

G is M M† for the matrix M [rows, columns], or M† M if M is tall. Subspaces are stored as rows.
Steps 1 and 2 only choose the subspace, and may be in single precision. Step 3 is always in double,
so the isometry and the weight reported are as exact as those of any other split.
"""

import math
from typing import NamedTuple

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Floats, Scalars, copy, take
from qiskit_numu.linalg import lapack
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
    row_overlaps,
    swap,
    weight,
)
from qiskit_numu.linalg.orthonormal import (
    FAILED,
    SplitResult,
    orthonormalise_in_order,
    rows_of,
    truncate,
)
from qiskit_numu.linalg.workspace import Workspace, product_cost, subspace_cost

RESOLUTION = 1e-13  # the least relative weight that this split can keep or drop on purpose
_SHIFT = 0.35  # of the lightest weight in the subspace
_SINGLE_RESOLUTION = 5e-5  # see `pivoted_rows`
_LEAST_SINGLE = 1e-15  # of the norm; products of smaller elements would be subnormal, and slow
_INDEPENDENT = 1e-4  # see `factor_rows`
_PROBE_STEPS = 3  # of the power iteration in `_heaviest_outside`
_OVERLOOKED = 3.0  # a search fails if it missed a weight so many times those at the cap
_PLAIN, _TRANSPOSE, _ADJOINT = ord("N"), ord("T"), ord("C")


class Search(NamedTuple):
    """The arrays of steps 1 and 2, in single or double precision, and `pivoted_rows`' limits."""

    gram: Scalars
    start: Scalars  # the subspace before the iteration
    improved: Scalars  # and after it
    triangle: Scalars
    tolerance: float
    resolution: float


@kernel
def split_by_subspace(
    remainder: Scalars, space: Workspace, matrix: Matrix, single: bool
) -> SplitResult:
    """Like `split`, with the remainder's rows sorted by weight. It may fail."""
    data, rows, columns = matrix
    total = weight(data, rows * columns)
    count = _search_in_single(space, matrix, total) if single else _search(space, matrix, total)
    space.meter.work += subspace_cost(rows, columns, max(count, 0))
    if count <= 0:
        return SplitResult(FAILED, 0.0, 0.0)
    found = take(space.factor, count * _searched_side(matrix))
    span = Matrix(take(space.operand, count * rows) if _is_tall(matrix) else found, count, rows)
    if _is_tall(matrix):  # the search was on the other side: span = found · matrix†
        m, n, k = rows, count, columns
        lapack.gemm(_ADJOINT, _PLAIN, m, n, k, 1.0, data, k, found, k, 0.0, span.data, m)
    basis = Matrix(take(space.isometry, count * rows), count, rows)
    orthonormalise_in_order(basis.data, space, rows_of(span))
    kept, weights = Matrix(remainder, count, columns), take(space.weights, count)
    multiply(remainder, basis, data, columns)
    conjugate(basis.data, count * rows)
    outside = total - weight(remainder, count * columns)
    if outside < 100.0 * RESOLUTION * total:  # that difference is then too coarse
        outside = _weight_outside(space, matrix, basis, remainder) if count < rows else 0.0
    _sort_rows(weights, basis, kept)
    whole, spare = SplitResult(count, total, outside), _spare_rows(count)
    rank = truncate(space, whole).rank
    if rank < count or outside > RESOLUTION * total:
        _diagonalise_rows(space, basis, kept, max(rank - 2 * spare, 0), min(rank + spare, count))
        _sort_rows(weights, basis, kept)
    return truncate(space, whole)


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
    """Leave rows that span the subspace in `space.factor`, and return how many, if any."""
    tolerance = max(space.threshold, 0.5 * RESOLUTION) * total
    size, side = matrix.rows * matrix.columns, _searched_side(matrix)
    gram, start = take(space.scalars, side * (side + 3)), take(space.basis, size)
    improved, triangle = take(space.factor, size), take(space.isometry, size)
    return _find(space, matrix, Search(gram, start, improved, triangle, tolerance, 0.0))


@kernel
def _search_in_single(space: Workspace, matrix: Matrix, total: float) -> int:
    """`_search`, on a rounded copy of norm 1."""
    _, rows, columns = matrix
    size, side, inverse = rows * columns, _searched_side(matrix), 1.0 / math.sqrt(total)
    found = take(space.factor, size)
    rounded = lapack.as_singles(found)
    parts, rounded_parts = lapack.as_parts(matrix.data), lapack.as_parts(rounded)
    for i in range(size * lapack.parts_in(rounded)):
        part = parts[i] * inverse
        rounded_parts[i] = part if abs(part) > _LEAST_SINGLE else 0.0
    search = Search(
        lapack.as_singles(take(space.scalars, side * (side + 3))),
        lapack.as_singles(take(space.basis, size)),
        lapack.as_singles(take(space.operand, size)),
        lapack.as_singles(take(space.isometry, size)),
        max(space.threshold, 0.5 * RESOLUTION),
        _SINGLE_RESOLUTION,
    )
    count = _find(space, Matrix(rounded, rows, columns), search)
    for i in range(count * side):
        found[i] = search.improved[i]
    return count


@kernel
def _find(space: Workspace, matrix: Matrix, search: Search) -> int:
    """Steps 1 and 2. The search's `gram` has room for three more rows."""
    size = _searched_side(matrix)
    large_gram(search.gram, matrix, _is_tall(matrix))
    most = min(space.cap + _spare_rows(space.cap), matrix.rows, matrix.columns)
    room, residual = Matrix(search.start, most, size), take(space.reals, size)
    count = pivoted_rows(room, search.gram, residual, search.tolerance, search.resolution)
    start, triangle = Matrix(search.start, count, size), search.triangle
    if count <= 0 or not factor_rows(triangle, start, _INDEPENDENT):
        return 0
    divide_rows(start, triangle)
    weights = take(space.weights, count)
    _iterate(search, start, weights)
    if space.cap < count < size:
        lightest = 0.0
        for k in range(space.cap - 1, count):
            lightest = max(lightest, weights[k])
        if not _heaviest_outside(search.gram, start) < _OVERLOOKED * lightest:
            return 0
    if _is_tall(matrix):
        improved = Matrix(search.improved, count, size)
        if not factor_rows(triangle, improved, _INDEPENDENT):
            return 0
        divide_rows(improved, triangle)
    return count


@kernel
def _iterate(search: Search, start: Matrix, weights: Floats) -> None:
    """Step 2. `weights` receives y G y† for each orthonormal row y. New rows have about norm 1."""
    data, count, n = start
    out = search.improved
    lapack.gemm(_PLAIN, _PLAIN, n, count, n, 1.0, search.gram, n, data, n, 0.0, out, n)
    lightest = math.inf
    for k in range(count):
        row_overlaps(search.gram[n * n :], Matrix(data[k * n :], 1, n), out[k * n :])
        weights[k] = abs(search.gram[n * n].real)
        lightest = min(lightest, weights[k])
    length = n * lapack.parts_in(data)
    for k in range(count):
        old, new = lapack.as_parts(data[k * n :]), lapack.as_parts(out[k * n :])
        shift, inverse = _SHIFT * lightest, 1.0 / weights[k]
        for i in range(length):
            new[i] = (new[i] - shift * old[i]) * inverse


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
        squares = 0.0
        for i in range(size):
            squares += float(image[i].real) ** 2 + float(image[i].imag) ** 2
        heaviest = math.sqrt(squares)
        if step == _PROBE_STEPS or heaviest == 0.0:
            break
        for i in range(size):
            probe[i] = image[i] * (1.0 / heaviest)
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
