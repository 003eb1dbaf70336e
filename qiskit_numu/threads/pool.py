"""The threads that jobs run on, and how many of them the machine allows.

`ThreadPoolExecutor` will not do: it joins its threads at exit, so a forgotten job would keep the
interpreter alive, and a forked child inherits it without its threads.

Containers, Slurm and systemd confine a process by Linux's control groups. A limit on any group
above the process's own binds it too. Versions 1 and 2 of those groups name their files
differently, so each folder is asked for both.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")

# The files of a limit and of the use, and the entry of `memory.stat` for the idle page cache.
_MEMORY_NAMES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.high", "memory.current", "inactive_file"),  # beyond it, the process is throttled
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)

Value = TypeVar("Value")


def cpu_quota() -> float:
    """Return how many cores' worth of time this process may use, or infinity."""
    cores = math.inf
    for folder in _folders("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(ValueError):  # no such file, or no limit
                quota, period = (int(word) for name in files for word in _words(folder / name))
                if quota > 0 and period > 0:
                    cores = min(cores, quota / period)
    return cores


def memory_headroom() -> float:
    """Return how many more bytes this process's groups may hold, or infinity."""
    room = math.inf
    for folder in _folders("memory"):
        for limit, use, idle in _MEMORY_NAMES:
            with contextlib.suppress(ValueError):  # no such file, or no limit
                (most,) = map(int, _words(folder / limit))
                words = _words(folder / "memory.stat")
                statistics = dict(zip(words[::2], words[1::2], strict=False))
                held = sum(map(int, _words(folder / use))) - int(statistics.get(idle, 0))
                room = min(room, most - max(held, 0))
    return room


def _folders(controller: str) -> Iterator[Path]:
    """Yield the folders of the groups that hold this process, as far as it can see them."""
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        # Version 2 lists no controllers. Version 1 may mount several together, with links.
        for mount in {_MOUNT / controllers, _MOUNT / controller} if controllers else {_MOUNT}:
            parts = [part for part in group.split("/") if part]
            # A container's mount starts at its own group, so the path's first parts are missing.
            while parts and (".." in parts or not os.path.isdir(mount.joinpath(*parts))):
                del parts[0]
            yield from (mount.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()


def spawn(function: Callable[[], None]) -> None:
    """Call a function at once on a new thread."""
    threading.Thread(target=function, name="qiskit-numu", daemon=True).start()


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


def usable_cores() -> int:
    """Return how many cores this process may use, under its affinity and its groups' quotas."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota()))


_quota = functools.cache(cpu_quota)  # every job asks, and reading takes as long as a job
