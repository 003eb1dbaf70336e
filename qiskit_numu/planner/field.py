"""The candidates for one experiment, and the loop that takes the tries which the search picks.

Asking a method for its offers is a try too, so a short job never waits for the slower forecasts.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from qiskit_numu.frontend.saves import per_shot_save
from qiskit_numu.frontend.states import MAX_DRAWN_QUBITS, can_be_drawn
from qiskit_numu.machinery.errors import loosest_threshold
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment, Settings
from qiskit_numu.machinery.interface import Method, Offer
from qiskit_numu.machinery.prices import READING, SECOND
from qiskit_numu.machinery.search import SHARE, Candidate, Search
from qiskit_numu.methods.registry import DENSE_FORMS, METHODS
from qiskit_numu.planner.candidate import MethodCandidate
from qiskit_numu.planner.trials import CappedCandidate, candidate_class
from qiskit_numu.unravelings.interface import NEED_AN_MPS, RARE

PROMPT = 1.3 * SECOND  # of tries, for a choice that a user is waiting to hear
LEAST_LIMIT = 0.3 * SECOND  # no run is abandoned sooner
_LATER = 8.0  # how many times its expected work a run may take, before the others get more tries
_WORTH_A_LOOK = 0.05 * SECOND  # the least that a method is charged which seldom saves as much
_ASKING = 2 * SHARE  # as a delay: a method is asked if the job takes twice as long as that does
_UNLIKELY = 5.0  # how many times later a method is asked if it is unlikely to win
_DENSE_HANDICAP = 2.0  # an MPS that is named stays one, unless that doubles the time
_MARGIN = 1.15  # another unraveling must be so much quicker than the first
_SMALL_BOND = 8  # up to here, no unraveling saves as much as it costs


class Resources(NamedTuple):
    """What an experiment may use.

    Attributes:
        fits: says whether so many bytes do.
        cores: those that a trial may use. They change no choice.
        share: the experiment's share of its job's `time_budget`.
    """

    fits: Callable[[float], bool]
    cores: int = 1
    share: float = 1.0


class _Question(Candidate):
    """Offers that a method has not been asked for yet. `ask` does so, and returns its work."""

    def __init__(self, method: Method, ask: Callable[[], float], step: float, delay: float) -> None:
        self.method, self.ask, self.step, self.delay = method, ask, step, delay


class Field:
    """The ways to run one experiment.

    Args:
        methods: those that take part; by default all that its options allow.
        handicap: gives a further factor on each candidate's score.

    Attributes:
        budget: the experiment's share of `time_budget`, as work.
        is_decided: whether the latest `run` came to an end before its allowance did.
        trying: the candidate that it ended with, if its run is only a try.
        refusals: why a method cannot run the experiment.
    """

    def __init__(
        self,
        experiment: Experiment,
        resources: Resources,
        methods: list[Method] | None = None,
        handicap: Callable[[MethodCandidate], float] = lambda candidate: 1.0,
    ) -> None:
        self.experiment, self._resources, self._handicap = experiment, resources, handicap
        seconds = experiment.source.settings.time_budget or math.inf
        self.budget = seconds * SECOND * resources.share
        self.candidates: list[MethodCandidate] = []
        self.refusals: dict[Method, str] = {}
        methods = methods_for(experiment) if methods is None else methods
        self._unasked = {method: self._question_for(method) for method in methods}
        self._unsearched: dict[Method, _Question] = {}
        self._asking = READING * len(experiment.source.lowered.body)
        self._fitting = set(methods) if len(methods) == 1 else set()
        self._search, self.is_decided = Search(), False
        self.trying: MethodCandidate | None = None

    @property
    def spent(self) -> float:
        """The work that reading the circuit and all tries have taken."""
        return self._asking + sum(each.spent for each in self.candidates)

    @property
    def left(self) -> float:
        """What remains of the budget."""
        return self.budget - self.spent

    def run(self, allowance: float, is_for_a_run: bool = False) -> MethodCandidate | None:
        """Search until so much work is spent in all, and return the candidate that leads.

        For a run, no try is cut short, and the search stops at a try that is the whole job.
        """
        self.is_decided, self.trying = False, None
        while (chosen := self._search.next_try(self._contenders(), self.left)) is not None:
            left = allowance - self.spent
            if isinstance(chosen, _Question):
                chosen.spent = chosen.ask()
                self._asking += chosen.spent
                continue
            assert isinstance(chosen, MethodCandidate)
            if is_for_a_run and chosen.tries_whole_job:
                self.is_decided, self.trying = True, chosen
                return chosen
            limit = (left - chosen.building) / chosen.method.prices.factor
            if left <= 0 or (not is_for_a_run and limit <= 2 * chosen.tried and chosen.step > left):
                return self.favourite or self.in_hand()
            try:
                chosen.take_try(math.inf if is_for_a_run else limit, self._resources.cores)
            except MemoryError:  # while its program was being built
                if len(self.candidates) + len(self._unasked) == 1:
                    raise
                self.strike_off(chosen.method, "ran out of memory.")
            self.learn_from(chosen)
        while self._unasked and not self.in_hand():  # the budget does not even cover asking
            self.of(min(self._unasked, key=lambda each: self._unasked[each].step))
        self.is_decided = True
        return self.favourite or self.in_hand()

    def learn_from(self, tried: MethodCandidate) -> None:
        """Let each of a method's candidates follow the best of its kind that has come further."""
        capped = (each for each in self.candidates if type(each) is CappedCandidate)
        own = [each for each in capped if each.method is tried.method]
        informed = [each for each in own if each.spent and each.each < math.inf]
        for each in sorted(own, key=lambda each: each.stage, reverse=True):
            kin = [c for c in informed if c.forecast.is_bound == each.forecast.is_bound]
            if ahead := [c for c in kin if c.stage > each.stage]:
                each.follow(min(ahead, key=lambda other: other.expected))
            each.appraise()

    @property
    def favourite(self) -> MethodCandidate | None:
        """The candidate that is expected to beat the one in hand, if the search ended with one."""
        favourite = self._search.favourite
        return next((each for each in self.candidates if each is favourite), None)

    def in_hand(self) -> MethodCandidate | None:
        """The cheapest candidate that is known to suffice, and whose state fits into memory."""
        while (best := min(self.candidates, key=lambda each: each.cost, default=None)) is not None:
            if self.check_memory(best.method):
                break
        return best

    def limit_for(self, candidate: MethodCandidate) -> float:
        """The work after which a run of unknown length should stop, to let another be tried."""
        if candidate is self.trying and candidate is not self.favourite:
            return 3 * candidate.step
        later = _LATER * candidate.work
        turns = [
            later if each.step < math.inf else each.cost
            for each in (*self._unasked.values(), *self._unsearched.values(), *self.candidates)
            if each is not candidate
        ]
        return max(min(turns, default=math.inf), 3 * candidate.work, LEAST_LIMIT)

    def _contenders(self) -> list[Candidate]:
        """A variation of a candidate takes part only once that has led."""
        in_hand = self.in_hand()
        leader = self.favourite or in_hand
        contenders: list[Candidate] = [*self._unasked.values(), *self._unsearched.values()]
        contenders += [c for c in self.candidates if c.spent or c is in_hand or _is_due(c, leader)]
        is_alone = len(self.candidates) == 1 == len(contenders) and in_hand is not None
        if is_alone and in_hand and not in_hand.experiment.raises_cap:
            return contenders if in_hand.work > 10 * PROMPT and self.spent < PROMPT else []
        return contenders

    def of(self, method: Method) -> list[MethodCandidate]:
        """A method's candidates, which it is asked for if it has not been yet."""
        if method in self._unasked:
            self._asking += self._ask(method)
        return [each for each in self.candidates if each.method is method]

    def ask_all(self) -> None:
        """Ask every method that has not been asked, but for those that seldom win."""
        for method in [each for each in self._unasked if not each.seldom_wins]:
            self.of(method)

    def search_further(self, method: Method) -> None:
        """Let a method look for more offers, if it has any that it has not looked for."""
        if method in self._unsearched:
            self._asking += self._unsearched[method].ask()

    def check_memory(self, method: Method) -> bool:
        """Strike off a method whose state cannot fit. This is put off, as it is slow to find."""
        if method not in self._fitting:
            self._fitting.add(method)
            size = method.least_memory(self.experiment)[0]
            size *= 4 if method in DENSE_FORMS.values() else 1
            if size and not self._resources.fits(size):
                self.strike_off(method, f"needs 2^{math.log2(size):.0f} bytes, which do not fit.")
        return method not in self.refusals

    def strike_off(self, method: Method, reason: str) -> None:
        """Take a method's candidates out of the search."""
        self._asking += sum(each.spent for each in self.of(method))
        self.candidates = [each for each in self.candidates if each.method is not method]
        self._unsearched.pop(method, None)
        self.refusals[method] = f"method={method.name!r} {reason}"

    def _question_for(self, method: Method) -> _Question:
        """Asking is charged by the whole circuit, whose light cone has not been found yet."""
        lowered = self.experiment.source.lowered
        step, delay = max(method.prices.start, method.planning(lowered)), _ASKING
        has_counts = self.experiment.shots and lowered.has_counts
        if method in DENSE_FORMS.values() or (method.seldom_wins and not has_counts):
            step = max(step, _WORTH_A_LOOK)
        if method.seldom_wins or self._is_unlikely(method):
            delay *= _UNLIKELY
        return _Question(method, functools.partial(self._ask, method), step, delay)

    def _is_unlikely(self, method: Method) -> bool:
        """Under `automatic`, an MPS or MPDO seldom wins on values alone."""
        experiment = self.experiment
        has_counts = experiment.shots and experiment.source.lowered.has_counts
        is_automatic = experiment.source.settings.method == AUTOMATIC
        return method.truncates and method.gives_counts and is_automatic and not has_counts

    def _ask(self, method: Method) -> float:
        del self._unasked[method]
        if (reason := refusal(method, self.experiment)) is not None:
            self.refusals[method] = reason
            return 0.0
        experiment = self._experiment_for(method)
        self._enter(method, experiment, offers := method.offers(experiment))
        planning = method.planning(experiment.circuit)
        if (more := offers[0].more) is not None:

            def ask() -> float:
                del self._unsearched[method]
                self._enter(method, experiment, more())
                return 2 * planning

            step = 2 * (method.prices.start + planning)
            self._unsearched[method] = question = _Question(method, ask, step, 1)
            question.least = self.of(method)[0].least  # further offers share fewer histories
        return planning / 5

    def _experiment_for(self, method: Method) -> Experiment:
        """The experiment with the settings that are left open made to suit a method."""
        experiment, settings = self.experiment, self.experiment.source.settings
        if "pershot" in method.honours and experiment.source.sets_mixed_state:
            experiment = experiment.with_settings(draws_states=True)
        if method in DENSE_FORMS.values():
            return experiment.with_settings(float_precision="double")  # as an MPS has it
        if method.bounds_truncation and (settings.method == AUTOMATIC or settings.has_auto_cap):
            return experiment.with_settings(truncation_threshold=loosest_threshold(experiment))
        if self.budget < math.inf and not method.gives_counts:  # it divides the budget itself
            return experiment.with_settings(time_budget=(1 - SHARE) * self.budget / SECOND)
        return experiment

    def _enter(self, method: Method, experiment: Experiment, offers: list[Offer]) -> None:
        """Make a candidate of each offer, with each unraveling that is worth considering."""
        planning = method.planning(experiment.circuit)
        plain = {each.variant: each for each in reversed(self.of(method))}
        for variant, offer in enumerate(offers, len(plain)):
            for name in _unravelings(offer, experiment):
                kind = candidate_class(offer.forecasts[name])
                self.candidates.append(each := kind(method, experiment, offer, variant, name))
                each.handicap = _DENSE_HANDICAP if method in DENSE_FORMS.values() else 1.0
                each.planning = planning
                each.handicap *= self._handicap(each)
                is_unlikely = self._is_unlikely(method) or each.forecast.doublings > 1
                each.delay = 2.0 if is_unlikely else 1.0
                if plain.setdefault(variant, each) is not each:
                    each.parent = plain[variant]
                    each.handicap *= _MARGIN
                each.appraise()


def _is_due(candidate: MethodCandidate, leader: MethodCandidate | None) -> bool:
    """Whether an untried candidate takes part. Another unraveling must have something to gain."""
    parent = candidate.parent
    if parent is None or not parent.spent:
        return parent is None
    is_small = isinstance(parent, CappedCandidate) and parent.bond <= _SMALL_BOND
    is_small &= parent.is_known
    is_leading = leader is not None and parent in (leader, leader.parent)
    return is_leading and (bool(candidate.experiment.observables) or not is_small)


def _unravelings(offer: Offer, experiment: Experiment) -> list[str]:
    """All that an offer lists under `auto`. Else the one that is named, or the most like it."""
    named, listed = experiment.source.settings.unraveling, list(offer.forecasts)
    if named == "auto" or len(listed) == 1:
        return listed
    return [next(k for k in (listed[0] if named == RARE else named, "rotated") if k in listed)]


def methods_for(experiment: Experiment) -> list[Method]:
    """All under `automatic`. An MPS that is named and truncates nothing may also run densely."""
    settings = experiment.source.settings
    if settings.method == AUTOMATIC:
        return list(METHODS.values())
    method = METHODS[settings.method]
    if method.name not in DENSE_FORMS or not settings.may_rearrange or "states" in settings.record:
        return [method]
    fullest = method.site_size ** (len(experiment.circuit.active) // 2)
    keeps_all = fullest <= min(settings.max_bond_dimension or math.inf, 2**20)
    keeps_all &= settings.truncation_threshold <= Settings.truncation_threshold
    may_be_dense = keeps_all and settings.unraveling not in NEED_AN_MPS
    return [method, DENSE_FORMS[method.name]] if may_be_dense else [method]


def refusal(method: Method, experiment: Experiment) -> str | None:
    """Why a method cannot give all that was asked for, if it cannot."""
    lowered, settings = experiment.source.lowered, experiment.source.settings
    if experiment.source.saves_tableau and "tableau" not in method.honours:
        return f"method={method.name!r} has no save_stabilizer or save_clifford. 'stabilizer' has."
    for name in sorted(settings.records - method.records):
        able = " or ".join(repr(each.name) for each in METHODS.values() if name in each.records)
        option = "`regions`" if name == "region_entropy" else repr(name)
        return f"method={method.name!r} cannot record {option}. Use method={able}."
    is_drawn = not experiment.source.sets_mixed_state or can_be_drawn(lowered.body)
    if "pershot" in method.honours and not is_drawn:
        return (
            f"method={method.name!r} draws trajectories from a mixed state only if it is a product "
            f"of states of up to {MAX_DRAWN_QUBITS} qubits. Use method='mpdo'."
        )
    if settings.method != AUTOMATIC:
        return method.refusal(experiment)
    bond = 2 ** min(lowered.num_qubits // 2, 62)
    asked = {
        "entanglement_samples": settings.entanglement_samples > 0,
        "max_bond_dimension": (settings.max_bond_dimension or bond) < bond,
        "trajectories": not settings.free.trajectories,
        "pershot": per_shot_save(lowered) is not None or bool(settings.records and is_drawn),
        "unraveling": settings.unraveling != "auto",
        f"unraveling={settings.unraveling}": settings.unraveling in NEED_AN_MPS,
    }
    for option, is_asked in asked.items():
        if is_asked and option not in method.honours:
            return f"method={method.name!r} cannot honour `{option}`."
    if experiment.shots and lowered.has_counts and not method.gives_counts:
        return f"method={method.name!r} gives no counts, and the circuit has measurements."
    return method.refusal(experiment)
