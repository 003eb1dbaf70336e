"""Random circuits under random Aer noise models, against Aer's `density_matrix` method.

Density operators must agree to rounding, and trajectories must pass a χ² test on their counts.
"""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CZGate, RYGate, XGate
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    Pauli,
    Statevector,
    random_pauli_list,
    random_unitary,
)
from qiskit_aer import AerSimulator, noise
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeNairobiV2
from scipy import stats

from qiskit_numu import KrausNoiseModel, NumuBackend

pytestmark = pytest.mark.filterwarnings("ignore:The noise model")

WIDTH = 4
SHOTS = 10_000
WIDTHS = {"h": 1, "sx": 1, "rx": 1, "x": 1, "reset": 1, "cx": 2, "cz": 2, "rzz": 2, "ccx": 3}


def random_kraus_error(rng, width):
    size = 2**width
    jumps = random_unitary(2 * size, seed=rng).data[:, :size].reshape(2, size, size)
    return noise.kraus_error([np.sqrt(0.9) * np.eye(size), *(np.sqrt(0.1) * jumps)])


def random_error(rng, width):
    """An error of any of Aer's classes, strong enough to be seen in the counts."""
    kind, p = rng.integers(8), rng.uniform(0.03, 0.15)
    strings = [*random_pauli_list(width, 2, seed=rng, phase=False), Pauli("X" * width)]
    if kind == 0:
        return noise.PauliError([*strings, Pauli("I" * width)], [p / 4, p / 4, p / 2, 1 - p])
    if kind == 1:
        return noise.PauliLindbladError(strings, rng.uniform(0.01, 0.06, 3))
    if kind == 2:
        return random_kraus_error(rng, width)
    if kind == 3:
        unitary = random_unitary(2**width, seed=rng).data
        return noise.mixed_unitary_error([(unitary, p), (np.eye(2**width), 1 - p)])
    if kind == 4:
        return noise.depolarizing_error(p, width)
    product = random_relaxation(rng)
    for _ in range(min(width, 2) - 1):
        product = product.tensor(random_relaxation(rng))
    if width == 3:
        return product.tensor(noise.amplitude_damping_error(p))
    return noise.depolarizing_error(p, width).compose(product) if kind == 5 else product


def random_relaxation(rng):
    p = rng.uniform(0.03, 0.15)
    return [
        noise.amplitude_damping_error(p, 0.2),
        noise.thermal_relaxation_error(1, 0.7, p, 0.1),
        noise.thermal_relaxation_error(1, 1.6, p),
        noise.reset_error(p / 2, p / 3),
        noise.coherent_unitary_error(RYGate(2 * p).to_matrix()),
    ][rng.integers(5)]


def random_circuit(rng):
    circuit = QuantumCircuit(WIDTH)
    for qubit in range(WIDTH):
        circuit.ry(rng.uniform(0, np.pi), qubit)
    for _ in range(16):
        a, b, c = rng.permutation(WIDTH)[:3].tolist()
        angle, two = rng.uniform(0, np.pi), random_unitary(4, seed=rng)
        method, *arguments = [
            ("h", a),
            ("sx", a),
            ("rx", angle, a),
            ("reset", a),
            ("cx", a, b),
            ("cz", a, b),
            ("rzz", angle, a, b),
            ("ccx", a, b, c),
            ("unitary", two, [a, b]),
            ("append", XGate(label="exempt"), [a]),
            ("append", CZGate(label="marked"), [a, b]),
            ("cx", a, b, None, 0),
            ("pauli", "XZ", [a, b]),
            ("append", random_error(rng, 2), [a, b]),
        ][rng.integers(14)]
        getattr(circuit, method)(*arguments)
    return circuit


def random_model(rng, circuit):
    """All-qubit errors, and local ones that match gates of the circuit or their mirror images."""
    model = noise.NoiseModel()
    narrow_or_not = {key: int(rng.integers(1, 3)) for key in ("unitary", "marked", "XZ")}
    for key, width in (WIDTHS | narrow_or_not).items():
        if rng.random() < 0.7:
            model.add_all_qubit_quantum_error(random_error(rng, width), key, warnings=False)
    places = {
        (gate.name, tuple(circuit.find_bit(q).index for q in gate.qubits)[:: rng.choice([1, -1])])
        for gate in circuit.data
        if gate.name in WIDTHS and rng.random() < 0.5
    }
    for name, qubits in sorted(places):
        model.add_quantum_error(random_error(rng, len(qubits)), name, qubits, warnings=False)
    return model


def aer_state(circuit, model, qubits):
    saved = circuit.copy()
    saved.save_density_matrix(qubits)
    simulator = AerSimulator(method="density_matrix", noise_model=model, fusion_enable=False)
    return simulator.run(saved, shots=1).result().data()["density_matrix"]


def assert_states_equal(backend, circuit, qubits, expected):
    saved = circuit.copy()
    saved.save_density_matrix(qubits)
    for method in ("mpdo", "density_matrix"):
        result = backend.run(saved, method=method, truncation_threshold=0, shots=1).result()
        state = result.data()["density_matrix"]
        np.testing.assert_allclose(state, expected, atol=1e-9, rtol=0, err_msg=method)
    rng = np.random.default_rng(1)
    labels = ["".join(rng.choice(list("IXYZ"), len(qubits))) for _ in range(8)]
    values = [DensityMatrix(expected).expectation_value(Pauli(label)).real for label in labels]
    placed = [Pauli(label).apply_layout(list(qubits), circuit.num_qubits) for label in labels]
    options = {"observables": placed, "target_error": 1e-10, "entanglement_samples": 0}
    result = backend.run(circuit, method="heisenberg", **options).result()
    np.testing.assert_allclose(result.get_expectation_values().mean, values, atol=1e-9, rtol=0)


def measured(circuit, qubits):
    whole = QuantumCircuit(circuit.num_qubits, len(qubits)).compose(circuit)
    whole.measure(qubits, range(len(qubits)))
    return whole


def recorded(probabilities, readouts):
    """Pass a distribution through one matrix [true, recorded] per bit."""
    matrix = np.eye(1)
    for readout in readouts:
        matrix = np.kron(readout, matrix)
    return probabilities @ matrix


def assert_drawn_from(counts, probabilities):
    observed = np.zeros(len(probabilities))
    for bits, count in counts.items():
        observed[int(bits, 2)] = count
    expected = observed.sum() * probabilities.clip(min=0) / probabilities.clip(min=0).sum()
    rare = expected < 10
    assert observed[rare].sum() <= stats.poisson.isf(1e-6, expected[rare].sum() + 1e-9)
    chi2 = ((observed - expected)[~rare] ** 2 / expected[~rare]).sum()
    assert stats.chi2.sf(chi2, (~rare).sum()) > 1e-5


def assert_methods_draw_from(backend, circuit, probabilities, seed):
    for method in ("trajectory", "statevector", "density_matrix", "automatic"):
        result = backend.run(circuit, shots=SHOTS, seed_simulator=seed, method=method).result()
        assert_drawn_from(result.get_counts(), probabilities)


def random_case(seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(rng)
    return rng, circuit, random_model(rng, circuit)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_density_operators_equal_aers_density_matrix(seed):
    _, circuit, model = random_case(seed)
    ours = KrausNoiseModel.from_aer(model) if seed % 2 else model
    expected = aer_state(circuit, model, range(WIDTH))
    assert_states_equal(NumuBackend(noise_model=ours), circuit, range(WIDTH), expected)


@pytest.mark.slow
@pytest.mark.parametrize("unraveling", ["auto", "naive", "numu"])
@pytest.mark.parametrize("seed", range(100, 103))
def test_counts_follow_aers_density_matrix(seed, unraveling):
    rng, circuit, model = random_case(seed)
    error = random_error(rng, 1)
    before = circuit.copy()
    for qubit in range(WIDTH):
        before.append(error, [qubit])
    probabilities = aer_state(before, model, range(WIDTH)).probabilities()

    common, own = [[0.95, 0.05], [0.1, 0.9]], [[0.8, 0.2], [0.02, 0.98]]
    model.add_all_qubit_quantum_error(error, "measure")
    model.add_all_qubit_readout_error(common)
    model.add_readout_error(own, [2], warnings=False)
    backend = NumuBackend(noise_model=model, unraveling=unraveling)
    expected = recorded(probabilities, [common, common, own, common])
    assert_methods_draw_from(backend, measured(circuit, range(WIDTH)), expected, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200, 203))
def test_conditions_see_the_recorded_outcome(seed):
    """The reference follows each outcome exactly: Aer evolves the state on either side of it."""
    rng, body, model = random_case(seed)
    error, readout = random_error(rng, 1), np.array([[0.9, 0.1], [0.2, 0.8]])
    branches = [QuantumCircuit(WIDTH), QuantumCircuit(WIDTH)]
    branches[0].cx(0, 2)
    branches[1].x(1)
    state = aer_state(body, model, range(WIDTH)).evolve(error.to_quantumchannel(), [0])
    expected = np.zeros((4, 2))  # bits 2 and 1, bit 0
    for true, seen in np.ndindex(2, 2):
        projected = state.evolve(Operator(np.diag(np.eye(2)[true])), [0])
        chance = projected.trace().real
        rest = QuantumCircuit(WIDTH)
        rest.set_density_matrix(projected / chance)
        final = aer_state(rest.compose(branches[seen]), model, [1, 2])
        final = final.evolve(error.to_quantumchannel().tensor(error.to_quantumchannel()))
        outcomes = recorded(final.probabilities(), [readout] * 2)
        expected[:, seen] += chance * readout[true, seen] * outcomes

    model.add_all_qubit_quantum_error(error, "measure")
    model.add_all_qubit_readout_error(readout)
    circuit = QuantumCircuit(WIDTH, 3).compose(body)
    circuit.measure(0, 0)
    circuit.if_else((circuit.clbits[0], 1), branches[1], branches[0], range(WIDTH), [])
    circuit.measure([1, 2], [1, 2])
    assert_methods_draw_from(NumuBackend(noise_model=model), circuit, expected.ravel(), seed)


@cache
def device_case(device_class):
    """Return a device, its model, a scheduled circuit with long waits, and its output qubits."""
    device = device_class()
    circuit = QuantumCircuit(4)
    circuit.ry(1.1, 0)
    circuit.cx(0, [1, 2, 3])
    circuit.delay(20, 1, unit="us")
    circuit.barrier()
    circuit.rx(0.7, range(4))
    circuit.cz(3, 1)
    scheduled = transpile(circuit, device, scheduling_method="alap", seed_transpiler=5)
    assert scheduled.count_ops()["delay"] > 4
    model = noise.NoiseModel.from_backend(device)
    qubits = scheduled.layout.final_index_layout()
    exact = aer_state(scheduled, model, qubits)
    assert exact.expectation_value(Statevector(circuit).to_operator()).real < 0.9
    return device, model, scheduled, qubits, exact


@pytest.mark.filterwarnings("error:The noise model")
@pytest.mark.parametrize("device_class", [FakeManilaV2, FakeNairobiV2])
class TestDevices:
    @pytest.mark.slow
    def test_density_operators_equal_aers_density_matrix(self, device_class):
        device, model, circuit, qubits, exact = device_case(device_class)
        converted = KrausNoiseModel.from_aer(model)
        for backend in (NumuBackend.from_backend(device), NumuBackend(noise_model=converted)):
            assert_states_equal(backend, circuit, qubits, exact)

    @pytest.mark.slow
    def test_counts_follow_aers_density_matrix(self, device_class):
        device, model, circuit, qubits, exact = device_case(device_class)
        errors = [error for error in model.to_dict()["errors"] if error["type"] == "roerror"]
        readout = {error["gate_qubits"][0][0]: error["probabilities"] for error in errors}
        backend = NumuBackend.from_backend(device)
        expected = recorded(exact.probabilities(), [readout[qubit] for qubit in qubits])
        assert_methods_draw_from(backend, measured(circuit, qubits), expected, seed=7)
