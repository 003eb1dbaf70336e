"""The record that `NumuBackend.estimate` returns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qiskit_numu.execution.memory import MB, Budget
from qiskit_numu.linalg import blas
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.planner.automatic import Hopeless, candidates_for, choose, duration
from qiskit_numu.planner.candidate import Candidate, Resources
from qiskit_numu.planner.freedom import freed
from qiskit_numu.threads.stopping import within


class MethodEstimate(NamedTuple):
    """One method's forecast for one core, or with NaN for both figures the reason that it has none.

    The time is infinite if it can run the circuit, but a trial did not show how long that takes.
    """

    seconds: float
    memory_mb: float
    refusal: str | None


@dataclass(frozen=True)
class Estimate:
    """What to expect of a run. Print it for a table.

    Attributes:
        method: the one that `automatic` would take; None if it would refuse the job.
        reason: why.
        methods: a `MethodEstimate` under each method's name.
    """

    method: str | None
    reason: str
    methods: dict[str, MethodEstimate]

    def __str__(self) -> str:
        lines = [f"{'method':<16}{'time':>16}{'memory':>14}"]
        for name, (seconds, memory_mb, refusal) in self.methods.items():
            time = duration(seconds) if seconds < math.inf else "unknown"
            lines.append(f"{name:<16}" + (refusal or f"{time:>16}{memory_mb:>11.3g} MB"))
        return "\n".join([*lines, f"automatic takes {self.method or 'none'}. {self.reason}"])


def estimate(experiment: Experiment, max_memory_mb: float | None) -> Estimate:
    """For an experiment that is left to `automatic`."""
    budget = Budget(max_memory_mb)
    with blas.Limit(1), within(budget.for_trials()):
        return _estimate(candidates_for(freed([experiment])[0], Resources(budget.fits)))


def _estimate(candidates: list[Candidate]) -> Estimate:
    method: str | None
    try:
        winner, reason = choose(candidates)
        method = winner.method.name
    except Hopeless as error:
        method, reason = None, str(error)
    return Estimate(method, reason, {each.method.name: _figures(each) for each in candidates})


def _figures(candidate: Candidate) -> MethodEstimate:
    if not candidate.check_memory():
        return MethodEstimate(math.nan, math.nan, candidate.refusal)
    if candidate.forecast.is_least and not candidate.tried:
        candidate.try_for(0.05)
    return MethodEstimate(candidate.seconds, candidate.forecast.nbytes / MB, None)
