"""Each tutorial runs without a warning and shows what it claims, and the site can render it."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import jupytext
import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx
from qiskit.quantum_info import PTM, SuperOp

from qiskit_numu import amplitude_damping

ROOT = Path(__file__).parent.parent
TUTORIALS = {path.stem: path for path in sorted((ROOT / "tutorials").glob("*.py"))}


def sigmas(first, second):
    """By how many standard errors one (mean, stderr) lies above another."""
    return (first[0] - second[0]) / np.hypot(first[1], second[1])


# A claim has the name of its tutorial, and gets that tutorial's variables.


def quickstart(t):
    assert sum(t.result.get_counts().values()) == 20
    assert t.estimated.data.stds <= 1e-3
    assert abs(t.estimated.data.evs - t.values.mean[0]) < 4 * t.values.stderr[0]
    numu, naive = (run.get_entanglement().mean("effective_rank") for run in (t.result, t.naive))
    assert numu[-1] < naive[-1]


def switching_from_aer(t):
    assert abs(t.shares["Aer"] - t.shares["NumuBackend"]) < 4 * np.sqrt(2) * t.error
    assert 0.5 < t.shares["NumuBackend"] < 1 - 4 * t.error
    assert (t.estimated.data.stds <= 0.01).all()


def kicked_ising(t):
    assert (t.width, len(t.couplings), len(set(t.layer_of.values()))) == (127, 144, 3)
    assert t.ideal.data.evs == approx(t.exact, abs=1e-3)
    assert (t.noisy[0] < 0.9 * t.exact)[t.signal].all()
    noisy, linear, exponential = (abs(values - t.exact).max() for values in t.curves.values())
    assert noisy > 0.1 and linear < noisy / 3 and exponential < min(linear / 5, 3e-3)


def error_mitigation(t):
    assert len(t.qubits) == 100
    raw, trex, zne, pec = (abs(data.evs - t.ideal).max() for data in t.results.values())
    assert zne < trex / 5 and zne < pec < trex < raw
    shot_noise = [t.results[name].ensemble_standard_error[0] for name in ("TREX", "TREX and PEC")]
    assert shot_noise[0] < shot_noise[1]


def noisy_vqe(t):
    for history in t.histories.values():
        assert t.exact < min(history) < history[0] - 0.1
    for name, row in t.energies.items():
        assert min(row, key=row.get) == name


def surface_code(t):
    diagonal = np.diag(np.diag(PTM(amplitude_damping(t.p)).data))
    assert SuperOp(t.twirl) == SuperOp(PTM(diagonal))
    zeros, ones = t.codes
    for code, sign in [(zeros, 0), (ones, 1)]:
        first_round = t.codes[code][1].reference_sample()[:8]
        assert first_round.sum() == 4 * sign  # the reference takes 0 for each random X check

    def excess(quantity, first, second):
        return sigmas(t.rates[first][quantity], t.rates[second][quantity])

    fired, failed = "detectors that fire", "shots that fail"
    for quantity in (fired, failed):
        assert abs(excess(quantity, ("twirl", ones), ("twirl", zeros))) < 4
    assert excess(fired, ("damping", zeros), ("twirl", zeros)) < -20
    assert excess(fired, ("damping", ones), ("twirl", ones)) > 20
    assert excess(failed, ("damping", ones), ("twirl", ones)) > 2.5
    assert abs(excess(failed, ("damping", zeros), ("twirl", zeros))) < 4
    assert sigmas(t.failures["rotation"], t.failures["bit flip"]) > 4


def lindblad_ising(t):
    assert (abs(t.small.mean[:, 0] - t.exact) <= 3 * t.small.error[:, 0] + 1e-9).all()
    assert t.small.mean[:, 0] == approx(t.exact, abs=0.01)
    assert t.small.error.max() <= 3e-3 and t.wide.error.max() <= 3e-3
    assert t.wide.mean[:3, 0] == approx(
        t.small.mean[:3, 0], abs=3e-3
    )  # the far end is not yet felt
    assert sigmas(np.array(t.entropies["naive"])[:, -1], np.array(t.entropies["numu"])[:, -1]) > 3


def comparing_noise_models(t):
    damping = t.result.point(channel="damping")
    assert sigmas(damping.average("magnetisation"), (0, 0)) > 5
    for channel in ("phase flip", "depolarizing"):
        other = t.result.point(channel=channel)
        assert sigmas(damping.average("entropy"), other.average("entropy")) > 3
        assert abs(sigmas(other.average("magnetisation"), (0, 0))) < 4
    left, right = np.array_split(
        t.result.point(channel="phase flip, left half").profiles["entropy"][-1], 2
    )
    assert right.mean() > 1.5 * left.mean()


def measurement_transition(t):
    assert sigmas(t.curves[8][:, 0], t.curves[16][:, 0]) > 10
    assert 0.16 < t.crossings[1] < t.crossings[0] < 0.32
    assert len(t.jumps) == approx(0.25 * 48 * 40, abs=4 * (0.25 * 0.75 * 48 * 40) ** 0.5)


def comparing_unravelings(t):
    reference = t.rotated.average("magnetisation", t.late)
    for point in t.result:
        assert abs(sigmas(point.average("magnetisation", t.late), reference)) < 4
    ranks = {point.unraveling: point.average(layers=t.late).value for point in t.result}
    assert min(ranks, key=ranks.get) == "lookahead" and ranks["naive"] > 1.5 * ranks["numu"]


def simulability_study(t):
    crossover = t.result.crossover()
    assert crossover.exponents[0] > 1 > crossover.exponents[-1]
    assert 0.16 < crossover.rate < 0.28


def trajectories_against_mpdo(t):
    assert np.mean(t.deviations**2) < 3
    rank = t.result.point(method="mpdo").curve().mean
    assert rank.max() > 1.5 * rank[-1]
    for rate in (0.002, 0.2):
        sampled, whole = t.answers[rate, "trajectory"], t.answers[rate, "mpdo"]
        assert abs(sampled.evs - whole.evs) < 3 * np.hypot(sampled.stds, whole.stds) < 0.09


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_shows_what_it_claims(name, tmp_path, monkeypatch):
    claim = globals()[name]
    if name == "error_mitigation":
        pytest.importorskip("qiskit_numu.runtime", exc_type=ImportError)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    try:
        claim(SimpleNamespace(**runpy.run_path(str(TUTORIALS[name]), run_name="__main__")))
    finally:
        plt.close("all")


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_is_a_listed_notebook_that_installs_from_a_clone(name):
    cells = jupytext.read(TUTORIALS[name]).cells
    assert {cell.cell_type for cell in cells} == {"code", "markdown"}
    assert re.search(r'`pip install "?\.', cells[0].source)
    assert f"]({name}.py)" in (ROOT / "tutorials/README.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_site_shows_outputs_and_plots_but_no_standard_error(tmp_path, monkeypatch):
    pytest.importorskip("mkdocs")
    pytest.importorskip("nbclient")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    render = runpy.run_path(str(ROOT / ".mkdocs_hooks.py"))["render"]
    path = tmp_path / "toy.py"
    path.write_text(
        "# %% [markdown]\n# # Toy\n\n# %%\nimport sys\nimport matplotlib.pyplot as plt\n"
        "print(6 * 7)\nprint(7 * 7, file=sys.stderr)\nplt.plot([0, 1])\nplt.show()\n"
    )
    files = render(path, run=True)
    page = files["toy.md"].decode()
    assert page.startswith("# Toy") and "\n42\n" in page and "\n49\n" not in page
    assert "](toy-1.png)" in page and files["toy-1.png"].startswith(b"\x89PNG")
    assert list(render(path, run=False)) == ["toy.md"]
