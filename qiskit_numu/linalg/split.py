"""Splitting a matrix in two: matrix ≈ isometryᵀ · remainder. All truncation happens here.

The isometry [rank, rows] has orthonormal rows and is left in `Workspace.isometry`. The remainder
is [rank, columns]. Every method projects the matrix and reports the weight that it really dropped.

| Method | Used when |
|---|---|
| two pivoted Gram-Schmidt passes (Stewart's QLP) | the threshold is small and decides the rank |
| a subspace found by products (`subspace`) | the same for a large matrix, or the cap decides |
| eigenvectors of the smaller Gram matrix | the threshold is large, or the matrix is small |
| gesdd, then gesvd | the weights to drop are too small for a Gram matrix, or a method failed |
"""

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Scalars, item_bytes, take
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.hermitian import diagonalise, leading_vectors
from qiskit_numu.linalg.matrices import Matrix, conjugate, gram, multiply, scale, transpose
from qiskit_numu.linalg.orthonormal import (
    FAILED,
    NEGLIGIBLE_WEIGHT,
    Factors,
    SplitResult,
    columns_of,
    gram_schmidt,
    orthonormalise,
    rows_of,
    truncate,
)
from qiskit_numu.linalg.subspace import RESOLUTION, split_by_subspace
from qiskit_numu.linalg.workspace import PANEL_SIZE, Workspace, product_cost

_PIVOTED_THRESHOLD = 1e-5  # above it, the split is the optimal one
_FIRST_PASS_SHARE = 1 / 8  # of the threshold; the second pass sees the spectrum more sharply
_GRAM_RESOLUTION = 1e-14  # the least relative weight that a Gram matrix resolves
# The sides from which `subspace` beats the eigensolver, and the pivoted passes (complex, real).
_SUBSPACE_SIZE, _PIVOTED_SIZE, _REAL_PIVOTED_SIZE = 48, 128, 192
_THIN = ord("S")


@kernel
def split_exactly(remainder: Scalars, space: Workspace, matrix: Matrix) -> SplitResult:
    """Drop nothing but rounding error."""
    isometry = take(space.isometry, matrix.rows * matrix.columns)
    return orthonormalise(Factors(isometry, remainder), space, columns_of(matrix))


@kernel
def split(remainder: Scalars, space: Workspace, matrix: Matrix, expect_cap: bool) -> SplitResult:
    """Truncate to the workspace's threshold and cap. `expect_cap` picks the first method to try."""
    side = min(matrix.rows, matrix.columns)
    can_cap = side > space.cap
    if space.threshold <= _PIVOTED_THRESHOLD:
        limit = _PIVOTED_SIZE if item_bytes(remainder) == 16 else _REAL_PIVOTED_SIZE
        limit = limit if space.threshold >= RESOLUTION else PANEL_SIZE
        if max(matrix.rows, matrix.columns) <= limit and not (can_cap and expect_cap):
            result = _split_pivoted(remainder, space, matrix)
            if result.rank <= space.cap:
                return result
        if side >= _SUBSPACE_SIZE and (can_cap or space.threshold >= RESOLUTION):
            # Its result stands only if the threshold or the cap explains its loss.
            result = split_by_subspace(remainder, space, matrix)
            is_capped = result.rank == space.cap and result.dropped > RESOLUTION * result.total
            is_within_threshold = result.dropped <= space.threshold * result.total
            if result.rank != FAILED and (is_capped or is_within_threshold):
                return result
    result = SplitResult(FAILED, 0.0, 0.0)
    if can_cap or space.threshold >= _GRAM_RESOLUTION:
        result = _split_gram(remainder, space, matrix)
        if space.threshold < _GRAM_RESOLUTION and result.dropped < _GRAM_RESOLUTION * result.total:
            result = SplitResult(FAILED, 0.0, 0.0)
    for attempt in range(2):
        if result.rank == FAILED:
            result = _split_svd(remainder, space, matrix, attempt > 0)
    return result


@kernel
def _split_pivoted(remainder: Scalars, space: Workspace, matrix: Matrix) -> SplitResult:
    _, rows, columns = matrix
    threshold, size = max(space.threshold, NEGLIGIBLE_WEIGHT), rows * columns
    isometry = take(space.isometry, size)
    if min(rows, columns) <= 4:  # a second pass has next to nothing to gain
        last = Factors(isometry, remainder)
        return gram_schmidt(last, space, columns_of(matrix), threshold, True)
    basis, factor = take(space.basis, size), take(space.factor, size)
    core = take(space.operand, size)
    tolerance = max(_FIRST_PASS_SHARE * threshold, NEGLIGIBLE_WEIGHT)
    first = gram_schmidt(Factors(basis, factor), space, rows_of(matrix), tolerance, False)
    left = max(threshold - first.dropped / first.total, 0.01 * NEGLIGIBLE_WEIGHT)
    vectors = rows_of(Matrix(factor, first.rank, rows))
    second = gram_schmidt(Factors(isometry, core), space, vectors, left, True)
    multiply(remainder, Matrix(core, second.rank, first.rank), basis, columns)
    return SplitResult(second.rank, first.total, first.dropped + second.dropped)


@kernel
def _split_gram(remainder: Scalars, space: Workspace, matrix: Matrix) -> SplitResult:
    is_wide, size = matrix.rows <= matrix.columns, matrix.rows * matrix.columns
    isometry, operand = take(space.isometry, size), take(space.operand, size)
    basis, factor = take(space.basis, size), take(space.factor, size)
    wide = matrix if is_wide else transpose(operand, matrix)
    gram(factor, wide, basis)
    space.meter.work += 0.5 * product_cost(wide.rows, wide.columns, wide.rows)
    if not diagonalise(space, factor, wide.rows, True):
        return SplitResult(FAILED, 0.0, 0.0)
    result, vectors = _choose_rank(space, wide.rows), isometry if is_wide else basis
    leading_vectors(vectors, Matrix(factor, result.rank, wide.rows))
    projected = remainder if is_wide else factor
    multiply(projected, Matrix(vectors, result.rank, wide.rows), wide.data, wide.columns)
    conjugate(vectors, result.rank * wide.rows)
    if is_wide:
        return result
    # The eigenvectors span the remainder's side, so the other side still needs its basis.
    tall = rows_of(Matrix(projected, result.rank, wide.columns))
    rank = orthonormalise(Factors(isometry, operand), space, tall).rank
    multiply(remainder, Matrix(operand, rank, result.rank), vectors, matrix.columns)
    return SplitResult(rank, result.total, result.dropped)


@kernel
def _split_svd(remainder: Scalars, space: Workspace, matrix: Matrix, retry: bool) -> SplitResult:
    # LAPACK reads the transposed copy as the matrix itself: a = u · diag(values) · vh.
    a, n, m = transpose(take(space.operand, matrix.rows * matrix.columns), matrix)
    k, room = min(m, n), len(space.scalars)
    u, values, vh = take(space.isometry, m * k), take(space.weights, k), take(space.basis, k * n)
    scratch, ints = take(space.scalars, room), take(space.order, 8 * k)
    reals = take(space.reals, k * max(5 * k + 5, 2 * (m + n) + 1))  # as zgesdd's manual asks
    space.meter.work += 18.0 * product_cost(m, k, n)
    if retry:
        info = lapack.gesvd(_THIN, _THIN, m, n, a, m, values, u, m, vh, k, scratch, room, reals)
    else:
        info = lapack.gesdd(_THIN, m, n, a, m, values, u, m, vh, k, scratch, room, reals, ints)
    if info != 0:
        return SplitResult(FAILED, 0.0, 0.0)
    transpose(remainder, Matrix(vh, n, k))
    for row in range(k):
        scale(remainder[row * n :], values[row], remainder[row * n :], n)
        values[row] *= values[row]
    return _choose_rank(space, k)


@kernel
def _choose_rank(space: Workspace, size: int) -> SplitResult:
    """Truncate the whole spectrum in `space.weights`."""
    total, weights = 0.0, take(space.weights, size)
    for k in range(size):
        total += max(weights[k], 0.0)
    return truncate(space, SplitResult(size, total, 0.0))
