"""Matrices on a few qubits. A density operator has the basis I, X, Y, Z over √2 on each.

An *unfolding* of a flat array of amplitudes or Pauli coefficients is a matrix of the same elements,
whose rows run over some of the sites, the first one least significant.
"""

import functools
from collections.abc import Sequence

import numpy as np

from qiskit_numu.threads.stopping import present_limits

# The one-qubit operators that observables are made of: the Paulis, and their eigenprojectors.
LETTERS = "IXYZ01+-rl"
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_PROJECTORS = [(PAULIS[0] + sign * PAULIS[k]) / 2 for k in (3, 1, 2) for sign in (1, -1)]
LETTER_MATRICES = np.array([*PAULIS, *_PROJECTORS])
# [letter, Pauli]: each letter as a sum of Paulis.
LETTER_PAULIS = np.einsum("lab,pba->lp", LETTER_MATRICES, PAULIS).real.copy() / 2
IN_GROUND_STATE = dict(zip(LETTERS, LETTER_MATRICES[:, 0, 0].real.tolist(), strict=True))
# +1 where two of I, X, Y and Z commute, and −1 where they anticommute.
COMMUTES = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
# Gates that exchange X, Y or Z with Z. Each is its own inverse.
TO_Z = [(PAULIS[1] + PAULIS[3]) / 2**0.5, (PAULIS[2] + PAULIS[3]) / 2**0.5, PAULIS[0]]
CX = np.eye(4, dtype=complex)[[0, 3, 2, 1]]  # its first qubit is the control
NEGLIGIBLE = 1e-14  # a singular value, relative to the largest, that is rounding error
_BASIS = PAULIS.reshape(4, 4) / np.sqrt(2)


def transfer_matrix(operators: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
    """The real Pauli transfer matrix of one operator [d, d] or of several [m, d, d].

    With `others`, it is the complex one of ρ → Σ operator · ρ · other†.
    """
    dim = operators.shape[-1]
    width, flat = dim.bit_length() - 1, operators.reshape(-1, dim * dim)
    right = flat if others is None else others.reshape(flat.shape)
    legs = (flat.T @ right.conj()).reshape((2,) * (4 * width))  # [out, in, out*, in*]
    pairs = [k + shift for k in range(2 * width) for shift in (0, 2 * width)]
    result = legs.transpose(pairs)
    for basis in [_BASIS.conj()] * width + [_BASIS] * width:  # each leg goes from first to last
        result = result.reshape(4, -1).T @ basis.T
    return (result.real if others is None else result).reshape(dim * dim, -1)


def permuted(matrices: np.ndarray, order: Sequence[int], dim: int) -> np.ndarray:
    """Rewrite little-endian matrices so that operand `order[0]` is the most significant digit."""
    width = len(order)
    rows = [width - operand for operand in order]
    legs = matrices.reshape(-1, *(dim,) * (2 * width))
    return legs.transpose(0, *rows, *(row + width for row in rows)).reshape(matrices.shape)


def summed_products(terms: np.ndarray) -> np.ndarray:
    """The little-endian matrix Σ_t ⊗_k terms[t, k], of one-qubit factors."""
    return functools.reduce(np.add, (functools.reduce(np.kron, term[::-1]) for term in terms))


@functools.cache
def swap_matrix(dim: int) -> np.ndarray:
    """Exchanges two sites."""
    return np.eye(dim * dim).reshape(dim, dim, -1).transpose(1, 0, 2).reshape(dim * dim, -1)


def sites_first(state: np.ndarray, dim: int, sites: Sequence[int]) -> np.ndarray:
    """A view with an axis for each site, which reshapes to the unfolding for the given ones."""
    count = (state.size.bit_length() - 1) // (dim // 2)
    axes = [count - 1 - site for site in reversed(sites)]
    return np.moveaxis(state.reshape((dim,) * count), axes, range(len(axes)))


def on_each_site(matrix: np.ndarray, unfolded: np.ndarray) -> np.ndarray:
    """Apply a square matrix to each site of an unfolding's rows. The result comes transposed."""
    rows, size = len(unfolded), len(matrix)
    for _ in range((rows.bit_length() - 1) // (size // 2)):  # each leg goes from first to last
        present_limits().check()
        unfolded = unfolded.reshape(size, -1).T @ matrix.T
    return unfolded.reshape(-1, rows)


def to_matrices(unfolded: np.ndarray) -> np.ndarray:
    """Turn each column of Pauli coefficients into a matrix: [column, ket, bra]."""
    width = len(unfolded).bit_length() // 2
    legs = on_each_site(PAULIS.reshape(4, 4).T / 2, unfolded).reshape(-1, *(2,) * (2 * width))
    legs = legs.transpose(0, *range(1, 2 * width, 2), *range(2, 2 * width + 1, 2))
    return legs.reshape(-1, 2**width, 2**width)


def to_paulis(matrices: np.ndarray) -> np.ndarray:
    """The inverse of `to_matrices`."""
    width = matrices.shape[1].bit_length() - 1
    pairs = [1 + k + shift for k in range(width) for shift in (0, width)]
    legs = matrices.reshape(-1, *(2,) * (2 * width)).transpose(*pairs, 0)
    return on_each_site(PAULIS.reshape(4, 4).conj(), legs.reshape(4**width, -1)).real.T


def schmidt_weights(vector: np.ndarray, sites: Sequence[int]) -> np.ndarray:
    """The eigenvalues of the reduced state of some sites, found on the smaller side of the cut."""
    matrix = sites_first(vector, 2, sites).reshape(1 << len(sites), -1)
    matrix = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    return np.linalg.eigvalsh(matrix @ matrix.conj().T)
