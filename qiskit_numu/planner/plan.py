"""From an experiment to its program, and to another if that one fails.

How many trajectories an estimate may take when nobody has named its precision.

Their cost is found by a trial that counts arithmetic. It reads no clock, so the seed still fixes
the result.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.machinery.interface import Cost, Program
from qiskit_numu.methods.registry import DENSE_FORMS, METHODS
from qiskit_numu.planner import messages
from qiskit_numu.planner.candidate import SEVERAL, Candidate, refusal
from qiskit_numu.planner.race import PROMPT, Race, Resources
from qiskit_numu.results.outcome import Outcome, RunMetadata
from qiskit_numu.results.tally import Batch

SECONDS = 20.0  # of counted work, for each experiment
FEWEST = 16  # trajectories, however dear they are
OUT_OF_REACH = 2**16  # the most trajectories to spend on a precision that they cannot reach
_TRIAL_SECONDS = 0.1
_LARGEST_TRIAL = 4096
_TALLY_SECONDS = 2e-7  # for each trajectory and observable; a trial leaves it out
_REFINING = 10.0  # seconds for trials among the winning method's own candidates
_CLEARLY = 1.5  # the factor by which a trial's loss must be lower to be believed
_LOSS_TRIAL = 0.25  # seconds


class Allowance:
    """The budget of one experiment, whose random stream is `key`."""

    def __init__(self, program: Program, key: int) -> None:
        self._program, self._key = program, key
        self._alone = self._seconds_each(1)

    def grant(self, needed: int) -> int:
        """Return how many trajectories to have in all, if the precision needs so many."""
        if needed <= FEWEST or needed * self._alone <= SECONDS:
            return needed
        affordable = max(FEWEST, int(SECONDS / self._shared))
        return needed if needed <= affordable else min(affordable, OUT_OF_REACH)

    @cached_property
    def _shared(self) -> float:
        """The seconds of a trajectory among others, with which it may share its history."""
        size = min(int(_TRIAL_SECONDS / self._alone), _LARGEST_TRIAL)
        return self._seconds_each(size) if size > 1 else self._alone

    def _seconds_each(self, size: int) -> float:
        """Run the first trajectories. Infinite if they take so long that only the fewest fit."""
        batch = Batch(self._key, size, 0, 0, size, limit=1e9 * SECONDS / FEWEST)
        trial, values = self._program.trial(batch), 1 + self._program.metadata.num_observables
        return trial.least / size + _TALLY_SECONDS * values if trial.is_finished else math.inf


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
        self, experiment: Experiment, resources: Resources, stored: RunMetadata | None = None
    ) -> None:
        self._race, self._stored = Race(experiment, resources), stored
        self._settings, self._history = experiment.source.settings, ""
        self.warning: str | None = None
        self.winner = self._choose(PROMPT) if stored is None else self._resume(stored)

    @property
    def seconds(self) -> float:
        """The forecast for one core. An estimate that may stop at its allowance does so."""
        winner = self.winner
        if winner.experiment.budgeted and not winner.is_sampling_free:
            return min(winner.seconds, max(SECONDS, FEWEST * winner.each))
        return winner.seconds

    def program(self) -> Program:
        """Compile the winner. Among the ways of its own method, a quicker may yet be found."""
        if (stored := self._stored) is not None:
            program = self.winner.compile(self.winner.experiment, stored.unraveling)
            return _noted(program, stored.variant, stored.reason, stored.is_dense_form)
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
        if winner.is_measured and not winner.program.metadata.parts:
            cost = cost._replace(evolution=2 * winner.each)
        return self.noted(winner.program, reason, cost)

    def noted(self, program: Program, reason: str, cost: Cost) -> Program:
        """A program of the winner's, with a cost and with the choice recorded in its facts."""
        is_dense_form = self.winner.method in DENSE_FORMS.values()
        return _noted(program, self.winner.variant, reason, is_dense_form, cost=cost)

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

    def _resume(self, stored: RunMetadata) -> Candidate:
        method = (DENSE_FORMS if stored.is_dense_form else METHODS)[stored.method]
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
    return (
        1 - Outcome(candidate.program.metadata, candidate.trial.tally, 0).truncation["cap_fidelity"]
    )


def _noted(program: Any, variant: int, reason: str, is_dense_form: bool, **changes: Any) -> Program:
    metadata = program.metadata._replace(
        variant=variant, reason=reason, is_dense_form=is_dense_form
    )
    return replace(program, metadata=metadata, **changes)
