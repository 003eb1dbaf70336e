"""Fit the table of `qiskit_numu/machinery/prices.py` to this machine.

It takes a few minutes, and needs clifft.
Each method runs seeded jobs on one core. Their times are fitted, in relative error, as a sum of
four prices: for starting, for each operation, for counted work and for each sample.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from qiskit_numu import NumuBackend, NumuSampler
from qiskit_numu.linalg import blas
from qiskit_numu.machinery import prices
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.methods.stabilizer.method import CliffordMethod
from qiskit_numu.planner.candidate import candidates_of
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import Batch
from tests.benchmarks.job_families import doped_job, family_job
from tests.benchmarks.real_jobs import mean_z
from tests.benchmarks.timing import median_seconds

LONGEST = 0.25  # counted seconds of one measurement


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def read(job, method):
    if not METHODS[method].gives_counts:
        job = replace(
            job, observable=mean_z(job.circuit.num_qubits, [[job.circuit.num_qubits // 2]])
        )
    backend = NumuBackend(method=method, noise_model=job.noise_model, entanglement_samples=0)
    options = backend.options.for_run({"observables": job.observable, "shots": job.shots})
    experiment = backend._experiments(job.circuit, options | {"truncation_threshold": 1e-9})[0]
    experiment = experiment.with_settings(target_error=1e-5)
    experiment = replace(experiment, shots=experiment.shots * (job.observable is None))
    return experiment, experiment.circuit


def measure(experiment, method):
    """Rows of the four quantities and the seconds, for one trajectory and for several."""
    refusal, refusing = timed(method.refusal, experiment)  # a Clifford method compiles here
    if refusal or method.least_memory(experiment)[0] > 2**28:
        return
    best, forecasting = timed(lambda: min(candidates_of(method, experiment), key=lambda c: c.score))
    if not method.has_trials and best.each > LONGEST:
        return
    program, compiling = timed(lambda: best.program)
    program.prepare()
    operations, observables = len(experiment.circuit.body), len(experiment.observables)
    for size in (program.metadata.parts,) if program.metadata.parts else (1, 30, 1000, 100_000):
        shots = size * bool(experiment.shots)
        batch = Batch(1, size, shots, 0, size, memory=True)
        trial = program.trial(batch._replace(limit=1e9 * LONGEST))
        if not trial.is_finished or trial.least > LONGEST:
            return
        fresh = best.compile(best.experiment)  # one that remembers no trial
        tally, seconds = timed(fresh.run, batch, Monitor())
        seconds += timed(getattr, Outcome(program.metadata, tally, 0), "histogram")[1]
        work = trial.least + best.forecast.setup
        if isinstance(method, CliffordMethod):
            work = best.forecast.setup + size * best.forecast.seconds + shots * best.forecast.shot
        samples = shots + size * observables * (not best.is_sampling_free)
        yield [1, operations, work, samples], refusing + forecasting + compiling + seconds


def fit(rows):
    """The prices, and the ratios of the times that they give to those measured."""
    quantities, seconds = map(np.array, zip(*rows, strict=True))
    weights = 1 / (seconds + 1e-3)  # the shortest times are mostly noise
    for _ in range(10):  # weighing by the geometric mean treats both directions of error alike
        found = nnls(quantities * weights[:, None], seconds * weights)[0]
        weights = 1 / np.sqrt((seconds + 1e-3) * (quantities @ found + 1e-3))
    ratios = (quantities @ found + 1e-3) / (seconds + 1e-3)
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
                (experiment, _), seconds = timed(read, job, name)
                reading.append((seconds, len(experiment.source.lowered.body)))
                rows[name] += measure(experiment, method)
    empty = family_job(0)[1].circuit.copy_empty_like().measure_all(inplace=False)
    job = median_seconds(lambda _: NumuSampler().run([empty]).result())
    lines = [
        f"JOB = {job:.2g}",
        f"READING = {np.divide(*np.sum(reading, axis=0)):.2g}",
        "PRICES = {",
    ]
    for name, own in rows.items():
        found, ratios = fit(own)
        lines.append(f'    "{name}": Prices{tuple(found)},')
        print(f"{name}: {len(own)} times, fitted within", np.quantile(ratios, [0, 0.05, 0.95, 1]))
    print(table := "\n".join([*lines, "}\n"]))
    if chosen.write:
        path = Path(prices.__file__)
        path.write_text(path.read_text().partition("JOB =")[0] + table)


if __name__ == "__main__":
    main()
