"""Telling the user how a job goes: the progress bar, and the warning that it will take long."""

import contextlib
import importlib.util
import sys
import time
import warnings
from typing import Any

from qiskit_numu.jit.cache import has_compiled_since
from qiskit_numu.machinery.interface import Peak
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.planner.candidate import MethodCandidate
from qiskit_numu.planner.messages import advice, duration, lacks_a_method

_DELAY_SECONDS = 2.0
_FORMAT = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} {unit} [{elapsed}<{remaining}{postfix}]"
_STYLE = {"unit": "trajectories", "bar_format": _FORMAT, "smoothing": 0, "miniters": 0}
_LOST_TERMINAL = OSError, ValueError, AttributeError  # these must not end a long run
LONG = 60.0  # seconds
_AGAIN = 5.0  # a further warning needs so many times the seconds that the last one named
_SETTLING = 1.5  # seconds of progress, before their rate is believed


class Progress:
    """A tqdm bar that is made only when it is to show, so that short jobs pay nothing for it.

    Args:
        wanted: the option `progress`. With None, the bar appears after two seconds, and only in a
            terminal or a notebook.
        initial: the trajectories that came from a checkpoint.
    """

    def __init__(self, wanted: bool | None, initial: int) -> None:
        self._wanted, self._initial = wanted, initial
        self._start = time.monotonic()
        self._bar: Any = None

    def show(self, done: float, total: int, peak: Peak | None, is_last: bool = False) -> None:
        """Bring the bar up to date, and close it if this is its last state."""
        waited = time.monotonic() - self._start
        with contextlib.suppress(*_LOST_TERMINAL):
            if self._wanted is None and waited > _DELAY_SECONDS:
                self._wanted = is_watched()
            if self._wanted and self._bar is None:
                widget = _in_notebook() and importlib.util.find_spec("ipywidgets") is not None
                tqdm = importlib.import_module("tqdm.notebook" if widget else "tqdm").tqdm
                self._bar = tqdm(total=total, initial=self._initial, **_STYLE)
                self._bar.start_t -= waited
            if (bar := self._bar) is not None:
                bar.total, bar.postfix = total, f"largest {peak.name} {peak.size}" if peak else ""
                bar.update(min(done, total) - bar.n)
                if is_last:
                    bar.close()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def is_watched() -> bool:
    """Whether a user is likely to see what is printed: in a notebook or a terminal."""
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class Pace:
    """Warns of a long job. It reads the clock, and so has no say in how the job runs."""

    def __init__(self, workers: int) -> None:
        self._workers, self._bar = workers, LONG
        self._winner: MethodCandidate | None = None
        self._first: tuple[float, float] | None = None  # the time and the progress when it began
        self._start = time.monotonic()
        self._most = 0  # of the total, which shrinks where a circuit needs no sampling

    def expect(
        self, winner: MethodCandidate, work: float, pieces: float, warning: str | None = None
    ) -> None:
        """Take the forecast for one core of work that divides into so many pieces."""
        self._winner, seconds = winner, work / SECOND
        is_long = seconds / min(self._workers, pieces) > self._bar
        if is_long or (self._bar == LONG and lacks_a_method(winner)):
            forecast = "at least " * (not winner.is_known) + duration(seconds)
            self._warn(f"is forecast to take {forecast} on one core", seconds, warning)

    def observe(self, done: float, total: int, is_running: bool) -> None:
        """Take the trajectories' worth of work that is done. Compiling kernels is not running."""
        now, self._most = time.monotonic(), max(self._most, total)
        done, total = done + self._most - total, self._most  # what is not needed counts as done
        if not (done or is_running) or has_compiled_since(self._start):
            self._start, self._first = now, None
        if self._first is None and done > 0:
            self._first = now, done
        if self._winner is None or now - self._start < _SETTLING:
            return
        elapsed, left = now - self._start, 0.0
        if self._first is not None and now - self._first[0] > _SETTLING and done > self._first[1]:
            left = (total - done) * (now - self._first[0]) / (done - self._first[1])
            if not self._winner.is_sampling_free:  # later batches are larger, and share more
                left *= self._winner.repeats / self._winner.count
        if (left or elapsed) > self._bar:
            forecast = f"about {duration(left)} more" if left else "longer still"
            self._warn(f"has run for {duration(elapsed)}, and will take {forecast}", elapsed + left)

    def _warn(self, what: str, seconds: float, instead: str | None = None) -> None:
        assert self._winner is not None
        self._bar = _AGAIN * max(seconds, LONG)
        message = f"This job {what}, by method={self._winner.method.name!r}. {advice(self._winner)}"
        warnings.warn(instead or message, stacklevel=1)
