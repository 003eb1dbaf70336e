"""The error of an estimate, and how many trajectories it needs.

The scatter of n trajectories says nothing of an error too rare to have occurred in them, and
little of one that occurred a few times. So the variance of their mean is taken to be
s²/n + 3 (J/n)², where s² is the sample variance: as if three more of them had jumped by J, the
most that one error can move the observable.

Truncating a chain is an error too. If its splits drop the weight w in all, the dropped part can
interfere with the rest, so the observable is taken to move by a fixed share of J √w.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qiskit_numu.frontend.observables import Observable, Term
from qiskit_numu.frontend.operations import Jump, LoweredCircuit, SetState
from qiskit_numu.results.outcome import Outcome

MAX_ESTIMATOR_TRAJECTORIES = 10**9
_UNSEEN = 3  # the fewest for which two standard errors cover 95% at any rate of errors
_FIRST_ROUND = (32, 1024)
_MARGIN = 1.05  # saves a last small round
_COUNTLESS = 1e18
_ROUNDING = 1e-24  # of weight
# That share. `python -m tests.benchmarks.fit_errors chain` fits it.
TRUNCATION_SHARES = {"trajectory": 0.17, "mpdo": 0.4}
_PROJECTORS = frozenset("01+-rl")


class StoppingRule:
    """Decides when the means of some observables, after a circuit, are known to `precision`."""

    def __init__(
        self, circuit: LoweredCircuit, observables: Sequence[Observable], precision: float
    ) -> None:
        self._circuit = circuit
        self._observables = observables
        self._precision = precision

    def first_round(self) -> int:
        """Return how many trajectories to start with. Checkpoints hold it, so it cannot change."""
        sizes = ([term.coefficient for term in each if term.qubits] for each in self._observables)
        needed = math.sqrt(_UNSEEN) * (2 * max(math.hypot(*c) for c in sizes)) / self._precision
        return math.ceil(min(max(needed, _FIRST_ROUND[0]), _FIRST_ROUND[1]))

    def needed(self, outcome: Outcome) -> int:
        """Return how many trajectories the precision needs in all, judging by those so far."""
        count = outcome.trajectories
        scatter, unseen = self._errors(outcome)
        used = (self.truncation_errors(outcome) / self._precision) ** 2
        aim = self._precision * np.sqrt(1 - np.where(used < 0.5, used, 0.0))  # what is left of it
        if (np.hypot(scatter, unseen) <= aim).all():
            return count
        with np.errstate(over="ignore"):  # solves s²/n + 3 (J/n)² = aim² for n
            half = count * (scatter / aim) ** 2 / 2
            needed = _MARGIN * (half + np.hypot(half, count * unseen / aim)).max()
        return math.ceil(np.fmin(needed, _COUNTLESS))

    def needed_within_limit(self, outcome: Outcome) -> int:
        """Return `needed`, or raise ValueError if no job could run so many."""
        needed = self.needed(outcome)
        if needed > _MARGIN * MAX_ESTIMATOR_TRAJECTORIES:
            raise ValueError(
                f"A precision of {self._precision:g} needs about {needed:.1e} trajectories, over "
                f"the limit of {MAX_ESTIMATOR_TRAJECTORIES:,}. Ask for a larger precision, or use "
                "method='mpdo', which has no sampling noise."
            )
        return needed

    def standard_errors(self, outcome: Outcome) -> np.ndarray:
        """Return the error of each mean: those of sampling and of truncation, in quadrature."""
        truncation = self.truncation_errors(outcome)
        if outcome.facts.certain:
            return truncation
        return np.hypot(truncation, np.hypot(*self._errors(outcome)))

    def truncation_errors(self, outcome: Outcome) -> np.ndarray:
        """Return the estimate of how far truncation has moved each mean."""
        share = TRUNCATION_SHARES.get(outcome.facts.method)
        if share is None or (weight := outcome.truncation["discarded_weight"]) < _ROUNDING:
            return np.nan_to_num(outcome.truncation_error[-1])
        lowest, highest, reach = self._bounds
        return np.fmin(share * reach * math.sqrt(weight), highest - lowest)

    def _errors(self, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
        """Return s/√n and √3 J/n."""
        mean, stderr = (array[-1] for array in outcome.expectation_values)
        lowest, highest, reach = self._bounds
        jump = np.fmin(reach, np.maximum(mean - lowest, highest - mean))
        scatter = np.where((reach > 0) & (outcome.trajectories > 1), stderr, 0.0)
        return scatter, math.sqrt(_UNSEEN) * jump / outcome.trajectories

    @cached_property
    def _bounds(self) -> np.ndarray:
        """[3, observable]: bounds on the value from below and above, and on one error's effect."""
        has_sums = any(len(observable) > 1 for observable in self._observables)
        cones = _cones(self._circuit) if has_sums else {_EVERY_QUBIT}
        return np.array([_bounds(observable, cones) for observable in self._observables]).T


# A set of qubits is an integer, with bit q for qubit q.
_EVERY_QUBIT = -1


def _cones(circuit: LoweredCircuit) -> set[int]:
    """Return sets of qubits, such that an error changes the final state within only one of them.

    An error spreads through later operations. If it is not unitary, it also acts on all that its
    qubit is entangled with. So its cone is the future of its past.
    """
    if any(isinstance(step, Jump | SetState) for step in circuit.body):
        return {_EVERY_QUBIT}
    links = [qubits for step in circuit.body if len(qubits := getattr(step, "qubits", ())) > 1]
    cones = [1 << qubit for qubit in range(circuit.num_qubits)]
    for qubits in [*reversed(links), *links]:
        joined = 0
        for qubit in qubits:
            joined |= cones[qubit]
        for qubit in qubits:
            cones[qubit] = joined
    return set(cones)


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
