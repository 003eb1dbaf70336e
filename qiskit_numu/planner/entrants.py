"""Which methods may run an experiment, and the candidates that each of them puts up."""

import math

from qiskit_numu.frontend.saves import per_shot_save, requests_of
from qiskit_numu.methods.experiment import AUTOMATIC, Experiment, Settings
from qiskit_numu.methods.interface import Forecast, Method, Offer
from qiskit_numu.methods.registry import METHODS, UNSPLIT
from qiskit_numu.methods.sharing import unshared
from qiskit_numu.planner.candidate import Candidate
from qiskit_numu.unravelings.interface import NEED_A_CHAIN, RARE

SEVERAL = 3.0  # how many times slower an unraveling may be, to lose less at a cap
_LOOSEST = 1e-6  # threshold
_UNSPLIT_HANDICAP = 2.0  # a chain that is named stays one, unless that doubles the time
_NAIVE_MARGIN = 1.15  # another unraveling must be so much quicker than `naive`


def methods_for(experiment: Experiment) -> list[Method]:
    """All under `automatic`. A chain that is named and truncates nothing may also run unsplit."""
    settings = experiment.source.settings
    if settings.method == AUTOMATIC:
        return list(METHODS.values())
    method = METHODS[settings.method]
    if method.name not in UNSPLIT or not settings.may_rearrange:
        return [method]
    fullest = method.site_size ** (len(experiment.circuit.active) // 2)
    keeps_all = fullest <= min(settings.max_bond_dimension or math.inf, 2**20)
    keeps_all &= settings.truncation_threshold <= Settings.truncation_threshold
    may_unsplit = keeps_all and settings.unraveling not in NEED_A_CHAIN
    return [method, UNSPLIT[method.name]] if may_unsplit else [method]


def refusal(method: Method, experiment: Experiment) -> str | None:
    """Why a method cannot give all that was asked for, if it cannot."""
    lowered, settings = experiment.source.lowered, experiment.source.settings
    if experiment.source.saves_tableau and "tableau" not in method.honours:
        return f"method={method.name!r} has no save_stabilizer or save_clifford. 'stabilizer' has."
    if settings.method != AUTOMATIC:
        return method.refusal(experiment)
    bond = 2 ** min(lowered.num_qubits // 2, 62)
    asked = {
        "entanglement_samples": settings.entanglement_samples > 0,
        "max_bond_dimension": (settings.max_bond_dimension or bond) < bond,
        "trajectories": not settings.free.trajectories,
        "pershot": per_shot_save(lowered) is not None,
        "unraveling": settings.unraveling != "auto",
        f"unraveling={settings.unraveling}": settings.unraveling in NEED_A_CHAIN,
    }
    for option, is_asked in asked.items():
        if is_asked and option not in method.honours:
            return f"method={method.name!r} cannot honour `{option}`."
    if experiment.shots and lowered.has_counts and not method.gives_counts:
        return f"method={method.name!r} gives no counts, and the circuit has measurements."
    return method.refusal(experiment)


def candidates_of(method: Method, experiment: Experiment) -> list[Candidate]:
    """One for each of a method's offers, with each unraveling that is worth considering."""
    settings = experiment.source.settings
    if settings.method == AUTOMATIC and method.bounds_truncation:
        experiment = experiment.with_settings(truncation_threshold=_loosest_threshold(experiment))
    elif method in UNSPLIT.values():
        experiment = experiment.with_settings(float_precision="double")  # as the chain's is
    return candidates_for(method, experiment, method.offers(experiment), 0)


def candidates_for(
    method: Method, experiment: Experiment, offers: list[Offer], first: int
) -> list[Candidate]:
    """Likewise for some offers, which are numbered from `first`."""
    candidates, is_averaged = [], experiment.observables and experiment.precision is None
    for variant, offer in enumerate(offers, first):
        for name in _unravelings(offer.forecasts, experiment):
            candidates.append(each := Candidate(method, experiment, offer, variant, name))
            each.handicap = _UNSPLIT_HANDICAP if method in UNSPLIT.values() else 1.0
            if each.is_alternative:
                each.handicap *= _NAIVE_MARGIN * (each.forecast.scatter if is_averaged else 1.0)
    return candidates


def _unravelings(forecasts: dict[str, Forecast], experiment: Experiment) -> list[str]:
    """The one that is named; or else the plain one, and the quickest other one.

    Forecasts assume a random circuit. Any structure that they cannot see favours `naive`.
    """
    named, count = experiment.source.settings.unraveling, experiment.trajectories
    if len(forecasts) == 1:
        return list(forecasts)
    plain = next(iter(forecasts))
    if named != "auto":
        return [
            next(
                k for k in (plain if named == RARE else named, "numu", "rotated") if k in forecasts
            )
        ]
    seconds = {
        name: each.seconds * unshared(each.errors, count) for name, each in forecasts.items()
    }
    other = min(forecasts.keys() - {plain}, key=lambda name: (seconds[name], name))
    return [plain, other] if seconds[other] <= SEVERAL * seconds[plain] else [plain]


def _loosest_threshold(experiment: Experiment) -> float:
    """All splits together may drop a tenth of the square of an error.

    That is the error of sampling, or the target of the expectation values if that is less.
    """
    lowered, settings = experiment.source.lowered, experiment.source.settings
    is_exact = experiment.tolerated == 0 or settings.entanglement_samples
    if not settings.free.threshold or is_exact or any(requests_of(lowered)):
        return settings.truncation_threshold
    errors = [1 / math.sqrt(experiment.shots or 1)]
    for observable in experiment.observables:
        size = sum(abs(term.coefficient) for term in observable if term.qubits)
        errors.append(experiment.target_error / (size or 1.0))
    allowed = max(0.1 * min(errors) ** 2 / (1 + len(lowered.body)), settings.truncation_threshold)
    return min(10.0 ** round(math.log10(allowed)), _LOOSEST)
