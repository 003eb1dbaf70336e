"""The quantities of the NUMU paper, for use on their own."""

from typing import Any

import numpy as np

from qiskit_numu.noise.checks import finite_array

_TOLERANCE = 1e-8
_IMPOSSIBLE = 1e-30  # an outcome with no more probability than this never happens


def post_channel_non_unitarity(kraus: Any, rho: Any) -> float:
    """Return how far from unitary the sampled operators act on a state, on average.

    With p_j = tr F_j ρ F_j†, this is Σ_j p_j ‖F_j†F_j / p_j − 1‖² over the outcomes that can
    occur. When all can, it equals Σ_j tr(F_j†F_j)² / p_j − d.

    Args:
        kraus: the operators F_j, as matrices [m, d, d] or a `quantum_info` channel.
        rho: the reduced state [d, d] of the channel's qubits, or a state vector [d].
    """
    operators = _read_kraus(kraus)
    return non_unitarity(operators, _read_state(rho, operators.shape[1]))


def non_unitarity(operators: np.ndarray, rho: np.ndarray) -> float:
    """`post_channel_non_unitarity`, without the checks of its arguments."""
    effects = operators.conj().transpose(0, 2, 1) @ operators
    probabilities = np.einsum("jab,ba->j", effects, rho).real
    possible = probabilities > _IMPOSSIBLE
    effects, probabilities = effects[possible], probabilities[possible]
    defects = effects - probabilities[:, None, None] * np.eye(len(rho))
    return float(np.sum(np.sum(abs(defects) ** 2, axis=(1, 2)) / probabilities))


def optimal_mixing(kraus: Any, rho: Any) -> np.ndarray:
    """Return the unitary u [m, m] whose F_j = Σ_k u[j, k] E_k have the most non-unitarity.

    For two operators it is the global maximum, in closed form. For more it is a local one.

    Args:
        kraus: the operators E_k, as matrices [m, d, d] or a `quantum_info` channel.
        rho: the reduced state [d, d] of the channel's qubits, or a state vector [d].
    """
    operators = _read_kraus(kraus)
    state = _read_state(rho, operators.shape[1])
    from qiskit_numu.unravelings.numu import numu_mixing  # imports Numba

    return numu_mixing(operators, state)


def effective_schmidt_rank(weights: Any, tolerance: float = 1e-4) -> float:
    """Return χ_eff = μ + σ / √ε, a bond dimension that drops no more than the weight ε.

    μ and σ are the mean and the standard deviation of the index, which counts from 1 at the
    largest weight.

    Args:
        weights: the squared Schmidt values of one bond, in any order. They are normalised here.
        tolerance: ε, above 0 and at most 1.
    """
    values = finite_array(weights, "weights")
    if values.ndim != 1 or not values.size:
        raise ValueError(f"weights must be a flat, non-empty list, got shape {values.shape}.")
    largest = values.real.max()
    if not largest > 0 or max(-values.real.min(), abs(values.imag).max()) > _TOLERANCE * largest:
        raise ValueError(
            "weights must be squared Schmidt values: real, not negative, and not all zero."
        )
    if not 0 < tolerance <= 1:
        raise ValueError(f"tolerance must be above 0 and at most 1, got {tolerance!r}.")
    ordered = np.sort(values.real.clip(0) / largest)[::-1]
    return float(entanglement_fields(ordered, tolerance)[2])


def entanglement_fields(weights: np.ndarray, tolerance: float) -> np.ndarray:
    """The `ENTANGLEMENT_FIELDS` [..., field] of squared Schmidt values [..., k], largest first."""
    p, index = weights / weights.sum(axis=-1, keepdims=True), np.arange(weights.shape[-1])
    mean = p @ index
    rank = 1 + mean + np.sqrt((p * (index - mean[..., None]) ** 2).sum(axis=-1) / tolerance)
    entropy, purity = (p * np.log2(p + (p == 0))).sum(axis=-1), (p * p).sum(axis=-1)
    return np.stack([abs(entropy), abs(np.log2(purity)), rank, (p > 0).sum(axis=-1)], axis=-1)


def _read_kraus(kraus: Any) -> np.ndarray:
    if hasattr(kraus, "to_quantumchannel"):  # an Aer error
        kraus = kraus.to_quantumchannel()
    if hasattr(kraus, "is_cptp"):  # only a Kraus object holds its operators as they are
        if not kraus.is_cptp():
            raise ValueError("kraus must be a completely positive, trace-preserving channel.")
        kraus = kraus.data if isinstance(kraus.data, list) else kraus.to_instruction().params
    operators = finite_array(kraus, "kraus")
    if operators.ndim == 2:
        operators = operators[None]
    if operators.ndim != 3 or operators.shape[1] != operators.shape[2] or not operators.size:
        raise ValueError(f"kraus must be square matrices [m, d, d], got shape {operators.shape}.")
    total = np.einsum("kab,kac->bc", operators.conj(), operators)
    defect = abs(total - np.eye(len(total))).max()
    if defect > _TOLERANCE:
        raise ValueError(
            f"The Kraus operators do not sum to the identity: Σ E†E is off by {defect:.2g}."
        )
    return operators


def _read_state(rho: Any, dim: int) -> np.ndarray:
    state = finite_array(rho, "rho")
    if state.shape == (dim,):
        state = np.outer(state, state.conj())
    if state.shape != (dim, dim):
        raise ValueError(
            f"rho must be the reduced state of the channel's qubits, of shape ({dim}, {dim}), "
            f"got shape {state.shape}."
        )
    defects = abs(state - state.conj().T).max(), abs(state.trace() - 1)
    if max(*defects, -np.linalg.eigvalsh(state)[0]) > _TOLERANCE:
        raise ValueError("rho must be a density matrix: Hermitian, positive and of trace 1.")
    return state
