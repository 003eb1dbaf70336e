"""Splitting a matrix in two: matrix ≈ isometryᵀ · remainder. All truncation happens here.

The isometry [rank, rows] has orthonormal rows and is left in `Workspace.isometry`. The remainder
is [rank, columns]. Every method projects the matrix and reports the weight that it really dropped.

| Method | Used when |
|---|---|
| two pivoted Gram-Schmidt passes (Stewart's QLP) | the threshold is small and decides the rank |
| a subspace found by products (`subspace`) | the same for a large matrix, or the cap decides |
| eigenvectors of the smaller Gram matrix | the threshold is large, or the matrix is small |
| gesdd, then gesvd | the weights at stake are too small for a Gram matrix, or a method failed |
"""

from qiskit_numu.jit.buffers import take
from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Scalars
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.hermitian import diagonalise, leading_vectors
from qiskit_numu.linalg.matrices import Matrix, conjugate, gram, multiply, scale, transpose
from qiskit_numu.linalg.orthonormal import (
    FAILED,
    LAPACK_COUNT,
    ROUNDING,
    Cut,
    Factors,
    columns_of,
    gram_schmidt,
    orthonormalise,
    rows_of,
    trim,
)
from qiskit_numu.linalg.subspace import RESOLUTION, split_by_subspace
from qiskit_numu.linalg.workspace import STRIP_SIZE, Workspace, product_cost

_PIVOTED_THRESHOLD = 1e-5  # above it, the split is the optimal one
_FIRST_PASS_SHARE = 1 / 8  # of the threshold; the second pass sees the spectrum more sharply
_GRAM_RESOLUTION = 1e-14
# Sides of a matrix from which products beat the eigensolver, and the pivoted passes.
_SUBSPACE_SIZE, _PIVOTED_SIZE, _REAL_PIVOTED_SIZE = 48, 128, 192
_SINGLE_SIZE = 192  # real numbers in the shorter side, from which single precision pays
_SINGLE_THRESHOLD = 1e-8  # and below which it seldom suffices, unless the cap decides
_THIN = ord("S")


@inlined
def is_small(space: Workspace, matrix: Matrix) -> bool:
    """Whether `split_small` does what `split` and `split_exactly` would."""
    _, rows, columns = matrix
    is_plain = space.threshold <= _PIVOTED_THRESHOLD and min(rows, columns) <= space.cap
    return is_plain and max(rows, columns) <= LAPACK_COUNT


@kernel
def split_small(remainder: Scalars, space: Workspace, matrix: Matrix, truncates: bool) -> Cut:
    """A split that compiles in a fraction of the time."""
    if truncates:
        return _split_pivoted(remainder, space, matrix)
    out = Factors(take(space.isometry, matrix.rows * matrix.columns), remainder)
    return gram_schmidt(out, space, columns_of(matrix), ROUNDING, True)


@kernel
def split_exactly(remainder: Scalars, space: Workspace, matrix: Matrix) -> Cut:
    """Drop nothing but rounding error."""
    isometry = take(space.isometry, matrix.rows * matrix.columns)
    return orthonormalise(Factors(isometry, remainder), space, columns_of(matrix))


@kernel
def split(remainder: Scalars, space: Workspace, matrix: Matrix, expect_cap: bool) -> Cut:
    """Truncate to the workspace's threshold and cap. `expect_cap` picks the first method to try."""
    side = min(matrix.rows, matrix.columns)
    can_cap = side > space.cap
    if space.threshold <= _PIVOTED_THRESHOLD:
        limit = _PIVOTED_SIZE if lapack.parts_in(remainder) == 2 else _REAL_PIVOTED_SIZE
        limit = limit if space.threshold >= RESOLUTION else STRIP_SIZE
        if max(matrix.rows, matrix.columns) <= limit and not (can_cap and expect_cap):
            cut = _split_pivoted(remainder, space, matrix)
            if cut.rank <= space.cap:
                return cut
        if side >= _SUBSPACE_SIZE and (can_cap or space.threshold >= RESOLUTION):
            cut = _split_products(remainder, space, matrix, can_cap and expect_cap)
            if cut.rank != FAILED:
                return cut
    cut = Cut(FAILED, 0.0, 0.0)
    if can_cap or space.threshold >= _GRAM_RESOLUTION:
        cut = _split_gram(remainder, space, matrix)
        if space.threshold < _GRAM_RESOLUTION and cut.dropped < _GRAM_RESOLUTION * cut.total:
            cut = Cut(FAILED, 0.0, 0.0)
    for attempt in range(2):
        if cut.rank == FAILED:
            cut = _split_svd(remainder, space, matrix, attempt > 0)
    return cut


@kernel
def _split_pivoted(remainder: Scalars, space: Workspace, matrix: Matrix) -> Cut:
    _, rows, columns = matrix
    threshold, size = max(space.threshold, ROUNDING), rows * columns
    isometry = take(space.isometry, size)
    if min(rows, columns) <= 4:  # a second pass has next to nothing to gain
        last = Factors(isometry, remainder)
        return gram_schmidt(last, space, columns_of(matrix), threshold, True)
    basis, factor = take(space.basis, size), take(space.factor, size)
    core, tolerance = take(space.operand, size), max(_FIRST_PASS_SHARE * threshold, ROUNDING)
    first = gram_schmidt(Factors(basis, factor), space, rows_of(matrix), tolerance, False)
    second = gram_schmidt(
        Factors(isometry, core),
        space,
        rows_of(Matrix(factor, first.rank, rows)),
        max(threshold - first.dropped / first.total, 0.01 * ROUNDING),
        True,
    )
    multiply(remainder, Matrix(core, second.rank, first.rank), basis, columns)
    return Cut(second.rank, first.total, first.dropped + second.dropped)


@kernel
def _split_products(remainder: Scalars, space: Workspace, matrix: Matrix, expect_cap: bool) -> Cut:
    """Search in single precision first, and accept a cut that the threshold or the cap explains."""
    is_large = min(matrix.rows, matrix.columns) * lapack.parts_in(remainder) >= _SINGLE_SIZE
    is_coarse = expect_cap or space.threshold >= _SINGLE_THRESHOLD
    for attempt in range(0 if is_large and is_coarse else 1, 2):
        cut = split_by_subspace(remainder, space, matrix, attempt == 0)
        is_capped = cut.rank == space.cap and cut.dropped > RESOLUTION * cut.total
        if cut.rank != FAILED and (is_capped or cut.dropped <= space.threshold * cut.total):
            return cut
    return Cut(FAILED, 0.0, 0.0)


@kernel
def _split_gram(remainder: Scalars, space: Workspace, matrix: Matrix) -> Cut:
    is_wide, size = matrix.rows <= matrix.columns, matrix.rows * matrix.columns
    isometry, operand = take(space.isometry, size), take(space.operand, size)
    basis, factor = take(space.basis, size), take(space.factor, size)
    wide = matrix if is_wide else transpose(operand, matrix)
    gram(factor, wide, basis)
    space.meter.work += product_cost(wide.rows, wide.columns, wide.rows)
    if not diagonalise(space, factor, wide.rows, True):
        return Cut(FAILED, 0.0, 0.0)
    cut = _choose_rank(space, wide.rows)
    vectors = isometry if is_wide else basis
    leading_vectors(vectors, space, Matrix(factor, cut.rank, wide.rows))
    projected = remainder if is_wide else factor
    multiply(projected, Matrix(vectors, cut.rank, wide.rows), wide.data, wide.columns)
    conjugate(vectors, cut.rank * wide.rows)
    if is_wide:
        return cut
    # The eigenvectors span the remainder's side, so the other side still needs its basis.
    tall = rows_of(Matrix(projected, cut.rank, wide.columns))
    rank = orthonormalise(Factors(isometry, operand), space, tall).rank
    multiply(remainder, Matrix(operand, rank, cut.rank), vectors, matrix.columns)
    return Cut(rank, cut.total, cut.dropped)


@kernel
def _split_svd(remainder: Scalars, space: Workspace, matrix: Matrix, retry: bool) -> Cut:
    # LAPACK reads the transposed copy as the matrix itself: a = u · diag(values) · vh.
    a, n, m = transpose(take(space.operand, matrix.rows * matrix.columns), matrix)
    k, room = min(m, n), len(space.scalars)
    u, values, vh = take(space.isometry, m * k), take(space.weights, k), take(space.basis, k * n)
    work, ints = take(space.scalars, room), take(space.order, 8 * k)
    reals = take(space.reals, k * max(5 * k + 5, 2 * (m + n) + 1))  # as zgesdd's manual asks
    space.meter.work += 18.0 * product_cost(m, k, n)
    if retry:
        info = lapack.gesvd(_THIN, _THIN, m, n, a, m, values, u, m, vh, k, work, room, reals)
    else:
        info = lapack.gesdd(_THIN, m, n, a, m, values, u, m, vh, k, work, room, reals, ints)
    if info != 0:
        return Cut(FAILED, 0.0, 0.0)
    transpose(remainder, Matrix(vh, n, k))
    for row in range(k):
        scale(remainder[row * n :], values[row], remainder[row * n :], n)
        values[row] *= values[row]
    return _choose_rank(space, k)


@kernel
def _choose_rank(space: Workspace, size: int) -> Cut:
    """Trim a whole spectrum."""
    total, weights = 0.0, take(space.weights, size)
    for k in range(size):
        total += max(weights[k], 0.0)
    return trim(space, Cut(size, total, 0.0))
