"""The program that evaluates a compiled function at all the bindings of a sweep."""

from dataclasses import dataclass

import numpy as np

from qiskit_numu.methods.function import Function, Values
from qiskit_numu.methods.interface import Cost, Monitor, Program, Trial
from qiskit_numu.results.batch import Batch
from qiskit_numu.results.outcome import Facts, Outcome, outcome_of
from qiskit_numu.results.tally import Tally
from qiskit_numu.threads.stopping import Limits, within


@dataclass(frozen=True)
class SweepProgram(Program):
    """Evaluates a function at `points` [binding, parameter]. Each binding is one of its parts."""

    facts: Facts
    cost: Cost
    function: Function
    points: np.ndarray

    def prepare(self) -> None:
        self.function.values(self.points[:0])

    def run(self, batch: Batch, monitor: Monitor) -> Tally:
        monitor.reserve(self.function.nbytes)
        with within(Limits(check=lambda: monitor.report(0.0), require=monitor.reserve)):
            values = self.function.values(self.points[batch.first : batch.first + batch.size])
        return _tally(batch.first, values)

    def outcome(self, values: Values) -> Outcome:
        """What a job would make of the function's values at all the points."""
        return outcome_of(self.facts, _tally(0, values))

    def trial(self, batch: Batch) -> Trial:
        raise NotImplementedError("A sweep is planned by the trials of one of its bindings.")


def _tally(first: int, values: Values) -> Tally:
    return Tally(first, len(values.means), 0, 0, 1, np.zeros((0, 0)), bindings=[np.hstack(values)])
