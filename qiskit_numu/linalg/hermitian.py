"""Eigenvalues and leading eigenvectors of a positive semidefinite matrix A, stored by rows.

Householder reflections reduce A to a real tridiagonal matrix, whose off-diagonal elements are the
*couplings*. Implicit QL iterations diagonalise that, and the reflections are then undone on the
wanted eigenvectors only. For small matrices this is several times faster than LAPACK, which takes
the large ones. Eigenvalues are accurate to about 1e-15 of the largest. Eigenvectors are rows y with
y·A = λ·y.
"""

import math

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.simd import add_scaled, load, simd_size, simd_zeros, store
from qiskit_numu.jit.structs import Floats, Scalars, take
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.matrices import Matrix, add_multiple, combine_rows, overlap, scale, weight
from qiskit_numu.linalg.orthonormal import panel_width, project_out
from qiskit_numu.linalg.workspace import Workspace, spectrum_cost

_LAPACK_SIZE = 160  # larger matrices go to LAPACK
_ROOT_FREE_SIZE = 32  # from here, LAPACK finds the eigenvalues of the tridiagonal form sooner
_NEGLIGIBLE_COUPLING = 4.5e-16  # relative to the largest diagonal element; less counts as zero
_MAX_ITERATIONS = 60  # per eigenvalue; two or three are usual
_PLAIN, _TRIDIAGONAL, _LOWER, _LEFT = ord("N"), ord("I"), ord("L"), ord("L")


@kernel
def diagonalise(space: Workspace, matrix: Scalars, size: int, vectors: bool) -> bool:
    """Put the eigenvalues in `space.weights`, largest first, and say whether that worked.

    The matrix is overwritten. It and the workspace then hold what `leading_vectors` needs.
    """
    space.meter.work += spectrum_cost(size) * (2.0 if vectors else 1.0)
    if size > _LAPACK_SIZE:
        converged = _call_lapack(space, matrix, size, vectors)
    else:
        _tridiagonalise(space, matrix, size)
        if vectors or size < _ROOT_FREE_SIZE:
            converged = _iterate(space, size, size if vectors else 0)
        else:
            converged = _solve_tridiagonal(space, size, False)
    _sort(space, size)
    return converged


@kernel
def leading_vectors(out: Scalars, space: Workspace, matrix: Matrix) -> None:
    """After `diagonalise`, write the first `matrix.rows` eigenvectors."""
    data, count, size = matrix
    vectors, order = take(space.reals[size:], size * size), take(space.order, size)
    if size > _LAPACK_SIZE:
        for k in range(count):
            real = vectors[order[k] * size :]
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
            real = vectors[order[min(first + k, count - 1)] * size :]
            for i in range(size):
                panel[i * width + k] = phases[i] * real[i]
        for i in range(1, size):
            project_out(panel, data[i * size :], i, sums)
        for k in range(min(width, count - first)):
            for i in range(size):
                out[(first + k) * size + i] = panel[i * width + k]


@kernel
def _call_lapack(space: Workspace, matrix: Scalars, size: int, vectors: bool) -> bool:
    """LAPACK's heevd without its last stage, which `leading_vectors` does for the kept vectors."""
    values, couplings = take(space.weights, size), take(space.reals, size)
    room = len(space.scalars) - size
    tau, scratch = take(space.scalars, size), take(space.scalars[size:], room)
    lapack.hetrd(_LOWER, size, matrix, size, values, couplings, tau, scratch, room)
    return _solve_tridiagonal(space, size, vectors)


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


@kernel
def _iterate(space: Workspace, size: int, length: int) -> bool:
    """Diagonalise the tridiagonal form. `length` is `size` to get eigenvectors too, else 0."""
    diagonal, couplings = take(space.weights, size), take(space.reals, size)
    vectors = take(space.reals[size:], size * length)
    for i in range(size * length):
        vectors[i] = 0.0
    for i in range(length):
        vectors[i * length + i] = 1.0
    negligible = 0.0
    for i in range(size):
        negligible = max(negligible, _NEGLIGIBLE_COUPLING * abs(diagonal[i]))
    for first in range(size):
        for tries in range(_MAX_ITERATIONS + 1):
            last = first
            # The bound grows with the tries, as equal eigenvalues can stall at rounding error.
            while abs(couplings[last]) > negligible * (1 + tries // 4):
                last += 1
            if last == first:
                break
            if tries == _MAX_ITERATIONS:
                return False
            rotated = Matrix(vectors[first * length :], last - first, length)
            _ql_iteration(diagonal[first:], couplings[first:], rotated)
    return True


@kernel
def _ql_iteration(diagonal: Floats, couplings: Floats, vectors: Matrix) -> None:
    """One QL iteration with Wilkinson's shift, on the first `vectors.rows` couplings."""
    data, last, length = vectors
    gap = (diagonal[1] - diagonal[0]) / (2.0 * couplings[0])
    shift = diagonal[0] - couplings[0] / (gap + math.copysign(math.sqrt(gap * gap + 1.0), gap))
    pivot, cos, sin, moved = diagonal[last] - shift, 1.0, 1.0, 0.0
    for i in range(last - 1, -1, -1):
        bulge, kept = sin * couplings[i], cos * couplings[i]
        squared = bulge * bulge + pivot * pivot
        radius, inverse = math.sqrt(squared), 1.0 / squared  # computed in parallel
        couplings[i + 1] = radius
        if squared < 1e-290:  # the bulge has vanished, and the matrix decouples here
            diagonal[i + 1] -= moved
            couplings[last] = 0.0
            return
        sin, cos = bulge * inverse * radius, pivot * inverse * radius
        below = diagonal[i + 1] - moved
        mixed = (diagonal[i] - below) * sin + 2.0 * kept * cos
        moved = sin * mixed
        diagonal[i + 1], pivot = below + moved, cos * mixed - kept
        _rotate_rows(data[i * length :], length, cos, sin)
    diagonal[0] -= moved
    couplings[0], couplings[last] = pivot, 0.0


@kernel
def _rotate_rows(rows: Floats, length: int, cos: float, sin: float) -> None:
    """Rotate two consecutive rows into each other."""
    zero = simd_zeros(rows)
    for i in range(0, length, simd_size(rows)):
        upper, lower = load(rows, i, length - i), load(rows, length + i, length - i)
        store(rows, i, length - i, add_scaled(add_scaled(zero, cos, upper), -sin, lower))
        store(rows, length + i, length - i, add_scaled(add_scaled(zero, sin, upper), cos, lower))


@kernel
def _sort(space: Workspace, size: int) -> None:
    """Put the largest eigenvalue first, and note in `order` where each came from."""
    values, order = take(space.weights, size), take(space.order, size)
    for i in range((size + 1) // 2):  # they arrive roughly ascending
        j = size - 1 - i
        values[i], values[j], order[i], order[j] = values[j], values[i], j, i
    for i in range(1, size):
        value, origin, j = values[i], order[i], i
        while j > 0 and values[j - 1] < value:
            values[j], order[j] = values[j - 1], order[j - 1]
            j -= 1
        values[j], order[j] = value, origin
