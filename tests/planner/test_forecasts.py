"""Forecasts against the work that runs count, and what happens when one is wrong."""

import itertools
import math
import time
import warnings
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler, brickwork_circuit
from qiskit_numu.execution import progress
from qiskit_numu.machinery.prices import SECOND, Prices
from qiskit_numu.methods.mps.method import MpsMethod
from qiskit_numu.planner.field import PROMPT, Field, Resources
from qiskit_numu.results.tally import Batch
from tests.acceptance.test_wide_values import dense_maxcut
from tests.benchmarks import real_jobs
from tests.benchmarks.calibrate import METHODS, read
from tests.benchmarks.job_families import FAMILIES, family_job
from tests.benchmarks.real_jobs import ising, mean_z, square
from tests.methods.programs import work_of

UNFITTED = 7000  # `calibrate` uses lower seeds


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(UNFITTED, UNFITTED + 2 * len(FAMILIES)))
def test_the_forecast_of_trajectories_is_within_three_times_their_counted_work(seed):
    job = family_job(seed)[1]
    job.shots = 100
    experiment = read(job, "trajectory")[0]
    winner = Field(experiment, Resources(lambda size: False)).run(PROMPT)
    while winner.step < PROMPT:
        winner.take_try()
    forecast = (winner.work - winner.work_at(0.0)) / winner.method.prices.factor
    if forecast > 3 * SECOND:
        pytest.skip("too long to count")
    work = work_of(winner.program, Batch(1, 100, experiment.shots, 0, 100))
    assert 1 / 3 < (forecast + 1e6) / (work + 1e6) < 3


def test_a_trial_of_heisenberg_is_not_fooled_by_idle_qubits():
    busy = [qubit for qubit in range(21) if qubit not in (3, 10, 17)]
    circuit = QuantumCircuit(21).compose(brickwork_circuit(18, 10, seed=1), busy)
    observable = mean_z(21, [[qubit] for qubit in range(21)])
    result = NumuEstimator().run([(circuit, observable)], precision=1e-3).result()[0]
    assert result.metadata["simulator_metadata"][0]["method"] == "statevector"
    figures = NumuBackend().estimate(circuit, observables=observable).methods
    assert figures["heisenberg"].seconds > 3 * figures["statevector"].seconds


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_trial_that_ends_before_the_bonds_grow_does_not_overturn_a_forecast(seed):
    circuit, edges = dense_maxcut(seed)
    estimate = NumuBackend().estimate(circuit, observables=mean_z(28, edges), precision=1 / 64)
    assert estimate.method not in (None, "trajectory", "mpdo")
    assert min(estimate.methods[name].seconds for name in ("trajectory", "mpdo")) > 3600


def test_an_estimate_with_a_precision_names_what_the_estimator_runs():
    circuit, model = ising(square(3, 4), 6, 0.7, 0.6), real_jobs.depolarizing(0.01, "rzz")
    observable, found = mean_z(12, [[q] for q in range(12)]), []
    for precision, options in (0.03, {}), (1e-5, {}), (0.03, {"trajectories": 40}):
        backend = NumuBackend(noise_model=model, **options)
        found.append(backend.estimate(circuit, observables=observable, precision=precision).method)
        result = NumuEstimator(backend).run([(circuit, observable)], precision=precision).result()
        assert result[0].metadata["simulator_metadata"][0]["method"] == found[-1]
    assert len(set(found)) == 3
    with pytest.raises(ValueError, match="observables"):
        NumuBackend().estimate(circuit, precision=0.01)
    sizes = [NumuBackend().estimate(circuit, precision=p) for p in ("single", "double")]
    assert np.less(*(each.methods["statevector"].memory_mb for each in sizes))


@pytest.mark.slow
def test_a_long_job_says_so_as_it_starts_with_what_would_help():
    circuit = ising(square(4, 6), 12, 0.7, 0.6).measure_all(inplace=False)
    sampler = NumuSampler(NumuBackend(noise_model=real_jobs.depolarizing(0.01, "rzz")))
    with warnings.catch_warnings(action="error"):
        job = sampler.run([circuit], shots=10_000)
        with pytest.raises(UserWarning, match=r"forecast to take .* on one core.*fewer shots"):
            job.result(timeout=300)


def test_a_job_that_overruns_its_forecast_says_so(monkeypatch):
    ticks = itertools.count(step=100.0)  # a clock on which everything is slow
    monkeypatch.setattr(
        progress, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + next(ticks))
    )
    circuit = brickwork_circuit(20, 12, seed=1).measure_all(inplace=False)
    with pytest.warns(UserWarning, match="has run for .* and will take"):
        NumuBackend(method="statevector", shots=10**6).run(circuit).result()


@pytest.mark.filterwarnings("error")
def test_circuits_that_need_no_sampling_do_not_make_a_job_look_long(monkeypatch):
    """Each of 30 circuits takes a tenth of a second, and one part in place of 1,024 shots."""
    clock = SimpleNamespace(monotonic=lambda: opened / 10)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(progress, "has_compiled_since", lambda start: False)
    warned, opened = [], 0
    pace = progress.Pace(workers=1)
    pace._winner = SimpleNamespace(is_sampling_free=True)
    monkeypatch.setattr(pace, "_warn", lambda *message: warned.append(message))
    for opened in range(30):
        pace.observe(opened, opened + 1024 * (30 - opened), is_running=True)
    assert not warned


class Boastful(MpsMethod):
    """Its forecast is that it takes no time, which no trial is worth checking."""

    def offers(self, experiment):
        plain = super().offers(experiment)[0]
        changes = {"work": 1e3, "shot": 0.0, "setup": 0.0, "under_cap": None}
        forecasts = {name: each._replace(**changes) for name, each in plain.forecasts.items()}
        return [plain._replace(forecasts=forecasts, more=None)]


@pytest.fixture
def misjudged(monkeypatch):
    monkeypatch.setitem(METHODS, "trajectory", method := Boastful("trajectory", is_density=False))
    method.prices = Prices(0.0, 0.0, 1.0, 0.0)
    circuit = brickwork_circuit(16, 40, seed=1)
    circuit.rzz(0.3, 0, 15)
    return circuit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "history"), [({}, "overran"), ({"max_memory_mb": 4}, "ran out of memory")]
)
def test_a_run_that_overruns_changes_method(misjudged, options, history, tmp_path):
    backend = NumuBackend(method="automatic", seed_simulator=1, shots=50, **options)
    circuit, z = misjudged.measure_all(inplace=False), mean_z(16, [[8]])
    results = [
        backend.run(circuit, observables=z, max_workers=workers, checkpoint=path).result()
        for workers, path in ((1, None), (2, tmp_path / "c"), (2, tmp_path / "c"))
    ]
    metadata = results[0].results[0].metadata
    assert metadata["method"] == "statevector" and f"trajectory {history}" in metadata["reason"]
    truth = Statevector(misjudged).expectation_value(z).real
    assert results[0].get_expectation_values().mean[0] == pytest.approx(truth, abs=1e-12)
    assert results[0].get_counts() == results[1].get_counts() == results[2].get_counts()
    assert results[2].metadata["resumed_trajectories"] == 50


def test_every_method_reports_its_errors_in_one_form():
    circuit, z = ising(square(2, 3), 2, np.pi / 2), mean_z(6, [[2, 3]])
    backend = NumuBackend(noise_model=real_jobs.depolarizing(0.1, "rzz"), seed_simulator=1)
    for method in METHODS.keys() - ({"near_clifford"} if find_spec("clifft") is None else set()):
        result = NumuEstimator(backend, options={"method": method}).run([(circuit, z)]).result()[0]
        errors = result.metadata["simulator_metadata"][0]["errors"]
        assert [each["kind"] for each in errors.values()] == ["estimate", "estimate", "bound"]
        total = math.hypot(*(each["values"][0] for each in errors.values()))
        assert total == pytest.approx(float(result.data.stds), rel=1e-12)
