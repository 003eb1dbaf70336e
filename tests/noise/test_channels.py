import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli, SuperOp, random_density_matrix
from qiskit_aer import noise
from scipy.integrate import solve_ivp

from qiskit_numu.noise import channels


def assert_equal(ours, theirs):
    assert isinstance(ours, Kraus)
    np.testing.assert_allclose(SuperOp(ours).data, SuperOp(theirs).data, atol=1e-12)


@pytest.mark.parametrize("p", [0, 0.28, 1])
def test_one_qubit_channels_equal_aers(p):
    assert_equal(channels.amplitude_damping(p), noise.amplitude_damping_error(p))
    flips = {"X": channels.bit_flip, "Y": channels.bit_phase_flip, "Z": channels.phase_flip}
    for letter, flip in flips.items():
        assert_equal(flip(p), noise.pauli_error([(letter, p), ("I", 1 - p)]))


@pytest.mark.parametrize(("p", "width"), [(0, 1), (0.3, 1), (4 / 3, 1), (0.1, 2), (0.7, 3)])
def test_depolarizing_follows_aers_convention(p, width):
    assert_equal(channels.depolarizing(p, width), noise.depolarizing_error(p, width))


@pytest.mark.parametrize("time", [0, 0.3, 1e4])
@pytest.mark.parametrize(("t1", "t2"), [(1, 0.4), (1, 1), (1, 1.7), (1, 2), (np.inf, 1)])
def test_relaxation_equals_aers(t1, t2, time):
    error = noise.thermal_relaxation_error
    assert_equal(channels.thermal_relaxation(t1, t2, time), error(t1, t2, time))
    warm = Kraus(list(channels.relaxation_operators(t1, t2, time, 0.2)))
    assert_equal(warm, error(t1, t2, time, 0.2))


def test_relaxation_without_dephasing_is_amplitude_damping():
    expected = channels.amplitude_damping(1 - np.exp(-0.3)).data
    np.testing.assert_allclose(channels.thermal_relaxation(1, 2, 0.3).data, expected, atol=1e-15)
    assert_equal(channels.thermal_relaxation(np.inf, np.inf, 1), Pauli("I"))


@pytest.mark.parametrize("size", [2, 4])
def test_lindblad_channel_solves_the_master_equation(size):
    rng = np.random.default_rng(size)
    jumps = (rng.normal(size=(2, size, size)) + 1j * rng.normal(size=(2, size, size))) / 2
    start = random_density_matrix(size, seed=1).data

    def derivative(_, flat):
        rho = flat.reshape(size, size)
        loss = sum(jump.conj().T @ jump for jump in jumps)
        gain = sum(jump @ rho @ jump.conj().T for jump in jumps)
        return (gain - (loss @ rho + rho @ loss) / 2).ravel()

    expected = solve_ivp(derivative, (0, 0.4), start.ravel(), rtol=1e-11, atol=1e-12).y[:, -1]
    evolved = DensityMatrix(start).evolve(channels.lindblad_channel(jumps, 0.4))
    np.testing.assert_allclose(evolved.data.ravel(), expected, atol=1e-9)


def test_lindblad_channel_is_minimal_and_keeps_weak_noise():
    lowering = [[0, 1], [0, 0]]
    for time in (0.5, 1e-11):
        expected = channels.amplitude_damping(-np.expm1(-time)).data
        got = channels.lindblad_channel([lowering], time).data
        np.testing.assert_allclose(got, expected, atol=1e-9)
    assert_equal(
        channels.lindblad_channel([Pauli("Z")], 0.2), channels.phase_flip((1 - np.exp(-0.4)) / 2)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: channels.amplitude_damping(1.01), "between 0 and 1"),
        (lambda: channels.phase_flip(-1e-3), "between 0 and 1"),
        (lambda: channels.bit_flip(np.nan), "nan"),
        (lambda: channels.depolarizing(1.1, 2), "between 0 and 1.06"),
        (lambda: channels.depolarizing(0.1, 0), "num_qubits"),
        (lambda: channels.depolarizing(0.1, 40), "PauliError"),
        (lambda: channels.thermal_relaxation(1, 2.1, 1), "t2 cannot exceed"),
        (lambda: channels.thermal_relaxation(0, 0, 1), "positive"),
        (lambda: channels.thermal_relaxation(1, 1, -1), "time"),
        (lambda: channels.lindblad_channel([], 1), "at least one"),
        (lambda: channels.lindblad_channel([np.eye(3)], 1), "shape"),
        (lambda: channels.lindblad_channel([np.eye(2), np.eye(4)], 1), "one shape"),
        (lambda: channels.lindblad_channel([np.eye(64)], 1), "at most 5"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_probability_must_be_a_real_number():
    with pytest.raises(TypeError, match="real number"):
        channels.bit_flip("0.1")
