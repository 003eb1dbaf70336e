"""Matrix forms of gates and channels. An MPDO uses the basis I, X, Y, Z over √2 on each qubit."""

import functools
from collections.abc import Sequence

import numpy as np

from qiskit_numu.noise.forms import Channel, KrausChannel
from qiskit_numu.noise.operators import PAULIS

_BASIS = PAULIS.reshape(4, 4) / np.sqrt(2)
NEGLIGIBLE = 1e-14  # a singular value, relative to the largest, that is rounding error


def width_of(channel: Channel) -> int:
    """How many qubits a channel acts on."""
    if isinstance(channel, KrausChannel):
        return channel.operators.shape[1].bit_length() - 1
    return channel.paulis.shape[1]


def transfer_matrix(operators: np.ndarray) -> np.ndarray:
    """The real Pauli transfer matrix of one operator [d, d] or of several [m, d, d]."""
    dim = operators.shape[-1]
    width, flat = dim.bit_length() - 1, operators.reshape(-1, dim * dim)
    legs = (flat.T @ flat.conj()).reshape((2,) * (4 * width))  # [out, in, out*, in*]
    pairs = [k + shift for k in range(2 * width) for shift in (0, 2 * width)]
    result = legs.transpose(pairs)
    for basis in [_BASIS.conj()] * width + [_BASIS] * width:  # each leg goes from first to last
        result = result.reshape(4, -1).T @ basis.T
    return result.real.reshape(dim * dim, -1)


def minimal_operators(operators: np.ndarray) -> np.ndarray:
    """The fewest operators of the same channel: orthogonal, and the heaviest first."""
    count, dim, _ = operators.shape
    flat = operators.reshape(count, -1)
    if count <= dim * dim and np.count_nonzero(abs(flat @ flat.conj().T) > 1e-16) == count:
        weights = np.sum(abs(flat) ** 2, axis=1)  # already so: keep their phases, as of Paulis
        if weights.min() > 1e-16:
            return operators[np.argsort(-weights, kind="stable")]
    _, values, rows = np.linalg.svd(flat, full_matrices=False)
    kept = values > 1e-8 * values[0]  # weights below 1e-16 are rounding error
    return (values[kept, None] * rows[kept]).reshape(-1, dim, dim)


def product_factors(operators: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The operators on its first and second qubit, if a two-qubit channel is a product."""
    legs = operators.reshape(-1, 2, 2, 2, 2)  # [k, out 1, out 0, in 1, in 0]
    first = legs.transpose(0, 1, 3, 2, 4).reshape(-1, 2, 2) / np.sqrt(2)
    second = legs.transpose(0, 2, 4, 1, 3).reshape(-1, 2, 2) / np.sqrt(2)
    product = np.kron(transfer_matrix(second), transfer_matrix(first))
    if abs(product - transfer_matrix(operators)).max() > NEGLIGIBLE:
        return None
    return minimal_operators(first), minimal_operators(second)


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
