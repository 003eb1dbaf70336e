"""The memory limit, judged on what the batches really hold."""

import contextlib
import math
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

MB = 2**20
_SHARE_OF_FREE = 0.8
_NEGLIGIBLE = 16 * MB  # below this, finding out what is free costs more than it is worth

# Where each version of cgroups is mounted, and its names for the limit, the use and the idle cache.
_CGROUPS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


class Crowded(Exception):
    """A batch would fit if fewer ran beside it."""


class Budget:
    """The memory that the batches of one job share within one process."""

    def __init__(self, max_memory_mb: float | None) -> None:
        self.max_memory_mb = max_memory_mb
        self._limit = None if max_memory_mb is None else max_memory_mb * MB
        self._held: dict[object, int] = {}
        self._lock = threading.Lock()

    @property
    def limit(self) -> float:
        """The limit in bytes. By default it is set by what is free when it is first needed."""
        if self._limit is None:
            self._limit = _SHARE_OF_FREE * free_bytes()
        return self._limit

    def fits(self, size: float) -> bool:
        """Return whether so many bytes are within the limit."""
        return (self._limit is None and size < _NEGLIGIBLE) or size <= self.limit

    def require(self, size: float, what: str, advice: str) -> None:
        """Raise a MemoryError with the advice unless so many bytes are within the limit."""
        if not self.fits(size):
            origin = "most of the free memory" if self.max_memory_mb is None else "as set"
            raise MemoryError(
                f"{what} would take {_megabytes(size)}, but the limit max_memory_mb is "
                f"{_megabytes(self.limit)} ({origin}). {advice}"
            )

    def reserve(self, holder: object, size: int, bond_dimension: int) -> None:
        """Let a batch hold so many bytes in all.

        Raises:
            MemoryError: if it would not fit even alone.
            Crowded: if it does not fit beside the others.
        """
        if not self.fits(size):
            self.require(size, f"At bond dimension {bond_dimension} the simulation", BOND_ADVICE)
        with self._lock:
            self._held[holder] = size
            if not self.fits(sum(self._held.values())):
                del self._held[holder]
                raise Crowded

    def release(self, holder: object) -> None:
        """Take back what a batch held."""
        with self._lock:
            self._held.pop(holder, None)


BOND_ADVICE = (
    "Set or lower max_bond_dimension, raise truncation_threshold, try another unraveling, "
    "or raise max_memory_mb if the machine has more."
)


def _megabytes(size: float) -> str:
    return f"{size / MB:,.0f} MB" if size >= 100 * MB else f"{size / MB:.3g} MB"


def free_bytes() -> float:
    """Return what this process can still allocate, under its container's and its own limits."""
    import psutil

    free = min([psutil.virtual_memory().available, *cgroup_headrooms()])
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                free = min(free, cap - getattr(used, field, 0))
    return max(free, 0)


def cgroup_headrooms(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> Iterator[float]:
    """Yield the room left in each control group that holds this process, such as a Slurm job."""
    try:
        entries = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return
    for _, controller, group in entries:
        if controller in _CGROUPS:
            folder, *names = _CGROUPS[controller]
            path = Path(group.lstrip("/"))
            for ancestor in (path, *path.parents):
                yield _headroom(mount / folder / ancestor, *names)


def _headroom(folder: Path, limit: str, usage: str, cache: str) -> float:
    room = math.inf
    with contextlib.suppress(OSError, ValueError, KeyError):  # no such group, or no limit
        room = int((folder / limit).read_text()) - int((folder / usage).read_text())
        statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        room += int(statistics[cache])
    return room
