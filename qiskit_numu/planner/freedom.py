"""What becomes of the options that the user has not named."""

import functools
import math
import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.methods.experiment import AUTOMATIC, RECORD_OPTIONS, Experiment, Source

_LOOSEST = 1e-6
_loosened = weakref.WeakKeyDictionary[Source, dict[float, Source]]()


def freed(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Aim at an estimator's precision, and under `automatic` record nothing unasked."""

    @functools.cache
    def source_for(source: Source, precision: float | None) -> Source:
        settings, changes = source.settings, dict[str, Any]()
        if precision and "target_error" not in settings.named:
            changes["target_error"] = precision
        if settings.method == AUTOMATIC and settings.named.isdisjoint(RECORD_OPTIONS):
            changes["entanglement_samples"] = 0
        return replace(source, settings=replace(settings, **changes)) if changes else source

    pairs = ((each, source_for(each.source, each.precision)) for each in experiments)
    return [each if new is each.source else replace(each, source=new) for each, new in pairs]


def loosened(experiment: Experiment) -> Experiment:
    """Raise the threshold until all splits together may drop a tenth of the error squared.

    The error is that of sampling, or the target of the expectation values if that is less.
    """
    source, settings = experiment.source, experiment.source.settings
    is_exact = experiment.precision == 0 or settings.entanglement_samples
    if "truncation_threshold" in settings.named or is_exact or any(requests_of(source.lowered)):
        return experiment
    errors = [1 / math.sqrt(experiment.shots or 1)]
    for observable in experiment.observables:
        size = sum(abs(term.coefficient) for term in observable if term.qubits)
        errors.append(settings.target_error / (size or 1.0))
    allowed = 0.1 * min(errors) ** 2 / (1 + len(source.lowered.body))
    if allowed < 10 * settings.truncation_threshold:
        return experiment
    threshold = min(10.0 ** math.floor(math.log10(allowed)), _LOOSEST)
    known = _loosened.setdefault(source, {})
    if threshold not in known:
        known[threshold] = replace(
            source, settings=replace(settings, truncation_threshold=threshold)
        )
    return replace(experiment, source=known[threshold])
