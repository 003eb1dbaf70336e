"""How each representation turns gates, channels, measurements and resets into actions.

What operations become once the representation and the unraveling are known.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend.bindings import apply
from qiskit_numu.frontend.operations import Bindable, Gate, Measure, Noise, ProductSum, Reset
from qiskit_numu.linalg.qubits import LETTER_MATRICES, PAULIS, transfer_matrix
from qiskit_numu.machinery.interpreter.codes import NONE
from qiskit_numu.noise.forms import Channel, PauliMixture
from qiskit_numu.noise.operators import RESET, kraus_operators
from qiskit_numu.unravelings.interface import Unraveling
from qiskit_numu.unravelings.unravel import (
    DRAW_KRAUS,
    DRAW_UNITARY,
    Choice,
    Unravelled,
    name_of,
    unravel,
)


class Map(NamedTuple):
    """A dense linear map on physical legs: a gate, or on a density operator any channel."""

    qubits: tuple[int, ...]
    matrix: Bindable
    is_isometry: bool = True


class Wide(NamedTuple):
    """A gate or channel that is applied site by site, and never as one matrix."""

    qubits: tuple[int, ...]
    operation: Gate | ProductSum | Noise


class Draw(NamedTuple):
    """A random outcome, which a measurement writes to a bit."""

    qubits: tuple[int, ...]
    choice: Choice
    bit: int = NONE


class Misread(NamedTuple):
    """The readout error of a bit that the qubit was just measured into."""

    qubits: tuple[int]
    bit: int
    probabilities: np.ndarray


Action = Map | Wide | Draw | Misread


_PROJECTORS = LETTER_MATRICES[4:6]


class Representation:
    """A pure state or a density operator, with `dim` numbers for each qubit."""

    dim: int
    unraveling: str

    def __init__(self) -> None:
        self.substitutes: set[str] = set()
        self._remembered: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def actions(self, operation: Gate | ProductSum | Noise | Measure | Reset) -> Sequence[Action]:
        """What an operation amounts to, in order."""
        raise NotImplementedError

    def is_matrix(self, operation: Gate | ProductSum | Noise) -> bool:
        """Whether to apply it as one matrix. On a chain, three qubits are cheaper site by site."""
        width = len(operation.qubits)
        if isinstance(operation, Noise):
            return width <= 2 or not isinstance(operation.channel, PauliMixture)
        return width <= 2 or (width > 3 and isinstance(operation, Gate))

    def once(self, source: Any, key: Any, make: Callable[[], Any]) -> Any:
        """Remember something derived from an object, since circuits repeat their gates."""
        found = self._remembered.get((id(source), key))
        if found is None:
            found = self._remembered[id(source), key] = (source, make())
        return found[1]


def _dense_matrix(operation: Gate | ProductSum) -> Bindable:
    if isinstance(operation, Gate):
        return operation.matrix
    return apply(
        lambda terms: sum(functools.reduce(np.kron, term[::-1]) for term in terms), operation.terms
    )


class PureState(Representation):
    """Pure states: every channel is a random choice."""

    dim = 2
    _measurement, _reset = Choice(DRAW_KRAUS, _PROJECTORS), Choice(DRAW_KRAUS, RESET)

    def __init__(self, unraveling: str | Unraveling) -> None:
        super().__init__()
        self._rule, self.unraveling = unraveling, name_of(unraveling)
        self._factors: dict[Any, Any] = {}

    def actions(self, operation: Gate | ProductSum | Noise | Measure | Reset) -> Sequence[Action]:
        if isinstance(operation, Noise):
            return self._noise(operation)
        if isinstance(operation, Measure):
            return (Draw((operation.qubit,), self._measurement, operation.bit),)
        if isinstance(operation, Reset):
            return (Draw((operation.qubit,), self._reset),)
        if self.is_matrix(operation):
            return (Map(operation.qubits, _dense_matrix(operation)),)
        return (Wide(operation.qubits, operation),)

    def unravel(self, channel: Channel) -> Unravelled:
        """The choices that a channel becomes."""
        return unravel(channel, self._rule)

    def _noise(self, noise: Noise) -> Sequence[Action]:
        factors = self._factors.get(noise.channel)
        if factors is None:
            factors, substitute = self.unravel(noise.channel)
            self._factors[noise.channel] = factors
            self.substitutes.update([substitute] if substitute else [])
        if len(factors) == 1 and len(factors[0].choice.outcomes) > 1:
            return (Draw(noise.qubits, factors[0].choice),)
        actions: list[Action] = []
        for operands, choice in factors:
            qubits = noise.qubits if len(factors) == 1 else (noise.qubits[operands[0]],)
            if len(choice.outcomes) > 1:
                actions.append(Draw(qubits, choice))
            elif choice.code in (DRAW_UNITARY, DRAW_KRAUS):
                actions += self.actions(Gate(qubits, choice.outcomes[0]))
            else:
                letters = zip(qubits, choice.outcomes[0], strict=True)
                actions += [Map((qubit,), PAULIS[letter]) for qubit, letter in letters]
        return actions


class DensityOperator(Representation):
    """In the Pauli basis: every channel is a linear map, and only measurements choose."""

    dim, unraveling = 4, "none"

    def __init__(self) -> None:
        super().__init__()
        self._measurement = Choice(DRAW_KRAUS, np.array([*map(transfer_matrix, _PROJECTORS)]))
        self._reset = transfer_matrix(RESET)

    def actions(self, operation: Gate | ProductSum | Noise | Measure | Reset) -> Sequence[Action]:
        if isinstance(operation, Noise):
            return (self._noise(operation),)
        if isinstance(operation, Measure):
            return (Draw((operation.qubit,), self._measurement, operation.bit),)
        if isinstance(operation, Reset):
            return (Map((operation.qubit,), self._reset, is_isometry=False),)
        if not self.is_matrix(operation):
            return (Wide(operation.qubits, operation),)
        matrix = _dense_matrix(operation)
        transfer = self.once(matrix, None, lambda: apply(transfer_matrix, matrix))
        return (Map(operation.qubits, transfer),)

    def _noise(self, noise: Noise) -> Action:
        qubits, channel = noise
        if not self.is_matrix(noise):
            return Wide(qubits, noise)
        transfer = self.once(channel, None, lambda: transfer_matrix(kraus_operators(channel)))
        return Map(qubits, transfer, is_isometry=False)
