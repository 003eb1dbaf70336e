"""The checked options that shape a program."""

from dataclasses import dataclass
from typing import NamedTuple

from qiskit_numu.engine.unravelings import Unraveling


@dataclass(frozen=True)
class Settings:
    """Each field but `named` is the backend option of the same name.

    Attributes:
        named: the options that the user gave a value, even if that is the default. They are
            requirements, and the others may be chosen to suit the circuit.
    """

    method: str = "trajectory"
    unraveling: str | Unraveling = "auto"
    max_bond_dimension: int | None = None
    truncation_threshold: float = 1e-12
    snapshots: str = "final"
    entanglement_samples: int = 256
    schmidt_tolerance: float = 1e-4
    record_angles: bool = False
    qubit_order: str = "auto"
    named: frozenset[str] = frozenset()


class Term(NamedTuple):
    """A product of one-qubit operators: `letters[k]`, one of XYZ01+-rl, acts on `qubits[k]`."""

    coefficient: float
    letters: str
    qubits: tuple[int, ...]


# A Hermitian operator, as a sum.
Observable = tuple[Term, ...]
