"""One way to run an experiment, and what its forecast and its trials say of its time.

Which methods may run an experiment, and the candidates that each of them puts up.
"""

import contextlib
import math
from functools import cached_property

from qiskit_numu.frontend.saves import per_shot_save, requests_of
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment, Settings
from qiskit_numu.machinery.interface import Forecast, Method, Offer, Program, Trial, unshared
from qiskit_numu.machinery.prices import JOB, READING
from qiskit_numu.methods.registry import DENSE_FORMS, METHODS
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import Batch
from qiskit_numu.unravelings.interface import NEED_AN_MPS, RARE

# An optimiser needs smooth values, so an estimator samples only if that is so many times quicker,
# and saves so many seconds. A user who names a precision accepts that much noise more readily.
_SAMPLING_PENALTY, _NAMED_PENALTY, _BRIEF = 10.0, 2.0, 0.2
_PATIENCE = 600.0  # seconds that a user would wait for a value that is as precise as was asked
_APPROXIMATING = 3.0  # how many times quicker a method must be, to approximate gates or noise
_LAST_RESORT = 3600.0  # seconds that a user would wait to be spared a coarse approximation
_VARIANCE = 0.1  # of a Pauli string's value between trajectories that have had an error
_TELLING = 3  # errors, that a trial must expect to meet before its figures replace the forecast's
_UNFINISHED = 30.0  # the most that the rest of a trial is taken to grow, beyond a steady rate
_MOST_CUT = 10.0  # the factor by which an unfinished trial may lower a forecast
LEAST_STEP = 1.5e-8  # counted seconds for an operation, however low the entanglement
SEVERAL = 3.0  # how many times slower an unraveling may be, to lose less at a cap
_LOOSEST = 1e-6  # threshold
_DENSE_HANDICAP = 2.0  # a chain that is named stays one, unless that doubles the time
_NAIVE_MARGIN = 1.15  # another unraveling must be so much quicker than `naive`


class Candidate:
    """A method's offer, with one unraveling. `variant` is the number of the offer.

    Attributes:
        each: the counted seconds of one trajectory, as far as they are known.
        least: a lower bound on them.
        trial: the latest one of a single trajectory.
        tried: the counted seconds that this was allowed.
        has_batch: whether several trajectories have been tried together.
        spent: the seconds of all its trials.
        handicap: a factor on its score.
    """

    def __init__(
        self, method: Method, experiment: Experiment, offer: Offer, variant: int, unraveling: str
    ) -> None:
        self.method, self.experiment, self.offer = method, experiment, offer
        self.variant, self.unraveling = variant, unraveling
        self.forecast = forecast = offer.forecasts[unraveling]
        self.each, self.is_sampling_free = forecast.seconds, forecast.is_sampling_free
        self.least = min(self.each, LEAST_STEP * len(experiment.circuit.body))
        self.trial: Trial | None = None
        self.tried, self.spent, self.handicap, self.has_batch = 0.0, 0.0, 1.0, False
        self._further: float | None = None  # counted seconds for each trajectory after the first
        self._count = self._likely_count()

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
    def compiling(self) -> float:
        """The seconds that `program` has yet to take."""
        factor = 2.0 if self.variant else 1.0  # a variation shares nothing with the first offer
        return (
            0.0
            if "program" in vars(self)
            else factor * self.method.planning(self.experiment.circuit)
        )

    @property
    def is_alternative(self) -> bool:
        """Whether `auto` has put it up beside the plain unraveling of its offer."""
        is_free = self.experiment.source.settings.unraveling == "auto"
        return is_free and self.unraveling != next(iter(self.offer.forecasts))

    @property
    def is_measured(self) -> bool:
        """Whether a trial has been finished."""
        return self.trial is not None and self.trial.is_finished

    @property
    def is_short(self) -> bool:
        """Whether it would stop at its budget, short of the accuracy that was asked for."""
        return self.each > self.forecast.budget

    @property
    def is_coarse(self) -> bool:
        """Whether it approximates gates or noise by more than is tolerable."""
        return self.forecast.coarseness > 1

    @property
    def count(self) -> float:
        """The trajectories that the run is likely to take."""
        return self.experiment.trajectories if self.is_sampling_free else self._count

    @property
    def repeats(self) -> float:
        """How many trajectories' worth of work they are, as some share their histories."""
        if self.is_sampling_free:
            return 1.0
        return self.count * unshared(self.forecast.errors, int(min(self.count, 1e18)))

    @property
    def seconds(self) -> float:
        """The time of the whole run on one core."""
        return self.seconds_at(min(self.each, self.forecast.budget))

    @property
    def score(self) -> float:
        """The time, with a penalty for values that are noisy or fall short. The lowest wins."""
        return _SAMPLING_PENALTY * _PATIENCE if self.is_short else self.score_at(self.each)

    def work_at(self, each: float) -> float:
        """The counted seconds of the whole run, if one trajectory takes so many."""
        forecast = self.forecast
        if self._further is not None:
            return each + self._further * (self.count - 1)
        # A shot costs the square of a bond, where the evolution costs its cube.
        scale = (each / forecast.seconds) ** (2 / 3) if 0 < each < forecast.seconds else 1.0
        return each * self.repeats + scale * forecast.shot * self.experiment.shots

    def seconds_at(self, each: float) -> float:
        """Likewise for `seconds`."""
        experiment, prices = self.experiment, self.method.prices
        values = 0.0 if self.is_sampling_free else self.count * len(experiment.observables)
        fixed = JOB + prices.start + READING * len(experiment.source.lowered.body)
        fixed += self.method.planning(experiment.circuit) + prices.sample * (
            experiment.shots + values
        )
        return fixed + prices.work * (self.forecast.setup + self.work_at(each))

    def score_at(self, each: float) -> float:
        """Likewise for `score`."""
        seconds, precision = self.handicap * self.seconds_at(each), self.experiment.precision
        if self.forecast.coarseness:
            least = _LAST_RESORT if self.is_coarse else _BRIEF
            seconds = max(_APPROXIMATING * seconds, least + seconds)
        if precision is None or self.is_sampling_free:
            return seconds
        penalty = (
            _NAMED_PENALTY if precision and not self.experiment.budgeted else _SAMPLING_PENALTY
        )
        return max(penalty * seconds, _BRIEF + seconds if precision else _PATIENCE)

    def try_one(self, limit: float, cores: int) -> None:
        """Run one trajectory, and give up after so many counted seconds."""
        batch = Batch(0, 1, 0, 0, 1, share=False, cores=cores, limit=1e9 * limit)
        self.trial = trial = self._try(batch)
        self.tried, self.least = limit, trial.least
        lowest = math.sqrt(trial.least * min(trial.most, _UNFINISHED * trial.least))
        is_modelled = self.forecast.budget == math.inf  # else its forecast is only a lower bound
        # Bonds may stay small for as long as a trial lasts, and only then begin to grow.
        most = max(trial.most, 0.0 if trial.is_finished else self.forecast.seconds / _MOST_CUT)
        self.each = min(max(self.forecast.seconds, lowest), most) if is_modelled else trial.most

    def try_batch(self, size: int, limit: float) -> None:
        """Run several, to see what they share, what their shots cost and how far they scatter."""
        self.has_batch, shots = True, size * (self.experiment.shots > 0)
        trial = self._try(Batch(0, size, shots, 0, size, limit=1e9 * limit))
        further = (min(trial.least, 2 * limit) - self.each) / (size - 1)
        is_telling = self.is_sampling_free or self.forecast.errors * size >= _TELLING
        forecast = 0.0 if is_telling else self.each * (self.repeats - 1) / self.count
        self._further = max(further, forecast, 0.0)
        if trial.tally is not None and (extend := self.experiment.extend) and is_telling:
            with contextlib.suppress(ValueError):  # it needs more than any job may run
                needed = extend(Outcome(self.program.metadata, trial.tally, seed=0))
                self._count = max(needed, self.experiment.trajectories)

    def overran(self, limit: float) -> None:
        """Learn that the real run took more than so many counted seconds for a trajectory."""
        self.tried, self.least = max(self.tried, limit), 2 * limit
        self.each, self._further = max(self.each, self.least), None

    def _try(self, batch: Batch) -> Trial:
        self.spent += self.compiling
        trial = self.program.trial(batch)
        self.spent += self.method.prices.work * trial.spent
        return trial

    def _likely_count(self) -> float:
        experiment, count = self.experiment, float(self.experiment.trajectories)
        if not experiment.precision:
            return count
        weights = (sum(t.coefficient**2 for t in o if t.qubits) for o in experiment.observables)
        ratio = math.sqrt(max(weights)) / experiment.precision
        variance = _VARIANCE * min(self.forecast.errors, 1.0) * self.forecast.scatter
        return max(count, 2 * ratio, variance * ratio * ratio)


def methods_for(experiment: Experiment) -> list[Method]:
    """All under `automatic`. A chain that is named and truncates nothing may also run unsplit."""
    settings = experiment.source.settings
    if settings.method == AUTOMATIC:
        return list(METHODS.values())
    method = METHODS[settings.method]
    if method.name not in DENSE_FORMS or not settings.may_rearrange:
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
    if settings.method != AUTOMATIC:
        return method.refusal(experiment)
    bond = 2 ** min(lowered.num_qubits // 2, 62)
    asked = {
        "entanglement_samples": settings.entanglement_samples > 0,
        "max_bond_dimension": (settings.max_bond_dimension or bond) < bond,
        "trajectories": not settings.free.trajectories,
        "pershot": per_shot_save(lowered) is not None,
        "unraveling": settings.unraveling != "auto",
        f"unraveling={settings.unraveling}": settings.unraveling in NEED_AN_MPS,
    }
    for option, is_asked in asked.items():
        if is_asked and option not in method.honours:
            return f"method={method.name!r} cannot honour `{option}`."
    if experiment.shots and lowered.has_counts and not method.gives_counts:
        return f"method={method.name!r} gives no counts, and the circuit has measurements."
    return method.refusal(experiment)


def candidates_of(method: Method, experiment: Experiment) -> list[Candidate]:
    """One for each of a method's offers, with each unraveling that is worth considering."""
    settings = experiment.source.settings
    if settings.method == AUTOMATIC and method.bounds_truncation:
        experiment = experiment.with_settings(truncation_threshold=_loosest_threshold(experiment))
    elif method in DENSE_FORMS.values():
        experiment = experiment.with_settings(float_precision="double")  # as the chain's is
    return candidates_for(method, experiment, method.offers(experiment), 0)


def candidates_for(
    method: Method, experiment: Experiment, offers: list[Offer], first: int
) -> list[Candidate]:
    """Likewise for some offers, which are numbered from `first`."""
    candidates, is_averaged = [], experiment.observables and experiment.precision is None
    for variant, offer in enumerate(offers, first):
        for name in _unravelings(offer.forecasts, experiment):
            candidates.append(each := Candidate(method, experiment, offer, variant, name))
            each.handicap = _DENSE_HANDICAP if method in DENSE_FORMS.values() else 1.0
            if each.is_alternative:
                each.handicap *= _NAIVE_MARGIN * (each.forecast.scatter if is_averaged else 1.0)
    return candidates


def _unravelings(forecasts: dict[str, Forecast], experiment: Experiment) -> list[str]:
    """The one that is named; or else the plain one, and the quickest other one.

    Forecasts assume a random circuit. Any structure that they cannot see favours `naive`.
    """
    named, count = experiment.source.settings.unraveling, experiment.trajectories
    if len(forecasts) == 1:
        return list(forecasts)
    plain = next(iter(forecasts))
    if named != "auto":
        return [
            next(
                k for k in (plain if named == RARE else named, "numu", "rotated") if k in forecasts
            )
        ]
    seconds = {
        name: each.seconds * unshared(each.errors, count) for name, each in forecasts.items()
    }
    other = min(forecasts.keys() - {plain}, key=lambda name: (seconds[name], name))
    return [plain, other] if seconds[other] <= SEVERAL * seconds[plain] else [plain]


def _loosest_threshold(experiment: Experiment) -> float:
    """All splits together may drop a tenth of the square of an error.

    That is the error of sampling, or the target of the expectation values if that is less.
    """
    lowered, settings = experiment.source.lowered, experiment.source.settings
    is_exact = experiment.tolerated == 0 or settings.entanglement_samples
    if not settings.free.threshold or is_exact or any(requests_of(lowered)):
        return settings.truncation_threshold
    errors = [1 / math.sqrt(experiment.shots or 1)]
    for observable in experiment.observables:
        size = sum(abs(term.coefficient) for term in observable if term.qubits)
        errors.append(experiment.target_error / (size or 1.0))
    allowed = max(0.1 * min(errors) ** 2 / (1 + len(lowered.body)), settings.truncation_threshold)
    return min(10.0 ** round(math.log10(allowed)), _LOOSEST)
