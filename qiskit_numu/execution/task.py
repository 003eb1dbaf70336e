"""What a worker is handed and what it hands back, be it a thread or another machine."""

import contextlib
import os
import threading
import time
import traceback
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

from qiskit_numu.execution import executors
from qiskit_numu.execution.executors import StopFile
from qiskit_numu.execution.memory import Budget, Crowded
from qiskit_numu.linalg import blas
from qiskit_numu.machinery.interface import Monitor, Overrun, Peak, Program
from qiskit_numu.results.tally import Batch, Tally
from qiskit_numu.threads import forks
from qiskit_numu.threads.stopping import Limits, within


def highest(peaks: Iterable[Peak | None]) -> Peak | None:
    """Return the highest of the peaks that there are."""
    return max(filter(None, peaks), default=None)


class Stopped(Exception):
    """The job was cancelled or has failed."""


_POLL_SECONDS = 0.02


@contextlib.contextmanager
def planning(budget: Budget, stop: threading.Event | None = None) -> Iterator[None]:
    """Hold this thread's work to one core and a job's memory, and end it when `stop` is set."""

    def check() -> None:
        # Unlike a `Watch`, this lets no fork in: a trial may hold the lock of a cached property.
        if stop is not None and stop.is_set():
            raise Stopped

    with blas.ThreadLimit(1), within(Limits(check, budget.require)):
        yield


class Assignment(NamedTuple):
    """A batch of the job's experiment number `experiment`, and its expected time."""

    experiment: int
    program: Program
    batch: Batch
    seconds: float
    restarts: int = 0  # those of the experiment, when this was handed out


class Report(NamedTuple):
    """The tallies and times of a task's first assignments, and what stopped the next one."""

    finished: list[tuple[Tally, float]]
    error: BaseException | None = None
    peak: Peak | None = None


class Watch(Monitor):
    """The link between a running task and its job.

    A pickled copy has the job's budget in its process, and learns of a stop only from its file.

    Attributes:
        done: the trajectories' worth of work that the task has done.
        peak: the highest that it has reported.
        is_running: whether it has got past compiling its kernels.
        is_dropped: whether its results are no longer wanted.
    """

    def __init__(
        self,
        budget: Budget,
        stop: threading.Event,
        stop_file: StopFile | None,
        remote: bool = False,
    ) -> None:
        self.budget = budget
        self.stop = stop
        self.stop_file = stop_file
        self.remote = remote
        self.done, self.is_running, self.is_dropped = 0.0, False, False
        self.peak: Peak | None = None
        self._earlier = 0
        self._asked = self._least = 0  # bytes: the last request, and what any request is raised to

    def __reduce__(self) -> tuple[Any, ...]:
        return _copy_of_watch, (self.budget, self.stop_file)

    def reserve(self, total_bytes: int) -> None:
        self.check()
        self._asked = max(total_bytes, self._least)
        self.budget.reserve(self, self._asked)

    def wait_for_room(self) -> None:
        """Wait until the request that was `Crowded` out fits, and keep that much from then on."""
        self._least = self._asked
        while True:
            with contextlib.suppress(Crowded):
                return self.reserve(0)
            time.sleep(_POLL_SECONDS)

    def report(self, done: float, peak: Peak | None = None) -> None:
        self.done, self.peak = self._earlier + done, highest([self.peak, peak])
        self.check()

    def check(self) -> None:
        """Raise if the job has stopped."""
        forks.let_fork()
        is_gone = self.remote and self.stop_file is not None and self.stop_file.is_gone
        if self.stop.is_set() or self.is_dropped or is_gone:
            raise Stopped

    def finish(self, batch: Batch) -> None:
        """Count a batch as done."""
        self.done = self._earlier = self._earlier + batch.size


def _copy_of_watch(budget: Budget, stop_file: StopFile | None) -> Watch:
    return Watch(budget, threading.Event(), stop_file, remote=True)


def _remote_watch(*_: object) -> None:
    """Refuse a task from a version without parcels, whose pickles call this name."""
    raise RuntimeError(f"The job comes from an older version than the worker's. {executors.ADVICE}")


@dataclass(eq=False)
class Task:
    """Some assignments to run one after the other. Pickled, it arrives as a parcel.

    Attributes:
        losses: how often an executor has lost these assignments.
    """

    assignments: list[Assignment]
    watch: Watch
    losses: int = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return SimpleNamespace, (), executors.pack((self.assignments, self.watch))

    def __dask_tokenize__(self) -> str:
        # Spares Dask from hashing the programs, and from taking a retry for the failed task.
        return os.urandom(16).hex()


def run_task(task: Task | SimpleNamespace) -> Report:
    """Run a task. Its errors are returned, so whatever an executor raises is a worker's fault."""
    with forks.working():
        return _run_assignments(task if isinstance(task, Task) else Task(*executors.unpack(task)))


def _run_assignments(task: Task) -> Report:
    finished, watch = [], task.watch
    try:
        for assignment in task.assignments:
            watch.check()
            finished.append(_run_when_it_fits(assignment, watch))
            watch.finish(assignment.batch)
    except Overrun as error:
        return Report(finished, Overrun(*error.args))  # a traceback would hold the states
    except MemoryError as error:
        return Report(finished, MemoryError(str(error)))
    except BaseException as error:
        if watch.remote:
            error.add_note("On the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return Report(finished, error)
    finally:
        watch.budget.release(watch)
    return Report(finished, peak=watch.peak)


def _run_when_it_fits(assignment: Assignment, watch: Watch) -> tuple[Tally, float]:
    """A batch that is crowded out of memory by others starts again once there is room."""
    assignment.program.prepare()
    while True:
        watch.is_running, start = True, time.perf_counter()
        with contextlib.suppress(Crowded):
            return assignment.program.run(assignment.batch, watch), time.perf_counter() - start
        watch.wait_for_room()
