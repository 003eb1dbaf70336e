"""Dividing a job's experiments into batches, and joining the tallies that come back."""

import math
import threading
from collections import deque

from qiskit_numu.execution.memory import Budget
from qiskit_numu.execution.sizing import Sizer, batch_seconds
from qiskit_numu.execution.task import Assignment
from qiskit_numu.machinery.experiment import Experiment, stream_key
from qiskit_numu.machinery.interface import Program
from qiskit_numu.planner.plan import Allowance
from qiskit_numu.results.outcome import Outcome, RunMetadata, outcome_of
from qiskit_numu.results.tally import Batch, Tally

_MAX_GROWTH = 16  # in one round: a variance from few trajectories is too rough to stake more on


class ExperimentState:
    """Joins an experiment's tallies in order, whatever the order they arrive in.

    Only the unbroken run of trajectories from the first one counts as finished. Counting later
    ones too would favour those that are quick to simulate.

    Attributes:
        total: how many trajectories are wanted so far.
        cursor: the first trajectory that no batch has taken.
        prefix: the tally of the finished trajectories.
        metadata: that of the program, once it is compiled or read from a checkpoint.
        stored: the metadata of a checkpoint's batches, which further ones must follow.
        program, sizer: there from `open` until the experiment is complete.
        share: whether its batches evolve equal histories once.
        record_bytes: the size of its entanglement record.
        batches: how many have come back.
        restarts: how often its batches have been dropped, because it is to run in another way.
        outcome: set when the experiment is complete.
    """

    def __init__(self, index: int, experiment: Experiment, seed: int) -> None:
        self.index = index
        self.experiment = experiment
        self.seed = seed
        self.key = stream_key(seed)
        self.total = experiment.trajectories
        self.cursor = 0
        self.seconds = 0.0
        self.prefix: Tally | None = None
        self.metadata: RunMetadata | None = None
        self.stored: RunMetadata | None = None
        self.share, self.batches, self.restarts, self.record_bytes = True, 0, 0, 0
        self._least = 0  # the trajectories to have in any case, because a checkpoint holds them
        self.outcome: Outcome | None = None
        self._allowance: Allowance | None = None
        self._waiting: dict[int, Tally] = {}

    @property
    def finished(self) -> int:
        """How many trajectories the prefix has."""
        return 0 if self.prefix is None else self.prefix.size

    @property
    def arrived(self) -> int:
        """How many trajectories are done, in the prefix or beyond it."""
        return self.finished + sum(tally.size for tally in self._waiting.values())

    def restore(self, metadata: RunMetadata, tally: Tally, is_early: bool) -> None:
        """Take in a checkpoint's batch. Call `advance` after the last."""
        if self.stored is not None and not self.stored.can_join(metadata):
            self.restart()
        self.stored, self._waiting[tally.first] = metadata, tally
        # Saves can be read, and a budget can be set, only with the program.
        if tally.saves is None and not self.experiment.budgeted:
            self.metadata = metadata
        if is_early and self.experiment.extend:  # its rounds ended elsewhere, so use all it holds
            self._least = max(self._least, tally.stop)

    def open(self, program: Program, sizer: Sizer) -> None:
        """Take the compiled program."""
        if self.stored is not None and not self.stored.can_join(program.metadata):
            self.restart()
        self.program, self.sizer, self.metadata = program, sizer, program.metadata
        if self.experiment.budgeted and not program.metadata.is_sampling_free:
            self._allowance = Allowance(program, self.key)
        self.advance()

    def restart(self) -> None:
        """Drop all batches, those still running too."""
        self.prefix = self.stored = self.metadata = self._allowance = self.outcome = None
        self._waiting, self.cursor, self.share, self._least = {}, 0, True, 0
        self.restarts += 1

    def gap(self) -> int:
        """Move the cursor past what is done, and return how many it can hand out in a row."""
        self.cursor = max(self.cursor, self.finished)
        while self.cursor in self._waiting:
            self.cursor = self._waiting[self.cursor].stop
        stop = min([self.total, *(first for first in self._waiting if first > self.cursor)])
        return max(0, stop - self.cursor)

    def add(self, tally: Tally) -> None:
        """Take in a finished batch."""
        if tally.first >= self.finished:
            self._waiting[tally.first] = tally
        self.advance()

    def advance(self) -> None:
        """Lengthen the prefix as far as it goes, and at its end extend or close the experiment."""
        if self.experiment.budgeted and self.metadata is None:
            return  # the first round waits for the allowance
        if self.metadata is not None and self.metadata.parts:
            self.total = self.metadata.parts
        elif self.prefix is None:
            self.total = max(self._least, self._granted(self.experiment.trajectories))
        while self.outcome is None:
            while self.finished < self.total and self.finished in self._waiting:
                tally = self._waiting.pop(self.finished)
                if self.prefix is None:
                    self.prefix = tally
                else:
                    self.prefix.absorb(tally)
            if self.prefix is None or self.metadata is None or self.finished < self.total:
                return
            outcome = outcome_of(self.metadata, self.prefix, self.seed, self.seconds)
            extend = self.experiment.extend
            is_open = not outcome.metadata.is_sampling_free
            wanted = self._granted(extend(outcome)) if extend and is_open else 0
            if wanted > self.finished:
                self.total = min(wanted, _MAX_GROWTH * self.finished)
            else:
                self.outcome, self._allowance = outcome, None
                vars(self).pop("program", None)  # a sweep must not keep all of them

    def _granted(self, needed: int) -> int:
        """Return how many of the trajectories that are needed the budgets allow."""
        needed = min(needed, (self.metadata and self.metadata.affordable) or needed)
        return needed if self._allowance is None else self._allowance.grant(needed)

    def so_far(self) -> Outcome | None:
        """Return the finished trajectories, or None if there are none."""
        if self.outcome is not None or self.prefix is None or self.metadata is None:
            return self.outcome
        if self.metadata.parts:  # some of the terms of a sum are no estimate of it
            return None
        return Outcome(self.metadata, self.prefix.copy(), self.seed, False, self.seconds)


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
        self._record_bytes -= state.record_bytes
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
        state.record_bytes = program.cost.record_bytes
        self._record_bytes += state.record_bytes
        advice = "Lower entanglement_samples, record less, or raise max_memory_mb."
        self._budget.require(self._record_bytes, "The entanglement and other records", advice)
        smallest = sizer.row_bytes * (total if program.metadata.follows_all_branches else 1)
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
        metadata, limit = state.program.metadata, state.program.cost.limit
        # A limit is held against the first trajectory alone, so that no batching can show.
        limit = limit if state.cursor == 0 or metadata.parts else math.inf
        size = size if limit == math.inf or metadata.is_sampling_free else 1
        most_batches = len(self.states) - 1 + (1 if state.sizer.single else state.total)
        numbers = state.total, state.experiment.shots, state.cursor, size
        cores = max(1, cores // most_batches)
        batch = Batch(state.key, *numbers, state.share, self._memory, cores, limit)
        state.cursor += size
        if not state.gap():
            self._ready.popleft()
        seconds = state.sizer.seconds(size)
        return Assignment(state.index, state.program, batch, seconds, state.restarts)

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
        if state.outcome is None and state.total > total:
            self._ready.append(state)
        is_due = state.outcome is None and state.batches.bit_count() <= 2  # ever more rarely
        if state.prefix is not None and (is_due or state.experiment.source.settings.records):
            advice = "Ask for fewer shots, measure, save or record less, or raise max_memory_mb."
            self._budget.require(state.prefix.nbytes, "The results so far", advice)
