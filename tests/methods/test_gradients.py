"""Compiled functions and their gradients, against Qiskit's own states and their differences."""

import numpy as np
import pytest
from pytest import approx
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2, get_standard_gate_name_mapping
from qiskit.quantum_info import DensityMatrix, Kraus, SparsePauliOp, random_pauli_list

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    NumuEstimatorGradient,
    amplitude_damping,
)
from qiskit_numu.methods.heisenberg.recorder import Recorder
from tests.benchmarks.loop_jobs import spin_chain

pytestmark = pytest.mark.filterwarnings(
    "ignore::scipy.sparse.SparseEfficiencyWarning", "ignore:The noise model's multi-qubit"
)

METHODS = ["statevector", "density_matrix", "heisenberg"]
DAMPING = amplitude_damping(0.05)
GATES = [
    gate
    for gate in get_standard_gate_name_mapping().values()
    if isinstance(gate, Gate) and gate.params and gate.num_qubits
]


def backend_of(method, **options):
    """All but `statevector` have damping after each CX."""
    noise = KrausNoiseModel()
    noise.add_gate_noise(DAMPING, "cx")
    noise = None if method == "statevector" else noise
    return NumuBackend(method=method, noise_model=noise, **options)


def true_value(circuit, observable, x, method):
    state = DensityMatrix.from_label("0" * circuit.num_qubits)
    for each in circuit.assign_parameters(x).decompose("PauliEvolution").data:
        qubits = [circuit.find_bit(qubit).index for qubit in each.qubits]
        state = state.evolve(each.operation, qubits)
        for qubit in qubits * (each.name == "cx" and method != "statevector"):
            state = state.evolve(Kraus(DAMPING), [qubit])
    return state.expectation_value(observable).real


def slope(function, x, direction, step=2e-3):
    near, far = (
        function(x + h * direction) - function(x - h * direction) for h in (step, 2 * step)
    )
    return (8 * near - far) / (12 * step)


def check(circuit, observable, x, method, mode="reverse"):
    def truth(y):
        return true_value(circuit, observable, y, method)

    result = NumuEstimatorGradient(backend_of(method)).run([circuit], [observable], [x]).result()
    found, metadata = result.gradients[0], result.metadata[0]
    expected = np.array([slope(truth, x, direction) for direction in np.eye(len(x))])
    assert metadata["mode"] == mode
    assert metadata["value"] == approx(truth(x), abs=1e-3 if method == "heisenberg" else 1e-10)
    assert abs(expected).max() > 0.01
    assert found == approx(expected, abs=1e-8 + 3 * metadata["error"])
    assert metadata["error"] <= (0.01 * abs(expected).max() if method == "heisenberg" else 0)


def random_observable(width, rng):
    paulis = random_pauli_list(width, 20, seed=rng, phase=False)
    return SparsePauliOp(paulis, rng.normal(size=20) / 3)


def generic_state(width, rng):
    circuit = efficient_su2(width, reps=1)
    return circuit.assign_parameters(rng.uniform(-2, 2, circuit.num_parameters))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gate", GATES, ids=lambda gate: gate.name)
def test_every_standard_gate(gate, method):
    rng = np.random.default_rng(1)
    circuit = generic_state(2, rng)
    circuit.append(gate, [1, 0][: gate.num_qubits])
    circuit.cx(0, 1)
    check(circuit, random_observable(2, rng), rng.uniform(-3, 3, len(gate.params)), method)


@pytest.mark.parametrize("method", METHODS)
def test_shared_parameters_expressions_and_evolutions(method):
    rng, (a, b, c) = np.random.default_rng(2), ParameterVector("t", 3)
    circuit = generic_state(3, rng)
    circuit.rx(a * b + c.sin(), 0)
    circuit.rzz(2 * a - 1, 0, 2)
    circuit.cx(2, 1)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XYZ", "ZZI"], [0.7, -0.4]), b), range(3))
    circuit.cry(c**2 / (2 + a), 1, 0)
    check(circuit, random_observable(3, rng), np.array([0.4, -0.9, 1.3]), method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("turns", [1, 4], ids=["zeros", "Clifford"])
def test_special_starting_points(method, turns):
    circuit, rng = efficient_su2(3, reps=2, entanglement="circular"), np.random.default_rng(3)
    x = np.pi / 2 * rng.integers(turns, size=circuit.num_parameters)
    check(circuit, spin_chain(3) + SparsePauliOp(["IIX", "XIZ", "YYI", "ZYI", "IXX"]), x, method)


def random_ansatz(width, rng):
    """Rotations and CX gates on random pairs, so that the graph has loops."""
    circuit, angles = QuantumCircuit(width), iter(ParameterVector("t", 9 * width))
    for _ in range(3 * width):
        a, b = map(int, rng.choice(width, 2, replace=False))
        circuit.ry(next(angles), a)
        circuit.rx(next(angles), b)
        circuit.rzz(next(angles), a, b) if rng.random() < 0.5 else circuit.cx(a, b)
    return circuit


@pytest.mark.filterwarnings("ignore:A gradient has an estimated")
@pytest.mark.parametrize("seed", range(8))
def test_the_error_of_a_truncated_gradient_is_covered(seed):
    rng = np.random.default_rng(seed)
    deep = efficient_su2(8, reps=6, entanglement="pairwise")
    circuit, observable = random_ansatz(7, rng) if seed % 2 else deep, spin_chain(8 - seed % 2)
    x = rng.uniform(-1, 1, circuit.num_parameters) * (rng.random(circuit.num_parameters) < 0.9)
    check_coverage(circuit, observable, x)


@pytest.mark.parametrize("seed", range(24))
def test_light_directions_on_a_ring_are_kept(seed):
    """A threshold that suits the value leaves some of these gradients wrong by several percent."""
    circuit = efficient_su2(7, reps=1 + seed % 4, entanglement="circular")
    x = np.random.default_rng(seed).uniform(-2, 2, circuit.num_parameters)
    check_coverage(circuit, spin_chain(7), x)


def test_light_values_of_a_bond_lose_no_derivative():
    """Small angles give bonds weights down to rounding, which the next split then drops."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(12)
    angles = iter(ParameterVector("t", 6 * 23))
    for _ in range(6):
        for qubit in range(12):
            getattr(circuit, rng.choice(["rx", "ry", "rz"]))(next(angles), qubit)
        for qubit in rng.permutation(11).tolist():
            circuit.crx(next(angles), qubit, qubit + 1)
    x, observable = rng.choice([0.02, 0.04, 0.9, -2.6], 6 * 23), SparsePauliOp("IIIIIIZIIIII")
    exact, found = (
        NumuEstimatorGradient(NumuBackend(method=method)).run([circuit], [observable], [x]).result()
        for method in ("statevector", "heisenberg")
    )
    assert found.gradients[0] == approx(exact.gradients[0], abs=3 * found.metadata[0]["error"])
    assert found.metadata[0]["error"] < 1e-5


def check_coverage(circuit, observable, x):
    exact, truncated = (
        NumuEstimatorGradient(backend_of(method)).run([circuit], [observable], [x]).result()
        for method in METHODS[1:]
    )
    error = abs(exact.gradients[0] - truncated.gradients[0]).max()
    assert error <= 3 * truncated.metadata[0]["error"]
    assert error <= 0.01 * abs(exact.gradients[0]).max()


@pytest.mark.parametrize(
    ("method", "width"), [("statevector", 16), ("density_matrix", 9), ("heisenberg", 40)]
)
def test_wide_gradients_agree_with_runs(method, width):
    circuit, rng = efficient_su2(width, reps=2, entanglement="pairwise"), np.random.default_rng(4)
    x, direction = rng.uniform(-1, 1, (2, circuit.num_parameters))
    estimator, observable = NumuEstimator(backend_of(method)), spin_chain(width)

    def by_run(y):
        return estimator.run([(circuit, observable, y)], precision=1e-9).result()[0].data.evs

    gradient = estimator.objective(circuit, observable).value_and_gradient(x)[1]
    tolerance = 0.01 * abs(gradient).max() if method == "heisenberg" else 1e-7
    assert gradient @ direction == approx(slope(by_run, x, direction), abs=tolerance)


def test_states_that_do_not_fit_are_computed_again():
    circuit = efficient_su2(9, reps=4)  # 32 blocks, and 2 MB for each state
    x = np.random.default_rng(5).uniform(-1, 1, circuit.num_parameters)
    free, tight = (
        NumuEstimator(backend_of("density_matrix", max_memory_mb=limit))
        .objective(circuit, spin_chain(9))
        .value_and_gradient(x)[1]
        for limit in (1000, 16)
    )
    assert tight == approx(free, abs=1e-12)


@pytest.mark.filterwarnings("ignore:A gradient has an estimated")
def test_a_tape_that_does_not_fit_is_written_in_parts(monkeypatch):
    circuit = efficient_su2(12, reps=8, entanglement="pairwise")
    x = np.random.default_rng(5).uniform(-1, 1, circuit.num_parameters)
    observable, repeats = SparsePauliOp("IIIIIZZIIIII"), []
    check_arrival = Recorder._check_arrival
    monkeypatch.setattr(Recorder, "_check_arrival", lambda own: repeats.append(check_arrival(own)))

    def gradient(limit):
        backend = backend_of("heisenberg", max_memory_mb=limit, max_bond_dimension=24)
        return NumuEstimatorGradient(backend).run([circuit], [observable], [x]).result().gradients

    free = gradient(1000)
    assert not repeats
    assert gradient(20)[0] == approx(free[0], abs=1e-12)
    assert len(repeats) > 1


@pytest.mark.parametrize("method", [*METHODS, "automatic"])
def test_many_bindings_and_observables(method):
    circuit, rng = efficient_su2(4, reps=2), np.random.default_rng(6)
    points = rng.uniform(-3, 3, (7, circuit.num_parameters)) * (np.arange(7) > 0)[:, None]
    observables = [spin_chain(4), random_observable(4, rng)]
    pub = circuit, [[each] for each in observables], points
    result = NumuEstimator(backend_of(method)).run([pub], precision=1e-6).result()[0]
    expected = [[true_value(circuit, each, x, method) for x in points] for each in observables]
    assert result.data.evs == approx(np.array(expected), abs=3e-6)
    alone = NumuEstimator(backend_of(method)).run([(*pub[:2], points[1])]).result()[0]
    assert result.metadata.keys() == alone.metadata.keys()
    keys, own = (each.metadata["simulator_metadata"][0].keys() for each in (result, alone))
    assert keys >= own


@pytest.mark.parametrize("method", ["trajectory", "mpdo"])
def test_bindings_on_a_path_of_distant_qubits(method):
    """They share a template. Its swap makes later gates distant, with unbound matrices."""
    path, rng = [3, 0, 4, 1, 2], np.random.default_rng(7)
    circuit, layer = QuantumCircuit(5), efficient_su2(5, reps=1, entanglement="pairwise")
    circuit.compose(layer, path, inplace=True)
    circuit.swap(0, 4)
    circuit.compose(layer, path, inplace=True)
    points, observable = rng.uniform(-3, 3, (3, layer.num_parameters)), random_observable(5, rng)
    backend = NumuBackend(method=method, max_bond_dimension=16, truncation_threshold=0)
    result = NumuEstimator(backend).run([(circuit, observable, points)]).result()[0]
    expected = [true_value(circuit, observable, x, "statevector") for x in points]
    assert result.data.evs == approx(expected, abs=1e-6)
