"""Reads an instruction that has only a name, as `opaque ecr a,b;` in OpenQASM 2 gives one."""

from typing import Any

from qiskit.circuit import ControlledGate, Delay, Gate
from qiskit.circuit.library import get_standard_gate_name_mapping

_STANDARD = {
    name: gate
    for name, gate in get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate | Delay)
}
# Aer takes "mc" before a gate's name for any number of controls. "xslow" is IBM's slow pulse for X.
_ALIASES = {"cu2": "mcu2", "mcphase": "mcp", "mcx_gray": "mcx", "xslow": "x"}


def has_matrix(instruction: Any) -> bool:
    """Whether an instruction's class gives it a matrix."""
    own_matrix = getattr(type(instruction), "to_matrix", Gate.to_matrix)
    return hasattr(instruction, "__array__") or own_matrix is not Gate.to_matrix


def by_name(instruction: Any) -> Any:
    """The standard instruction that an opaque one is named after. Any other stays as it is."""
    name = _ALIASES.get(instruction.name, instruction.name)
    standard = _STANDARD.get(name.removeprefix("mc"))
    if standard is None or isinstance(instruction, ControlledGate | Delay):
        return instruction
    if has_matrix(instruction) or instruction.definition is not None or instruction.num_clbits:
        return instruction
    params, controls = instruction.params, instruction.num_qubits - standard.num_qubits
    fits = controls > 0 and isinstance(standard, Gate) if name.startswith("mc") else controls == 0
    if not fits or len(params) != len(standard.params):
        return instruction
    gate = standard.base_class(*params).to_mutable()
    if controls:
        size = instruction.num_qubits
        gate = ControlledGate(instruction.name, size, params, None, controls, base_gate=gate)
    # The label lets a noise model tell the slow X from the ordinary one.
    gate.label = instruction.label or ("xslow" if instruction.name == "xslow" else None)
    return gate
