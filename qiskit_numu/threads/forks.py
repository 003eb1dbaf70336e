"""Makes a fork wait until no other thread is in the middle of a job's work.

A forked child has only the thread that forked, so any lock that another thread held stays locked
in it for ever: that of a module being imported, of Numba, of a cached property, of BLAS. Nobody
can list them all. Instead a thread says when it is `working`, and a fork waits until each such
thread has finished, is `resting`, or stands in `let_fork`.
"""

# These two lock themselves around a fork. Hooks run latest first, so ours must come after theirs.
import concurrent.futures.thread  # noqa: F401
import logging  # noqa: F401
import math
import os
import threading
import time
import warnings
from collections.abc import Callable

_PATIENCE_SECONDS = 30.0  # a working thread might be waiting for the one that forks

_working: dict[int, float] = {}  # for each working thread, how many seconds a fork waits for it
_forking: set[int] = set()
_gate = threading.RLock()  # held during a fork; a thread passes it to start working


class _Phase:
    """A context for which a fork waits so many seconds, or with None not at all."""

    def __init__(self, patience: float | None) -> None:
        self._patience = patience

    def __enter__(self) -> None:
        self._outer = _working.get(threading.get_ident())
        _enter(self._patience)

    def __exit__(self, *_: object) -> None:
        _enter(self._outer)


def _enter(patience: float | None) -> None:
    thread = threading.get_ident()
    if patience is None:
        _working.pop(thread, None)
    elif thread in _working:
        _working[thread] = patience
    else:
        with _gate:
            _working[thread] = patience


def working(however_long: bool = False) -> _Phase:
    """A context in which this thread may import modules and take locks."""
    return _Phase(math.inf if however_long else _PATIENCE_SECONDS)


def resting() -> _Phase:
    """A break from `working`, for a call that may wait for a thread that forks."""
    return _Phase(None)


def let_fork() -> None:
    """Stand still while a fork that is waiting takes place. The caller must hold no lock."""
    if _forking:
        with resting():
            pass


def after_fork(function: Callable[[], None]) -> None:
    """Have every forked child call a function, on systems that fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)


def _wait_for_workers() -> None:
    _forking.add(threading.get_ident())
    _gate.acquire()
    start = time.monotonic()
    while others := [seconds for each, seconds in _working.copy().items() if each not in _forking]:
        if max(others) == math.inf:
            start = time.monotonic()
        elif time.monotonic() - start > max(others):
            warnings.warn(
                "The process forks while a qiskit-numu job is busy, so the child may hang. Fork "
                "before the job starts, or use the start method 'spawn'.",
                RuntimeWarning,
                stacklevel=2,
            )
            return
        time.sleep(0.001)


def _resume_parent() -> None:
    _forking.discard(threading.get_ident())
    _gate.release()


def _start_child() -> None:
    global _gate
    _gate = threading.RLock()
    _working.clear()
    _forking.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_wait_for_workers, after_in_parent=_resume_parent, after_in_child=_start_child
    )
