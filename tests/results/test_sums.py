import math
from fractions import Fraction
from functools import reduce
from operator import add

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_numu.results import sums
from qiskit_numu.results.sums import Moments


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(-1e100, 1e100), min_size=1, max_size=80))
def test_an_expansion_has_the_exact_total(terms):
    parts = sums.expansion(np.array([terms]))
    assert sum(map(Fraction, parts[0])) == sum(map(Fraction, terms))


@pytest.mark.parametrize("pieces", [2, 7, 500])
def test_batching_changes_no_bit(pieces):
    rng = np.random.default_rng(pieces)
    samples = rng.normal(size=(3000, 3)) * 10.0 ** rng.integers(-20, 3, size=(3000, 3))
    batches = np.split(samples, np.sort(rng.choice(2999, pieces - 1, replace=False)) + 1)
    merged = reduce(add, map(Moments.of, batches)).mean_and_stderr()
    np.testing.assert_array_equal(merged, Moments.of(samples).mean_and_stderr())
    np.testing.assert_allclose(merged[0], samples.mean(axis=0), rtol=1e-10)
    np.testing.assert_allclose(merged[1], samples.std(axis=0, ddof=1) / math.sqrt(3000))


@pytest.mark.parametrize("value", [0.0, 0.1, -1 / 3, 1e-40, 12345.678])
def test_equal_samples_have_their_value_and_no_error(value):
    mean, stderr = Moments.of(np.full((777, 1), value)).mean_and_stderr()
    assert (mean[0], stderr[0]) == (value, 0.0)


def test_a_small_spread_survives_a_large_mean():
    samples = 1e9 + np.tile([[-1e-3], [1e-3]], (50, 1))
    expected = (samples - 1e9).std(ddof=1) / 10
    assert Moments.of(samples).mean_and_stderr()[1][0] == pytest.approx(expected, rel=1e-12)


def test_one_sample_has_an_unknown_error():
    mean, stderr = Moments.of(np.array([[0.25]])).mean_and_stderr()
    assert mean[0] == 0.25 and math.isnan(stderr[0])


def test_nan_stays_in_its_column():
    samples = np.ones((100, 2))
    samples[3, 0] = np.nan
    mean, _ = Moments.of(samples).mean_and_stderr()
    assert math.isnan(mean[0]) and mean[1] == 1
