"""Orthonormal bases for the rows of a matrix: matrix ≈ coefficientsᵀ · basis."""

import math
from typing import NamedTuple

from qiskit_numu.engine import lapack
from qiskit_numu.engine.dense import Matrix, add_multiple, overlap, scale, weight
from qiskit_numu.engine.jit import kernel
from qiskit_numu.engine.records import Scalars, copy
from qiskit_numu.engine.workspace import GRAM_SCHMIDT_ROWS, Workspace

ROUNDING = 1e-27  # a relative weight below this is rounding error, not part of the state
_LAPACK_ROWS = 96


class Factors(NamedTuple):
    """Where the results go: basis [rank, columns] and coefficients [rank, rows]."""

    basis: Scalars
    coefficients: Scalars


class Cut(NamedTuple):
    """A decomposition's rank, the matrix's squared norm, and how much of that was dropped."""

    rank: int
    total: float
    dropped: float


@kernel
def orthonormalise(out: Factors, space: Workspace, matrix: Matrix) -> Cut:
    """Find a basis that drops nothing but rounding error. Overwrites the matrix."""
    if matrix.rows <= _LAPACK_ROWS:
        return gram_schmidt(out, space, matrix, ROUNDING)
    data, rows, columns = matrix
    rank, total = min(rows, columns), weight(data, rows * columns)
    reflectors, work, room = space.scalars, space.scalars[rank:], space.scalar_room - rank
    space.work += 0.4 * rank * rows * columns
    lapack.geqrf(columns, rows, data, columns, reflectors, work, room)
    for k in range(rank):
        for row in range(rows):
            out.coefficients[k * rows + row] = data[row * columns + k] if k <= row else 0.0
    lapack.ungqr(columns, rank, rank, data, columns, reflectors, work, room)
    copy(out.basis, data, rank * columns)
    return Cut(rank, total, 0.0)


@kernel
def gram_schmidt(out: Factors, space: Workspace, matrix: Matrix, tolerance: float) -> Cut:
    """Take the heaviest remaining row, until at most `tolerance` of the weight is left.

    Overwrites the matrix, which has at most `GRAM_SCHMIDT_ROWS` rows.
    """
    data, rows, columns = matrix
    initial, live = space.weights[GRAM_SCHMIDT_ROWS:], space.order
    total = 0.0
    for row in range(rows):
        initial[row] = space.weights[row] = weight(data[row * columns :], columns)
        live[row] = row
        total += initial[row]
    rank, left = 0, total
    while rank < min(rows, columns) and (rank == 0 or left > tolerance * total):
        _bring_heaviest_forward(space, rank, rows)
        pivot, vector = live[rank], out.basis[rank * columns :]
        remaining, row_data = space.weights[pivot], data[pivot * columns :]
        if remaining < 1e-6 * initial[pivot]:  # cancellation has cost it its orthogonality
            for k in range(rank):
                known = out.basis[k * columns :]
                share = overlap(known, row_data, columns)
                remaining = add_multiple(row_data, -share, known, columns)
        norm = math.sqrt(remaining)
        scale(vector, 1.0 / norm, row_data, columns)
        coefficients = out.coefficients[rank * rows :]
        for k in range(rank):
            coefficients[live[k]] = 0.0
        coefficients[pivot] = norm
        rank += 1
        left = _project_out(Factors(vector, coefficients), space, matrix, rank)
    space.work += 60.0 + rank * (rows - 0.5 * rank) * (6.0 + 0.25 * columns)
    return Cut(rank, total, left)


@kernel
def _bring_heaviest_forward(space: Workspace, first: int, rows: int) -> None:
    live, weights = space.order, space.weights
    best, heaviest = first, -1.0
    for k in range(first, rows):
        if weights[live[k]] > heaviest:
            best, heaviest = k, weights[live[k]]
    live[first], live[best] = live[best], live[first]


@kernel
def _project_out(newest: Factors, space: Workspace, matrix: Matrix, first: int) -> float:
    """Remove a basis vector from the live rows, and return the weight that is left in them."""
    data, rows, columns = matrix
    vector, coefficients = newest
    live, weights, left = space.order, space.weights, 0.0
    for k in range(first, rows):
        coefficients[live[k]] = overlap(vector, data[live[k] * columns :], columns)
    for k in range(first, rows):
        row = live[k]
        weights[row] = add_multiple(data[row * columns :], -coefficients[row], vector, columns)
        left += weights[row]
    return left
