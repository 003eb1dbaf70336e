"""The progress bar."""

import contextlib
import importlib.util
import sys
import time
from typing import Any

from qiskit_numu.methods.interface import Peak

_DELAY_SECONDS = 2.0
_REDRAW_SECONDS = 0.2
_FORMAT = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} {unit} [{elapsed}<{remaining}{postfix}]"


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
                self._wanted = _in_notebook() or sys.stderr.isatty()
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
        bar = tqdm(
            total=total, initial=self._initial, unit="trajectories", bar_format=_FORMAT, smoothing=0
        )
        bar.start_t -= time.monotonic() - self._start
        return bar


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
