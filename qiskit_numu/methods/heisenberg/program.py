"""Running strands, and summing them up. To the execution, each is one trajectory."""

import math
from dataclasses import dataclass, field

import numpy as np

from qiskit_numu.frontend.observables import Observable
from qiskit_numu.linalg import blas
from qiskit_numu.methods.experiment import Settings
from qiskit_numu.methods.heisenberg.accuracy import Attempt
from qiskit_numu.methods.heisenberg.crew import Crew, Known
from qiskit_numu.methods.heisenberg.evaluator import load_kernels
from qiskit_numu.methods.heisenberg.ladder import Answer, Polish, Routes, climb, glance
from qiskit_numu.methods.heisenberg.record import record_of
from qiskit_numu.methods.heisenberg.route import Route
from qiskit_numu.methods.heisenberg.strands import Strand
from qiskit_numu.methods.interface import Cost, Monitor, Program, TrialMonitor
from qiskit_numu.results.batch import PART_FIELDS, TRUNCATION_FIELDS, Batch
from qiskit_numu.results.outcome import Facts
from qiskit_numu.results.tally import Tally

BUDGET = 180e9  # nanoseconds of counted work for the values of one experiment
_RECORD_BUDGET = 0.1e9  # for a record that nobody has asked for by name
_PYTHON_WORK = 1.5e5  # of one strand
_TRIAL_STRANDS = 3
_VALUE, _ERROR, _RECORD_LOSS = range(len(PART_FIELDS))


@dataclass(frozen=True)
class HeisenbergProgram(Program):
    """Its parts are the strands, then the observables to record, and at least one.

    Attributes:
        routes: by whether a strand is local.
        polish: its work is that of all strands together.
        constants: [observable], to be added to the strands.
        plain: the route of the record, if there is one.
        is_blind: whether a gate has a part that matters and yet looks like rounding.
    """

    facts: Facts
    cost: Cost
    settings: Settings
    routes: dict[bool, Routes]
    strands: list[Strand]
    polish: Polish
    constants: np.ndarray
    recorded: tuple[Observable, ...]
    plain: Route | None
    is_blind: bool
    _known: dict[int, Known] = field(default_factory=dict)  # what trials have found

    def prepare(self) -> None:
        load_kernels()

    def run(self, batch: Batch, monitor: Monitor) -> Tally:
        crew, sheet = Crew(monitor, batch.cores > 1), _Sheet(self.facts, batch)
        if batch.first == 0:
            for snapshot in range(self.facts.num_snapshots):
                for observable, constant in enumerate(self.constants):
                    sheet.add(_VALUE, snapshot, observable, constant)
        try:
            with blas.Limit(max(1, batch.cores // 2)):
                for part in range(batch.first, batch.first + batch.size):
                    if part < len(self.strands):
                        sheet.add_answer(self.strands[part], self._answer(crew, part))
                    elif self.plain is not None:
                        self._record(crew, self.plain, part - len(self.strands), sheet)
                    crew.done += 1
                    crew.report()
        except MemoryError as error:
            raise MemoryError(f"{error} Raise max_memory_mb, or use fewer qubits.") from None
        return sheet.tally()

    def count_work(self, batch: Batch, budget: float) -> float:
        """Judge by a few local strands and a few wide ones. Infinite too if they miss their aim."""
        crew, snapshots = Crew(TrialMonitor(), batch.cores > 1), self.facts.num_snapshots
        finals, work = range(snapshots - 1, len(self.strands), snapshots), 0.0
        for is_local in sorted(self.routes):
            parts = [part for part in finals if self.strands[part].is_local == is_local]
            places = {
                (2 * k + 1) * len(parts) // (2 * _TRIAL_STRANDS) for k in range(_TRIAL_STRANDS)
            }
            for place in sorted(places):
                work += self._try(crew, parts[place], budget) * len(parts) / len(places)
                if work == math.inf:
                    return work
        return batch.size * work / max(len(finals), 1)

    def _try(self, crew: Crew, part: int, give_up: float) -> float:
        try:
            answer, polish = self._climb(crew, part, self._share, give_up), self._own_polish
        except MemoryError:
            return math.inf
        if answer is None or answer.error > max(self.strands[part].tolerance, 1e-12):
            return math.inf
        return max(answer.work, polish.work * (answer.error > polish.error)) + _PYTHON_WORK

    @property
    def _share(self) -> float:
        return BUDGET / len(self.strands)

    @property
    def _own_polish(self) -> Polish:
        return self.polish._replace(work=self.polish.work / len(self.strands))

    def _climb(self, crew: Crew, part: int, budget: float, give_up: float) -> Answer | None:
        strand = self.strands[part]
        crew.known = self._known.setdefault(part, {}) if give_up < math.inf else {}
        crew.known |= self._known.get(part, {})
        try:
            routes, polish = self.routes[strand.is_local], self._own_polish
            answer = glance(crew, routes, strand, polish.error)
            answer = answer or climb(crew, routes, strand, polish, budget, give_up)
            return answer._replace(error=1.0) if answer and self.is_blind else answer
        finally:
            crew.rest()

    def _answer(self, crew: Crew, part: int) -> Answer:
        budget = self._share
        while (answer := self._climb(crew, part, budget, math.inf)) is None:
            budget *= 8  # one attempt is finished, whatever it takes
        return answer

    def _record(self, crew: Crew, route: Route, index: int, sheet: "_Sheet") -> None:
        budget = BUDGET / 3 if "entanglement_samples" in self.settings.named else _RECORD_BUDGET
        arguments = self.recorded[index], self.settings, budget / len(self.recorded)
        record, losses = record_of(crew.evaluator, route, *arguments)
        sheet.records.append(record)
        for snapshot, loss in enumerate(losses):
            sheet.add(_RECORD_LOSS, snapshot, index, loss)


def _truncation_of(attempt: Attempt) -> list[float]:
    figures = attempt._asdict() | {"error_bound": attempt.scaled_loss > 0}
    return [float(figures.get(name, 1.0)) for name in TRUNCATION_FIELDS]


class _Sheet:
    """The terms of a batch's sums. They are kept apart, since a tally adds without rounding."""

    def __init__(self, facts: Facts, batch: Batch) -> None:
        self.records: list[np.ndarray] = []
        self._batch = batch
        self._shape = len(PART_FIELDS), facts.num_snapshots, facts.num_observables
        self._terms: dict[tuple[int, int, int], list[float]] = {}
        self._truncation: list[list[float]] = []

    def add(self, kind: int, snapshot: int, observable: int, term: float) -> None:
        self._terms.setdefault((kind, snapshot, observable), []).append(term)

    def add_answer(self, strand: Strand, answer: Answer) -> None:
        for observable, factor in strand.uses:
            value = min(max(answer.attempt.value, -1.0), 1.0)
            self.add(_VALUE, strand.snapshot, observable, factor * value)
            self.add(_ERROR, strand.snapshot, observable, abs(factor) * answer.error)
        self._truncation.append(_truncation_of(answer.attempt))

    def tally(self) -> Tally:
        values = np.zeros((max(map(len, self._terms.values()), default=1), *self._shape))
        for (kind, snapshot, observable), terms in self._terms.items():
            values[: len(terms), kind, snapshot, observable] = terms
        rows = np.array(self._truncation or [_truncation_of(Attempt(0.0))])
        tally = Tally.of(self._batch, values, rows, None)
        if not self._truncation and self._batch.first:  # records alone must not shift a mean
            tally.rows, tally.truncation = 0, 0.0 * tally.truncation
        tally.entanglement += [np.array(self.records)] if self.records else []
        return tally
