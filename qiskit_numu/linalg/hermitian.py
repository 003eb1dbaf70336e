"""Eigenvalues and leading eigenvectors of a positive semidefinite matrix A, stored by rows.

This is LAPACK's heevd in two stages, so that the reflections which make A tridiagonal are undone on
the wanted eigenvectors only. Eigenvalues are accurate to about 1e-15 of the largest. Eigenvectors
are rows y with y·A = λ·y.
"""

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Scalars, take
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.matrices import Matrix
from qiskit_numu.linalg.workspace import Workspace, spectrum_cost

_PLAIN, _TRIDIAGONAL, _LOWER, _LEFT = ord("N"), ord("I"), ord("L"), ord("L")


@kernel
def diagonalise(space: Workspace, matrix: Scalars, size: int, vectors: bool) -> bool:
    """Put the eigenvalues in `space.weights`, largest first, and say whether that worked.

    The matrix is overwritten. It and the workspace then hold what `leading_vectors` needs.
    """
    space.meter.work += spectrum_cost(size) * (2.0 if vectors else 1.0)
    values, couplings = take(space.weights, size), take(space.reals, size)
    room = len(space.scalars) - size
    tau, scratch = take(space.scalars, size), take(space.scalars[size:], room)
    lapack.hetrd(_LOWER, size, matrix, size, values, couplings, tau, scratch, room)
    converged = _solve_tridiagonal(space, size, vectors)
    for i in range(size // 2):  # LAPACK puts the smallest first
        values[i], values[size - 1 - i] = values[size - 1 - i], values[i]
    return converged


@kernel
def leading_vectors(out: Scalars, space: Workspace, matrix: Matrix) -> None:
    """After `diagonalise`, write the first `matrix.rows` eigenvectors."""
    data, count, size = matrix
    vectors = take(space.reals[size:], size * size)
    for k in range(count):
        for i in range(size):
            out[k * size + i] = vectors[(size - 1 - k) * size + i]
    room = len(space.scalars) - size
    tau, scratch = take(space.scalars, size), take(space.scalars[size:], room)
    lapack.unmtr(_LEFT, _LOWER, _PLAIN, size, count, data, size, tau, out, size, scratch, room)


@kernel
def _solve_tridiagonal(space: Workspace, size: int, vectors: bool) -> bool:
    job, used = _TRIDIAGONAL if vectors else _PLAIN, size + size * size
    values, couplings = take(space.weights, size), take(space.reals, used)
    room, count = len(space.reals) - used, 5 * size + 3
    z, reals, ints = couplings[size:], take(space.reals[used:], room), take(space.order, count)
    return lapack.stedc(job, size, values, couplings, z, size, reals, room, ints, count) == 0
