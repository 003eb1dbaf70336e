"""The split against NumPy's SVD, on every path that it can take."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.linalg.splitting import run_split, with_spectrum

SHAPES = [
    (2, 2),
    (2, 9),
    (4, 6),
    (16, 16),
    (30, 7),
    (21, 50),
    (64, 64),
    (200, 170),
    (2, 700),
    (400, 100),
    (60, 300),
    (270, 300),
    (290, 260),
]


def graded(shape, scalar, decades=9.3):
    size = min(shape)
    values = 10.0 ** (-decades * np.arange(size) / size)
    return with_spectrum(np.random.default_rng(size), shape, values, scalar), values


def tail_weights(values):
    """[k]: the weight that keeping k values drops."""
    weights = values**2 / np.sum(values**2)
    return np.append(np.cumsum(weights[::-1])[::-1], 0.0)


def assert_is_honest(matrix, isometry, remainder, dropped):
    np.testing.assert_allclose(isometry @ isometry.conj().T, np.eye(len(isometry)), atol=1e-11)
    error = np.linalg.norm(isometry.T @ remainder - matrix) ** 2
    assert error == pytest.approx(dropped, rel=1e-6, abs=5e-14)


@pytest.mark.parametrize("scalar", [complex, float])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
class TestEveryShape:
    @pytest.mark.slow
    @pytest.mark.parametrize("threshold", [1e-3, 1e-6, 1e-12])
    def test_the_threshold_is_kept_with_a_nearly_optimal_rank(self, shape, scalar, threshold):
        matrix, values = graded(shape, scalar)
        isometry, remainder, dropped = run_split(matrix, threshold)
        assert_is_honest(matrix, isometry, remainder, dropped)
        best = np.argmax(tail_weights(values) <= threshold)
        assert dropped <= threshold
        assert best <= len(isometry) <= (best if threshold > 1e-5 else 1.05 * best + 1)

    @pytest.mark.slow
    @pytest.mark.parametrize("threshold", [0.0, 1e-12, 2e-5])
    def test_a_binding_cap_drops_about_the_least_possible(self, shape, scalar, threshold):
        matrix, values = graded(shape, scalar, decades=3)
        cap = min(shape) // 2
        isometry, remainder, dropped = run_split(matrix, threshold, cap)
        assert_is_honest(matrix, isometry, remainder, dropped)
        assert len(isometry) == cap
        is_optimal = threshold > 1e-5 or min(shape) < 48
        assert dropped == pytest.approx(tail_weights(values)[cap], rel=1e-8 if is_optimal else 0.03)

    @pytest.mark.slow
    def test_threshold_zero_keeps_what_a_gram_matrix_cannot_see(self, shape, scalar):
        matrix, _ = graded(shape, scalar, decades=12)
        isometry, remainder, _ = run_split(matrix, 0.0)
        np.testing.assert_allclose(isometry.T @ remainder, matrix, atol=1e-13)

    @pytest.mark.slow
    def test_an_exactly_low_rank_is_found(self, shape, scalar):
        rank = max(1, min(shape) // 3)
        matrix = with_spectrum(np.random.default_rng(1), shape, np.ones(rank), scalar)
        isometry, remainder, dropped = run_split(matrix, 1e-13)
        assert len(isometry) == rank
        assert_is_honest(matrix, isometry, remainder, dropped)


@pytest.mark.parametrize(
    "matrix", [np.eye(8), np.eye(8)[::-1], np.kron(np.eye(4), np.ones((2, 2)))]
)
def test_ties_at_the_cap(matrix):
    matrix = np.array(matrix / np.linalg.norm(matrix), complex)
    isometry, remainder, dropped = run_split(matrix, 1e-12, 3)
    assert_is_honest(matrix, isometry, remainder, dropped)
    assert dropped == pytest.approx(1 - 3 / np.linalg.matrix_rank(matrix))


@pytest.mark.slow
@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    levels=st.lists(st.sampled_from([1, 1 + 1e-15, 0.5, 1e-3, 1e-7, 1e-14, 1e-160, 0]), max_size=4),
    is_sparse=st.booleans(),
    scalar=st.sampled_from([complex, float]),
    threshold=st.sampled_from([0, 1e-16, 1e-12, 1e-6, 1e-2]),
    cap=st.sampled_from([1, 3, 16, 10**6]),
)
def test_clustered_spectra(shape, levels, is_sparse, scalar, threshold, cap):
    rng = np.random.default_rng(sum(shape))
    values = np.sort(np.resize([1.0, *levels], min(shape)))[::-1]
    matrix = with_spectrum(rng, shape, values, scalar)
    if is_sparse:
        matrix[:] = 0
        matrix[np.diag_indices(min(shape))] = values / np.linalg.norm(values)
        matrix = np.ascontiguousarray(rng.permutation(rng.permutation(matrix), axis=1))
    isometry, remainder, dropped = run_split(matrix, threshold, cap)
    assert 1 <= len(isometry) <= cap
    assert_is_honest(matrix, isometry, remainder, dropped)
    least = tail_weights(values)[min(cap, len(values))]
    assert (
        dropped <= max(threshold, least * (1.05 if min(shape) >= 48 else 1)) * (1 + 1e-12) + 1e-14
    )
