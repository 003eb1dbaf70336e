"""The program that evaluates a compiled function at all the bindings of a sweep."""

from dataclasses import dataclass

import numpy as np

from qiskit_numu.machinery.interface import Cost, Function, Monitor, Program, Trial, Values
from qiskit_numu.results.outcome import Outcome, RunMetadata, outcome_of
from qiskit_numu.results.tally import Batch, Tally
from qiskit_numu.threads.stopping import Limits, within


@dataclass(frozen=True)
class SweepProgram(Program):
    """Evaluates a function at `points` [binding, parameter]. Each binding is one of its parts."""

    metadata: RunMetadata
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
        return outcome_of(self.metadata, _tally(0, values))

    def trial(self, batch: Batch) -> Trial:
        raise NotImplementedError("A sweep is planned by the trials of one of its bindings.")


def _tally(first: int, values: Values) -> Tally:
    tally = Tally(first, len(values.means), 0, 0, 1, np.zeros((0, 0)))
    tally.record("bindings", np.hstack(values))
    return tally
