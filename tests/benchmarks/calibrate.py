"""Fit the table of `qiskit_numu/machinery/prices.py` to this machine.

It takes a few minutes, and needs clifft.
Each method runs seeded jobs on one core. Their times are fitted, in relative error, as a sum of
four prices: for starting, for each operation, for counted work and for each sample.
The table is in nanoseconds. `mpdo` and `trajectory` also run deep noisy circuits under a cap.
"""

import argparse
import itertools
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from qiskit_numu import NumuBackend, NumuSampler, amplitude_damping, depolarizing
from qiskit_numu.linalg import blas
from qiskit_numu.machinery import prices
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.methods.stabilizer.method import CliffordMethod
from qiskit_numu.planner.field import Field, Resources
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import Batch
from tests.benchmarks.job_families import doped_job, family_job
from tests.benchmarks.real_jobs import RealJob, mean_z
from tests.benchmarks.timing import median_seconds
from tests.benchmarks.workloads import brickwork

LONGEST, LONGEST_DEEP = 0.25 * SECOND, 2 * SECOND  # the counted work of one measurement
DEEP = {  # the cap, width and depth of jobs that take 0.25 to 1 s
    "trajectory": [(16, 80, 60), (32, 40, 40), (64, 24, 28)],
    "mpdo": [(16, 40, 30), (32, 20, 20), (64, 12, 12)],
}
_DEEP_EVERY = 4  # seeds


def timed(function, *arguments):
    start = time.perf_counter_ns()
    return function(*arguments), time.perf_counter_ns() - start


def deep_job(number, method):
    """Noisy brickwork, and a cap that binds on it."""
    cap, width, depth = DEEP[method][number % len(DEEP[method])]
    channel = (depolarizing, amplitude_damping)[number % 2](0.01)
    circuit = brickwork(width, depth, channel, seed=number)
    return RealJob(circuit.measure_all(inplace=False)), cap


def read(job, method, **named):
    if not METHODS[method].gives_counts:
        job = replace(
            job, observable=mean_z(job.circuit.num_qubits, [[job.circuit.num_qubits // 2]])
        )
    backend = NumuBackend(method=method, noise_model=job.noise_model, entanglement_samples=0)
    options = backend.options.for_run({"observables": job.observable, "shots": job.shots} | named)
    experiment = backend._experiments(job.circuit, options | {"truncation_threshold": 1e-9})[0]
    experiment = experiment.with_settings(target_error=1e-5)
    experiment = replace(experiment, shots=experiment.shots * (job.observable is None))
    return experiment, experiment.circuit


def cheapest(experiment, method):
    field = Field(experiment, Resources(fits=lambda size: True), [method])
    return min(field.of(method), key=lambda candidate: candidate.cost)


def measure(experiment, method, longest=LONGEST):
    """Rows of the four quantities and the nanoseconds, for one trajectory and for several."""
    refusal, refusing = timed(method.refusal, experiment)  # a Clifford method compiles here
    if refusal or method.least_memory(experiment)[0] > 2**28:
        return
    best, forecasting = timed(cheapest, experiment, method)
    if not method.truncates and best.each > longest:
        return
    program, compiling = timed(lambda: best.program)
    program.prepare()
    operations, observables = len(experiment.circuit.body), len(experiment.observables)
    for size in (program.metadata.parts,) if program.metadata.parts else (1, 30, 1000, 100_000):
        shots = size * bool(experiment.shots)
        batch = Batch(1, size, shots, 0, size, memory=True)
        trial = program.trial(batch._replace(limit=longest))
        if not trial.is_finished or trial.least > longest:
            return
        fresh = best.compile(best.experiment)  # one that remembers no trial
        tally, running = timed(fresh.run, batch, Monitor())
        running += timed(getattr, Outcome(program.metadata, tally, 0), "histogram")[1]
        work = trial.least + best.forecast.setup
        if isinstance(method, CliffordMethod):
            work = best.forecast.setup + size * best.forecast.work + shots * best.forecast.shot
        samples = shots + size * observables * (not best.is_sampling_free)
        yield [1, operations, work, samples], refusing + forecasting + compiling + running


def measure_deep(number, name):
    """The row of one trajectory."""
    job, cap = deep_job(number, name)
    experiment = read(job, name, max_bond_dimension=cap, unraveling="naive")[0]
    return itertools.islice(measure(experiment, METHODS[name], LONGEST_DEEP), 1)


def fit(rows):
    """The prices, and the ratios of the times that they give to those measured."""
    quantities, times = map(np.array, zip(*rows, strict=True))
    weights = 1 / (times + 1e6)  # the shortest times are mostly noise
    for _ in range(10):  # weighing by the geometric mean treats both directions of error alike
        found = nnls(quantities * weights[:, None], times * weights)[0]
        weights = 1 / np.sqrt((times + 1e6) * (quantities @ found + 1e6))
    ratios = (quantities @ found + 1e6) / (times + 1e6)
    return prices.Prices(*(float(f"{each:.2g}") for each in found)), ratios


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.calibrate", description=__doc__)
    parser.add_argument("--jobs", type=int, default=64, help="how many, from seed 0")
    parser.add_argument("--write", action="store_true", help="replace the package's table")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore")
    rows, reading = {name: [] for name in METHODS}, []
    with blas.ThreadLimit(1):
        for seed in range(chosen.jobs):
            for name, method in METHODS.items():
                job = doped_job(seed) if name == "near_clifford" else family_job(seed)[1]
                (experiment, _), taken = timed(read, job, name)
                reading.append((taken, len(experiment.source.lowered.body)))
                rows[name] += measure(experiment, method)
                if name in DEEP and seed % _DEEP_EVERY == 0:
                    rows[name] += measure_deep(seed // _DEEP_EVERY, name)
    empty = family_job(0)[1].circuit.copy_empty_like().measure_all(inplace=False)
    job = SECOND * median_seconds(lambda _: NumuSampler().run([empty]).result())
    lines = [
        f"JOB = {job:.2g}",
        f"READING = {np.divide(*np.sum(reading, axis=0)):.2g}",
        "PRICES = {",
    ]
    for name, own in rows.items():
        found, report = prices.PRICES[name], "so its prices stay"
        if own:
            found, ratios = fit(own)
            report = f"fitted within {np.quantile(ratios, [0, 0.05, 0.95, 1])}"
        lines.append(f'    "{name}": Prices{tuple(found)},')
        print(f"{name}: {len(own)} times, {report}")
    print(table := "\n".join([*lines, "}\n"]))
    if chosen.write:
        path = Path(prices.__file__)
        path.write_text(path.read_text().partition("JOB =")[0] + table)


if __name__ == "__main__":
    main()
