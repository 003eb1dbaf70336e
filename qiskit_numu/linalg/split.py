"""Splitting a matrix in two: matrix ≈ isometryᵀ · remainder. All truncation happens here.

The isometry [rank, rows] has orthonormal rows and is left in `Workspace.isometry`. The remainder
is [rank, columns]. Every method projects the matrix and reports the weight that it really dropped.

| Method | Used when |
|---|---|
| two pivoted Gram-Schmidt passes (Stewart's QLP) | the threshold is small and decides the rank |
| pivoted Cholesky of the Gram matrix, then QR | the same, at sizes where BLAS pays |
| eigenvectors of the smaller Gram matrix | the cap decides, or the threshold is large |
| gesdd, then gesvd | the weights at stake are too small for a Gram matrix, or a method failed |
"""

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Scalars
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.hermitian import diagonalise, leading_vectors
from qiskit_numu.linalg.matrices import Matrix, conjugate, gram, multiply, scale, transpose, weight
from qiskit_numu.linalg.meter import product_cost
from qiskit_numu.linalg.orthonormal import (
    ROUNDING,
    Cut,
    Factors,
    columns_of,
    gram_schmidt,
    orthonormalise,
    rows_of,
)
from qiskit_numu.linalg.workspace import STRIP_SIZE, Workspace

FAILED = 0  # as a rank
_PIVOTED_THRESHOLD = 1e-5  # above it, the split is the optimal one
_FIRST_PASS_SHARE = 1 / 8  # of the threshold; the second pass sees the spectrum more sharply
_GRAM_RESOLUTION, _CHOLESKY_RESOLUTION = 1e-14, 1e-13
_CHOLESKY_SIZE = 192
_THIN, _LOWER = ord("S"), ord("L")


@kernel
def split_exactly(remainder: Scalars, space: Workspace, matrix: Matrix) -> Cut:
    """Drop nothing but rounding error."""
    return orthonormalise(Factors(space.isometry, remainder), space, columns_of(matrix))


@kernel
def split(remainder: Scalars, space: Workspace, matrix: Matrix, expect_cap: bool) -> Cut:
    """Truncate to the workspace's threshold and cap. `expect_cap` only saves a vain attempt."""
    can_cap = min(matrix.rows, matrix.columns) > space.cap
    if space.threshold <= _PIVOTED_THRESHOLD and not (can_cap and expect_cap):
        limit = _CHOLESKY_SIZE if space.threshold >= _CHOLESKY_RESOLUTION else STRIP_SIZE
        if max(matrix.rows, matrix.columns) <= limit:
            cut = _split_pivoted(remainder, space, matrix)
        else:
            cut = _split_cholesky(remainder, space, matrix)
        if FAILED < cut.rank <= space.cap:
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
    threshold, last = max(space.threshold, ROUNDING), Factors(space.isometry, remainder)
    if min(rows, columns) <= 4:  # a second pass has next to nothing to gain
        return gram_schmidt(last, space, columns_of(matrix), threshold, True)
    tolerance = max(_FIRST_PASS_SHARE * threshold, ROUNDING)
    first = gram_schmidt(
        Factors(space.basis, space.factor), space, rows_of(matrix), tolerance, False
    )
    second = gram_schmidt(
        Factors(space.isometry, space.operand),
        space,
        rows_of(Matrix(space.factor, first.rank, rows)),
        max(threshold - first.dropped / first.total, 0.01 * ROUNDING),
        True,
    )
    multiply(remainder, Matrix(space.operand, second.rank, first.rank), space.basis, columns)
    return Cut(second.rank, first.total, first.dropped + second.dropped)


@kernel
def _split_cholesky(remainder: Scalars, space: Workspace, matrix: Matrix) -> Cut:
    """The Cholesky factor is what the first pivoted pass would give, and QR is the second pass."""
    data, rows, columns = matrix
    if space.threshold < _CHOLESKY_RESOLUTION:
        return Cut(FAILED, 0.0, 0.0)
    total = weight(data, rows * columns)
    wide = matrix if rows <= columns else transpose(space.operand, matrix)
    span = _pivoted_cholesky(space, wide, _FIRST_PASS_SHARE * space.threshold * total)
    if span.rows <= 0:
        return Cut(FAILED, 0.0, 0.0)
    if rows > columns:
        multiply(space.factor, span, wide.data, rows)
        conjugate(space.factor, span.rows * rows)
        span = Matrix(space.factor, span.rows, rows)
    rank = orthonormalise(Factors(space.isometry, space.operand), space, rows_of(span)).rank
    multiply(remainder, Matrix(space.isometry, rank, rows), data, columns)
    conjugate(space.isometry, rank * rows)
    dropped = total
    for k in range(rank):
        space.weights[k] = weight(remainder[k * columns :], columns)
        dropped -= space.weights[k]
    while rank > 1 and dropped + space.weights[rank - 1] <= space.threshold * total:
        rank, dropped = rank - 1, dropped + space.weights[rank - 1]
    return Cut(rank if dropped <= space.threshold * total else FAILED, total, max(dropped, 0.0))


@kernel
def _pivoted_cholesky(space: Workspace, wide: Matrix, tolerance: float) -> Matrix:
    """Rows whose conjugates span a wide matrix's columns, heaviest first, but for some weight."""
    size, factor, pivots = wide.rows, space.factor, space.pivots
    gram(factor, wide, space.basis)
    space.meter.work += 3.0 * product_cost(size, size, wide.columns)
    least = tolerance / size
    info = lapack.pstrf(_LOWER, size, factor, size, pivots, pivots[size:], least, space.reals)
    rank, dropped = pivots[size] if info >= 0 else 0, 0.0
    while rank > 1:
        dropped += weight(factor[(rank - 1) * (size + 1) :], size - rank + 1)
        if dropped > tolerance:
            break
        rank -= 1
    for k in range(rank):
        for i in range(size):
            space.basis[k * size + pivots[i] - 1] = factor[k * size + i] if i >= k else 0.0
    return Matrix(space.basis, rank, size)


@kernel
def _split_gram(remainder: Scalars, space: Workspace, matrix: Matrix) -> Cut:
    is_wide = matrix.rows <= matrix.columns
    wide = matrix if is_wide else transpose(space.operand, matrix)
    gram(space.factor, wide, space.basis)
    space.meter.work += product_cost(wide.rows, wide.columns, wide.rows)
    if not diagonalise(space, space.factor, wide.rows, True):
        return Cut(FAILED, 0.0, 0.0)
    cut = _choose_rank(space, wide.rows)
    vectors = space.isometry if is_wide else space.basis
    leading_vectors(vectors, space, Matrix(space.factor, cut.rank, wide.rows))
    projected = remainder if is_wide else space.factor
    multiply(projected, Matrix(vectors, cut.rank, wide.rows), wide.data, wide.columns)
    conjugate(vectors, cut.rank * wide.rows)
    if is_wide:
        return cut
    # The eigenvectors span the remainder's side, so the other side still needs its basis.
    tall = rows_of(Matrix(projected, cut.rank, wide.columns))
    rank = orthonormalise(Factors(space.isometry, space.operand), space, tall).rank
    multiply(remainder, Matrix(space.operand, rank, cut.rank), vectors, matrix.columns)
    return Cut(rank, cut.total, cut.dropped)


@kernel
def _split_svd(remainder: Scalars, space: Workspace, matrix: Matrix, retry: bool) -> Cut:
    # LAPACK reads the transposed copy as the matrix itself: a = u · diag(values) · vh.
    a, n, m = transpose(space.operand, matrix)
    u, values, vh, k = space.isometry, space.weights, space.basis, min(m, n)
    work, room, reals = space.scalars, space.scalar_room, space.reals
    space.meter.work += 18.0 * product_cost(m, k, n)
    if retry:
        info = lapack.gesvd(_THIN, _THIN, m, n, a, m, values, u, m, vh, k, work, room, reals)
    else:
        info = lapack.gesdd(_THIN, m, n, a, m, values, u, m, vh, k, work, room, reals, space.order)
    if info != 0:
        return Cut(FAILED, 0.0, 0.0)
    transpose(remainder, Matrix(vh, n, k))
    for row in range(k):
        scale(remainder[row * n :], values[row], remainder[row * n :], n)
        values[row] *= values[row]
    return _choose_rank(space, k)


@kernel
def _choose_rank(space: Workspace, size: int) -> Cut:
    """Drop from the end of a spectrum while cap or threshold say so; one value always stays."""
    total = 0.0
    for k in range(size):
        total += max(space.weights[k], 0.0)
    rank, dropped, budget = size, 0.0, max(space.threshold, ROUNDING) * total
    while rank > 1:
        more = dropped + max(space.weights[rank - 1], 0.0)
        if rank <= space.cap and more > budget:
            break
        rank, dropped = rank - 1, more
    return Cut(rank, total, dropped)
