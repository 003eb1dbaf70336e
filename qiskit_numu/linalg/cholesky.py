"""Cholesky factors of Gram matrices, and the bases that they give.

For a row-major matrix M, the lower triangle T with M M† = T T† gives orthonormal rows Q = T⁻¹ M
(Cholesky QR). `factor_rows` finds T, and `divide_rows` then Q.

Rounding errors here are relative to the norms of the rows concerned, and not to the largest. So
rows that differ mostly in weight, as those of an MPS tensor do, lose next to nothing.
"""

import math

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Floats, Scalars, copy
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.matrices import Matrix, add_multiple, add_rows, row_overlaps, weight

_PLAIN, _ADJOINT, _UPPER, _RIGHT = ord("N"), ord("C"), ord("U"), ord("R")


@kernel
def pivoted_rows(out: Matrix, gram: Scalars, residual: Floats, tolerance: float) -> int:
    """Write rows l with gram ≈ Σ l†l, heaviest pivot first, and return how many.

    It stops at `out.rows`, or when the trace of gram − Σ l†l is at most `tolerance`. `residual`
    receives the diagonal of that difference. `gram` must have room for one more row.
    """
    data, most, size = out
    for i in range(size):
        residual[i] = gram[i * size + i].real
    for count in range(most):
        pivot, heaviest, trace = 0, 0.0, 0.0
        for i in range(size):
            pivot, heaviest = (i, residual[i]) if residual[i] > heaviest else (pivot, heaviest)
            trace += residual[i]
        if not trace > tolerance:
            return count
        source, row = gram[pivot * size :], data[count * size :]
        factors, inverse = gram[size * size :], 1.0 / math.sqrt(heaviest)
        for k in range(count):
            factors[k] = data[k * size + pivot].conjugate()
        copy(row, source, size)
        add_rows(row, -inverse, factors, Matrix(data, count, size), inverse)
        for i in range(size):
            real, imag = row[i].real, row[i].imag
            residual[i] = max(residual[i] - real * real - imag * imag, 0.0)
        residual[pivot] = 0.0
    return most


@kernel
def factor_rows(triangle: Scalars, matrix: Matrix, least: float) -> bool:
    """Write the lower triangle T of matrix = T · Q, where Q has orthonormal rows.

    It fails if less than the share `least` of some row's weight is orthogonal to those before it.
    """
    data, rows, columns = matrix
    lapack.herk(_UPPER, _ADJOINT, rows, columns, 1.0, data, columns, 0.0, triangle, rows)
    is_sound = lapack.potrf(_UPPER, rows, triangle, rows) == 0
    for k in range(rows):
        is_sound &= triangle[k * (rows + 1)].real ** 2 > least * weight(triangle[k * rows :], k)
    return is_sound


@kernel
def divide_rows(matrix: Matrix, triangle: Scalars) -> None:
    """Replace the matrix by T⁻¹ · matrix."""
    data, rows, n = matrix
    lapack.trsm(_RIGHT, _UPPER, _PLAIN, _PLAIN, n, rows, 1.0, triangle, rows, data, n)


@kernel
def fill_probe(out: Scalars, size: int) -> None:
    """Write a fixed vector of about norm 1 whose elements are quasi-random."""
    height = math.sqrt(12.0 / size)
    for i in range(size):
        turns = 0.6180339887498949 * (i + 1) * (i + 2)
        out[i] = height * (turns - math.floor(turns) - 0.5)


@kernel
def orthogonality_error(matrix: Matrix, scratch: Scalars) -> float:
    """Estimate how far the rows' Gram matrix is from 1. The scratch holds a row and two columns."""
    rows = matrix.rows
    probe, image, combined = scratch, scratch[rows:], scratch[2 * rows :]
    fill_probe(probe, rows)
    add_rows(combined, 1.0, probe, matrix, 0.0)
    row_overlaps(image, matrix, combined)
    return math.sqrt(add_multiple(image, -1.0, probe, rows))
