"""What operations become once the method and the unraveling are known."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.compiler.operations import Bindable
from qiskit_numu.engine.program import NONE


class Map(NamedTuple):
    """A dense linear map on physical legs: a gate, or on an MPDO any channel."""

    qubits: tuple[int, ...]
    matrix: Bindable
    is_isometry: bool = True


class Wide(NamedTuple):
    """A map that is always applied as a string.

    `build` takes the order in which the chain meets its operands, and gives the string.
    """

    qubits: tuple[int, ...]
    build: Callable[[Sequence[int]], list[np.ndarray]]


class Choice(NamedTuple):
    """The outcomes of a channel, in the form of one of the instructions that draw.

    Attributes:
        code: PAULIS, UNITARIES or KRAUS.
        outcomes: Pauli letters [m, qubit], or little-endian matrices [m, d, d].
        probabilities: [m], unless they depend on the state.
        rule: the name of the rule that mixes the operators, "user", or None.
        first_row: for a channel of two operators, that of the mixing applied so far.
            For two such channels that are drawn together, it only says that they have angles.
        hint: the mixing [m, m] that the rule starts from, if it wants one.
    """

    code: int
    outcomes: np.ndarray
    probabilities: np.ndarray | None = None
    rule: str | None = None
    first_row: np.ndarray | None = None
    hint: np.ndarray | None = None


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


Item = Map | Wide | Draw | Misread
