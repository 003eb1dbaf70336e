"""One plan for all the bindings of a sweep.

The bindings of an estimator's sweep are evaluated by one compiled function, if a method has one for
the circuit. Otherwise each is an experiment of its own, and many of them can still share a plan.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.interface import Program
from qiskit_numu.planner.functions import Compiled, function_for
from qiskit_numu.planner.plan import Plan
from qiskit_numu.planner.race import LEAST_LIMIT, PROMPT, Resources

FEWEST_BINDINGS = 16  # in a smaller sweep, each binding runs as it would alone
# The first, middle and last bindings of a scan often have special angles, such as 0 or π.
_TYPICAL = 0.382
_OVERRUN = 5.0  # a binding that takes so many times the typical one's work gets its own plan


@dataclass(frozen=True, eq=False)
class Sweep(Experiment):
    """An experiment that stands for the same estimate at all `points` [binding, parameter]."""

    points: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    compiled: Compiled | None = None


def resolved(experiments: Sequence[Experiment], resources: Resources) -> list[Experiment]:
    """Give each sweep its function, or else replace it by an experiment for each binding."""
    found = []
    for each in experiments:
        if not isinstance(each, Sweep) or each.compiled is not None:
            found.append(each)
            continue
        first = Experiment(**{own.name: getattr(each, own.name) for own in fields(Experiment)})
        if compiled := function_for(first, resources):
            found.append(replace(each, compiled=compiled))
        else:
            found += [replace(first, values=point) for point in each.points]
    return found


class SharedPlan:
    """Experiments that differ in their parameter values alone. A typical one is planned."""

    def __init__(self, experiments: Sequence[Experiment], resources: Resources) -> None:
        self._typical, self._resources = experiments[int(_TYPICAL * len(experiments))], resources

    @cached_property
    def _shared(self) -> tuple[Plan, Program] | None:
        """The typical binding's plan and program, unless planning is a small part of its time."""
        try:
            plan = Plan(self._typical, self._resources)
        except ValueError:  # that binding raises it again in its turn
            return None
        if plan.seconds > PROMPT:
            return None
        program = plan.program()
        return (plan, program) if plan.winner.offer.suits_all_values else None

    def compile(self, experiment: Experiment) -> tuple[Plan, Program] | None:
        """The shared plan, and a binding's program by it. None if it needs a plan of its own."""
        if self._shared is None:
            return None
        plan, like = self._shared
        winner, limit = plan.winner, math.inf
        program = winner.compile(replace(winner.experiment, values=experiment.values))
        if winner.method.has_trials:
            limit = 1e9 * max(_OVERRUN * winner.each, LEAST_LIMIT / winner.repeats)
        cost = program.cost._replace(evolution=like.cost.evolution, limit=limit)
        return plan, plan.noted(program, like.facts.reason, cost)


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
