import warnings

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CXGate, CZGate, HGate, RZGate, SwapGate, XGate
from qiskit_aer import noise
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_numu import NumuBackend
from qiskit_numu.noise.channels import bit_flip, depolarizing
from qiskit_numu.noise.model import KrausNoiseModel
from qiskit_numu.noise.placement import NoisePlacer


def warnings_for(model, *gates, measured=()):
    placer = NoisePlacer(model)
    for operation, *qubits in gates:
        placer.after(operation, qubits)
    placer.readouts(measured)
    return placer.warnings()


def noisy(gate, width=1, qubits=None):
    model = KrausNoiseModel()
    model.add_gate_noise(depolarizing(0.1, width), gate, qubits)
    return model


@pytest.fixture(scope="module")
def device_model():
    return noise.NoiseModel.from_backend(FakeManilaV2())


def test_a_model_that_matches_nothing_names_its_keys():
    (message,) = warnings_for(noisy("u3"), (XGate(), 0))
    assert "matches nothing" in message
    assert "'u3'" in message
    assert "'x' on [0]" in message


def test_readout_noise_does_not_hide_lost_gate_noise():
    model = noisy("u3")
    model.add_readout_error([[0.9, 0.1], [0, 1]])
    (message,) = warnings_for(model, (XGate(), 0), measured=[0])
    assert "'u3'" in message
    assert warnings_for(model, measured=[0]) == []


@pytest.mark.parametrize("width", [1, 2])
def test_multi_qubit_errors_that_miss(width):
    model = noisy("cx", width)
    model.add_gate_noise(bit_flip(0.1), "h")
    (message,) = warnings_for(model, (HGate(), 0), (CZGate(), 0, 1))
    assert "multi-qubit errors, on 'cx'" in message
    assert "'cz' on [0, 1]" in message
    assert "'swap'" in warnings_for(model, (CXGate(), 0, 1), (SwapGate(), 0, 1))[0]
    assert warnings_for(model, (HGate(), 0)) == []


def test_deliberate_exemptions_are_quiet():
    model = noisy("cx", 2, [0, 1])
    gates = [(CXGate(), 0, 1), (CXGate(), 1, 2), (CXGate(label="ideal"), 0, 1), (XGate(), 0)]
    assert warnings_for(model, *gates) == []
    assert warnings_for(noisy("h"), (HGate(), 0), (CXGate(), 0, 1)) == []


def test_layer_noise_needs_barriers():
    model = noisy("x")
    model.add_layer_noise(bit_flip(0.1), [5])
    assert "barrier" in warnings_for(model, (XGate(), 0))[0]
    placer = NoisePlacer(model)
    placer.after(XGate(), (0,))
    placer.layer(2)
    assert "lacks its qubits" in placer.warnings()[0]


def test_multi_qubit_errors_on_measure_never_act():
    model = noise.NoiseModel()
    model.add_quantum_error(noise.depolarizing_error(0.1, 2), "measure", [0, 1])
    assert any("measure acts on one qubit" in message for message in warnings_for(model))


@pytest.mark.slow
def test_a_device_is_quiet_on_transpiled_circuits(device_model):
    circuit = QuantumCircuit(5)
    circuit.h(0)
    circuit.cx(0, range(1, 5))
    circuit = transpile(circuit, FakeManilaV2(), seed_transpiler=1, scheduling_method="alap")
    gates = [(i.operation, *(circuit.find_bit(q).index for q in i.qubits)) for i in circuit.data]
    assert warnings_for(device_model, *gates, measured=range(5)) == []
    assert warnings_for(device_model, (RZGate(0.1), 0), measured=[0]) == []


def test_a_device_warns_of_untranspiled_circuits(device_model):
    assert "'h' on [0]" in warnings_for(device_model, (HGate(), 0), measured=[0])[0]
    assert "'cx' on [0, 4]" in warnings_for(device_model, (CXGate(), 0, 1), (CXGate(), 0, 4))[0]


def job_warnings_for(model, *sequences):
    circuits = [QuantumCircuit(2) for _ in sequences]
    for circuit, sequence in zip(circuits, sequences, strict=True):
        for gate in sequence:
            circuit.append(gate, range(gate.num_qubits))
        circuit.measure_all()
    with warnings.catch_warnings(record=True, action="always") as caught:
        NumuBackend(noise_model=model).run(circuits, shots=1).result()
    return [str(each.message) for each in caught]


def test_a_benchmarking_sequence_without_the_noisy_gates_has_lost_nothing():
    model, h, cx, rz = noisy("cx", 2), HGate(), CXGate(), RZGate(0.1)
    assert job_warnings_for(model, [], [h], [h, cx]) == []
    (message,) = job_warnings_for(model, [], [h], [rz])
    assert "adds no noise" in message
    (message,) = job_warnings_for(model, [h], [cx], [CZGate()])
    assert "'cz' on [0, 1]" in message
    model.add_gate_noise(bit_flip(0.1), "x")
    assert job_warnings_for(model, [], [rz], [cx]) == []
    assert "'h' on [0]" in job_warnings_for(model, [h], [cx])[0]
    model.add_readout_error([[0.9, 0.1], [0, 1]])
    assert job_warnings_for(model, [], [rz], [cx]) == []
