"""Noise-free gates of any width as unitary pieces, avoiding large matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    CircuitInstruction,
    ControlledGate,
    ControlModifier,
    Delay,
    InverseModifier,
    QuantumCircuit,
    library,
)
from qiskit.circuit import Gate as QiskitGate
from qiskit.circuit.library import (
    HamiltonianGate,
    Initialize,
    MCMTGate,
    PauliEvolutionGate,
    PauliGate,
    PermutationGate,
    StatePreparation,
    UGate,
    UnitaryGate,
    WeightedSumGate,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.synthesis import synth_permutation_basic

from qiskit_numu.frontend import limits
from qiskit_numu.frontend.bindings import Binder, BindFirstError, apply, is_unbound, real_number
from qiskit_numu.frontend.gates import formulas
from qiskit_numu.frontend.gates.algebra import (
    SMALL_GATE,
    Piece,
    check_unitary,
    controlled,
    inverted,
    phase,
)
from qiskit_numu.frontend.gates.evolution import PAULI_OF, evolution
from qiskit_numu.frontend.gates.multiplexers import multiplexer, read_multiplexer
from qiskit_numu.frontend.operations import Bindable, Gate

Qubits = tuple[int, ...]

_PAULI_ROTATION: Any = getattr(library, "PauliProductRotationGate", ())  # older Qiskits lack it
_HAS_EXACT_MATRIX = "to_matrix" in vars(PauliEvolutionGate)  # in older ones it is the formula's


def definition_of(operation: Any) -> QuantumCircuit | None:
    """The circuit that an operation stands for, if there is one."""
    if isinstance(operation, PermutationGate):
        return synth_permutation_basic(operation.pattern)
    if isinstance(operation, AnnotatedOperation):
        return _repetition(operation)
    if isinstance(operation, WeightedSumGate):
        return _weighted_sum(operation)
    if isinstance(operation, Initialize | StatePreparation) and _is_rounded(operation):
        return _basis_state(operation)
    if hasattr(operation, "to_circuit"):
        return operation.to_circuit()
    try:
        return getattr(operation, "definition", None)
    except (QiskitError, TypeError) as error:
        if not any(map(is_unbound, getattr(operation, "params", ()))):
            raise
        operation.definition = None  # or a half-built one would stay, and be bound
        raise BindFirstError(
            f"'{operation.name}' has no definition until its parameters are bound: {error}"
        ) from error


def _is_rounded(operation: Initialize | StatePreparation) -> bool:
    """Qiskit keeps the number of a basis state as a float, which loses its low bits from 2⁵³."""
    first, *others = operation.params
    return not others and not isinstance(first, str) and abs(first) >= 2**53


def _basis_state(operation: Initialize | StatePreparation) -> QuantumCircuit:
    """The definition, from the integer that the operation was made with."""
    index = getattr(getattr(operation, "_stateprep", operation), "_params_arg", None)
    if not isinstance(index, int) or index < 0 or index >> operation.num_qubits:
        raise ValueError(
            f"The integer of '{operation.name}' is not exactly known as a state of its "
            f"{operation.num_qubits} qubits. Give the state as a string of 0s and 1s."
        )
    circuit = QuantumCircuit(operation.num_qubits)
    if isinstance(operation, Initialize):
        circuit.reset(circuit.qubits)
    circuit.x([qubit for qubit in range(operation.num_qubits) if index >> qubit & 1])
    return circuit


def _repetition(operation: AnnotatedOperation) -> QuantumCircuit | None:
    """An operation that is only inverted and repeated, written out."""
    power = 1.0
    for modifier in operation.modifiers:
        if isinstance(modifier, ControlModifier):
            return None
        factor = -1 if isinstance(modifier, InverseModifier) else modifier.power
        if not float(factor).is_integer():
            return None
        power *= factor
    if abs(power) > limits.MAX_OPERATIONS:
        return None
    base = operation.base_op
    if power < 0:
        base = base.inverse() if hasattr(base, "inverse") else base.adjoint()
    circuit = QuantumCircuit(operation.num_qubits)
    for _ in range(int(abs(power))):
        circuit.append(base, circuit.qubits, copy=False)
    return circuit


def _weighted_sum(gate: WeightedSumGate) -> QuantumCircuit:
    """Controlled increments of the sum. Qiskit's own synthesis needs spare qubits."""
    circuit = QuantumCircuit(gate.num_qubits)
    start, stop = len(gate.params), gate.num_qubits
    for control, weight in enumerate(gate.params):
        for low in (q for q in range(start, stop) if int(weight) >> (q - start) & 1):
            for target in reversed(range(low, stop)):
                circuit.mcx([control, *range(low, target)], target)
    return circuit


def cannot_simulate(operation: Any) -> ValueError:
    """The refusal of an opaque instruction."""
    return ValueError(
        f"The instruction '{operation.name}' cannot be simulated: it has neither a matrix nor a "
        "definition. Give it one, or replace it by gates or a Kraus channel."
    )


def is_standard(operation: Any) -> bool:
    """Whether an operation is one of Qiskit's standard gates, with closed controls."""
    return CircuitInstruction(operation).is_standard_gate()


class Unitaries:
    """Expands the gates of one circuit."""

    def __init__(self, binder: Binder) -> None:
        self._binder = binder
        self._standard: dict[tuple[Any, ...], Bindable] = {}
        self._follows_default = False  # whether a formula that nobody chose has been followed
        self._overruled: list[Any] = []  # operations made exact in spite of a chosen formula

    @property
    def warnings(self) -> set[str]:
        """On gates that do not run as their user may expect."""
        found = {formulas.DEFAULT_FORMULA_WARNING} if self._follows_default else set()
        return found | {formulas.CHOSEN_FORMULA_WARNING} if self._overruled else found

    def standard_matrix(self, instruction: CircuitInstruction) -> Bindable:
        """The matrix of a standard gate. Equal gates get the same object."""
        name, params = instruction.name, instruction.params
        key = (name, *params)
        matrix = self._standard.get(key)
        if matrix is None:
            numbers = self._binder.numbers(params, name)
            matrix = self._standard[key] = apply(_standard_matrix, instruction, *numbers)
        return matrix

    def expand(self, operation: Any, qubits: Qubits) -> list[Piece]:
        """Any unitary operation."""
        pieces = self.direct(operation, qubits)
        if pieces is not None:
            return pieces
        definition = definition_of(operation)
        if definition is None:
            return self.opaque(operation, qubits)
        self.note_definition(operation)
        return self._circuit(definition, qubits)

    def direct(self, operation: Any, qubits: Qubits) -> list[Piece] | None:
        """An operation that has a better form than its definition, else None."""
        known = len(self._overruled)
        pieces = self._direct(operation, qubits)
        if len(self._overruled) > known:  # it stands for its parts, for `note_definition` to find
            self._overruled[known:] = [operation]
        return pieces

    def _direct(self, operation: Any, qubits: Qubits) -> list[Piece] | None:
        if isinstance(operation, AnnotatedOperation):
            return self._annotated(operation.base_op, operation.modifiers, qubits)
        if not isinstance(operation, QiskitGate):
            return None
        if len(qubits) <= SMALL_GATE and is_standard(operation):
            return [Gate(qubits, self.standard_matrix(CircuitInstruction(operation)))]
        if isinstance(operation, ControlledGate):
            return self._controlled(operation, qubits)
        if isinstance(operation, PauliGate):
            letters = zip(qubits, reversed(operation.params[0]), strict=True)
            return [Gate((qubit,), PAULI_OF[letter]) for qubit, letter in letters if letter != "I"]
        if isinstance(operation, (PauliEvolutionGate, _PAULI_ROTATION)):
            return self._evolution(operation, qubits)
        if (found := read_multiplexer(operation)) is not None:
            operands, cases = found
            return [_multiplexer(operation, tuple(qubits[k] for k in operands), cases)]
        small = len(qubits) <= SMALL_GATE and not any(map(is_unbound, operation.params))
        if isinstance(operation, UnitaryGate) or (small and hasattr(operation, "__array__")):
            return [Gate(qubits, self._matrix(operation))]
        if isinstance(operation, HamiltonianGate):
            return self.opaque(operation, qubits)
        return None

    def opaque(self, operation: Any, qubits: Qubits) -> list[Piece]:
        """An operation without a definition."""
        own_matrix = getattr(type(operation), "to_matrix", QiskitGate.to_matrix)
        if not hasattr(operation, "__array__") and own_matrix is QiskitGate.to_matrix:
            raise cannot_simulate(operation)
        return [Gate(qubits, self._matrix(operation))]

    def note_definition(self, operation: Any) -> None:
        """Records that an operation follows its definition, whatever `direct` gave for it."""
        self._follows_default |= formulas.has_inexact_default(operation)
        for index in reversed(range(len(self._overruled))):
            if self._overruled[index] is operation:
                del self._overruled[index]
                break

    def _circuit(self, circuit: QuantumCircuit, qubits: Qubits) -> list[Piece]:
        index = dict(zip(circuit.qubits, qubits, strict=True))
        angle = self._binder.number(circuit.global_phase, "global_phase")
        pieces: list[Piece] = [phase(angle)] if angle else []
        for instruction in circuit.data:
            if not isinstance(instruction.operation, Barrier | Delay):
                operands = tuple(index[qubit] for qubit in instruction.qubits)
                pieces += self.expand(instruction.operation, operands)
                limits.check_size(len(pieces))
        return pieces

    def _matrix(self, operation: Any, power: float = 1) -> Bindable:
        if operation.num_qubits > limits.MAX_DENSE_QUBITS:
            raise ValueError(
                f"'{operation.name}' needs a dense matrix on {operation.num_qubits} qubits, and "
                f"the limit is {limits.MAX_DENSE_QUBITS}. Decompose it into smaller gates."
            )
        unbound = filter(is_unbound, getattr(operation, "params", ()))
        free = list({parameter for value in unbound for parameter in value.parameters})
        numbers = self._binder.numbers(free, operation.name)
        return apply(_dense_matrix, operation, power, free, *numbers)

    def _controlled(self, gate: ControlledGate, qubits: Qubits) -> list[Piece] | None:
        base, count = gate.base_gate, gate.num_ctrl_qubits
        controls, targets = qubits[:count], qubits[count:]
        if isinstance(gate, MCMTGate):
            pieces = [piece for target in targets for piece in self.expand(base, (target,))]
        elif base is None or base.num_qubits != len(targets) or _may_be_stale(base):
            return None
        elif isinstance(base, UGate) and len(gate.params) == 4:
            # The base of a controlled `cu` leaves out the phase, its fourth parameter.
            *angles, gamma = gate.params
            pieces = self.expand(UGate(*angles), targets)
            pieces.append(phase(self._binder.number(gamma, gate.name)))
        else:
            pieces = self.expand(base, targets)
        return controlled(pieces, controls, gate.ctrl_state)

    def _annotated(self, base: Any, modifiers: Sequence[Any], qubits: Qubits) -> list[Piece]:
        """Controls commute with the other modifiers, so they are applied last."""
        while isinstance(base, AnnotatedOperation):
            base, modifiers = base.base_op, [*base.modifiers, *modifiers]
        count = state = 0
        others = []
        for modifier in modifiers:
            if isinstance(modifier, ControlModifier):
                state = state << modifier.num_ctrl_qubits | modifier.ctrl_state
                count += modifier.num_ctrl_qubits
            else:
                others.append(modifier)
        return controlled(self._powers(base, others, qubits[count:]), qubits[:count], state)

    def _powers(self, base: Any, modifiers: Sequence[Any], qubits: Qubits) -> list[Piece]:
        if not modifiers:
            return self.expand(base, qubits)
        *inner, last = modifiers
        power = -1.0 if isinstance(last, InverseModifier) else real_number(last.power, "power")
        if power.is_integer() and (abs(power) <= 1 or len(qubits) > SMALL_GATE):
            pieces = self._powers(base, inner, qubits)
            limits.check_size(max(len(pieces), 1) * int(abs(power)))
            return (inverted(pieces) if power < 0 else pieces) * int(abs(power))
        if len(qubits) > SMALL_GATE and _is_plainly_controlled(base):
            control = ControlModifier(base.num_ctrl_qubits, base.ctrl_state)
            return self._annotated(base.base_gate, [*modifiers, control], qubits)
        matrix = self._matrix(AnnotatedOperation(base, inner) if inner else base, power)
        if _HAS_EXACT_MATRIX and formulas.has_inexact_choice(base):
            self._overruled.append(base)
        return [Gate(qubits, matrix)]

    def _evolution(self, gate: Any, qubits: Qubits) -> list[Piece] | None:
        if isinstance(gate, PauliEvolutionGate):
            operators, time = gate.operator, gate.time
        else:
            operators, time = gate.pauli(), gate.params[0] / 2
        terms = formulas.terms_of(gate, operators)
        pieces = evolution(terms, self._binder.number(time, gate.name), qubits)
        is_evolution = isinstance(gate, PauliEvolutionGate)
        if pieces is not None and is_evolution and formulas.has_inexact_choice(gate):
            self._overruled.append(gate)
        return pieces


def _multiplexer(gate: QiskitGate, qubits: Qubits, cases: np.ndarray) -> Piece:
    if 2 * len(cases) != 2 ** len(qubits):
        raise ValueError(
            f"'{gate.name}' has {len(gate.params)} entries, which do not fit its qubits."
        )
    check_unitary(cases, gate.name)
    if len(qubits) <= SMALL_GATE:
        return Gate(qubits, scipy.linalg.block_diag(*cases))
    return multiplexer(qubits, cases)


def _may_be_stale(base: QiskitGate) -> bool:
    """Binding a controlled gate updates its own definition, but not that of its base."""
    definition = getattr(base, "_definition", None)
    return definition is not None and definition.num_parameters > 0 and not is_standard(base)


def _is_plainly_controlled(gate: Any) -> bool:
    return (
        isinstance(gate, ControlledGate)
        and gate.num_qubits == gate.num_ctrl_qubits + gate.base_gate.num_qubits
        and len(gate.params) < 4
        and is_standard(gate.base_gate)
    )


def _standard_matrix(instruction: CircuitInstruction, *params: float) -> np.ndarray:
    return np.ascontiguousarray(instruction.replace(params=params).matrix)


def _dense_matrix(operation: Any, power: float, free: list[Any], *values: float) -> np.ndarray:
    if free:
        circuit = QuantumCircuit(operation.num_qubits)
        circuit.append(operation, circuit.qubits)
        bound = circuit.assign_parameters(dict(zip(free, values, strict=True)))
        operation = bound.data[0].operation
    matrix = _checked(Operator(operation).data, operation)
    if power == 1:
        return matrix
    exponent = int(power) if float(power).is_integer() else power
    return np.ascontiguousarray(Operator(matrix).power(exponent).data)


def _checked(matrix: Any, operation: Any) -> np.ndarray:
    matrix = np.array(matrix, dtype=complex, order="C")
    if matrix.shape != (2**operation.num_qubits,) * 2:
        raise ValueError(
            f"The matrix of '{operation.name}' has the shape {matrix.shape}, which does not fit "
            f"its {operation.num_qubits} qubits."
        )
    check_unitary([matrix], operation.name)
    return matrix
