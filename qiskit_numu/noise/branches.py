"""Multiplies out a mixture of small circuits, the form of Aer's `QuantumError`.

Each circuit is a *branch*, and is read as a *word*: a sequence of *moves*, each a set of Kraus
operators on some qubits. The qubits fall into *clusters* that no move joins. Clusters whose words
are drawn independently become separate channels, so that a wide product of small errors never
becomes a wide matrix.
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
from qiskit_numu.noise.keys import is_namesake

# A move is (index of a set of operators, qubits). The Paulis come first, and then the reset.
Move = tuple[int, tuple[int, ...]]
Word = tuple[Move, ...]
Nested = Callable[[Any], Sequence[Placed] | None]

_LETTERS = {"id": 0, "x": 1, "y": 2, "z": 3}
STANDARD_SETS = (*PAULIS[:, None], algebra.RESET)
RESET_MOVE = 4
_READ_BY_NAME = ("reset", "pauli", "kraus", "barrier", "delay")  # the last two do nothing
# A word with no alternative is multiplied out up to this width. Beyond it, its moves act in turn.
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
        tuple(reader.moves(circuit, range(circuit.num_qubits)))
        for circuit, weight in zip(circuits, weights, strict=True)
        if weight > 0
    ]
    return word_factors(branches, weights[weights > 0], reader.sets, width)


def word_factors(
    branches: Sequence[Word], weights: np.ndarray, sets: Sequence[np.ndarray], width: int
) -> list[Placed]:
    """Likewise for words, whose moves are indices into `sets`."""
    if all(index < RESET_MOVE for branch in branches for index, _ in branch):
        return factors.pauli_factors(weights, _pauli_strings(branches, width), range(width))
    return _general_factors(branches, weights, sets)


class _Reader:
    """Turns circuits into moves, and collects the distinct operator sets that they use."""

    def __init__(self, nested: Nested) -> None:
        self._nested = nested
        self.sets: list[np.ndarray] = list(STANDARD_SETS)
        self._known: dict[tuple, int] = {}

    def moves(self, circuit: QuantumCircuit, outer: Sequence[int]) -> Iterator[Move]:
        position = dict(zip(circuit.qubits, outer, strict=True))
        for instruction in circuit.data:
            name = instruction.name
            qubits = tuple([position[qubit] for qubit in instruction.qubits])
            if name in _LETTERS and instruction.is_standard_gate():
                if name != "id":
                    yield _LETTERS[name], qubits
            elif name not in _READ_BY_NAME or is_namesake(instruction.operation):
                yield from self._other_moves(instruction.operation, qubits) if qubits else ()
            elif name == "reset":
                yield RESET_MOVE, qubits
            elif name == "pauli":
                for letter, qubit in zip(instruction.params[0][::-1], qubits, strict=True):
                    if letter != "I":
                        yield "IXYZ".index(letter), (qubit,)
            elif name == "kraus":
                yield self._index(instruction.params, qubits), qubits

    def _other_moves(self, instruction: Any, qubits: tuple[int, ...]) -> Iterator[Move]:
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
            yield from self.moves(instruction.definition, qubits)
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
        own = [tuple([move for move in branch if move[1][0] in cluster]) for branch in branches]
        words.append(list(dict.fromkeys(own)))
        columns.append(algebra.number_by_appearance(own))
    rows, weights = factors.marginal(np.array(columns).T, weights)
    parts = []
    for group in factors.independent_groups(rows, weights, larger=True):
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
    if all(index < RESET_MOVE for own in words for word in own for index, _ in word):
        branches = [sum((own[k] for own, k in zip(words, row, strict=True)), ()) for row in choices]
        strings = _pauli_strings(branches, max(qubits) + 1)
        return factors.pauli_factors(chances, strings[:, qubits], qubits)
    if len(choices) == 1 and len(qubits) > _MAX_FUSED_QUBITS:
        moves = [move for own in words for move in own[0]]
        return [part for index, on in moves for part in factors.kraus_factors(sets[index], on)]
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
