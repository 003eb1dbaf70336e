"""Fit the truncation errors of `trajectory` and `mpdo`, or check them on fresh seeds.

`fit` prints the factors for `machinery/errors.py`, from the seeds from 0. `check` uses those from
100,000. Each cell of a table has the share of true errors beyond three estimates, and the median of
the true error over the estimate. The wide families have no aim for the second.
"""

import argparse
import contextlib
from typing import NamedTuple

import numpy as np
import qiskit_aer  # noqa: F401  (for save_probabilities)
from scipy.optimize import differential_evolution

from qiskit_numu import NumuBackend
from qiskit_numu.machinery.errors import FITTED, ErrorModel
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import Batch
from tests import truncation_cases, wide_cases
from tests.benchmarks.fit_errors import FRESH, MISSES, in_parallel, is_miss

KINDS = {  # the method, whether there is noise, the widths, and the caps
    "pure": ("trajectory", False, (10, 12, 14, 16), (4, 8, 16, 32)),
    "trajectories": ("trajectory", True, (8, 9), (4, 8)),
    "mpdo": ("mpdo", True, (8, 9, 10, 10), (8, 16, 32, 64)),
}
TRAJECTORIES = 400
AIMS = {"values": 0.12, "counts": 0.5}  # counts average over many strings, so can be sharper
UNBOUNDED = {k: own._replace(values=(1e9,) * 4, counts=(1e9,) * 2) for k, own in FITTED.items()}


class Row(NamedTuple):
    """A true error, the terms of its estimate, and the most that the estimate can be."""

    what: str
    error: float
    terms: np.ndarray
    ceiling: float


def outcome_at(cap, method, circuit, observables, is_auto=False):
    """With `is_auto` the cap counts as ours, so that an MPDO may weight its long strings down."""
    options = {"max_bond_dimension": "auto" if is_auto else cap, "truncation_threshold": 1e-12}
    options |= {"target_error": 1e-9, "entanglement_samples": 0, "observables": observables}
    backend = NumuBackend(method=method, shots=TRAJECTORIES, **options)
    (experiment,) = backend._experiments(circuit, backend.options.for_run({}))
    program = METHODS[method].compile(experiment, "naive").at_cap(cap)
    tally = program.run(Batch(1, TRAJECTORIES, 0, 0, TRAJECTORIES), Monitor())
    return experiment, Outcome(program.metadata, tally, 0)


def rows_of(experiment, outcome, values, probabilities=None):
    if outcome.record("comparisons") is None:
        return []
    model = ErrorModel(experiment, UNBOUNDED)
    errors = abs(outcome.expectation_values[0][-1] - values)
    terms, ceilings = model.value_terms(outcome)[:, -1].T, model.truncation_error(outcome)[-1]
    rows = [Row("values", *each) for each in zip(errors, terms, ceilings, strict=True)]
    if probabilities is not None:
        own = outcome.saved()["probabilities"]
        distance = abs(own / own.sum() - probabilities).sum() / 2
        rows += [Row("counts", distance, model.counts_terms(outcome), model.counts_error(outcome))]
    return rows


def narrow_rows(family, seed, kind):
    """Sampled trajectories are held against the same ones without a cap, which they follow."""
    method, is_noisy, widths, caps = KINDS[kind]
    width = widths[seed % len(widths)]
    circuit, observables = truncation_cases.truncation_case(family, seed, width, is_noisy)
    saved = circuit.copy()
    saved.save_probabilities()
    saved.measure_all()
    exact = {"pure": "statevector", "trajectories": "trajectory", "mpdo": "density_matrix"}[kind]
    truth = outcome_at(None, exact, saved, observables)[1]
    values, rows = truth.expectation_values[0][-1], []
    for cap in caps:
        with contextlib.suppress(RuntimeError):  # the MPDO has lost its trace
            found = outcome_at(cap, method, saved, observables)
            rows += rows_of(*found, values, truth.saved()["probabilities"])
            if kind == "mpdo" and cap >= 32:
                experiment, outcome = outcome_at(cap, method, circuit, observables, is_auto=True)
                if (
                    outcome.truncation["discarded_weight"]
                    < found[1].truncation["discarded_weight"] / 2
                ):
                    rows += rows_of(experiment, outcome, values)
    return rows


def wide_rows(family, seed, kind):
    (method, _, _, caps), rows = KINDS[kind], []
    circuit, observable, truth = wide_cases.wide_case(family, seed)
    if kind == "trajectories" or (kind == "pure" and "kraus" in circuit.count_ops()):
        return rows
    for cap in caps[:2] if kind == "mpdo" else caps[:3]:
        with contextlib.suppress(RuntimeError):
            rows += rows_of(*outcome_at(cap, method, circuit, observable), truth)
    return rows


def columns_of(rows, what):
    """The true errors, terms and ceilings, of the rows in which either is above rounding."""
    own = [row[1:] for row in rows if row.what == what and max(row.error, row.terms[0]) > 1e-6]
    return [np.array(each) for each in zip(*own, strict=True)]


def figures(columns, factors):
    """The share of misses, the median ratio, and the ratio that all but `MISSES` stay under."""
    errors, terms, ceilings = columns
    estimates = np.minimum(terms @ factors, ceilings) + 1e-12
    ratios = errors / estimates
    highest = np.quantile((errors - 1e-6) / estimates, 1 - MISSES)
    return is_miss(errors, estimates).mean(), np.median(ratios), highest


def fitted(tables, start, aim):
    """The safest factors at which each family has a median ratio near the aim, and few misses."""

    def loss(logarithms):
        total = 0.0
        for (_, family), columns in tables.items():
            _, median, highest = figures(columns, np.exp(logarithms))
            total += 10 * np.log(max(highest / 3, 1.0)) * (family != "wide") + 0.3 * np.log(highest)
            total += 10 * np.log(max(median / 0.9, 1.0))
            total -= 3 * np.log(min(median, aim)) * (family in truncation_cases.FAMILIES)
        return total

    # Under strong noise the first term is the only one left, so it may not be small. The fourth is
    # for a flat spectrum, which can cost a value its whole size.
    bounds = [(-0.8, 1.5), (-2.0, 1.5), (-2.0, 1.5), (0.0, 1.5)][: len(start)]
    found = differential_evolution(loss, bounds, polish=False, rng=0)
    return tuple(float(f"{each:.2g}") for each in np.exp(found.x))


def main():
    parser = argparse.ArgumentParser(
        "python -m tests.benchmarks.fit_mps_errors", description=__doc__
    )
    parser.add_argument("task", choices=["fit", "check"])
    parser.add_argument("--count", type=int, default=32, help="circuits in each family")
    chosen, rows = parser.parse_args(), {}
    first = FRESH * (chosen.task == "check")
    for kind in KINDS:
        seeds = range(first, first + chosen.count // (2 if kind == "trajectories" else 1))
        found = in_parallel(narrow_rows, truncation_cases.FAMILIES, seeds, kind)
        wide = in_parallel(wide_rows, wide_cases.FAMILIES, seeds, kind)
        found["wide"] = [row for own in wide.values() for row in own]
        rows |= {(kind, family): own for family, own in found.items()}
    report(rows, chosen.task == "fit")


def report(rows, fits):
    for method, what in ((m, w) for m in ("trajectory", "mpdo") for w in ("values", "counts")):
        own = {
            key: columns_of(each, what) for key, each in rows.items() if KINDS[key[0]][0] == method
        }
        tables = {key: columns for key, columns in own.items() if columns}
        factors = getattr(FITTED[method == "mpdo"], what)
        factors = fitted(tables, factors, AIMS[what]) if fits else factors
        print(f"{method}, {what}: {factors}")
        for (kind, family), columns in tables.items():
            misses, median, _ = figures(columns, factors)
            print(f"  {kind:13}{family:9}{len(columns[0]):5} cases {misses:6.1%} {median:6.2f}")


if __name__ == "__main__":
    main()
