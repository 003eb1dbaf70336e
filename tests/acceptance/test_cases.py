"""Kinds of input that have broken other simulators. Bit strings have bit 0 on the right."""

import itertools
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import SparsePauliOp, Statevector, random_unitary

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    NumuSampler,
    amplitude_damping,
    bit_flip,
    brickwork_circuit,
)

aer = pytest.importorskip("qiskit_aer")

both_methods = pytest.mark.parametrize("method", ["trajectory", "mpdo"])
SHOTS = 4000


def run(circuit, **options):
    return NumuBackend(seed_simulator=1, shots=SHOTS).run(circuit, **options).result()


def assert_distribution(result, expected):
    counts = result.get_counts()
    assert counts.keys() == expected.keys()
    for key, p in expected.items():
        assert abs(counts[key] / SHOTS - p) <= 4 * np.sqrt(p * (1 - p) / SHOTS)


def measured(circuit):
    return circuit.measure_all(inplace=False)


def saved_state(circuit, **options):
    circuit = circuit.copy()
    circuit.save_statevector()
    return np.asarray(run(circuit, shots=1, **options).get_statevector())


def scrambled(width):
    """A start in which no wrong order or phase can hide."""
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.unitary(random_unitary(2, seed=qubit), [qubit])
    return circuit


def z_on(qubit, width):
    return SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], width)


def gate_model(error, gate):
    model = aer.noise.NoiseModel()
    model.add_all_qubit_quantum_error(error, [gate])
    return model


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize(
    ("qubits", "expected"),
    [
        ([2], {"1": 1}),
        ([1], {"0": 1}),
        ([2, 1], {"01": 1}),
        ([2, 2], {"11": 1}),
        ([3, 2, 0], {"010": 0.5, "111": 0.5}),
    ],
)
def test_partial_measurement(method, qubits, expected):
    circuit = QuantumCircuit(4, len(qubits))
    circuit.x(2)
    circuit.h(0)
    circuit.cx(0, 3)
    circuit.measure(qubits, range(len(qubits)))
    assert_distribution(run(circuit, method=method), expected)


@both_methods
def test_operand_order_of_a_matrix(method):
    circuit = QuantumCircuit(4)
    circuit.x(3)
    circuit.unitary(np.roll(np.eye(8), 1, axis=0), [3, 0, 2])
    assert_distribution(run(measured(circuit), method=method), {"0001": 1})


@pytest.mark.parametrize("operands", list(itertools.permutations([0, 1, 3])))
def test_operand_order_of_ccx(operands):
    circuit = scrambled(4)
    circuit.ccx(*operands)
    np.testing.assert_allclose(saved_state(circuit), Statevector(circuit).data, atol=1e-9)


@both_methods
@pytest.mark.parametrize("order", ["auto", "fixed"])
@pytest.mark.parametrize(("control", "target"), [(0, 5), (5, 0)])
def test_distant_gates(method, order, control, target):
    circuit = QuantumCircuit(6)
    circuit.h(control)
    circuit.cx(control, target)
    result = run(measured(circuit), method=method, qubit_order=order)
    assert_distribution(result, {"000000": 0.5, "100001": 0.5})


@both_methods
def test_native_ecr(method):
    circuit = QuantumCircuit(3)
    circuit.ecr(2, 0)
    assert_distribution(run(measured(circuit), method=method), {"100": 0.5, "101": 0.5})


def test_every_standard_gate():
    rng = np.random.default_rng(1)
    gates = {n: g for n, g in get_standard_gate_name_mapping().items() if isinstance(g, Gate)}
    target = NumuBackend().target
    assert {op.name for op in target.operations if isinstance(op, Gate)} <= gates.keys()
    for name, gate in gates.items():
        circuit = scrambled(5)
        bound = gate.base_class(*rng.normal(size=len(gate.params)))
        circuit.append(bound, rng.permutation(5)[: gate.num_qubits].tolist())
        exact = Statevector(circuit).data
        np.testing.assert_allclose(saved_state(circuit), exact, atol=1e-9, err_msg=name)


@pytest.mark.filterwarnings("ignore:.*bond")
@pytest.mark.parametrize(("cap", "seed"), [(2, 0), (2, 1), (1, 2), (3, 3)])
def test_truncation_keeps_the_gauge(cap, seed):
    circuit = brickwork_circuit(6, 4, seed=seed)
    circuit.save_statevector()
    observables = [z_on(qubit, 6) for qubit in range(6)]
    result = run(circuit, shots=1, max_bond_dimension=cap, observables=observables)
    state = Statevector(result.get_statevector())
    assert result.get_truncation().discarded_weight > 1e-4
    assert np.linalg.norm(state.data) == pytest.approx(1)
    exported = [state.expectation_value(each).real for each in observables]
    np.testing.assert_allclose(result.get_expectation_values().mean, exported, atol=1e-9)


@pytest.mark.parametrize(
    ("p", "threshold", "bond", "dropped"),
    [(0.01, 0.05, 1, 0.01), (0.01, 0.001, 2, 0), (0.5, 0.9, 1, 0.5)],
)
def test_truncation_rule(p, threshold, bond, dropped):
    circuit = QuantumCircuit(2)
    circuit.ry(2 * np.arcsin(np.sqrt(p)), 0)
    circuit.cx(0, 1)
    result = run(measured(circuit), truncation_threshold=threshold)
    assert result.get_truncation().max_bond_dimension == bond
    assert result.get_truncation().discarded_weight == pytest.approx(dropped, abs=1e-12)
    if p < 0.5:
        assert_distribution(result, {"00": 1} if dropped else {"00": 1 - p, "11": p})


@both_methods
def test_bits_past_64(method):
    circuit = QuantumCircuit(130)
    circuit.x([0, 64, 129])
    expected = format(1 | 1 << 64 | 1 << 129, "0130b")
    result = run(measured(circuit), method=method, shots=3, memory=True)
    assert result.get_counts() == {expected: 3}
    assert result.get_memory() == [expected] * 3
    sampler = NumuSampler(NumuBackend(method=method), default_shots=3)
    assert sampler.run([measured(circuit)]).result()[0].data.meas.get_counts() == {expected: 3}


def test_amplitude_past_64_bits():
    circuit = QuantumCircuit(70)
    circuit.x(66)
    circuit.save_amplitudes([2**66, 0, 4])
    np.testing.assert_allclose(run(circuit, shots=1).data()["amplitudes"], [1, 0, 0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "level"), [(100, 0), (100, 1), (100, 2), (100, 3), (1500, 2)])
def test_wide_target(width, level):
    circuit = QuantumCircuit(width, 2)
    circuit.h(0)
    circuit.cx(0, width - 1)
    circuit.measure([0, width - 1], [0, 1])
    circuit = transpile(circuit, NumuBackend(), optimization_level=level)
    assert circuit.num_qubits == width
    assert_distribution(run(circuit), {"00": 0.5, "11": 0.5})


@pytest.mark.parametrize("cap", [8, None])
@pytest.mark.filterwarnings("ignore:.*bond")
def test_memory_is_judged_on_real_bonds(cap):
    circuit = QuantumCircuit(60)
    for layer in range(40):
        for qubit in range(layer % 2, 59, 2):
            circuit.rxx(0.1, qubit, qubit + 1)
    options = {"max_bond_dimension": cap, "max_memory_mb": 500, "observables": z_on(30, 60)}
    result = run(measured(circuit), shots=10, **options)
    assert sum(result.get_counts().values()) == 10
    assert result.get_expectation_values().mean[0] == pytest.approx(np.cos(20 * 0.1) ** 2)


@both_methods
def test_neighbouring_seeds_are_independent(method):
    circuit = QuantumCircuit(1, 1)
    circuit.reset(0)
    for _ in range(2):
        circuit.h(0)
        circuit.measure(0, 0)
    results = [run(circuit, method=method, shots=400, seed_simulator=seed) for seed in range(20)]
    ones = [result.get_counts()["1"] for result in results]
    assert 5.5 < np.std(ones, ddof=1) < 15.5
    assert abs(np.mean(ones) - 200) < 9


@both_methods
def test_parameter_sweeps(method):
    theta = Parameter("theta")
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.crx(theta, 0, 1)
    circuit.measure_all()
    values, expected = [0, np.pi, np.pi], [{"01": 8}, {"11": 8}, {"11": 8}]
    backend = NumuBackend(method=method, shots=8)
    bits = NumuSampler(backend).run([(circuit, values)]).result()[0].data.meas
    assert [bits.get_counts(index) for index in range(3)] == expected
    assert backend.run(circuit, parameter_binds=[{theta: values}]).result().get_counts() == expected
    with pytest.raises(ValueError, match="parameters"):
        NumuSampler(backend).run([circuit])
    with pytest.raises(ValueError, match="unbound parameters: theta"):
        backend.run(circuit)


@both_methods
@pytest.mark.parametrize("inside", [False, True])
def test_noise_beside_an_if_block(method, inside):
    circuit = QuantumCircuit(2, 2)
    circuit.id(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
        if inside:
            circuit.id(1)
    circuit.measure(1, 1)
    model = gate_model(aer.noise.pauli_error([("X", 0.25), ("I", 0.75)]), "id")
    expected = {"00": 0.75, "11": 0.1875, "01": 0.0625} if inside else {"00": 0.75, "11": 0.25}
    assert_distribution(run(circuit, method=method, noise_model=model), expected)


@both_methods
@pytest.mark.parametrize("bits", list(itertools.product([0, 1], repeat=2)))
def test_empty_and_nested_ifs(method, bits):
    circuit = QuantumCircuit(3, 3)
    for qubit in np.flatnonzero(bits):
        circuit.x(int(qubit))
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((0, 1)):
        pass
    with circuit.if_test((0, 1)), circuit.if_test((1, 0)):
        circuit.x(2)
    circuit.measure(2, 2)
    fired = int(bits == (1, 0))
    assert_distribution(run(circuit, method=method), {f"{fired}{bits[1]}{bits[0]}": 1})


@both_methods
def test_reset_of_an_entangled_qubit(method):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.reset(0)
    circuit.save_probabilities()
    result = run(measured(circuit), method=method)
    assert_distribution(result, {"00": 0.5, "10": 0.5})
    tolerance = 1e-12 if method == "mpdo" else 0.03
    np.testing.assert_allclose(result.data()["probabilities"], [0.5, 0, 0.5, 0], atol=tolerance)


@pytest.mark.parametrize("own", [False, True])
def test_noise_that_matches_nothing(own):
    model = gate_model(aer.noise.depolarizing_error(0.5, 1), "u3")
    if own:
        model = KrausNoiseModel()
        model.add_gate_noise(bit_flip(0.5), ["u3"])
    circuit = QuantumCircuit(1)
    circuit.x(0)
    with pytest.warns(UserWarning, match="u3"):
        assert_distribution(run(measured(circuit), noise_model=model), {"1": 1})


@both_methods
@pytest.mark.parametrize("make_model", [KrausNoiseModel, aer.noise.NoiseModel])
def test_readout_only_model(method, make_model):
    model = make_model()
    own = isinstance(model, KrausNoiseModel)
    (model.add_readout_error if own else model.add_all_qubit_readout_error)([[0.8, 0.2], [0, 1]])
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.reset(0)
    circuit = transpile(measured(circuit), NumuBackend(noise_model=model))
    assert_distribution(run(circuit, method=method, noise_model=model), {"0": 0.8, "1": 0.2})


@both_methods
@pytest.mark.parametrize(
    ("recorded", "qubits", "key"), [(3, [0, 1], "11"), (1, [0, 1], "01"), (1, [1, 0], "10")]
)
def test_joint_readout(method, recorded, qubits, key):
    probabilities = np.eye(4)
    probabilities[0, [0, recorded]] = 0.7, 0.3
    model = aer.noise.NoiseModel()
    model.add_readout_error(aer.noise.ReadoutError(probabilities), qubits)
    result = run(measured(QuantumCircuit(2)), method=method, noise_model=model)
    assert_distribution(result, {"00": 0.7, key: 0.3})


@pytest.mark.parametrize("unraveling", ["auto", "naive", "numu"])
@pytest.mark.parametrize("precision", [None, 0, 0.005])
def test_estimator_under_noise(unraveling, precision):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    model = gate_model(aer.noise.pauli_error([("X", 0.15), ("I", 0.85)]), "x")
    estimator = NumuEstimator(NumuBackend(noise_model=model, unraveling=unraveling), seed=1)
    pub = (circuit, SparsePauliOp(["Z", "I"], [1, 2]))
    data = estimator.run([pub], precision=precision).result()[0].data
    assert (data.stds == 0) == (unraveling == "auto") and data.stds <= (precision or 0.03)
    assert abs(data.evs - 1.3) <= 3.5 * data.stds + 1e-12


def test_a_large_model_is_converted_lazily_and_once():
    reads = []

    class WatchedCircuit(QuantumCircuit):
        @property
        def data(self):
            reads.append(self.name)
            return super().data

    model = aer.noise.NoiseModel()
    for qubit in range(127):
        branch = WatchedCircuit(1, name=str(qubit))
        branch.append(amplitude_damping(0.25), [0])
        model.add_quantum_error(aer.noise.QuantumError([(branch, 1)]), ["x"], [qubit])
    circuit = QuantumCircuit(1)
    circuit.x(0)
    for expected in ({"0"}, set()):
        reads.clear()
        assert_distribution(run(measured(circuit), noise_model=model), {"0": 0.25, "1": 0.75})
        assert set(reads) == expected


def run_in_worker(backend, circuit):
    return backend.run(circuit).result()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_process_pools(start):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {start}")
    model = KrausNoiseModel()
    model.add_layer_noise(amplitude_damping(0.2))
    backend = NumuBackend(noise_model=model, seed_simulator=1, shots=300)
    circuit = measured(brickwork_circuit(5, 4, seed=1))
    local = run_in_worker(backend, circuit)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context(start)) as pool:
        remote = pool.submit(run_in_worker, backend, circuit).result(timeout=300)
    assert remote.get_counts() == pickle.loads(pickle.dumps(local)).get_counts()
    assert remote.get_truncation() == local.get_truncation()


def test_no_success_without_data():
    model = KrausNoiseModel()
    model.add_layer_noise(amplitude_damping(0.3))
    circuit = measured(brickwork_circuit(24, 16, seed=1))
    result = run(circuit, noise_model=model, shots=2, truncation_threshold=1e-6)
    assert result.success
    assert sum(result.get_counts().values()) == 2
    with pytest.raises(MemoryError, match="bond dimension"):
        run(circuit, noise_model=model, shots=2, max_memory_mb=0.05)
