"""Choosing the unraveling that is expected to finish first."""

import math
from collections.abc import Callable

from qiskit_numu.methods.interface import Forecast, Program
from qiskit_numu.results.batch import Batch

_MARGIN = 1.15  # times within this factor of each other count as equal
_TRAJECTORIES_PER_TRIAL = 32  # so that trials take a few percent of the run
_MAX_TRIALS = 4
_TRIAL_SECONDS = 0.25  # of estimated work


def choose_unraveling(
    forecasts: dict[str, Forecast], trajectories: int, program_of: Callable[[str], Program]
) -> str:
    """Go by the forecasts. They assume a random circuit, so with enough trajectories, check.

    Structure that they cannot see, such as stabiliser states or small angles, favours `naive`.
    """
    if len(forecasts) <= 1:
        return next(iter(forecasts), "naive")
    unshared = {name: _unshared(f.errors, trajectories) for name, f in forecasts.items()}
    seconds = {name: f.seconds * unshared[name] for name, f in forecasts.items()}
    tied = [name for name in forecasts if seconds[name] <= _MARGIN * min(seconds.values())]
    best = min(tied, key=lambda name: forecasts[name].bits)  # it suffers least from a cap
    if "naive" in tied and forecasts["naive"].bits < forecasts[best].bits + 0.25:
        return "naive"
    trials = min(trajectories // _TRAJECTORIES_PER_TRIAL, _MAX_TRIALS)
    if trials == 0 or trials * forecasts[best].seconds > 4 * _TRIAL_SECONDS:
        return best
    work = _work(program_of(best), trials, 1e9 * _TRIAL_SECONDS)
    if work == math.inf:
        return best
    to_beat = work * unshared[best] / unshared["naive"] / _MARGIN
    allowed = min(to_beat, 2e9 * _TRIAL_SECONDS)
    return "naive" if _work(program_of("naive"), trials, allowed) < to_beat else best


def _unshared(errors: float, trajectories: int) -> float:
    """The part of the work that comes after a trajectory's first fork."""
    shared = 1.0 if errors < 1e-9 else -math.expm1(-errors) / errors
    return 1.0 - shared * (1.0 - 1.0 / trajectories)


def _work(program: Program, trials: int, budget: float) -> float:
    return program.count_work(Batch(0, trials, 0, 0, trials, share=False), budget)
