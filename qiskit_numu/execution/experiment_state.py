"""The state of one experiment during a job: what is handed out, and what has come back."""

from qiskit_numu.execution.sizing import Sizer
from qiskit_numu.methods.experiment import Experiment, stream_key
from qiskit_numu.methods.interface import Program
from qiskit_numu.planner.allowance import Allowance
from qiskit_numu.results.outcome import Facts, Outcome, outcome_of
from qiskit_numu.results.tally import Tally

_MAX_GROWTH = 16  # in one round: a variance from few trajectories is too rough to stake more on


class ExperimentState:
    """Joins an experiment's tallies in order, whatever the order they arrive in.

    Only the unbroken run of trajectories from the first one counts as finished. Counting later
    ones too would favour those that are quick to simulate.

    Attributes:
        total: how many trajectories are wanted so far.
        cursor: the first trajectory that no batch has taken.
        prefix: the tally of the finished trajectories.
        facts: those of the program, once it is compiled or read from a checkpoint.
        stored: those of a checkpoint's batches, which further ones must follow.
        program, sizer: there from `open` until the experiment is complete.
        share: whether its batches evolve equal histories once.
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
        self.facts: Facts | None = None
        self.stored: Facts | None = None
        self.share, self.batches, self.restarts = True, 0, 0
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

    def restore(self, facts: Facts, tally: Tally, is_early: bool) -> None:
        """Take in a checkpoint's batch. Call `advance` after the last."""
        if self.stored is not None and not self.stored.can_join(facts):
            self.restart()
        self.stored, self._waiting[tally.first] = facts, tally
        # Saves can be read, and a budget can be set, only with the program.
        if tally.saves is None and not self.experiment.budgeted:
            self.facts = facts
        if is_early and self.experiment.extend:  # its rounds ended elsewhere, so use all it holds
            self._least = max(self._least, tally.stop)

    def open(self, program: Program, sizer: Sizer) -> None:
        """Take the compiled program."""
        if self.stored is not None and not self.stored.can_join(program.facts):
            self.restart()
        self.program, self.sizer, self.facts = program, sizer, program.facts
        if self.experiment.budgeted and not program.facts.certain:
            self._allowance = Allowance(program, self.key)
        self.advance()

    def restart(self) -> None:
        """Drop all batches, those still running too."""
        self.prefix = self.stored = self.facts = self._allowance = None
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
        if self.experiment.budgeted and self.facts is None:
            return  # the first round waits for the allowance
        if self.facts is not None and self.facts.parts:
            self.total = self.facts.parts
        elif self.prefix is None:
            self.total = max(self._least, self._granted(self.experiment.trajectories))
        while self.outcome is None:
            while self.finished < self.total and self.finished in self._waiting:
                tally = self._waiting.pop(self.finished)
                if self.prefix is None:
                    self.prefix = tally
                else:
                    self.prefix.absorb(tally)
            if self.prefix is None or self.facts is None or self.finished < self.total:
                return
            outcome = outcome_of(self.facts, self.prefix, self.seed, self.seconds)
            extend = self.experiment.extend
            wanted = (
                0 if extend is None or outcome.facts.certain else self._granted(extend(outcome))
            )
            if wanted > self.finished:
                self.total = min(wanted, _MAX_GROWTH * self.finished)
            else:
                self.outcome, self._allowance = outcome, None
                vars(self).pop("program", None)  # a sweep must not keep all of them

    def _granted(self, needed: int) -> int:
        return needed if self._allowance is None else self._allowance.grant(needed)

    def so_far(self) -> Outcome | None:
        """Return the finished trajectories, or None if there are none."""
        if self.outcome is not None or self.prefix is None or self.facts is None:
            return self.outcome
        if self.facts.parts:  # some of the terms of a sum are no estimate of it
            return None
        return Outcome(self.facts, self.prefix.copy(), self.seed, False, self.seconds)
