"""Large splits under a cap, on awkward spectra and patterns."""

import numpy as np
import pytest
import scipy.linalg
from threadpoolctl import threadpool_limits

from qiskit_numu.linalg.matrices import Matrix
from qiskit_numu.linalg.split import split_exactly
from qiskit_numu.linalg.workspace import Meter, Workspace
from tests.jit.calling import call
from tests.linalg.splitting import run_split, with_spectrum
from tests.linalg.test_split import assert_is_honest, tail_weights

CAP, INDEX = 64, np.arange(192)
SPECTRA = {
    "flat": np.ones(192),
    "linear": 192.0 - INDEX,
    "power": 1.0 / (1 + INDEX) ** 2,
    "steep": 0.85**INDEX,
    "a gap at the cap": np.where(INDEX < CAP, 1.0, 1e-4),
    "a gap before it": np.where(INDEX < 20, 1.0, 1e-5),
    "a cluster across it": 0.3 ** (INDEX // 50),
    "one above the cap": 1.0 * (INDEX <= CAP),
}
pytestmark = pytest.mark.parametrize("scalar", [complex, float])


def assert_is_nearly_optimal(matrix, cap, excess=0.05):
    isometry, remainder, dropped = run_split(matrix, 1e-12, cap)
    assert_is_honest(matrix, isometry, remainder, dropped)
    values = scipy.linalg.svdvals(matrix)
    assert len(isometry) == cap
    assert dropped <= (1 + excess) * tail_weights(values)[cap]
    return remainder, values[:cap]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(192, 192), (400, 192)], ids=str)
@pytest.mark.parametrize("name", SPECTRA)
def test_the_rows_kept_are_nearly_schmidt_vectors(scalar, shape, name):
    matrix = with_spectrum(np.random.default_rng(0), shape, SPECTRA[name], scalar)
    remainder, values = assert_is_nearly_optimal(matrix, CAP, 0.08 if name == "linear" else 0.05)
    norms = np.linalg.norm(remainder, axis=1)
    assert np.all(np.diff(norms) <= 1e-13)
    np.testing.assert_allclose(norms, values, rtol=0.3)
    rows = remainder / norms[:, None]
    assert abs(rows @ rows.conj().T - np.eye(CAP)).max() < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_rows_of_very_different_weights_at_any_scale(scalar, scale):
    matrix = with_spectrum(np.random.default_rng(1), (200, 200), np.ones(200), scalar)
    matrix *= 0.85 ** np.arange(200)[:, None]
    matrix /= np.linalg.norm(matrix)
    isometry, remainder, dropped = run_split(scale * matrix, 1e-12, CAP)
    assert_is_honest(matrix, isometry, remainder / scale, dropped)
    assert dropped <= 1.05 * tail_weights(scipy.linalg.svdvals(matrix))[CAP]


def test_a_heavy_direction_spread_over_light_rows_is_kept(scalar):
    matrix = scipy.linalg.block_diag(np.eye(100), np.full((100, 100), 0.05)).astype(scalar)
    assert_is_nearly_optimal(matrix / np.linalg.norm(matrix), CAP)


def test_sectors_of_a_symmetry_share_the_cap(scalar):
    rng = np.random.default_rng(2)
    sectors = [(8, 1.0, 0.9), (40, 2.0, 0.8), (90, 1.0, 0.95), (60, 0.3, 0.99)]
    matrix = scipy.linalg.block_diag(
        *(
            norm * with_spectrum(rng, (n, n), fall ** np.arange(n), scalar)
            for n, norm, fall in sectors
        )
    )
    assert_is_nearly_optimal(matrix / np.linalg.norm(matrix), CAP)


def test_a_rank_below_the_cap_loses_nothing(scalar):
    matrix = with_spectrum(np.random.default_rng(3), (200, 220), np.linspace(1, 0.1, 40), scalar)
    isometry, remainder, dropped = run_split(matrix, 1e-12, CAP)
    assert len(isometry) == 40
    assert dropped < 1e-26
    np.testing.assert_allclose(isometry.T @ remainder, matrix, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(400, 400), (700, 300)], ids=str)
def test_room_changes_nothing_and_threads_only_the_rounding(scalar, shape):
    values = 0.99 ** np.arange(min(shape))
    matrix = with_spectrum(np.random.default_rng(4), shape, values, scalar)
    with threadpool_limits(1):
        _, remainder, dropped = run_split(matrix, 1e-12, 200)
        np.testing.assert_array_equal(run_split(matrix, 1e-12, 200, room=12345)[1], remainder)
    with threadpool_limits(2):
        assert run_split(matrix, 1e-12, 200)[2] == pytest.approx(dropped, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("decades", [0, 2, 3, 8, 30])
@pytest.mark.parametrize("shape", [(260, 130), (100, 130)], ids=str)
def test_an_exact_split_is_orthonormal_however_dependent_the_columns(scalar, shape, decades):
    values = np.logspace(0, -decades, min(shape))
    matrix = with_spectrum(np.random.default_rng(5), shape, values, scalar)
    space, remainder = Workspace(meter=Meter()), np.empty_like(matrix)
    space.resize(matrix.size, scalar)
    rank = call(split_exactly, remainder, space, Matrix(matrix, *shape), scalar=scalar).rank
    isometry = space.isometry[: rank * shape[0]].reshape(rank, -1)
    np.testing.assert_allclose(isometry @ isometry.conj().T, np.eye(rank), atol=2e-12)
    np.testing.assert_allclose(isometry.T @ remainder[:rank], matrix, atol=1e-14)
