"""Cuts a job's experiments into batches."""

import math
import threading
from collections import deque

from qiskit_numu.execution.experiment_state import ExperimentState
from qiskit_numu.execution.memory import Budget
from qiskit_numu.execution.sizing import Sizer, batch_seconds
from qiskit_numu.execution.task import Assignment
from qiskit_numu.methods.interface import Program
from qiskit_numu.results.batch import Batch
from qiskit_numu.results.tally import Tally


class Schedule:
    """Hands out batches and takes their tallies back. One thread uses it.

    Attributes:
        lock: held while a state changes, so that other threads can read the states.
        done: the trajectories that are finished, in any order.
        total: the trajectories that are wanted so far.
    """

    def __init__(
        self, states: list[ExperimentState], budget: Budget, lock: threading.Lock, memory: bool
    ) -> None:
        self.states = states
        self.lock = lock
        self.done = sum(state.arrived for state in states)
        self.total = sum(state.total for state in states)
        self._budget, self._memory = budget, memory
        self._unopened = deque(state for state in states if state.outcome is None)
        self._ready: deque[ExperimentState] = deque()  # those with trajectories to hand out
        self._rates: dict[object, float] = {}
        self._record_bytes = 0

    @property
    def experiments_left(self) -> int:
        """How many experiments still have trajectories to hand out."""
        return len(self._ready) + len(self._unopened)

    def to_open(self) -> ExperimentState | None:
        """Return the experiment that needs its program next, unless another is ready."""
        return None if self._ready or not self._unopened else self._unopened[0]

    def restart(self, state: ExperimentState) -> None:
        """Drop an experiment's batches, and make it the next to be opened."""
        self.done -= state.arrived
        self._record_bytes -= state.program.cost.record_bytes
        with self.lock:
            state.restart()
        self._ready = deque(each for each in self._ready if each is not state)
        self._unopened.appendleft(state)

    def open(self, program: Program) -> None:
        """Take the program of the experiment that `to_open` gave."""
        state = self._unopened.popleft()
        experiment, total = state.experiment, state.total
        like = self._rates.get(experiment.source)
        sizer = Sizer(program, experiment, self._budget.max_memory_mb, like)
        self._record_bytes += program.cost.record_bytes
        advice = 'Lower entanglement_samples, use snapshots="final", or raise max_memory_mb.'
        self._budget.require(self._record_bytes, "The entanglement records", advice)
        smallest = sizer.row_bytes * (total if program.facts.exact else 1)
        advice = "Ask for fewer shots or more trajectories, or raise max_memory_mb."
        self._budget.require(smallest, "The shots that are drawn from one state", advice)
        arrived = state.arrived
        with self.lock:
            state.open(program, sizer)
        self.done += state.arrived - arrived
        self.total += state.total - total
        if state.outcome is None:
            self._ready.append(state)

    def take(self, workers: int, running: dict[int, float], cores: int) -> Assignment | None:
        """Return the next batch of an experiment that is open, if there is one.

        Args:
            workers: how many batches can run at once.
            running: for each experiment, the trajectories' worth left in its running batches.
            cores: the cores that the batches share here; 1 if they run elsewhere.
        """
        if not self._ready:
            return None
        state = self._ready[0]
        spread, gap = 1 if self.experiments_left > workers else workers, state.gap()
        left, busy = state.total - state.cursor, running.get(state.index, 0.0)
        size = min(gap, state.sizer.size(left, busy, spread, batch_seconds(workers)))
        facts, limit = state.program.facts, state.program.cost.limit
        # A limit is held against the first trajectory alone, so that no batching can show.
        limit = limit if state.cursor == 0 or facts.parts else math.inf
        size = size if limit == math.inf or facts.certain else 1
        most_batches = len(self.states) - 1 + (1 if state.sizer.single else state.total)
        shots = 0 if facts.parts else state.experiment.shots
        numbers = state.total, shots, state.cursor, size
        cores = max(1, cores // most_batches)
        batch = Batch(state.key, *numbers, state.share, self._memory, cores, limit)
        state.cursor += size
        if not state.gap():
            self._ready.popleft()
        return Assignment(
            state.index, state.program, batch, state.sizer.seconds(size), state.restarts
        )

    def add(self, state: ExperimentState, tally: Tally, seconds: float) -> None:
        """Take in a finished batch."""
        total = state.total
        state.sizer.measure(tally.size, seconds)
        self.done += tally.size
        with self.lock:
            state.seconds += seconds
            state.add(tally)
        state.batches += 1
        self._rates[state.experiment.source] = state.sizer.rate
        self.total += state.total - total
        if state.outcome is not None:
            return
        if state.total > total:
            self._ready.append(state)
        elif state.prefix is not None and state.batches.bit_count() <= 2:  # ever more rarely
            advice = "Ask for fewer shots, measure or save less, or raise max_memory_mb."
            self._budget.require(state.prefix.nbytes, "The results so far", advice)
