"""The two forms in which a checked channel reaches the methods.

Both compare by identity, so that whatever is derived from a channel can be cached on the object.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class KrausChannel:
    """Trace-preserving operators [m, d, d], complex128 and little-endian as in Qiskit."""

    operators: np.ndarray

    @property
    def num_qubits(self) -> int:
        """How many qubits it acts on."""
        return self.operators.shape[1].bit_length() - 1


@dataclass(frozen=True, eq=False)
class PauliMixture:
    """Pauli strings drawn with fixed probabilities, on any number of qubits.

    Attributes:
        probabilities: [m], positive, summing to 1.
        paulis: [m, qubit] of uint8, with 0, 1, 2, 3 for I, X, Y, Z.
    """

    probabilities: np.ndarray
    paulis: np.ndarray

    @property
    def num_qubits(self) -> int:
        """How many qubits it acts on."""
        return self.paulis.shape[1]


Channel = KrausChannel | PauliMixture


class Placed(NamedTuple):
    """A channel and the qubits it acts on: its own qubit k is `qubits[k]`."""

    channel: Channel
    qubits: tuple[int, ...]
