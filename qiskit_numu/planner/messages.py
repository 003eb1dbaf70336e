"""What the planner tells the user."""

from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.methods.registry import DENSE_FORMS, METHODS
from qiskit_numu.planner.candidate import MethodCandidate
from qiskit_numu.planner.field import Field

_NEVER = 7 * 86400 * SECOND
_WORTH_A_HINT = 10 * SECOND


def duration(seconds: float) -> str:
    """In words, to two digits."""
    units = ("years", 3.156e7), ("days", 86400.0), ("hours", 3600.0), ("min", 60.0), ("s", 0.5)
    for name, size in units:
        if seconds >= 2 * size:
            return f"{float(f'{seconds / max(size, 1.0):.2g}'):g} {name}"
    return f"{float(f'{1e3 * seconds:.2g}'):g} ms"


def reason(winner: MethodCandidate, field: Field) -> str:
    """Why `automatic` took a candidate, in one sentence."""
    if winner.is_short:
        return "No method is likely to finish soon, and this one stops at a budget of work."
    if winner.is_known:
        basis = "A trial gives it" if winner.tried else "It is forecast to take"
        text = f"{basis} {duration(winner.work / SECOND)} on one core"
    else:
        text = f"It leads so far, and takes at least {duration(winner.least_work / SECOND)}"
    others = [c for c in field.candidates if c.method is not winner.method]
    others = [c for c in others if c.is_known or c.forecast.needs_no_trial]
    second = min(others, key=lambda each: each.cost, default=None)
    if second is None or second.work > _NEVER:
        return f"{text}, and no other method that can do the job is likely to be quicker."
    text += f", against {duration(second.work / SECOND)} for {second.method.name}"
    if second.work >= winner.work:
        return f"{text}."
    if second.forecast.coarseness:
        return f"{text}, which would approximate."
    return f"{text}, whose values would be {'truncated' if second.is_sampling_free else 'sampled'}."


def advice(winner: MethodCandidate) -> str:
    """What would make a run cheaper."""
    experiment, settings = winner.experiment, winner.experiment.source.settings
    ways = {
        "fewer layers or qubits": True,
        "a larger precision": bool(experiment.precision),
        "fewer shots": experiment.shots > 0 and not winner.is_sampling_free,
        "expectation values in place of counts": winner.experiment.circuit.has_counts,
        "a time_budget, which gives the best answer by then": settings.time_budget is None,
        "a max_bond_dimension, which accepts truncation": winner.method.name in DENSE_FORMS
        and settings.max_bond_dimension is None,
        "method='automatic'": settings.method != AUTOMATIC,
    }
    found = remedies(experiment) + [way for way in ways if ways[way]]
    return f"These can make it cheaper: {'; '.join(found)}."


def remedies(experiment: Experiment) -> list[str]:
    """The methods that suit an experiment but are not installed, each with what to install."""
    return [way for method in METHODS.values() if (way := method.remedy(experiment))]


def lacks_a_method(winner: MethodCandidate) -> bool:
    """Whether a run is long and may never end, while a method that would suit it is missing."""
    is_doubtful = not winner.is_known and winner.forecast.work > _NEVER
    return is_doubtful and winner.least_work > _WORTH_A_HINT and bool(remedies(winner.experiment))


def hopeless(field: Field) -> str | None:
    """Why no method is likely ever to finish, if that is so."""
    if not field.candidates:
        return " ".join(["No method can run this.", *field.refusals.values()])
    main = [each for each in field.candidates if each.spent or not each.parent]
    best = min(main, key=lambda each: each.hoped_work)
    if best.hoped_work < _NEVER or field.budget < _NEVER:
        return None
    return (
        f"No method is likely to finish this circuit: the best forecast is "
        f"{duration(best.hoped_work / SECOND)}, for method={best.method.name!r}. {advice(best)} "
        "Name a method to try anyway."
    )


def out_of_time(experiment: Experiment, trajectories: int) -> str:
    """For a run that its `time_budget` has limited to so many trajectories."""
    source = experiment.source
    text = f"time_budget={source.settings.time_budget:g} was too short for {source.name!r}"
    if trajectories >= experiment.trajectories and experiment.extend is None:
        return f"{text}, and even the quickest way to run it took longer. Raise time_budget."
    text += f", which got {trajectories:,} trajectories. The standard errors are those reached."
    shared = " Its shots share those trajectories, and so scatter more than independent ones."
    return text + shared * (experiment.shots > 0 and source.lowered.has_counts)
