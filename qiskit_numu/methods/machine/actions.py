"""What operations become once the representation and the unraveling are known."""

from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.operations import Bindable, Gate, Noise, ProductSum
from qiskit_numu.methods.machine.codes import NONE
from qiskit_numu.unravelings.choices import Choice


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
