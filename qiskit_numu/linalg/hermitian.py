"""Eigenvalues and leading eigenvectors of a positive semidefinite matrix A, stored by rows.

Householder reflections reduce A to a real tridiagonal matrix, whose off-diagonal elements are the
*couplings*. LAPACK diagonalises that, and the reflections are then undone on the wanted
eigenvectors only. Our own reflections are the quicker for small matrices, and LAPACK's for large
ones. Eigenvalues are accurate to about 1e-15 of the largest. Eigenvectors are rows y, y·A = λ·y.
"""

import math

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.simd import add_scaled, load, simd_size, store
from qiskit_numu.jit.structs import Scalars, take
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.matrices import Matrix, add_multiple, combine_rows, overlap, scale, weight
from qiskit_numu.linalg.orthonormal import panel_width, project_out
from qiskit_numu.linalg.workspace import Workspace, spectrum_cost

_LAPACK_SIZE = 160  # larger matrices go to LAPACK
_PLAIN, _TRIDIAGONAL, _LOWER, _LEFT = ord("N"), ord("I"), ord("L"), ord("L")


@kernel
def diagonalise(space: Workspace, matrix: Scalars, size: int, vectors: bool) -> bool:
    """Put the eigenvalues in `space.weights`, largest first, and say whether that worked.

    The matrix is overwritten. It and the workspace then hold what `leading_vectors` needs.
    """
    space.meter.work += spectrum_cost(size) * (2.0 if vectors else 1.0)
    if size > _LAPACK_SIZE:
        _tridiagonalise_by_lapack(space, matrix, size)
    else:
        _tridiagonalise(space, matrix, size)
    converged = _solve_tridiagonal(space, size, vectors)
    values = take(space.weights, size)
    for i in range(size // 2):  # LAPACK puts the smallest first
        values[i], values[size - 1 - i] = values[size - 1 - i], values[i]
    return converged


@kernel
def leading_vectors(out: Scalars, space: Workspace, matrix: Matrix) -> None:
    """After `diagonalise`, write the first `matrix.rows` eigenvectors."""
    data, count, size = matrix
    vectors, last = take(space.reals[size:], size * size), size - 1
    if size > _LAPACK_SIZE:
        for k in range(count):
            real = vectors[(last - k) * size :]
            for i in range(size):
                out[k * size + i] = real[i]
        room = len(space.scalars) - size
        tau, scratch = take(space.scalars, size), take(space.scalars[size:], room)
        lapack.unmtr(_LEFT, _LOWER, _PLAIN, size, count, data, size, tau, out, size, scratch, room)
        return
    phases, width = take(space.scalars, size), panel_width(out)
    panel, sums = take(space.panels, size * width), take(space.panel_sums, 2 * width)
    for first in range(0, count, width):
        for k in range(width):
            real = vectors[(last - min(first + k, count - 1)) * size :]
            for i in range(size):
                panel[i * width + k] = phases[i] * real[i]
        for i in range(1, size):
            project_out(panel, data[i * size :], i, sums)
        for k in range(min(width, count - first)):
            for i in range(size):
                out[(first + k) * size + i] = panel[i * width + k]


@kernel
def _tridiagonalise_by_lapack(space: Workspace, matrix: Scalars, size: int) -> None:
    values, couplings = take(space.weights, size), take(space.reals, size)
    room = len(space.scalars) - size
    tau, scratch = take(space.scalars, size), take(space.scalars[size:], room)
    lapack.hetrd(_LOWER, size, matrix, size, values, couplings, tau, scratch, room)


@kernel
def _solve_tridiagonal(space: Workspace, size: int, vectors: bool) -> bool:
    job, used = _TRIDIAGONAL if vectors else _PLAIN, size + size * size
    values, couplings = take(space.weights, size), take(space.reals, used)
    room, count = len(space.reals) - used, 5 * size + 3
    z, reals, ints = couplings[size:], take(space.reals[used:], room), take(space.order, count)
    return lapack.stedc(job, size, values, couplings, z, size, reals, room, ints, count) == 0


@kernel
def _tridiagonalise(space: Workspace, matrix: Scalars, size: int) -> None:
    """Reduce the matrix to tridiagonal form, with one reflection per row, from the last row up.

    The diagonal goes to `weights`, the couplings to `reals`, the phases that make them real to
    `scalars`, and the vector v of each reflection 1 − v†v to the row that it cleared.
    """
    diagonal, couplings = take(space.weights, size), take(space.reals, size)
    phases, image = take(space.scalars, size), take(space.scalars[size:], size)
    for i in range(size - 1, 0, -1):
        row = matrix[i * size :]
        diagonal[i] = row[i].real
        norm, last = math.sqrt(weight(row, i)), _magnitude(row[i - 1])
        couplings[i - 1] = norm
        phases[i] = row[i - 1] * (1.0 / last) if last > 1e-140 else 1.0
        if norm < 1e-120:
            scale(row, 0.0, row, i)
            continue
        row[i - 1] += phases[i] * norm
        scale(row, 1.0 / math.sqrt(norm * (norm + last)), row, i)
        combine_rows(image, row, Matrix(matrix, i, i), size)
        add_multiple(image, -0.5 * overlap(row, image, i), row, i)
        _subtract_pair(Matrix(matrix, i, size), row, image)
    diagonal[0], couplings[size - 1], phases[0] = matrix[0].real, 0.0, 1.0
    for i in range(1, size):
        phases[i] = -phases[i].conjugate() * phases[i - 1]


@kernel
def _magnitude(value: complex) -> float:
    return math.sqrt(value.real * value.real + value.imag * value.imag)


@kernel
def _subtract_pair(matrix: Matrix, v: Scalars, w: Scalars) -> None:
    """Subtract v†w + w†v from the leading square."""
    data, size, stride = matrix
    for a in range(size):
        row, by_w, by_v = data[a * stride :], -v[a].conjugate(), -w[a].conjugate()
        for i in range(0, size, simd_size(data)):
            partial = add_scaled(load(row, i, size - i), by_w, load(w, i, size - i))
            store(row, i, size - i, add_scaled(partial, by_v, load(v, i, size - i)))
