"""Finding the candidate that will finish first. All trials of the planner are run from here.

The race repeats one step. It lists what it could still learn: another method's forecast, or a
longer trial of a candidate that might win. Of those that are cheap beside the time of the leader,
it takes the cheapest. Costs are counted work, so no clock has a say.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import Method
from qiskit_numu.machinery.prices import READING
from qiskit_numu.methods.registry import DENSE_FORMS
from qiskit_numu.planner.candidate import (
    LEAST_STEP,
    Candidate,
    candidates_for,
    candidates_of,
    methods_for,
    refusal,
)

PROMPT = 1.3  # seconds of planning, after which the method is settled
_FIRST_TRIAL, _GROWTH = 0.004, 4.0  # counted seconds, and the factor from each trial to the next
_SHARE, _SHARE_OF_ALL = 0.12, 0.2  # of the leader's time: for one candidate's trials, and for all
_LONG = 20.0  # seconds; such a forecast is checked even if nothing competes with it
_CLOSE = 4.0  # scores within this factor are compared by trials of several trajectories
_BATCH_SHARE, _BATCHES = 32, range(8, 1025)  # such a trial has a 32nd of them, within this range
_WORTH_A_LOOK = 0.05  # seconds; the least that a method is charged which seldom saves as much
_UNTRIED = 1.2  # a candidate without a trial must be forecast to beat a tried one by so much
_DELAY = 5.0  # how many times later a method is asked if it is unlikely to win
_SEARCH = 2.0  # what a search for more offers costs, in units of compiling
LEAST_LIMIT = 0.3  # seconds; no run is abandoned sooner


class Resources(NamedTuple):
    """Whether so many bytes fit, and the cores that a trial may use. Those change no choice."""

    fits: Callable[[float], bool]
    cores: int = 1


class _Step(NamedTuple):
    """Something to learn. The lowest `urgency` goes first."""

    urgency: float
    take: Callable[[], None]


class Race:
    """The candidates for one experiment.

    Attributes:
        waiting: the methods that have not been asked for a forecast, cheapest first.
        handicap: gives a further factor on each candidate's score.
        refusals: why a method cannot run the experiment.
    """

    def __init__(self, experiment: Experiment, resources: Resources) -> None:
        self.experiment, self._resources = experiment, resources
        self.waiting = sorted(methods_for(experiment), key=self._admission)
        self.candidates: list[Candidate] = []
        self.refusals: dict[Method, str] = {}
        self._has_rivals = len(self.waiting) > 1
        self._forecasting = READING * len(experiment.source.lowered.body)
        self.handicap: Callable[[Candidate], float] = lambda candidate: 1.0
        self._fitting: set[Method] = set()
        self._unsearched: dict[Method, Candidate] = {}

    @property
    def spent(self) -> float:
        """The seconds that reading the circuit, forecasts and trials have taken."""
        return self._forecasting + sum(each.spent for each in self.candidates)

    def leader(self) -> Candidate | None:
        """The candidate with the lowest score whose state fits into memory."""
        while (best := min(self.candidates, key=lambda each: each.score, default=None)) is not None:
            if self.check_memory(best.method):
                break
        return best

    def run(self, allowance: float, only: Method | None = None) -> Candidate | None:
        """Race, within so many seconds in all, and return the winner. `only` ends the rivalry."""
        while True:
            leader = self.leader()
            if only is not None:
                leader = min(self.of(only), key=lambda each: each.score)
            steps = self._steps(leader, allowance - self.spent, only)
            if (step := min(steps, key=lambda each: each.urgency, default=None)) is None:
                return leader
            step.take()

    def of(self, method: Method) -> list[Candidate]:
        """A method's candidates, which it is asked for if it has not been yet."""
        if method in self.waiting:
            self._admit(method)
        return [each for each in self.candidates if each.method is method]

    def check_memory(self, method: Method) -> bool:
        """Strike off a method whose state cannot fit. This is put off, as it is slow to find."""
        if method not in self._fitting and self._has_rivals:
            size = method.least_memory(self.experiment)[0] * (
                4 if method in DENSE_FORMS.values() else 1
            )
            if size and not self._resources.fits(size):
                self.strike_off(method, f"needs 2^{math.log2(size):.0f} bytes, which do not fit.")
        self._fitting.add(method)
        return method not in self.refusals

    def strike_off(self, method: Method, reason: str) -> None:
        """Take a method's candidates out of the race."""
        self._forecasting += sum(each.spent for each in self.of(method))
        self.candidates = [each for each in self.candidates if each.method is not method]
        self._unsearched.pop(method, None)
        self.refusals[method] = f"method={method.name!r} {reason}"

    def limit_for(self, winner: Candidate) -> float:
        """The counted seconds of a trajectory after which the run should yield to a rival."""
        if winner.is_measured or winner.forecast.needs_no_trial or winner.is_short:
            return math.inf
        rivals = [each for each in self.candidates if each is not winner]
        rival = min(rivals, key=lambda each: each.score, default=None)
        if rival is None and not (self.waiting or self._unsearched):
            return math.inf
        seconds = max(rival.seconds if rival else 0.0, 3 * winner.seconds, LEAST_LIMIT)
        return seconds / winner.repeats / winner.method.prices.work

    def firm_up(self, candidate: Candidate, allowance: float) -> None:
        """Spend up to so many more seconds on a better forecast of a candidate's time."""
        stop, price = self.spent + allowance, candidate.method.prices.work
        while candidate.method.has_trials and not candidate.has_batch:
            left = (stop - self.spent - candidate.compiling) / price
            if candidate.is_measured:
                return self._try_batch(candidate, candidate.count, left)
            if left < max(2 * candidate.tried, _FIRST_TRIAL) or candidate.least == math.inf:
                return
            candidate.try_one(left, self._resources.cores)

    def _admission(self, method: Method) -> float:
        """The seconds that asking a method is taken to cost, before the circuit has been cut."""
        experiment = self.experiment
        seconds = max(method.prices.start, method.planning(experiment.source.lowered))
        if method in DENSE_FORMS.values():
            return max(seconds, _WORTH_A_LOOK)
        # A chain seldom wins on values alone, and its trials are lost work.
        has_counts = experiment.shots and experiment.source.lowered.has_counts
        if method.seldom_wins and not has_counts:
            seconds = max(seconds, _WORTH_A_LOOK)
        is_unlikely = method.seldom_wins or (method.name in DENSE_FORMS and not has_counts)
        return seconds * (_DELAY if is_unlikely else 1.0)

    def _admit(self, method: Method) -> None:
        self.waiting.remove(method)
        if (reason := refusal(method, self.experiment)) is not None:
            self.refusals[method] = reason
            return
        self.candidates += (own := candidates_of(method, self.experiment))
        for each in own:
            each.handicap *= self.handicap(each)
        self._forecasting += method.planning(self.experiment.circuit) / 5
        if own[0].offer.more is not None:
            self._unsearched[method] = own[0]

    def search(self, method: Method) -> None:
        """Let a method look for more offers, if it has any that it has not looked for."""
        if (first := self._unsearched.pop(method, None)) and first.offer.more:
            number = self.of(method)[-1].variant + 1
            self.candidates += candidates_for(method, first.experiment, first.offer.more(), number)
            self._forecasting += _SEARCH * method.planning(first.experiment.circuit)

    def _steps(self, leader: Candidate | None, left: float, only: Method | None) -> Iterator[_Step]:
        if self.waiting and only is None:
            cost = self._admission(self.waiting[0])
            if leader is None or 2 * cost <= leader.score:
                yield _Step(cost * (leader is not None), lambda: self._admit(self.waiting[0]))
        if leader is None:
            return
        running = [each for each in self.candidates if only in (None, each.method)]
        is_contested = len(running) > 1 or self._unsearched or (self.waiting and only is None)
        stake = _stake(leader)
        for method, first in self._unsearched.items():
            cost = _SEARCH * (method.prices.start + method.planning(first.experiment.circuit))
            least = (
                method.prices.work * first.count * LEAST_STEP * len(first.experiment.circuit.body)
            )
            if only in (None, method) and cost < _SHARE * stake and least < stake:
                yield _Step(cost / 10, functools.partial(self.search, method))
        for_rivals = _SHARE_OF_ALL * stake - sum(c.spent for c in running if c is not leader)
        for candidate in running if is_contested or leader.seconds > _LONG else ():
            own = left if candidate is leader else min(left, for_rivals)
            if not candidate.is_measured:
                yield from self._longer_trial(candidate, leader, stake, own)
            elif not candidate.has_batch and _has_close_rival(candidate, leader, running):
                most = candidate.count / _BATCH_SHARE
                limit = min(own, _SHARE * stake) / candidate.method.prices.work
                if most >= _BATCHES[0] and limit >= 2 * candidate.each * _BATCHES[0]:
                    take = functools.partial(self._try_batch, candidate, most, limit)
                    yield _Step(min(limit, most * candidate.each), take)

    def _longer_trial(
        self, candidate: Candidate, leader: Candidate, stake: float, left: float
    ) -> Iterator[_Step]:
        """The next trial of one trajectory, if it could change the outcome and is cheap enough."""
        is_doubted = not candidate.forecast.needs_no_trial or (
            candidate is leader and stake > _LONG
        )
        if not (is_doubted and candidate.method.has_trials) or candidate.least == math.inf:
            return
        price, allowed = candidate.method.prices.work, _SHARE * stake
        doubt, enough = 1.0, math.inf
        limit = max(_GROWTH * candidate.tried, _FIRST_TRIAL, candidate.compiling)
        if candidate is not leader:
            if candidate.score_at(candidate.least) > leader.score or _waits(candidate, leader):
                return
            doubt = min(1 + math.log10(candidate.score / leader.score), 4.0)
            allowed = allowed / doubt - candidate.compiling
            enough = leader.score / candidate.repeats / price  # by then it has lost
            if candidate.method is leader.method and not leader.is_measured:
                doubt *= _GROWTH**2  # one finished trial tells more than many that are begun
        elif candidate.forecast.budget < math.inf:  # the run will make use of this trial's work
            allowed = math.inf
        else:  # the run will make use of its program
            allowed += (
                2 * candidate.method.planning(candidate.experiment.circuit) * bool(candidate.tried)
            )
        limit = min(
            limit, enough, min(allowed - candidate.spent, left - candidate.compiling) / price
        )
        if limit > max(2 * candidate.tried, min(_FIRST_TRIAL / 4, 2 * candidate.each, enough / 2)):
            take = functools.partial(self._try_one, candidate, limit)
            doubt *= _GROWTH**2 if candidate.is_alternative else 1.0  # it may need new kernels
            yield _Step(doubt * (candidate.compiling + price * limit), take)

    def _try_one(self, candidate: Candidate, limit: float) -> None:
        """If the forecast was too low, those of the method's untried candidates are so too."""
        candidate.try_one(limit, self._resources.cores)
        siblings = self.of(candidate.method)
        tried = sorted((each for each in siblings if each.trial), key=lambda each: each.score)
        for each in siblings:
            if not each.tried:
                kin = each.variant, each.offer.parent
                like = next((other for other in tried if other.variant in kin), tried[0])
                error = max(like.each / like.forecast.seconds, 1.0)
                each.each = _UNTRIED * error * each.forecast.seconds

    def _try_batch(self, candidate: Candidate, most: float, limit: float) -> None:
        experiment, each = candidate.experiment, candidate.each
        likely = each * candidate.repeats / candidate.count + candidate.forecast.shot + 1e-6
        size = int(min(most, (limit - each) / (2 * likely), _BATCHES[-1]))
        candidate.has_batch = True
        is_open = experiment.shots in (0, experiment.trajectories)
        if size >= _BATCHES[0] and is_open and (experiment.shots or not candidate.is_sampling_free):
            candidate.try_batch(size, limit)


def _stake(leader: Candidate) -> float:
    """The time that trials are weighed against. It errs low while the leader's own is unsure."""
    seconds = leader.seconds
    if leader.forecast.coarseness:
        return leader.score if leader.is_coarse else seconds
    if leader.trial is not None:
        seconds = min(seconds, 2 * leader.seconds_at(leader.least))
    return seconds * min(leader.score / leader.seconds, 3.0) if seconds < math.inf else 1e12


def _waits(candidate: Candidate, leader: Candidate) -> bool:
    """Whether it is a variation that is worth a trial only once it, or what it varies, leads."""
    if candidate.is_alternative:
        return True
    parent = candidate.offer.parent
    return parent is not None and (leader.method, leader.variant) != (candidate.method, parent)


def _has_close_rival(candidate: Candidate, leader: Candidate, running: list[Candidate]) -> bool:
    """Other orders of the same trajectories are no rivals here: they share and scatter alike."""
    close = [each for each in running if each.score <= _CLOSE * leader.score]
    kinds = {(each.method, each.unraveling, each.variant > 0) for each in close}
    return candidate in close and len(kinds) > 1
