"""The paper's quantities against their definitions."""

import numpy as np
import pytest
from qiskit.quantum_info import (
    Choi,
    DensityMatrix,
    Kraus,
    random_density_matrix,
    random_quantum_channel,
    random_statevector,
)

from qiskit_numu import (
    Rotated,
    amplitude_damping,
    depolarizing,
    effective_schmidt_rank,
    optimal_mixing,
    phase_flip,
    post_channel_non_unitarity,
)

MIXED = np.eye(2) / 2


def mixed(mixing, kraus):
    return np.tensordot(mixing, np.array(kraus.data), 1)


@pytest.mark.parametrize(("dim", "rank"), [(2, 2), (2, 4), (4, 3)])
def test_non_unitarity_is_the_mean_distance_of_the_normalised_operators(dim, rank):
    kraus = Kraus(random_quantum_channel(dim, rank=rank, seed=1))
    state = random_statevector(dim, seed=2)
    expected = 0
    for operator in kraus.data:
        norm = np.linalg.norm(operator @ state.data)
        scaled = operator / norm
        expected += norm**2 * np.linalg.norm(scaled.conj().T @ scaled - np.eye(dim)) ** 2
    for channel, rho in [(kraus, state), (kraus.data, DensityMatrix(state).data.tolist())]:
        assert post_channel_non_unitarity(channel, rho) == pytest.approx(expected)


def test_non_unitarity_follows_the_papers_formula_for_a_pauli_flip():
    p, theta, phi, z = 0.1, 0.6, 0.3, 0.4
    f1 = (1 - p) * np.cos(theta) ** 2 + p * np.sin(theta) ** 2
    f2 = np.sqrt(p - p * p) * np.sin(2 * theta) * np.cos(2 * phi)
    shared = f1 - f1**2 + z * (f2 - 2 * f1 * f2)
    expected = 2 * ((shared + f2**2) / (shared - z**2 * f2**2) - 1)
    operators = mixed(Rotated(theta, phi).mixing(phase_flip(p).data, MIXED), phase_flip(p))
    rho = np.diag([1 + z, 1 - z]) / 2
    assert post_channel_non_unitarity(operators, rho) == pytest.approx(expected)


def test_an_impossible_outcome_adds_nothing():
    kraus = amplitude_damping(0.3)
    assert post_channel_non_unitarity(kraus, [1, 0]) == pytest.approx(0.3**2)
    mixing = optimal_mixing(kraus, [1, 0])
    np.testing.assert_allclose(mixing @ mixing.conj().T, np.eye(2), atol=1e-12)


def test_other_forms_of_a_channel_are_taken():
    assert post_channel_non_unitarity(Choi(phase_flip(0.2)), MIXED) == pytest.approx(0, abs=1e-12)
    assert post_channel_non_unitarity(np.eye(2), MIXED) == 0
    noise = pytest.importorskip("qiskit_aer.noise")
    assert optimal_mixing(noise.amplitude_damping_error(0.2), MIXED).shape == (2, 2)


@pytest.mark.parametrize("kraus", [amplitude_damping(0.2), phase_flip(0.1), depolarizing(0.2)])
def test_no_random_mixing_beats_the_optimal_one(kraus):
    rng, count = np.random.default_rng(0), len(kraus.data)
    rho = random_density_matrix(2, seed=3)
    mixing = optimal_mixing(kraus, rho)
    np.testing.assert_allclose(mixing @ mixing.conj().T, np.eye(count), atol=1e-12)
    best = post_channel_non_unitarity(mixed(mixing, kraus), rho)
    for other in np.linalg.qr(rng.normal(size=(200, count, count, 2)) @ [1, 1j])[0]:
        assert post_channel_non_unitarity(mixed(other, kraus), rho) <= best + 1e-9


def test_effective_rank_of_known_spectra():
    assert effective_schmidt_rank([1]) == 1
    assert effective_schmidt_rank([0.5, 0.5]) == pytest.approx(51.5)
    assert effective_schmidt_rank((1, 0, 9), tolerance=0.01) == pytest.approx(1.1 + 3)


@pytest.mark.parametrize("tolerance", [0.1, 1e-2, 1e-4])
def test_cutting_at_the_effective_rank_drops_less_than_the_tolerance(tolerance):
    weights = np.arange(1.0, 2000) ** -3
    rank = effective_schmidt_rank(weights, tolerance)
    assert 0 < weights[int(rank) :].sum() / weights.sum() <= tolerance


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "non-empty"),
        (([[0.5, 0.5]],), "flat"),
        (([1.2, -0.2],), "not negative"),
        (([0, 0],), "not all zero"),
        (([1, np.nan],), "finite"),
        (([1], 0), "tolerance"),
        (([1], np.nan), "tolerance"),
    ],
)
def test_bad_spectra_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        effective_schmidt_rank(*arguments)


@pytest.mark.parametrize("function", [post_channel_non_unitarity, optimal_mixing])
@pytest.mark.parametrize(
    ("kraus", "rho", "message"),
    [
        ([np.eye(2), np.eye(2)], MIXED, "identity"),
        ([np.eye(2), np.eye(3)], MIXED, "regular array"),
        ([np.ones((2, 3))], MIXED, "square"),
        (0.5 * Choi(phase_flip(0.1)), MIXED, "trace-preserving"),
        (phase_flip(0.1), np.eye(4) / 4, "shape"),
        (phase_flip(0.1), np.eye(2), "trace 1"),
        (phase_flip(0.1), np.diag([1.5, -0.5]), "positive"),
        (phase_flip(0.1), [[np.inf, 0], [0, 0]], "finite"),
    ],
)
def test_bad_channels_and_states_are_refused(function, kraus, rho, message):
    with pytest.raises(ValueError, match=message):
        function(kraus, rho)
