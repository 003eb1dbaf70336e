"""The threads that jobs run on.

`ThreadPoolExecutor` will not do: it joins its threads at exit, so a forgotten job would keep the
interpreter alive, and a forked child inherits it without its threads.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue

_IDLE_SECONDS = 30.0

_Inbox = SimpleQueue[Callable[[], None]]
_idle: list[_Inbox] = []  # appending, popping and removing are atomic


def spawn(function: Callable[[], None]) -> None:
    """Call a function at once on another thread, an idle one if there is any."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="qiskit-numu", daemon=True).start()
    inbox.put(function)


def _serve(inbox: _Inbox) -> None:
    while True:
        try:
            function = inbox.get(timeout=_IDLE_SECONDS)
        except Empty:
            try:
                _idle.remove(inbox)
            except ValueError:  # claimed just now
                continue
            return
        function()
        del function
        _idle.append(inbox)


def usable_cores() -> int:
    """Return how many cores this process may use, under its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, _quota()))


@functools.cache
def _quota() -> float:
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files)
            quota, period = map(int, text.split())
            if quota > 0:
                return math.ceil(quota / period)
    return math.inf


def after_fork(function: Callable[[], None]) -> None:
    """Have every forked child call a function, on systems that fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)


after_fork(_idle.clear)
