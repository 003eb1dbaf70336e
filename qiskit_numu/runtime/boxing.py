"""Puts a circuit into boxes as the runtime does, and opens the boxes again for `limit.py`.

samplomatic's passes know nothing of channels. So `boxable` replaces each channel by a labelled
barrier, and a dictionary of *marks* records what each label stands for. `in_boxes` then runs the
passes. `opened` returns a flat circuit, with further marks for each box's dressing and noise.
"""

from collections.abc import Callable
from math import pi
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
from qiskit.circuit.library import RXGate, RZGate, SXGate, get_standard_gate_name_mapping
from qiskit_ibm_runtime import IBMInputValueError
from samplomatic.transpiler import generate_boxing_pass_manager

from qiskit_numu.frontend.timing import Instructions, annotation_of, is_one_qubit_gate, peel
from qiskit_numu.noise.convert import instruction_channels
from qiskit_numu.noise.forms import Placed
from qiskit_numu.noise.placement import NoisePlacer
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.runtime.twirls import is_clifford
from qiskit_numu.threads.stopping import present_limits

# The label of instructions that are there only for the transpiler's passes, and are not simulated.
PLACEHOLDER = "qiskit-numu placeholder"
_PULSE = SXGate(label=PLACEHOLDER)  # a dressing takes as long as two of these
_HOLD = Delay(0)  # keeps a barrier at the end of a circuit from being removed
_HOLD.label = PLACEHOLDER

# The angles (θ, φ, λ) of `u` for each one-qubit gate that has angles, but for `rx` and `rz`.
_AS_U: dict[str, Callable[..., tuple[Any, ...]]] = {
    "ry": lambda theta: (theta, 0, 0),
    "r": lambda theta, phi: (theta, phi - pi / 2, pi / 2 - phi),
    "u2": lambda phi, lam: (pi / 2, phi, lam),
    **dict.fromkeys(["p", "u1"], lambda lam: (0, 0, lam)),
    **dict.fromkeys(["u", "u3"], lambda *angles: angles),
}


class Dressing(NamedTuple):
    """The one-qubit gates of a box, merged on each of its qubits.

    Attributes:
        runs: the sequence of gates on each qubit that has any.
        twirls: whether the dressing adds random Paulis, for the next dressing to undo.
        is_last: whether the dressing changes the basis for the final measurement.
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
    """Refuse two-qubit gates that cannot be twirled.

    A Pauli twirl needs a Clifford gate. `rzz` can be twirled by the Paulis that commute with it.
    """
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
    """Return a circuit with gates on at most two qubits, and marks in place of its channels."""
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
    """Decompose what samplomatic cannot box. Refuse control flow, and gates that have noise."""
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


def dressable(circuit: QuantumCircuit, box: Callable[[QuantumCircuit], Any]) -> QuantumCircuit:
    """Return a circuit in which the rotations that `box` takes into dressings are `rz` and `rx`.

    For any other kind of rotation, samplomatic gives all the gates of one name in a dressing the
    angles of the first, and refuses unbound parameters. Rotations outside the dressings stay as
    they are, and so keep their noise.
    """
    if _AS_U.keys().isdisjoint(circuit.count_ops()):
        return circuit
    present_limits().check()
    numbered, labels = circuit.copy(), {}
    for k, gate in enumerate(circuit.data):
        if gate.name in _AS_U and gate.is_standard_gate():
            labels[k] = f"qiskit-numu gate {k}"
            labelled = gate.operation.base_class(*gate.params, label=labels[k])
            numbered.data[k] = gate.replace(labelled)
    outside, plain = {each.label for each in box(numbered).data}, circuit.copy_empty_like()
    for k, gate in enumerate(circuit.data):
        if k in labels and labels[k] not in outside:
            theta, phi, lam = _AS_U[gate.name](*gate.params)
            for part in (RZGate(lam - pi / 2), RXGate(theta), RZGate(phi + pi / 2)):
                plain._append(CircuitInstruction(part, gate.qubits))
        else:
            plain._append(gate)
    return plain


def in_boxes(circuit: QuantumCircuit, arguments: dict[str, Any]) -> QuantumCircuit:
    """Measure all qubits, and make the same boxes as the runtime's `find_unique_layers`."""
    present_limits().check()
    measured = circuit.copy()
    if circuit.num_clbits:
        measured.remove_final_measurements()
    measured.add_register(register := ClassicalRegister(circuit.num_qubits, "_meas"))
    measured.barrier()
    measured.measure(measured.qubits, register)
    return generate_boxing_pass_manager(**arguments).run(measured)


def opened(
    boxed: QuantumCircuit, marks: Marks, schedule: Callable[[QuantumCircuit], Any] | None
) -> tuple[QuantumCircuit, Marks]:
    """Replace each box by its gates between barriers, as in a template, and `schedule` that."""
    flat, marks = boxed.copy_empty_like(), dict(marks)
    for position, instruction in enumerate(boxed.data, 1):
        if instruction.name == "box":
            present_limits().check()
            _open(instruction, flat, marks, position == len(boxed.data), schedule is not None)
        else:
            flat._append(instruction)
    return flat if schedule is None else schedule(flat), marks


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
