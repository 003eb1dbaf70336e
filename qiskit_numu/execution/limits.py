"""Refuses, before a job starts, the states and results that could never be held."""

from collections import Counter
from collections.abc import Sequence

from qiskit_numu.execution.memory import MB, Budget
from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.registry import METHODS

_ABSURD = 2**60  # bytes


def check_states(experiments: Sequence[Experiment], budget: Budget) -> None:
    """Raise a MemoryError if the state of a method that is named would not fit."""
    for experiment in {(each.source, id(each.observables)): each for each in experiments}.values():
        if (method := METHODS.get(experiment.source.settings.method)) is None:
            continue
        size, advice = method.least_memory(experiment)
        what = f"With method={method.name!r}, the state"
        if size > _ABSURD:
            raise MemoryError(f"{what} would take 2^{size.bit_length() - 1} bytes. {advice}")
        if size:
            budget.require(size, what, advice)


def check_shots(experiments: Sequence[Experiment], memory: bool, budget: Budget) -> None:
    """Raise a MemoryError if the shots are to be kept and would not fit."""
    size = shots = 0
    for experiment in experiments if memory else ():
        lowered = experiment.source.lowered
        if lowered.has_counts:
            # The packed bits, twice while they are joined; a list entry; a string, unless shared.
            clbits = lowered.num_clbits
            size += experiment.shots * (clbits // 4 + 26 + (64 + clbits // 4) * (clbits > 16))
            shots += experiment.shots
    if not budget.fits(size):
        advice = "Ask for fewer shots, or for counts alone with memory=False."
        budget.require(size, f"Keeping {shots:,} shots with memory=True", advice)


def check_saves(experiments: Sequence[Experiment], budget: Budget) -> None:
    """Raise a ValueError for saves that would not fit."""
    size = 0
    runs = Counter((experiment.source, experiment.trajectories) for experiment in experiments)
    for (source, trajectories), bindings in runs.items():
        for request in requests_of(source.lowered):
            if not budget.fits(needed := request.nbytes(trajectories)):
                raise request.too_large(needed, f"max_memory_mb={budget.limit / MB:.0f}")
            values = trajectories if request.mode == "list" else 1
            size += 2 * bindings * values * request.value_bytes  # in the job and in its result
    if not budget.fits(size):
        raise ValueError(
            f"The job's saves need {size // MB:,} MB of memory together, which is more than "
            f"max_memory_mb={budget.limit / MB:.0f}. Save less, or split the job."
        )
