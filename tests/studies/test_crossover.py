import math

import numpy as np
import pytest

from tests.studies.helpers import joined, synthetic

LAYERS = np.arange(1, 21)
TRUTH = 0.207
RATES = (0.16, 0.18, 0.2, 0.22, 0.24)


def power_laws(rates, rng=None, circuits=40, **point):
    """χ_eff ∝ L^b with b = 1 at the true rate, times noise of mean 1 that drifts with depth."""

    def noise():
        if rng is None:
            return np.ones((circuits, len(LAYERS)))
        steps = rng.normal(0, 0.06, (circuits, len(LAYERS)))
        return np.exp(steps.cumsum(axis=1) - 0.06**2 * LAYERS / 2)

    shared = noise()
    curves = {rate: 9 * LAYERS ** (1 - 10 * (rate - TRUTH)) * shared * noise() for rate in rates}
    return joined(*(synthetic(values, rate, **point) for rate, values in curves.items()))


def test_clean_power_laws_give_the_exact_rate_in_any_order():
    found = power_laws(RATES[::-1]).crossover()
    assert found.rate == pytest.approx(TRUTH)
    assert found.exponents == pytest.approx(1 - 10 * (np.array(RATES) - TRUTH))
    assert (found.bracketed, found.converged, found.layers) == (True, True, (10, 20))


def test_exponential_growth_and_saturation_are_told_apart():
    """χ_eff = (e^(gL) − 1)/g explodes for g > 0, saturates for g < 0 and is L in between."""
    growth = {rate: 2 * (TRUTH - rate) for rate in RATES}
    points = [synthetic([np.expm1(g * LAYERS) / g] * 5, rate) for rate, g in growth.items()]
    assert joined(*points).crossover().rate == pytest.approx(TRUTH, abs=5e-4)


@pytest.mark.slow
def test_the_uncertainty_covers_the_truth_at_its_nominal_rate():
    rng = np.random.default_rng(1)
    found = [power_laws(RATES, rng).crossover() for _ in range(150)]
    rates = np.array([each.rate for each in found])
    assert rates.mean() == pytest.approx(TRUTH, abs=0.002)
    assert np.mean([each.stderr for each in found]) == pytest.approx(rates.std(), rel=0.2)
    assert 0.57 < np.mean([each.interval[0] < TRUTH < each.interval[1] for each in found]) < 0.79


@pytest.mark.parametrize(("rates", "side"), [(RATES[:3], "above 0.2"), (RATES[3:], "below 0.22")])
def test_rates_that_do_not_bracket_it_give_no_number(rates, side):
    found = power_laws(rates).crossover()
    assert not found.bracketed
    assert math.isnan(found.rate)
    assert f"not bracketed: {side}" in str(found)


def test_an_interval_that_leaves_the_rates_is_open():
    rng = np.random.default_rng(2)
    found = [power_laws((0.205, 0.209), rng).crossover() for _ in range(20)]
    inside = [each for each in found if each.bracketed]
    assert inside
    assert all(each.stderr == math.inf and "do not bracket" in str(each) for each in inside)


def test_a_binding_cap_is_reported():
    result = power_laws(RATES, cap=8, capped_from=15)
    assert "not converged" in str(result.crossover())
    assert result.crossover((5, 14)).converged


def test_a_curve_flattened_by_the_cap_at_a_low_rate_does_not_mislead():
    flat = synthetic(np.full((40, 20), 50), 0.05, capped_from=3)
    found = joined(flat, *power_laws(RATES)).crossover()
    assert found.rate == pytest.approx(TRUTH)
    assert found.converged


def test_too_little_data():
    with pytest.raises(ValueError, match="two rates"):
        power_laws([0.2]).crossover()
    with pytest.raises(ValueError, match="3 layers"):
        power_laws(RATES).crossover((4, 5))
    with pytest.raises(ValueError, match="5 circuits"):
        power_laws(RATES, circuits=4).crossover()
