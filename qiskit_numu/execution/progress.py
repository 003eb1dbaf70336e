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
_REDRAW_SECONDS = 0.2
_FORMAT = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} {unit} [{elapsed}<{remaining}{postfix}]"
LONG = 60.0  # seconds
_AGAIN = 5.0  # a further warning needs so many times the seconds that the last one named
_SETTLING = 1.5  # seconds of progress, before their rate is believed


class Progress:
    """A bar that costs nothing until it shows.

    Args:
        wanted: the option `progress`. With None, the bar appears after two seconds, and only in a
            terminal or a notebook.
        initial: the trajectories that came from a checkpoint.
    """

    def __init__(self, wanted: bool | None, initial: int) -> None:
        self._wanted = wanted
        self._initial = initial
        self._start = time.monotonic()
        self._next = self._start + (0 if wanted else _DELAY_SECONDS)
        self._bar: Any = None

    @property
    def due(self) -> bool:
        """Whether it is time to call `show`."""
        return self._wanted is not False and time.monotonic() >= self._next

    def show(self, done: float, total: int, peak: Peak | None) -> None:
        """Draw the bar, if there is anywhere to draw it."""
        self._next = time.monotonic() + _REDRAW_SECONDS
        try:
            if self._wanted is None:
                self._wanted = is_watched()
            if not self._wanted:
                return
            if self._bar is None:
                self._bar = self._open(total)
            self._bar.total, self._bar.n = total, min(done, total)
            self._bar.set_postfix_str(f"largest {peak.name} {peak.size}" if peak else "")
        except (OSError, ValueError, AttributeError):  # a lost terminal must not end a long run
            self._wanted = False

    def close(self, done: float, total: int, peak: Peak | None) -> None:
        """Leave the bar, if there is one, at its last state."""
        if self._bar is not None:
            self.show(done, total, peak)
            with contextlib.suppress(OSError, ValueError):
                self._bar.close()

    def _open(self, total: int) -> Any:
        widget = _in_notebook() and importlib.util.find_spec("ipywidgets") is not None
        tqdm = importlib.import_module("tqdm.notebook" if widget else "tqdm").tqdm
        style = {"unit": "trajectories", "bar_format": _FORMAT, "smoothing": 0}
        bar = tqdm(total=total, initial=self._initial, **style)
        bar.start_t -= time.monotonic() - self._start
        return bar


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def is_watched() -> bool:
    """Whether a user is likely to see what is printed: in a notebook or a terminal."""
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class Pace:
    """It reads the clock, and so has no say in how a job runs.

    Args:
        told: whether the user has heard already that the job is long.
    """

    def __init__(self, workers: int, told: bool) -> None:
        self._workers, self._bar = workers, float("inf") if told else LONG
        self._winner: MethodCandidate | None = None
        self._first: tuple[float, float] | None = None  # the time and the progress when it began
        self._start = time.monotonic()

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
