"""Puts an estimator's circuit into boxes as the runtime does, and lays those out in time."""

from typing import Any, NamedTuple

from qiskit import transpile
from qiskit.circuit import (
    Barrier,
    BoxOp,
    CircuitInstruction,
    ClassicalRegister,
    Delay,
    QuantumCircuit,
)
from qiskit.circuit.library import SXGate, get_standard_gate_name_mapping
from qiskit.transpiler import PassManager
from qiskit_ibm_runtime import IBMInputValueError
from samplomatic.transpiler import generate_boxing_pass_manager

from qiskit_numu.frontend.timing import Instructions, annotation_of, is_one_qubit_gate, peel
from qiskit_numu.noise.convert import instruction_channels
from qiskit_numu.noise.forms import Placed
from qiskit_numu.noise.placement import NoisePlacer
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.runtime.twirls import is_clifford
from qiskit_numu.threads.stopping import present_limits

PLACEHOLDER = "qiskit-numu placeholder"  # labels what is there for the passes, and does not run


class Dressing(NamedTuple):
    """The one-qubit gates of a box, merged on each of its qubits.

    Attributes:
        runs: the gates of each qubit that has any.
        twirls: whether it adds random Paulis, for the next dressing to undo.
        is_last: whether it changes the basis for the final measurement.
    """

    runs: dict[int, Instructions]
    twirls: bool
    is_last: bool


# What the labels of barriers stand for: a dressing, the noise of a box, or the circuit's channels.
Marks = dict[str, Dressing | BoxOp | list[Placed]]


def check_decoupling(options: Any, simulator: NumuBackend) -> None:
    """Refuse dynamical decoupling where gates have no durations."""
    if options.dynamical_decoupling.enable and simulator._device is None:
        raise IBMInputValueError(
            "dynamical_decoupling needs the durations of a device's gates. Use a device as the "
            "mode, or NumuBackend.from_backend(device)."
        )


def check_twirls(circuits: list[QuantumCircuit], twirling: Any, simulator: NumuBackend) -> None:
    """A Pauli twirl needs Clifford gates. `rzz` can have the Paulis that commute with it."""
    takes_rzz = twirling.group == "local_pauli" or simulator._device is None
    for gate in (g for each in circuits for g in each.data) if twirling.enable_gates else ():
        is_wide = gate.is_standard_gate() and len(gate.qubits) == 2
        if is_wide and not ((gate.name == "rzz" and takes_rzz) or is_clifford(gate.operation)):
            raise IBMInputValueError(
                f"Gate twirling needs Clifford two-qubit gates, unlike this '{gate.name}'. "
                "Transpile to cx, cz or ecr, set twirling.enable_gates=False, or for rzz set "
                "twirling.group='local_pauli'."
            )


def boxable(
    circuit: QuantumCircuit, placer: NoisePlacer, simulator: NumuBackend
) -> tuple[QuantumCircuit, Marks]:
    """Return a circuit as samplomatic takes it: with small gates, and barriers for its channels."""
    plain, marks, is_layer = circuit.copy_empty_like(), Marks(), False
    for instruction in circuit.data:
        parts = None
        if instruction.name == "barrier":
            parts = list(placer.layer(circuit.num_qubits)) if is_layer else []
        elif not instruction.is_standard_gate():
            on = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
            if (own := instruction_channels(instruction.operation)) is not None:
                parts = [Placed(channel, tuple(on[k] for k in ks)) for channel, ks in own]
        if parts:
            qubits = sorted({qubit for part in parts for qubit in part.qubits})
            plain.append(_mark(marks, parts, len(qubits)), qubits)
            plain.append(_HOLD, qubits[:1])
        if parts is None or instruction.name == "barrier":
            plain._append(instruction)
        is_layer = instruction.name != "barrier" and (is_layer or not instruction.clbits)
    return _unrolled(plain, placer, simulator), marks


def _unrolled(circuit: QuantumCircuit, placer: NoisePlacer, backend: NumuBackend) -> QuantumCircuit:
    wide = [each for each in circuit.data if not _is_boxable(each)]
    for instruction in wide:
        if instruction.is_control_flow() or placer.covers(instruction.operation):
            raise IBMInputValueError(
                f"The runtime's estimator cannot run '{instruction.name}': it takes standard gates "
                "on one or two qubits, and no control flow. Transpile, or use NumuEstimator."
            )
    if not wide:
        return circuit
    names, standard = {*backend.basis_gates, *circuit.count_ops()}, get_standard_gate_name_mapping()
    basis = [name for name in sorted(names) if name in standard and standard[name].num_qubits <= 2]
    return transpile(circuit, basis_gates=basis, optimization_level=0, qubits_initially_zero=False)


def _is_boxable(instruction: CircuitInstruction) -> bool:
    if instruction.is_standard_gate():
        return len(instruction.qubits) <= 2
    return instruction.name.startswith(("measure", "reset", "barrier", "delay"))


def in_boxes(circuit: QuantumCircuit, arguments: dict[str, Any]) -> QuantumCircuit:
    """Measure all qubits, and make boxes. Their references are those of `find_unique_layers`."""
    present_limits().check()
    measured = circuit.copy()
    if circuit.num_clbits:
        measured.remove_final_measurements()
    measured.add_register(register := ClassicalRegister(circuit.num_qubits, "_meas"))
    measured.barrier()
    measured.measure(measured.qubits, register)
    return generate_boxing_pass_manager(**arguments).run(measured)


def opened(
    boxed: QuantumCircuit, marks: Marks, decoupling: PassManager | None
) -> tuple[QuantumCircuit, Marks]:
    """Open the boxes, between the barriers that samplomatic's template has, and decouple."""
    flat, marks = boxed.copy_empty_like(), dict(marks)
    for position, instruction in enumerate(boxed.data, 1):
        if instruction.name == "box":
            present_limits().check()
            _open(instruction, flat, marks, position == len(boxed.data), decoupling is not None)
        else:
            flat._append(instruction)
    return flat if decoupling is None else decoupling.run(flat), marks


def _open(
    instruction: CircuitInstruction, flat: QuantumCircuit, marks: Marks, is_last: bool, timed: bool
) -> None:
    box, qubits = instruction.operation, instruction.qubits
    body = box.body
    outer = dict(zip(body.qubits + body.clbits, qubits + instruction.clbits, strict=True))
    gates, rest = peel(body.data, is_one_qubit_gate)
    runs: dict[int, Instructions] = {}
    for gate in gates:
        runs.setdefault(flat.find_bit(outer[gate.qubits[0]]).index, []).append(gate)
    # A right-dressed box is empty: it only undoes the twirl before it.
    twirls = getattr(annotation_of(box, "twirl"), "dressing", None) == "left"
    if timed:
        flat.barrier(qubits)
        for qubit in 2 * qubits:
            flat._append(CircuitInstruction(_PULSE, (qubit,)))
    dressing = _mark(marks, Dressing(runs, twirls, is_last), len(qubits))
    noise = CircuitInstruction(_mark(marks, box, len(qubits)), qubits)
    flat._append(CircuitInstruction(dressing, qubits))
    inner = [
        each.replace(qubits=[outer[q] for q in each.qubits], clbits=[outer[c] for c in each.clbits])
        for each in rest
    ]
    end = CircuitInstruction(Barrier(len(qubits)), qubits)
    for each in [noise, *inner, end] if instruction.clbits else [*inner, noise]:
        flat._append(each)


def _mark(marks: Marks, meaning: Any, width: int) -> Barrier:
    marks[label := f"qiskit-numu mark {len(marks)}"] = meaning
    return Barrier(width, label)


_PULSE = SXGate(label=PLACEHOLDER)  # a dressing takes as long as two of these
_HOLD = Delay(0)  # keeps a barrier at the end of a circuit from being removed
_HOLD.label = PLACEHOLDER
