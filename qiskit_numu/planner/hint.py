"""Telling the user of a default run, as it starts, that `automatic` would be far quicker."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from qiskit_numu.methods.experiment import AUTOMATIC, Experiment
from qiskit_numu.planner.automatic import candidates_for, dense_form, duration
from qiskit_numu.planner.candidate import Candidate
from qiskit_numu.planner.freedom import freed
from qiskit_numu.planner.plan import Planner

_LONG, _FAR = 10.0, 10.0  # seconds, and a factor
_TRIAL = 0.2  # seconds


def hint(experiments: Sequence[Experiment], planner: Planner) -> str | None:
    """Judge a job by its circuit with the most operations, counted with all of its bindings."""
    counts = Counter(experiment.source for experiment in experiments)
    first = max(experiments, key=lambda each: counts[each.source] * len(each.source.lowered.body))
    source, count = first.source, counts[first.source]
    if source.settings.method == AUTOMATIC or "method" in source.settings.named:
        return None
    default = planner.named(first)
    if not default.may_take(_LONG / count):
        return None
    free = replace(source, settings=replace(source.settings, method=AUTOMATIC))
    rivals = candidates_for(freed([replace(first, source=free)])[0], planner.resources)
    able = [each for each in rivals if each.check_memory()]
    for rival in able:
        if rival.forecast.is_least and _quickest(able).seconds > default.seconds / _FAR:
            rival.try_for(_TRIAL)
    if not able or (bar := max(_LONG / count, _FAR * _quickest(able).seconds)) > default.seconds:
        return None
    # The forecast is for a random circuit, so check it. The job itself must not know of that.
    trial = Candidate(default.method, first, planner.resources)
    trial.try_for(min(bar / trial.repeats, _TRIAL))
    dense = dense_form(trial)
    if (seconds := min(trial.seconds, (dense or trial).seconds)) < bar:
        return None
    return (
        f"This run is forecast to take {duration(count * seconds)} on one core. Pass "
        f"method='automatic', which should need {duration(count * _quickest(able).seconds)} but "
        "records no entanglement. Pass method='trajectory' to go on without this message."
    )


def _quickest(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda each: each.seconds)
