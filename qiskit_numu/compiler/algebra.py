"""Matrix forms of gates and channels. An MPDO uses the basis I, X, Y, Z over √2 on each qubit."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qiskit_numu.compiler.operations import Bindable
from qiskit_numu.engine.program import LETTER_MATRICES
from qiskit_numu.noise.forms import Channel, KrausChannel

PAULIS = LETTER_MATRICES[:4]
NEGLIGIBLE = 1e-14  # a singular value, relative to the largest, that is rounding error


def lazily(function: Callable[..., Any], *arguments: Bindable) -> Any:
    """Call a function now if its arguments are arrays, else once the parameters have values."""
    if not any(map(callable, arguments)):
        return function(*arguments)
    return lambda values: function(*(bind(argument, values) for argument in arguments))


def bind(bindable: Any, values: np.ndarray) -> Any:
    """What something is at these parameter values."""
    return bindable(values) if callable(bindable) else bindable


def pauli_string(letters: Sequence[int]) -> np.ndarray:
    """The little-endian matrix of a Pauli string."""
    return functools.reduce(np.kron, PAULIS[list(letters)[::-1]])


@functools.cache
def _pauli_basis(num_qubits: int) -> np.ndarray:
    """Unitary [string, element]; the strings' digits are little-endian too."""
    strings = [pauli_string(letters[::-1]) for letters in np.ndindex((4,) * num_qubits)]
    return np.reshape(strings, (4**num_qubits, -1)) / 2 ** (num_qubits / 2)


def kraus_operators(channel: Channel) -> np.ndarray:
    """A channel's operators [m, d, d]."""
    if isinstance(channel, KrausChannel):
        return channel.operators
    strings = np.array([pauli_string(letters) for letters in channel.paulis])
    return np.sqrt(channel.probabilities)[:, None, None] * strings


def width_of(channel: Channel) -> int:
    """How many qubits a channel acts on."""
    if isinstance(channel, KrausChannel):
        return channel.operators.shape[1].bit_length() - 1
    return channel.paulis.shape[1]


def transfer_matrix(operators: np.ndarray) -> np.ndarray:
    """The real Pauli transfer matrix of one operator [d, d] or of several [m, d, d]."""
    dim = operators.shape[-1]
    flat, basis = operators.reshape(-1, dim * dim), _pauli_basis(dim.bit_length() - 1)
    natural = (flat.T @ flat.conj()).reshape((dim,) * 4).transpose(0, 2, 1, 3)
    return (basis.conj() @ natural.reshape(dim * dim, -1) @ basis.T).real


def minimal_operators(operators: np.ndarray) -> np.ndarray:
    """The fewest operators of the same channel: orthogonal, and the heaviest first."""
    count, dim, _ = operators.shape
    _, values, rows = np.linalg.svd(operators.reshape(count, -1), full_matrices=False)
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
