"""Orthonormal bases for a set of vectors: vector j ≈ Σ_k coefficients[k, j] · basis[k]."""

import math
from typing import NamedTuple

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Scalars, copy
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.cholesky import divide_rows, factor_rows, orthogonality_error
from qiskit_numu.linalg.matrices import Matrix, add_multiple, overlap, scale, transpose, weight
from qiskit_numu.linalg.meter import basis_cost, product_cost
from qiskit_numu.linalg.strips import project_out, strip_width
from qiskit_numu.linalg.workspace import STRIP_SIZE, Workspace

ROUNDING = 1e-27  # a relative weight below this is rounding error, not part of the state
FAILED = 0  # as a rank
_LAPACK_COUNT = 96  # more vectors than this go to BLAS and LAPACK
_INDEPENDENT = 1e-4  # see `factor_rows`; below it, Cholesky's basis would not pass the next test
_ORTHOGONAL = 3e-13  # the largest `orthogonality_error` accepted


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


class Cut(NamedTuple):
    """A decomposition's rank, the matrix's squared norm, and how much of that was dropped."""

    rank: int
    total: float
    dropped: float


@kernel
def trim(space: Workspace, cut: Cut) -> Cut:
    """Drop more from the end of `space.weights` while cap or threshold say so; one always stays."""
    rank, total, dropped = cut
    budget = max(space.threshold, ROUNDING) * total
    while rank > 1:
        more = dropped + max(space.weights[rank - 1], 0.0)
        if rank <= space.cap and more > budget:
            break
        rank, dropped = rank - 1, more
    return Cut(rank, total, dropped)


@inlined
def rows_of(matrix: Matrix) -> Vectors:
    """A matrix's rows."""
    return Vectors(matrix.data, matrix.rows, matrix.columns, matrix.columns, 1)


@inlined
def columns_of(matrix: Matrix) -> Vectors:
    """A matrix's columns."""
    return Vectors(matrix.data, matrix.columns, matrix.rows, 1, matrix.columns)


@kernel
def orthonormalise(out: Factors, space: Workspace, vectors: Vectors) -> Cut:
    """Find a basis that drops nothing but rounding error."""
    data, number, length, _, _ = vectors
    if number <= _LAPACK_COUNT and length <= STRIP_SIZE:
        return gram_schmidt(out, space, vectors, ROUNDING, True)
    rank, total = min(number, length), weight(data, number * length)
    triangle = orthonormalise_in_order(out.basis, space, vectors)
    for k in range(rank):
        for j in range(number):
            out.coefficients[k * number + j] = triangle[j * rank + k] if k <= j else 0.0
    return Cut(rank, total, 0.0)


@kernel
def orthonormalise_in_order(basis: Scalars, space: Workspace, vectors: Vectors) -> Scalars:
    """A QR decomposition, in which vector j is made of the first j + 1 rows of the basis.

    It returns the coefficients [number, rank] in the workspace. Only those up to the diagonal are
    written. A Cholesky factor gives them if it can; reflections always can, in twice the time.
    """
    _, number, length, _, _ = vectors
    rank, triangle = min(number, length), space.scalars
    rest, room = triangle[number * rank :], space.scalar_room - number * rank
    space.meter.work += product_cost(rank, number, length)
    rows = _as_rows(basis, vectors)
    if number <= length and factor_rows(triangle, rows, _INDEPENDENT):
        divide_rows(rows, triangle)
        if orthogonality_error(rows, rest) < _ORTHOGONAL:
            return triangle
        _as_rows(basis, vectors)
    space.meter.work += 2.0 * product_cost(rank, number, length)
    lapack.geqrf(length, number, basis, length, rest, rest[rank:], room - rank)
    for j in range(number):
        copy(triangle[j * rank :], basis[j * length :], min(j + 1, rank))
    lapack.ungqr(length, rank, rank, basis, length, rest, rest[rank:], room - rank)
    return triangle


@kernel
def _as_rows(out: Scalars, vectors: Vectors) -> Matrix:
    data, number, length, _, stride = vectors
    if stride != 1:
        return transpose(out, Matrix(data, length, number))
    copy(out, data, number * length)
    return Matrix(out, number, length)


@kernel
def gram_schmidt(
    out: Factors, space: Workspace, vectors: Vectors, tolerance: float, polish: bool
) -> Cut:
    """Take the heaviest remaining vector, until at most `tolerance` of the weight is left.

    Without `polish`, a basis vector of weight w is orthogonal to the others only to 1e-16/√w.
    """
    number, length = vectors.number, vectors.length
    total = _fill_strips(space, vectors)
    rank, left, place = 0, total, _heaviest(space, number)
    while rank < min(number, length) and (rank == 0 or left > tolerance * total):
        newest = Factors(out.basis[rank * length :], out.coefficients[rank * number :])
        pivot, remaining = space.order[place], space.weights[place]
        _take(newest.basis, space, length, place, number - rank - 1)
        if polish and remaining < 1e-6 * space.weights[STRIP_SIZE + pivot]:
            remaining = _reorthogonalise(Matrix(out.basis, rank, length))
        norm = math.sqrt(remaining)
        scale(newest.basis, 1.0 / norm, newest.basis, length)
        for j in range(number):
            newest.coefficients[j] = 0.0
        newest.coefficients[pivot] = norm
        rank += 1
        left, place = _project_rest(newest, space, length, number - rank)
    space.meter.work += basis_cost(rank, number, length)
    return Cut(rank, total, left)


@inlined
def _in_strips(space: Workspace, length: int, place: int) -> Scalars:
    """The first element of a vector; the others follow a strip's width apart."""
    lane = place & (strip_width(space.strips) - 1)
    return space.strips[(place - lane) * length + lane :]


@kernel
def _fill_strips(space: Workspace, vectors: Vectors) -> float:
    """Copy the vectors into strips, and return their total weight.

    `order[place]` is the vector at a place and `weights[place]` what is left of its weight.
    `weights[STRIP_SIZE + j]` keeps the weight that vector j had at first.
    """
    data, number, length, gap, stride = vectors
    width, total = strip_width(data), 0.0
    last = _in_strips(space, length, (number - 1) & -width)
    for i in range(length * width):
        last[i] = 0.0
    for j in range(number):
        source, target, squares = data[j * gap :], _in_strips(space, length, j), 0.0
        for i in range(length):
            element = target[i * width] = source[i * stride]
            squares += element.real * element.real + element.imag * element.imag
        space.order[j], space.weights[j], space.weights[STRIP_SIZE + j] = j, squares, squares
        total += squares
    return total


@inlined
def _heaviest(space: Workspace, live: int) -> int:
    best = 0
    for place in range(1, live):
        best = place if space.weights[place] > space.weights[best] else best
    return best


@inlined
def _take(out: Scalars, space: Workspace, length: int, place: int, last: int) -> None:
    """Take a vector out of the strips, and move the last one into its place."""
    width = strip_width(out)
    taken, moved = _in_strips(space, length, place), _in_strips(space, length, last)
    for i in range(length):
        out[i], taken[i * width] = taken[i * width], moved[i * width]
    space.order[place] = space.order[last]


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
def _project_rest(newest: Factors, space: Workspace, length: int, live: int) -> tuple[float, int]:
    """Project a basis vector out of the rest; return their weight and the heaviest one's place."""
    strips, sums, order, weights = space.strips, space.strip_sums, space.order, space.weights
    width, left, best, heaviest = strip_width(strips), 0.0, 0, -1.0
    for first in range(0, live, width):
        project_out(strips[first * length :], newest.basis, length, sums)
        for lane in range(min(width, live - first)):
            place, squares = first + lane, sums[width + lane].real + sums[width + lane].imag
            newest.coefficients[order[place]], weights[place] = sums[lane], squares
            best, heaviest = (place, squares) if squares > heaviest else (best, heaviest)
            left += squares
    return left, best
