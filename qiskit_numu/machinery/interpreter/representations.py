"""How gates, channels, measurements and resets become *actions* on a given kind of state.

A pure state has 2 amplitudes for each qubit, and its channels are unravelled into random draws. A
density operator has 4 real Pauli coefficients for each qubit, and its gates and channels are Pauli
transfer matrices. The first of an action's qubits is the least significant in its matrices.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend.bindings import apply
from qiskit_numu.frontend.operations import (
    Bindable,
    Gate,
    Measure,
    Noise,
    Operation,
    ProductSum,
    Reset,
)
from qiskit_numu.frontend.states import Ensemble
from qiskit_numu.linalg.qubits import LETTER_MATRICES, PAULIS, summed_products, transfer_matrix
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
    """A gate or channel on several qubits that is never made into one matrix."""

    qubits: tuple[int, ...]
    operation: Gate | ProductSum | Noise


class Draw(NamedTuple):
    """A random choice among operators. A measurement also writes the outcome to `bit`.

    If jumps are recorded, `origin` counts the operations before it for which `is_jump_source`.
    """

    qubits: tuple[int, ...]
    choice: Choice
    bit: int = NONE
    origin: int = NONE


class ReadoutDraw(NamedTuple):
    """The readout error of a bit that the qubit was just measured into."""

    qubits: tuple[int]
    bit: int
    probabilities: np.ndarray


Action = Map | Wide | Draw | ReadoutDraw

_PROJECTORS = LETTER_MATRICES[4:6]


class Representation:
    """A pure state or a density operator, with `dim` numbers for each qubit."""

    dim: int
    unraveling: str  # its name in the metadata

    def __init__(self) -> None:
        self.substitutes: set[str] = set()  # notes on channels that got another unraveling
        self._remembered: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def actions(self, operation: Gate | ProductSum | Noise | Measure | Reset) -> Sequence[Action]:
        """The actions that carry out an operation, in order."""
        raise NotImplementedError

    def is_matrix(self, operation: Gate | ProductSum | Noise) -> bool:
        """Whether an operation becomes one matrix. An MPS takes a 3-qubit gate faster as an MPO."""
        width = len(operation.qubits)
        if isinstance(operation, Noise):
            return width <= 2 or not isinstance(operation.channel, PauliMixture)
        return width <= 2 or (width > 3 and isinstance(operation, Gate))

    def once(self, source: Any, key: Any, make: Callable[[], Any]) -> Any:
        """Cache `make()` under an object's identity and a key, as circuits repeat their gates."""
        found = self._remembered.get((id(source), key))
        if found is None:
            found = self._remembered[id(source), key] = (source, make())
        return found[1]


def _dense_matrix(operation: Gate | ProductSum) -> Bindable:
    return operation[1] if type(operation) is Gate else apply(summed_products, operation[1])


def is_jump_source(operation: Operation) -> bool:
    """Whether an operation's draws are listed as jumps: those of the user's channels and resets."""
    return type(operation) is Reset or (
        type(operation) is Noise and type(operation[1]) is not Ensemble
    )


class PureState(Representation):
    """A pure state, on which every channel is a random draw."""

    dim = 2
    _measurement, _reset = Choice(DRAW_KRAUS, _PROJECTORS), Choice(DRAW_KRAUS, RESET)

    def __init__(self, unraveling: str | Unraveling, names_jumps: bool = False) -> None:
        super().__init__()
        self._origins = itertools.count() if names_jumps else None
        self._requested, self.unraveling = unraveling, name_of(unraveling)
        self._factors: dict[Any, Any] = {}

    def actions(self, operation: Gate | ProductSum | Noise | Measure | Reset) -> Sequence[Action]:
        actions = self._actions(operation)
        if self._origins is None or not is_jump_source(operation):
            return actions
        origin = next(self._origins)
        return [each._replace(origin=origin) if type(each) is Draw else each for each in actions]

    def _actions(self, operation: Gate | ProductSum | Noise | Measure | Reset) -> Sequence[Action]:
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
        return unravel(channel, self._requested)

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
    """A density operator, on which every channel is a linear map. Only measurements are drawn."""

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
