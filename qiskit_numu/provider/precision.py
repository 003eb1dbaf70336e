"""The errors of expectation values, and how many trajectories a precision needs.

Let J be the most that one error in the circuit can move an observable. The scatter of n
trajectories says nothing of an error too rare to have occurred in them. So the variance of their
mean is taken to be s²/n + 3 (J/n)², where s² is the sample variance: as if three more of them had
jumped by J.

If the splits of an MPS drop the weight w in all, the dropped part can interfere with the rest. So
the observable is taken to move by a fixed share of J √w. `heisenberg` has its own estimate.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend.light_cone import EVERY_QUBIT, error_cones
from qiskit_numu.frontend.observables import Observable, Term
from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.provider.options import real
from qiskit_numu.results.outcome import Outcome

UNSEEN = 3  # the fewest for which two standard errors cover 95% at any rate of errors
# `python -m tests.benchmarks.fit_errors chain` fits these shares of J √w.
TRUNCATION_SHARES = {"trajectory": 0.17, "mpdo": 0.4}
_NEGLIGIBLE_WEIGHT = 1e-24  # of weight
_PROJECTORS = frozenset("01+-rl")
DEFAULT_PRECISION = 1 / 64
MAX_ESTIMATOR_TRAJECTORIES = 10**9
check_precision = real(lambda precision: 0 <= precision < math.inf, "finite and at least 0")
_FIRST_ROUND = (32, 1024)
_MARGIN = 1.05  # saves a last small round
_COUNTLESS = 1e18


class Errors(NamedTuple):
    """Those of the final values, each [observable], or for a sweep [binding, observable].

    `scatter` is s/√n, and `unseen` is √3 J/n. `approximation` bounds what comes of replacing gates
    or noise by others.
    """

    scatter: np.ndarray
    unseen: np.ndarray
    truncation: np.ndarray
    approximation: np.ndarray | float = 0.0

    @property
    def systematic(self) -> np.ndarray:
        """The part that more trajectories would not lessen."""
        return np.hypot(self.truncation, self.approximation)

    @property
    def sampling(self) -> np.ndarray:
        """The standard error of the mean over trajectories."""
        return np.hypot(self.scatter, self.unseen)

    @property
    def total(self) -> np.ndarray:
        """The estimator's `stds`."""
        return np.hypot(self.sampling, self.systematic)


class ErrorModel:
    """Finds the errors of some observables after a circuit."""

    def __init__(self, circuit: LoweredCircuit, observables: Sequence[Observable]) -> None:
        self._circuit, self.observables = circuit, observables

    def errors(self, outcome: Outcome) -> Errors:
        """Return those of an outcome."""
        if outcome.metadata.is_sweep:
            none = np.zeros_like(outcome.truncation_error)
            return Errors(none, none, outcome.truncation_error)
        truncation, weight = outcome.truncation_error[-1], outcome.truncation["discarded_weight"]
        if (
            share := TRUNCATION_SHARES.get(outcome.metadata.method)
        ) and weight > _NEGLIGIBLE_WEIGHT:
            lowest, highest, reach = self._bounds
            truncation = np.fmin(share * reach * math.sqrt(weight), highest - lowest)
        truncation, none = np.fmax(truncation, 0.0), np.zeros(len(truncation))
        biases = none + (outcome.metadata.biases or 0.0)
        if outcome.metadata.is_sampling_free:
            return Errors(none, none, truncation, biases)
        mean, stderr = (array[-1] for array in outcome.expectation_values)
        lowest, highest, reach = self._bounds
        jump = np.fmin(reach, np.maximum(mean - lowest, highest - mean))
        scatter = np.where((reach > 0) & (outcome.trajectories > 1), stderr, 0.0)
        return Errors(scatter, math.sqrt(UNSEEN) * jump / outcome.trajectories, truncation, biases)

    @cached_property
    def _bounds(self) -> np.ndarray:
        """[3, observable]: bounds on the value from below and above, and on one error's effect."""
        has_sums = any(len(observable) > 1 for observable in self.observables)
        cones = error_cones(self._circuit) if has_sums else {EVERY_QUBIT}
        return np.array([_bounds(observable, cones) for observable in self.observables]).T


def _bounds(observable: Observable, cones: set[int]) -> tuple[float, float, float]:
    ranges = [_range(term) for term in observable]
    spans = [
        (sum(1 << qubit for qubit in term.qubits), high - low)
        for term, (low, high) in zip(observable, ranges, strict=True)
    ]
    reaches = (sum(span for qubits, span in spans if qubits & cone) for cone in cones)
    return sum(low for low, _ in ranges), sum(high for _, high in ranges), max(reaches, default=0)


def _range(term: Term) -> tuple[float, float]:
    """Return a term's least and greatest eigenvalue."""
    value = term.coefficient
    if not term.qubits:
        return value, value
    other = 0.0 if _PROJECTORS.issuperset(term.letters) else -value
    return min(value, other), max(value, other)


class StoppingRule:
    """Decides when the means of a model's observables are precise enough.

    Args:
        named: the precision, or None if the user gave none.
        options: those of the run.
        tightening: a factor by which the means are to be more precise than that.
    """

    def __init__(
        self,
        model: ErrorModel,
        named: float | None,
        options: Mapping[str, Any],
        tightening: float = 1.0,
    ) -> None:
        self.model, self._named = model, named
        self.precision = (DEFAULT_PRECISION if named is None else named) / tightening
        self._fixed = options["trajectories"] or options["shots"]
        # If `automatic` must sample at a precision of 0, it does no worse than at none.
        is_free = options["method"] == AUTOMATIC and not options["trajectories"]
        self.aim = self.precision or DEFAULT_PRECISION / tightening * is_free

    def govern(self, binding: Experiment) -> Experiment:
        """Return an experiment that estimates the observables by this rule."""
        return replace(
            binding,
            shots=0,
            trajectories=self._first_round() if self.precision else self._fixed,
            observables=tuple(self.model.observables),
            extend=self._needed_within_limit if self._named else self.needed if self.aim else None,
            precision=self.precision,
            budgeted=self._named is None,
        )

    def needed(self, outcome: Outcome) -> int:
        """Return how many trajectories the aim needs in all, judging by those so far."""
        count, errors = outcome.trajectories, self.model.errors(outcome)
        used = (errors.systematic / self.aim) ** 2
        left = self.aim * np.sqrt(1 - np.where(used < 0.5, used, 0.0))  # for sampling
        if (errors.sampling <= left).all():
            return count
        with np.errstate(over="ignore"):  # solves s²/n + 3 (J/n)² = left² for n
            half = count * (errors.scatter / left) ** 2 / 2
            needed = _MARGIN * (half + np.hypot(half, count * errors.unseen / left)).max()
        return math.ceil(np.fmin(needed, _COUNTLESS))

    def _first_round(self) -> int:
        """Return how many trajectories to start with. Checkpoints hold it, so it cannot change."""
        sizes = ([t.coefficient for t in each if t.qubits] for each in self.model.observables)
        needed = math.sqrt(UNSEEN) * (2 * max(math.hypot(*c) for c in sizes)) / self.precision
        return math.ceil(min(max(needed, _FIRST_ROUND[0]), _FIRST_ROUND[1]))

    def _needed_within_limit(self, outcome: Outcome) -> int:
        """Return `needed`, or raise ValueError if no job could run so many."""
        needed = self.needed(outcome)
        if needed > _MARGIN * MAX_ESTIMATOR_TRAJECTORIES:
            raise ValueError(
                f"A precision of {self.precision:g} needs about {needed:.1e} trajectories, over "
                f"the limit of {MAX_ESTIMATOR_TRAJECTORIES:,}. Ask for a larger precision, or use "
                "method='mpdo', which has no sampling noise."
            )
        return needed
