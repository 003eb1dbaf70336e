"""The content of a noise model, in one layout for `KrausNoiseModel` and for Aer's models.

A model holds an instruction's noise under a *key*: its label, or else its name. A name can mislead:
a *namesake* is a user's own gate that is called "kraus", "reset" or the like.
"""

import re
from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

from qiskit.circuit import Gate
from qiskit.circuit.library import (
    DiagonalGate,
    PauliGate,
    UnitaryGate,
    get_standard_gate_name_mapping,
)

from qiskit_numu.noise import aer
from qiskit_numu.noise.forms import Placed

NOISELESS = frozenset({"barrier", "kraus", "quantum_channel", "roerror", "superop"})
_LABEL_IGNORED = NOISELESS | {"measure", "reset", "diagonal"}
_CLASSES = {"pauli": PauliGate, "diagonal": DiagonalGate}
# The labels that these gates get when the user gives none, as regular expressions.
_DEFAULT_LABELS = {
    "ExactReciprocal": "1/x",
    "LinFunction": "F",
    "PauliEvolution": r"exp\(-it .*",
    "QuadraticForm": r"Q\(x\)",
    "mcmt": r"\d+-[A-Z].*",
    "pauli_product_measurement": r"PPM\(.*",
    "pauli_product_rotation": "R_-?[IXYZ]+",
    "state_preparation": "State Preparation.*",
    "state_preparation_dg": "State Preparation.*",
    "unitary": r".+\^-?[\d.]+(e[-+]\d+)?",  # from `Gate.power`
    "x": "xslow",  # from `frontend.gates.unitaries.by_name`
    "xx_minus_yy": r"\(XX-YY\)",
    "xx_plus_yy": r"\(XX\+YY\)",
}


class Error(NamedTuple):
    """A converted channel, as a model holds it.

    Attributes:
        parts: its factors, on the positions 0 to `num_qubits` − 1.
        num_qubits: its width.
        order: when it was added. Errors that meet on one instruction act in this order.
        from_aer: whether it acts on the leading operands of a wider instruction, as Aer's errors
            do. Otherwise a one-qubit error acts on each operand.
    """

    parts: tuple[Placed, ...]
    num_qubits: int
    order: int = 0
    from_aer: bool = False


class Relaxation(NamedTuple):
    """Decay during delays: (T1, T2, excited population) by qubit, and under None for the rest."""

    lifetimes: dict[int | None, tuple[float, float, float]]
    dt: float | None = None


class Hook(NamedTuple):
    """A function of (instruction, qubits) that gives the noise after instructions of some types."""

    name: str
    types: tuple[type, ...]
    function: Callable[[Any, list[int]], Any]


@dataclass
class NoiseTables:
    """Errors by the key of an instruction: its label if it has one, else its name.

    A gate entry is a tuple of `Error`s or an unconverted Aer error. A readout entry is a matrix
    or an unconverted Aer error.

    Attributes:
        default: key → entry, on all qubits.
        local: key → operands → entry.
        listed: key → qubit → (length of the list that named the qubit, one-qubit error). It
            applies where the instruction's width differs from that length.
        layers: each error of a layer with its groups of qubits, or None for every qubit.
        default_readout: the one-qubit readout entry of all qubits.
        local_readouts: qubits → readout entry.
        passes: noise that is worked out for each instruction.
        basis_gates: the gates that an Aer model expects circuits to consist of.
        boxes: pairs of the reference of a box's `InjectNoise` and an error.
        named_readouts: pairs of a (name, qubit) of a measurement, such as `measure_2`, and a
            matrix. For that measurement, the matrix replaces the qubit's one-qubit readout error.
    """

    default: dict[Any, Any] = field(default_factory=dict)
    local: dict[Any, dict[tuple[int, ...], Any]] = field(default_factory=dict)
    listed: dict[Any, dict[int, tuple[tuple[int, Error], ...]]] = field(default_factory=dict)
    layers: list[tuple[Error, list[tuple[int, ...]] | None]] = field(default_factory=list)
    default_readout: Any = None
    local_readouts: dict[tuple[int, ...], Any] = field(default_factory=dict)
    passes: list[Relaxation | Hook] = field(default_factory=list)
    basis_gates: frozenset[str] | None = None
    boxes: tuple[tuple[str, Error], ...] = ()  # a tuple, so that older pickles get the default
    named_readouts: tuple[tuple[tuple[str, int], Any], ...] = ()

    @property
    def keys(self) -> set[Any]:
        """The keys that have an error. Those of an Aer model need not be strings."""
        return self.default.keys() | self.local.keys()

    @property
    def has_readout(self) -> bool:
        """Whether there is any readout error."""
        return self.default_readout is not None or bool(self.local_readouts or self.named_readouts)

    @property
    def is_empty(self) -> bool:
        """Whether there is no noise of any kind."""
        kinds = self.default, self.local, self.layers, self.boxes, self.passes, self.has_readout
        return not any(kinds)

    def copy(self) -> "NoiseTables":
        """Return tables that share the entries, but not later additions."""
        return replace(
            self,
            default=dict(self.default),
            local={key: dict(entries) for key, entries in self.local.items()},
            listed={key: dict(entries) for key, entries in self.listed.items()},
            layers=list(self.layers),
            local_readouts=dict(self.local_readouts),
            passes=list(self.passes),
        )


@cache
def standard_widths() -> dict[str, int]:
    """Return the number of qubits of each standard instruction, by name."""
    return {name: gate.num_qubits for name, gate in get_standard_gate_name_mapping().items()}


def is_namesake(instruction: Any) -> bool:
    """Return whether an instruction with a name of Qiskit's or Aer's is really a user's own.

    The class does not tell, since after QPY the real ones may be plain `Instruction`s. But unlike a
    user's gate or subcircuit, they have no matrix and no definition.
    """
    name = instruction.name
    if name in _CLASSES:
        return not isinstance(instruction, _CLASSES[name])
    has_own_form = hasattr(instruction, "__array__") or hasattr(instruction, "to_circuit")
    if has_own_form or isinstance(instruction, Gate):
        return True
    if aer.instruction_error(instruction) is not None or instruction.definition is None:
        return False
    if name != "quantum_channel" or instruction.num_clbits or len(instruction.definition) != 1:
        return True
    # All that QPY keeps of an Aer error is a definition of one Kraus channel or one unitary.
    only = instruction.definition.data[0].operation
    return not isinstance(only, UnitaryGate) and (only.name != "kraus" or is_namesake(only))


def key_of(instruction: Any) -> str:
    """Return the instruction's label if it has one, else its name, with Aer's exceptions."""
    name = instruction.name
    if name == "pauli" and not is_namesake(instruction):
        return str(instruction.params[0])
    label = getattr(instruction, "label", None)
    if not label or (name in _LABEL_IGNORED and not is_namesake(instruction)):
        return name
    # For these, the name is the key of all the gates that the user did not label.
    is_general = name in ("PauliEvolution", "state_preparation")
    return name if is_general and _has_default_label(instruction) else label


def key_among(keys: Container[str], instruction: Any) -> str:
    """Return `key_of`, or the name if that key is a default label that is not among `keys`."""
    key, name = key_of(instruction), instruction.name
    return name if key != name and key not in keys and _has_default_label(instruction) else key


def _has_default_label(instruction: Any) -> bool:
    if text := getattr(getattr(instruction, "boolean_expression", None), "expression", None):
        return instruction.label in (text, f"{text[:15]}...", "Boolean Expression")  # an oracle's
    pattern = _DEFAULT_LABELS.get(instruction.name.partition("_o")[0])  # less its open controls
    return bool(pattern and re.fullmatch(pattern, instruction.label))
