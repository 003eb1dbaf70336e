"""Splitting an MPDO so that its trace and the marginals of both sides survive.

L² weight is not probability: a very mixed part of ρ can hold half of the trace and next to none of
tr ρ². Three measures keep such a *faint* part.

- On every bond, only the first basis operator of either side has a trace. So in the matrix M of a
  split, M[0, 0] is the trace, column 0 the marginal of one side, and row 0 that of the other. Their
  product is kept whole, and only the rest, the correlations across the bond, is truncated (after
  White, Zaletel, Mong and Refael, Phys. Rev. B 97, 035127).
- The threshold, and the loss that is reported, are relative to the faint part.
- A faint part is *lifted* before rounding can swamp it: its row of the remainder is scaled up, and
  its basis operator down. That leaves ρ as it is, but the basis is then no longer normalised.
"""

import math
from typing import NamedTuple

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Floats, copy, take
from qiskit_numu.linalg.matrices import Matrix, add_multiple, overlap, scale, weight
from qiskit_numu.linalg.orthonormal import FAILED, NEGLIGIBLE_WEIGHT, SplitResult
from qiskit_numu.linalg.split import split, split_exactly
from qiskit_numu.linalg.workspace import Workspace

_FAINT = 1e-4  # a part with less than this share of the L² weight
_MOST_LIFT = math.sqrt(2.0)  # for rows without the trace, per site: ‖A‖₁ ≤ √2 ‖A‖₂ on a qubit


class Parts(NamedTuple):
    """M = (1, column)ᵀ · row + correlations, which are zero in row 0 and in the pivot's column."""

    correlations: Matrix  # without those zeros
    column: Floats
    row: Floats
    pivot: int


@kernel
def move_density(remainder: Floats, space: Workspace, matrix: Matrix, pivot: int) -> SplitResult:
    """Like `split_exactly`, for the marginal in the column `pivot`. Overwrites the matrix."""
    total = weight(matrix.data, matrix.rows * matrix.columns)
    parts = _take_apart(remainder, matrix, pivot)
    data, rows, columns = parts.correlations
    rank = 0
    if weight(data, rows * columns) > NEGLIGIBLE_WEIGHT * total:
        rank = split_exactly(matrix.data, space, parts.correlations).rank
    kept = _put_together(remainder, space, parts, Matrix(matrix.data, rank, 0))
    return SplitResult(rank + 1, kept, 0.0)


@kernel
def split_density(
    remainder: Floats, space: Workspace, matrix: Matrix, expect_cap: bool
) -> SplitResult:
    """Like `split`. Overwrites the matrix."""
    total = weight(matrix.data, matrix.rows * matrix.columns)
    visibility = min(matrix.data[0] ** 2 / (_FAINT * total), 1.0)
    allowed = max(space.threshold * visibility, NEGLIGIBLE_WEIGHT) * total
    parts = _take_apart(remainder, matrix, 0)
    data, rows, columns = parts.correlations
    rank, dropped = 0, weight(data, rows * columns)
    if dropped > allowed and space.cap > 1:
        threshold = space.threshold
        space.threshold, space.cap = allowed / dropped, space.cap - 1
        rank, _, dropped = split(matrix.data, space, parts.correlations, expect_cap)
        space.threshold, space.cap = threshold, space.cap + 1
        if rank == FAILED:
            return SplitResult(FAILED, 0.0, 0.0)
    kept = _put_together(remainder, space, parts, Matrix(matrix.data, rank, 0))
    lost = dropped / visibility * kept / total if dropped > 2.0 * NEGLIGIBLE_WEIGHT * total else 0.0
    return SplitResult(rank + 1, kept + lost, lost)


@kernel
def _take_apart(out: Floats, matrix: Matrix, pivot: int) -> Parts:
    """One step of Gaussian elimination. The parts fill as much of `out` as the matrix would."""
    data, rows, columns = matrix
    column = out[(rows - 1) * (columns - 1) :]
    row = column[rows - 1 :]
    copy(row, data, columns)
    for i in range(rows - 1):
        source, target = data[(i + 1) * columns :], out[i * (columns - 1) :]
        column[i] = source[pivot] / row[pivot]
        add_multiple(source, -column[i], row, columns)
        copy(target, source, pivot)
        copy(target[pivot:], source[pivot + 1 :], columns - 1 - pivot)
    return Parts(Matrix(out, rows - 1, columns - 1), column, row, pivot)


@kernel
def _put_together(remainder: Floats, space: Workspace, parts: Parts, kept: Matrix) -> float:
    """Undo `_take_apart`, with only the `kept` rows of the correlations. Gives the new weight.

    The marginals become row 0 of the isometry and of the remainder.
    """
    rows, columns, pivot = parts.correlations.rows + 1, parts.correlations.columns + 1, parts.pivot
    rank = kept.rows + 1
    basis, isometry = take(space.operand, rank * rows), take(space.isometry, rank * rows)
    row = take(space.basis, columns)
    basis[0] = 1.0
    copy(basis[1:], parts.column, rows - 1)
    copy(row, parts.row, columns)
    marginal = weight(basis, rows)
    for k in range(kept.rows):
        vector, target = basis[(k + 1) * rows :], remainder[(k + 1) * columns :]
        source = kept.data[k * (columns - 1) :]
        vector[0] = target[pivot] = 0.0
        copy(vector[1:], isometry[k * (rows - 1) :], rows - 1)
        copy(target, source, pivot)
        copy(target[pivot + 1 :], source[pivot:], columns - 1 - pivot)
        along = overlap(vector, basis, rows)
        add_multiple(basis, -along, vector, rows)
        add_multiple(target, along, row, columns)
    norm = math.sqrt(weight(basis, rows))
    scale(basis, 1.0 / norm, basis, rows)
    scale(remainder, norm, row, columns)
    copy(isometry, basis, rank * rows)
    lift = math.sqrt(_FAINT * marginal) / norm
    space.has_lifted = lift > 1.0
    if space.has_lifted:
        _lift(Matrix(remainder, rank, columns), Matrix(isometry, rank, rows), lift)
    return weight(remainder, rank * columns)


@kernel
def _lift(remainder: Matrix, basis: Matrix, factor: float) -> None:
    """Lift the row that holds the trace, and the other faint rows, which may belong with it."""
    total = weight(remainder.data, remainder.rows * remainder.columns)
    for k in range(remainder.rows):
        row, vector = remainder.data[k * remainder.columns :], basis.data[k * basis.columns :]
        if k == 0 or weight(row, remainder.columns) < _FAINT * total:
            own = factor if k == 0 else min(factor, _MOST_LIFT)
            scale(row, own, row, remainder.columns)
            scale(vector, 1.0 / own, vector, basis.columns)
