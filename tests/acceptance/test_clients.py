"""Programs that were written for other backends, run unchanged."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.quantum_info import DensityMatrix, SparsePauliOp

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    NumuSampler,
    amplitude_damping,
    depolarizing,
)

HAMILTONIAN = SparsePauliOp(["ZZ", "XI", "IX"], [1.0, 0.5, 0.5])


def damped_pair():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(0, 1)
    circuit.append(amplitude_damping(0.3), [1])
    return circuit


def test_backend_sampler():
    sampler = BackendSamplerV2(backend=NumuBackend(seed_simulator=1))
    pub = (damped_pair().measure_all(inplace=False), [1.0, 2.0])
    bits = sampler.run([pub], shots=8000).result()[0].data.meas
    for index, angle in enumerate(pub[1]):
        exact = DensityMatrix(damped_pair().assign_parameters([angle])).probabilities()
        seen = np.bincount(bits[index].array[:, 0], minlength=4) / 8000
        np.testing.assert_allclose(seen, exact, atol=0.02)


def test_backend_estimator():
    estimator = BackendEstimatorV2(backend=NumuBackend(seed_simulator=1))
    observable = SparsePauliOp(["ZZ", "XX", "IZ"], [1.0, 0.5, -0.7])
    (result,) = estimator.run([(damped_pair(), observable, [1.0])], precision=0.01).result()
    exact = DensityMatrix(damped_pair().assign_parameters([1.0])).expectation_value(observable)
    assert result.data.evs == pytest.approx(exact.real, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "p"), [("trajectory", 0), ("trajectory", 0.1), ("mpdo", 0.1)])
def test_vqe_finds_the_ground_state(method, p):
    algorithms = pytest.importorskip("qiskit_algorithms")
    model = KrausNoiseModel()
    model.add_gate_noise(depolarizing(p, 2), ["cx"])
    backend = NumuBackend(method=method, noise_model=model if p else None, seed_simulator=1)
    vqe = algorithms.VQE(
        NumuEstimator(backend),
        real_amplitudes(2, reps=1),
        algorithms.optimizers.COBYLA(maxiter=100),
        initial_point=[1.0, 0.5, -0.5, 0.2],
    )
    energy = vqe.compute_minimum_eigenvalue(HAMILTONIAN).eigenvalue
    # Depolarizing both qubits scales a traceless Hamiltonian by 1 − p.
    expected = (1 - p) * np.linalg.eigvalsh(HAMILTONIAN.to_matrix())[0]
    assert energy == pytest.approx(expected, abs=0.06 if method == "trajectory" and p else 2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("route", ["backend_run", "sampler"])
def test_t1_experiment_recovers_the_models_t1(route):
    library = pytest.importorskip("qiskit_experiments.library")
    t1 = 80e-6
    model = KrausNoiseModel()
    model.add_idle_noise(t1, t1, qubits=[2])
    backend = NumuBackend(noise_model=model, seed_simulator=1, shots=4000)
    experiment = library.T1([2], delays=np.linspace(1e-6, 4 * t1, 12), backend=backend)
    experiment.analysis.set_options(plot=False)
    how = {"backend_run": True} if route == "backend_run" else {"sampler": NumuSampler(backend)}
    data = experiment.run(**how).block_for_results()
    fitted = data.analysis_results("T1", dataframe=True).iloc[0].value
    assert fitted.nominal_value == pytest.approx(t1, rel=0.06)


def test_the_runtimes_local_mode_runs_a_registered_subclass():
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    from qiskit_aer import AerSimulator

    @AerSimulator.register
    class LocalBackend(NumuBackend):
        pass

    model = KrausNoiseModel()  # which Aer could not read
    model.add_gate_noise(amplitude_damping(1), ["x"], qubits=[0])
    device = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()
    backend = LocalBackend.from_backend(device, noise_model=model)
    circuit = QuantumCircuit(2)
    circuit.x([0, 1])
    circuit.measure_all()
    circuit = transpile(circuit, backend, initial_layout=[0, 1])
    result = runtime.SamplerV2(mode=backend).run([circuit], shots=20).result()
    assert result[0].data.meas.get_counts() == {"10": 20}
