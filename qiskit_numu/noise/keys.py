"""What an instruction's name says: whether it can be trusted, and the key of its noise."""

from typing import Any

from qiskit.circuit import Gate
from qiskit.circuit.library import DiagonalGate, PauliGate, UnitaryGate

from qiskit_numu.noise import aer

NOISELESS = frozenset({"barrier", "kraus", "quantum_channel", "roerror", "superop"})
_LABEL_IGNORED = NOISELESS | {"measure", "reset", "diagonal"}
_CLASSES = {"pauli": PauliGate, "diagonal": DiagonalGate}
# Qiskit labels these gates itself when the user does not.
_OWN_LABELS = {"PauliEvolution": "exp(-it ", "state_preparation": "State Preparation"}


def is_namesake(instruction: Any) -> bool:
    """For a name that means something to Qiskit or Aer: whether a user's gate or subcircuit has it.

    Their own may be plain `Instruction`s, at least after QPY, but have no matrix or definition.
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
    return name if name in _OWN_LABELS and label.startswith(_OWN_LABELS[name]) else label
