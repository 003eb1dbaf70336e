"""Matrices on a few qubits. A density operator has the basis I, X, Y, Z over √2 on each."""

import functools
from collections.abc import Sequence

import numpy as np

# The one-qubit operators that observables are made of: the Paulis, and their eigenprojectors.
LETTERS = "IXYZ01+-rl"
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LETTER_MATRICES = np.array(
    [*PAULIS, *((PAULIS[0] + sign * PAULIS[k]) / 2 for k in (3, 1, 2) for sign in (1, -1))]
)
# [letter, Pauli]: each letter as a sum of Paulis.
LETTER_PAULIS = np.einsum("lab,pba->lp", LETTER_MATRICES, PAULIS).real.copy() / 2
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


@functools.cache
def swap_matrix(dim: int) -> np.ndarray:
    """Exchanges two sites."""
    return np.eye(dim * dim).reshape(dim, dim, -1).transpose(1, 0, 2).reshape(dim * dim, -1)
