"""The default estimator is a smooth function of a circuit's parameters."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2
from scipy.optimize import minimize

from qiskit_numu import KrausNoiseModel, NumuBackend, NumuEstimator, amplitude_damping
from tests.benchmarks.real_jobs import depolarizing, ising, mean_z

HYDROGEN = SparsePauliOp(
    ["II", "IZ", "ZI", "ZZ", "XX"], [-1.0524, 0.3979, -0.3979, -0.0113, 0.1809]
)


def function_of(estimator, circuit, observable, **arguments):
    return lambda x: estimator.run([(circuit, observable, x)], **arguments).result()[0].data.evs


def differences(function, point, step, count=4):
    shifts = step * np.eye(len(point))[:: len(point) // count]
    return (function(point + shifts) - function(point - shifts)) / (2 * step)


@pytest.mark.parametrize("optimiser", ["SLSQP", "L-BFGS-B"])
def test_an_optimiser_that_takes_differences_finds_the_minimum(optimiser):
    estimator = NumuEstimator(NumuBackend(noise_model=depolarizing(0.005, "cx")))
    energy = function_of(estimator, real_amplitudes(2, reps=1), HYDROGEN)
    found = minimize(energy, np.linspace(0.1, 0.8, 4), method=optimiser)
    assert found.fun == pytest.approx(-1.8532, abs=1e-4)


@pytest.mark.slow
def test_differences_on_a_noisy_ansatz_are_those_of_aer():
    circuit, model = efficient_su2(8, reps=3), depolarizing(0.01, "cx")
    observable = mean_z(8, [[q, q + 1] for q in range(7)])
    point = np.random.default_rng(1).uniform(0, 2 * np.pi, circuit.num_parameters)
    aer = EstimatorV2(
        options={"backend_options": {"noise_model": model, "method": "density_matrix"}}
    )
    ours, theirs = (
        differences(function_of(each, circuit, observable), point, 1e-6)
        for each in (NumuEstimator(NumuBackend(noise_model=model)), aer)
    )
    assert ours == pytest.approx(theirs, abs=1e-5) and abs(theirs).max() > 1e-3


@pytest.mark.slow
def test_differences_on_a_wide_damped_chain_are_the_derivative():
    circuit, model = efficient_su2(40, entanglement="pairwise", reps=2), KrausNoiseModel()
    model.add_gate_noise(amplitude_damping(0.02).tensor(amplitude_damping(0.02)), "cx")
    estimator = NumuEstimator(NumuBackend(noise_model=model))
    function = function_of(estimator, circuit, mean_z(40, [[0, 1], [20]]))
    point = np.random.default_rng(1).uniform(0, 2 * np.pi, circuit.num_parameters)
    by_shifts = differences(function, point, np.pi / 2, 12) * np.pi / 2  # exact for a rotation
    assert differences(function, point, 1e-6, 12) == pytest.approx(by_shifts, abs=1e-5)
    assert abs(by_shifts).max() > 1e-2


def test_a_precision_of_0_is_the_most_exact_answer():
    pub = ising([(q, q + 1) for q in range(39)], 5, 0.6, 0.7), mean_z(40, [[20]])
    backend = NumuBackend(noise_model=depolarizing(0.01, "rzz"), seed_simulator=1)
    data = NumuEstimator(backend).run([pub], precision=0).result()[0].data
    assert data.evs == pytest.approx(0.292248, abs=1e-6) and data.stds < 1e-5
    named = NumuEstimator(backend, options={"trajectories": 50}).run([pub], precision=0).result()[0]
    assert named.metadata["trajectories"] == 50


def test_a_precision_of_0_that_must_be_sampled_is_no_looser_than_the_default_and_says_so():
    circuit = QuantumCircuit(30, 30)
    circuit.ry(1.0, range(30))
    circuit.measure(range(30), range(30))
    for qubit in range(30):
        with circuit.if_test((qubit, 1)):
            circuit.ry(0.4, (qubit + 1) % 30)
    pub, estimator = (circuit, 9 * mean_z(30, [[q] for q in range(30)])), NumuEstimator(seed=1)
    with pytest.warns(UserWarning, match="precision of 0"):
        data = estimator.run([pub], precision=0).result()[0].data
    truth = 9 * np.cos(1.0) * (np.cos(0.5) ** 2 + np.sin(0.5) ** 2 * np.cos(0.4))
    assert data.stds <= 1 / 64 and abs(data.evs - truth) <= 4 * data.stds
