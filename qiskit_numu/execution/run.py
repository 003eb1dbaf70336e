"""A job's life, as other threads see it: start, wait, cancel, and what is finished so far."""

from __future__ import annotations

import atexit
import enum
import math
import threading
import time
from collections.abc import Sequence

from qiskit_numu.checkpoint.store import Checkpoint
from qiskit_numu.execution.driver import Driver, RunOptions
from qiskit_numu.execution.executors import fork_now
from qiskit_numu.execution.memory import Budget, check_saves, check_shots, check_states
from qiskit_numu.execution.progress import Pace
from qiskit_numu.execution.schedule import ExperimentState, Schedule
from qiskit_numu.execution.task import planning
from qiskit_numu.linalg import blas
from qiskit_numu.machinery.experiment import Experiment, draw_seed, experiment_seed
from qiskit_numu.planner.field import Resources
from qiskit_numu.planner.plan import check
from qiskit_numu.planner.sweeps import resolved
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.threads import forks
from qiskit_numu.threads.pool import spawn, usable_cores

_EXIT_SECONDS = 5.0

_active: set[Run] = set()


class Status(enum.Enum):
    """The names are those of Qiskit's `JobStatus`."""

    RUNNING = enum.auto()
    DONE = enum.auto()
    CANCELLED = enum.auto()
    ERROR = enum.auto()


class Run:
    """Runs experiments in the background, from the moment it is made.

    Attributes:
        experiments: those that run. A sweep that has no function gives way to its bindings.
        seed: the job's seed: given, stored in the checkpoint, or drawn.
        error: what ended the run, with the status ERROR.
        seconds: how long it took, once it has ended.
        resumed: how many trajectories came from the checkpoint.

    Raises:
        ValueError: for what the method cannot do, saves that would not fit,
            or the checkpoint of another call.
        MemoryError: if a state, or the shots to keep, would not fit.
    """

    def __init__(self, experiments: Sequence[Experiment], options: RunOptions) -> None:
        self._options = options
        self._budget = Budget(options.max_memory_mb)
        cores = min(usable_cores(), options.max_workers or usable_cores())
        self._resources = Resources(self._budget.fits, cores, 1 / len(experiments))
        check(experiments)
        check_states(experiments, self._budget)
        check_shots(experiments, options.memory, self._budget)
        check_saves(experiments, self._budget)
        blas.libraries()
        self._pace = Pace(options.max_workers or cores)
        if options.executor is not None:
            fork_now(options.executor)
        self.seed = draw_seed() if options.seed is None else int(options.seed)
        self._checkpoint: Checkpoint | None = None
        if options.checkpoint is not None:
            path = options.checkpoint
            self._checkpoint = Checkpoint(path, experiments, options.memory, options.seed)
            self.seed, experiments = self._checkpoint.seed, self._checkpoint.experiments
        self.status = Status.RUNNING
        self.error: BaseException | None = None
        self.seconds = 0.0
        self.resumed = 0
        self.experiments, self._states = experiments, list[ExperimentState]()
        self._start = time.perf_counter()
        self._states_lock, self._status_lock = threading.Lock(), threading.Lock()
        self._stop, self._ended = threading.Event(), threading.Event()
        self._restored = threading.Lock()  # held until the states are made and restored
        self._restored.acquire()
        _active.add(self)
        try:
            spawn(self._drive)
        except BaseException as error:
            self._end(Status.ERROR, error)
            _active.discard(self)
            raise

    @property
    def warnings(self) -> list[str]:
        """What went wrong without ending the run."""
        problem = None if self._checkpoint is None else self._checkpoint.problem
        return [] if problem is None else [problem]

    def wait(self, timeout: float | None = None) -> bool:
        """Return whether the run ended within the timeout. Ctrl-C cancels it."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        try:
            # In slices, because an endless wait cannot be interrupted on every system.
            while not self._ended.wait(min(0.25, deadline - time.monotonic())):
                if time.monotonic() >= deadline:
                    return False
        except KeyboardInterrupt:
            self.cancel()
            raise
        return True

    def cancel(self) -> bool:
        """Stop the run, and return whether it is now cancelled rather than over already."""
        self._end(Status.CANCELLED)
        return self.status is Status.CANCELLED

    def outcomes(self) -> list[Outcome | None]:
        """Return what each experiment has finished so far, or None where that is nothing."""
        with self._restored, self._states_lock:
            return [state.so_far() for state in self._states] or [None] * len(self.experiments)

    def _drive(self) -> None:
        driver = None
        try:
            with forks.working():
                self._restore()
                options, budget = self._options, self._budget
                schedule = Schedule(self._states, budget, self._states_lock, options.memory)
                store = None if self._checkpoint is None else self._checkpoint.store
                driver = Driver(schedule, self._pace, options, budget, self._stop, store)
                driver.run()
                self._end(Status.DONE)
        except BaseException as error:
            self._end(Status.ERROR, error)
        finally:
            if driver is not None:
                driver.wind_down()
            _active.discard(self)

    def _restore(self) -> None:
        """Make the state of each experiment, with what the checkpoint holds of it."""
        try:
            with planning(self._budget, self._stop):
                self.experiments = resolved(self.experiments, self._resources)
            self._states = [
                ExperimentState(index, experiment, experiment_seed(self.seed, index))
                for index, experiment in enumerate(self.experiments)
            ]
            if self._checkpoint is not None:
                for index, metadata, tally in self._checkpoint.batches():
                    self._states[index].restore(metadata, tally, self._checkpoint.is_early)
                    self.resumed += tally.size
                for state in self._states:
                    state.advance()
        finally:
            self._restored.release()

    def _end(self, status: Status, error: BaseException | None = None) -> None:
        """Enter a final status, unless another came first. The checkpoint is free by then."""
        with self._status_lock:
            if self.status is not Status.RUNNING:
                return
            if self._checkpoint is not None:
                self._checkpoint.close()
            self.seconds = time.perf_counter() - self._start
            self.error, self.status = error, status
            self._stop.set()
            self._ended.set()

    def _disown(self) -> None:
        """End a forked child's copy of the run, which has no threads to finish it."""
        self._states_lock, self._status_lock = threading.Lock(), threading.Lock()
        self._stop, self._ended = threading.Event(), threading.Event()
        self._restored, self._checkpoint = threading.Lock(), None
        self._ended.set()
        message = "This job runs in the process that started it. Wait for it there, not in a fork."
        self._end(Status.ERROR, RuntimeError(message))


@atexit.register
def _stop_all() -> None:
    """Get the workers out of BLAS before the interpreter unloads it."""
    for run in list(_active):
        run.cancel()
    deadline = time.monotonic() + _EXIT_SECONDS
    while _active and time.monotonic() < deadline:
        time.sleep(0.005)


def _disown_all() -> None:
    while _active:
        _active.pop()._disown()


forks.after_fork(_disown_all)
