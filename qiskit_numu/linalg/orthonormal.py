"""Orthonormal bases for a set of vectors: vector j ≈ Σ_k coefficients[k, j] · basis[k].

Up to `LAPACK_COUNT` short vectors take modified Gram-Schmidt with pivoting, which also reveals
their rank. More or longer ones take a QR decomposition, by Cholesky or else by reflections.

Gram-Schmidt copies the vectors side by side into *panels* [length, width], each two SIMD vectors
wide, so that one SIMD vector holds the same element of several of them. Projecting a direction out
of a whole panel then needs no sum across lanes and no partial load, and the panel stays in the
first-level cache.
"""

import math
from typing import NamedTuple

from qiskit_numu.jit import simd
from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Floats, Ints, Scalars, copy, take
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.matrices import Matrix, add_multiple, overlap, scale, transpose, weight
from qiskit_numu.linalg.workspace import PANEL_SIZE, Workspace, basis_cost, product_cost

NEGLIGIBLE_WEIGHT = 1e-27  # a relative weight below this is rounding error, not part of the state
FAILED = 0  # the rank that a failed decomposition reports
LAPACK_COUNT = 96  # more vectors than this go to BLAS and LAPACK
_CONDITION = 1e4  # see `cholesky_qr`; a basis is then orthonormal to about 1e-13
_PLAIN, _ADJOINT, _LOWER, _UPPER, _RIGHT = map(ord, "NCLUR")


class Vectors(NamedTuple):
    """The rows or the columns of a matrix: element i of vector j is data[j · gap + i · stride]."""

    data: Scalars
    number: int
    length: int
    gap: int
    stride: int


class Factors(NamedTuple):
    """Where the results go: basis [rank, length] and coefficients [rank, number]."""

    basis: Scalars
    coefficients: Scalars


class SplitResult(NamedTuple):
    """A decomposition's rank, the matrix's squared norm, and how much of that was dropped."""

    rank: int
    total: float
    dropped: float


class _Panels(NamedTuple):
    """The vectors that Gram-Schmidt has not taken yet, each at a *place* in the panels."""

    data: Scalars
    length: int
    sums: Scalars  # for `project_out`
    order: Ints  # [place], the vector that is there
    weights: Floats  # [place], what is left of its weight
    first_weights: Floats  # [vector], the weight that it had at first


@kernel
def truncate(space: Workspace, result: SplitResult) -> SplitResult:
    """Drop the last of `space.weights`, down to the cap and then as the threshold allows.

    `result.dropped` counts towards the threshold, and one weight always stays.
    """
    rank, total, dropped = result
    budget, weights = max(space.threshold, NEGLIGIBLE_WEIGHT) * total, take(space.weights, rank)
    while rank > 1:
        more = dropped + max(weights[rank - 1], 0.0)
        if rank <= space.cap and more > budget:
            break
        rank, dropped = rank - 1, more
    return SplitResult(rank, total, dropped)


@inlined
def rows_of(matrix: Matrix) -> Vectors:
    """A matrix's rows."""
    return Vectors(matrix.data, matrix.rows, matrix.columns, matrix.columns, 1)


@inlined
def columns_of(matrix: Matrix) -> Vectors:
    """A matrix's columns."""
    return Vectors(matrix.data, matrix.columns, matrix.rows, 1, matrix.columns)


@inlined
def _fits_panels(number: int, length: int) -> bool:
    return number <= LAPACK_COUNT and length <= PANEL_SIZE


@kernel
def capacity_to_orthonormalise(number: int, length: int) -> int:
    """The capacity of a workspace for `orthonormalise`. It can be far below number · length."""
    if _fits_panels(number, length):
        return number * length
    return max(number * min(number, length), length)


@kernel
def orthonormalise(out: Factors, space: Workspace, vectors: Vectors) -> SplitResult:
    """Find a basis that drops nothing but rounding error."""
    data, number, length, _, _ = vectors
    if _fits_panels(number, length):
        return gram_schmidt(out, space, vectors, NEGLIGIBLE_WEIGHT, True)
    rank, total = min(number, length), weight(data, number * length)
    triangle = orthonormalise_in_order(out.basis, space, vectors)
    for k in range(rank):
        for j in range(number):
            out.coefficients[k * number + j] = triangle[j * rank + k] if k <= j else 0.0
    return SplitResult(rank, total, 0.0)


@kernel
def orthonormalise_in_order(basis: Scalars, space: Workspace, vectors: Vectors) -> Scalars:
    """A QR decomposition, in which vector j is made of the first j + 1 rows of the basis.

    It returns the coefficients [number, rank] in the workspace, written up to the diagonal. If
    `cholesky_qr` fails, LAPACK gives Q as 1 − V T V†, and two triangular products form its first k
    columns faster than ungqr does.
    """
    data, number, n, _, stride = vectors
    k = min(number, n)
    triangle, t = take(space.scalars, number * k), take(space.scalars[number * k :], k * k)
    if stride != 1:
        transpose(basis, Matrix(data, n, number))
    else:
        copy(basis, data, number * n)
    space.meter.work += product_cost(k, number, n)
    if number <= n and cholesky_qr(Matrix(basis, number, n), triangle, t, _CONDITION):
        return triangle
    space.meter.work += 1.5 * product_cost(k, number, n)
    lapack.geqrt(n, number, k, basis, n, t, k, triangle)
    for j in range(number):
        copy(triangle[j * k :], basis[j * n :], min(j + 1, k))
    for j in range(k):  # complete the two triangular matrices V and T
        for i in range(j):
            basis[j * n + i] = t[i * k + j] = 0.0
        basis[j * n + j] = 1.0
    lapack.trmm(_RIGHT, _LOWER, _ADJOINT, _PLAIN, k, k, 1.0, basis, n, t, k)
    lapack.trmm(_RIGHT, _UPPER, _PLAIN, _PLAIN, n, k, -1.0, t, k, basis, n)
    for j in range(k):
        basis[j * n + j] += 1.0
    return triangle


@kernel
def cholesky_qr(matrix: Matrix, triangle: Scalars, inverse: Scalars, limit: float) -> bool:
    """Write the lower triangle T with M M† = T T†, and replace M by the orthonormal rows T⁻¹ M.

    Rounding errors grow with the squared norm that T⁻¹ would have if M's rows had norm 1. If that
    is over the limit, M is left as it is and the result is False.
    """
    data, k, n = matrix
    lapack.herk(_UPPER, _ADJOINT, k, n, 1.0, data, n, 0.0, triangle, k)
    if lapack.potrf(_UPPER, k, triangle, k) != 0:
        return False
    copy(inverse, triangle, k * k)
    lapack.trtri(_UPPER, _PLAIN, k, inverse, k)
    for j in range(k):
        squares = weight(triangle[j * k :], j + 1)  # that of row j of M
        for i in range(j, k):
            limit -= squares * (inverse[i * k + j] * inverse[i * k + j].conjugate()).real
    if limit > 0.0:
        lapack.trmm(_RIGHT, _UPPER, _PLAIN, _PLAIN, n, k, 1.0, inverse, k, data, n)
    return limit > 0.0


@inlined
def panel_width(array: Scalars) -> int:
    """How many vectors a panel holds."""
    return 2 * simd.simd_size(array)


@inlined
def project_out(panel: Scalars, direction: Scalars, length: int, sums: Scalars) -> None:
    """Replace each vector x by x − ⟨direction, x⟩ · direction.

    `sums` [2, width] receives those overlaps, and then the new squared norms. Each squared norm is
    the real plus the imaginary part of its element.
    """
    step = simd.simd_size(panel)
    a = b = a_imag = b_imag = simd.simd_zeros(panel)
    for i in range(length):
        x, y = simd.load(panel, 2 * i * step, step), simd.load(panel, (2 * i + 1) * step, step)
        element = direction[i]
        a, b = simd.add_scaled(a, element.real, x), simd.add_scaled(b, element.real, y)
        a_imag = simd.add_imaginary(a_imag, element, x)
        b_imag = simd.add_imaginary(b_imag, element, y)
    a, b = simd.join_parts(a, -1.0, a_imag), simd.join_parts(b, -1.0, b_imag)
    simd.store(sums, 0, step, a)
    simd.store(sums, step, step, b)
    a_weight = b_weight = simd.simd_zeros(panel)
    a, b = simd.add_scaled(a_weight, -1.0, a), simd.add_scaled(b_weight, -1.0, b)
    for i in range(length):
        x = simd.add_scaled(simd.load(panel, 2 * i * step, step), direction[i], a)
        y = simd.add_scaled(simd.load(panel, (2 * i + 1) * step, step), direction[i], b)
        simd.store(panel, 2 * i * step, step, x)
        simd.store(panel, (2 * i + 1) * step, step, y)
        a_weight, b_weight = simd.add_squares(a_weight, x), simd.add_squares(b_weight, y)
    simd.store(sums, 2 * step, step, a_weight)
    simd.store(sums, 3 * step, step, b_weight)


@kernel
def gram_schmidt(
    out: Factors, space: Workspace, vectors: Vectors, tolerance: float, reorthogonalise: bool
) -> SplitResult:
    """Take the heaviest remaining vector, until at most `tolerance` of the weight is left.

    Unless `reorthogonalise` is set, a basis vector made from the share w of a vector's weight is
    orthogonal to the others only to 1e-16/√w.
    """
    number, length = vectors.number, vectors.length
    panels = _take_panels(space, vectors)
    total = _fill_panels(panels, vectors)
    rank, residual, place = 0, total, heaviest(panels.weights, number)
    while rank < min(number, length) and (rank == 0 or residual > tolerance * total):
        newest = Factors(out.basis[rank * length :], out.coefficients[rank * number :])
        pivot, remaining = panels.order[place], panels.weights[place]
        _remove(newest.basis, panels, place, number - rank - 1)
        if reorthogonalise and remaining < 1e-6 * panels.first_weights[pivot]:
            remaining = _reorthogonalise(Matrix(out.basis, rank, length))
        norm = math.sqrt(remaining)
        scale(newest.basis, 1.0 / norm, newest.basis, length)
        for j in range(number):
            newest.coefficients[j] = 0.0
        newest.coefficients[pivot] = norm
        rank += 1
        residual, place = _project_rest(newest, panels, number - rank)
    space.meter.work += basis_cost(rank, number, length)
    return SplitResult(rank, total, residual)


@inlined
def _take_panels(space: Workspace, vectors: Vectors) -> _Panels:
    number, length, width = vectors.number, vectors.length, panel_width(vectors.data)
    data = take(space.panels, ((number + width - 1) & -width) * length)
    sums, weights = take(space.panel_sums, 2 * width), take(space.weights, 2 * number)
    return _Panels(data, length, sums, take(space.order, number), weights, weights[number:])


@inlined
def _vector_at(panels: _Panels, place: int) -> Scalars:
    """The first element of a vector; the others follow a panel's width apart."""
    lane = place & (panel_width(panels.data) - 1)
    return panels.data[(place - lane) * panels.length + lane :]


@kernel
def _fill_panels(panels: _Panels, vectors: Vectors) -> float:
    """Copy the vectors into the panels, and return their total weight."""
    data, number, length, gap, stride = vectors
    width, total = panel_width(data), 0.0
    last = _vector_at(panels, (number - 1) & -width)
    for i in range(length * width):
        last[i] = 0.0
    for j in range(number):
        source, target, squares = data[j * gap :], _vector_at(panels, j), 0.0
        for i in range(length):
            element = target[i * width] = source[i * stride]
            squares += element.real * element.real + element.imag * element.imag
        panels.order[j], panels.weights[j], panels.first_weights[j] = j, squares, squares
        total += squares
    return total


@inlined
def heaviest(weights: Floats, count: int) -> int:
    """The place of the largest weight."""
    best = 0
    for place in range(1, count):
        best = place if weights[place] > weights[best] else best
    return best


@inlined
def _remove(out: Scalars, panels: _Panels, place: int, last: int) -> None:
    """Take a vector out of the panels, and move the last one into its place."""
    width, taken, moved = panel_width(out), _vector_at(panels, place), _vector_at(panels, last)
    for i in range(panels.length):
        out[i], taken[i * width] = taken[i * width], moved[i * width]
    panels.order[place] = panels.order[last]


@kernel
def _reorthogonalise(basis: Matrix) -> float:
    """Project the basis out of the row that follows it in memory; return that row's weight."""
    data, rank, length = basis
    row, remaining = data[rank * length :], 0.0
    for k in range(rank):
        known = data[k * length :]
        remaining = add_multiple(row, -overlap(known, row, length), known, length)
    return remaining


@inlined
def _project_rest(newest: Factors, panels: _Panels, count: int) -> tuple[float, int]:
    """Project a basis vector out of the rest; return their weight and the heaviest one's place."""
    data, length, sums, order, weights, _ = panels
    width, residual, best, most = panel_width(data), 0.0, 0, -1.0
    for first in range(0, count, width):
        project_out(data[first * length :], newest.basis, length, sums)
        for lane in range(min(width, count - first)):
            place, squares = first + lane, sums[width + lane].real + sums[width + lane].imag
            newest.coefficients[order[place]], weights[place] = sums[lane], squares
            best, most = (place, squares) if squares > most else (best, most)
            residual += squares
    return residual, best
