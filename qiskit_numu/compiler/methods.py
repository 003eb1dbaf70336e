"""How each method turns gates, channels, measurements and resets into items."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qiskit_numu.compiler import algebra, strings
from qiskit_numu.compiler.bindings import apply
from qiskit_numu.compiler.items import Choice, Draw, Item, Map, Wide
from qiskit_numu.compiler.multiplexers import blocks_of
from qiskit_numu.compiler.operations import Bindable, Gate, Measure, Noise, ProductSum, Reset
from qiskit_numu.compiler.strings import String
from qiskit_numu.compiler.unravel import name_of, unravel
from qiskit_numu.engine.program import KRAUS, LETTER_MATRICES, UNITARIES, Load
from qiskit_numu.engine.unravelings import Unraveling
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.noise.operators import RESET, kraus_operators

_PROJECTORS = LETTER_MATRICES[4:6]
_MAX_DENSE_MPDO_WIDTH = 6
_HIGH_RANK = 32  # of a gate's string; its tensors for an MPDO grow with the fourth power
_BLOCKS_PER_PART = 128  # a multiplexer with only so many blocks in use has a rank of 17 at most


class Method:
    """What the two methods share. One object serves one compilation."""

    dim: int
    unraveling: str

    def __init__(self) -> None:
        self.substitutes: set[str] = set()
        self._remembered: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def items(self, operation: Gate | ProductSum | Noise | Measure | Reset) -> Sequence[Item]:
        """What an operation amounts to, in order."""
        raise NotImplementedError

    def load(self, tensors: Sequence[np.ndarray]) -> Load:
        """The host call that sets the state to an MPS."""
        raise NotImplementedError

    def once(self, source: Any, key: Any, make: Callable[[], Any]) -> Any:
        """Remember something derived from an object, since circuits repeat their gates."""
        found = self._remembered.get((id(source), key))
        if found is None:
            found = self._remembered[id(source), key] = (source, make())
        return found[1]

    def string_of(self, matrix: Bindable, order: Sequence[int], dim: int) -> String:
        """A dense operator as a string."""
        return self.once(
            matrix, tuple(order), lambda: strings.from_matrix(_bound(matrix), order, dim)
        )

    def rank_bits(self, item: Map, is_sharp: bool = True) -> float:
        """log2 of a map's operator Schmidt rank, or a bound on it that costs nothing."""
        if len(item.qubits) > 2 or not is_sharp:
            return len(item.qubits) * math.log2(self.dim)
        return math.log2(len(self.string_of(item.matrix, (0, 1), self.dim)[1]))

    def _pure_string(self, operation: Gate | ProductSum, order: Sequence[int]) -> String:
        if isinstance(operation, Gate):
            return self.string_of(operation.matrix, order, 2)
        terms = _bound(operation.terms)
        return self.once(terms, tuple(order), lambda: _string_of_terms(terms, order))


def _string_of_terms(terms: np.ndarray, order: Sequence[int]) -> String:
    blocks = blocks_of(terms)
    if blocks is None:
        return strings.from_terms(terms, order)
    return strings.from_blocks(blocks, order)


def _bound(array: Bindable) -> np.ndarray:
    assert not callable(array), "A circuit whose ranks matter is bound before it is compiled."
    return array


def _is_dense(operation: Gate | ProductSum) -> bool:
    """A string is best for three qubits, but the ranks of a wider matrix outgrow the matrix."""
    width = len(operation.qubits)
    return width <= 2 or (width > 3 and isinstance(operation, Gate))


def _check_mpdo_width(qubits: tuple[int, ...]) -> None:
    if len(qubits) > _MAX_DENSE_MPDO_WIDTH:
        raise ValueError(
            f"method='mpdo' takes dense gates and channels on up to {_MAX_DENSE_MPDO_WIDTH} "
            f"qubits, and one here acts on {len(qubits)}. Transpile it to smaller gates, or use "
            "method='trajectory'."
        )


def _dense_matrix(operation: Gate | ProductSum) -> Bindable:
    if isinstance(operation, Gate):
        return operation.matrix
    return apply(
        lambda terms: sum(functools.reduce(np.kron, term[::-1]) for term in terms), operation.terms
    )


class Trajectories(Method):
    """Pure states: every channel is a random choice."""

    dim = 2
    _measurement, _reset = Choice(KRAUS, _PROJECTORS), Choice(KRAUS, RESET)

    def __init__(self, unraveling: str | Unraveling) -> None:
        super().__init__()
        self._rule, self.unraveling = unraveling, name_of(unraveling)
        self._factors: dict[Any, Any] = {}

    def items(self, operation: Gate | ProductSum | Noise | Measure | Reset) -> Sequence[Item]:
        if isinstance(operation, Noise):
            return self._noise(operation)
        if isinstance(operation, Measure):
            return (Draw((operation.qubit,), self._measurement, operation.bit),)
        if isinstance(operation, Reset):
            return (Draw((operation.qubit,), self._reset),)
        if _is_dense(operation):
            return (Map(operation.qubits, _dense_matrix(operation)),)
        return (Wide(operation.qubits, functools.partial(self._pure_string, operation)),)

    def _noise(self, noise: Noise) -> Sequence[Item]:
        factors = self._factors.get(noise.channel)
        if factors is None:
            factors, substitute = unravel(noise.channel, self._rule)
            self._factors[noise.channel] = factors
            self.substitutes.update([substitute] if substitute else [])
        if len(factors) == 1 and len(factors[0].choice.outcomes) > 1:
            return (Draw(noise.qubits, factors[0].choice),)
        items: list[Item] = []
        for operands, choice in factors:
            qubits = noise.qubits if len(factors) == 1 else (noise.qubits[operands[0]],)
            if len(choice.outcomes) > 1:
                items.append(Draw(qubits, choice))
            elif choice.code in (UNITARIES, KRAUS):
                items += self.items(Gate(qubits, choice.outcomes[0]))
            else:
                letters = zip(qubits, choice.outcomes[0], strict=True)
                items += [Map((qubit,), algebra.PAULIS[letter]) for qubit, letter in letters]
        return items

    def load(self, tensors: Sequence[np.ndarray]) -> Load:
        return Load(tuple(strings.right_canonical(tensors)[0]), 0.0)


def _doubled_part(blocks: np.ndarray, start: int, order: Sequence[int]) -> String:
    """For an MPDO, the multiplexer with some blocks from `start` on, and identities elsewhere."""
    is_used = np.arange(len(blocks)) // _BLOCKS_PER_PART == start // _BLOCKS_PER_PART
    part = np.where(is_used[:, None, None], blocks, np.eye(2))
    return strings.doubled(strings.from_blocks(part, order))


class DensityOperator(Method):
    """The MPDO: every channel is a linear map, and only measurements choose."""

    dim, unraveling = 4, "none"

    def __init__(self) -> None:
        super().__init__()
        self._measurement = Choice(KRAUS, np.array([*map(algebra.transfer_matrix, _PROJECTORS)]))
        self._reset = algebra.transfer_matrix(RESET)

    def items(self, operation: Gate | ProductSum | Noise | Measure | Reset) -> Sequence[Item]:
        if isinstance(operation, Noise):
            return (self._noise(operation),)
        if isinstance(operation, Measure):
            return (Draw((operation.qubit,), self._measurement, operation.bit),)
        if isinstance(operation, Reset):
            return (Map((operation.qubit,), self._reset, is_isometry=False),)
        if not _is_dense(operation):
            return [Wide(operation.qubits, build) for build in self._builders(operation)]
        _check_mpdo_width(operation.qubits)
        matrix = _dense_matrix(operation)
        transfer = self.once(matrix, None, lambda: apply(algebra.transfer_matrix, matrix))
        return (Map(operation.qubits, transfer),)

    def _builders(self, operation: Gate | ProductSum) -> list[Callable[[Sequence[int]], String]]:
        """What makes a gate's string. A multiplexer of high rank is done in several parts."""
        blocks = blocks_of(operation.terms) if isinstance(operation, ProductSum) else None
        if blocks is not None:
            string = self._pure_string(operation, range(len(operation.qubits)))
            if max(map(len, string)) >= _HIGH_RANK:
                starts = range(0, len(blocks), _BLOCKS_PER_PART)
                return [functools.partial(_doubled_part, blocks, start) for start in starts]
        return [functools.partial(self._doubled_string, operation)]

    def _doubled_string(self, operation: Gate | ProductSum, order: Sequence[int]) -> String:
        string = self._pure_string(operation, order)
        return self.once(string, None, lambda: strings.doubled(string))

    def _noise(self, noise: Noise) -> Item:
        qubits, channel = noise
        if isinstance(channel, PauliMixture) and len(qubits) > 2:
            return Wide(qubits, functools.partial(self._pauli_string, channel))
        _check_mpdo_width(qubits)
        transfer = self.once(
            channel, None, lambda: algebra.transfer_matrix(kraus_operators(channel))
        )
        return Map(qubits, transfer, is_isometry=False)

    def _pauli_string(self, channel: PauliMixture, order: Sequence[int]) -> String:
        return self.once(channel, tuple(order), lambda: strings.from_pauli_mixture(channel, order))

    def load(self, tensors: Sequence[np.ndarray]) -> Load:
        train = strings.density_train(strings.right_canonical(tensors)[0])
        canonical, log_norm = strings.right_canonical(train)
        return Load(tuple(canonical), log_norm)
