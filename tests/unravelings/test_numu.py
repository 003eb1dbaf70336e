"""The closed form against a numerical optimiser and the paper's formula."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Pauli,
    random_density_matrix,
    random_quantum_channel,
)
from scipy.optimize import minimize

from qiskit_numu import NumuBackend, Rotated, amplitude_damping, depolarizing, phase_flip
from qiskit_numu.unravelings.numu import fixed_mixing, numu_mixing


def cost(kraus, rho, mixing):
    """The paper's post-channel non-unitarity, as it is written there."""
    total = -len(rho)
    for operator in np.tensordot(mixing, kraus, 1):
        effect = operator.conj().T @ operator
        total += np.trace(effect @ effect).real / np.trace(effect @ rho).real
    return total


def paper_mixing(theta, phi):
    return Rotated(theta, phi).mixing(np.zeros((2, 2, 2)), None)


def optimised(function, rng):
    starts = rng.uniform(0, np.pi, (5, 2))
    return max(-minimize(lambda x: -function(*x), x0, method="L-BFGS-B").fun for x0 in starts)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 4])
def test_no_optimiser_beats_the_closed_form(dim):
    rng = np.random.default_rng(dim)
    for _ in range(20):
        kraus = np.array(Kraus(random_quantum_channel(dim, rank=2, seed=rng)).data)
        rho = random_density_matrix(dim, seed=rng).data
        mixing = numu_mixing(kraus, rho)
        np.testing.assert_allclose(mixing @ mixing.conj().T, np.eye(2), atol=1e-14)
        best = optimised(lambda *x, k=kraus, r=rho: cost(k, r, paper_mixing(*x)), rng)
        assert best - 1e-10 <= cost(kraus, rho, mixing) <= best + 1e-5


def pauli_formula(p, mean, theta, phi):
    f1 = (1 - p) * np.cos(theta) ** 2 + p * np.sin(theta) ** 2
    f2 = np.sqrt(p - p * p) * np.sin(2 * theta) * np.cos(2 * phi)
    above = f1 - f1**2 + f2**2 + mean * (f2 - 2 * f1 * f2)
    return 2 * (above / (f1 - f1**2 + mean * (f2 - 2 * f1 * f2 - mean * f2**2)) - 1)


@pytest.mark.parametrize("letter", "XYZ")
@pytest.mark.parametrize("p", [0.02, 0.1, 0.4])
def test_pauli_channels_follow_the_papers_formula(letter, p):
    pauli, rng = Pauli(letter).to_matrix(), np.random.default_rng(3)
    kraus = np.array([np.sqrt(1 - p) * np.eye(2), np.sqrt(p) * pauli])
    rho = random_density_matrix(2, seed=rng).data
    mean = np.trace(pauli @ rho).real
    assert cost(kraus, rho, paper_mixing(0.4, 0.2)) == pytest.approx(
        pauli_formula(p, mean, 0.4, 0.2)
    )
    best = optimised(lambda *x: pauli_formula(p, mean, *x), rng)
    assert cost(kraus, rho, numu_mixing(kraus, rho)) == pytest.approx(best, rel=1e-7)


def test_the_fixed_optimum_of_depolarizing_noise_is_tetrahedral():
    kraus, rho = np.array(depolarizing(0.2).data), np.eye(2) / 2
    hadamard = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
    assert cost(kraus, rho, fixed_mixing(kraus)) >= cost(kraus, rho, hadamard) - 1e-7


@pytest.mark.parametrize(
    "unraveling", ["naive", "projective", "rotated", "numu", "geo", "wootters", "lookahead"]
)
@pytest.mark.parametrize("channel", [amplitude_damping, phase_flip, depolarizing])
@pytest.mark.parametrize("p", [0.0, 1e-18, 0.3, 1.0])
def test_impossible_outcomes_stay_finite(unraveling, channel, p):
    circuit = QuantumCircuit(3)
    circuit.x(1)
    circuit.h(2)
    for _ in range(2):
        for qubit in range(3):
            circuit.append(channel(p), [qubit])
        circuit.cz(0, 1)
        circuit.cz(1, 2)
    labels = ["IIZ", "IZI", "XII"]
    job = NumuBackend().run(circuit, observables=labels, unraveling=unraveling, seed_simulator=2)
    values = job.result().get_expectation_values()
    exact = [DensityMatrix(circuit).expectation_value(Pauli(label)).real for label in labels]
    assert np.all(abs(values.mean - exact) <= 4 * values.stderr + 1e-7)


def test_recorded_angles_are_those_of_the_mixing():
    circuit = QuantumCircuit(2)
    circuit.ry(1.1, 0)
    circuit.cry(2.0, 0, 1)
    circuit.rx(0.6, 0)
    rho = DensityMatrix(circuit).data.reshape(2, 2, 2, 2).trace(axis1=0, axis2=2)
    circuit.append(amplitude_damping(0.3), [0])
    kraus = np.array(amplitude_damping(0.3).data)

    def angles(unraveling):
        job = NumuBackend().run(circuit, shots=3, unraveling=unraveling, record_angles=True)
        return job.result().get_entanglement().angles.reshape(-1, 2)[0]

    best = cost(kraus, rho, numu_mixing(kraus, rho))
    assert cost(kraus, rho, paper_mixing(*angles("numu"))) == pytest.approx(best)
    np.testing.assert_allclose(angles(Rotated(0.3, 1.1)), [0.3, 1.1])
