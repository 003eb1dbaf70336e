"""The split of a large matrix M by products: it finds a subspace, and not the whole spectrum.

1. A pivoted Cholesky factor of the Gram matrix G spans about the right subspace, with a few rows
   to spare. G is M M†, or M† M if M is tall.
2. One step of subspace iteration with G − s improves it. The shift s lies among the weights to
   be dropped, so G − s nearly removes their directions.
3. M is projected on that subspace. Only the rows near the last one kept are still much mixed, so
   only those few are rotated into eigenvectors. Then the lightest rows are dropped.

Pivoting looks only at the diagonal of G, so it can miss a heavy direction that is spread over many
light rows. One quasi-random row, the *probe*, shows such a direction, and the split then fails.
A poor subspace makes a split drop more than it needs to, but never more than it reports.
"""

import math

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Floats, Scalars, copy, take
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.hermitian import diagonalise, leading_vectors
from qiskit_numu.linalg.matrices import (
    Matrix,
    add_multiple,
    adjoint,
    combine_rows,
    conjugate,
    gram,
    multiply,
    overlap,
    scale,
    weight,
)
from qiskit_numu.linalg.orthonormal import (
    FAILED,
    SplitResult,
    cholesky_qr,
    heaviest,
    orthonormalise_in_order,
    rows_of,
    truncate,
)
from qiskit_numu.linalg.workspace import Workspace, product_cost, subspace_cost

RESOLUTION = 1e-13  # the least relative weight that this split can keep or drop on purpose
_SHIFT = 0.35  # s, as a share of the lightest weight in the subspace
_OVERLOOKED = 3.0  # the most that the probe may weigh, as a multiple of the first row to drop
_CONDITION = 1e8  # see `cholesky_qr`; the search needs no more than eight digits
_PLAIN, _TRANSPOSED = map(ord, "NT")


@kernel
def split_by_subspace(remainder: Scalars, space: Workspace, matrix: Matrix) -> SplitResult:
    """Like `split`, with the remainder's rows sorted by weight. It may fail."""
    data, rows, columns = matrix
    total, is_tall = weight(data, rows * columns), 2 * rows > 3 * columns
    wide = adjoint(take(space.operand, rows * columns), matrix) if is_tall else matrix
    span = _search(space, wide, total, is_tall)
    count = span.rows
    space.meter.work += subspace_cost(rows, columns, count)
    if count == 0:
        return SplitResult(FAILED, 0.0, 0.0)
    if is_tall:  # the search was on the other side
        multiply(remainder, span, wide.data, rows)
        span = Matrix(remainder, count, rows)
    basis = Matrix(take(space.isometry, count * rows), count, rows)
    orthonormalise_in_order(basis.data, space, rows_of(span))
    kept, weights = Matrix(remainder, count, columns), take(space.weights, count)
    multiply(remainder, basis, data, columns)
    conjugate(basis.data, count * rows)
    whole = SplitResult(count, total, _weight_outside(space, matrix, basis, kept, total))
    probed = weight(remainder[(count - 1) * columns :], columns)
    _sort_rows(weights, basis, kept)
    if space.cap < count and probed > _OVERLOOKED * weights[space.cap]:
        return SplitResult(FAILED, 0.0, 0.0)
    rank, spare = truncate(space, whole).rank, _spare_rows(count)
    if rank < count or whole.dropped > RESOLUTION * total:
        _diagonalise_rows(space, basis, kept, max(rank - 2 * spare, 0), min(rank + spare, count))
        _sort_rows(weights, basis, kept)
    return truncate(space, whole)


@inlined
def _spare_rows(rank: int) -> int:
    return max(rank // 16, 3)


@kernel
def _search(space: Workspace, wide: Matrix, total: float, is_tall: bool) -> Matrix:
    """Steps 1 and 2: rows that span the subspace, in `space.factor`. There are none if it fails."""
    _, n, columns = wide
    square, out = take(space.scalars, n * (n + 1)), take(space.factor, n * columns)
    gram(square, wide, out)
    most = min(space.cap + _spare_rows(space.cap) + 1, n, columns)
    room = Matrix(take(space.basis, most * n), most, n)
    tolerance = max(space.threshold, 0.5 * RESOLUTION)
    count = _pivoted_rows(room, square, take(space.reals, n), tolerance * total)
    has_probe = int(space.cap + 1 < count == most < n)
    for i in range(n * has_probe):  # it takes the last row's place
        room.data[(count - 1) * n + i] = (0.6180339887498949 * (i + 1) * (i + 2)) % 1.0 - 0.4
    start, triangle = Matrix(room.data, count, n), take(space.isometry, count * count)
    if count == 0 or not cholesky_qr(start, triangle, out, _CONDITION):
        return Matrix(out, 0, n)
    multiply(out, start, square, n)
    lightest = math.inf
    for k in range(count - has_probe):
        lightest = min(lightest, abs(overlap(start.data[k * n :], out[k * n :], n).real))
    add_multiple(out, -_SHIFT * lightest, start.data, count * n)
    improved = Matrix(out, count, n)
    is_sound = not is_tall or cholesky_qr(improved, triangle, start.data, _CONDITION)
    return Matrix(out, count * is_sound, n)


@kernel
def _pivoted_rows(out: Matrix, square: Scalars, rest: Floats, tolerance: float) -> int:
    """Write rows l with G ≈ Σ l†l, heaviest pivot first, and return how many.

    `square` holds G, and has room for one more row. `rest` receives the diagonal of G − Σ l†l. The
    rows end when that sums to `tolerance`, or when `out` is full.
    """
    data, most, n = out
    factors = square[n * n :]
    for i in range(n):
        rest[i] = square[i * n + i].real
    for count in range(most):
        pivot, row, trace = heaviest(rest, n), data[count * n :], 0.0
        for k in range(count):
            factors[k] = -data[k * n + pivot].conjugate()
        combine_rows(row, factors, Matrix(data, count, n), n)
        add_multiple(row, 1.0, square[pivot * n :], n)
        scale(row, 1.0 / math.sqrt(rest[pivot]), row, n)
        for i in range(n):
            rest[i] = max(rest[i] - row[i].real * row[i].real - row[i].imag * row[i].imag, 0.0)
            trace += rest[i]
        if not trace > tolerance:
            return count + 1
    return most


@kernel
def _weight_outside(
    space: Workspace, matrix: Matrix, basis: Matrix, kept: Matrix, total: float
) -> float:
    """‖M − basisᵀ · kept‖², given ‖M‖². A difference of the two weights gives it, unless tiny."""
    data, n, m = matrix
    difference = total - weight(kept.data, kept.rows * m)
    if difference > 100.0 * RESOLUTION * total:
        return difference
    k, out = basis.rows, take(space.operand, n * m)
    lapack.gemm(_PLAIN, _TRANSPOSED, m, n, k, 1.0, kept.data, m, basis.data, n, 0.0, out, m)
    space.meter.work += product_cost(n, k, m)
    return add_multiple(out, -1.0, data, n * m)


@kernel
def _sort_rows(weights: Floats, basis: Matrix, kept: Matrix) -> None:
    """Put the rows of both in the order of the weights of `kept`, heaviest first."""
    for k in range(kept.rows):
        weights[k] = weight(kept.data[k * kept.columns :], kept.columns)
    for k in range(kept.rows):
        best = k + heaviest(weights[k:], kept.rows - k)
        weights[k], weights[best] = weights[best], weights[k]
        for data, _, length in (kept, basis):
            first, second = data[k * length :], data[best * length :]
            for i in range(length if best > k else 0):
                first[i], second[i] = second[i], first[i]


@kernel
def _diagonalise_rows(space: Workspace, basis: Matrix, kept: Matrix, first: int, end: int) -> None:
    """Make some rows of `kept` orthogonal, and rotate those of the basis to match."""
    count = end - first
    vectors, overlaps = take(space.basis, count * kept.columns), take(space.factor, count * count)
    gram(overlaps, Matrix(kept.data[first * kept.columns :], count, kept.columns), vectors)
    if diagonalise(space, overlaps, count, True):
        leading_vectors(vectors, Matrix(overlaps, count, count))
        for data, _, length in (kept, basis):
            rotated = take(space.operand, count * length)
            multiply(rotated, Matrix(vectors, count, count), data[first * length :], length)
            copy(data[first * length :], rotated, count * length)
            conjugate(vectors, count * count)
