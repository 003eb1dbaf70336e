"""The error that a gradient reports covers the truth, and is not much wider than it must be."""

import _thread
import threading

import numpy as np
import pytest
from pytest import approx
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparsePauliOp

import qiskit_numu as numu
from qiskit_numu import KrausNoiseModel, NumuBackend, NumuEstimator, NumuEstimatorGradient
from tests.benchmarks.loop_jobs import spin_chain
from tests.provider.test_bindings import KINDS, exact_value, noise_model, random_case

pytestmark = pytest.mark.filterwarnings(
    "ignore::scipy.sparse.SparseEfficiencyWarning",
    "ignore:The noise model",
    "ignore:This gradient takes",
    "ignore:A PauliEvolutionGate with",
)

A, B = Parameter("a"), Parameter("b")


def gradient_of(circuit, observable, point, precision=None, **options):
    gradient = NumuEstimatorGradient(NumuBackend(**options))
    result = gradient.run([circuit], [observable], [point], precision=precision).result()
    return result.gradients[0], result.metadata[0]["error"]


def random_gradient(seed, method):
    """The true gradient of a random case, the one found, and its reported error.

    Parameters are shared and scaled. In a third of the cases they are zero, and in another third
    they are multiples of π/2.
    """
    rng = np.random.default_rng(seed)
    kinds = sorted(
        KINDS.keys() - {"delay"} - ({"feed_forward"} if method == "heisenberg" else set())
    )
    circuit, observable = random_case(rng.choice(kinds, 5), rng)
    size, noise = circuit.num_parameters, noise_model(numu.amplitude_damping(0.1))
    point = [np.zeros(size), np.pi / 2 * rng.integers(-1, 3, size), rng.normal(size=size)][seed % 3]
    truth = [
        exact_value(circuit, observable, point + step, noise)
        - exact_value(circuit, observable, point - step, noise)
        for step in 1e-6 * np.eye(size)
    ]
    options = {"method": method, "noise_model": noise, "seed_simulator": seed}
    return np.array(truth) / 2e-6, *gradient_of(circuit, observable, point, **options)


@pytest.mark.parametrize("method", ["mpdo", "trajectory", "automatic", "heisenberg"])
def test_random_gradients_lie_within_three_errors(method):
    """`python -m tests.fuzzing_gradients --small` counts the misses in many more cases."""
    cases = [random_gradient(seed, method) for seed in range(15)]
    wrong = np.array([abs(found - truth).max() for truth, found, _ in cases])
    errors = np.array([error for *_, error in cases])
    assert np.all(wrong <= 3 * errors + 1e-7)  # the last is the reference's own error
    assert np.median(wrong / errors) > 0.3 if method == "trajectory" else np.median(errors) < 1e-3


@pytest.mark.parametrize("scale", [1e-6, 1, 1000, 1e9])
@pytest.mark.parametrize("uses", [1, 5])
def test_the_step_follows_the_scale_of_a_parameter(scale, uses):
    circuit = QuantumCircuit(1)
    for _ in range(uses):
        circuit.ry(scale / uses * A, 0)
    found, error = gradient_of(circuit, "Z", [0.7 / scale], method="mpdo")
    assert abs(found[0] + scale * np.sin(0.7)) <= 3 * error < 1e-8 * scale


@pytest.mark.parametrize("value", [0.0, 1e-3, 30.0])
def test_the_step_follows_an_angle_that_is_a_square(value):
    circuit = QuantumCircuit(1)
    circuit.ry(A * A + 1, 0)
    found, error = gradient_of(circuit, "Z", [value], method="mpdo")
    assert abs(found[0] + 2 * value * np.sin(value**2 + 1)) <= 3 * error + 1e-9 < 1e-6


def test_a_sampled_gradient_of_parameters_that_many_gates_share():
    circuit, noise = QuantumCircuit(4, 1), KrausNoiseModel()
    noise.add_gate_noise(numu.depolarizing(0.001, 2), "rzz")
    for _ in range(12):
        circuit.rx(2 * A, range(3))
        circuit.rzz(2 * B, [0, 1], [1, 2])
    circuit.h(3)
    circuit.measure(3, 0)
    with circuit.if_test((0, 1)):
        circuit.x(3)
    options = {"method": "trajectory", "noise_model": noise, "seed_simulator": 1}
    found, error = gradient_of(circuit, "IIZI", [0.1, 0.05], **options)
    assert found == approx([-15.84, 11.44], abs=3 * error)
    assert error < 0.4


def test_an_entry_that_vanishes_at_clifford_angles():
    circuit = efficient_su2(3, ["ry"], reps=0)
    found, error = gradient_of(circuit, "XXX", np.zeros(3), method="heisenberg")
    assert abs(found).max() <= 3 * error < 1e-3


def test_the_interface_of_qiskit_algorithms():
    circuit = QuantumCircuit(1)
    circuit.ry(A, 0)
    noise = KrausNoiseModel()
    noise.add_gate_noise(numu.bit_flip(0.2), "ry")
    backend = NumuBackend(method="trajectory", noise_model=noise, seed_simulator=1)
    gradient, arguments = (
        NumuEstimatorGradient(backend),
        ([circuit] * 2, [SparsePauliOp("Z")] * 2, [[1.0]] * 2),
    )
    job = gradient.run(*arguments, precision=[0.05, 0.005])
    rough, fine = (each["error"] for each in job.result().metadata)
    assert fine < 0.005 < rough < 0.05
    assert job.result().precision == [0.05, 0.005]
    assert job.status() is JobStatus.DONE and job.in_final_state() and job.job_id()
    assert gradient.precision is None
    gradient.precision = 0.005
    assert gradient.run(*arguments).result().metadata[1]["error"] == fine


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_ends_a_dense_gradient():
    """The whole gradient would take minutes, as its states do not fit and are computed again."""
    noise, circuit = noise_model(numu.amplitude_damping(0.01)), efficient_su2(11, reps=60)
    backend = NumuBackend(method="density_matrix", noise_model=noise, max_memory_mb=150)
    small = efficient_su2(3, reps=1)
    NumuEstimator(backend).objective(small, "ZZZ").value_and_gradient(np.ones(12))  # compiles
    objective = NumuEstimator(backend).objective(circuit, spin_chain(11))
    threading.Timer(1.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        objective.value_and_gradient(np.ones(circuit.num_parameters))
