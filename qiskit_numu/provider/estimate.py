"""The record that `NumuBackend.estimate` returns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qiskit_numu.execution.memory import MB, Budget
from qiskit_numu.execution.task import planning
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.machinery.interface import Method
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.planner import messages
from qiskit_numu.planner.race import PROMPT, Race, Resources

_IN_ALL, _FOR_RIVALS = 1.5, 0.1  # seconds of planning: for everything, and for each other method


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
        method: the one that would run; None if `automatic` would refuse the job.
        reason: why.
        methods: a `MethodEstimate` under each method's name.
    """

    method: str | None
    reason: str
    methods: dict[str, MethodEstimate]

    def __str__(self) -> str:
        lines = [f"{'method':<16}{'time':>16}{'memory':>14}"]
        for name, (seconds, memory_mb, refusal) in self.methods.items():
            time = messages.duration(seconds) if seconds < math.inf else "unknown"
            lines.append(f"{name:<16}" + (refusal or f"{time:>16}{memory_mb:>11.3g} MB"))
        return "\n".join([*lines, f"automatic takes {self.method or 'none'}. {self.reason}"])


def estimate(experiment: Experiment, max_memory_mb: float | None) -> Estimate:
    """Race as a run would, and then spend a little more on the figures."""
    budget, named = Budget(max_memory_mb), experiment.source.settings.method
    with planning(budget):
        race = Race(experiment.with_settings(method=AUTOMATIC), Resources(budget.fits))
        if named != AUTOMATIC:
            figures = {name: _figures(race, each, _FOR_RIVALS) for name, each in METHODS.items()}
            return Estimate(named, "The estimator's options call for it.", figures)
        winner = race.run(PROMPT)
        refusal = messages.hopeless(winner, race)
        method = None if refusal or winner is None else winner.method
        reason = refusal or messages.reason(winner, race)  # type: ignore[arg-type]
        found = {method: _figures(race, method, _IN_ALL - race.spent)} if method else {}
        for each in METHODS.values():
            found[each] = found.get(each) or _figures(race, each, _FOR_RIVALS)
    figures = {name: found[each] for name, each in METHODS.items()}
    return Estimate(method.name if method else None, reason, figures)


def _figures(race: Race, method: Method, allowance: float) -> MethodEstimate:
    if not (race.of(method) and race.check_memory(method)):
        return MethodEstimate(math.nan, math.nan, race.refusals[method])
    best = min(race.of(method), key=lambda each: each.score)
    if race.spent < _IN_ALL:
        race.firm_up(best, allowance)
    is_unknown = best.trial is None and best.forecast.budget < math.inf
    return MethodEstimate(math.inf if is_unknown else best.seconds, best.forecast.nbytes / MB, None)
