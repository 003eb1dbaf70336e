"""The Schmidt values of a dense state, from the reduced state of each cut's smaller side.

Only the two middle cuts read the state. From there outwards, one site after another is traced out.
"""

from qiskit_numu.jit.buffers import take
from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.status import NEXT, NO_CONVERGENCE
from qiskit_numu.jit.structs import Struct, copy
from qiskit_numu.linalg.hermitian import diagonalise
from qiskit_numu.linalg.matrices import Matrix, gram
from qiskit_numu.linalg.meter import product_cost
from qiskit_numu.linalg.workspace import Workspace
from qiskit_numu.methods.dense.kernels.state import Dense, dim_of, element
from qiskit_numu.methods.machine.readings import Ledger, Readings, record_spectrum

_ROUNDING = 4e-15  # of an eigenvalue, relative to the largest


class Spectra(Struct):
    """The cut to take next. `space.isometry` keeps the reduced state of the one before."""

    space: Workspace
    readings: Readings
    ledger: Ledger
    snapshot: int
    bond: int


def take_spectrum(dense: Dense, spectra: Spectra) -> int:
    """Bonds come from half the sites down to 0, and then the rest upwards."""
    space, bond, half, dim = spectra.space, spectra.bond, dense.num_sites // 2, dim_of(dense)
    is_low = bond <= half
    size = 1 << (bond if is_low else dense.num_sites - bond) * (dim // 2)
    reduced, weights = take(space.factor, size * size), take(space.weights, size)
    if half <= bond <= half + 1:
        _reduce(Matrix(reduced, size, size), dense, space, is_low)
    else:
        _trace_out(Matrix(reduced, size, size), space, dim, is_low)
    copy(take(space.isometry, size * size), reduced, size * size)
    weights[0] = 1.0
    if size > 1 and not diagonalise(space, reduced, size, False):
        return NO_CONVERGENCE
    rank = _rank(space, size)
    record_spectrum(spectra.readings, spectra.snapshot, bond, weights, rank)
    spectra.ledger.max_bond_dimension = max(spectra.ledger.max_bond_dimension, rank)
    return NEXT


@kernel
def _reduce(out: Matrix, dense: Dense, space: Workspace, is_low: bool) -> None:
    size = out.rows
    columns = (1 << dense.num_sites * (dim_of(dense) // 2)) // size
    elements = take(space.operand, size * columns)
    down, across = (1, size) if is_low else (columns, 1)
    for first in range(0, columns, 8):  # in strips, so that what is read stays in the cache
        for row in range(size):
            for k in range(first, min(first + 8, columns)):
                elements[row * columns + k] = element(dense, row * down + k * across)
    gram(out.data, Matrix(elements, size, columns), take(space.basis, size * columns))
    space.meter.work += product_cost(size, columns, size / 2)


@kernel
def _trace_out(out: Matrix, space: Workspace, dim: int, is_low: bool) -> None:
    """Trace out the site next to the cut."""
    size = out.rows
    kept, traced = (1, size) if is_low else (dim, 1)
    length = size * dim
    before = take(space.isometry, length * length)
    for row in range(size):
        for column in range(size):
            entries = before[(row * length + column) * kept :]
            total = entries[0]
            for k in range(1, dim):
                total += entries[k * traced * (length + 1)]
            out.data[row * size + column] = total


@kernel
def _rank(space: Workspace, size: int) -> int:
    """How many values a split would keep at the threshold."""
    weights, allowed = take(space.weights, size), 0.0
    while size > 1 and weights[size - 1] < _ROUNDING * weights[0]:
        size -= 1
    for k in range(size):
        allowed += space.threshold * weights[k]
    while size > 1 and weights[size - 1] <= allowed:
        size -= 1
        allowed -= weights[size]
    return size
