from functools import partial

import numpy as np
import pytest

from qiskit_numu import brickwork_circuit
from tests.studies.helpers import joined, small_sweep, synthetic

GROWTH = 10.0 * np.arange(1, 21)


def two_caps(small, large):
    return joined(synthetic(small, cap=8, capped_from=4), synthetic(large, cap=16, capped_from=7))


def test_curves_are_trusted_until_they_part():
    result = two_caps([np.minimum(GROWTH, 120)], [GROWTH])
    found = result.convergence()
    assert (found.depth, found.caps) == (12, (8, 16))
    assert found.difference.mean[-1] == 80
    assert result.trusted_depth() == result.trusted_depth(cap=8) == 12
    assert result.convergence(tolerance=0.21).depth == 15


def test_a_bias_hidden_by_the_scatter_between_circuits_is_found():
    circuits = np.array([[0.2], [1.0], [3.0], [0.5], [1.4], [2.0]] * 3) * GROWTH
    assert two_caps(circuits * np.where(GROWTH > 100, 0.9, 1), circuits).convergence().depth == 10


def test_chance_seldom_cuts_a_converged_curve_short():
    draws = GROWTH * np.random.default_rng(1).normal(1, 0.4, (100, 2, 30, 20))
    assert np.mean([two_caps(*pair).convergence().depth >= 18 for pair in draws]) > 0.85


def test_without_a_second_cap_only_an_idle_one_is_trusted():
    result = joined(synthetic([GROWTH], cap=8, capped_from=4), synthetic([GROWTH], cap=12))
    assert (result.trusted_depth(cap=8), result.trusted_depth(cap=12)) == (3, 20)
    with pytest.raises(ValueError, match="at least twice"):
        result.convergence()


def test_a_real_curve_is_right_as_far_as_it_is_trusted():
    arguments = {"family": partial(brickwork_circuit, 10, 12), "rates": 0.02, "circuits": 12}
    capped = small_sweep(caps=[4, 8], **arguments)
    exact = small_sweep(**arguments).point().curve().mean
    depth, found = capped.trusted_depth(), capped.point().curve().mean
    assert 2 <= depth < 12
    np.testing.assert_allclose(found[:depth], exact[:depth], rtol=0.05)
    assert found[-1] < 0.8 * exact[-1]
