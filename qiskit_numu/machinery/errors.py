"""The errors of an outcome, and how large they may be.

**Sampling.** Let J be the most that one error in the circuit can move an observable. The scatter of
n trajectories says nothing of an error too rare to have occurred in them. So the variance of their
mean is taken to be s²/n + 3 (J/n)², where s² is the sample variance: as if three more of them had
jumped by J.

**Truncation** of an MPS or MPDO is measured: the first trajectories are run again at half the cap
(`methods.mps.comparison`). Let L and L' be −log of the fidelities of the two runs.

- The change between them, times (L/L')^¼, estimates the error that is left. One value can agree by
  chance, so the typical change of the one-qubit values beside its terms counts too.
- Two caps can also agree because both have lost what matters, as in an echo. The loss L itself is
  a second witness of that. Noise erases what was dropped before it can return, so this witness is
  damped by exp(−3Λ), where Λ is the decay of a qubit in the second half of the circuit.
- If so little weight w was dropped that no run was repeated, the error is a fixed share of J √w.

`heisenberg` has its own estimate.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.light_cone import EVERY_QUBIT, error_cones
from qiskit_numu.frontend.observables import Observable, Term
from qiskit_numu.frontend.operations import Gate, LoweredCircuit, Noise, ProductSum
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.noise.operators import decay_rates
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import COMPARISON_FIELDS

UNSEEN = 3  # the fewest for which two standard errors cover 95% at any rate of errors
_NEGLIGIBLE_WEIGHT = 1e-24
_PROJECTORS = frozenset("01+-rl")
MOST_COMPARED = 8  # trajectories are run again, and at most one in so many
LOCAL = 4  # the most qubits of a local term
_WINDOW = 10  # qubits around a term, whose loss can come back to it
_EXACT = 1e-9  # the error that a precision of 0 allows
_LOOSEST = 1e-6  # threshold
_DISTANCE_SHARE = 0.5  # of √w: the distance of the counts, if what was dropped is a random state


class MpsFactors(NamedTuple):
    """The factors of an error's terms. `python -m tests.benchmarks.fit_mps_errors` fits them.

    Attributes:
        values: those of `ErrorModel.value_terms`.
        counts: those of `ErrorModel.counts_terms`.
        share: of J √w, where nothing was compared.
    """

    values: tuple[float, ...]
    counts: tuple[float, ...]
    share: float


FITTED = {  # by whether the state is a density operator
    False: MpsFactors((0.46, 0.49, 0.16, 1.5), (0.45, 0.37), 0.17),
    True: MpsFactors((1.6, 0.48, 0.28, 1.1), (1.4, 0.25), 0.4),
}


class Allowed(NamedTuple):
    """The errors that truncation may cause, or infinity for what was not asked for.

    `state` is for the square root of all the weight that is dropped.
    """

    values: float
    counts: float
    state: float


def allowed_errors(experiment: Experiment, is_sampling_free: bool) -> Allowed:
    """By default, counts may be off by half of what their sampling causes."""
    settings, values, counts = experiment.source.settings, math.inf, math.inf
    if experiment.observables:
        values = max(experiment.target_error, _EXACT)
    if experiment.observables and settings.free.target_error and experiment.precision is not None:
        share = 1.0 if is_sampling_free else 0.5  # the rest of a precision is left to sampling
        values = share * values if experiment.precision else _EXACT
    if experiment.shots and experiment.circuit.has_counts:
        is_free = settings.free.target_error
        default = 0.5 / math.sqrt(experiment.shots)
        counts = default if is_free else max(settings.target_error, _EXACT)
    is_whole = experiment.needs_whole_state or min(values, counts) == math.inf
    return Allowed(values, counts, max(settings.target_error, _EXACT) if is_whole else math.inf)


def negligible_weight(experiment: Experiment) -> float:
    """The weight that may be dropped in all, without any result moving by what is allowed."""
    allowed = allowed_errors(experiment, is_sampling_free=False)
    observables = experiment.observables
    sizes = (sum(abs(term.coefficient) for term in each if term.qubits) for each in observables)
    size = max(sizes, default=0.0) or 1.0
    return min(allowed.values / size, allowed.counts / _DISTANCE_SHARE, allowed.state, 1.0) ** 2


def loosest_threshold(experiment: Experiment) -> float:
    """Unless one is named: that at which all splits drop a tenth of the negligible weight."""
    settings, operations = experiment.source.settings, len(experiment.source.lowered.body)
    if not settings.free.threshold or experiment.needs_whole_state:
        return settings.truncation_threshold
    share = 0.1 * negligible_weight(experiment) / (1 + operations)
    each = max(share, settings.truncation_threshold)
    return min(10.0 ** round(math.log10(each)), _LOOSEST)


def late_decay(circuit: LoweredCircuit) -> float:
    """Λ: the least decay of any qubit with a partner, in the second half of the circuit's gates."""
    gates = ((k, op) for k, op in enumerate(circuit.body) if isinstance(op, Gate | ProductSum))
    links = {k: gate.qubits for k, gate in gates if len(gate.qubits) > 1}
    if not links or not circuit.channels_placed:
        return 0.0
    late = Counter(op for op in circuit.body[[*links][len(links) // 2] :] if type(op) is Noise)
    rates = {channel: decay_rates(channel) for channel in {op.channel for op in late}}
    decays = np.zeros(circuit.num_qubits)
    for (qubits, channel), count in late.items():
        decays[list(qubits)] += count * rates[channel]
    return float(decays[[qubit for qubits in links.values() for qubit in qubits]].min())


def probed_qubits(observables: Sequence[Observable], num_qubits: int) -> list[int]:
    """The qubits in and beside the observables' terms. Their X, Y and Z are compared too."""
    used = {qubit for each in observables for term in each for qubit in term.qubits}
    return sorted({q + step for q in used for step in (-1, 0, 1)} & {*range(num_qubits)})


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
    """Finds the errors of an experiment's counts and values."""

    def __init__(self, experiment: Experiment, factors: dict[bool, MpsFactors] = FITTED) -> None:
        self._factors = factors
        self._experiment, self.observables = experiment, experiment.observables

    def errors(self, outcome: Outcome) -> Errors:
        """Return those of an outcome's final values."""
        truncation = self.truncation_error(outcome)
        if outcome.metadata.is_sweep:
            return Errors(np.zeros_like(truncation), np.zeros_like(truncation), truncation)
        truncation, none = truncation[-1], np.zeros(len(self.observables))
        biases = none + (outcome.metadata.biases or 0.0)
        if outcome.metadata.is_sampling_free:
            return Errors(none, none, truncation, biases)
        mean, stderr = (array[-1] for array in outcome.expectation_values)
        lowest, highest, reach = self._bounds
        jump = np.fmin(reach, np.maximum(mean - lowest, highest - mean))
        scatter = np.where((reach > 0) & (outcome.trajectories > 1), stderr, 0.0)
        return Errors(scatter, math.sqrt(UNSEEN) * jump / outcome.trajectories, truncation, biases)

    def truncation_error(self, outcome: Outcome) -> np.ndarray:
        """Return the estimate for each value, [snapshot, observable]."""
        if outcome.truncation_error is not None:
            return outcome.truncation_error
        means, weight = outcome.expectation_values[0], outcome.truncation["discarded_weight"]
        if weight <= _NEGLIGIBLE_WEIGHT or not means.size:
            return np.zeros_like(means)
        (lowest, highest, reach), factors = self._bounds, self._factors[outcome.metadata.is_density]
        error = factors.share * reach * math.sqrt(weight) + np.zeros_like(means)
        if outcome.record("comparisons") is not None:
            error = np.fmin(np.tensordot(factors.values, self.value_terms(outcome), 1), 2 * error)
        return np.asarray(np.fmin(error, (highest - lowest) * outcome.truncation["error_bound"]))

    def counts_error(self, outcome: Outcome) -> float:
        """Return the estimate of the total variation distance that truncation has caused."""
        record, factors = outcome.truncation, self._factors[outcome.metadata.is_density]
        weight = record["discarded_weight"]
        error = _DISTANCE_SHARE * math.sqrt(weight) if weight > _NEGLIGIBLE_WEIGHT else 0.0
        if outcome.record("comparisons") is not None:
            error = min(float(np.dot(factors.counts, self.counts_terms(outcome))), 2 * error)
        return min(error, record["error_bound"])

    def excess(self, outcome: Outcome) -> float:
        """Return the worst error over what is allowed of it, or 0 if no cap has bound."""
        if outcome.truncation["cap_fidelity"] == 1:
            return 0.0
        allowed = allowed_errors(self._experiment, outcome.metadata.is_sampling_free)
        values = float(self.truncation_error(outcome).max(initial=0.0))
        errors = values, self.counts_error(outcome), outcome.truncation["discarded_weight"] ** 0.5
        return float(max(error / most for error, most in zip(errors, allowed, strict=True)))

    def losses(self, outcome: Outcome) -> tuple[float, float]:
        """Return L for all trajectories, and L' for those that were compared, or else L again."""
        loss, rows = outcome.truncation["discarded_weight"], outcome.record("comparisons")
        if rows is None:
            return loss, loss
        own, coarse = rows[:, :2].mean(axis=0)
        return (own if outcome.metadata.is_sampling_free else loss), max(coarse, _NEGLIGIBLE_WEIGHT)

    def largest_drop(self, outcome: Outcome) -> float:
        """Return the most that one split dropped, as the mean over the compared trajectories."""
        rows = outcome.record("comparisons")
        return 0.0 if rows is None else rows[:, COMPARISON_FIELDS.index("largest_drop")].mean()

    def value_terms(self, outcome: Outcome) -> np.ndarray:
        """[term, snapshot, observable]: the change, and three effects of the loss near a term.

        The loss shrinks a value by the fidelity. Once that is small, or once a split has cut
        through a flat spectrum, the value may be anything.
        """
        means, (loss, coarse_loss) = outcome.expectation_values[0], self.losses(outcome)
        rows, count = outcome.tally.joined("comparisons"), len(self.observables)
        assert rows is not None
        changes = rows[:, len(COMPARISON_FIELDS) :].reshape(len(rows), len(means), -1)
        changes = np.hypot(changes.mean(axis=0), changes.std(axis=0) / math.sqrt(len(rows)))
        sizes, constants, widths, shares = self._shapes
        probes = (changes[:, count:].reshape(len(means), -1, 3) ** 2).mean(axis=2)
        change = np.hypot(changes[:, :count], sizes * np.sqrt(probes @ shares))
        largest = self.largest_drop(outcome)
        window = np.minimum((_WINDOW + widths) / len(self._experiment.circuit.active), 1.0)
        near = np.maximum(loss * window, largest)
        # What a long string depends on can weigh little, and need not fade under noise.
        is_local = widths <= LOCAL
        survival, power = np.where(is_local, self._survival, 1.0), np.where(is_local, 8, 1)
        shrunk = abs(means - constants) * np.expm1(np.minimum(near, 3.0)) * survival
        lost = sizes * (-np.expm1(-near)) ** power * survival
        remaining = change * min(loss / coarse_loss, 1.0) ** 0.25
        terms = (remaining, shrunk, lost, sizes * _flatness(largest))
        return np.array(np.broadcast_arrays(*terms))

    def counts_terms(self, outcome: Outcome) -> np.ndarray:
        """The distance to the coarser counts, and the effect of the loss."""
        (loss, coarse_loss), rows = self.losses(outcome), outcome.tally.joined("comparisons")
        assert rows is not None
        distance = rows[:, COMPARISON_FIELDS.index("distance")].mean()
        lost = (-math.expm1(-loss)) ** 0.7 * self._survival + _flatness(self.largest_drop(outcome))
        return np.array([distance * min(loss / coarse_loss, 1.0) ** 0.25, lost])

    @cached_property
    def _survival(self) -> float:
        return math.exp(-3 * late_decay(self._experiment.circuit))

    @cached_property
    def _shapes(self) -> tuple[np.ndarray, ...]:
        """Each observable's norm, its constant, its widest term, and its share [probe, observable].

        A term's weight is shared out among the probes on its qubits and beside them.
        """
        probes = probed_qubits(self.observables, self._experiment.circuit.num_qubits)
        place = {qubit: k for k, qubit in enumerate(probes)}
        sizes, constants, widths = np.zeros((3, len(self.observables)))
        shares = np.zeros((len(probes), len(self.observables)))
        for k, observable in enumerate(self.observables):
            constants[k] = sum(term.coefficient for term in observable if not term.qubits)
            varying = [term for term in observable if term.qubits]
            sizes[k] = math.hypot(*(term.coefficient for term in varying))
            for coefficient, _, qubits in varying:
                near = [place[q + step] for q in qubits for step in (-1, 0, 1) if q + step in place]
                np.add.at(shares[:, k], near, (coefficient / sizes[k]) ** 2 / len(near))
                widths[k] = max(widths[k], len(qubits))
        return sizes, constants, widths, shares

    @cached_property
    def _bounds(self) -> np.ndarray:
        """[3, observable]: bounds on the value from below and above, and on one error's effect."""
        has_sums = any(len(observable) > 1 for observable in self.observables)
        cones = error_cones(self._experiment.source.lowered) if has_sums else {EVERY_QUBIT}
        return np.array([_bounds(observable, cones) for observable in self.observables]).T


def _flatness(largest_drop: float) -> float:
    """1 if a split has dropped half of the weight, as from a flat spectrum, and soon negligible."""
    return min(2 * largest_drop, 1.0) ** 4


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
