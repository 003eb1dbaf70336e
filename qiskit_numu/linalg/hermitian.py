"""Eigenvalues and leading eigenvectors of a positive semidefinite matrix A, stored by rows.

Eigenvalues are accurate to about 1e-15 of the largest. Eigenvectors are rows y with y·A = λ·y.
"""

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Scalars, copy, take
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.matrices import Matrix
from qiskit_numu.linalg.workspace import Workspace, spectrum_cost

_VALUES, _VECTORS, _LOWER = map(ord, "NVL")


@kernel
def diagonalise(space: Workspace, matrix: Scalars, n: int, vectors: bool) -> bool:
    """Put the eigenvalues in `space.weights`, largest first, and say whether that worked.

    The matrix is overwritten, and then holds what `leading_vectors` needs.
    """
    space.meter.work += spectrum_cost(n) * (2.0 if vectors else 1.0)
    job, values = _VECTORS if vectors else _VALUES, take(space.weights, n)
    a, b, c = len(space.scalars), len(space.reals), 5 * n + 3  # the room of each scratch array
    scalars, reals, ints = take(space.scalars, a), take(space.reals, b), take(space.order, c)
    info = lapack.heevd(job, _LOWER, n, matrix, n, values, scalars, a, reals, b, ints, c)
    for i in range(n // 2):  # LAPACK puts the smallest first
        values[i], values[n - 1 - i] = values[n - 1 - i], values[i]
    return info == 0


@kernel
def leading_vectors(out: Scalars, matrix: Matrix) -> None:
    """After `diagonalise`, write the first `matrix.rows` eigenvectors."""
    data, count, n = matrix
    for k in range(count):
        copy(out[k * n :], data[(n - 1 - k) * n :], n)
