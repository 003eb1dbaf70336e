"""One way to run an experiment, and what its result is worth.

The search compares *scores*. A score is the work of the whole job, with a penalty on a result that
a user would like less: values that are sampled, or noise that is approximated. A *trial* is
the real program, run on one or a few trajectories and stopped at a limit of work.
"""

import math
from functools import cached_property
from typing import NamedTuple

from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import Method, Offer, Program, Trial, unshared
from qiskit_numu.machinery.prices import JOB, READING, SECOND, WORK_POWER
from qiskit_numu.machinery.search import Candidate
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import Batch

# An optimiser needs smooth values, so an estimator samples only if that is so many times quicker,
# and saves so much work. A user who names a precision accepts that much noise more readily.
_SAMPLING_PENALTY, _NAMED_PENALTY, BRIEF = 10.0, 2.0, 0.2 * SECOND
_PATIENCE = 600 * SECOND  # that a user would wait for a value that is as precise as was asked
SHORT = _SAMPLING_PENALTY * _PATIENCE  # the score of a value that falls short of its accuracy
_APPROXIMATING = 3.0  # how many times quicker a method must be, to approximate gates or noise
_LAST_RESORT = 3600 * SECOND  # that a user would wait to be spared a coarse approximation
FIRST_TRIAL, GROWTH = 0.004 * SECOND, 4.0  # the first limit, and the factor from each to the next
_VARIANCE = 0.1  # of a Pauli string's value between trajectories that have had an error


class Compromise(NamedTuple):
    """A run that fits into a time budget. Its error is `shortfall` times what was asked for."""

    shortfall: float
    work: float
    trajectories: int
    cap: int | None = None


class MethodCandidate(Candidate):
    """A method's offer, with one unraveling. `variant` is the number of the offer.

    Attributes:
        each: the counted work of one trajectory, as far as it is known.
        shot: that of one shot.
        count: the trajectories that the run is likely to take.
        handicap: a factor on its score.
        parent: the candidate that it is a small variation of, if any.
        cap: the cap that its next run has.
        is_known: whether `each` is a fact, and the run is known to be accurate enough.
        tried: the limit of work that a run has passed.
        planning: the work to forecast and compile it.
    """

    parent: "MethodCandidate | None" = None
    cap: int | None = None
    tried = planning = 0.0

    def __init__(
        self, method: Method, experiment: Experiment, offer: Offer, variant: int, unraveling: str
    ) -> None:
        self.method, self.experiment, self.offer = method, experiment, offer
        self.variant, self.unraveling, self.handicap = variant, unraveling, 1.0
        self.forecast = forecast = offer.forecasts[unraveling]
        self.each, self.shot, self.is_known = forecast.work, forecast.shot, forecast.needs_no_trial
        self.is_sampling_free = forecast.is_sampling_free
        self.count = self._likely_count()
        self._fixed = JOB + method.prices.start + READING * len(experiment.source.lowered.body)

    def appraise(self) -> None:
        """Bring the figures that the search compares up to date."""
        self.cost = self.expected = self.least = self.score_of(self.work)

    @cached_property
    def program(self) -> Program:
        """Compiled when it is first needed."""
        program = self.compile(self.experiment)
        self.is_sampling_free = program.metadata.is_sampling_free
        return program

    def compile(self, experiment: Experiment, unraveling: str | None = None) -> Program:
        """Compile an experiment in this way. An unraveling that the user named comes first."""
        named = experiment.source.settings.unraveling
        chosen = unraveling or self.unraveling
        return self.offer.compile(experiment, chosen if named == "auto" else named)

    @property
    def building(self) -> float:
        """The work that `program` has yet to take. A later offer shares nothing with the first."""
        return 0.0 if "program" in vars(self) else self.planning * (2 if self.variant else 1)

    @property
    def is_out_of_memory(self) -> bool:
        """Whether no run of it is left that might fit."""
        return self.each == self.cost == math.inf

    @property
    def is_short(self) -> bool:
        """Whether it would stop at its budget, short of the accuracy that was asked for."""
        return self.each > self.forecast.budget

    @property
    def repeats(self) -> float:
        """How many trajectories' worth of work the run takes, as some share their histories."""
        if self.is_sampling_free:
            return 1.0
        return self.count * unshared(self.forecast.errors, int(min(self.count, 1e18)))

    @property
    def work(self) -> float:
        """The best guess at the work of its next whole run."""
        return self.work_at(min(self.each, self.forecast.budget), self.shot)

    @property
    def stake(self) -> float:
        """A penalty buys more tries, but only so many."""
        least = _PATIENCE / 10 if self.forecast.coarseness > 1 else 0.0
        return min(self.cost, max(3 * self.sufficient_work, least))

    @property
    def sufficient_work(self) -> float:
        """That of the whole run which is known to suffice."""
        return self.work_at(*self._sufficient())

    @property
    def expected_work(self) -> float:
        """The best guess at the work of the job, with all the caps that it may yet need."""
        return self.work

    @property
    def nbytes(self) -> float:
        """The memory of one worker."""
        return self.forecast.nbytes

    @property
    def least_work(self) -> float:
        """What the job takes even at best."""
        return self.work

    @property
    def hoped_work(self) -> float:
        """What it takes if its error goes on falling as it has so far."""
        return self.least_work

    def _sufficient(self) -> tuple[float, float]:
        """The work of a trajectory and of a shot, in the run that is known to suffice."""
        return self.each, self.shot

    def work_at(self, each: float, shot: float = 0.0) -> float:
        """The work of the whole job, if a trajectory and a shot count so much."""
        shots, prices = self.experiment.shots, self.method.prices
        counted = self.forecast.setup + each * self.repeats + shot * shots
        once = self._fixed + self.planning + prices.sample * shots
        return once + self._tallying + prices.factor * counted

    @property
    def _tallying(self) -> float:
        """The work of adding up the values of all trajectories."""
        values = 0.0 if self.is_sampling_free else self.count * len(self.experiment.observables)
        return self.method.prices.sample * values

    def score_of(self, work: float) -> float:
        """The score of a job that takes so much work."""
        work, precision = self.handicap * work, self.experiment.precision
        if self.forecast.coarseness:
            least = _LAST_RESORT if self.forecast.coarseness > 1 else BRIEF
            work = max(_APPROXIMATING * work, least + work)
        if precision is None or self.is_sampling_free:
            return work
        is_named = precision and not self.experiment.budgeted
        penalty = _NAMED_PENALTY if is_named else _SAMPLING_PENALTY
        return max(penalty * work, BRIEF + work if precision else _PATIENCE)

    @property
    def tries_whole_job(self) -> bool:
        """Whether its next try is no cheaper than the job, which had better take its place."""
        return False

    def take_try(self, limit: float = math.inf, cores: int = 1) -> None:
        """Take the next try in this thread, with at most so much work."""
        raise NotImplementedError

    def settle(self) -> None:
        """Turn to the run that is known to suffice, which is about to start."""

    def accepts(self, outcome: Outcome) -> bool:
        """Take a finished run, and return whether it was accurate enough."""
        return True

    def overran(self, limit: float, trial: Trial | None) -> None:
        """Learn that a trajectory of the real run took more than a limit of counted work."""
        self.spent += self.method.prices.factor * limit
        self.tried, self.each = max(self.tried, limit), max(self.each, 2 * limit)
        self.appraise()

    def ran_out_of_memory(self) -> None:
        """Learn that a run did not fit."""
        self.each = self.cost = self.expected = self.least = self.step = math.inf

    def within(self, budget: float) -> Compromise:
        """The best run that takes no more than a budget of work, or else the shortest."""
        return self._compromise(budget, self.each, self.shot)

    def _compromise(self, budget: float, each: float, shot: float) -> Compromise:
        """Run fewer trajectories, which then share out the shots, if all would take too long."""
        work = self.work_at(each, shot)
        once = self.work_at(0.0, shot) - self._tallying
        has_counts = self.experiment.shots and self.experiment.circuit.has_counts
        if self.is_sampling_free or (has_counts and not shot) or not once < work < math.inf:
            return Compromise(1.0 if work <= budget else math.inf, work, math.ceil(self.count))
        single = self.method.prices.factor * each
        share = max(budget - once - single, 0.0) / (work - once)
        fewest = 1 if work > budget else math.ceil(self.count)
        count = max(int(min(share * self.count, 1e18)), fewest)
        shortfall = math.sqrt(max(self.count / count, 1.0)) if share or work <= budget else math.inf
        return Compromise(shortfall, min(work, max(budget, once + single)), count)

    def _likely_count(self) -> float:
        experiment, count = self.experiment, float(self.experiment.trajectories)
        if not experiment.precision or self.is_sampling_free:
            return count
        weights = (sum(t.coefficient**2 for t in o if t.qubits) for o in experiment.observables)
        ratio = math.sqrt(max(weights)) / experiment.precision
        variance = _VARIANCE * min(self.forecast.errors, 1.0) * self.forecast.scatter
        return max(count, 2 * ratio, variance * ratio * ratio)


class ConvergingCandidate(MethodCandidate):
    """A method that raises its own caps, within a budget. Its run reuses what its trials found."""

    _trial: Trial | None = None

    def appraise(self) -> None:
        least = self._trial.least if self._trial else self.each
        self.cost = self.score_of(self.work) if self.is_known and not self.is_short else SHORT
        self.expected = SHORT if self.is_short else self.score_of(self.work)
        self.least = self.score_of(self.work_at(least))
        is_over = self.is_known or least > self.forecast.budget
        limit = self.method.prices.factor * min(self._limit, max(self.each, FIRST_TRIAL))
        self.step = math.inf if is_over else self.building + limit

    @property
    def _limit(self) -> float:
        return max(GROWTH * self.tried, FIRST_TRIAL, self.building)

    @property
    def stake(self) -> float:
        return self.sufficient_work

    @property
    def expected_work(self) -> float:
        return self.work if self._trial else math.inf

    @property
    def least_work(self) -> float:
        least = self._trial.least if self._trial else self.each
        return self.work_at(min(least, self.forecast.budget))

    def _sufficient(self) -> tuple[float, float]:
        return min(self.each if self.is_known else math.inf, self.forecast.budget), 0.0

    def take_try(self, limit: float = math.inf, cores: int = 1) -> None:
        self.tried, building = min(self._limit, limit), self.building
        batch = Batch(0, 1, 0, 0, 1, cores=cores, limit=self.tried)
        self._trial = trial = self.program.trial(batch)
        self.spent += building + self.method.prices.factor * trial.spent
        self.each, self.is_known = trial.most, trial.is_finished
        self.appraise()

    def within(self, budget: float) -> Compromise:
        count = math.ceil(self.count)  # it samples nothing, so the budget takes none away
        ratio = self.work_at(self.each) / budget if self._trial else math.inf
        return Compromise(min(max(ratio, 1.0), 1e3) ** (1 / WORK_POWER), budget, count)
