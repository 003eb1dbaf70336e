"""The record that `NumuBackend.estimate` returns."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from qiskit_numu.execution.memory import MB, Budget
from qiskit_numu.execution.task import planning
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.machinery.interface import Method
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.planner import messages
from qiskit_numu.planner.candidate import MethodCandidate
from qiskit_numu.planner.field import PROMPT, Field, Resources

_IN_ALL = 1.5 * SECOND
_FOR_RIVALS = 0.1 * SECOND


class MethodEstimate(NamedTuple):
    """One method's forecast for one core, or with NaN for both figures the reason that it has none.

    Where `Estimate.at_least` names the method, the time is only a guess, or infinite.
    """

    seconds: float
    memory_mb: float
    refusal: str | None


@dataclass(frozen=True)
class Estimate:
    """What to expect of a run. Print it for a table.

    Attributes:
        method: the one that would run; None if `automatic` would refuse the job.
        reason: why.
        methods: a `MethodEstimate` under each method's name.
        at_least: the seconds that a method takes at the least, where no trial has shown its time.
    """

    method: str | None
    reason: str
    methods: dict[str, MethodEstimate]
    at_least: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        lines = [f"{'method':<16}{'time':>22}{'memory':>14}"]
        for name, (seconds, memory_mb, refusal) in self.methods.items():
            time = "at least " * (name in self.at_least)
            time += messages.duration(self.at_least.get(name, seconds)) if not refusal else ""
            lines.append(f"{name:<16}" + (refusal or f"{time:>22}{memory_mb:>11.3g} MB"))
        return "\n".join([*lines, f"automatic takes {self.method or 'none'}. {self.reason}"])


def estimate(experiment: Experiment, max_memory_mb: float | None) -> Estimate:
    """Search as a run would, but stop early. Then spend a little on the other methods' figures."""
    budget, named = Budget(max_memory_mb), experiment.source.settings.method
    method, reason = named, "The estimator's options call for it."
    with planning(budget):
        ways = Field(experiment.with_settings(method=AUTOMATIC), Resources(budget.fits))
        winner = ways.run(PROMPT) if named == AUTOMATIC else None
        if winner is not None:
            method, reason = winner.method.name, messages.reason(winner, ways)
        best = {name: _best(ways, each, winner) for name, each in METHODS.items()}
        if named == AUTOMATIC and (refusal := messages.hopeless(ways)):
            method, reason = "", refusal
    figures, at_least = {}, dict[str, float]()
    for name, each in best.items():
        if each is None:
            figures[name] = MethodEstimate(math.nan, math.nan, ways.refusals[METHODS[name]])
            continue
        is_sized = each.is_known or each.forecast.needs_no_trial or type(each) is MethodCandidate
        most = each.sufficient_work if each.forecast.under_cap else each.expected_work
        work = each.work if is_sized else each.expected_work if name == method else most
        figures[name] = MethodEstimate(work / SECOND, each.nbytes / MB, None)
        at_least |= {} if is_sized else {name: each.least_work / SECOND}
    return Estimate(method or None, reason, figures, at_least)


def _best(ways: Field, method: Method, winner: MethodCandidate | None) -> MethodCandidate | None:
    """A method's best candidate, after a few more tries if there is time. None if it has none."""
    if not (ways.of(method) and ways.check_memory(method)):
        return None
    if winner is not None and winner.method is method:
        return winner
    best, stop = min(ways.of(method), key=lambda each: each.expected), ways.spent + _FOR_RIVALS
    while not best.is_known and ways.spent + best.step < min(stop, _IN_ALL):
        best.take_try()
    return best
