"""The candidate of an MPS or MPDO, whose work and error only its trials can show."""

import contextlib
import math
from functools import cached_property
from typing import NamedTuple

from qiskit_numu.machinery.errors import MOST_COMPARED, ErrorModel
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.machinery.interface import Forecast, Method, Offer, Trial
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.planner.candidate import (
    BRIEF,
    FIRST_TRIAL,
    GROWTH,
    Compromise,
    ConvergingCandidate,
    MethodCandidate,
)
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import Batch

_LEAST_STEP = 15.0  # the counted work of an operation, however low the entanglement
_STARTING = 0.0015 * SECOND  # the work of setting a trial up
_UNFINISHED = 30.0  # the most that the rest of a trial is taken to grow, beyond a steady rate
_UNTRIED, _TRUSTED = 1.2, 2.0  # factors up and down, on what a similar candidate's trial suggests
_FEW = 4.0  # trajectories; a trial of one would add too much to so few
_BATCH_SHARE, _BATCHES = 32, range(8, 1025)  # a trial of several has a 32nd of them, in this range
_CLOSE = 4.0  # how many times too high a score may be, until several trajectories have been tried
_TELLING = 3  # errors, that a trial must expect to meet before its figures replace the forecast's
_POWER = 2.5  # the work grows about as this power of a cap that binds
_LONG, _LOOK = SECOND, 4  # if the first cap takes longer, a run at this one shows the trend sooner
_FLAT = 0.3  # a split that drops such a share of the weight has met a flat spectrum
_MOST_DOUBLINGS = 8  # that a cap is expected to need, if its error is not falling
_LESS_LOSSY = 3.0  # how many times slower an unraveling may be, to lose less at a named cap
_CAPS = [2**k for k in range(1, 13)]


class _Rung(NamedTuple):
    """A finished run whose cap was too low.

    Attributes:
        excess: how many times its error exceeded what is allowed.
        fall: the factor by which that fell from half the cap.
    """

    cap: int
    each: float
    excess: float
    fall: float


class CappedCandidate(MethodCandidate):
    """An MPS or MPDO. If the cap is left to us, it is doubled until the error is small enough.

    Under a cap the work is bounded in advance, by the ranks of the gates. That bound, under the cap
    that was named or under none, is what suffices until a trial has shown less.
    """

    def __init__(
        self, method: Method, experiment: Experiment, offer: Offer, variant: int, unraveling: str
    ) -> None:
        super().__init__(method, experiment, offer, variant, unraveling)
        settings = experiment.source.settings
        self._bound = self.forecast if self.forecast.is_bound else None
        self._named = self.cap = settings.max_bond_dimension
        self.raises_cap = experiment.raises_cap and not self.is_known
        self.is_known &= settings.method != AUTOMATIC  # there a trial may show that it wins
        self.rung: _Rung | None = None
        self._lower = min(self.each, _LEAST_STEP * len(experiment.circuit.body))  # of `each`
        self._further: float | None = None  # the work of each trajectory after the first
        self._has_batch, self.is_truncated, self._floor = False, False, 0.0
        self._loss, self._variance, self.bond = 0.0, 0.0, 1
        if self.raises_cap:
            self.cap = self.forecast.first_cap
            self.each, self.shot = self._under(self.cap).work, self._under(self.cap).shot

    def _under(self, cap: int | None) -> Forecast:
        assert self.forecast.under_cap is not None
        return self.forecast if cap is None else self.forecast.under_cap(cap)

    def _scaled(self, each: float, cap: int | None, other: int) -> float:
        """The work of a trajectory at another cap, if it grows as its bound does."""
        ratio, growth = self._under(other).work / self._under(cap).work, other / (cap or other)
        ratio, steepest = ratio if self.forecast.is_bound else growth, growth**_POWER
        return each * (min(ratio, steepest) if steepest > 1 else max(ratio, steepest))

    @property
    def repeats(self) -> float:
        if self._further is None:
            return super().repeats
        return 1 + (self.count - 1) * self._further / self.each

    def _sufficient(self) -> tuple[float, float]:
        if self.is_known:
            return self.each, self.shot
        return (self._bound.work, self._bound.shot) if self._bound else (math.inf, 0.0)

    def score_of(self, work: float) -> float:
        return super().score_of(work * self._quality + BRIEF * self.is_truncated)

    @property
    def _quality(self) -> float:
        """How much worse this unraveling's result is than its parent's, as a factor on the work.

        With a fixed number of trajectories, that is the ratio of the variances. Under a cap that
        was named, the ratio of the losses counts too.
        """
        parent, experiment, quality = self.parent, self.experiment, 1.0
        if not isinstance(parent, CappedCandidate):
            return quality
        if experiment.observables and experiment.precision is None:
            is_measured = self._variance and parent._variance
            guess = self.forecast.scatter / parent.forecast.scatter
            quality = self._variance / parent._variance if is_measured else guess
        if self._named is None or (self.is_known and not self._loss + parent._loss):
            return quality
        if self.is_known and parent.is_known:
            ratio = self._loss / parent._loss if parent._loss else math.inf
            return quality * min(max(ratio, 1 / _LESS_LOSSY), _LESS_LOSSY)
        is_sharper = self.forecast.errors < parent.forecast.errors  # than a weak measurement
        return quality * (_LESS_LOSSY if is_sharper else 1.0)

    @property
    def stake(self) -> float:
        return min(self.cost, 3 * self.sufficient_work * max(self._quality, 1.0))

    @property
    def stage(self) -> tuple[bool, int, float]:
        """How far its tries have come."""
        return self.is_known, self.rung.cap if self.rung else 0, self.tried

    def follow(self, ahead: "CappedCandidate") -> None:
        """Learn from a similar candidate whose tries have come further.

        Work tends to exceed its first estimates, so this one is expected to do no better until it
        has come as far. Before any try, it is taken to miss its forecast by the same factor.
        """
        self._floor = ahead.expected
        if self.spent or self.is_known:
            return
        factor = ahead.each / ahead._under(ahead.cap).work
        self.each = _UNTRIED * factor * self._under(self.cap).work
        self._guess_shot()
        if ahead.is_known and not self.parent:
            self._lower = self.each / _TRUSTED
        if factor > 1 and self._bound:
            self._bound = self.forecast._replace(work=_UNTRIED * factor * self.forecast.work)

    def _guess_shot(self) -> None:
        """A shot costs the square of a bond, where the evolution costs its cube."""
        bound = self._under(self.cap)
        self.shot = bound.shot * min(self.each / bound.work, 1.0) ** (2 / 3)

    def appraise(self) -> None:
        is_trusted = self.tried or self.rung or self.parent is None
        self.cost = self.score_of(self.sufficient_work) if is_trusted else math.inf
        may_truncate = self.raises_cap and not (self.is_known or self.is_truncated)
        expected = self.score_of(max(self.expected_work, self.hoped_work) + BRIEF * may_truncate)
        self.expected = min(max(expected, self._floor), self.cost)
        factor, size = self.method.prices.factor, self._batch_size
        if self.is_known:
            self.least = self.cost / _CLOSE / self.forecast.scatter
            self.step = factor * self.each * self.repeats * size / self.count or math.inf
        else:
            self.least = self.score_of(self.work_at(self._lower)) / self.forecast.scatter
            work = min(self.each, self._limit)
            step = self.building + _STARTING + factor * work
            self.step = step if self.each < math.inf else math.inf

    @property
    def nbytes(self) -> float:
        return self._under(self.bond if self.is_known and self.tried else self.cap).nbytes

    @property
    def expected_work(self) -> float:
        if self.is_known or not self.raises_cap or self.cap is None or self.each == math.inf:
            return self.work
        doublings: float = self.forecast.doublings
        if (rung := self.rung) is not None:
            doublings = math.log(rung.excess) / math.log(rung.fall) if rung.fall > 1 else math.inf
            doublings -= math.log2(self.cap / rung.cap)
        cap = self.cap << math.ceil(min(max(doublings, 0), _MOST_DOUBLINGS))
        return self.work_at(self._scaled(self.each, self.cap, cap), self._under(cap).shot)

    @property
    def is_out_of_memory(self) -> bool:
        return super().is_out_of_memory and self.rung is None

    @property
    def least_work(self) -> float:
        return self.work if self.is_known else self.work_at(self._lower)

    @property
    def hoped_work(self) -> float:
        if self.is_known or (rung := self.rung) is None:
            return self.work if self.is_known else max(self.expected_work, self._floor)
        # The error is convex in the logarithm of the cap, so it stays above its latest tangent.
        doublings = (1 - 1 / rung.excess) / (rung.fall - 1) if rung.fall > 1 else math.inf
        cap = max(rung.cap << math.ceil(min(max(doublings, 0), 30)), self.cap or 0)
        return self.work_at(self._scaled(rung.each, rung.cap, cap))

    @property
    def _limit(self) -> float:
        """That of the next trial of one trajectory."""
        if self.rung is not None or self.tries_whole_job or (self.raises_cap and self.cap == _LOOK):
            return max(GROWTH * self.tried, 2 * self.each)
        return max(GROWTH * self.tried, FIRST_TRIAL, self.building / GROWTH)

    @property
    def _batch_size(self) -> int:
        """That of a trial of several trajectories, or 0 if there is nothing to learn from one."""
        size, experiment = int(min(self.count / _BATCH_SHARE, _BATCHES[-1])), self.experiment
        size = size if size >= _BATCHES[0] or self.count < 8 * _BATCHES[0] else _BATCHES[0]
        is_open = experiment.shots in (0, experiment.trajectories) and not self.is_sampling_free
        has_trial = self.tried and not self._has_batch
        return size if has_trial and is_open and size in _BATCHES else 0

    @property
    def tries_whole_job(self) -> bool:
        shots = self.shot * self.experiment.shots if self.raises_cap else 0.0
        is_under_way = bool(self.tried or self.rung) and not self.is_known
        return is_under_way and self.repeats <= _FEW and shots <= self.each

    def take_try(self, limit: float = math.inf, cores: int = 1) -> None:
        size, self._floor = self._batch_size if self.is_known else 1, 0.0
        limit = min(limit, 4 * self.step if self.is_known else self._limit)
        # The first trajectories may run one by one, to be compared, and then share nothing.
        first = MOST_COMPARED if size > 1 and not (self.raises_cap and self._loss) else 0
        shots = (first + size) * (self.experiment.shots > 0 and size > 1)
        self.spent += self.building
        program = self.program.at_cap(self.cap)
        trial = program.trial(Batch(0, first + size, shots, first, size, cores=cores, limit=limit))
        self.spent += self.method.prices.factor * trial.spent
        outcome = None if trial.tally is None else Outcome(program.metadata, trial.tally, seed=0)
        if trial.least == math.inf:
            self.ran_out_of_memory()
        elif size > 1:
            self._note_batch(size, min(trial.least, 2 * limit), outcome)
        elif outcome is None:
            self._note_unfinished(limit, trial)
            is_first = self.raises_cap and not (self.rung or self.variant or self.parent)
            if is_first and self.cap != _LOOK and self.each > _LONG:
                self._move_to(_LOOK)
                self.tried = min(limit, self.each)
        else:
            self.tried, self.each, self.is_known = limit, trial.spent, True
        if outcome is not None:
            self._note_accuracy(outcome)
        self.appraise()

    def _note_unfinished(self, limit: float, trial: Trial) -> None:
        self.tried, self._lower = limit, trial.least
        guess = math.sqrt(trial.least * min(trial.most, _UNFINISHED * trial.least))
        most = self._under(self.cap).work if self.forecast.is_bound else math.inf
        self.each = max(min(guess, most), trial.least)
        self._guess_shot()
        if self._bound is not None and self._bound.work < self.each:
            self._bound = self._bound._replace(work=self.each)

    def _note_batch(self, size: int, work: float, outcome: Outcome | None) -> None:
        """Several trajectories show what they share, what shots cost, and how far they scatter."""
        is_telling = self.forecast.errors * size >= _TELLING
        forecast = 0.0 if is_telling else self.each * (self.repeats - 1) / self.count
        self._has_batch = True
        if outcome is None or outcome.tally.first or size >= MOST_COMPARED**2:
            self._further, self.shot = max((work - self.each) / (size - 1), forecast, 0.0), 0.0
        if outcome is None or not (is_telling and self.experiment.observables):
            return
        self._variance = size * float((outcome.expectation_values[1][-1] ** 2).mean())
        if extend := self.experiment.extend:
            with contextlib.suppress(ValueError):  # it needs more than any job may run
                self.count = max(extend(outcome), self.experiment.trajectories)

    @cached_property
    def _model(self) -> ErrorModel:
        return ErrorModel(self.experiment)

    def accepts(self, outcome: Outcome) -> bool:
        if not (self.raises_cap and self.cap):
            return True
        self.spent += self.method.prices.factor * outcome.tally.work
        if not self.is_known:  # a checkpoint's batches have counted no work
            self.each = outcome.tally.work / self.repeats or self.each
        return self._note_accuracy(outcome)

    def _note_accuracy(self, outcome: Outcome) -> bool:
        """Return whether a run at the present cap was accurate enough. If not, double the cap."""
        self._loss = 1 - outcome.truncation["cap_fidelity"]
        self.bond = outcome.tally.max_bond_dimension
        if self._further is None:
            self.shot = self._under(self.bond).shot
        if not self.raises_cap or self.cap is None:
            return True
        self.is_truncated |= self._loss > 0
        excess = max(self._model.excess(outcome), 1e-9)
        if not self._loss or (excess <= 1 and self.experiment.wants_lowest_cap):
            return True
        own, coarse = self._model.losses(outcome)
        self.rung = _Rung(self.cap, self.each, excess, coarse / own)
        # A flat spectrum needs all of its rank, and a cap above that costs no more.
        is_flat = self._model.largest_drop(outcome) > _FLAT
        factor = 4 if is_flat and self.method.bounds_truncation else 2
        self._move_to(max(factor * self.cap, self.forecast.first_cap))
        self.tried, self.is_known, self._has_batch, self._further = 0.0, False, False, None
        self.appraise()
        return False

    def _move_to(self, cap: int) -> None:
        each = self._scaled(self.each, self.cap, cap)
        self._lower = min(self.each, each) if self.rung else min(self._lower, each)
        self.cap, self.each, self.shot = cap, each, self._under(cap).shot

    def settle(self) -> None:
        """A cap that dropped nothing in the trials is lifted, for the sake of rare trajectories."""
        if not self.is_known:
            self.each, self.shot = self._sufficient()
        if not (self.is_known and self._loss):
            self.cap = self._named

    def overran(self, limit: float, trial: Trial | None) -> None:
        self.spent += self.method.prices.factor * limit
        self.is_known, self._further = False, None
        self._note_unfinished(limit, trial or Trial(limit, 2 * limit, math.inf))
        self.appraise()

    def ran_out_of_memory(self) -> None:
        """Lower caps than the one that failed are still open."""
        self._bound, self.is_known = None, False
        if self.raises_cap and self.cap is None:
            self.cap = 2 * self.rung.cap if self.rung else self.forecast.first_cap
            self.each = self._under(self.cap).work
        else:
            self.each = math.inf
        self.appraise()

    def within(self, budget: float) -> Compromise:
        if not self.raises_cap:
            return super().within(budget)._replace(cap=self._named)
        highest = self.cap or _CAPS[-1] if self.is_known or self.each == math.inf else _CAPS[-1]
        caps = [cap for cap in _CAPS if cap < highest + self.is_known]
        return min((self._within_at(budget, cap) for cap in caps), key=lambda each: each[:2])

    def _within_at(self, budget: float, cap: int) -> Compromise:
        """The error at a cap is judged by how it has fallen so far, if that is known."""
        each, excess = self._under(cap).work, 1e6 / cap
        if (rung := self.rung) is not None:
            each = self._scaled(rung.each, rung.cap, cap)
            excess = rung.excess * max(rung.fall, 1.1) ** math.log2(rung.cap / cap)
        if self.is_known:
            each = self._scaled(self.each, self.cap, cap)
            excess = 0.0 if cap == self.cap else excess
        found = self._compromise(budget, each, self._under(cap).shot)
        return found._replace(shortfall=math.hypot(found.shortfall, excess), cap=cap)


def candidate_class(forecast: Forecast) -> type[MethodCandidate]:
    """The kind of candidate that a forecast calls for."""
    if forecast.under_cap is not None:
        return CappedCandidate
    return ConvergingCandidate if forecast.budget < math.inf else MethodCandidate
