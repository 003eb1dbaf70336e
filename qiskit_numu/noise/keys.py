"""The *key* under which a model holds an instruction's noise: its label, or else its name.

A name can mislead: a *namesake* is a user's own gate that is called "kraus", "reset" or the like.
"""

import re
from collections.abc import Container
from typing import Any

from qiskit.circuit import Gate
from qiskit.circuit.library import (
    DiagonalGate,
    PauliGate,
    UnitaryGate,
)

from qiskit_numu.noise import aer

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
