"""One plan for all the bindings of a sweep.

The bindings of an estimator's sweep are evaluated by one compiled function, if a method has one for
the circuit. Otherwise each is an experiment of its own, and many of them can still share a plan.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.machinery import interface
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.planner import messages
from qiskit_numu.planner.candidate import MethodCandidate
from qiskit_numu.planner.field import LEAST_LIMIT, PROMPT, Field, Resources, methods_for
from qiskit_numu.planner.plan import noted
from qiskit_numu.results.outcome import Outcome, RunMetadata, outcome_of
from qiskit_numu.results.tally import Batch, Tally
from qiskit_numu.threads.stopping import Limits, within

_BRIEF = 0.05 * SECOND  # a value that takes longer is worth comparing with all other methods
_SLOWER = 2.0  # by which a function may lose to them
FEWEST_BINDINGS = 16  # in a smaller sweep, each binding runs as it would alone
# The first, middle and last bindings of a scan often have special angles, such as 0 or π.
_TYPICAL = 0.382
_OVERRUN = 5.0  # a binding that takes so many times the typical one's work gets its own plan


class CompiledFunction(NamedTuple):
    """A function, and the candidate that it was compiled from."""

    function: interface.Function
    winner: MethodCandidate

    @property
    def work(self) -> float:
        """The forecast for one binding."""
        return self.winner.method.prices.factor * min(self.winner.each, self.winner.forecast.budget)

    def program(self, points: np.ndarray) -> "SweepProgram":
        """The program that evaluates it at some points [binding, parameter]."""
        is_automatic = self.winner.experiment.source.settings.method == AUTOMATIC
        reason = "It was compiled once for all the bindings." if is_automatic else ""
        metadata = self.function.metadata._replace(parts=len(points), is_sweep=True, reason=reason)
        metadata = metadata._replace(deterministic=True, follows_all_branches=False)
        return SweepProgram(metadata, interface.Cost(self.work), self.function, points)


def _at_generic_point(experiment: Experiment) -> Experiment:
    """The experiment at fixed angles without special structure, if its gates are defined there."""
    values = np.random.default_rng(0).uniform(-1, 1, len(experiment.values))
    try:
        bind_circuit(experiment.circuit, values)
    except ValueError:
        return experiment
    return replace(experiment, values=values)


def function_for(
    experiment: Experiment, resources: Resources, for_gradient: bool = False
) -> CompiledFunction | None:
    """None if no method has one for the circuit, or if a run for each binding is far quicker."""
    experiment = _at_generic_point(experiment)
    methods = [method for method in methods_for(experiment) if method.gradient_cost]
    is_free = experiment.source.settings.method == AUTOMATIC
    if not is_free and experiment.source.settings.method not in (m.name for m in methods):
        return None
    own = Field(experiment, resources, methods, lambda each: _handicap(each, for_gradient))
    best = own.run(PROMPT)
    if best is None or not best.is_sampling_free:
        return None
    if is_free and (best.is_short or (best.work > _BRIEF and not for_gradient)):
        other = Field(experiment, resources).run(PROMPT)
        if other is not None and _SLOWER * other.expected < best.expected:
            return None
    with contextlib.suppress(interface.Unsupported):
        return CompiledFunction(best.method.function(best.experiment), best)
    return None


def _handicap(candidate: MethodCandidate, for_gradient: bool) -> float:
    if not candidate.is_sampling_free:
        return 1e9
    return candidate.method.gradient_cost if for_gradient else 1.0


@dataclass(frozen=True, eq=False)
class Sweep(Experiment):
    """An experiment that stands for the same estimate at all `points` [binding, parameter]."""

    points: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    compiled: CompiledFunction | None = None


def resolved(experiments: Sequence[Experiment], resources: Resources) -> list[Experiment]:
    """Give each sweep its function, or else replace it by an experiment for each binding."""
    found = []
    for each in experiments:
        if not isinstance(each, Sweep) or each.compiled is not None:
            found.append(each)
            continue
        first = Experiment(**{own.name: getattr(each, own.name) for own in fields(Experiment)})
        share = resources._replace(share=resources.share / len(each.points))
        if compiled := function_for(first, share):
            found.append(replace(each, compiled=compiled))
        else:
            found += [replace(first, values=point) for point in each.points]
    return found


class SharedPlan:
    """Experiments that differ in their parameter values alone. A typical one is planned."""

    def __init__(self, experiments: Sequence[Experiment], resources: Resources) -> None:
        self._typical, self._resources = experiments[int(_TYPICAL * len(experiments))], resources

    @cached_property
    def _shared(self) -> tuple[MethodCandidate, str] | None:
        """The typical binding's choice and its reason, unless planning is a small part of it."""
        typical = Field(self._typical, self._resources)
        winner = typical.run(PROMPT)
        if winner is None or not typical.is_decided or typical.budget < math.inf:
            return None
        winner.settle()
        if winner.work > PROMPT or not winner.offer.suits_all_values:
            return None
        is_automatic = self._typical.source.settings.method == AUTOMATIC
        return winner, messages.reason(winner, typical) if is_automatic else ""

    def compile(self, experiment: Experiment) -> tuple[MethodCandidate, interface.Program] | None:
        """The shared choice, and a binding's program by it. None if it needs a plan of its own."""
        if self._shared is None:
            return None
        (winner, reason), limit = self._shared, math.inf
        program: Any = winner.compile(replace(winner.experiment, values=experiment.values))
        if winner.method.truncates:
            limit = max(_OVERRUN * winner.each, LEAST_LIMIT / winner.repeats)
        is_measured = winner.tried and winner.forecast.under_cap
        evolution = 2 * winner.each if is_measured else program.cost.evolution
        cost = program.cost._replace(evolution=evolution, limit=limit)
        return winner, noted(winner, replace(program, cost=cost), reason=reason)


def shared_plans(
    experiments: Sequence[Experiment], resources: Resources
) -> dict[Experiment, SharedPlan]:
    """The shared plan of each experiment that belongs to a large sweep."""
    groups = defaultdict(list)
    for each in experiments:
        if len(each.values):
            asked = each.shots, each.trajectories, each.precision, id(each.observables)
            groups[each.source, asked].append(each)
    large = [group for group in groups.values() if len(group) >= FEWEST_BINDINGS]
    plans = [SharedPlan(group, resources) for group in large]
    return {each: plan for group, plan in zip(large, plans, strict=True) for each in group}


@dataclass(frozen=True)
class SweepProgram(interface.Program):
    """Evaluates a function at `points` [binding, parameter]. Each binding is one of its parts."""

    metadata: RunMetadata
    cost: interface.Cost
    function: interface.Function
    points: np.ndarray

    def prepare(self) -> None:
        self.function.values(self.points[:0])

    def run(self, batch: Batch, monitor: interface.Monitor) -> Tally:
        monitor.reserve(self.function.nbytes)
        with within(Limits(check=lambda: monitor.report(0.0), require=monitor.reserve)):
            values = self.function.values(self.points[batch.first : batch.first + batch.size])
        return _tally(batch.first, values)

    def outcome(self, values: interface.Values) -> Outcome:
        """What a job would make of the function's values at all the points."""
        return outcome_of(self.metadata, _tally(0, values))

    def trial(self, batch: Batch) -> interface.Trial:
        raise NotImplementedError("A sweep is planned by the trials of one of its bindings.")


def _tally(first: int, values: interface.Values) -> Tally:
    tally = Tally(first, len(values.means), 0, 0, 1, np.zeros((0, 0)))
    tally.record("bindings", np.hstack(values))
    return tally
