"""Lowers a circuit and its noise model to a flat list of operations."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit.circuit import (
    AnnotatedOperation,
    BoxOp,
    CircuitInstruction,
    ControlledGate,
    Delay,
    Measure,
    QuantumCircuit,
    Reset,
    Store,
)
from qiskit.circuit import Gate as QiskitGate
from qiskit.circuit.library import (
    DiagonalGate,
    Initialize,
    PauliGate,
    StatePreparation,
    UCGate,
    UnitaryGate,
    XGate,
)

from qiskit_numu.frontend import limits
from qiskit_numu.frontend.bindings import Binder, real_number
from qiskit_numu.frontend.classical import Memory
from qiskit_numu.frontend.control_flow import ControlFlow, Scope
from qiskit_numu.frontend.gates.algebra import SMALL_GATE, Piece, check_unitary, phase, preparation
from qiskit_numu.frontend.gates.unitaries import Qubits, Unitaries, definition_of, is_standard
from qiskit_numu.frontend.operations import Compute, Gate, LoweredCircuit, Noise, Readout
from qiskit_numu.frontend.saves import SaveReader, is_save
from qiskit_numu.frontend.timing import Timing
from qiskit_numu.frontend.writer import GATES, Writer
from qiskit_numu.noise.convert import instruction_channels, instruction_readout
from qiskit_numu.noise.forms import Placed
from qiskit_numu.noise.placement import placer_for

# At this depth, and at any `for` loop, the circuit's unrolled size is checked before going on.
_SUSPICIOUS_DEPTH = 6
_MEASURE = Measure()  # a singleton
_RESET = Reset()


def lower(circuit: QuantumCircuit, noise_model: Any, *, dt: float | None = None) -> LoweredCircuit:
    """Opens a circuit's composite gates, unrolls its `for` loops and places its noise.

    Args:
        circuit: any circuit. Unbound parameters become functions of their values.
        noise_model: None, a `KrausNoiseModel` or an Aer `NoiseModel`.
        dt: the length in seconds of the unit "dt", if the model does not know it.

    Raises:
        BindFirstError: if the noise depends on a parameter, as that of a swept delay does.
        ValueError: if the circuit cannot be simulated, or is past the limits.
    """
    if circuit.num_input_vars or circuit.num_captured_vars:
        names = [var.name for var in (*circuit.iter_input_vars(), *circuit.iter_captured_vars())]
        raise ValueError(
            f"The circuit's input variables {names} have no values. Declare them with "
            "`add_var(name, value)` instead."
        )
    try:
        return _Lowering(circuit, noise_model, dt).run()
    except RecursionError:
        raise limits.too_deep() from None


class _Lowering:
    """One walk over a circuit. Its generators yield the scopes to lower before they go on."""

    def __init__(self, circuit: QuantumCircuit, noise_model: Any, dt: float | None) -> None:
        self._circuit = circuit
        self._placer = placer_for(noise_model)
        if dt is not None:
            self._placer.dt = dt
        self._binder = Binder(circuit)
        self._unitaries = Unitaries(self._binder)
        self._writer = Writer(self._placer, circuit.num_qubits)
        self._memory = Memory(circuit.num_clbits, dt)
        self._flow = ControlFlow(self._writer, self._memory)
        self._saves = SaveReader(self._writer)
        self._timing = Timing(self._writer, self._memory)
        self._standard: dict[Any, np.ndarray] = {}
        self._matrices: dict[bytes, np.ndarray] = {}
        self._size_checked = False

    def run(self) -> LoweredCircuit:
        circuit, writer = self._circuit, self._writer
        clbits = {bit: index for index, bit in enumerate(circuit.clbits)}
        noisy = not self._placer.is_empty
        stack = [self._walk(Scope(circuit, range(circuit.num_qubits), clbits, noisy))]
        while stack:
            scope = next(stack[-1], None)
            if scope is None:
                stack.pop()
                continue
            if len(stack) == _SUSPICIOUS_DEPTH:
                self._check_size()
            if len(stack) > limits.MAX_NESTING:
                raise limits.too_deep()
            limits.check_size(len(writer.operations))
            if angle := self._binder.number(scope.circuit.global_phase, "global_phase"):
                writer.pieces([phase(angle)])
            stack.append(self._walk(scope))
        return self._finish()

    def _finish(self) -> LoweredCircuit:
        circuit = self._circuit
        check_unitary(self._matrices.values(), "unitary")
        lowered = LoweredCircuit(circuit.num_qubits, circuit.num_clbits, self._memory.num_bits)
        angle = self._binder.number(circuit.global_phase, "global_phase")
        self._writer.finish(lowered, phase(angle).matrix if angle else None)
        lowered.warnings += self._placer.warnings()
        lowered.warnings += sorted(self._unitaries.warnings)
        lowered.warnings += sorted(self._timing.warnings)
        return lowered

    def _check_size(self) -> None:
        if not self._size_checked:
            self._size_checked = True
            limits.check_unrolled(self._circuit)

    def _walk(self, scope: Scope) -> Iterator[Scope]:
        """The loop over instructions, with the common ones inline."""
        writer, noisy, after = self._writer, scope.noisy, self._placer.after
        append, standard = writer.operations.append, self._standard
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
                if instruction.is_parameterized():
                    append(Gate(qubits, self._unitaries.standard_matrix(instruction)))
                elif name != "id":
                    key = (name, *instruction.params)
                    matrix = standard.get(key)
                    if matrix is None:
                        matrix = standard[key] = _standard_matrix(instruction)
                    append(Gate(qubits, matrix))
            elif name == "measure" and instruction.operation is _MEASURE:
                writer.measure(qubits, (scope.clbits[instruction.clbits[0]],), noisy)
                continue
            elif name == "unitary" and (matrix := self._small_unitary(instruction)) is not None:
                append(Gate(qubits, matrix))
            elif (placed := instruction_channels(operation := instruction.operation)) is not None:
                self._channel(operation, placed, qubits)
                continue
            else:
                bits = [scope.clbits[bit] for bit in instruction.clbits]
                yield from self._other(
                    operation, instruction.is_control_flow(), qubits, bits, scope
                )
                continue
            writer.layer = GATES
            if noisy:
                for channel, targets in after(instruction, qubits):
                    append(Noise(targets, channel))

    def _small_unitary(self, instruction: CircuitInstruction) -> np.ndarray | None:
        """The matrix of an instruction named "unitary". All are checked together at the end."""
        width = len(instruction.qubits)
        matrix = instruction.matrix if 0 < width <= SMALL_GATE else None
        if matrix is None or matrix.shape != (1 << width, 1 << width):
            return None
        return self._matrices.setdefault(matrix.tobytes(), np.array(matrix, complex, order="C"))

    def _other(
        self, operation: Any, is_flow: bool, qubits: Qubits, bits: list[int], scope: Scope
    ) -> Iterator[Scope]:
        name, writer = operation.name, self._writer
        if (operation.num_qubits, operation.num_clbits) != (len(qubits), len(bits)):
            raise _misfit(operation, qubits)
        if name in ("break_loop", "continue_loop"):
            self._flow.leave(name, scope.loop)
        elif is_flow:
            if name == "for_loop":
                self._check_size()
            scopes = [scope.inner(circuit, qubits, bits) for circuit in operation.blocks]
            yield from self._flow.lower(operation, scopes, scope.clbits)
            if isinstance(operation, BoxOp) and scope.noisy:
                self._timing.box(operation, qubits)
        elif _is_variant(operation, Reset, "reset", 0):
            self._reset(operation, qubits, scope.noisy)
        elif isinstance(operation, Store):
            assign = self._memory.store(operation.lvalue, operation.rvalue, scope.clbits)
            writer.writes_clbits |= any(bit < self._memory.num_clbits for bit in assign.target)
            writer.operations.append(Compute(assign))
        elif is_save(operation):
            self._saves.read(operation, qubits, in_scope=scope.circuit is not self._circuit)
        elif _is_variant(operation, Measure, "measure", len(qubits)):
            self._measure(operation, qubits, bits, scope.noisy)
        elif isinstance(operation, Delay):
            self._timing.delay(operation, qubits, scope.noisy)
            writer.layer = GATES
        elif (probabilities := instruction_readout(operation)) is not None:
            writer.readout(Readout(tuple(bits), probabilities))
        else:
            if isinstance(operation, AnnotatedOperation):
                self._check_size()
            yield from self._gate(operation, qubits, bits, scope.noisy)
            writer.layer = GATES

    def _channel(self, operation: Any, placed: tuple[Placed, ...], qubits: Qubits) -> None:
        """Qiskit leaves a one-qubit channel on a list of qubits as one instruction: split it."""
        writer = self._writer
        if operation.num_qubits != len(qubits):
            if operation.num_qubits != 1:
                raise _misfit(operation, qubits)
            for qubit in qubits:
                self._channel(operation, placed, (qubit,))
            return
        for channel, positions in placed:
            targets = qubits if len(qubits) == 1 else tuple([qubits[k] for k in positions])
            writer.operations.append(Noise(targets, channel))
        writer.channels += bool(placed)
        writer.layer = GATES

    def _measure(self, operation: Any, qubits: Qubits, bits: list[int], noisy: bool) -> None:
        """An error under the name of a measurement that resets acts after the reset."""
        if operation.name.startswith("measure_reset"):
            self._writer.measure(qubits, bits, noisy)
            self._reset(operation if self._placer.covers(operation) else _RESET, qubits, noisy)
        else:
            self._writer.measure(qubits, bits, noisy, operation.name)

    def _reset(self, operation: Any, qubits: Qubits, noisy: bool) -> None:
        """Each qubit has its own error, unless the model has one for exactly these qubits."""
        shared = len(qubits) > 1 and self._placer.has_wide_error(operation.name, qubits)
        for group in [qubits] if shared else [(qubit,) for qubit in qubits]:
            for qubit in group[:-1]:
                self._writer.reset(qubit)
            self._writer.reset(group[-1], self._placer.after(operation, group) if noisy else ())
        self._writer.layer = GATES

    def _gate(
        self, operation: Any, qubits: Qubits, bits: list[int], noisy: bool
    ) -> Iterator[Scope]:
        """A gate or composite instruction. It has an error of its own, or its parts have theirs."""
        if noisy and _has_open_controls(operation) and _is_elementary(operation):
            yield from self._open_controls(operation, qubits)
        elif noisy and (_is_elementary(operation) or self._is_covered(operation)):
            yield from self._gate(operation, qubits, bits, False)
            self._writer.noise(self._placer.after(operation, qubits))
        elif _has_amplitudes(operation):
            for qubit in qubits:
                self._writer.reset(qubit)
            self._writer.pieces(preparation(operation.params, qubits))
        elif (pieces := self._direct(operation, qubits)) is not None:
            definition = definition_of(operation) if noisy else None
            if definition is not None:
                mark, placed = self._writer.mark(), self._placer.placed
                yield _opened(definition, qubits, bits, True)
                if self._placer.placed > placed:
                    self._unitaries.note_definition(operation)
                    return
                self._writer.rewind(mark)
            self._writer.pieces(pieces)
            if noisy and definition is None:
                self._writer.noise(self._placer.after(operation, qubits))
        elif (definition := definition_of(operation)) is not None:
            self._unitaries.note_definition(operation)
            yield _opened(definition, qubits, bits, noisy)
        else:
            self._writer.pieces(self._unitaries.opaque(operation, qubits))
            if noisy:
                self._writer.noise(self._placer.after(operation, qubits))

    def _direct(self, operation: Any, qubits: Qubits) -> list[Piece] | None:
        """On qubits still in |0⟩, any gates that make the state will do for its preparation."""
        wide = operation.name == "state_preparation" and len(qubits) > SMALL_GATE
        if wide and _has_amplitudes(operation, StatePreparation) and self._writer.is_fresh(qubits):
            return preparation(operation.params, qubits)
        return self._unitaries.direct(operation, qubits)

    def _is_covered(self, operation: Any) -> bool:
        """`initialize` with a string or an integer always stands for its resets and gates."""
        return not isinstance(operation, Initialize) and self._placer.covers(operation)

    def _open_controls(self, gate: ControlledGate, qubits: Qubits) -> Iterator[Scope]:
        """An open control is a closed one between two X gates, and each has its own noise."""
        closed = gate.to_mutable()
        closed.ctrl_state = None
        flipped = [
            q for k, q in enumerate(qubits[: gate.num_ctrl_qubits]) if ~gate.ctrl_state >> k & 1
        ]
        flips = [(XGate(), (qubit,)) for qubit in flipped]
        for operation, operands in [*flips, (closed, qubits), *flips]:
            yield from self._gate(operation, operands, [], True)


def _standard_matrix(instruction: CircuitInstruction) -> np.ndarray:
    params = instruction.params
    numbers = [real_number(value, instruction.name) for value in params]
    if any(type(value) is not float for value in params):
        instruction = instruction.replace(params=numbers)
    return np.ascontiguousarray(instruction.matrix)


def _is_variant(operation: Any, kind: type, name: str, num_clbits: int) -> bool:
    """A measurement or reset of any width, or a device's own kind, such as "measure_2"."""
    return kind in type(operation).__mro__ or (
        operation.name.partition("_")[0] == name
        and operation.num_qubits > 0
        and operation.num_clbits == num_clbits
        and not isinstance(operation, QiskitGate)
        and not hasattr(operation, "__array__")
        and definition_of(operation) is None
    )


def _misfit(operation: Any, qubits: Qubits) -> ValueError:
    return ValueError(
        f"'{operation.name}' takes {operation.num_qubits} qubit(s) and {operation.num_clbits} "
        f"clbit(s), which do not match its operands on the qubits {list(qubits)}. Append it once "
        "for each group of operands."
    )


def _opened(definition: QuantumCircuit, qubits: Qubits, bits: list[int], noisy: bool) -> Scope:
    clbits = dict(zip(definition.clbits, bits, strict=True))
    return Scope(definition, qubits, clbits, noisy, layered=False)


def _has_amplitudes(operation: Any, kind: Any = Initialize) -> bool:
    return (
        isinstance(operation, kind)
        and len(operation.params) > 1
        and not isinstance(operation.params[0], str)
    )


def _has_open_controls(operation: Any) -> bool:
    return (
        isinstance(operation, ControlledGate)
        and operation.ctrl_state != (1 << operation.num_ctrl_qubits) - 1
    )


def _is_elementary(operation: Any) -> bool:
    """Whether noise treats an operation as one gate even when the model has no error for it."""
    if isinstance(operation, ControlledGate):
        return _is_elementary(operation.base_gate)
    if isinstance(operation, AnnotatedOperation):
        return False
    return (
        isinstance(operation, UnitaryGate | DiagonalGate | UCGate | PauliGate)
        or _has_amplitudes(operation)
        or is_standard(operation)
    )
