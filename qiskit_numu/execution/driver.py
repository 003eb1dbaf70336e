"""The loop on a job's own thread: hand batches out, take them back, store them, show progress."""

import math
import os
import threading
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass
from queue import Empty, SimpleQueue

from qiskit_numu.checkpoint.codec import Stored
from qiskit_numu.execution import executors
from qiskit_numu.execution import task as tasks
from qiskit_numu.execution.executors import StopFile, Width
from qiskit_numu.execution.memory import Budget
from qiskit_numu.execution.progress import Pace, Progress
from qiskit_numu.execution.schedule import ExperimentState, Schedule
from qiskit_numu.execution.sizing import batch_seconds
from qiskit_numu.execution.task import Assignment, Report, Stopped, Task, Watch
from qiskit_numu.machinery.errors import ErrorModel
from qiskit_numu.machinery.interface import Overrun, Peak
from qiskit_numu.planner.candidate import MethodCandidate
from qiskit_numu.planner.field import Resources
from qiskit_numu.planner.plan import Plan
from qiskit_numu.planner.sweeps import Sweep, shared_plans
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.threads import forks
from qiskit_numu.threads.pool import spawn, usable_cores

_POLL_SECONDS = 0.1
_RETRIES = 2
_MOST_AT_ONCE = 256  # assignments in one task
# Handing a batch to another thread is not worth it if the batch is shorter than the first of
# these, or if it is the last batch and shorter than the second.
_INLINE_SECONDS, _INLINE_LAST_SECONDS = 0.0005, 0.1


@dataclass(frozen=True)
class RunOptions:
    """The checked options that govern a whole job; `seed` is the option `seed_simulator`.

    With `memory`, each outcome keeps its shots in order as packed bits. With no seed, the job
    takes that of its checkpoint, or else draws one.
    """

    seed: int | None = None
    memory: bool = False
    max_workers: int | None = None
    executor: Executor | None = None
    max_memory_mb: float | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None


class Driver:
    """Runs a schedule to its end, on threads or on the user's executor.

    Args:
        stop: ends the run when it is set.
        store: called with every finished batch.
    """

    def __init__(
        self,
        schedule: Schedule,
        pace: Pace,
        options: RunOptions,
        budget: Budget,
        stop: threading.Event,
        store: Callable[[Stored], None] | None,
    ) -> None:
        self._schedule = schedule
        self._pace = pace
        self._plans: dict[int, Plan] = {}  # of running experiments that have their own
        self._bindings = Counter(state.experiment.source for state in schedule.states)  # unplanned
        self._options = options
        self._budget = budget
        self._stop = stop
        self._store = store
        executor = options.executor
        self._width = None if executor is None else Width(executor, options.max_workers)
        cores = usable_cores()
        self._threads = options.max_workers or cores
        self._cores = min(cores, self._threads)
        self._resources = Resources(budget.fits, self._cores, 1 / len(schedule.states))
        self._shared = shared_plans([each.experiment for each in schedule.states], self._resources)
        self._flying: dict[Task, Future[Report] | None] = {}
        self._landed: SimpleQueue[tuple[Task, Report | Future[Report]]] = SimpleQueue()
        self._again: deque[Task] = deque()
        self._peak: Peak | None = None
        self._progress = Progress(options.progress, schedule.done)
        self._stop_file = None if executor is None else StopFile.make()

    def run(self) -> None:
        """Return when every experiment is complete or `stop` is set; raise what a batch raises."""
        try:
            while not self._stop.is_set():
                forks.let_fork()
                is_running = any(task.watch.is_running for task in self._flying)
                done, total, peak = self._position()
                self._pace.observe(done, total, is_running)
                self._progress.show(done, total, peak)
                task = self._next_task() if len(self._flying) < self._capacity() else None
                if task is not None:
                    self._start(task)
                elif not self._flying:
                    return
                elif self._threads > 1 and self._landed.empty():
                    self._open_next()
                if task is None or not self._landed.empty():
                    self._collect()
        finally:
            self._progress.show(*self._position(), is_last=True)

    def wind_down(self) -> None:
        """After `stop` is set, withdraw the executor's tasks and wait for the local ones."""
        self._remove_stop_file()
        local = set()
        for task, future in self._flying.items():
            if future is None:
                local.add(task)
            else:
                future.cancel()
        while local:
            local.discard(self._landed.get()[0])

    def _remove_stop_file(self) -> None:
        if self._stop_file is not None:
            self._stop_file.remove()
            self._stop_file = None

    def _capacity(self) -> int:
        return self._threads if self._width is None else self._width.tasks

    def _position(self) -> tuple[float, int, Peak | None]:
        watches = [task.watch for task in self._flying]
        done = self._schedule.done + sum(watch.done for watch in watches)
        return done, self._schedule.total, tasks.highest([self._peak, *(w.peak for w in watches)])

    def _task(self, assignments: list[Assignment], losses: int = 0) -> Task:
        watch = Watch(self._budget, self._stop, self._stop_file)
        return Task(assignments, watch, losses)

    def _next_task(self) -> Task | None:
        if self._again:
            return self._again.popleft()
        if not self._schedule.experiments_left:
            return None
        running: dict[int, float] = {}
        for task in self._flying:
            last = task.assignments[-1]
            left = max(0.0, last.batch.size - task.watch.done)
            running[last.experiment] = running.get(last.experiment, 0.0) + left
        if self._width is None:
            assignment = self._take(self._capacity(), running, self._cores)
            return None if assignment is None else self._task([assignment])
        assignments = self._take_many(self._width.workers, running)
        return self._task(assignments) if assignments else None

    def _open_next(self) -> bool:
        """Plan and compile the next experiment if its turn has come, and return whether it had."""
        state = self._schedule.to_open()
        if state is None:
            return False
        if isinstance(sweep := state.experiment, Sweep) and sweep.compiled is not None:
            work = len(sweep.points) * sweep.compiled.work
            self._pace.expect(sweep.compiled.winner, work, len(sweep.points))
            self._schedule.open(sweep.compiled.program(sweep.points))
            return True
        with tasks.planning(self._budget, self._stop):
            common, stored = self._shared.get(state.experiment), state.stored
            is_new = state.index not in self._plans
            shared = common.compile(state.experiment) if common and is_new else None
            if shared and (stored is None or stored.can_join(shared[1].metadata)):
                self._expect(state, shared[0], shared[0].work)
                program = shared[1]
            else:
                known = self._plans.get(state.index)
                plan = known or Plan(state.experiment, self._resources, stored)
                self._plans[state.index] = plan
                self._expect(state, plan.leader, plan.work, plan.warning)  # the search may be long
                program = plan.program()
                self._expect(state, plan.leader, plan.work, plan.warning)
            self._bindings[state.experiment.source] -= is_new
            self._schedule.open(program)
        return True

    def _expect(
        self,
        state: ExperimentState,
        winner: MethodCandidate,
        work: float,
        warning: str | None = None,
    ) -> None:
        """Tell the pace of an experiment, and of the bindings like it that are still to come."""
        if state.stored is None:  # else much of it may be done
            count = max(self._bindings[state.experiment.source], 1)
            self._pace.expect(winner, count * work, count * winner.count, warning)

    def _take(self, workers: int, running: dict[int, float], cores: int) -> Assignment | None:
        while self._open_next():
            pass
        return self._schedule.take(workers, running, cores)

    def _take_many(self, workers: int, running: dict[int, float]) -> list[Assignment]:
        """Return the next batches, of as many small experiments as make one worthwhile task."""
        most = min(_MOST_AT_ONCE, math.ceil(self._schedule.experiments_left / (2 * workers)))
        taken: list[Assignment] = []
        seconds = 0.0
        while len(taken) < most and seconds < batch_seconds(workers) / 2:
            if (assignment := self._take(workers, running, 1)) is None:
                break
            taken.append(assignment)
            seconds += assignment.seconds
            if self._schedule.states[assignment.experiment].gap():
                break
        return taken

    def _start(self, task: Task) -> None:
        executor, landed = self._options.executor, self._landed
        if executor is not None:
            with forks.resting():
                future = executor.submit(tasks.run_task, task)
            self._flying[task] = future
            future.add_done_callback(lambda done: landed.put((task, done)))
            return
        inline = _INLINE_SECONDS if self._schedule.experiments_left else _INLINE_LAST_SECONDS
        if task.assignments[0].seconds < inline and not self._again:
            self._settle(task, tasks.run_task(task))
        else:
            spawn(lambda: landed.put((task, tasks.run_task(task))))
            self._flying[task] = None

    def _collect(self) -> None:
        try:
            task, answer = self._landed.get(timeout=_POLL_SECONDS)
        except Empty:
            return
        del self._flying[task]
        if not isinstance(answer, Report):
            try:
                answer = answer.result()
            except Exception as error:
                self._retry(task, executors.explain(error))
                return
        self._settle(task, answer)

    def _retry(self, task: Task, error: Exception) -> None:
        """Submit again what the executor lost, unless it keeps losing it."""
        if task.losses == _RETRIES or isinstance(error, BrokenExecutor):
            error.add_note(
                "The executor could not run a batch. Those that finished are in "
                "job.partial_result(), and in the checkpoint if there is one."
            )
            raise error
        self._again.append(self._task(task.assignments, task.losses + 1))

    def _settle(self, task: Task, report: Report) -> None:
        for assignment, (tally, seconds) in zip(task.assignments, report.finished, strict=False):
            state = self._schedule.states[assignment.experiment]
            if assignment.restarts != state.restarts:
                continue
            kept = tally.copy() if self._store else tally
            batch = Stored(state.index, assignment.program.metadata, kept)
            self._schedule.add(state, tally, seconds)
            if state.outcome is not None and not self._stands(state, state.outcome):
                self._schedule.restart(state)  # its last batch is not stored, so it is not done
                continue
            if self._store is not None:
                self._store(batch)
            if state.outcome is not None:
                self._plans.pop(state.index, None)
        self._peak = tasks.highest([self._peak, report.peak])
        if report.error is not None and not self._stop.is_set():
            failed, *rest = task.assignments[len(report.finished) :]
            if again := self._recover(failed, report.error) + rest:
                self._again.append(self._task(again))

    def _stands(self, state: ExperimentState, outcome: Outcome) -> bool:
        """Return whether a finished run is the result, or must be repeated more accurately."""
        if not outcome.metadata.cap:
            return True
        with tasks.planning(self._budget, self._stop):
            if state.index in self._plans:
                return self._plans[state.index].accepts(outcome)
            if ErrorModel(state.experiment).excess(outcome) <= 1:
                return True
            self._plans[state.index] = Plan(state.experiment, self._resources)
        return False

    def _recover(self, failed: Assignment, error: BaseException) -> list[Assignment]:
        """Return what to run in place of a failed batch, or raise its error."""
        state = self._schedule.states[failed.experiment]
        if failed.restarts != state.restarts:
            return []
        if isinstance(error, Stopped):  # the worker has another temporary folder
            self._remove_stop_file()
        elif isinstance(error, MemoryError) and _holds_several_states(failed):
            state.share, failed = False, failed._replace(batch=failed.batch._replace(share=False))
        elif isinstance(error, MemoryError | Overrun) and not failed.program.metadata.is_sweep:
            with tasks.planning(self._budget, self._stop):
                self._revise(state, error, failed.batch.limit)
            self._schedule.restart(state)
            for task in self._flying:
                task.watch.is_dropped = all(a.experiment == state.index for a in task.assignments)
            return []
        else:
            raise error
        return [failed]

    def _revise(self, state: ExperimentState, error: Exception, limit: float) -> None:
        """Choose again. A binding that has followed its sweep's plan gets one of its own."""
        if state.index in self._plans:
            self._plans[state.index].revise(error, limit)
        else:
            self._plans[state.index] = Plan(state.experiment, self._resources)


def _holds_several_states(assignment: Assignment) -> bool:
    program, batch = assignment.program, assignment.batch
    return batch.share and batch.size > 1 and not program.metadata.is_sampling_free
