"""Builds the forms of channels from checked operators or Pauli strings, split into factors.

Channels of equal content are one object, so that a method prepares each of them once.
"""

import hashlib
from collections.abc import Sequence
from itertools import combinations
from weakref import WeakValueDictionary

import numpy as np

from qiskit_numu.noise import operators as algebra
from qiskit_numu.noise.forms import Channel, KrausChannel, PauliMixture, Placed

_CHANNELS: WeakValueDictionary[tuple, Channel] = WeakValueDictionary()


def kraus_factors(operators: np.ndarray, qubits: Sequence[int]) -> list[Placed]:
    """Return the channels that make up a complete set of operators, keeping their order."""
    operators = algebra.without_zeros(operators)
    parts: list[Placed] = []
    rest = list(qubits)
    for qubit in qubits:
        split = algebra.split_qubit(operators, rest.index(qubit)) if len(rest) > 1 else None
        if split is not None:
            parts += _dense(split[0], [qubit])
            operators = split[1]
            rest.remove(qubit)
    strings = algebra.as_paulis(operators) if len(rest) > 1 else None
    return parts + (_dense(operators, rest) if strings is None else pauli_factors(*strings, rest))


def pauli_factors(
    probabilities: np.ndarray, letters: np.ndarray, qubits: Sequence[int]
) -> list[Placed]:
    """Return the mixtures that make up a distribution over Pauli strings [m, qubit]."""
    letters, probabilities = letters[probabilities > 0], probabilities[probabilities > 0]
    support = np.flatnonzero(letters.any(axis=0))
    letters, probabilities = marginal(letters[:, support], probabilities / probabilities.sum())
    parts = []
    for group in independent_groups(letters, probabilities, larger=False):
        strings, weights = marginal(letters[:, group], probabilities)
        parts.append(Placed(_mixture(weights, strings), tuple(qubits[k] for k in support[group])))
    return parts


def generator_factors(rates: np.ndarray, letters: np.ndarray) -> list[Placed]:
    """Return one two-branch mixture for each generator of a Pauli-Lindblad channel."""
    if not (rates >= -1e-12).all():
        raise ValueError(
            f"Pauli-Lindblad rates must not be negative or NaN, got {rates.min()}: "
            "such a map is not a physical channel."
        )
    parts = []
    for flip, string in zip(-np.expm1(-2 * rates) / 2, letters, strict=True):
        support = np.flatnonzero(string)
        if flip > 0 and len(support):
            strings = np.array([0 * string[support], string[support]])
            mixture = _mixture(np.array([1 - flip, flip]), strings)
            parts.append(Placed(mixture, tuple(support.tolist())))
    return parts


def marginal(rows: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, in the order of first appearance, and the weight of each."""
    classes = _row_classes(rows)
    return rows[algebra.first_members(classes)], np.bincount(classes, probabilities)


def independent_groups(
    rows: np.ndarray, probabilities: np.ndarray, *, larger: bool
) -> list[list[int]]:
    """Partition the columns of distinct weighted rows into statistically independent groups.

    Single columns are always split off; groups of several are looked for only if `larger` is set.
    """
    columns = list(range(rows.shape[1]))
    if len(columns) < 2:
        return [columns] if columns else []
    groups = [[k] for k in columns if _is_independent(rows, probabilities, [k])]
    rest = [k for k in columns if [k] not in groups]
    if larger and len(rest) > 3:
        links = [
            pair
            for pair in combinations(rest, 2)
            if not _is_independent(*marginal(rows[:, list(pair)], probabilities), [0])
        ]
        groups += [g for g in connected(links) if _is_independent(rows, probabilities, g)]
        rest = [k for k in rest if not any(k in group for group in groups)]
    return sorted([*groups, rest] if rest else groups)


def connected(links: Sequence[Sequence[int]]) -> list[list[int]]:
    """Return the sorted groups of the items that the links join, directly or not."""
    group_of: dict[int, frozenset[int]] = {}
    for link in links:
        joined = frozenset(link).union(*(group_of.get(item, ()) for item in link))
        group_of.update(dict.fromkeys(joined, joined))
    return sorted(map(sorted, set(group_of.values())))


def _is_independent(rows: np.ndarray, probabilities: np.ndarray, group: list[int]) -> bool:
    """Return whether a group of columns is independent of all the others."""
    own = _row_classes(rows[:, group])
    if np.ptp(np.bincount(own)):  # if it is, each of its values is in equally many rows
        return False
    return algebra.is_independent(own, _row_classes(np.delete(rows, group, 1)), probabilities)


def _row_classes(rows: np.ndarray) -> np.ndarray:
    return algebra.number_by_appearance(map(tuple, rows.tolist()))


def _dense(operators: np.ndarray, qubits: Sequence[int]) -> list[Placed]:
    if algebra.is_identity(operators):
        return []
    operators = np.ascontiguousarray(operators, dtype=complex)
    return [Placed(_shared(KrausChannel(operators), operators), tuple(qubits))]


def _mixture(probabilities: np.ndarray, letters: np.ndarray) -> Channel:
    letters = np.ascontiguousarray(letters, dtype=np.uint8)
    return _shared(PauliMixture(probabilities, letters), probabilities, letters)


def _shared(channel: Channel, *arrays: np.ndarray) -> Channel:
    key = tuple((array.shape, hashlib.blake2b(array.tobytes()).digest()) for array in arrays)
    return _CHANNELS.setdefault(key, channel)
