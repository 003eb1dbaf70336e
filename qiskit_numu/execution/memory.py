"""The limit on a job's memory.

States and results that could never be held are refused before the job starts. From then on the
limit is judged on what the running batches really hold.
"""

import os
import sys
import threading
import weakref
from collections import Counter
from collections.abc import Sequence
from typing import Any

from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.threads import pool
from qiskit_numu.threads.forks import after_fork

MB = 2**20
_SHARE_OF_FREE = 0.8
_NEGLIGIBLE = 16 * MB  # below this, finding out what is free costs more than it is worth
_ABSURD = 2**60  # bytes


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

    free = min(psutil.virtual_memory().available, pool.memory_headroom())
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                free = min(free, cap - getattr(used, field, 0))
    return max(free, 0)


def check_states(experiments: Sequence[Experiment], budget: Budget) -> None:
    """Raise a MemoryError if the state of a method that is named would not fit."""
    for experiment in {(each.source, id(each.observables)): each for each in experiments}.values():
        if (method := METHODS.get(experiment.source.settings.method)) is None:
            continue
        size, advice = method.least_memory(experiment)
        what = f"With method={method.name!r}, the state"
        if size > _ABSURD:
            raise MemoryError(f"{what} would take 2^{size.bit_length() - 1} bytes. {advice}")
        if size:
            budget.require(size, what, advice)


def check_shots(experiments: Sequence[Experiment], memory: bool, budget: Budget) -> None:
    """Raise a MemoryError if the shots are to be kept and would not fit."""
    size = shots = 0
    for experiment in experiments if memory else ():
        lowered = experiment.source.lowered
        if lowered.has_counts:
            # The packed bits, twice while they are joined; a list entry; a string, unless shared.
            clbits = lowered.num_clbits
            size += experiment.shots * (clbits // 4 + 26 + (64 + clbits // 4) * (clbits > 16))
            shots += experiment.shots
    if not budget.fits(size):
        advice = "Ask for fewer shots, or for counts alone with memory=False."
        budget.require(size, f"Keeping {shots:,} shots with memory=True", advice)


def check_saves(experiments: Sequence[Experiment], budget: Budget) -> None:
    """Raise a ValueError for saves that would not fit."""
    size = 0
    runs = Counter((experiment.source, experiment.trajectories) for experiment in experiments)
    for (source, trajectories), bindings in runs.items():
        for request in requests_of(source.lowered):
            if not budget.fits(needed := request.nbytes(trajectories)):
                raise request.too_large(needed, f"max_memory_mb={budget.limit / MB:.0f}")
            values = trajectories if request.mode == "list" else 1
            size += 2 * bindings * values * request.value_bytes  # in the job and in its result
    if not budget.fits(size):
        raise ValueError(
            f"The job's saves need {size // MB:,} MB of memory together, which is more than "
            f"max_memory_mb={budget.limit / MB:.0f}. Save less, or split the job."
        )
