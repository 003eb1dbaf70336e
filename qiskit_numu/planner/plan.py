"""From an experiment to its program, and to another if that one fails or falls short."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.machinery.interface import Overrun, Program
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.methods.registry import DENSE_FORMS, METHODS
from qiskit_numu.planner import messages
from qiskit_numu.planner.candidate import Compromise, MethodCandidate
from qiskit_numu.planner.field import PROMPT, Field, Resources, refusal
from qiskit_numu.planner.trials import CappedCandidate
from qiskit_numu.results.outcome import Outcome, RunMetadata
from qiskit_numu.results.tally import Batch

ALLOWANCE = 20 * SECOND  # for each experiment of an estimator that has no precision
FEWEST = 16  # trajectories, however dear they are
OUT_OF_REACH = 2**16  # the most trajectories to spend on a precision that they cannot reach
_TRIAL, _LARGEST_TRIAL = 0.1 * SECOND, 4096  # its work, and its trajectories
_PATIENCE = 5 * SECOND  # of tries, before a job can be called hopeless
_TALLYING = 200.0  # the work for each trajectory and observable, which a trial leaves out


class Allowance:
    """How many trajectories an estimate may take when nobody has named its precision.

    Their work is found by a trial on the experiment's own random stream, `key`.
    """

    def __init__(self, program: Program, key: int) -> None:
        self._program, self._key = program, key
        self._alone = self._work_each(1)

    def grant(self, needed: int) -> int:
        """Return how many trajectories to have in all, if the precision needs so many."""
        if needed <= FEWEST or needed * self._alone <= ALLOWANCE:
            return needed
        affordable = max(FEWEST, int(ALLOWANCE / self._shared))
        return needed if needed <= affordable else min(affordable, OUT_OF_REACH)

    @cached_property
    def _shared(self) -> float:
        """The work of a trajectory among others, with which it may share its history."""
        size = min(int(_TRIAL / self._alone), _LARGEST_TRIAL)
        return self._work_each(size) if size > 1 else self._alone

    def _work_each(self, size: int) -> float:
        """Run the first trajectories. Infinite if they take so long that only the fewest fit."""
        batch = Batch(self._key, size, 0, 0, size, limit=ALLOWANCE / FEWEST)
        trial, values = self._program.trial(batch), 1 + self._program.metadata.num_observables
        return trial.least / size + _TALLYING * values if trial.is_finished else math.inf


def check(experiments: Iterable[Experiment]) -> None:
    """Raise a ValueError if a method that is named cannot run one of the experiments.

    Only one binding of a sweep is checked here. Any other is refused when it is planned.
    """
    for experiment in {(e.source, id(e.observables)): e for e in experiments}.values():
        method = METHODS.get(experiment.source.settings.method)
        if method is not None and (reason := refusal(method, experiment)) is not None:
            raise ValueError(reason)


class Plan:
    """How one experiment runs. Without a `time_budget`, the rest of its job has no say in that.

    Args:
        stored: how a checkpoint ran it, which further batches must follow.

    Attributes:
        field: its candidates.
        winner: the candidate that runs next. Until `program` is called, the search may go on.
        warning: says so if no method is likely ever to finish.

    Raises:
        ValueError: if no method can run it.
    """

    def __init__(
        self, experiment: Experiment, resources: Resources, stored: RunMetadata | None = None
    ) -> None:
        self.field, self._stored = Field(experiment, resources), stored
        self._settings, self._history = experiment.source.settings, ""
        self._shortage: MemoryError | None = None
        self._is_final = False  # whether the run is to stand, however inaccurate it is
        self.warning: str | None = None
        self.winner = self._search_on() if stored is None else self._resume(stored)

    @property
    def leader(self) -> MethodCandidate:
        """The candidate that is likeliest to give the result, even while another is being tried."""
        is_rival = self.winner is self.field.trying and self.winner is not self.field.favourite
        return (is_rival and (self.field.favourite or self.field.in_hand())) or self.winner

    @property
    def work(self) -> float:
        """What the job takes at the least. An estimate that may stop at its allowance does so."""
        winner = self.leader
        work = min(winner.least_work, self.field.budget)
        if winner.experiment.budgeted and not winner.is_sampling_free:
            return min(work, max(ALLOWANCE, FEWEST * work / winner.repeats))
        return work

    def program(self) -> Program:
        """End the search, and compile what is to run next."""
        if (stored := self._stored) is not None:
            self.winner.cap = stored.cap or self._settings.max_bond_dimension
            self._is_final = self.field.budget < math.inf
            program = self.winner.compile(self.winner.experiment, stored.unraveling)
            kept = {name: getattr(stored, name) for name in ("variant", "reason", "affordable")}
            return noted(self.winner, program, **kept)
        while True:
            while not self.field.is_decided:
                self.winner = self._search_on()
            try:
                return self._compile()
            except MemoryError as error:
                self.field.strike_off(self.winner.method, "ran out of memory.")
                self.revise(error, math.inf)

    def _compile(self) -> Program:
        field, affordable = self.field, 0
        if field.trying is None:
            affordable = self._settle()
        winner, limit = self.winner, math.inf
        is_automatic = self._settings.method == AUTOMATIC
        reason = self._history + messages.reason(winner, field) if is_automatic else ""
        is_sized = winner.is_known or winner.forecast.needs_no_trial
        if not (is_sized or winner.is_short or self._is_final):
            limit = field.limit_for(winner) / winner.repeats / winner.method.prices.factor
        cost = winner.program.cost._replace(limit=limit)
        if isinstance(winner, CappedCandidate) and winner.spent:
            cost = cost._replace(evolution=2 * winner.each, shot=winner.shot or cost.shot)
        program: Any = winner.program
        return noted(winner, replace(program, cost=cost), reason=reason, affordable=affordable)

    def _settle(self) -> int:
        """Turn to the run that suffices or else to a compromise, and return `affordable`."""
        if (best := self._compromise()) is None:
            self.winner.settle()
            found, is_cut = MethodCandidate.within(self.winner, self.field.left), False
        else:
            (found, self.winner), self._is_final = best, True
            self.winner.cap = found.cap
            is_cut = found.trajectories < self.winner.count or found.shortfall == math.inf
        may_extend = self.winner.experiment.extend and not self.winner.is_sampling_free
        return found.trajectories if is_cut or (may_extend and self.field.left < math.inf) else 0

    def _compromise(self) -> tuple[Compromise, MethodCandidate] | None:
        """The most accurate run that time and memory allow, if none is known to be enough."""
        field, winner = self.field, self.winner
        is_enough = winner.sufficient_work <= field.left and not winner.is_short
        if winner.cost < math.inf and (is_enough or field.budget == math.inf):
            return None
        field.ask_all()
        main = [each for each in field.candidates if each.spent or not each.parent]
        open_to = [each for each in main if field.check_memory(each.method)]
        found = [(each.within(field.left), each) for each in open_to]
        return min(found, key=lambda pair: pair[0][:2])

    def accepts(self, outcome: Outcome) -> bool:
        """Whether a finished run stands. If not, the search has gone on to a more accurate one."""
        last = self.winner
        if self._is_final or last.accepts(outcome):
            return True
        self._stored = None
        self.field.learn_from(last)
        self.winner = self._search_on()
        if not self.field.is_decided or self.field.trying is not None:
            return False
        best = self._compromise()
        assert isinstance(last, CappedCandidate) and last.rung is not None
        return best is not None and best[0].shortfall >= last.rung.excess

    def revise(self, error: Exception, limit: float) -> None:
        """Choose again, after the run has passed its limit of work or of memory.

        Raises:
            MemoryError: the one given, if nothing else has a chance.
        """
        failed, self._stored, self._is_final = self.winner, None, False
        if isinstance(error, Overrun):
            failed.overran(limit, error.args[0] if error.args else None)
        else:
            assert isinstance(error, MemoryError)
            failed.ran_out_of_memory()
            self._shortage = error
        self.field.learn_from(failed)
        self.winner = self._search_on()
        if self.winner.method is not failed.method:
            cause = "overran its forecast" if isinstance(error, Overrun) else "ran out of memory"
            self._history += f"{failed.method.name} {cause}. "

    def _search_on(self) -> MethodCandidate:
        """Search for a while, and refuse the job if nothing is likely to finish it."""
        field = self.field
        winner = field.run(2 * field.spent + PROMPT, is_for_a_run=True)
        is_automatic = self._settings.method == AUTOMATIC
        has_ended = not field.candidates or (field.is_decided and not field.trying)
        may_judge = is_automatic and (field.spent > _PATIENCE or has_ended)
        self.warning = messages.hopeless(field) if may_judge else None
        is_stuck = field.is_decided and all(each.is_out_of_memory for each in field.candidates)
        if self._shortage is not None and (is_stuck or self.warning):
            raise self._shortage
        # A primitive that was given no method is not refused on a guess.
        if winner is None or (self.warning and not self._settings.free.method):
            raise ValueError(self.warning or next(iter(field.refusals.values())))
        return winner

    def _resume(self, stored: RunMetadata) -> MethodCandidate:
        method = (DENSE_FORMS if stored.is_dense_form else METHODS)[stored.method]
        if self.field.of(method) and stored.variant > 0:
            self.field.search_further(method)
        if not (candidates := self.field.of(method)):
            self._stored = None
            return self._search_on()
        same = [each for each in candidates if each.variant == stored.variant] or candidates
        return next((each for each in same if each.unraveling == stored.unraveling), same[0])


def noted(winner: MethodCandidate, program: Program, **choices: Any) -> Program:
    """A candidate's program at its present cap, with the choices recorded in the metadata."""
    capped: Any = program.at_cap(winner.cap)
    is_dense_form = winner.method in DENSE_FORMS.values()
    choices = {"variant": winner.variant, "is_dense_form": is_dense_form} | choices
    noted: Program = replace(capped, metadata=capped.metadata._replace(**choices))
    return noted
