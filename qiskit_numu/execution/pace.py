"""Warns of a job that will take long: first by its forecast, and then by its progress."""

import time
import warnings

from qiskit_numu.planner.candidate import Candidate
from qiskit_numu.planner.messages import advice, duration

LONG = 60.0  # seconds
_OVERRUN, _NOTICEABLE = 5.0, 20.0  # a factor over the forecast, and the seconds that it must reach
_SETTLING = 1.5  # seconds of progress, before their rate is believed


class Pace:
    """It reads the clock, and so has no say in how a job runs.

    Args:
        told: whether the user has heard already that the job is long.
    """

    def __init__(self, workers: int, told: bool) -> None:
        self._workers, self._bar = workers, float("inf") if told else LONG
        self._winner: Candidate | None = None
        self._first: tuple[float, float] | None = None  # the time and the progress when it began
        self._start, self._expected = time.monotonic(), 0.0

    def expect(self, winner: Candidate, seconds: float, count: int) -> None:
        """Take an experiment's forecast for one core. The job has `count` of its circuit left."""
        self._winner = winner
        self._expected = max(self._expected, count * seconds)
        if count * seconds / min(self._workers, count * winner.count) > self._bar:
            forecast = f"{duration(count * seconds)} on one core"
            self._warn(f"is forecast to take {forecast}", count * seconds)

    def observe(self, done: float, total: int) -> None:
        """Take the trajectories' worth of work that is done."""
        now = time.monotonic()
        if self._first is None and done > 0:
            self._first = now, done
        if self._winner is None or now - self._start < _SETTLING:
            return
        elapsed, left = now - self._start, 0.0
        if self._first is not None and now - self._first[0] > _SETTLING and done > self._first[1]:
            left = (total - done) * (now - self._first[0]) / (done - self._first[1])
            if not self._winner.is_certain:  # later batches are larger, and share more
                left *= self._winner.repeats / self._winner.count
        if elapsed + left > min(self._bar, max(_OVERRUN * self._expected, _NOTICEABLE)):
            forecast = f"about {duration(left)} more" if left else "longer still"
            self._warn(f"has run for {duration(elapsed)}, and will take {forecast}", elapsed + left)

    def _warn(self, what: str, seconds: float) -> None:
        assert self._winner is not None
        self._expected, self._bar = max(self._expected, seconds), _OVERRUN * max(seconds, LONG)
        method = self._winner.method.name
        warnings.warn(
            f"This job {what}, by method={method!r}. {advice(self._winner)}", stacklevel=1
        )
