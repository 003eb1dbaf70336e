"""Splits a channel into *factors*: channels on fewer qubits that act independently.

Kraus operators are little-endian arrays [m, d, d]. Pauli strings are arrays [m, qubit] with 0, 1,
2, 3 for I, X, Y, Z. A qubit splits off Kraus operators if they are all the products A_i ⊗ B_j, and
off Pauli strings if its letter is statistically independent of the others.

Aer's `QuantumError` is a mixture of small circuits, its *branches*. Each is read as a sequence of
*steps*, and a step is a set of Kraus operators on some qubits. The qubits fall into *clusters* that
no step joins. Clusters whose sequences are drawn independently become separate factors, so that a
wide product of small errors never becomes a wide matrix.

Factors of equal content are one object, so that a method prepares each of them once.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit

from qiskit_numu.linalg.qubits import PAULIS
from qiskit_numu.noise import checks
from qiskit_numu.noise import operators as algebra
from qiskit_numu.noise.forms import Channel, KrausChannel, PauliMixture, Placed
from qiskit_numu.noise.tables import is_namesake

# A step is (index of a set of operators, qubits). A list of sets starts with `STANDARD_SETS`, so
# the indices 0 to 3 are the Paulis, and 4 is the reset.
Step = tuple[int, tuple[int, ...]]
Steps = tuple[Step, ...]
Nested = Callable[[Any], Sequence[Placed] | None]

_LETTERS = {"id": 0, "x": 1, "y": 2, "z": 3}
STANDARD_SETS = (*PAULIS[:, None], algebra.RESET)
RESET_INDEX = 4
_READ_BY_NAME = ("reset", "pauli", "kraus", "barrier", "delay")  # the last two do nothing
# A single branch is multiplied out up to this width. Beyond it, its steps stay separate channels.
_MAX_FUSED_QUBITS = 3
_CHANNELS: WeakValueDictionary[tuple, Channel] = WeakValueDictionary()


def kraus_factors(operators: np.ndarray, qubits: Sequence[int]) -> list[Placed]:
    """Return the channels that make up a complete set of operators, keeping their order."""
    operators = algebra.without_zeros(operators)
    parts: list[Placed] = []
    rest = list(qubits)
    for qubit in qubits:
        split = algebra.split_qubit(operators, rest.index(qubit)) if len(rest) > 1 else None
        if split is not None:
            parts += _kraus_factor(split[0], [qubit])
            operators = split[1]
            rest.remove(qubit)
    strings = algebra.as_paulis(operators) if len(rest) > 1 else None
    others = _kraus_factor(operators, rest) if strings is None else pauli_factors(*strings, rest)
    return parts + others


def pauli_factors(
    probabilities: np.ndarray, letters: np.ndarray, qubits: Sequence[int]
) -> list[Placed]:
    """Return the mixtures that make up a distribution over Pauli strings [m, qubit]."""
    letters, probabilities = letters[probabilities > 0], probabilities[probabilities > 0]
    support = np.flatnonzero(letters.any(axis=0))
    letters, probabilities = _marginal(letters[:, support], probabilities / probabilities.sum())
    parts = []
    for group in _independent_groups(letters, probabilities, larger=False):
        strings, weights = _marginal(letters[:, group], probabilities)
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


def mixture_factors(
    circuits: Sequence[QuantumCircuit], probabilities: Any, nested: Nested
) -> list[Placed]:
    """Return the channels equal to running one of the circuits, drawn with those probabilities.

    `nested` gives the parts of an instruction that is itself a channel, and None for any other.
    """
    weights = checks.check_distribution(probabilities, "An error's probabilities")
    width = max(circuit.num_qubits for circuit in circuits)
    reader = _StepReader(nested)
    branches = [
        tuple(reader.steps(circuit, range(circuit.num_qubits)))
        for circuit, weight in zip(circuits, weights, strict=True)
        if weight > 0
    ]
    return branch_factors(branches, weights[weights > 0], reader.sets, width)


def branch_factors(
    branches: Sequence[Steps], weights: np.ndarray, sets: Sequence[np.ndarray], width: int
) -> list[Placed]:
    """Return the channels equal to a mixture of branches, whose steps index into `sets`."""
    if all(index < RESET_INDEX for branch in branches for index, _ in branch):
        return pauli_factors(weights, _pauli_strings(branches, width), range(width))
    return _general_factors(branches, weights, sets)


class _StepReader:
    """Turns circuits into steps, and collects the distinct operator sets that they use."""

    def __init__(self, nested: Nested) -> None:
        self._nested = nested
        self.sets: list[np.ndarray] = list(STANDARD_SETS)
        self._known: dict[tuple, int] = {}

    def steps(self, circuit: QuantumCircuit, outer: Sequence[int]) -> Iterator[Step]:
        position = dict(zip(circuit.qubits, outer, strict=True))
        for instruction in circuit.data:
            name = instruction.name
            qubits = tuple([position[qubit] for qubit in instruction.qubits])
            if name in _LETTERS and instruction.is_standard_gate():
                if name != "id":
                    yield _LETTERS[name], qubits
            elif name not in _READ_BY_NAME or is_namesake(instruction.operation):
                yield from self._other_steps(instruction.operation, qubits) if qubits else ()
            elif name == "reset":
                yield RESET_INDEX, qubits
            elif name == "pauli":
                for letter, qubit in zip(instruction.params[0][::-1], qubits, strict=True):
                    if letter != "I":
                        yield "IXYZ".index(letter), (qubit,)
            elif name == "kraus":
                yield self._index(instruction.params, qubits), qubits

    def _other_steps(self, instruction: Any, qubits: tuple[int, ...]) -> Iterator[Step]:
        if getattr(instruction, "is_parameterized", bool)():
            raise ValueError(
                f"'{instruction.name}' has unbound parameters: bind them in the error."
            )
        nested = self._nested(instruction)
        has_matrix = isinstance(instruction, Gate) and hasattr(instruction, "__array__")
        if nested is not None:
            for channel, positions in nested:
                on = tuple(qubits[k] for k in positions)
                yield self._index(algebra.kraus_operators(channel), on), on
        elif has_matrix or not hasattr(instruction, "definition"):
            yield self._index([algebra.as_matrix(instruction)], qubits), qubits
        elif instruction.definition is not None and not instruction.num_clbits:
            yield from self.steps(instruction.definition, qubits)
        else:
            raise ValueError(
                f"The instruction '{instruction.name}' cannot be part of a channel: "
                "only gates, resets and Kraus channels can."
            )

    def _index(self, matrices: Any, qubits: tuple[int, ...]) -> int:
        key = tuple([np.asarray(matrix, dtype=complex).tobytes() for matrix in matrices])
        if key not in self._known:
            self._known[key] = len(self.sets)
            self.sets.append(checks.check_kraus(matrices))
        index = self._known[key]
        if self.sets[index].shape[1] != 2 ** len(qubits):
            raise ValueError(
                f"Kraus operators of shape {self.sets[index].shape[1:]} cannot act on "
                f"{len(qubits)} qubit(s)."
            )
        return index


def _pauli_strings(branches: Sequence[Steps], width: int) -> np.ndarray:
    strings = [[0] * width for _ in branches]
    for string, branch in zip(strings, branches, strict=True):
        for letter, (qubit,) in branch:
            string[qubit] ^= letter  # the product of two Paulis, up to a phase
    return np.array(strings, dtype=np.uint8)


def _general_factors(
    branches: Sequence[Steps], weights: np.ndarray, sets: Sequence[np.ndarray]
) -> list[Placed]:
    clusters = _connected(list({qubits for branch in branches for _, qubits in branch}))
    sequences: list[list[Steps]] = []  # [cluster][sequence number]
    columns = []
    for cluster in clusters:
        own = [tuple([step for step in branch if step[1][0] in cluster]) for branch in branches]
        sequences.append(list(dict.fromkeys(own)))
        columns.append(algebra.number_by_appearance(own))
    rows, weights = _marginal(np.array(columns).T, weights)
    parts = []
    for group in _independent_groups(rows, weights, larger=True):
        choices, chances = _marginal(rows[:, group], weights)
        own_clusters, own_sequences = [clusters[k] for k in group], [sequences[k] for k in group]
        parts += _group_factors(own_clusters, own_sequences, choices, chances, sets)
    return parts


def _group_factors(
    clusters: list[list[int]],
    sequences: list[list[Steps]],
    choices: np.ndarray,
    chances: np.ndarray,
    sets: Sequence[np.ndarray],
) -> list[Placed]:
    """Return the channels of correlated clusters. choices[branch, cluster] picks a sequence."""
    qubits = [qubit for cluster in clusters for qubit in cluster]
    if all(index < RESET_INDEX for own in sequences for sequence in own for index, _ in sequence):
        branches = [
            sum((own[k] for own, k in zip(sequences, row, strict=True)), ()) for row in choices
        ]
        strings = _pauli_strings(branches, max(qubits) + 1)
        return pauli_factors(chances, strings[:, qubits], qubits)
    if len(choices) == 1 and len(qubits) > _MAX_FUSED_QUBITS:
        steps = [step for own in sequences for step in own[0]]
        return [part for index, on in steps for part in kraus_factors(sets[index], on)]
    checks.check_dense(len(choices), len(qubits))
    products = [
        [_multiply(sequence, cluster, sets) for sequence in own]
        for cluster, own in zip(clusters, sequences, strict=True)
    ]
    picks = [[own[k] for own, k in zip(products, row, strict=True)] for row in choices.tolist()]
    counts = [math.prod(map(len, pick)) for pick in picks]
    checks.check_dense(sum(counts), len(qubits))
    operators = np.concatenate([algebra.kron_sets(pick) for pick in picks])
    operators = operators * np.repeat(np.sqrt(chances), counts)[:, None, None]
    return kraus_factors(algebra.merge_proportional(operators), qubits)


def _multiply(sequence: Steps, cluster: list[int], sets: Sequence[np.ndarray]) -> np.ndarray:
    size = 2 ** len(cluster)
    operators = np.eye(size, dtype=complex)[None]
    for index, qubits in sequence:
        operators = algebra.compose_sets(operators, sets[index], list(map(cluster.index, qubits)))
        if len(operators) > size**2:
            operators = algebra.merge_proportional(operators)
        if len(operators) > 16 * size**2:  # a long sequence would otherwise grow exponentially
            flat = operators.transpose(0, 2, 1).reshape(len(operators), -1)
            operators = algebra.from_choi(flat.T @ flat.conj())
    return operators


def _marginal(rows: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, in the order of first appearance, and the weight of each."""
    classes = _row_classes(rows)
    return rows[algebra.first_members(classes)], np.bincount(classes, probabilities)


def _independent_groups(
    rows: np.ndarray, probabilities: np.ndarray, *, larger: bool
) -> list[list[int]]:
    """Partition the columns of distinct weighted rows into statistically independent groups.

    Single columns are always split off; groups of several are looked for only if `larger` is set.
    """
    columns = list(range(rows.shape[1]))
    groups = [[k] for k in columns if _is_independent(rows, probabilities, [k])]
    rest = [k for k in columns if [k] not in groups]
    if larger and len(rest) > 3:
        links = [
            pair
            for pair in combinations(rest, 2)
            if not _is_independent(*_marginal(rows[:, list(pair)], probabilities), [0])
        ]
        groups += [g for g in _connected(links) if _is_independent(rows, probabilities, g)]
        rest = [k for k in rest if not any(k in group for group in groups)]
    return sorted([*groups, rest] if rest else groups)


def _connected(links: Sequence[Sequence[int]]) -> list[list[int]]:
    """Return the sorted groups of the items that the links join, directly or not."""
    group_of: dict[int, frozenset[int]] = {}
    for link in links:
        joined = frozenset(link).union(*(group_of.get(item, ()) for item in link))
        group_of.update(dict.fromkeys(joined, joined))
    return sorted(map(sorted, set(group_of.values())))


def _is_independent(rows: np.ndarray, probabilities: np.ndarray, group: list[int]) -> bool:
    """Return whether a group of columns is independent of all the others."""
    own, others = _row_classes(rows[:, group]), _row_classes(np.delete(rows, group, 1))
    return algebra.is_independent(own, others, probabilities)


def _row_classes(rows: np.ndarray) -> np.ndarray:
    return algebra.number_by_appearance(map(tuple, rows.tolist()))


def _kraus_factor(operators: np.ndarray, qubits: Sequence[int]) -> list[Placed]:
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
