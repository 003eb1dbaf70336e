"""The threads that jobs run on.

`ThreadPoolExecutor` will not do: it joins its threads at exit, so a forgotten job would keep the
interpreter alive, and a forked child inherits it without its threads.
"""

import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import TypeVar

from qiskit_numu.threads import cgroups
from qiskit_numu.threads.forks import after_fork

Value = TypeVar("Value")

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


def submit(function: Callable[[], Value]) -> Future[Value]:
    """Like `spawn`, with a future for the function's value or error."""
    future = Future[Value]()

    def settle() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error.with_traceback(None))  # its frames would hold their buffers

    spawn(settle)
    return future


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
    """Return how many cores this process may use, under its affinity and its groups' quotas."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota()))


_quota = functools.cache(cgroups.cpu_quota)  # every job asks, and reading takes as long as a job

after_fork(_idle.clear)
