"""Counted work: what each piece of arithmetic costs, in nanoseconds of one reference core.

The figures depend on sizes alone. Kernels add them up as they run, and forecasts add them up
beforehand. No clock is read, so whatever is decided by them is fixed by the circuit, the options
and the seed. `machinery.prices` turns counted work into seconds.
"""

import functools

STEP = 100.0  # to interpret one step of a program
RETURN_TO_PYTHON = 3e4
DRAW = 25.0  # to draw an outcome whose probabilities are known
TERM = 4e3  # to compile one term of an observable


def loop(elements: float) -> float:
    """One loop over some numbers."""
    return 20.0 + 2.0 * elements


def product(rows: float, inner: float, columns: float) -> float:
    """[rows, inner] times [inner, columns]."""
    return 30.0 + rows * columns * (0.5 + 0.17 * inner)


def basis(rank: float, number: float, length: float) -> float:
    """An orthonormal basis of `rank` vectors, for `number` vectors of some length."""
    return 60.0 + rank * (number - 0.5 * rank + 8.0) * (2.0 + 0.25 * length)


def spectrum(size: float) -> float:
    """The eigenvalues of a Hermitian matrix. Its eigenvectors cost as much again."""
    return size * size * (10.0 + 0.15 * size)


def subspace(rows: float, columns: float, rank: float) -> float:
    """Finding a matrix's heaviest subspace of some rank by products, and projecting on it."""
    side = min(rows, columns)
    passes = rows * columns * (5.0 + 0.035 * side + 0.17 * rank)
    return 1e4 + passes + side * rank * (30.0 + 0.2 * side)


def mixing(dim: float, count: float) -> float:
    """NUMU's choice among `count` operators [dim, dim]."""
    return 30.0 * dim * dim * count * (count - 1.0)


def dense_gate(nbytes: float, size: float) -> float:
    """A real matrix [size, size] on so many bytes of a dense state, while they are in the cache."""
    return 60.0 + nbytes * (0.01 + 0.003 * size)


def dense_read(nbytes: float) -> float:
    """A sum over so many bytes of a dense state, while they are in the cache."""
    return 30.0 + 0.018 * nbytes


def dense_fetch(nbytes: float) -> float:
    """Bringing a dense state into the cache and writing it back, if it does not fit there."""
    return nbytes * (0.0 if nbytes <= 2**20 else 0.1 if nbytes <= 2**25 else 0.2)


def dense_wide(elements: float, size: float) -> float:
    """A wide matrix [size, size] on a dense state whose elements are gathered one by one."""
    return 100.0 + elements * (3.0 + 0.08 * size)


def pending_product(dim: float) -> float:
    """Multiplying a map into a matrix on two sites, with `dim` elements for each."""
    return 15.0 + 0.8 * dim * dim * dim * dim


def dense_shot(sites: float) -> float:
    """Drawing one shot from a dense state."""
    return 50.0 + 6.0 * sites


def first_touch(nbytes: float) -> float:
    """Getting new memory from the system, and filling it."""
    return 0.3 * nbytes


@functools.lru_cache(maxsize=4096)
def gate(rows: float, columns: float, rank: float) -> float:
    """Joining two tensors into a matrix [rows, columns], a gate on it, and its split."""
    if min(rows, columns) < 128:
        passes = basis(rank, rows, columns) + basis(rank, rank, rows)
    else:  # the two products are orthonormal bases: for the split, and to move the centre on
        passes = subspace(rows, columns, rank) + product(rank, rank, rows + columns)
    products = product(rows, rank, columns) + product(rank, rank, columns)
    return passes + products + product(rows, 4, columns) + loop(rank * rows) + 2 * STEP


# The Clifford methods. The work on a Pauli frame is per shot, in a batch of a thousand.
STIM_START = 4e5  # to set a simulator up
STIM_SAMPLE = 60.0  # to add a shot or a value to a tally
FRAME_GATE, FRAME_DRAW, FRAME_COLLAPSE = 0.02, 0.2, 3.0
FRAME_STEP = 10.0  # a few calls of NumPy
TABLEAU_DRAW = 10.0  # to draw from a mixture of errors; 150 times that if one occurs
NEAR_OPERATION, NEAR_AMPLITUDE = 3.0, 1.0  # in a shot of the method "near_clifford"
SHOT_STEP = 700.0  # what Python does for one step of one shot


def tableau_gate(qubits: float) -> float:
    """A two-qubit gate on a tableau."""
    return 50.0 + 0.03 * qubits


def tableau_collapse(qubits: float) -> float:
    """A measurement or reset whose outcome is random."""
    return 3e3 + qubits * (12.0 + 0.045 * qubits)


def tableau_peek(qubits: float) -> float:
    """The expectation value of a Pauli string."""
    return 1e3 + 0.05 * qubits * qubits
