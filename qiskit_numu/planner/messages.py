"""What the planner tells the user."""

from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.methods.registry import DENSE_FORMS, METHODS
from qiskit_numu.planner.candidate import Candidate
from qiskit_numu.planner.race import Race, Resources

_NEVER = 7 * 86400.0  # seconds
_EXPLODING = 64  # a bond that is so wide, and still growing, will go on growing
_WORTH_A_HINT, _FAR = 10.0, 10.0  # seconds, and a factor
_HINT_ALLOWANCE = 0.3  # seconds


def duration(seconds: float) -> str:
    """In words, to two digits."""
    units = ("years", 3.156e7), ("days", 86400.0), ("hours", 3600.0), ("min", 60.0), ("s", 0.5)
    for name, size in units:
        if seconds >= 2 * size:
            return f"{float(f'{seconds / max(size, 1.0):.2g}'):g} {name}"
    return f"{float(f'{1e3 * seconds:.2g}'):g} ms"


def reason(winner: Candidate, race: Race) -> str:
    """Why `automatic` took a candidate, in one sentence."""
    if winner.is_short:
        return "No method is likely to finish soon, and this one stops at a budget of work."
    basis = "A trial gives it" if winner.is_measured else "It is forecast to take"
    text = f"{basis} {duration(winner.seconds)} on one core"
    others = [c for c in race.candidates if c.method is not winner.method and c.seconds < _NEVER]
    if (second := min(others, key=lambda each: each.score, default=None)) is None:
        return f"{text}, and no other method that can do the job is likely to be quicker."
    text += f", against {duration(second.seconds)} for {second.method.name}"
    if second.seconds >= winner.seconds:
        return f"{text}."
    if second.forecast.coarseness:
        return f"{text}, which would approximate."
    return f"{text}, whose values would {'fall short' if second.is_short else 'be sampled'}."


def advice(winner: Candidate) -> str:
    """What would make a run cheaper."""
    experiment, settings = winner.experiment, winner.experiment.source.settings
    ways = {
        "fewer layers or qubits": True,
        "a larger precision": bool(experiment.precision),
        "fewer shots": experiment.shots > 0 and not winner.is_sampling_free,
        "expectation values in place of counts": winner.experiment.circuit.has_counts,
        "a max_bond_dimension, which accepts truncation": winner.method.name in DENSE_FORMS
        and settings.max_bond_dimension is None,
        "method='automatic'": settings.method != AUTOMATIC,
    }
    found = remedies(experiment) + [way for way in ways if ways[way]]
    return f"These can make it cheaper: {'; '.join(found)}."


def remedies(experiment: Experiment) -> list[str]:
    """The methods that suit an experiment but are not installed, each with what to install."""
    return [way for method in METHODS.values() if (way := method.remedy(experiment))]


def lacks_a_method(winner: Candidate) -> bool:
    """Whether only a short trial says that a run will ever end, while a remedy is known."""
    is_doubtful = winner.forecast.seconds > _NEVER and not winner.is_measured
    return is_doubtful and winner.seconds > _WORTH_A_HINT and bool(remedies(winner.experiment))


def hopeless(winner: Candidate | None, race: Race) -> str | None:
    """Why no method is likely ever to finish, if that is so."""
    if winner is None:
        return " ".join(["No method can run this.", *race.refusals.values()])
    trial = winner.trial
    is_exploding = trial is not None and not trial.is_finished and trial.bond >= _EXPLODING
    if winner.seconds < _NEVER or (winner.method.has_trials and not is_exploding):
        return None
    return (
        f"No method is likely to finish this circuit: the best forecast is "
        f"{duration(winner.seconds)}, for method={winner.method.name!r}. {advice(winner)} "
        "Name a method to try anyway."
    )


def hint(experiment: Experiment, count: int, resources: Resources) -> str | None:
    """For so many bindings of a circuit with no method named, if `automatic` is far quicker."""
    settings, lowered = experiment.source.settings, experiment.source.lowered
    if settings.method == AUTOMATIC or not settings.free.method:
        return None
    most = 1e-8 * 8.0 ** min(lowered.num_qubits // 2, 30) * len(lowered.body)  # at full bonds
    if count * most * experiment.trajectories < _WORTH_A_HINT and experiment.extend is None:
        return None
    race, bar = Race(experiment, resources), _WORTH_A_HINT / count
    if (own := race.run(0.0)) is None or own.seconds < bar:
        return None
    if (own := race.run(_HINT_ALLOWANCE)) is None or own.seconds < bar:
        return None
    samples = 0 if settings.free.record else settings.entanglement_samples
    free = experiment.with_settings(method=AUTOMATIC, entanglement_samples=samples)
    rival = Race(free, resources).run(_HINT_ALLOWANCE)
    if rival is None or rival.is_short or _FAR * rival.seconds > own.seconds:
        return None
    if not (rival.is_measured or rival.forecast.needs_no_trial):
        return None
    return (
        f"This run is forecast to take {duration(count * own.seconds)} on one core. Pass "
        f"method='automatic', which should need {duration(count * rival.seconds)} but records no "
        "entanglement. Pass method='trajectory' to go on without this message."
    )
