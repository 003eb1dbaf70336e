"""The leading eigenvectors of a large Gram matrix G, sought in a subspace that products find.

1. A pivoted Cholesky factor of G spans about the right subspace, with some rows to spare.
2. One step of subspace iteration with G improves it, and gives orthonormal rows Q.
3. The small matrix Q G Q† is diagonalised in place of G (the Rayleigh-Ritz method).

Its eigenvalues are the very weights that a projection on its eigenvectors keeps. So a poor subspace
makes a split drop more than it needs to, but never more than it reports.
"""

import math

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Floats, Scalars, take
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.matrices import Matrix, add_multiple, combine_rows, multiply, scale
from qiskit_numu.linalg.orthonormal import orthonormalise_in_order, rows_of
from qiskit_numu.linalg.workspace import Workspace, subspace_cost

_PLAIN, _ADJOINT = ord("N"), ord("C")


@kernel
def project(basis: Scalars, space: Workspace, gram: Matrix, total: float, scratch: Scalars) -> int:
    """Write Q to `basis`, replace G by Q G Q†, and return its size. `total` is the trace of G."""
    data, n, _ = gram
    room = Matrix(basis, min(space.cap + space.cap // 8 + 3, n - 1), n)
    tolerance = max(space.threshold, 1e-14) * total / 4
    k = _pivoted_rows(room, data, take(space.reals, n), tolerance, scratch) + 1
    for i in range(n):  # a quasi-random row finds a heavy direction that is spread over light rows
        basis[(k - 1) * n + i] = (0.6180339887498949 * (i + 1) * (i + 2)) % 1.0 - 0.4
    multiply(scratch, Matrix(basis, k, n), data, n)
    orthonormalise_in_order(basis, space, rows_of(Matrix(scratch, k, n)))
    multiply(scratch, Matrix(basis, k, n), data, n)
    lapack.gemm(_ADJOINT, _PLAIN, k, k, n, 1.0, basis, n, scratch, n, 0.0, data, k)
    space.meter.work += subspace_cost(n, k)
    return k


@kernel
def _pivoted_rows(out: Matrix, gram: Scalars, rest: Floats, limit: float, factors: Scalars) -> int:
    """Write rows l with G ≈ Σ l†l, heaviest pivot first, and return how many.

    `rest` receives the diagonal of G − Σ l†l. It stops at `out.rows`, or when that sums to `limit`.
    """
    data, most, n = out
    for i in range(n):
        rest[i] = gram[i * n + i].real
    for count in range(most):
        pivot, trace, row = 0, 0.0, data[count * n :]
        for i in range(n):
            pivot, trace = i if rest[i] > rest[pivot] else pivot, trace + rest[i]
        if not trace > limit:
            return count
        for k in range(count):
            factors[k] = -data[k * n + pivot].conjugate()
        combine_rows(row, factors, Matrix(data, count, n), n)
        add_multiple(row, 1.0, gram[pivot * n :], n)
        scale(row, 1.0 / math.sqrt(rest[pivot]), row, n)
        for i in range(n):
            rest[i] = max(rest[i] - (row[i] * row[i].conjugate()).real, 0.0)
    return most
