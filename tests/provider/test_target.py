import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CPhaseGate, CXGate, CZGate, ECRGate, RZZGate, iSwapGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap

from qiskit_numu import KrausNoiseModel, NumuBackend, amplitude_damping, depolarizing

aer = pytest.importorskip("qiskit_aer")


def own_model(gate):
    model = KrausNoiseModel()
    model.add_gate_noise(depolarizing(0.1, 2), [gate])
    return model


def aer_model(gate):
    model = aer.noise.NoiseModel()
    model.add_all_qubit_quantum_error(aer.noise.depolarizing_error(0.1, 2), [gate])
    return model


def run_of(gate):
    circuit = QuantumCircuit(2)
    for _ in range(3):
        circuit.append(gate, [0, 1])
        circuit.rx(0.3, 0)
        circuit.ry(0.4, 1)
    return circuit


def wide_gates(circuit):
    return {item.name for item in circuit.data if len(item.qubits) > 1}


@pytest.mark.parametrize("make_model", [own_model, aer_model])
@pytest.mark.parametrize(
    "gate", [CXGate(), CZGate(), ECRGate(), iSwapGate(), RZZGate(0.3), CPhaseGate(0.3)]
)
def test_runs_of_noisy_gates_do_not_become_noiseless_ones(make_model, gate):
    backend = NumuBackend(noise_model=make_model(gate.name))
    for level in (2, 3):
        transpiled = transpile(run_of(gate), backend, optimization_level=level)
        assert wide_gates(transpiled) == {gate.name}
        assert Operator.from_circuit(transpiled).equiv(Operator(run_of(gate)), atol=1e-3)


def test_a_noiseless_cx_stays_noiseless():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    assert wide_gates(transpile(circuit, NumuBackend(noise_model=aer_model("cz")))) == {"cx"}


def test_a_noisy_custom_gate_is_not_opened():
    inner = QuantumCircuit(2, name="mine")
    inner.cx(0, 1)
    circuit = QuantumCircuit(2)
    circuit.append(inner.to_gate(), [0, 1])
    assert wide_gates(transpile(circuit, NumuBackend(noise_model=own_model("mine")))) == {"mine"}


@pytest.mark.parametrize("make_model", [own_model, aer_model])
def test_target_follows_the_model(make_model):
    backend = NumuBackend()
    assert "unitary" in backend.target
    model = make_model("cx")
    backend.set_options(noise_model=model)
    assert backend.target is backend.target
    assert not {"unitary", "rzz"} & set(backend.operation_names)
    if isinstance(model, KrausNoiseModel):
        model.add_gate_noise(depolarizing(0.1), ["rzz"])
    else:
        model.add_quantum_error(aer.noise.depolarizing_error(0.1, 2), ["rzz"], [0, 1])
    assert "rzz" in backend.target
    backend.set_options(noise_model=None)
    assert "unitary" in backend.target


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("device", [False, True])
def test_channels_and_saves_survive(level, device):
    backend = NumuBackend(noise_model=own_model("cx"))
    if device:
        backend = NumuBackend.from_backend(GenericBackendV2(3, seed=1))
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.append(amplitude_damping(0.3), [0])
    circuit.x(0)
    circuit.append(aer.noise.depolarizing_error(0.1, 1), [1])
    circuit.save_probabilities()
    counts = transpile(circuit, backend, optimization_level=level).count_ops()
    assert counts["kraus"] == counts["quantum_channel"] == counts["save_probabilities"] == 1
    assert counts.get("x", 0) + counts.get("sx", 0) / 2 == 2  # no cancelling across a channel


def test_loops_with_break_transpile():
    circuit = QuantumCircuit(1, 1)
    with circuit.for_loop(range(3)):
        circuit.x(0)
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.x(0)
            circuit.measure(0, 0)
            circuit.break_loop()
    backend = NumuBackend(shots=5)
    assert backend.run(transpile(circuit, backend)).result().get_counts() == {"0": 5}


@pytest.mark.filterwarnings("ignore:Providing `coupling_map`")
def test_coupling_map_as_an_option_or_as_an_argument():
    circuit = QuantumCircuit(4)
    circuit.x([0, 1])
    circuit.ccx(0, 1, 3)
    circuit.measure_all()
    line = CouplingMap.from_line(4)
    backend = NumuBackend(coupling_map=list(line.get_edges()), basis_gates=["u", "cz"], shots=2)
    assert backend.num_qubits == 4
    assert backend.coupling_map == line
    routed = transpile(circuit, backend)
    assert set(routed.count_ops()) == {"u", "cz", "measure", "barrier"}
    for each in (routed, transpile(circuit, NumuBackend(), coupling_map=line)):
        gates = [item for item in each.data if len(item.qubits) == 2]
        assert {abs(np.diff([each.find_bit(q).index for q in g.qubits])[0]) for g in gates} == {1}
        assert backend.run(each).result().get_counts() == {"1011": 2}


@pytest.mark.slow
def test_from_backend_takes_the_device_and_leaves_it_unchanged():
    device = GenericBackendV2(4, coupling_map=CouplingMap.from_line(4), seed=1)
    backend = NumuBackend.from_backend(device, shots=7)
    assert (backend.num_qubits, backend.dt, backend.options.shots) == (4, device.dt, 7)
    assert backend.coupling_map == device.coupling_map
    assert backend.target["cx"][0, 1].error == device.target["cx"][0, 1].error
    assert backend.options.noise_model == aer.noise.NoiseModel.from_backend(device)
    assert "kraus" not in device.target
    assert NumuBackend.from_backend(device, noise_model=None).options.noise_model is None
    again = NumuBackend.from_backend(backend, shots=9)
    assert again.options.noise_model is backend.options.noise_model
    assert (again.num_qubits, again.options.shots) == (4, 9)
