"""Multiplies out a mixture of small circuits, the form of Aer's `QuantumError`.

The qubits fall into clusters that no instruction joins. What a branch does to one cluster is a
word: a sequence of steps. Clusters whose words are drawn independently become separate channels,
so that a wide product of small errors never becomes a wide matrix.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit

from qiskit_numu.linalg.qubits import PAULIS
from qiskit_numu.noise import checks, factors
from qiskit_numu.noise import operators as algebra
from qiskit_numu.noise.forms import Placed

# A step is (index of an operator set, qubits). Sets 0 to 3 are the Paulis, and 4 is a reset.
Step = tuple[int, tuple[int, ...]]
Word = tuple[Step, ...]
Nested = Callable[[Any], Sequence[Placed] | None]

_LETTERS = {"id": 0, "x": 1, "y": 2, "z": 3}


# A sure sequence of steps is multiplied out up to this width. Beyond it they are applied in turn.
_MAX_FUSED_QUBITS = 3


def mixture_factors(
    circuits: Sequence[QuantumCircuit], probabilities: Any, nested: Nested
) -> list[Placed]:
    """Return the channels equal to running one of the circuits, drawn with those probabilities.

    `nested` gives the parts of an instruction that is itself a channel, and None for any other.
    """
    weights = checks.check_distribution(probabilities, "An error's probabilities")
    width = max(circuit.num_qubits for circuit in circuits)
    reader = _Reader(nested)
    branches = [
        tuple(reader.steps(circuit, range(circuit.num_qubits)))
        for circuit, weight in zip(circuits, weights, strict=True)
        if weight > 0
    ]
    weights = weights[weights > 0]
    if all(index < 4 for branch in branches for index, _ in branch):
        return factors.pauli_factors(weights, _pauli_strings(branches, width), range(width))
    return _general_factors(branches, weights, reader.sets)


class _Reader:
    """Turns circuits into steps, and collects the distinct operator sets that they use."""

    def __init__(self, nested: Nested) -> None:
        self._nested = nested
        self.sets: list[np.ndarray] = [*PAULIS[:, None], algebra.RESET]
        self._known: dict[tuple, int] = {}

    def steps(self, circuit: QuantumCircuit, outer: Sequence[int]) -> Iterator[Step]:
        position = dict(zip(circuit.qubits, outer, strict=True))
        for instruction in circuit.data:
            name = instruction.name
            qubits = tuple([position[qubit] for qubit in instruction.qubits])
            if name in _LETTERS and instruction.is_standard_gate():
                if name != "id":
                    yield _LETTERS[name], qubits
            elif name == "reset":
                yield 4, qubits
            elif name == "pauli":
                for letter, qubit in zip(instruction.params[0][::-1], qubits, strict=True):
                    if letter != "I":
                        yield "IXYZ".index(letter), (qubit,)
            elif name == "kraus":
                yield self._index(instruction.params, qubits), qubits
            elif qubits and name not in ("barrier", "delay"):
                yield from self._other_steps(instruction.operation, qubits)

    def _other_steps(self, operation: Any, qubits: tuple[int, ...]) -> Iterator[Step]:
        if getattr(operation, "is_parameterized", bool)():
            raise ValueError(f"'{operation.name}' has unbound parameters: bind them in the error.")
        nested = self._nested(operation)
        has_matrix = isinstance(operation, Gate) and hasattr(operation, "__array__")
        if nested is not None:
            for channel, positions in nested:
                on = tuple(qubits[k] for k in positions)
                yield self._index(algebra.kraus_operators(channel), on), on
        elif has_matrix or not hasattr(operation, "definition"):
            yield self._index([algebra.as_matrix(operation)], qubits), qubits
        elif operation.definition is not None and not operation.num_clbits:
            yield from self.steps(operation.definition, qubits)
        else:
            raise ValueError(
                f"The instruction '{operation.name}' cannot be part of a channel: "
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


def _pauli_strings(branches: Sequence[Word], width: int) -> np.ndarray:
    strings = [[0] * width for _ in branches]
    for string, branch in zip(strings, branches, strict=True):
        for letter, (qubit,) in branch:
            string[qubit] ^= letter  # the product of two Paulis, up to a phase
    return np.array(strings, dtype=np.uint8)


def _general_factors(
    branches: Sequence[Word], weights: np.ndarray, sets: Sequence[np.ndarray]
) -> list[Placed]:
    clusters = factors.connected(list({qubits for branch in branches for _, qubits in branch}))
    words: list[list[Word]] = []  # [cluster][word number]
    columns = []
    for cluster in clusters:
        own = [tuple([step for step in branch if step[1][0] in cluster]) for branch in branches]
        words.append(list(dict.fromkeys(own)))
        columns.append(algebra.number_by_appearance(own))
    rows, weights = factors.marginal(np.array(columns).T, weights)
    parts = []
    for group in factors.independent_groups(rows, weights, blocks=True):
        choices, chances = factors.marginal(rows[:, group], weights)
        parts += _group_factors(
            [clusters[k] for k in group], [words[k] for k in group], choices, chances, sets
        )
    return parts


def _group_factors(
    clusters: list[list[int]],
    words: list[list[Word]],
    choices: np.ndarray,
    chances: np.ndarray,
    sets: Sequence[np.ndarray],
) -> list[Placed]:
    """Return the channels of clusters that draw their words together: choices[branch, cluster]."""
    qubits = [qubit for cluster in clusters for qubit in cluster]
    if all(index < 4 for own in words for word in own for index, _ in word):
        branches = [sum((own[k] for own, k in zip(words, row, strict=True)), ()) for row in choices]
        strings = _pauli_strings(branches, max(qubits) + 1)
        return factors.pauli_factors(chances, strings[:, qubits], qubits)
    if len(choices) == 1 and len(qubits) > _MAX_FUSED_QUBITS:
        steps = [step for own in words for step in own[0]]
        return [part for index, on in steps for part in factors.kraus_factors(sets[index], on)]
    checks.check_dense(len(choices), len(qubits))
    products = [
        [_multiply(word, cluster, sets) for word in own]
        for cluster, own in zip(clusters, words, strict=True)
    ]
    picks = [[own[k] for own, k in zip(products, row, strict=True)] for row in choices.tolist()]
    counts = [math.prod(map(len, pick)) for pick in picks]
    checks.check_dense(sum(counts), len(qubits))
    operators = np.concatenate([algebra.kron_sets(pick) for pick in picks])
    operators = operators * np.repeat(np.sqrt(chances), counts)[:, None, None]
    return factors.kraus_factors(algebra.merge_proportional(operators), qubits)


def _multiply(word: Word, cluster: list[int], sets: Sequence[np.ndarray]) -> np.ndarray:
    size = 2 ** len(cluster)
    operators = np.eye(size, dtype=complex)[None]
    for index, qubits in word:
        operators = algebra.compose_sets(operators, sets[index], list(map(cluster.index, qubits)))
        if len(operators) > size**2:
            operators = algebra.merge_proportional(operators)
        if len(operators) > 16 * size**2:  # a long word would otherwise grow exponentially
            flat = operators.transpose(0, 2, 1).reshape(len(operators), -1)
            operators = algebra.from_choi(flat.T @ flat.conj())
    return operators
