"""Orthonormal bases for a set of vectors: vector j ≈ Σ_k coefficients[k, j] · basis[k]."""

import math
from typing import NamedTuple

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Scalars, copy
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.matrices import Matrix, add_multiple, overlap, scale, transpose, weight
from qiskit_numu.linalg.meter import basis_cost, product_cost
from qiskit_numu.linalg.strips import project_out, strip_width
from qiskit_numu.linalg.workspace import STRIP_SIZE, Workspace

ROUNDING = 1e-27  # a relative weight below this is rounding error, not part of the state
_LAPACK_COUNT = 96  # more vectors than this go to geqrf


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
    data, number, length, _, stride = vectors
    if number <= _LAPACK_COUNT and length <= STRIP_SIZE:
        return gram_schmidt(out, space, vectors, ROUNDING, True)
    if stride == 1:
        copy(out.basis, data, number * length)
    else:
        transpose(out.basis, Matrix(data, length, number))
    rank, total = min(number, length), weight(data, number * length)
    reflectors, work, room = space.scalars, space.scalars[rank:], space.scalar_room - rank
    space.meter.work += 2.0 * product_cost(rank, number, length)
    lapack.geqrf(length, number, out.basis, length, reflectors, work, room)
    for k in range(rank):
        for j in range(number):
            out.coefficients[k * number + j] = out.basis[j * length + k] if k <= j else 0.0
    lapack.ungqr(length, rank, rank, out.basis, length, reflectors, work, room)
    return Cut(rank, total, 0.0)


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
