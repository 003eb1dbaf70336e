"""The memory limit, judged on what the batches really hold."""

import os
import sys
import threading
import weakref
from typing import Any

from qiskit_numu.threads import cgroups
from qiskit_numu.threads.forks import after_fork

MB = 2**20
_SHARE_OF_FREE = 0.8
_NEGLIGIBLE = 16 * MB  # below this, finding out what is free costs more than it is worth


class Crowded(Exception):
    """A batch would fit if fewer ran beside it."""


class Budget:
    """The memory that the batches of one job share within one process.

    All its pickled copies that arrive in one process are one budget there.
    """

    def __init__(self, max_memory_mb: float | None) -> None:
        self.max_memory_mb = max_memory_mb
        self._limit = None if max_memory_mb is None else max_memory_mb * MB
        self._held: dict[object, int] = {}
        self._lock = threading.Lock()
        self._job = os.urandom(16)

    def __reduce__(self) -> tuple[Any, ...]:
        with _shared_lock:
            _shared[self._job] = self
        return _shared_budget, (self._job, self.max_memory_mb)

    @property
    def limit(self) -> float:
        """The limit in bytes. By default it is set by what is free when it is first needed."""
        if self._limit is None:
            self._limit = _SHARE_OF_FREE * free_bytes()
        return self._limit

    def fits(self, size: float) -> bool:
        """Return whether so many bytes are within the limit."""
        return (self._limit is None and size < _NEGLIGIBLE) or size <= self.limit

    def require(self, size: float, what: str = "the simulation", advice: str = "") -> None:
        """Raise a MemoryError with the advice unless so many bytes are within the limit."""
        if not self.fits(size):
            origin = "most of the free memory" if self.max_memory_mb is None else "as set"
            raise MemoryError(
                f"{what} would take {_megabytes(size)}, but the limit max_memory_mb is "
                f"{_megabytes(self.limit)} ({origin}). {advice}".rstrip()
            )

    def reserve(self, holder: object, size: int) -> None:
        """Let a batch hold so many bytes in all.

        Raises:
            MemoryError: if it would not fit even alone. The method adds what would help.
            Crowded: if it does not fit beside the others.
        """
        self.require(size)
        with self._lock:
            self._held[holder] = size
            if not self.fits(sum(self._held.values())):
                del self._held[holder]
                raise Crowded

    def release(self, holder: object) -> None:
        """Take back what a batch held."""
        with self._lock:
            self._held.pop(holder, None)


_shared: weakref.WeakValueDictionary[bytes, Budget] = weakref.WeakValueDictionary()
_shared_lock = threading.Lock()


def _shared_budget(job: bytes, max_memory_mb: float | None) -> Budget:
    with _shared_lock:
        return _shared.setdefault(job, Budget(max_memory_mb))


def _forget() -> None:
    global _shared_lock
    _shared_lock = threading.Lock()
    _shared.clear()


after_fork(_forget)


def _megabytes(size: float) -> str:
    return f"{size / MB:,.0f} MB" if size >= 100 * MB else f"{size / MB:.3g} MB"


def free_bytes() -> float:
    """Return what this process can still allocate, under its container's and its own limits."""
    import psutil

    free = min(psutil.virtual_memory().available, cgroups.memory_headroom())
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                free = min(free, cap - getattr(used, field, 0))
    return max(free, 0)
