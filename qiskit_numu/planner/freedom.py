"""What becomes of the options that the user has not named."""

import functools
import math
import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.methods.experiment import AUTOMATIC, RECORD_OPTIONS, Experiment, Source
from qiskit_numu.methods.interface import Method
from qiskit_numu.methods.registry import UNSPLIT
from qiskit_numu.unravelings.interface import NEED_A_CHAIN

_LOOSEST = 1e-6
_variants = weakref.WeakKeyDictionary[Source, dict[tuple[str, Any], Source]]()


def freed(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Aim at an estimator's precision. Under `automatic` or a dense method, record nothing unasked.

    This comes before a checkpoint's identity is taken.
    """
    for_dense = RECORD_OPTIONS | {"snapshots"}
    asking = {AUTOMATIC: RECORD_OPTIONS, "statevector": for_dense, "density_matrix": for_dense}

    @functools.cache
    def source_for(source: Source, precision: float | None) -> Source:
        settings, changes = source.settings, dict[str, Any]()
        if precision and "target_error" not in settings.named:
            changes["target_error"] = precision
        is_free = settings.method in asking and settings.named.isdisjoint(asking[settings.method])
        if is_free and not settings.record_angles:
            changes["entanglement_samples"] = 0
        return replace(source, settings=replace(settings, **changes)) if changes else source

    pairs = ((each, source_for(each.source, _tolerated(each))) for each in experiments)
    return [each if new is each.source else replace(each, source=new) for each, new in pairs]


def _tolerated(experiment: Experiment) -> float | None:
    """An estimator's precision. Without noise, one that nobody named is no licence to truncate."""
    is_noiseless = not experiment.source.lowered.channels_placed
    return 0.0 if experiment.budgeted and is_noiseless else experiment.precision


def requirements(experiment: Experiment) -> set[str]:
    """The named options that only some methods can honour."""
    settings = experiment.source.settings
    bond = 2 ** min(experiment.source.lowered.num_qubits // 2, 62)
    asked = {
        "entanglement_samples": settings.entanglement_samples > 0,
        "max_bond_dimension": (settings.max_bond_dimension or bond) < bond,
        "trajectories": "trajectories" in settings.named,
        "unraveling": settings.unraveling != "auto",
        f"unraveling={settings.unraveling}": settings.unraveling in NEED_A_CHAIN,
    }
    return {option for option, is_asked in asked.items() if is_asked}


def as_run_by(method: Method, experiment: Experiment) -> Experiment:
    """The experiment with the settings that the planner gives a method that it picked itself."""
    source, settings = experiment.source, experiment.source.settings
    change: tuple[str, Any]
    if settings.method == AUTOMATIC and method.bounds_truncation:
        change = "truncation_threshold", _loosest_threshold(experiment)
    elif settings.float_precision != "double" and method in UNSPLIT.values():
        change = "float_precision", "double"  # as the chain's is
    else:
        return experiment
    known = _variants.setdefault(source, {})
    if change not in known:
        changes: dict[str, Any] = dict([change])
        known[change] = replace(source, settings=replace(settings, **changes))
    return replace(experiment, source=known[change])


def _loosest_threshold(experiment: Experiment) -> float:
    """All splits together may drop a tenth of the square of an error.

    That is the error of sampling, or the target of the expectation values if that is less.
    """
    lowered, settings = experiment.source.lowered, experiment.source.settings
    is_exact = _tolerated(experiment) == 0 or settings.entanglement_samples
    if "truncation_threshold" in settings.named or is_exact or any(requests_of(lowered)):
        return settings.truncation_threshold
    errors = [1 / math.sqrt(experiment.shots or 1)]
    for observable in experiment.observables:
        size = sum(abs(term.coefficient) for term in observable if term.qubits)
        errors.append(settings.target_error / (size or 1.0))
    allowed = max(0.1 * min(errors) ** 2 / (1 + len(lowered.body)), settings.truncation_threshold)
    return min(10.0 ** round(math.log10(allowed)), _LOOSEST)
