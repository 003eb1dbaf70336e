"""Orthonormal bases for a set of vectors: vector j ≈ Σ_k coefficients[k, j] · basis[k].

Vectors laid side by side, so that one pack holds an element of several of them.

A strip [length, width] is two packs wide. Projecting a direction out of all its vectors then needs
no sum across a pack and no partial pack, and the strip stays in the first-level cache.
"""

import math
from typing import NamedTuple

from qiskit_numu.jit.buffers import take
from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.simd import (
    add_imaginary,
    add_scaled,
    add_squares,
    join_parts,
    load,
    pack_size,
    store,
    zero_pack,
)
from qiskit_numu.jit.structs import Floats, Ints, Scalars, copy
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.cholesky import divide_rows, factor_rows, orthogonality_error
from qiskit_numu.linalg.matrices import Matrix, add_multiple, overlap, scale, transpose, weight
from qiskit_numu.linalg.workspace import STRIP_SIZE, Workspace, basis_cost, product_cost


@inlined
def strip_width(array: Scalars) -> int:
    """How many vectors a strip holds."""
    return 2 * pack_size(array)


@inlined
def project_out(strip: Scalars, direction: Scalars, length: int, sums: Scalars) -> None:
    """Replace each vector x by x − ⟨direction, x⟩ · direction.

    `sums` receives those overlaps and then the new squared norms, each split over the real and
    imaginary part of its element.
    """
    pack = pack_size(strip)
    a = b = a_imag = b_imag = zero_pack(strip)
    for i in range(length):
        x, y = load(strip, 2 * i * pack, pack), load(strip, (2 * i + 1) * pack, pack)
        element = direction[i]
        a, b = add_scaled(a, element.real, x), add_scaled(b, element.real, y)
        a_imag, b_imag = add_imaginary(a_imag, element, x), add_imaginary(b_imag, element, y)
    a, b = join_parts(a, -1.0, a_imag), join_parts(b, -1.0, b_imag)
    store(sums, 0, pack, a)
    store(sums, pack, pack, b)
    a_weight = b_weight = zero_pack(strip)
    a, b = add_scaled(a_weight, -1.0, a), add_scaled(b_weight, -1.0, b)
    for i in range(length):
        x = add_scaled(load(strip, 2 * i * pack, pack), direction[i], a)
        y = add_scaled(load(strip, (2 * i + 1) * pack, pack), direction[i], b)
        store(strip, 2 * i * pack, pack, x)
        store(strip, (2 * i + 1) * pack, pack, y)
        a_weight, b_weight = add_squares(a_weight, x), add_squares(b_weight, y)
    store(sums, 2 * pack, pack, a_weight)
    store(sums, 3 * pack, pack, b_weight)


ROUNDING = 1e-27  # a relative weight below this is rounding error, not part of the state
FAILED = 0  # as a rank
LAPACK_COUNT = 96  # more vectors than this go to BLAS and LAPACK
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


class _Strips(NamedTuple):
    """The vectors that Gram-Schmidt has not taken yet, each at a *place* in the strips."""

    data: Scalars
    length: int
    sums: Scalars  # for `project_out`
    order: Ints  # [place], the vector that is there
    weights: Floats  # [place], what is left of its weight
    first_weights: Floats  # [vector], the weight that it had at first


@kernel
def trim(space: Workspace, cut: Cut) -> Cut:
    """Drop more from the end of `space.weights` while cap or threshold say so; one always stays."""
    rank, total, dropped = cut
    budget, weights = max(space.threshold, ROUNDING) * total, take(space.weights, rank)
    while rank > 1:
        more = dropped + max(weights[rank - 1], 0.0)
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


@inlined
def _fits_strips(number: int, length: int) -> bool:
    return number <= LAPACK_COUNT and length <= STRIP_SIZE


@kernel
def capacity_to_orthonormalise(number: int, length: int) -> int:
    """The capacity of a workspace for `orthonormalise`. It can be far below number · length."""
    if _fits_strips(number, length):
        return number * length
    return max(number * min(number, length), length)


@kernel
def orthonormalise(out: Factors, space: Workspace, vectors: Vectors) -> Cut:
    """Find a basis that drops nothing but rounding error."""
    data, number, length, _, _ = vectors
    if _fits_strips(number, length):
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
    rank = min(number, length)
    triangle, rest = take(space.scalars, number * rank), space.scalars[number * rank :]
    space.meter.work += product_cost(rank, number, length)
    rows = _as_rows(basis, vectors)
    if number <= length and factor_rows(triangle, rows, _INDEPENDENT):
        divide_rows(rows, triangle)
        if orthogonality_error(rows, take(rest, 2 * number + length)) < _ORTHOGONAL:
            return triangle
        _as_rows(basis, vectors)
    space.meter.work += 2.0 * product_cost(rank, number, length)
    room = max(len(rest) - rank, number)  # LAPACK needs at least the second
    tau, work = take(rest, rank), take(rest[rank:], room)
    lapack.geqrf(length, number, basis, length, tau, work, room)
    for j in range(number):
        copy(triangle[j * rank :], basis[j * length :], min(j + 1, rank))
    lapack.ungqr(length, rank, rank, basis, length, tau, work, room)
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
    strips = _take_strips(space, vectors)
    total = _fill_strips(strips, vectors)
    rank, left, place = 0, total, _heaviest(strips.weights, number)
    while rank < min(number, length) and (rank == 0 or left > tolerance * total):
        newest = Factors(out.basis[rank * length :], out.coefficients[rank * number :])
        pivot, remaining = strips.order[place], strips.weights[place]
        _remove(newest.basis, strips, place, number - rank - 1)
        if polish and remaining < 1e-6 * strips.first_weights[pivot]:
            remaining = _reorthogonalise(Matrix(out.basis, rank, length))
        norm = math.sqrt(remaining)
        scale(newest.basis, 1.0 / norm, newest.basis, length)
        for j in range(number):
            newest.coefficients[j] = 0.0
        newest.coefficients[pivot] = norm
        rank += 1
        left, place = _project_rest(newest, strips, number - rank)
    space.meter.work += basis_cost(rank, number, length)
    return Cut(rank, total, left)


@inlined
def _take_strips(space: Workspace, vectors: Vectors) -> _Strips:
    number, length, width = vectors.number, vectors.length, strip_width(vectors.data)
    data = take(space.strips, ((number + width - 1) & -width) * length)
    sums, weights = take(space.strip_sums, 2 * width), take(space.weights, 2 * number)
    return _Strips(data, length, sums, take(space.order, number), weights, weights[number:])


@inlined
def _vector_at(strips: _Strips, place: int) -> Scalars:
    """The first element of a vector; the others follow a strip's width apart."""
    lane = place & (strip_width(strips.data) - 1)
    return strips.data[(place - lane) * strips.length + lane :]


@kernel
def _fill_strips(strips: _Strips, vectors: Vectors) -> float:
    """Copy the vectors into the strips, and return their total weight."""
    data, number, length, gap, stride = vectors
    width, total = strip_width(data), 0.0
    last = _vector_at(strips, (number - 1) & -width)
    for i in range(length * width):
        last[i] = 0.0
    for j in range(number):
        source, target, squares = data[j * gap :], _vector_at(strips, j), 0.0
        for i in range(length):
            element = target[i * width] = source[i * stride]
            squares += element.real * element.real + element.imag * element.imag
        strips.order[j], strips.weights[j], strips.first_weights[j] = j, squares, squares
        total += squares
    return total


@inlined
def _heaviest(weights: Floats, live: int) -> int:
    best = 0
    for place in range(1, live):
        best = place if weights[place] > weights[best] else best
    return best


@inlined
def _remove(out: Scalars, strips: _Strips, place: int, last: int) -> None:
    """Take a vector out of the strips, and move the last one into its place."""
    width, taken, moved = strip_width(out), _vector_at(strips, place), _vector_at(strips, last)
    for i in range(strips.length):
        out[i], taken[i * width] = taken[i * width], moved[i * width]
    strips.order[place] = strips.order[last]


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
def _project_rest(newest: Factors, strips: _Strips, live: int) -> tuple[float, int]:
    """Project a basis vector out of the rest; return their weight and the heaviest one's place."""
    data, length, sums, order, weights, _ = strips
    width, left, best, heaviest = strip_width(data), 0.0, 0, -1.0
    for first in range(0, live, width):
        project_out(data[first * length :], newest.basis, length, sums)
        for lane in range(min(width, live - first)):
            place, squares = first + lane, sums[width + lane].real + sums[width + lane].imag
            newest.coefficients[order[place]], weights[place] = sums[lane], squares
            best, heaviest = (place, squares) if squares > heaviest else (best, heaviest)
            left += squares
    return left, best
