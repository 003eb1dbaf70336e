"""What the transpiler may turn a circuit into.

Noise follows gate names, so a gate that the transpiler rewrites loses its noise. With gate noise
in the model, the target therefore shrinks to the model's basis.
"""

import copy
import sys
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

from qiskit.circuit import BreakLoopOp, ContinueLoopOp, Gate, Instruction
from qiskit.circuit.controlflow import get_control_flow_name_mapping
from qiskit.circuit.library import Initialize, UnitaryGate, get_standard_gate_name_mapping
from qiskit.transpiler import CouplingMap, Target

from qiskit_numu.frontend import saves
from qiskit_numu.noise.placement import basis_gates, noisy_gate_names

_DEFAULT_BASIS = frozenset({"id", "rz", "sx", "cx"})
_NOT_GATES = frozenset({"measure", "reset", "delay"})
_DIRECTIVES = frozenset({"barrier", "store"})
_SIMULATOR_INSTRUCTIONS = ("kraus", "quantum_channel", "roerror", *saves.INSTRUCTIONS)

# Gates of any width that run far quicker than what the transpiler would make of them.
WIDE_GATES = frozenset(
    {"annotated", "mcmt", "mcphase", "mcu1", "mcx", "mcx_gray"}
    | {"diagonal", "multiplexer", "state_preparation", "ucrx", "ucry", "ucrz"}
    # Qiskit defines other controlled gates by `mcx` and `mcphase`, but writes these out.
    | {f"c{count}{base}" for base in ("rx", "ry", "rz", "u") for count in range(3, 129)}
)
NOMINAL_WIDTH = 1024  # mthree calibrates as many qubits by default, so it cannot be huge
# What Qiskit's compiled passes see. Given None, they go by the backend's `operation_names` instead
# of the target, and so decompose the wide gates.
_COMPILED_WIDTH = 2**24

_standard = cache(get_standard_gate_name_mapping)


class UnboundedTarget(Target):
    """The target for circuits of any width.

    The transpiler needs its width to be None: it refuses circuits that are wider than a number,
    and pads the others to it when it lays them out. Clients such as mthree, PennyLane and Aer's
    `NoiseModel.from_backend` read the same attribute and fail on None. No value suits both, so
    the answer depends on who asks.
    """

    nominal_width = NOMINAL_WIDTH

    @property
    def num_qubits(self) -> int | None:
        """None for the transpiler, and the nominal width for anyone else."""
        caller = sys._getframe(1)
        while caller.f_code.co_name == "num_qubits" and caller.f_back:  # a backend passes it on
            caller = caller.f_back
        module = caller.f_globals.get("__name__", "")
        is_transpiler = module.startswith(("qiskit.transpiler.", "qiskit.compiler."))
        return None if is_transpiler else self.nominal_width


class Blueprint(NamedTuple):
    """All that a target depends on; it is rebuilt only when this changes.

    Attributes:
        gates: the names of its gates.
        noisy: those that the noise model has errors for.
        edges: the coupled pairs, or None for any width and all pairs.
        wide: the wide gates that it keeps besides, as nothing asks for their parts.
    """

    gates: frozenset[str]
    noisy: frozenset[str]
    edges: tuple[tuple[int, int], ...] | None
    wide: frozenset[str]


def blueprint_for(
    noise_model: Any, basis: Iterable[str] | None, coupling_map: CouplingMap | None
) -> Blueprint:
    """Return the blueprint for the backend options of the same names."""
    others = _NOT_GATES | _DIRECTIVES | _variable_width().keys()
    noisy: frozenset[str] = frozenset()
    if noise_model is not None:
        noisy = frozenset(noisy_gate_names(noise_model)) - others
        if basis is None:
            basis = basis_gates(noise_model)
            if basis is not None or noisy:
                basis = noisy.union(_DEFAULT_BASIS if basis is None else basis)
    gates = _all_gates() if basis is None else frozenset(basis) - others
    edges = None if coupling_map is None else tuple(coupling_map.get_edges())
    wide = WIDE_GATES if basis is None and not edges else frozenset()
    return Blueprint(gates, noisy & gates, edges, wide)


def build_target(blueprint: Blueprint) -> Target:
    """Return a new target with the blueprint's gates, and all instructions that are not gates."""
    if blueprint.edges:
        target = Target(description="qiskit-numu", num_qubits=1 + max(map(max, blueprint.edges)))
    else:
        target = UnboundedTarget(description="qiskit-numu", num_qubits=_COMPILED_WIDTH)
    for name in sorted(blueprint.gates | blueprint.wide | _NOT_GATES):
        if blueprint.edges:
            _add_coupled(target, name, blueprint.edges)
        else:
            target.add_instruction(_uncoupled_entry(name, blueprint.noisy), name=name)
    for name, kind in _variable_width().items():
        target.add_instruction(kind, name=name)
    return target


def extend_target(device: Target) -> Target:
    """Return a copy of a device's target that also lets channels and saves through."""
    target = copy.deepcopy(device)
    for name in _SIMULATOR_INSTRUCTIONS:
        if name not in target:
            target.add_instruction(Instruction, name=name)
    return target


@cache
def _all_gates() -> frozenset[str]:
    """Wider gates run too, but listing them makes `transpile` refuse a coupling map."""
    narrow = (name for name, gate in _standard().items() if gate.num_qubits in (1, 2))
    return frozenset([*narrow, "unitary"]) - _NOT_GATES


@cache
def _variable_width() -> dict[str, type]:
    return {
        **get_control_flow_name_mapping(),
        "break_loop": BreakLoopOp,
        "continue_loop": ContinueLoopOp,
        "initialize": Initialize,
        **dict.fromkeys(_SIMULATOR_INSTRUCTIONS, Instruction),
    }


def _is_two_qubit(name: str) -> bool:
    return name in _standard() and _standard()[name].num_qubits == 2


def _uncoupled_entry(name: str, noisy: frozenset[str]) -> Instruction | type:
    if name not in _standard():
        return UnitaryGate if name == "unitary" else Gate
    gate = _standard()[name]
    if _is_two_qubit(name) and name not in noisy and any(map(_is_two_qubit, noisy)):
        # A gate listed as a class is kept where it stands, but synthesis prefers the others.
        # Otherwise a run of noisy `cz` would come back as noiseless `cx`.
        return gate.base_class
    return gate


def _add_coupled(target: Target, name: str, edges: tuple[tuple[int, int], ...]) -> None:
    """Add a standard gate on every qubit or edge. No other gate can be routed."""
    gate = _standard().get(name)
    if gate is not None and gate.num_qubits == 1:
        target.add_instruction(gate, {(qubit,): None for qubit in range(target.num_qubits)})
    elif _is_two_qubit(name):
        target.add_instruction(gate, dict.fromkeys(edges))
