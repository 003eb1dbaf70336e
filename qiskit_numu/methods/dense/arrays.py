"""Dense states in NumPy, for what is rare enough to need no kernel.

A state is a flat array of its elements; see `layout`. A *slab* is a matrix of the same elements,
whose rows run over some of the sites, the first one least significant.
"""

from collections.abc import Callable, Sequence

import numpy as np

from qiskit_numu.frontend.gates.algebra import cases_of
from qiskit_numu.frontend.operations import Gate, Noise, ProductSum
from qiskit_numu.linalg.qubits import PAULIS, transfer_matrix
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.noise.operators import kraus_operators

Poll = Callable[[], None]

_ENTRIES = PAULIS.reshape(4, 4)  # [Pauli, (row, column)]
_COMMUTATION = np.array([transfer_matrix(pauli).diagonal() for pauli in PAULIS]).round()
_PART = 2**16  # elements of a slab that are worked on together


def sites_first(state: np.ndarray, dim: int, sites: Sequence[int]) -> np.ndarray:
    """A view with an axis for each site, which reshapes to the slab of the given ones."""
    count = (state.size.bit_length() - 1) // (dim // 2)
    axes = [count - 1 - site for site in reversed(sites)]
    return np.moveaxis(state.reshape((dim,) * count), axes, range(len(axes)))


def on_each_site(matrix: np.ndarray, slab: np.ndarray, poll: Poll) -> np.ndarray:
    """Apply one square matrix to every site of a slab's rows. The result comes transposed."""
    rows, size = len(slab), len(matrix)
    for _ in range((rows.bit_length() - 1) // (size // 2)):  # each leg goes from first to last
        poll()
        slab = slab.reshape(size, -1).T @ matrix.T
    return slab.reshape(-1, rows)


def to_matrices(slab: np.ndarray, poll: Poll) -> np.ndarray:
    """Each column of a density operator's slab as a matrix: [column, ket, bra]."""
    width = len(slab).bit_length() // 2
    legs = on_each_site(_ENTRIES.T / 2, slab, poll).reshape(-1, *(2,) * (2 * width))
    legs = legs.transpose(0, *range(1, 2 * width, 2), *range(2, 2 * width + 1, 2))
    return legs.reshape(-1, 2**width, 2**width)


def to_paulis(matrices: np.ndarray, poll: Poll) -> np.ndarray:
    """The slab that `to_matrices` was given."""
    width = matrices.shape[1].bit_length() - 1
    pairs = [1 + k + shift for k in range(width) for shift in (0, width)]
    legs = matrices.reshape(-1, *(2,) * (2 * width)).transpose(*pairs, 0)
    return on_each_site(_ENTRIES.conj(), legs.reshape(4**width, -1), poll).real.T


def apply_to_vector(state: np.ndarray, gate: Gate | ProductSum, poll: Poll) -> None:
    """Apply a gate to a pure state, in place."""
    view = sites_first(state, 2, gate.qubits)
    slab = view.reshape(1, 2 ** len(gate.qubits), -1)
    view[...] = _times(gate, slab, poll).reshape(view.shape)


def apply_to_density(state: np.ndarray, operation: Gate | ProductSum | Noise, poll: Poll) -> None:
    """Apply a gate or channel to a density operator, in place."""
    sites, what = operation
    view, rows = sites_first(state, 4, sites), 4 ** len(sites)
    if isinstance(what, PauliMixture):
        chances = np.bincount(what.paulis @ 4 ** np.arange(len(sites)), what.probabilities, rows)
        factors = on_each_site(_COMMUTATION, chances[:, None], poll)
        view *= factors.reshape((4,) * len(sites) + (1,) * (view.ndim - len(sites)))
        return
    gates: list[Gate | ProductSum]
    if isinstance(operation, Noise):
        gates = [Gate(sites, operator) for operator in kraus_operators(operation.channel)]
    else:
        gates = [operation]
    slab, columns = view.reshape(rows, -1), max(1, _PART // rows)
    for first in range(0, slab.shape[1], columns):
        part = slab[:, first : first + columns]
        matrices = to_matrices(part, poll)  # Hermitian, so that F ρ F† is F (F ρ)†
        images = (_times(g, _times(g, matrices, poll).conj().swapaxes(1, 2), poll) for g in gates)
        part[...] = to_paulis(sum(images, np.zeros(())), poll)
    view[...] = slab.reshape(view.shape)


def _times(gate: Gate | ProductSum, matrices: np.ndarray, poll: Poll) -> np.ndarray:
    """A gate times each of some matrices."""
    given, (count, _, columns) = np.asarray(gate[1]), matrices.shape
    poll()
    if type(gate) is Gate:
        return given @ matrices
    if (cases := cases_of(given)) is not None:
        return (cases @ matrices.reshape(count, -1, 2, columns)).reshape(matrices.shape)
    total = np.zeros(matrices.shape, complex)
    for term in given:
        image = matrices
        for k in np.flatnonzero((term != np.eye(2)).any(axis=(1, 2))):
            poll()
            image = term[k] @ image.reshape(-1, 2, columns << k)
        total += image.reshape(matrices.shape)
    return total
