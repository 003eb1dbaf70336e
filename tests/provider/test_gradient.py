"""`objective` and `NumuEstimatorGradient`, as their clients and their users call them."""

import numpy as np
import pytest
from pytest import approx
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes, z_feature_map
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap
from scipy.optimize import minimize

from qiskit_numu import KrausNoiseModel, NumuBackend, NumuEstimator, NumuEstimatorGradient, bit_flip

HAMILTONIAN = SparsePauliOp(["ZZ", "XI", "IX"], [1.0, 0.5, 0.3])
GROUND = np.linalg.eigvalsh(HAMILTONIAN.to_matrix())[0]
ANSATZ = real_amplitudes(2, reps=1)
START = np.array([0.1, 0.4, -0.3, 0.8])


def true_gradient(x):
    def value(y):
        return Statevector(ANSATZ.assign_parameters(y)).expectation_value(HAMILTONIAN).real

    return np.array([value(x + shift) - value(x - shift) for shift in np.pi / 2 * np.eye(4)]) / 2


def test_scipy_finds_the_ground_state():
    objective = NumuEstimator().objective(ANSATZ, HAMILTONIAN)
    assert minimize(objective.value_and_gradient, START, jac=True).fun == approx(GROUND)


def test_vqe_finds_the_ground_state():
    from qiskit_algorithms import VQE
    from qiskit_algorithms.optimizers import L_BFGS_B

    gradient = NumuEstimatorGradient()
    vqe = VQE(NumuEstimator(), ANSATZ, L_BFGS_B(), gradient=gradient, initial_point=START)
    assert vqe.compute_minimum_eigenvalue(HAMILTONIAN).eigenvalue == approx(GROUND)


@pytest.mark.parametrize("input_gradients", [False, True])
def test_a_neural_network_goes_backward(input_gradients):
    from qiskit_machine_learning.neural_networks import EstimatorQNN

    features = z_feature_map(2)
    shared = {
        "circuit": features.compose(ANSATZ),
        "observables": [HAMILTONIAN, SparsePauliOp("ZI")],
        "input_params": features.parameters,
        "weight_params": ANSATZ.parameters,
        "input_gradients": input_gradients,
        "default_precision": 0.0,
    }
    ours = EstimatorQNN(estimator=NumuEstimator(), gradient=NumuEstimatorGradient(), **shared)
    theirs = EstimatorQNN(estimator=StatevectorEstimator(), **shared)
    inputs = np.array([[0.2, 0.5], [1.0, -0.7], [0.0, 0.0]])
    for found, expected in zip(
        *(qnn.backward(inputs, START) for qnn in (ours, theirs)), strict=True
    ):
        assert found is expected is None or found == approx(expected, abs=1e-8)


def test_a_subset_through_a_layout():
    placed = transpile(
        ANSATZ,
        coupling_map=CouplingMap.from_line(40),
        basis_gates=["rz", "sx", "cz"],
        initial_layout=[30, 27],
        seed_transpiler=1,
    )
    chosen = [placed.parameters[3], placed.parameters[1]]
    observable = HAMILTONIAN.apply_layout(placed.layout)
    result = NumuEstimatorGradient().run([placed], [observable], [START], [chosen]).result()
    assert result.gradients[0] == approx(true_gradient(START)[[3, 1]], abs=1e-8)
    assert result.metadata[0]["parameters"] == chosen


def test_an_objective_keeps_the_shape_of_its_points():
    objective = NumuEstimator().objective(ANSATZ, HAMILTONIAN)
    points = np.random.default_rng(0).normal(size=(3, 500, 4))
    expected = StatevectorEstimator().run([(ANSATZ, HAMILTONIAN, points[:, -1])]).result()[0]
    assert objective(points)[:, -1] == approx(expected.data.evs)
    assert isinstance(objective(START), float)
    assert objective(points[:0]).shape == (0, 500)


def test_feed_forward_takes_shifts():
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(2, 1)
    circuit.ry(a, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.rx(2 * b, 1)
    x = np.array([1.1, 0.4])  # the value is 1 − sin²(a/2) (1 − cos 2b)
    expected = [-np.sin(x[0]) * np.sin(x[1]) ** 2, -2 * np.sin(x[0] / 2) ** 2 * np.sin(2 * x[1])]
    gradient = NumuEstimatorGradient(NumuBackend(seed_simulator=1))
    result = gradient.run([circuit], [SparsePauliOp("ZI")], [x]).result()
    assert result.metadata[0]["mode"] == "shifts"
    assert result.gradients[0] == approx(expected, abs=1e-8)


def test_trajectories_take_shifts_and_say_so():
    noise, circuit = KrausNoiseModel(), QuantumCircuit(1)
    noise.add_gate_noise(bit_flip(0.2), "ry")
    circuit.ry(Parameter("a"), 0)
    backend = NumuBackend(method="trajectory", noise_model=noise, seed_simulator=1)
    with pytest.warns(UserWarning, match="takes 2 runs"):
        job = NumuEstimatorGradient(backend).run([circuit], ["Z"], [[1.0]], precision=0.01)
    error = job.result().metadata[0]["error"]
    assert 0 < error < 0.01
    assert job.result().gradients[0] == approx([-0.6 * np.sin(1.0)], abs=4 * error)


def test_bad_input_is_named():
    objective, gradient = NumuEstimator().objective(ANSATZ, HAMILTONIAN), NumuEstimatorGradient()
    with pytest.raises(ValueError, match="4 parameter"):
        objective([0.1])
    with pytest.raises(ValueError, match="at one point"):
        objective.value_and_gradient([START, START])
    with pytest.raises(ValueError, match="finite"):
        objective(START * np.nan)
    with pytest.raises(ValueError, match="one observable"):
        NumuEstimator().objective(ANSATZ, ["ZZ", "XX"])
    with pytest.raises(ValueError, match="no parameter 'other'"):
        gradient.run([ANSATZ], [HAMILTONIAN], [START], [[Parameter("other")]])
    with pytest.raises(ValueError, match="lengths"):
        gradient.run([ANSATZ], [HAMILTONIAN] * 2, [START])
