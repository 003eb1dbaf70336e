"""Smaller sets of Kraus operators for the same channel."""

import numpy as np

from qiskit_numu.linalg.qubits import NEGLIGIBLE, transfer_matrix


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
