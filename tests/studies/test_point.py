import numpy as np
import pytest

from qiskit_numu import Rotated
from qiskit_numu.studies import Estimate
from tests.studies.helpers import small_sweep, synthetic


def correlated(rng, circuits=20):
    """Values of mean 10 whose scatter is mostly shared by a circuit's trajectories and bonds."""
    shape = (circuits, 5, 4, 6)
    return 10 + rng.normal(size=(circuits, 1, 1, 1)) + 0.3 * rng.normal(size=shape)


def test_errors_match_the_scatter_of_correlated_data():
    rng = np.random.default_rng(1)
    points = [synthetic(correlated(rng)) for _ in range(400)]
    histograms = [point.distribution(bins=[9, 10, 11]) for point in points]
    for pairs in (
        [point.average(layers=(1, 4)) for point in points],
        [(curve.mean[2], curve.stderr[2]) for curve in (point.curve() for point in points)],
        [(histogram.density[0], histogram.stderr[0]) for histogram in histograms],
    ):
        values, errors = np.array(pairs).T
        assert errors.mean() == pytest.approx(values.std(), rel=0.1)


def test_a_ratio_is_paired_when_the_circuits_are_shared():
    rng = np.random.default_rng(2)
    paired, unpaired = [], []
    for _ in range(400):
        base = correlated(rng)
        top = synthetic(0.75 * base + 0.1 * rng.normal(size=(20, 1, 1, 1)))
        paired.append(top.ratio(synthetic(base)))
        unpaired.append(top.ratio(synthetic(correlated(rng, 30))))
    for values, errors in (np.array(paired).T, np.array(unpaired).T):
        assert values.mean() == pytest.approx(0.75, abs=0.004)
        assert errors.mean() == pytest.approx(values.std(), rel=0.1)
    assert np.mean(paired, axis=0)[1] < np.mean(unpaired, axis=0)[1] / 5


def test_one_sample_has_no_error():
    value, stderr = synthetic([[1, 2, 4]]).average(layers=(2, 3))
    assert value == 3
    assert np.isnan(stderr)


def test_a_distribution_is_numpys_density():
    values = correlated(np.random.default_rng(3))
    density, edges = np.histogram(values[:, :, 1:3], 12, density=True)
    found = synthetic(values).distribution(layers=(2, 3), bins=12)
    np.testing.assert_allclose(found.density, density)
    np.testing.assert_allclose(found.edges, edges)


def test_fixed_angles_come_back_with_their_mirror_image():
    point = small_sweep(rates=0.2, unravelings=Rotated(0.3, 0.2), record_angles=True).point()
    for angle, values in (("theta", [0.3, np.pi / 2 - 0.3]), ("phi", [0.2])):
        found = point.angle_histogram(angle)
        np.testing.assert_allclose(
            found.density, np.histogram(values, found.edges, density=True)[0]
        )


def test_padding_is_no_angle():
    angles = np.full((2, 1, 3, 2), np.nan)
    angles[0, 0, :3], angles[1, 0, :1] = np.pi / 4, 0.0
    found = synthetic(np.ones((2, 1)), angles=angles).angle_histogram(bins=3)
    np.testing.assert_allclose(found.density * np.pi / 6, [1 / 8, 3 / 4, 1 / 8])


def test_an_estimate_prints_the_digits_that_it_has():
    assert str(Estimate(74.567, 2.34)) == "74.6 ± 2.3"
    assert str(Estimate(2.0, np.nan)) == "2"


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda p: p.curve("rank"), ValueError, "This sweep has 'effective_rank'"),
        (lambda p: p.average(layers=0), ValueError, "between 1 and 3"),
        (lambda p: p.average(layers=(2, 4)), ValueError, "between 1 and 3"),
        (lambda p: p.average(layers=[1, 3]), TypeError, "tuple"),
        (lambda p: p.angle_histogram(), ValueError, "record_angles=True"),
        (lambda p: p.ratio(synthetic(np.zeros((2, 3)))), ValueError, "undefined"),
        (lambda p: p.ratio(synthetic(np.ones((2, 4)))), ValueError, "depths"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call(synthetic(np.ones((2, 3))))
