"""An instruction that has only a standard name runs as the standard one."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import AnnotatedOperation, ControlModifier, Gate, InverseModifier, PowerModifier
from qiskit.circuit.library import ECRGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveUnitary

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip
from qiskit_numu.frontend.lowering import lower

ANGLES = [0.3, 1.1, -2.0, 0.7]


def unitary(gate, backend=None):
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    circuit.append(SaveUnitary(gate.num_qubits), circuit.qubits)
    return (backend or NumuBackend()).run(circuit, shots=1).result().data()["unitary"]


def z_after(circuit, model):
    result = NumuBackend(method="density_matrix", noise_model=model).run(circuit, observables="Z")
    return result.result().get_expectation_values().mean[0]


def test_every_standard_gate():
    for name, gate in get_standard_gate_name_mapping().items():
        if isinstance(gate, Gate) and gate.num_qubits:
            params = ANGLES[: len(gate.params)]
            expected = Operator(gate.base_class(*params))
            assert unitary(Gate(name, gate.num_qubits, params)) == expected, name


@pytest.mark.parametrize(
    ("name", "width", "count"),
    [("mcx", 5, 0), ("mcry", 2, 1), ("mcphase", 3, 1), ("mcswap", 4, 0), ("cu2", 2, 2)],
)
def test_controlled_gates_agree_with_aer(name, width, count):
    gate = Gate(name, width, ANGLES[:count])
    assert unitary(gate) == Operator(unitary(gate, AerSimulator(method="unitary")))


@pytest.mark.parametrize("modifier", [ControlModifier(2), InverseModifier(), PowerModifier(0.5)])
def test_under_a_modifier(modifier):
    expected = unitary(AnnotatedOperation(ECRGate(), modifier))
    assert unitary(AnnotatedOperation(Gate("ecr", 2, []), modifier)) == expected


def test_openqasm_gates_get_the_noise_of_their_names():
    circuit = qasm2.loads(
        "opaque ecr a, b; opaque delay(t) a; qreg q[2]; creg c[2]; "
        "ecr q[0], q[1]; delay(100) q[0]; ecr q[0], q[1]; measure q -> c;"
    )
    assert NumuBackend().run(circuit, shots=9).result().get_counts() == {"00": 9}
    model = KrausNoiseModel()
    model.add_gate_noise([np.diag([1, -1])], "ecr", [1])
    assert NumuBackend(noise_model=model).run(circuit, shots=9).result().get_counts() == {"10": 9}


def test_a_delay_is_in_units_of_dt():
    circuit = qasm2.loads("opaque x a; opaque delay(t) a; qreg q[1]; x q; delay(100) q;")
    model = KrausNoiseModel()
    model.add_idle_noise(1e-6, 1e-6)
    (_, noise) = lower(circuit, model, dt=1e-8).body
    assert np.sum(abs(noise.channel.operators[:, 1, 1]) ** 2) == pytest.approx(np.exp(-1))


def test_the_slow_x_has_its_own_error_or_else_that_of_x():
    circuit, model = QuantumCircuit(1), KrausNoiseModel()
    circuit.append(Gate("xslow", 1, []), [0])  # as the runtime's `XSlowGate`
    assert z_after(circuit, None) == pytest.approx(-1)
    model.add_gate_noise(bit_flip(0.1), "x")
    assert z_after(circuit, model) == pytest.approx(-0.8)
    model.add_gate_noise(bit_flip(0.2), "xslow")
    assert z_after(circuit, model) == pytest.approx(-0.6)


@pytest.mark.parametrize("gate", [Gate("ecr", 3, []), Gate("rx", 1, []), Gate("mcx", 1, [])])
def test_one_that_does_not_fit_its_name_is_refused(gate):
    with pytest.raises(ValueError, match="neither a matrix nor a definition"):
        unitary(gate)
