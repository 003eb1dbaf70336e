"""From an experiment to its program, and to another if that one fails."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from qiskit_numu.methods.experiment import AUTOMATIC, Experiment
from qiskit_numu.methods.interface import Cost, Program
from qiskit_numu.methods.registry import METHODS, UNSPLIT
from qiskit_numu.planner import allowance, messages
from qiskit_numu.planner.candidate import Candidate
from qiskit_numu.planner.entrants import SEVERAL, refusal
from qiskit_numu.planner.race import PROMPT, Race, Resources
from qiskit_numu.results.outcome import Facts, Outcome

_REFINING = 10.0  # seconds for trials among the winning method's own candidates
_CLEARLY = 1.5  # the factor by which a trial's loss must be lower to be believed
_LOSS_TRIAL = 0.25  # seconds


def check(experiments: Iterable[Experiment]) -> None:
    """Raise a ValueError if a method that is named cannot run one of the experiments.

    Only one binding of a sweep is checked here. Any other is refused when it is planned.
    """
    for experiment in {(e.source, id(e.observables)): e for e in experiments}.values():
        method = METHODS.get(experiment.source.settings.method)
        if method is not None and (reason := refusal(method, experiment)) is not None:
            raise ValueError(reason)


class Plan:
    """How one experiment runs. The choice is the same whatever else its job has.

    Args:
        stored: how a checkpoint ran it, which further batches must follow.

    Attributes:
        warning: says so if no method is likely ever to finish.

    Raises:
        ValueError: if no method can run it.
    """

    def __init__(
        self, experiment: Experiment, resources: Resources, stored: Facts | None = None
    ) -> None:
        self._race, self._stored = Race(experiment, resources), stored
        self._settings, self._history = experiment.source.settings, ""
        self.warning: str | None = None
        self.winner = self._choose(PROMPT) if stored is None else self._resume(stored)

    @property
    def seconds(self) -> float:
        """The forecast for one core. An estimate that may stop at its allowance does so."""
        winner = self.winner
        if winner.experiment.budgeted and not winner.is_certain:
            return min(winner.seconds, max(allowance.SECONDS, allowance.FEWEST * winner.each))
        return winner.seconds

    def program(self) -> Program:
        """Compile the winner. Among the ways of its own method, a quicker may yet be found."""
        if (stored := self._stored) is not None:
            program = self.winner.compile(self.winner.experiment, stored.unraveling)
            return _noted(program, stored.variant, stored.reason, stored.is_unsplit)
        race = self._race
        is_untried = self.winner.trial is None and self.seconds > _REFINING**2  # for lack of time
        if is_untried or self.winner.is_coarse:
            self.winner = self._choose(race.spent + _REFINING)
        method = self.winner.method
        is_automatic = self._settings.method == AUTOMATIC
        reason = self._history + messages.reason(self.winner, race) if is_automatic else ""
        if self.seconds > PROMPT:
            self.winner = race.run(race.spent + _REFINING, only=method) or self.winner
        self.winner = winner = self._least_lossy(self.winner)
        cost = winner.program.cost._replace(limit=1e9 * race.limit_for(winner))
        if winner.is_measured and not winner.program.facts.parts:
            cost = cost._replace(evolution=2 * winner.each)
        return self.noted(winner.program, reason, cost)

    def noted(self, program: Program, reason: str, cost: Cost) -> Program:
        """A program of the winner's, with a cost and with the choice recorded in its facts."""
        is_unsplit = self.winner.method in UNSPLIT.values()
        return _noted(program, self.winner.variant, reason, is_unsplit, cost=cost)

    def revise(self, error: Exception, limit: float) -> None:
        """Choose again, after the run has passed its limit of counted nanoseconds or of memory.

        Raises:
            MemoryError: the one given, if no other method has a chance.
        """
        failed, self._stored = self.winner, None
        if isinstance(error, MemoryError):
            self._race.strike_off(failed.method, "ran out of memory.")
            self._history += f"{failed.method.name} ran out of memory. "
        else:
            failed.overran(1e-9 * limit)
        winner = self._race.run(self._race.spent + PROMPT)
        if winner is None or (isinstance(error, MemoryError) and self._is_hopeless(winner)):
            raise error
        if winner.method is not failed.method and not isinstance(error, MemoryError):
            self._history += f"{failed.method.name} overran its forecast. "
        self.winner = winner

    def _is_hopeless(self, winner: Candidate) -> bool:
        """Whether a rival would only run out of memory as well, or never end."""
        is_too_large = winner.least == math.inf and not winner.is_short
        return is_too_large or messages.hopeless(winner, self._race) is not None

    def _choose(self, allowance: float) -> Candidate:
        winner, is_automatic = self._race.run(allowance), self._settings.method == AUTOMATIC
        self.warning = messages.hopeless(winner, self._race) if is_automatic else None
        # A primitive that was given no method is not refused on a guess.
        if winner is None or (self.warning and not self._settings.free.method):
            raise ValueError(self.warning or next(iter(self._race.refusals.values())))
        return winner

    def _resume(self, stored: Facts) -> Candidate:
        method = (UNSPLIT if stored.is_unsplit else METHODS)[stored.method]
        if self._race.of(method) and stored.variant > 0:
            self._race.search(method)
        if not (candidates := self._race.of(method)):
            self._stored = None
            return self._choose(PROMPT)
        same = (each for each in candidates if each.variant == stored.variant)
        return next(same, None) or self._race.run(PROMPT, only=method) or candidates[0]

    def _least_lossy(self, quickest: Candidate) -> Candidate:
        """Where a cap binds, a weak measurement drops less: it thins the tail of the spectrum."""
        forecasts, cap = quickest.offer.forecasts, self._settings.max_bond_dimension or math.inf
        if self._settings.unraveling != "auto" or quickest.forecast.bits <= math.log2(cap):
            return quickest
        place = quickest.method, quickest.experiment, quickest.offer, quickest.variant
        slowest = SEVERAL * quickest.forecast.seconds * quickest.repeats / quickest.count
        weak = [k for k, f in forecasts.items() if f.errors == math.inf and f.seconds <= slowest]
        name = min(weak, key=lambda k: forecasts[k].bits, default=quickest.unraveling)
        if name == quickest.unraveling:
            return quickest
        best = Candidate(*place, name)
        if (loss := _loss(quickest)) is None:
            return best
        return best if loss > 0 and _CLEARLY * (_loss(best) or 0.0) < loss else quickest


def _loss(candidate: Candidate) -> float | None:
    """The share of the weight that a trajectory loses at the cap; None if that is slow to find."""
    if not candidate.is_measured and candidate.each < _LOSS_TRIAL:
        candidate.try_one(4 * _LOSS_TRIAL, cores=1)
    if candidate.trial is None or candidate.trial.tally is None:
        return None
    return 1 - Outcome(candidate.program.facts, candidate.trial.tally, 0).truncation["cap_fidelity"]


def _noted(program: Any, variant: int, reason: str, is_unsplit: bool, **changes: Any) -> Program:
    facts = program.facts._replace(variant=variant, reason=reason, is_unsplit=is_unsplit)
    return replace(program, facts=facts, **changes)
