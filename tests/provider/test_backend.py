import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip, brickwork_circuit

A, B = Parameter("a"), Parameter("b")


def rotations(first=A, second=B):
    circuit = QuantumCircuit(2)
    circuit.ry(first, 0)
    circuit.ry(second, 1)
    return circuit


def means(result):
    return [result.get_expectation_values(k).mean for k in range(len(result.results))]


def test_bindings_are_zipped_and_flattened_circuit_by_circuit():
    circuits = [rotations(B, A), rotations(0.7, 0.8), rotations(2 * A, 0)]
    binds = [{B: [0.1, 0.2], A: np.array([0.3, 0.4])}, {}, {A: [0.5], B: [9]}]
    result = NumuBackend().run(circuits, parameter_binds=binds, observables=["IZ", "ZI"]).result()
    angles = [[0.1, 0.3], [0.2, 0.4], [0.7, 0.8], [1.0, 0]]
    np.testing.assert_allclose(means(result), np.cos(angles), atol=1e-12)


def test_a_parameter_vector_binds_in_its_own_order():
    vector = ParameterVector("v", 12)
    values = np.linspace(0, 2, 24).reshape(2, 12)
    backend = NumuBackend(parameter_binds=[{vector: values}], observables=["IZ", "ZI"])
    result = backend.run(rotations(vector[10], vector[2])).result()
    np.testing.assert_allclose(means(result), np.cos(values[:, [10, 2]]), atol=1e-12)


@pytest.mark.parametrize(
    ("binds", "message"),
    [
        (None, "unbound parameters: a, b"),
        ([{A: [1]}], "unbound parameters: b"),
        ([{A: [1], B: [1, 2]}], "lengths"),
        ([{A: [], B: []}], "at least 1"),
        ([{A: [np.nan], B: [1]}], "a must be real and finite"),
        ([{A: [1j], B: [1]}], "a must be real and finite"),
        ([{A: [[1]], B: [1]}], "shape"),
        ([{}, {}], "2 entries for 1 circuit"),
        ([{A: np.zeros(10**6 + 1), B: np.zeros(10**6 + 1)}], "limit of 1,000,000"),
    ],
)
def test_bad_bindings_are_refused_by_run(binds, message):
    with pytest.raises(ValueError, match=message):
        NumuBackend().run(rotations(), parameter_binds=binds)


def test_a_loop_counter_needs_no_value():
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(3)) as counter:
        circuit.ry(counter, 0)
    backend = NumuBackend(observables="Z")
    np.testing.assert_allclose(means(backend.run(circuit).result()), np.cos([[3]]))
    circuit.ry(A, 0)
    swept = backend.run(circuit, parameter_binds=[{A: [1, 2]}]).result()
    np.testing.assert_allclose(means(swept), np.cos([[4], [5]]))


def test_bad_input_is_refused_by_run():
    backend = NumuBackend()
    with pytest.raises(TypeError, match="QuantumCircuit"):
        backend.run([rotations(1, 2), "circuit"])
    with pytest.raises(ValueError, match="empty"):
        backend.run([])
    with pytest.raises(ValueError, match=r"3 qubits.*has 2"):
        backend.run(rotations(1, 2), observables="ZZZ")


def test_saves_are_checked_against_memory_and_method():
    pytest.importorskip("qiskit_aer")
    circuit = QuantumCircuit(20)
    circuit.save_statevector(pershot=True)
    with pytest.raises(ValueError, match=r"save_statevector.*memory"):
        NumuBackend().run(circuit, shots=10**6)
    with pytest.raises(ValueError, match="max_memory_mb"):
        NumuBackend().run(circuit, shots=4, max_memory_mb=50)
    with pytest.raises(ValueError, match="pure state"):
        NumuBackend().run(circuit, shots=1, method="mpdo")


def test_later_edits_do_not_reach_the_job():
    model = KrausNoiseModel()
    model.add_gate_noise(bit_flip(1), ["x"])
    circuit = QuantumCircuit(2, 2, name="before", metadata={"k": 1})
    circuit.x(0)
    circuit.ry(A, 1)
    circuit.measure([0, 1], [0, 1])
    values = np.array([np.pi])
    job = NumuBackend(noise_model=model).run(circuit, shots=9, parameter_binds=[{A: values}])
    values[0] = 0
    circuit.clear()
    circuit.name, circuit.metadata["k"] = "after", 2
    model.add_gate_noise(bit_flip(1), ["x"])
    assert job.result().get_counts("before") == {"10": 9}
    assert job.result().results[0].header["metadata"] == {"k": 1}


def test_unused_noise_warns_once_at_the_callers_line():
    model = KrausNoiseModel()
    model.add_gate_noise(bit_flip(0.1), ["cz"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        NumuBackend(noise_model=model).run([rotations(1, 2)] * 3).result()
    assert [(w.filename, "cz" in str(w.message)) for w in caught] == [(__file__, True)]


def test_a_swept_delay_gets_the_noise_of_each_duration():
    model = KrausNoiseModel()
    model.add_idle_noise(100e-6, 100e-6)
    device = GenericBackendV2(2, dt=1e-9, seed=1)
    backend = NumuBackend.from_backend(device, noise_model=model, method="mpdo", observables="Z")
    circuit = QuantumCircuit(1, name="idle")
    circuit.x(0)
    circuit.delay(A, 0)
    result = backend.run(circuit, parameter_binds=[{A: [50_000, 200_000]}]).result()
    np.testing.assert_allclose(means(result), 1 - 2 * np.exp([[-0.5], [-2]]))
    assert [entry.header["name"] for entry in result.results] == ["idle", "idle"]


def test_a_repeated_circuit_gets_independent_shots():
    circuit = rotations(1.5, 1.5).measure_all(inplace=False)
    result = NumuBackend(seed_simulator=1).run([circuit] * 2, shots=50, memory=True).result()
    assert result.get_memory(0) != result.get_memory(1)


def test_more_trajectories_than_shots():
    circuit = QuantumCircuit(1)
    circuit.append(bit_flip(0.25), [0])
    circuit.measure_all()
    backend = NumuBackend(unraveling="naive", seed_simulator=1, observables="Z")
    result = backend.run(circuit, shots=10, trajectories=3000).result()
    assert sum(result.get_counts().values()) == 10
    assert result.get_expectation_values().stderr[0] == pytest.approx((0.75 / 3000) ** 0.5, rel=0.1)


def test_a_scheduled_circuit_on_a_device_agrees_with_aer():
    aer = pytest.importorskip("qiskit_aer")
    device = GenericBackendV2(3, seed=3)
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.cx(0, 1)
    circuit.delay(400_000, 0)
    circuit.cx(1, 2)
    circuit.measure_all()
    backend = NumuBackend.from_backend(device, shots=20_000, seed_simulator=1)
    circuit = transpile(circuit, backend, scheduling_method="alap", seed_transpiler=1)
    reference = aer.AerSimulator.from_backend(device, method="density_matrix", seed_simulator=1)
    expected = reference.run(circuit, shots=20_000).result().get_counts()
    counts = backend.run(circuit).result().get_counts()
    assert expected["111"] < 15_000
    for key in expected.keys() | counts.keys():
        ours, theirs = counts.get(key, 0), expected.get(key, 0)
        assert abs(ours - theirs) <= 4 * np.sqrt(ours + theirs)


def test_brickwork_alternates_and_closes_each_layer():
    circuit = brickwork_circuit(5, 3, seed=1)
    places = [tuple(circuit.find_bit(q).index for q in item.qubits) for item in circuit.data]
    barrier = tuple(range(5))
    even, odd = [(0, 1), (2, 3), barrier], [(1, 2), (3, 4), barrier]
    assert places == even + odd + even
    assert Operator(circuit).is_unitary()
    assert circuit == brickwork_circuit(5, 3, seed=1) != brickwork_circuit(5, 3, seed=2)
    with pytest.raises(ValueError, match="num_qubits"):
        brickwork_circuit(1, 3)


def test_brickwork_gates_have_the_moments_of_the_haar_measure():
    gates = [item.matrix for item in brickwork_circuit(200, 40, seed=0) if item.name == "unitary"]
    traces = np.trace(gates, axis1=1, axis2=2)
    assert abs(traces.mean()) < 0.06
    assert np.mean(abs(traces) ** 2) == pytest.approx(1, abs=0.06)
