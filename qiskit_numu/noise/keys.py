"""The key under which a noise model looks up an instruction."""

from typing import Any

NOISELESS = frozenset({"barrier", "kraus", "quantum_channel", "roerror", "superop"})

_BY_NAME = NOISELESS | {"measure", "reset", "diagonal"}

# Qiskit labels these gates itself when the user does not.
_OWN_LABELS = {"PauliEvolution": "exp(-it ", "state_preparation": "State Preparation"}


def key_of(operation: Any) -> str:
    """Return the operation's label if it has one, else its name, with Aer's exceptions."""
    name = operation.name
    if name == "pauli":
        return str(operation.params[0])
    label = getattr(operation, "label", None)
    if not label or name in _BY_NAME:
        return name
    if name in _OWN_LABELS and label.startswith(_OWN_LABELS[name]):
        return name
    return label
