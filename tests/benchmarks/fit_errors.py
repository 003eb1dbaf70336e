"""Fit the estimates of truncation error, and check the estimator's `stds` on fresh cases.

`heisenberg` prints the constants for `heisenberg/accuracy.py`, and `share` those of J √w in
`machinery/errors.py`. `fit_mps_errors` fits the others there. They use the seeds from 0, and
`check` uses those from 100,000.
"""

import argparse
import contextlib
import math
import multiprocessing
import os
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector
from scipy.optimize import differential_evolution

from qiskit_numu import NumuBackend, NumuEstimator
from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.machinery.errors import FITTED, ErrorModel
from qiskit_numu.machinery.experiment import Experiment, Settings, Source
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.methods.heisenberg import accuracy, convergence
from qiskit_numu.methods.heisenberg.convergence import Attempter
from qiskit_numu.methods.heisenberg.program import program_of
from tests.methods.heisenberg.cases import SHAPES, lattice_case
from tests.wide_cases import FAMILIES, Case, wide_case

FRESH = 100_000
LATTICES = (*SHAPES, "triangles")
TOLERANCES = (1 / 64, 1e-3, 1e-4)
MISSES = 0.005  # the share of a family's values that a fit lets lie beyond three estimates
WORK = 3e8  # counted nanoseconds for the attempts on one case


def case_of(family, seed):
    """A wide case, or a narrow and deep one on a lattice."""
    if family in FAMILIES:
        return wide_case(family, seed)
    is_noisy = seed % 2
    circuit, term = lattice_case(seed, 8 if is_noisy else 12, (2, 7), is_noisy, family)
    state = (DensityMatrix if is_noisy else Statevector)(circuit)
    truth = state.expectation_value(SparsePauliOp.from_sparse_observable(term)).real
    return Case(circuit, term, truth)


def in_parallel(function, families, seeds, *more):
    """The rows that a function gives for each family and seed, by family."""
    os.environ |= {"OMP_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}  # for the workers
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        futures = {f: [pool.submit(function, f, seed, *more) for seed in seeds] for f in families}
        return {f: [row for each in own for row in each.result()] for f, own in futures.items()}


def is_miss(error, estimate):
    return error > 3 * estimate + 1e-6


def best_factors(loss, start):
    """The factors, each within ten times its present value, with the lowest loss."""
    bounds = [(math.log(each / 10), math.log(each * 10)) for each in start]
    options = {"x0": np.log(start), "popsize": 6, "maxiter": 25, "refinement": False, "rng": 0}
    found = differential_evolution(lambda x: loss(type(start)(*np.exp(x))), bounds, **options)
    return type(start)(*(float(f"{each:.2g}") for each in np.exp(found.x)))


class Series(NamedTuple):
    """Ever better attempts of `heisenberg` on one geometry."""

    attempts: list
    truth: float
    is_pauli: bool
    shortest_loop: float

    def rows(self, factors):
        """The error, its estimate and the work after each attempt."""
        for count, last in enumerate(self.attempts, 1):
            made = self.attempts[:count]
            estimate = accuracy.error_of(made, self.is_pauli, self.shortest_loop, factors)
            yield abs(last.value - self.truth), estimate, last.work


def series_of(family, seed):
    circuit, observable, truth = case_of(family, seed)
    terms = read_observables([observable], circuit.num_qubits)
    if len(terms[0]) > 1:
        return []
    source = Source(circuit, lower(circuit, None), Settings(entanglement_samples=0), False)
    program = program_of(Experiment(source, observables=terms), "heisenberg")
    term, attempter = program.terms[0]._replace(tolerance=1e-5), Attempter(Monitor())
    with contextlib.suppress(MemoryError):
        convergence.converge(
            attempter, program.geometries[term.is_local], term, convergence.Refinement(), WORK, WORK
        )
    by_geometry = {}
    for (geometry, limits), attempt in attempter.known.items():
        if attempt is not None and limits.cap:
            by_geometry.setdefault(geometry, []).append(attempt)
    return [Series(own, truth, term.is_pauli, r.shortest_loop) for r, own in by_geometry.items()]


def heisenberg_figures(families, factors):
    """Each family's share of misses, and the mean of log(work) until a tolerance is met."""
    misses, works = {}, []
    for family, own in families.items():
        stops, capped = [], []
        for series in own:
            rows = list(series.rows(factors))
            capped += [is_miss(error, estimate) for error, estimate, _ in rows]
            for tolerance in TOLERANCES:
                met = next((row for row in rows if row[1] <= tolerance), None)
                stops.append(met is not None and is_miss(*met[:2]))
                works.append(math.log(1 + (met[2] if met else 8 * rows[-1][2])))
        misses[family] = max(np.mean(stops), np.mean(capped))
    return misses, np.mean(works)


def fit_heisenberg(count):
    families = in_parallel(series_of, [*FAMILIES, *LATTICES], range(count))

    def loss(factors):
        misses, work = heisenberg_figures(families, factors)
        return work + 100 * sum(max(share - MISSES, 0) for share in misses.values())

    for factors in (accuracy.FITTED, best_factors(loss, accuracy.FITTED)):
        misses, work = heisenberg_figures(families, factors)
        print(factors, f"\n  typical work {math.exp(work):.3g} ns; misses:")
        print("  " + ", ".join(f"{family} {share:.1%}" for family, share in misses.items()))


def estimate(case, precision, **options):
    """The error, `stds`, the metadata and whether there was a warning."""
    estimator = NumuEstimator(seed=1, options={"max_workers": 1, **options})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = estimator.run([case[:2]], precision=precision).result()[0]
    error, metadata = abs(result.data.evs - case.truth), result.metadata["simulator_metadata"][0]
    return float(error), float(result.data.stds), metadata, bool(caught)


def share_rows(family, seed, method):
    """At caps that bind, and without sampling noise: the share at which each value would miss."""
    case, rows = case_of(family, seed), []
    if method == "trajectory" and "kraus" in case.circuit.count_ops():
        return rows
    for cap in (2, 4, 8, 16) if method == "trajectory" else (8, 16, 32):
        options = {"method": method, "max_bond_dimension": cap, "entanglement_samples": 0}
        with contextlib.suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
            job = NumuBackend(**options).run(case.circuit, observables=case.observable, shots=1)
            (outcome,), (experiment,) = job._outcomes(), job._experiments
            outcome.tally.records.pop("comparisons", None)
            stds = ErrorModel(experiment).truncation_error(outcome).item()
            error = abs(outcome.expectation_values[0].item() - case.truth)
            if 1e-12 < outcome.truncation["discarded_weight"] < 1 and stds:
                rows.append(FITTED[method == "mpdo"].share * (error - 1e-6) / (3 * stds))
    return rows


def fit_share(count):
    for method in ("trajectory", "mpdo"):
        found = in_parallel(share_rows, [*FAMILIES, *LATTICES], range(count), method)
        share = max(np.quantile(rows, 1 - MISSES) for rows in found.values() if rows)
        print(f"{method}: {share:.2g}")


def checked(family, seed, options):
    """The precision takes turns: unnamed, and 1e-3."""
    case, start = case_of(family, seed), time.perf_counter()
    error, stds, metadata, is_warned = estimate(case, (None, 1e-3)[seed // 4 % 2], **options)
    seconds, method = time.perf_counter() - start, metadata["method"]
    if is_warned or is_miss(error, stds) or seconds > 10:
        note = f"error {error:.2g}, stds {stds:.2g}, {seconds:.1f} s" + ", warned" * is_warned
        print(f"{family} {seed}, {method}: {note}", flush=True)
    return [(error, stds, is_warned, method)]


def check(count, families, options):
    found = in_parallel(checked, families, range(FRESH, FRESH + count), options)
    print("family, cases, silent misses, of those over 0.05, warned, of those missed, methods")
    for family, rows in found.items():
        errors, stds, is_warned, methods = map(np.array, zip(*rows, strict=True))
        missed = is_miss(errors, stds)
        silent = missed & ~is_warned
        counts = silent, silent & (errors > 0.05), is_warned, missed & is_warned
        print(family, len(rows), *map(np.count_nonzero, counts), dict(Counter(methods.tolist())))


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.fit_errors", description=__doc__)
    parser.add_argument("task", choices=["heisenberg", "share", "check"])
    parser.add_argument("--count", type=int, default=120, help="cases in each family")
    parser.add_argument("--families", nargs="+", default=[*FAMILIES], help="for `check`")
    parser.add_argument("--method", help="for `check`; by default the estimator's own choice")
    parser.add_argument("--cap", type=int, help="for `check`")
    chosen = parser.parse_args()
    if chosen.task == "check":
        options = {"method": chosen.method, "max_bond_dimension": chosen.cap}
        check(chosen.count, chosen.families, {k: v for k, v in options.items() if v})
    else:
        (fit_heisenberg if chosen.task == "heisenberg" else fit_share)(chosen.count)


if __name__ == "__main__":
    main()
