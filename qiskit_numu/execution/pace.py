"""Warns of a job that will take long: first by its forecast, and then by its progress."""

import time
import warnings

from qiskit_numu.jit.activity import has_compiled_since
from qiskit_numu.planner.candidate import Candidate
from qiskit_numu.planner.messages import advice, duration, lacks_a_method

LONG = 60.0  # seconds
_AGAIN = 5.0  # a further warning needs so many times the seconds that the last one named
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
        self._start = time.monotonic()

    def expect(
        self, winner: Candidate, seconds: float, pieces: float, warning: str | None = None
    ) -> None:
        """Take the forecast for one core of work that divides into so many pieces."""
        self._winner = winner
        is_long = seconds / min(self._workers, pieces) > self._bar
        if is_long or (self._bar == LONG and lacks_a_method(winner)):
            self._warn(f"is forecast to take {duration(seconds)} on one core", seconds, warning)

    def observe(self, done: float, total: int, is_running: bool) -> None:
        """Take the trajectories' worth of work that is done. Compiling kernels is not running."""
        now = time.monotonic()
        if not (done or is_running) or has_compiled_since(self._start):
            self._start, self._first = now, None
        if self._first is None and done > 0:
            self._first = now, done
        if self._winner is None or now - self._start < _SETTLING:
            return
        elapsed, left = now - self._start, 0.0
        if self._first is not None and now - self._first[0] > _SETTLING and done > self._first[1]:
            left = (total - done) * (now - self._first[0]) / (done - self._first[1])
            if not self._winner.is_certain:  # later batches are larger, and share more
                left *= self._winner.repeats / self._winner.count
        if (left or elapsed) > self._bar:
            forecast = f"about {duration(left)} more" if left else "longer still"
            self._warn(f"has run for {duration(elapsed)}, and will take {forecast}", elapsed + left)

    def _warn(self, what: str, seconds: float, instead: str | None = None) -> None:
        assert self._winner is not None
        self._bar = _AGAIN * max(seconds, LONG)
        message = f"This job {what}, by method={self._winner.method.name!r}. {advice(self._winner)}"
        warnings.warn(instead or message, stacklevel=1)
