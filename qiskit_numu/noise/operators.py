"""Algebra on sets of Kraus operators, held as little-endian arrays [operator, row, column]."""

import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import Operator

from qiskit_numu.linalg.qubits import COMMUTES, PAULIS, transfer_matrix
from qiskit_numu.noise import checks
from qiskit_numu.noise.forms import Channel, KrausChannel, PauliMixture

RESET = np.array([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], dtype=complex)

# An operator counts as a tensor product, or as a Pauli string, if it differs from one by at most
# this share of its largest entry. That allows for rounding, and discards no weak noise.
_MAX_RELATIVE_RESIDUAL = 1e-13


def as_matrix(value: Any) -> Any:
    """Return the matrix of a Qiskit operator or gate, and anything else unchanged."""
    if getattr(value, "num_qubits", None) is None:
        return value
    checks.check_dense(1, value.num_qubits)
    return Operator(value).data


@functools.cache
def commutation_signs(width: int) -> np.ndarray:
    """Return 1 for each pair of Pauli strings that commute, and −1 for the others."""
    return functools.reduce(np.kron, [COMMUTES] * width)


def pauli_weights(fidelities: np.ndarray) -> np.ndarray:
    """Return the weights w_P of the map ρ → Σ w_P PρP that scales each string by its fidelity."""
    width = len(fidelities).bit_length() // 2
    return commutation_signs(width) @ fidelities / 4**width


def pauli_letters(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return 0, 1, 2, 3 for I, X, Y, Z from the symplectic bits."""
    return (x.astype(np.uint8) ^ (3 * z.astype(np.uint8))).astype(np.uint8)


def number_by_appearance(keys: Iterable[Hashable]) -> np.ndarray:
    """Give equal keys one number, counting from 0 in the order of first appearance."""
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=np.intp)


def first_members(classes: np.ndarray) -> np.ndarray:
    """Return the position at which each class number first occurs."""
    return np.unique(classes, return_index=True)[1]


def is_independent(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> bool:
    """Return whether two ways to number distinct weighted items are statistically independent."""
    if (first.max() + 1) * (second.max() + 1) != len(weights):
        return False
    product = np.bincount(first, weights)[first] * np.bincount(second, weights)[second]
    return bool((np.abs(product / weights.sum() - weights) <= 1e-11 * weights).all())


def without_zeros(operators: np.ndarray) -> np.ndarray:
    """Drop the operators that vanish."""
    return operators[_weights(operators) > 1e-30]


def is_identity(operators: np.ndarray) -> bool:
    """Return whether every operator is a multiple of the identity."""
    scalars = operators[:, :1, :1] * np.eye(operators.shape[1])
    return bool(np.abs(operators - scalars).max() <= 1e-15)


def merge_proportional(operators: np.ndarray) -> np.ndarray:
    """Replace proportional operators by one, in the place and with the phase of the first."""
    operators = without_zeros(operators)
    weights = _weights(operators)
    classes = _proportional_classes(operators)
    firsts = first_members(classes)
    scales = np.sqrt(np.bincount(classes, weights) / weights[firsts])
    return operators[firsts] * scales[:, None, None]


def kron_sets(sets: Sequence[np.ndarray]) -> np.ndarray:
    """Return all tensor products of one operator per set; the first set is least significant."""
    result = sets[0]
    for high in sets[1:]:
        size = high.shape[1] * result.shape[1]
        result = high[:, None, :, None, :, None] * result[None, :, None, :, None, :]
        result = result.reshape(-1, size, size)
    return result


def kraus_operators(channel: Channel) -> np.ndarray:
    """Return a channel's operators as dense matrices."""
    if isinstance(channel, KrausChannel):
        return channel.operators
    checks.check_dense(*channel.paulis.shape)
    strings = [kron_sets(list(PAULIS[row, None]))[0] for row in channel.paulis]
    return np.sqrt(channel.probabilities)[:, None, None] * np.array(strings)


def compose_sets(before: np.ndarray, after: np.ndarray, positions: Sequence[int]) -> np.ndarray:
    """Return all products A·B, for B in `before` and A in `after` on the qubits at `positions`."""
    size = before.shape[1]
    width = checks.qubits_of(size)
    checks.check_dense(len(before) * len(after), width)
    if list(positions) == list(range(width)):
        return (after[None] @ before[:, None]).reshape(-1, size, size)
    axes = [width - position for position in reversed(positions)]
    front = list(range(1, len(axes) + 1))
    legs = np.moveaxis(before.reshape(-1, *(2,) * width, size), axes, front)
    product = after[None] @ legs.reshape(len(before), 1, after.shape[1], -1)
    return np.moveaxis(product.reshape(-1, *legs.shape[1:]), front, axes).reshape(-1, size, size)


def from_choi(choi: np.ndarray) -> np.ndarray:
    """Return minimal operators, heaviest first, for a Choi matrix in Qiskit's convention.

    Qiskit's own conversion drops weights below 1e-8, which would lose weak noise.
    """
    checks.finite_array(choi, "The channel")
    values, vectors = np.linalg.eigh(choi)
    if max(-values[0], np.abs(choi - choi.conj().T).max()) > checks.TOLERANCE:
        raise ValueError(
            "The channel is not completely positive, so it has no Kraus operators to sample."
        )
    keep = np.flatnonzero(values > 4e-15 * values[-1])[::-1]
    flat = (vectors[:, keep] * np.sqrt(values[keep])).T
    size = round(len(choi) ** 0.5)
    return (flat / _leading_phases(flat)[:, None]).reshape(-1, size, size).transpose(0, 2, 1)


def split_qubit(operators: np.ndarray, qubit: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return sets A on `qubit` and B on the rest if the operators are all the A_i ⊗ B_j."""
    count, size = operators.shape[:2]
    low, high = 2**qubit, size >> (qubit + 1)
    legs = operators.reshape(count, high, 2, low, high, 2, low)
    paired = legs.transpose(0, 2, 5, 1, 3, 4, 6).reshape(count, 4, -1)  # [operator, qubit, rest]
    each = np.arange(count)
    magnitudes = np.abs(paired).reshape(count, -1)
    row, column = np.divmod(magnitudes.argmax(axis=1), paired.shape[2])
    own = paired[each, :, column]
    rest = paired[each, row] / paired[each, row, column][:, None]
    residual = np.abs(paired - own[:, :, None] * rest[:, None, :]).max(axis=(1, 2))
    if (residual > _MAX_RELATIVE_RESIDUAL * magnitudes.max(axis=1)).any():
        return None
    own_class, rest_class = _proportional_classes(own), _proportional_classes(rest)
    if len(set(zip(own_class.tolist(), rest_class.tolist(), strict=True))) != count:
        return None
    if not is_independent(own_class, rest_class, _weights(operators)):
        return None
    # Reading each factor against one fixed partner keeps the relative phases as given.
    partner = rest[0] / _leading_phases(rest[:1])
    own_set = paired[_in_class_order(own_class, rest_class == 0)] @ partner.conj()
    rest_set = own_set[0].conj() @ paired[_in_class_order(rest_class, own_class == 0)]
    return _normalised(own_set, 2), _normalised(rest_set, size // 2)


def as_paulis(operators: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return (probabilities, letters [m, qubit]) if each operator is a scaled Pauli string."""
    count, size = operators.shape[:2]
    each, columns = np.arange(count)[:, None], np.arange(size)
    flips = np.abs(operators[:, :, 0]).argmax(axis=1)[:, None]
    entries = operators[each, flips ^ columns, columns]
    bits = 1 << np.arange(checks.qubits_of(size))
    z = (entries[:, bits] * entries[:, :1].conj()).real < 0
    signs = 1 - 2 * (np.bitwise_count((z @ bits)[:, None] & columns) & 1).astype(int)
    residual = operators.copy()
    residual[each, flips ^ columns, columns] -= signs * entries[:, :1]
    scales = np.abs(entries[:, 0])
    if (np.abs(residual).max(axis=(1, 2)) > _MAX_RELATIVE_RESIDUAL * scales).any():
        return None
    return scales**2, pauli_letters(flips & bits > 0, z)


def _weights(operators: np.ndarray) -> np.ndarray:
    flat = operators.reshape(len(operators), -1)
    return (flat.real**2 + flat.imag**2).sum(axis=1)


def _leading_phases(flat: np.ndarray) -> np.ndarray:
    """Return the phase of each row's first entry that is not small."""
    magnitudes = np.abs(flat)
    lead = (magnitudes > 0.37 * magnitudes.max(axis=1, keepdims=True)).argmax(axis=1)
    entries = flat[np.arange(len(flat)), lead]
    return entries / np.abs(entries)


def _proportional_classes(operators: np.ndarray) -> np.ndarray:
    """Give proportional operators one class number."""
    flat = operators.reshape(len(operators), -1)
    units = flat / (_leading_phases(flat) * np.sqrt(_weights(flat)))[:, None]
    rounded = np.rint(np.ascontiguousarray(units).view(float) * 1e12).astype(np.int64)
    return number_by_appearance(map(bytes, rounded))


def _in_class_order(classes: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.flatnonzero(chosen)[np.argsort(classes[chosen])]


def _normalised(flat: np.ndarray, size: int) -> np.ndarray:
    return flat.reshape(-1, size, size) * np.sqrt(size / _weights(flat).sum())


def decay_rates(channel: Channel) -> np.ndarray:
    """Return −log of the factor by which a channel shrinks a typical Pauli on each of its qubits.

    The other qubits are taken to be maximally mixed. A unitary on one qubit has the rate 0. Other
    than Pauli errors, a channel on several qubits counts only by how far it is from any unitary.
    """
    if isinstance(channel, PauliMixture):
        factors = np.tensordot(channel.probabilities, COMMUTES[channel.paulis], 1)
        squares = (factors[:, 1:] ** 2).mean(axis=1)
    elif channel.num_qubits == 1:
        squares = (transfer_matrix(channel.operators)[1:, 1:] ** 2).sum(keepdims=True)[0] / 3
    else:  # the purity of its Choi state is the mean squared factor of all Pauli strings
        flat = channel.operators.reshape(len(channel.operators), -1)
        purity = (abs(flat @ flat.conj().T) ** 2).sum() / flat.shape[1]
        squares = np.full(channel.num_qubits, purity ** (1 / channel.num_qubits))
    return np.asarray(-0.5 * np.log(np.clip(squares, 1e-4, 1.0)))
