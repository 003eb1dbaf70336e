import sys

import numpy as np
import pytest

from qiskit_numu import NumuBackend, studies
from tests.studies.helpers import FAMILY, joined, small_sweep, synthetic

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

PLOTS = [name for name in studies.__all__ if name.startswith("plot_")]
GROWTH = 10.0 * np.arange(1, 9)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    return small_sweep(methods=["trajectory", "mpdo"], circuits=5, caps=[2, 4], record_angles=True)


def lines(ax, style):
    return [
        line for line in ax.lines if line.get_linestyle() == style and len(line.get_xdata()) > 1
    ]


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_the_axes_given_or_makes_its_own(result, name):
    single = name in ("plot_convergence", "plot_entanglement_map")
    where = {"rate": 0.1, "method": "mpdo"} if single else {}
    ax = matplotlib.figure.Figure().subplots()
    assert getattr(studies, name)(result, ax=ax, **where) is ax
    assert not pyplot.get_fignums()
    own = getattr(studies, name)(result, **where)
    own.figure.canvas.draw()
    assert own.has_data()
    assert own.get_xlabel() and own.get_ylabel()


def test_the_unconverged_stretch_is_dotted():
    small = synthetic([np.minimum(GROWTH, 50)], cap=8, capped_from=2)
    result = joined(small, synthetic([GROWTH], cap=16, capped_from=3))
    ax = studies.plot_depth(result)
    (solid,), (dotted,) = lines(ax, "-"), lines(ax, ":")
    np.testing.assert_array_equal(solid.get_ydata(), GROWTH[:5])
    np.testing.assert_array_equal(dotted.get_xdata(), [5, 6, 7, 8])
    assert [text.get_text() for text in ax.get_legend().texts] == ["not converged"]
    assert lines(studies.plot_convergence(result), "--")[0].get_xdata()[0] == 5
    (dotted,) = lines(studies.plot_scaling(result), ":")
    np.testing.assert_allclose(dotted.get_xydata(), [[1 / layer, 10] for layer in (5, 6, 7, 8)])
    assert lines(studies.plot_distribution(result), ":")
    assert not lines(studies.plot_distribution(result, layers=5), ":")
    assert studies.plot_entanglement_map(result, "effective_rank").patches[0].get_hatch()


@pytest.mark.parametrize("snapshots", ["final", "layers"])
@pytest.mark.parametrize("method", ["trajectory", "mpdo"])
def test_the_map_of_any_run(method, snapshots):
    backend = NumuBackend(method=method, snapshots=snapshots, shots=3)
    run = backend.run([FAMILY(1), FAMILY(2)]).result()
    record = run.get_entanglement(1)
    for ax in (
        studies.plot_entanglement_map(run, experiment=1),
        studies.plot_entanglement_map(record),
    ):
        np.testing.assert_array_equal(ax.images[0].get_array(), record.entropy.mean(axis=0))
    with pytest.raises(ValueError, match="experiment=0"):
        studies.plot_entanglement_map(run)
    with pytest.raises(TypeError, match="result of a sweep"):
        studies.plot_depth(run)


def test_without_matplotlib_the_error_names_the_extra(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"qiskit-numu\[plot\]"):
        studies.plot_depth(result)


def test_an_unraveling_keeps_its_colour_and_the_legend_covers_nothing():
    result = small_sweep(unravelings=["naive", "numu"], circuits=5)

    def colours(ax):
        return {line.get_label(): line.get_color() for line in ax.lines}

    both = studies.plot_depth(result, rate=0.1)
    alone = studies.plot_depth(result, rate=0.1, unraveling="numu").lines[0].get_color()
    histogram = studies.plot_distribution(result, rate=0.1)
    assert colours(both)["numu"] == colours(histogram)["numu"] == alone != colours(both)["naive"]
    both.figure.canvas.draw()
    assert not both.get_legend().get_window_extent().overlaps(both.get_window_extent())
