"""Turns a noise-free gate of any width into pieces, avoiding large matrices.

`Unitaries.expand` tries three things in turn: a direct form, for the kinds of gate that have a good
one; the gate's definition; and its dense matrix. An instruction that has only a name, as from
`opaque ecr a,b;` in OpenQASM 2, is first replaced by the standard gate of that name.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from qiskit import circuit as qk
from qiskit.circuit import AnnotatedOperation, CircuitInstruction, QuantumCircuit, library
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.synthesis import synth_permutation_basic

from qiskit_numu.frontend import limits
from qiskit_numu.frontend.bindings import Binder, BindFirstError, apply, is_unbound, real_number
from qiskit_numu.frontend.gates import algebra, evolution
from qiskit_numu.frontend.gates.algebra import Piece
from qiskit_numu.frontend.operations import Bindable, Gate

Qubits = tuple[int, ...]

_PAULI_ROTATION: Any = getattr(library, "PauliProductRotationGate", ())  # older Qiskits lack it
# In older Qiskits, the matrix of an evolution is that of its product formula.
_HAS_EXACT_MATRIX = "to_matrix" in vars(library.PauliEvolutionGate)
_STANDARD = {
    name: gate
    for name, gate in library.get_standard_gate_name_mapping().items()
    if isinstance(gate, qk.Gate | qk.Delay)
}
# Aer takes "mc" before a gate's name for any number of controls. "xslow" is IBM's slow pulse for X.
_ALIASES = {"cu2": "mcu2", "mcphase": "mcp", "mcx_gray": "mcx", "xslow": "x"}


def _has_matrix(instruction: Any) -> bool:
    """Whether an instruction's class gives it a matrix."""
    own_matrix = getattr(type(instruction), "to_matrix", qk.Gate.to_matrix)
    return hasattr(instruction, "__array__") or own_matrix is not qk.Gate.to_matrix


def by_name(instruction: Any) -> Any:
    """The standard instruction that an opaque one is named after. Any other stays as it is."""
    name = _ALIASES.get(instruction.name, instruction.name)
    standard = _STANDARD.get(name.removeprefix("mc"))
    if standard is None or isinstance(instruction, qk.ControlledGate | qk.Delay):
        return instruction
    if _has_matrix(instruction) or instruction.definition is not None or instruction.num_clbits:
        return instruction
    params, controls = instruction.params, instruction.num_qubits - standard.num_qubits
    is_controlled = controls > 0 and isinstance(standard, qk.Gate)
    fits = is_controlled if name.startswith("mc") else controls == 0
    if not fits or len(params) != len(standard.params):
        return instruction
    gate = standard.base_class(*params).to_mutable()
    if controls:
        size = instruction.num_qubits
        gate = qk.ControlledGate(instruction.name, size, params, None, controls, base_gate=gate)
    # The label lets a noise model tell the slow X from the ordinary one.
    gate.label = instruction.label or ("xslow" if instruction.name == "xslow" else None)
    return gate


def definition_of(instruction: Any) -> QuantumCircuit | None:
    """The circuit that an instruction stands for, if there is one."""
    if isinstance(instruction, library.PermutationGate):
        return synth_permutation_basic(instruction.pattern)
    if isinstance(instruction, AnnotatedOperation):
        return _repetition(instruction)
    if isinstance(instruction, library.WeightedSumGate):
        return _weighted_sum(instruction)
    prepares = isinstance(instruction, library.Initialize | library.StatePreparation)
    if prepares and (exact := _basis_state(instruction)) is not None:
        return exact
    if hasattr(instruction, "to_circuit"):
        return instruction.to_circuit()
    for value in getattr(instruction, "params", ()):
        if isinstance(value, float):
            real_number(value, instruction.name)  # before Qiskit computes with it
    try:
        return getattr(instruction, "definition", None)
    except (QiskitError, TypeError) as error:
        if not any(map(is_unbound, getattr(instruction, "params", ()))):
            raise
        instruction.definition = None  # Qiskit would keep the half-built one
        raise BindFirstError(
            f"'{instruction.name}' has no definition until its parameters are bound: {error}"
        ) from error


def _basis_state(instruction: Any) -> QuantumCircuit | None:
    """The definition of preparing a basis state whose number is 2⁵³ or more, else None.

    Qiskit's own loses the low bits, as it keeps the number as a float.
    """
    first, *others = instruction.params
    if others or isinstance(first, str) or not abs(first) >= 2**53:
        return None
    index = getattr(getattr(instruction, "_stateprep", instruction), "_params_arg", None)
    if not isinstance(index, int) or index < 0 or index >> instruction.num_qubits:
        raise ValueError(
            f"The integer of '{instruction.name}' is not exactly known as a state of its "
            f"{instruction.num_qubits} qubits. Give the state as a string of 0s and 1s."
        )
    circuit = QuantumCircuit(instruction.num_qubits)
    if isinstance(instruction, library.Initialize):
        circuit.reset(circuit.qubits)
    circuit.x([qubit for qubit in range(instruction.num_qubits) if index >> qubit & 1])
    return circuit


def _repetition(instruction: AnnotatedOperation) -> QuantumCircuit | None:
    """An instruction that is only inverted and repeated, written out."""
    power = 1.0
    for modifier in instruction.modifiers:
        if isinstance(modifier, qk.ControlModifier):
            return None
        factor = -1 if isinstance(modifier, qk.InverseModifier) else modifier.power
        if not float(factor).is_integer():
            return None
        power *= factor
    if abs(power) > limits.MAX_OPERATIONS:
        return None
    base = by_name(instruction.base_op)
    if power < 0:
        base = base.inverse() if hasattr(base, "inverse") else base.adjoint()
    circuit = QuantumCircuit(instruction.num_qubits)
    for _ in range(int(abs(power))):
        circuit.append(base, circuit.qubits, copy=False)
    return circuit


def _weighted_sum(gate: library.WeightedSumGate) -> QuantumCircuit:
    """Controlled increments of the sum. Qiskit's own synthesis needs spare qubits."""
    circuit = QuantumCircuit(gate.num_qubits)
    start, stop = len(gate.params), gate.num_qubits
    for control, weight in enumerate(gate.params):
        for low in (q for q in range(start, stop) if int(weight) >> (q - start) & 1):
            for target in reversed(range(low, stop)):
                circuit.mcx([control, *range(low, target)], target)
    return circuit


def is_standard(instruction: Any) -> bool:
    """Whether an instruction is one of Qiskit's standard gates, with closed controls."""
    return CircuitInstruction(instruction).is_standard_gate()


class Unitaries:
    """Expands the gates of one circuit."""

    def __init__(self, binder: Binder) -> None:
        self._binder = binder
        self._standard: dict[tuple[Any, ...], Bindable] = {}
        self._follows_default = False  # whether Qiskit's default product formula was used
        self._overruled: list[Any] = []  # instructions run exactly in spite of a chosen formula

    @property
    def warnings(self) -> set[str]:
        """Messages on evolutions that were not simulated as their user may expect."""
        found = {evolution.DEFAULT_FORMULA_WARNING} if self._follows_default else set()
        return found | {evolution.CHOSEN_FORMULA_WARNING} if self._overruled else found

    def standard_matrix(self, instruction: CircuitInstruction) -> Bindable:
        """The matrix of a standard gate. Equal gates get the same object."""
        key = (instruction.name, *instruction.params)
        matrix = self._standard.get(key)
        if matrix is None:
            numbers = [self._binder.number(value, key[0]) for value in key[1:]]
            if all(type(value) is float for value in key[1:]):
                matrix = np.ascontiguousarray(instruction.matrix)
            else:
                matrix = apply(standard_matrix_at, instruction, *numbers)
            self._standard[key] = matrix
        return matrix

    def expand(self, instruction: Any, qubits: Qubits) -> list[Piece]:
        """Any unitary instruction."""
        if isinstance(instruction := by_name(instruction), qk.Barrier | qk.Delay):
            return []
        if (pieces := self.direct(instruction, qubits)) is not None:
            return pieces
        if (definition := definition_of(instruction)) is None:
            return self.opaque(instruction, qubits)
        self.note_definition(instruction)
        return self._circuit(definition, qubits)

    def direct(self, instruction: Any, qubits: Qubits) -> list[Piece] | None:
        """The pieces of an instruction that has a better form than its definition, else None."""
        known = len(self._overruled)
        pieces = self._direct(instruction, qubits)
        if len(self._overruled) > known:  # list the whole, so that `note_definition` can find it
            self._overruled[known:] = [instruction]
        return pieces

    def _direct(self, gate: Any, qubits: Qubits) -> list[Piece] | None:
        if isinstance(gate, AnnotatedOperation):
            return self._annotated(gate.base_op, gate.modifiers, qubits)
        if not isinstance(gate, qk.Gate):
            return None
        if len(qubits) <= algebra.SMALL_GATE and is_standard(gate):
            return [Gate(qubits, self.standard_matrix(CircuitInstruction(gate)))]
        if isinstance(gate, qk.ControlledGate):
            return self._controlled(gate, qubits)
        if isinstance(gate, library.PauliGate):
            letters = zip(qubits, reversed(gate.params[0]), strict=True)
            return [Gate((q,), evolution.PAULI_OF[a]) for q, a in letters if a != "I"]
        if isinstance(gate, (library.PauliEvolutionGate, _PAULI_ROTATION)):
            return self._evolution(gate, qubits)
        if (found := algebra.read_multiplexer(gate)) is not None:
            operands, cases = found
            return [_multiplexer(gate, tuple(qubits[k] for k in operands), cases)]
        small = len(qubits) <= algebra.SMALL_GATE and not any(map(is_unbound, gate.params))
        if isinstance(gate, library.UnitaryGate) or (small and hasattr(gate, "__array__")):
            return [Gate(qubits, self._matrix(gate))]
        if isinstance(gate, library.HamiltonianGate):
            return self.opaque(gate, qubits)
        return None

    def opaque(self, instruction: Any, qubits: Qubits) -> list[Piece]:
        """An instruction without a definition."""
        if not _has_matrix(instruction):
            raise ValueError(
                f"The instruction '{instruction.name}' cannot be simulated: it has neither a "
                "matrix nor a definition. Give it one, or replace it by gates or a Kraus channel."
            )
        return [Gate(qubits, self._matrix(instruction))]

    def note_definition(self, instruction: Any) -> None:
        """Updates the warnings when an instruction is run by its definition, not by `direct`."""
        self._follows_default |= evolution.has_inexact_default(instruction)
        for index in reversed(range(len(self._overruled))):
            if self._overruled[index] is instruction:
                del self._overruled[index]
                break

    def _circuit(self, circuit: QuantumCircuit, qubits: Qubits) -> list[Piece]:
        index = dict(zip(circuit.qubits, qubits, strict=True))
        angle = self._binder.number(circuit.global_phase, "global_phase")
        pieces: list[Piece] = [algebra.phase(angle)] if angle else []
        for instruction in circuit.data:
            operands = tuple(index[qubit] for qubit in instruction.qubits)
            pieces += self.expand(instruction.operation, operands)
            limits.check_size(len(pieces))
        return pieces

    def _matrix(self, instruction: Any, power: float = 1) -> Bindable:
        if instruction.num_qubits > limits.MAX_DENSE_QUBITS:
            raise ValueError(
                f"'{instruction.name}' needs a dense matrix on {instruction.num_qubits} qubits, "
                f"and the limit is {limits.MAX_DENSE_QUBITS}. Decompose it into smaller gates."
            )
        unbound = filter(is_unbound, getattr(instruction, "params", ()))
        free = list({parameter for value in unbound for parameter in value.parameters})
        numbers = [self._binder.number(parameter, instruction.name) for parameter in free]
        return apply(_dense_matrix, instruction, power, free, *numbers)

    def _controlled(self, gate: qk.ControlledGate, qubits: Qubits) -> list[Piece] | None:
        base, count = gate.base_gate, gate.num_ctrl_qubits
        controls, targets = qubits[:count], qubits[count:]
        if isinstance(gate, library.MCMTGate):
            pieces = [piece for target in targets for piece in self.expand(base, (target,))]
        elif base is None or base.num_qubits != len(targets) or _may_be_stale(base):
            return None
        elif isinstance(base, library.UGate) and len(gate.params) == 4:
            # The base of a controlled `cu` leaves out the phase, its fourth parameter.
            *angles, gamma = gate.params
            pieces = self.expand(library.UGate(*angles), targets)
            pieces.append(algebra.phase(self._binder.number(gamma, gate.name)))
        else:
            pieces = self.expand(base, targets)
        return algebra.controlled(pieces, controls, gate.ctrl_state)

    def _annotated(self, base: Any, modifiers: Sequence[Any], qubits: Qubits) -> list[Piece]:
        """Controls commute with the other modifiers, so they are applied last."""
        while isinstance(base, AnnotatedOperation):
            base, modifiers = base.base_op, [*base.modifiers, *modifiers]
        base = by_name(base)
        count = state = 0
        others = []
        for modifier in modifiers:
            if isinstance(modifier, qk.ControlModifier):
                state = state << modifier.num_ctrl_qubits | modifier.ctrl_state
                count += modifier.num_ctrl_qubits
            else:
                others.append(modifier)
        return algebra.controlled(self._powers(base, others, qubits[count:]), qubits[:count], state)

    def _powers(self, base: Any, modifiers: Sequence[Any], qubits: Qubits) -> list[Piece]:
        if not modifiers:
            return self.expand(base, qubits)
        *inner, last = modifiers
        power = -1.0 if isinstance(last, qk.InverseModifier) else real_number(last.power, "power")
        if power.is_integer() and (abs(power) <= 1 or len(qubits) > algebra.SMALL_GATE):
            pieces = self._powers(base, inner, qubits)
            limits.check_size(max(len(pieces), 1) * int(abs(power)))
            return (algebra.inverted(pieces) if power < 0 else pieces) * int(abs(power))
        if len(qubits) > algebra.SMALL_GATE and _is_plainly_controlled(base):
            control = qk.ControlModifier(base.num_ctrl_qubits, base.ctrl_state)
            return self._annotated(base.base_gate, [*modifiers, control], qubits)
        matrix = self._matrix(AnnotatedOperation(base, inner) if inner else base, power)
        if _HAS_EXACT_MATRIX and evolution.has_inexact_choice(base):
            self._overruled.append(base)
        return [Gate(qubits, matrix)]

    def _evolution(self, gate: Any, qubits: Qubits) -> list[Piece] | None:
        if is_evolution := isinstance(gate, library.PauliEvolutionGate):
            operators, time = gate.operator, gate.time
        else:
            operators, time = gate.pauli(), gate.params[0] / 2
        terms = evolution.terms_of(gate, operators)
        pieces = evolution.exact_pieces(terms, self._binder.number(time, gate.name), qubits)
        if pieces is not None and is_evolution and evolution.has_inexact_choice(gate):
            self._overruled.append(gate)
        return pieces


def _multiplexer(gate: qk.Gate, qubits: Qubits, cases: np.ndarray) -> Piece:
    if 2 * len(cases) != 2 ** len(qubits):
        raise ValueError(f"The {len(gate.params)} entries of '{gate.name}' do not fit its qubits.")
    algebra.check_unitary(cases, gate.name)
    if len(qubits) <= algebra.SMALL_GATE:
        return Gate(qubits, scipy.linalg.block_diag(*cases))
    return algebra.multiplexer(qubits, cases)


def _may_be_stale(base: qk.Gate) -> bool:
    """Binding a controlled gate updates its own definition, but not that of its base."""
    definition = getattr(base, "_definition", None)
    return definition is not None and definition.num_parameters > 0 and not is_standard(base)


def _is_plainly_controlled(gate: Any) -> bool:
    return (
        isinstance(gate, qk.ControlledGate)
        and gate.num_qubits == gate.num_ctrl_qubits + gate.base_gate.num_qubits
        and len(gate.params) < 4
        and is_standard(gate.base_gate)
    )


def standard_matrix_at(instruction: CircuitInstruction, *params: float) -> np.ndarray:
    """A standard gate's matrix at some values of its parameters."""
    return np.ascontiguousarray(instruction.replace(params=params).matrix)


def _dense_matrix(instruction: Any, power: float, free: list[Any], *values: float) -> np.ndarray:
    if free:
        circuit = QuantumCircuit(instruction.num_qubits)
        circuit.append(instruction, circuit.qubits)
        bound = circuit.assign_parameters(dict(zip(free, values, strict=True)))
        instruction = bound.data[0].operation
    matrix = np.array(Operator(instruction).data, dtype=complex, order="C")
    if matrix.shape != (2**instruction.num_qubits,) * 2:
        raise ValueError(
            f"The matrix of '{instruction.name}' has the shape {matrix.shape}, which does not fit "
            f"its {instruction.num_qubits} qubits."
        )
    algebra.check_unitary([matrix], instruction.name)
    if power == 1:
        return matrix
    exponent = int(power) if float(power).is_integer() else power
    matrix = np.ascontiguousarray(Operator(matrix).power(exponent).data)
    # A power magnifies rounding errors.
    algebra.check_unitary([matrix], f"{instruction.name}^{power:g}")
    return matrix
