"""A method as a candidate for one experiment: whether it can run it, and how long it would take."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from qiskit_numu.linalg import costs
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.interface import Forecast, Method, Program
from qiskit_numu.methods.sharing import unshared
from qiskit_numu.results.batch import Batch

_VARIANCE = 0.1  # of a Pauli string's value between trajectories that have had an error
# An optimiser needs smooth values, so an estimator samples only if that is so many times quicker,
# and never if an exact value takes less than so many seconds.
_SAMPLING_PENALTY, _BRIEF = 10.0, 0.1
_LAST_RESORT = 600.0  # seconds; at a precision of 0, sampling counts as taking at least so long
_NAIVE_BENEFIT = 10.0  # structure that forecasts cannot see favours `naive` by up to so much


class Resources(NamedTuple):
    """Whether so many bytes fit, and the cores that a trial may use. Those change no choice."""

    fits: Callable[[float], bool]
    cores: int = 1


class Candidate:
    """Its figures are for one core.

    Attributes:
        tried: the longest trial so far, in counted seconds; infinite once one has been finished.
    """

    def __init__(self, method: Method, experiment: Experiment, resources: Resources) -> None:
        self.method, self.experiment, self.resources = method, experiment, resources
        self.tried = 0.0

    @cached_property
    def refusal(self) -> str | None:
        """Why it cannot give all that was asked for, if it cannot."""
        method, experiment = self.method, self.experiment
        if experiment.shots and experiment.source.lowered.has_counts and not method.gives_counts:
            return f"method={method.name!r} gives no counts, and the circuit has measurements."
        return method.refusal(experiment)

    def check_memory(self) -> bool:
        """Whether it can run and fits. This is put off, as the free memory is slow to read."""
        size = 0 if self.refusal else self.method.least_memory(self.experiment)[0]
        if size and not self.resources.fits(size):
            needs = f"needs 2^{math.log2(size):.0f} bytes"
            self.refusal = f"method={self.method.name!r} {needs}, which do not fit."
        return self.refusal is None

    @cached_property
    def forecasts(self) -> dict[str, Forecast]:
        """By unraveling."""
        return self.method.forecast(self.experiment)

    @cached_property
    def forecast(self) -> Forecast:
        """That of the quickest unraveling."""
        return min(self.forecasts.values(), key=self._total)

    @cached_property
    def seconds(self) -> float:
        """The time of the whole run as far as it is known, and else infinite."""
        return math.inf if self.forecast.is_least else self._total(self.forecast)

    @property
    def score(self) -> float:
        """`seconds`, with the penalty for an estimator's value that has sampling noise."""
        precision = self.experiment.precision
        if precision is None or self.forecast.is_certain:
            return self.seconds
        return max(_SAMPLING_PENALTY * self.seconds, _BRIEF if precision else _LAST_RESORT)

    def may_take(self, seconds: float) -> bool:
        """Whether a chain might take so long. Small circuits are spared the forecast."""
        lowered, size = self.experiment.source.lowered, self.method.site_size
        bond = float(size) ** min(lowered.num_qubits // 2, 30)
        most = 1e-9 * costs.gate(bond, size * bond, bond) * len(lowered.body)
        is_open = self.experiment.extend is not None
        return (is_open or most * self.experiment.trajectories > seconds) and self.seconds > seconds

    @property
    def least(self) -> float:
        """A time that it cannot beat, however low the entanglement."""
        forecast = self.forecast
        if forecast.is_least:
            return self._total(forecast)
        repeats = min(map(self._repeats, self.forecasts.values()))
        return forecast.setup + 1e-7 * len(self.experiment.circuit.body) * repeats

    @cached_property
    def program(self) -> Program:
        """The one that trials run."""
        named = self.experiment.source.settings.unraveling
        return self.method.compile(self.experiment, self._tried_with if named == "auto" else named)

    @property
    def repeats(self) -> float:
        """How many times longer than a trial the run is."""
        if self.forecast.is_least:
            return self.program.facts.parts
        return self._repeats(self._tried_forecast)

    def try_for(self, limit: float) -> None:
        """Count the work of one trajectory, and give up after so many seconds of it."""
        batch = Batch(0, 1, 0, 0, 1, share=False, cores=self.resources.cores)
        seconds = 1e-9 * self.program.count_work(batch, 1e9 * limit)
        forecast = self._tried_forecast
        if seconds == math.inf:
            self.tried, self.seconds = limit, max(self.seconds, 2 * limit * self.repeats)
            return
        share = seconds / forecast.seconds if seconds < forecast.seconds else 1.0
        shots = self.experiment.shots * forecast.shot * math.sqrt(share)
        self.tried, self.seconds = math.inf, seconds * self.repeats + shots

    @property
    def _tried_forecast(self) -> Forecast:
        return self.program.cost.forecast or self.forecasts[self._tried_with]

    @cached_property
    def _tried_with(self) -> str:
        def total(name: str) -> float:
            return self._total(self.forecasts[name]) / (_NAIVE_BENEFIT if name == "naive" else 1.0)

        return min(self.forecasts, key=total)

    def _total(self, forecast: Forecast) -> float:
        evolving = forecast.seconds * self._repeats(forecast)
        return forecast.setup + evolving + forecast.shot * self.experiment.shots

    def _repeats(self, forecast: Forecast) -> float:
        """The trajectories' worth of work, with as many as an estimator is likely to need."""
        if forecast.is_certain:
            return 1.0
        experiment, count = self.experiment, float(self.experiment.trajectories)
        if experiment.precision:
            weights = (sum(t.coefficient**2 for t in o if t.qubits) for o in experiment.observables)
            ratio = math.sqrt(max(weights)) / experiment.precision
            count = max(count, 2 * ratio, _VARIANCE * min(forecast.errors, 1.0) * ratio * ratio)
        return count * unshared(forecast.errors, int(min(count, 1e18)))
