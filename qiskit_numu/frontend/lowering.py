"""Lowers a circuit and its noise model to a flat list of operations.

One walk visits the instructions in order. It writes each gate, and then the channels that
`NoisePlacer.after` finds for that gate. A gate's definition or a control-flow body is a new
`Scope`. The generators here yield such a scope, and resume once `run` has lowered it, so deep
nesting needs no recursion.
"""

from typing import Any

import numpy as np
from qiskit import circuit as qk
from qiskit.circuit import CircuitInstruction, QuantumCircuit, library
from qiskit.quantum_info import Clifford

from qiskit_numu.frontend import limits
from qiskit_numu.frontend.bindings import Binder
from qiskit_numu.frontend.classical import Memory
from qiskit_numu.frontend.control_flow import LOOP_EXITS, ControlFlow, Scope, Scopes
from qiskit_numu.frontend.gates import unitaries
from qiskit_numu.frontend.gates.algebra import SMALL_GATE, Piece, check_unitary, phase, preparation
from qiskit_numu.frontend.gates.unitaries import Qubits, Unitaries
from qiskit_numu.frontend.operations import Compute, Gate, LoweredCircuit, Noise, Readout
from qiskit_numu.frontend.saves import SaveReader, is_save
from qiskit_numu.frontend.states import starting_operations
from qiskit_numu.frontend.timing import Timing, annotation_of, around_noise
from qiskit_numu.frontend.writer import EMPTY, GATES, OperationWriter
from qiskit_numu.noise.convert import instruction_channels, instruction_readout
from qiskit_numu.noise.forms import Placed
from qiskit_numu.noise.placement import NoisePlacer, PlacedNoise
from qiskit_numu.noise.tables import is_namesake

# At this depth, and at any `for` loop, the circuit's unrolled size is checked before going on.
_SIZE_CHECK_DEPTH = 6
_MEASURE = qk.Measure()  # a singleton
_RESET = qk.Reset()


def lower(
    circuit: QuantumCircuit,
    noise_model: Any,
    *,
    dt: float | None = None,
    initial_state: Any = None,
    keeps_whole: bool = False,
) -> LoweredCircuit:
    """Opens a circuit's composite gates, unrolls its `for` loops and places its noise.

    Args:
        circuit: any circuit. Unbound parameters become functions of their values.
        noise_model: None, a `KrausNoiseModel` or an Aer `NoiseModel`.
        dt: the length in seconds of the unit "dt", if the model does not know it.
        initial_state: what `states.check_state` has returned, or None for |0…0⟩.
        keeps_whole: whether Kraus channels keep the operators that the user gave, unfactored.

    Raises:
        BindFirstError: if the noise depends on a parameter, as that of a delay may.
        ValueError: if the circuit cannot be simulated, or is past the limits.
    """
    if circuit.num_input_vars or circuit.num_captured_vars:
        names = [var.name for var in (*circuit.iter_input_vars(), *circuit.iter_captured_vars())]
        raise ValueError(
            f"The circuit's input variables {names} have no values. Declare them with "
            "`add_var(name, value)` instead."
        )
    try:
        return _Lowering(circuit, NoisePlacer(noise_model, dt, keeps_whole)).run(initial_state)
    except RecursionError:
        raise limits.too_deep() from None


class _Lowering:
    """The state of one walk over a circuit."""

    def __init__(self, circuit: QuantumCircuit, placer: NoisePlacer) -> None:
        self._circuit, self._placer = circuit, placer
        self._binder = Binder(circuit)
        self._unitaries = Unitaries(self._binder)
        self._writer = OperationWriter(self._placer, circuit.num_qubits)
        self._memory = Memory(circuit.num_clbits, placer.dt)
        self._flow = ControlFlow(self._writer, self._memory)
        self._saves = SaveReader(self._writer)
        self._timing = Timing(self._writer, self._memory)
        self._matrices: dict[bytes, np.ndarray] = {}
        self._size_checked = False

    def run(self, initial_state: Any) -> LoweredCircuit:
        circuit, writer = self._circuit, self._writer
        clbits = {bit: index for index, bit in enumerate(circuit.clbits)}
        noisy = not self._placer.is_empty
        stack = [self._walk(Scope(circuit, range(circuit.num_qubits), clbits, noisy))]
        stack += [] if initial_state is None else [self._start(initial_state)]
        while stack:
            scope = next(stack[-1], None)
            if scope is None:
                stack.pop()
                continue
            if len(stack) == _SIZE_CHECK_DEPTH:
                self._check_size()
            if len(stack) > limits.MAX_NESTING:
                raise limits.too_deep()
            limits.check_size(len(writer.operations))
            if angle := self._binder.number(scope.circuit.global_phase, "global_phase"):
                writer.pieces([phase(angle)])
            stack.append(self._walk(scope))
        return self._finish()

    def _start(self, state: Any) -> Scopes:
        """Prepares the initial state, without noise and outside any layer."""
        writer, width = self._writer, len(state) if isinstance(state, str) else state.num_qubits
        if width != writer.num_qubits:
            raise ValueError(
                f"initial_state has {width} qubits, but the circuit has {writer.num_qubits}. Give "
                "it the circuit's width, and after transpiling its layout."
            )
        if {"save_unitary", "save_superop"} & self._circuit.count_ops().keys():
            raise ValueError("save_unitary and save_superop take no initial_state. Leave it out.")
        if isinstance(state, QuantumCircuit):
            yield _definition_scope(state, tuple(range(width)), [], False)
        else:
            writer.operations += starting_operations(state)
            writer.channels += Noise in map(type, writer.operations)
        writer.layer = EMPTY

    def _finish(self) -> LoweredCircuit:
        circuit, writer = self._circuit, self._writer
        check_unitary(self._matrices.values(), "unitary")
        lowered = LoweredCircuit(circuit.num_qubits, circuit.num_clbits, self._memory.num_bits)
        angle = self._binder.number(circuit.global_phase, "global_phase")
        writer.finish(lowered, phase(angle).matrix if angle else None)
        lowered.warnings += self._placer.warnings()
        lowered.warnings += sorted(self._unitaries.warnings) + sorted(self._timing.warnings)
        return lowered

    def _check_size(self) -> None:
        if not self._size_checked:
            self._size_checked = True
            limits.check_unrolled(self._circuit)

    def _walk(self, scope: Scope) -> Scopes:
        """Lowers the instructions of one scope. The common kinds are handled inline, for speed."""
        writer, noisy, after = self._writer, scope.noisy, self._placer.after
        append, matrix_of = writer.operations.append, self._unitaries.standard_matrix
        index = dict(zip(scope.circuit.qubits, scope.qubits, strict=True)).__getitem__
        operands: dict[Any, Qubits] = {}
        for instruction in scope.circuit.data:
            name = instruction.name
            if name == "barrier" and instruction.is_directive():
                if scope.layered:
                    writer.barrier()
                continue
            key = instruction.qubits
            qubits = operands.get(key)
            if qubits is None:
                qubits = operands[key] = tuple(map(index, key))
            if instruction.is_standard_gate() and 0 < len(qubits) <= SMALL_GATE:
                if name != "id":
                    append(Gate(qubits, matrix_of(instruction)))
            elif name == "measure" and instruction.operation is _MEASURE:
                writer.measure(qubits, (scope.clbits[instruction.clbits[0]],), noisy)
                continue
            elif name == "unitary" and (matrix := self._small_unitary(instruction)) is not None:
                append(Gate(qubits, matrix))
            else:
                yield from self._other(instruction.operation, qubits, instruction.clbits, scope)
                continue
            writer.layer = GATES
            if noisy:
                for channel, targets in after(instruction, qubits):
                    append(Noise(targets, channel))

    def _small_unitary(self, instruction: CircuitInstruction) -> np.ndarray | None:
        """The matrix of a narrow "unitary" instruction, or None. `_finish` checks unitarity."""
        width = len(instruction.qubits)
        matrix = instruction.matrix if 0 < width <= SMALL_GATE else None
        if matrix is None or matrix.shape != (1 << width, 1 << width):
            return None
        return self._matrices.setdefault(matrix.tobytes(), np.array(matrix, complex, order="C"))

    def _other(self, instruction: Any, qubits: Qubits, clbits: Any, scope: Scope) -> Scopes:
        """Any instruction but the common ones."""
        writer, bits = self._writer, [scope.clbits[bit] for bit in clbits]
        instruction = unitaries.by_name(instruction)
        if isinstance(instruction, PlacedNoise):
            self._channel(instruction, instruction.parts, qubits)
        elif (placed := instruction_channels(instruction)) is not None:
            self._channel(instruction, placed, qubits)
        elif (instruction.num_qubits, instruction.num_clbits) != (len(qubits), len(bits)):
            raise _operand_mismatch(instruction, qubits)
        elif isinstance(instruction, LOOP_EXITS):
            self._flow.leave(instruction, scope.loop)
        elif isinstance(instruction, qk.BoxOp) and scope.noisy:
            yield from self._box(instruction, scope.inner(instruction.body, qubits, bits))
            self._timing.box(instruction, qubits)
        elif isinstance(instruction, qk.ControlFlowOp):
            if isinstance(instruction, qk.ForLoopOp):
                self._check_size()
            scopes = [scope.inner(circuit, qubits, bits) for circuit in instruction.blocks]
            yield from self._flow.lower(instruction, scopes, scope.clbits)
        elif _is_variant(instruction, qk.Reset, "reset", 0):
            self._reset(instruction, qubits, scope.noisy)
        elif isinstance(instruction, qk.Store):
            assign = self._memory.store(instruction.lvalue, instruction.rvalue, scope.clbits)
            writer.writes_clbits |= any(bit < self._memory.num_clbits for bit in assign.target)
            writer.operations.append(Compute(assign))
        elif instruction.name == "set_stabilizer" and is_save(instruction):
            for qubit in qubits:
                writer.reset(qubit)
            gates = Clifford.from_dict(instruction.params[0]).to_circuit()
            yield _definition_scope(gates, qubits, [], False)
        elif is_save(instruction):
            self._saves.read(instruction, qubits, is_nested=scope.circuit is not self._circuit)
        elif _is_variant(instruction, qk.Measure, "measure", len(qubits)):
            self._measure(instruction, qubits, bits, scope.noisy)
        elif isinstance(instruction, qk.Delay):
            self._timing.delay(instruction, qubits, scope.noisy)
            writer.layer = GATES
        elif (probabilities := instruction_readout(instruction)) is not None:
            writer.readout(Readout(tuple(bits), probabilities))
        else:
            if isinstance(instruction, qk.AnnotatedOperation):
                self._check_size()
            yield from self._gate(instruction, qubits, bits, scope.noisy)
            writer.layer = GATES

    def _box(self, box: qk.BoxOp, scope: Scope) -> Scopes:
        """The body of a box, with the noise that the model has for its annotation."""
        injection = annotation_of(box, "inject_noise")
        if injection is None or not (placed := self._placer.box(injection.ref, scope.qubits)):
            yield scope
            return
        before, after = around_noise(box)
        yield scope._replace(circuit=before)
        self._writer.noise(placed)
        yield scope._replace(circuit=after)

    def _channel(self, instruction: Any, placed: tuple[Placed, ...], qubits: Qubits) -> None:
        """Writes a channel instruction. A one-qubit channel on several qubits acts on each."""
        writer = self._writer
        if instruction.num_qubits != len(qubits):
            if instruction.num_qubits != 1:
                raise _operand_mismatch(instruction, qubits)
            for qubit in qubits:
                self._channel(instruction, placed, (qubit,))
            return
        for channel, positions in self._placer.parts_of(placed):
            targets = qubits if len(qubits) == 1 else tuple([qubits[k] for k in positions])
            writer.operations.append(Noise(targets, channel))
        writer.channels += bool(placed)
        writer.layer = GATES

    def _measure(self, instruction: Any, qubits: Qubits, bits: list[int], noisy: bool) -> None:
        """Writes a measurement. An error on "measure_reset" acts after the reset."""
        if instruction.name.startswith("measure_reset"):
            self._writer.measure(qubits, bits, noisy)
            self._reset(instruction if self._placer.covers(instruction) else _RESET, qubits, noisy)
        else:
            self._writer.measure(qubits, bits, noisy, instruction.name)

    def _reset(self, instruction: Any, qubits: Qubits, noisy: bool) -> None:
        """Writes resets. Each has its own error, unless one error is on exactly these qubits."""
        shared = len(qubits) > 1 and self._placer.has_wide_error(instruction.name, qubits)
        for group in [qubits] if shared else [(qubit,) for qubit in qubits]:
            for qubit in group[:-1]:
                self._writer.reset(qubit)
            self._writer.reset(group[-1], self._placer.after(instruction, group) if noisy else ())
        self._writer.layer = GATES

    def _gate(self, instruction: Any, qubits: Qubits, bits: list[int], noisy: bool) -> Scopes:
        """Writes a gate or composite instruction, with its own error or those of its parts."""
        if noisy and _has_open_controls(instruction) and _is_elementary(instruction):
            yield from self._open_controls(instruction, qubits)
        elif noisy and (_is_elementary(instruction) or self._is_covered(instruction)):
            yield from self._gate(instruction, qubits, bits, False)
            self._writer.noise(self._placer.after(instruction, qubits))
        elif _has_amplitudes(instruction):
            for qubit in qubits:
                self._writer.reset(qubit)
            self._writer.pieces(preparation(instruction.params, qubits))
        elif (pieces := self._direct(instruction, qubits)) is not None:
            definition = unitaries.definition_of(instruction) if noisy else None
            if definition is not None:  # try the definition, and keep it only if it gets noise
                mark, placed = self._writer.mark(), self._placer.placed
                yield _definition_scope(definition, qubits, bits, True)
                if self._placer.placed > placed:
                    self._unitaries.note_definition(instruction)
                    return
                self._writer.rewind(mark)
            self._writer.pieces(pieces)
            if noisy and definition is None:
                self._writer.noise(self._placer.after(instruction, qubits))
        elif (definition := unitaries.definition_of(instruction)) is not None:
            self._unitaries.note_definition(instruction)
            yield _definition_scope(definition, qubits, bits, noisy)
        else:
            self._writer.pieces(self._unitaries.opaque(instruction, qubits))
            if noisy:
                self._writer.noise(self._placer.after(instruction, qubits))

    def _direct(self, instruction: Any, qubits: Qubits) -> list[Piece] | None:
        """As `Unitaries.direct`, but on qubits still in |0⟩ a state is prepared by any gates."""
        is_wide = instruction.name == "state_preparation" and len(qubits) > SMALL_GATE
        has_vector = is_wide and _has_amplitudes(instruction, library.StatePreparation)
        if has_vector and self._writer.is_fresh(qubits):
            return preparation(instruction.params, qubits)
        return self._unitaries.direct(instruction, qubits)

    def _is_covered(self, instruction: Any) -> bool:
        """As `NoisePlacer.covers`, but `initialize` of a string or integer is always opened."""
        return not isinstance(instruction, library.Initialize) and self._placer.covers(instruction)

    def _open_controls(self, gate: qk.ControlledGate, qubits: Qubits) -> Scopes:
        """An open control is a closed one between two X gates, and each has its own noise."""
        closed = gate.to_mutable()
        closed.ctrl_state = None
        opened = [k for k in range(gate.num_ctrl_qubits) if not gate.ctrl_state >> k & 1]
        flips = [(library.XGate(), (qubits[k],)) for k in opened]
        for instruction, operands in [*flips, (closed, qubits), *flips]:
            yield from self._gate(instruction, operands, [], True)


def _is_variant(instruction: Any, kind: type, name: str, num_clbits: int) -> bool:
    """A measurement or reset of any width, or a device's own kind, such as "measure_2"."""
    return kind in type(instruction).__mro__ or (
        instruction.name.partition("_")[0] == name
        and instruction.num_qubits > 0
        and instruction.num_clbits == num_clbits
        and not is_namesake(instruction)
    )


def _operand_mismatch(instruction: Any, qubits: Qubits) -> ValueError:
    return ValueError(
        f"'{instruction.name}' takes {instruction.num_qubits} qubit(s) and "
        f"{instruction.num_clbits} clbit(s), which do not match its operands on the qubits "
        f"{list(qubits)}. Append it once for each group of operands."
    )


def _definition_scope(
    definition: QuantumCircuit, qubits: Qubits, bits: list[int], noisy: bool
) -> Scope:
    clbits = dict(zip(definition.clbits, bits, strict=True))
    return Scope(definition, qubits, clbits, noisy, layered=False)


def _has_amplitudes(instruction: Any, kind: Any = library.Initialize) -> bool:
    """Whether it prepares a state that is given as a vector, and not as a label or an integer."""
    params = instruction.params if isinstance(instruction, kind) else []
    return len(params) > 1 and not isinstance(params[0], str)


def _has_open_controls(gate: Any) -> bool:
    return isinstance(gate, qk.ControlledGate) and gate.ctrl_state != 2**gate.num_ctrl_qubits - 1


def _is_elementary(gate: Any) -> bool:
    """Whether noise treats this as one gate even when the model has no error for it."""
    if isinstance(gate, qk.ControlledGate):
        return _is_elementary(gate.base_gate)
    if isinstance(gate, qk.AnnotatedOperation):
        return False
    kinds = library.UnitaryGate, library.DiagonalGate, library.UCGate, library.PauliGate
    return isinstance(gate, kinds) or _has_amplitudes(gate) or unitaries.is_standard(gate)
