"""Choosing one method for all the bindings of a circuit."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.methods.experiment import AUTOMATIC, Experiment
from qiskit_numu.methods.function import Function, Unsupported
from qiskit_numu.methods.interface import Cost
from qiskit_numu.methods.sweep import SweepProgram
from qiskit_numu.planner.candidate import Candidate
from qiskit_numu.planner.race import PROMPT, Race, Resources

_BRIEF = 0.05  # seconds; a value that takes longer is worth comparing with all other methods
_QUICK = 0.003  # seconds; about what "heisenberg" spends on a point outside its kernel
_SLOWER = 2.0  # by which a function may lose to them


class Compiled(NamedTuple):
    """A function, and the candidate that it was compiled from."""

    function: Function
    winner: Candidate

    @property
    def seconds(self) -> float:
        """The forecast for one binding."""
        return self.winner.method.prices.work * self.winner.each

    def program(self, points: np.ndarray) -> SweepProgram:
        """The program that evaluates it at some points [binding, parameter]."""
        is_automatic = self.winner.experiment.source.settings.method == AUTOMATIC
        reason = "It was compiled once for all the bindings." if is_automatic else ""
        facts = self.function.facts._replace(parts=len(points), is_sweep=True, reason=reason)
        return SweepProgram(facts, Cost(self.seconds), self.function, points)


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
) -> Compiled | None:
    """None if no method has one for the circuit, or if a run for each binding is far quicker."""
    experiment = _at_generic_point(experiment)
    race = Race(experiment, resources)
    race.waiting = [method for method in race.waiting if method.gradient_cost]
    is_free = experiment.source.settings.method == AUTOMATIC
    if not is_free and experiment.source.settings.method not in (m.name for m in race.waiting):
        return None
    race.handicap = lambda each: _handicap(each, for_gradient)
    best = (_quick_and_exact(race) if is_free else None) or race.run(PROMPT)
    if best is None or not best.is_certain:
        return None
    if is_free and (best.is_short or (best.seconds > _BRIEF and not for_gradient)):
        other = Race(experiment, resources).run(PROMPT)
        if other is not None and _SLOWER * other.score < best.score:
            return None
    with contextlib.suppress(Unsupported):
        return Compiled(best.method.function(best.experiment), best)
    return None


def _quick_and_exact(race: Race) -> Candidate | None:
    """A dense state that takes so little time at each point that no other method is asked."""
    dense = [method for method in race.waiting if not method.has_trials]
    exact = [each for method in dense for each in race.of(method) if each.is_certain]
    best = min(exact, key=lambda each: each.each, default=None)
    is_quick = best is not None and best.method.prices.work * best.each < _QUICK
    return best if best and is_quick and race.check_memory(best.method) else None


def _handicap(candidate: Candidate, for_gradient: bool) -> float:
    if not candidate.is_certain:
        return 1e9
    return candidate.method.gradient_cost if for_gradient else 1.0
