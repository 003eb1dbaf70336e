"""Products and rearrangements of dense row-major matrices, real or complex.

Outputs come first, are contiguous, and never overlap an input. Small products are written out with
the SIMD vectors of `jit.simd`, and large ones go to BLAS.
"""

from typing import Any, NamedTuple

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.simd import (
    add_imaginary,
    add_overlaps,
    add_scaled,
    add_squares,
    join_parts,
    load,
    simd_size,
    simd_sum,
    simd_zeros,
    store,
)
from qiskit_numu.jit.structs import Scalars
from qiskit_numu.linalg import lapack

# BLAS takes over once the right-hand factor has more elements than this. Below it, copying the
# operands and locking BLAS's buffer pool cost more than they save.
_BLAS_ELEMENTS = 8192
_PLAIN, _ADJOINT, _LOWER = ord("N"), ord("C"), ord("L")


class Matrix(NamedTuple):
    """A contiguous matrix."""

    data: Scalars
    rows: int
    columns: int


@inlined
def overlap(left: Scalars, right: Scalars, size: int) -> Any:
    """Σ conj(left) · right."""
    total = simd_zeros(left)
    for i in range(0, size, simd_size(left)):
        total = add_overlaps(total, load(left, i, size - i), load(right, i, size - i))
    return simd_sum(total)


@inlined
def weight(vector: Scalars, size: int) -> float:
    """The squared norm."""
    total = simd_zeros(vector)
    for i in range(0, size, simd_size(vector)):
        total = add_squares(total, load(vector, i, size - i))
    parts = simd_sum(total)
    return parts.real + parts.imag


@inlined
def add_multiple(target: Scalars, factor: Any, source: Scalars, size: int) -> float:
    """Add factor · source to the target, and return its new squared norm."""
    total = simd_zeros(target)
    for i in range(0, size, simd_size(target)):
        updated = add_scaled(load(target, i, size - i), factor, load(source, i, size - i))
        store(target, i, size - i, updated)
        total = add_squares(total, updated)
    parts = simd_sum(total)
    return parts.real + parts.imag


@inlined
def scale(out: Scalars, factor: float, source: Scalars, size: int) -> None:
    """out = factor · source. The two may be the same array."""
    for i in range(0, size, simd_size(out)):
        store(out, i, size - i, add_scaled(simd_zeros(out), factor, load(source, i, size - i)))


@kernel
def conjugate(values: Scalars, size: int) -> None:
    """Conjugate in place."""
    for i in range(size):
        values[i] = values[i].conjugate()


@kernel
def transpose(out: Scalars, matrix: Matrix) -> Matrix:
    """out = matrixᵀ."""
    data, rows, columns = matrix
    for first in range(0, rows, 8):  # eight rows at a time, which then stay in the cache
        last = min(first + 8, rows)
        for column in range(columns):
            for row in range(first, last):
                out[column * rows + row] = data[row * columns + column]
    return Matrix(out, columns, rows)


@kernel
def adjoint(out: Scalars, matrix: Matrix) -> Matrix:
    """out = matrix†."""
    turned = transpose(out, matrix)
    conjugate(out, matrix.rows * matrix.columns)
    return turned


@kernel
def identity(out: Scalars, size: int) -> None:
    """Write the unit matrix."""
    for i in range(size * size):
        out[i] = 0.0
    for i in range(size):
        out[i * size + i] = 1.0


@kernel
def multiply(out: Scalars, left: Matrix, right: Scalars, columns: int) -> None:
    """out = left · right, where `right` has `columns` columns."""
    data, rows, inner = left
    if inner * columns > _BLAS_ELEMENTS and inner > 4:
        m, n, k = columns, rows, inner  # BLAS is column-major, so it works out rightᵀ · leftᵀ
        lapack.gemm(_PLAIN, _PLAIN, m, n, k, 1.0, right, m, data, k, 0.0, out, m)
        return
    whole, factor = rows - rows % 4, Matrix(right, inner, columns)
    for row in range(0, whole, 4):
        _multiply_four_rows(out[row * columns :], data[row * inner :], factor)
    for row in range(whole, rows):
        combine_rows(out[row * columns :], data[row * inner :], factor, columns)


@kernel
def _multiply_four_rows(out: Scalars, left: Scalars, right: Matrix) -> None:
    """Works on tiles of four rows by two SIMD vectors, which stay in registers."""
    data, inner, columns = right
    step = simd_size(out)
    for j in range(0, columns, 2 * step):
        rest, more = columns - j, columns - j - step
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = simd_zeros(out)
        for k in range(inner):
            a, b = load(data, k * columns + j, rest), load(data, k * columns + j + step, more)
            x0, x1, x2, x3 = left[k], left[inner + k], left[2 * inner + k], left[3 * inner + k]
            a0, b0 = add_scaled(a0, x0, a), add_scaled(b0, x0, b)
            a1, b1 = add_scaled(a1, x1, a), add_scaled(b1, x1, b)
            a2, b2 = add_scaled(a2, x2, a), add_scaled(b2, x2, b)
            a3, b3 = add_scaled(a3, x3, a), add_scaled(b3, x3, b)
        store(out, j, rest, a0)
        store(out, columns + j, rest, a1)
        store(out, 2 * columns + j, rest, a2)
        store(out, 3 * columns + j, rest, a3)
        if more > 0:
            store(out, j + step, more, b0)
            store(out, columns + j + step, more, b1)
            store(out, 2 * columns + j + step, more, b2)
            store(out, 3 * columns + j + step, more, b3)


@kernel
def combine_rows(out: Scalars, factors: Scalars, matrix: Matrix, stride: int) -> None:
    """out = factors · matrix, for a matrix whose rows start `stride` apart."""
    data, rows, columns = matrix
    step = simd_size(out)
    for j in range(0, columns, 2 * step):
        rest, more = columns - j, columns - j - step
        a = b = a_imag = b_imag = simd_zeros(out)
        for k in range(rows):
            x, y = load(data, k * stride + j, rest), load(data, k * stride + j + step, more)
            factor = factors[k]
            a, b = add_scaled(a, factor.real, x), add_scaled(b, factor.real, y)
            a_imag, b_imag = add_imaginary(a_imag, factor, x), add_imaginary(b_imag, factor, y)
        store(out, j, rest, join_parts(a, 1.0, a_imag))
        if more > 0:
            store(out, j + step, more, join_parts(b, 1.0, b_imag))


@kernel
def multiply_adjoint(out: Scalars, left: Matrix, right: Scalars, scratch: Scalars) -> None:
    """out = left† · right, for two matrices of one shape and scratch of their size."""
    data, inner, n = left
    if inner * n > _BLAS_ELEMENTS:
        lapack.gemm(_PLAIN, _ADJOINT, n, n, inner, 1.0, right, n, data, n, 0.0, out, n)
        return
    multiply(out, adjoint(scratch, left), right, n)


@kernel
def gram(out: Scalars, matrix: Matrix, scratch: Scalars) -> None:
    """out = matrix · matrix†, with scratch of the matrix's size."""
    data, size, columns = matrix
    if size * columns <= _BLAS_ELEMENTS:
        multiply(out, matrix, adjoint(scratch, matrix).data, size)
        return
    lapack.herk(_LOWER, _ADJOINT, size, columns, 1.0, data, columns, 0.0, out, size)
    for first in range(0, size, 8):  # the other triangle, in bands as in `transpose`
        for row in range(first + 1, size):
            for column in range(first, min(first + 8, row)):
                out[row * size + column] = out[column * size + row].conjugate()
