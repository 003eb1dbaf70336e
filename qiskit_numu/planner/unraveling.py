"""Choosing the unraveling: the quickest, unless another is more accurate for its time."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.interface import Forecast, Program, TrialMonitor
from qiskit_numu.methods.sharing import unshared
from qiskit_numu.results.batch import Batch
from qiskit_numu.results.outcome import Outcome

_MARGIN = 1.15  # times within this factor of each other count as equal
_SEVERAL = 3.0  # how many times slower an unraveling may be for the sake of accuracy
_CLEARLY = 1.5  # the factor by which a trial's loss or variance must be lower to be believed
_TRAJECTORIES_PER_TRIAL = 32  # so that trials take a few percent of the run
_MAX_TRIALS = 4
_TRIAL_SECONDS = 0.25  # of estimated work
_LONG_RUN = 10.0  # seconds; from here on even `naive` is checked against a rival
_VARIANCE_TRIALS = range(12, 65)  # trajectories
_UNITAL_SCATTER = 6.0  # how much weak measurements raise a variance; under damping they hardly do
_TYPICAL_VARIANCE = 0.05  # of an expectation value between trajectories


def choose_unraveling(
    forecasts: dict[str, Forecast], experiment: Experiment, program_of: Callable[[str], Program]
) -> str:
    """Go by the forecasts. They assume a random circuit, so with enough trajectories, check.

    Structure that they cannot see, such as stabiliser states or small angles, favours `naive`.
    """
    if len(forecasts) <= 1:
        return next(iter(forecasts), "naive")
    contest = _Contest(forecasts, experiment.trajectories, program_of)
    best, cap = contest.quickest(), experiment.source.settings.max_bond_dimension
    may_bind = cap is not None and forecasts[best].bits > math.log2(cap)
    with contextlib.suppress(MemoryError):  # in a trial
        if may_bind and (accurate := contest.least_lossy(best)) is not None:
            return accurate
        if experiment.observables:
            needed = _TYPICAL_VARIANCE / experiment.precision**2 if experiment.precision else 0
            return contest.most_precise(best, max(experiment.trajectories, int(min(needed, 1e9))))
    return best


class _Contest:
    def __init__(
        self,
        forecasts: dict[str, Forecast],
        trajectories: int,
        program_of: Callable[[str], Program],
    ) -> None:
        self._forecasts, self._trajectories, self._program_of = forecasts, trajectories, program_of
        self._unshared = {name: unshared(f.errors, trajectories) for name, f in forecasts.items()}
        self._seconds = {name: f.seconds * self._unshared[name] for name, f in forecasts.items()}
        self._trials = min(trajectories // _TRAJECTORIES_PER_TRIAL, _MAX_TRIALS)

    def quickest(self) -> str:
        """The one that is expected to finish first."""
        forecasts, seconds = self._forecasts, self._seconds
        tied = [name for name in forecasts if seconds[name] <= _MARGIN * min(seconds.values())]
        best = min(tied, key=lambda name: forecasts[name].bits)  # it suffers least from a cap
        if "naive" in tied and forecasts["naive"].bits < forecasts[best].bits + 0.25:
            best = "naive"
        rival, is_long = self._rival(best), seconds[best] * self._trajectories >= _LONG_RUN
        if rival is None or (best == "naive" and not is_long):
            return best
        size = self._trials
        if size == 0 or size * forecasts[best].seconds > 4 * _TRIAL_SECONDS:
            if best == "naive" or forecasts[best].is_sure or not is_long:
                return best
            size = 1  # the forecast may be far too high, and then `naive` far quicker
        least = min(self._work(best, size, 1e9 * _TRIAL_SECONDS), 1e9 * _TRIAL_SECONDS)
        to_beat = least * self._unshared[best] / self._unshared[rival] / _MARGIN
        allowed = min(to_beat, 2e9 * _TRIAL_SECONDS)
        return rival if self._work(rival, size, allowed) < to_beat else best

    def least_lossy(self, quickest: str) -> str | None:
        """The one that drops the least at the cap, or None if the cap does not bind after all.

        That is a weak measurement: it thins the tail of the spectrum, which is what a cap cuts off.
        """
        forecasts, slowest = self._forecasts, _SEVERAL * self._seconds[quickest]
        weak = [k for k, f in forecasts.items() if f.errors == math.inf]
        weak = [name for name in weak if self._seconds[name] <= slowest]
        best = min(weak, key=lambda name: forecasts[name].bits, default=quickest)
        if best == quickest or forecasts[quickest].seconds > _TRIAL_SECONDS * max(self._trials, 1):
            return best
        loss = self._loss(quickest)
        if loss == 0.0:
            return None
        return best if self._trials == 0 or _CLEARLY * self._loss(best) < loss else quickest

    def most_precise(self, quickest: str, trajectories: int) -> str:
        """Of two, the one with the lower product of time and variance, by trials if they pay."""
        rival = self._rival(quickest)
        if rival is None:
            return quickest
        dearer = max(self._forecasts[name].seconds for name in (quickest, rival))
        size = min(trajectories // _TRAJECTORIES_PER_TRIAL, int(2 * _TRIAL_SECONDS / dearer))
        if size < _VARIANCE_TRIALS[0]:
            is_unital = "lookahead" not in self._forecasts  # it is on offer only for other noise
            is_close = self._seconds["naive"] <= _UNITAL_SCATTER * self._seconds[quickest]
            return "naive" if is_unital and is_close else quickest
        size, products = min(size, _VARIANCE_TRIALS[-1]), []
        for name in (quickest, rival):
            work = self._work(name, _MAX_TRIALS, 4e9 * _TRIAL_SECONDS * _MAX_TRIALS / size)
            if work == math.inf:
                return quickest
            stderr = self._outcome(name, size).expectation_values[1]
            products.append(work * self._unshared[name] * float(np.max(stderr)) ** 2)
        return rival if _CLEARLY * products[1] < products[0] else quickest

    def _rival(self, name: str) -> str | None:
        """`naive`, and for that the quickest other one, unless it is several times slower."""
        if name != "naive":
            return "naive"
        rival = min(
            (other for other in self._seconds if other != name), key=self._seconds.__getitem__
        )
        return rival if self._seconds[rival] <= _SEVERAL * self._seconds[name] else None

    def _work(self, name: str, size: int, budget: float) -> float:
        return self._program_of(name).count_work(_trial(size), budget)

    def _loss(self, name: str) -> float:
        return 1.0 - self._outcome(name, max(self._trials, 1)).truncation["cap_fidelity"]

    def _outcome(self, name: str, size: int) -> Outcome:
        program = self._program_of(name)
        return Outcome(program.facts, program.run(_trial(size), TrialMonitor()), seed=0)


def _trial(size: int) -> Batch:
    return Batch(0, size, 0, 0, size, share=False)
