"""Finding the candidate that will finish first. No clock is read.

A forecast is believed if it is sure. The others get trials: in each round, a candidate tries
whether it can finish within a time, which grows from round to round. Trials stay a small part of
the best time known.
"""

import math
from collections.abc import Sequence

from qiskit_numu.planner.candidate import Candidate

LONGEST_TRIAL = 2.0  # seconds
_FIRST_ROUND, _GROWTH = 0.02, 3.0
_SHARE = 0.15  # of the best time, that one trial may take
_BRIEF = 0.1  # seconds, that a trial whose work is kept may take in any case
_LEAST_OPERATIONS = 100  # planning has a fixed cost of about so many operations
_DOUBT = 10.0  # the factor by which a forecast may well be too low
_FAR_BEHIND, _OUTSIDERS_SHARE = 1e4, 0.03  # a forecast so much worse than a rival gets less


def race(candidates: Sequence[Candidate]) -> tuple[Candidate | None, list[Candidate]]:
    """The winner, if any can run, and all that were looked at and can."""
    waiting = sorted(candidates, key=lambda each: each.method.planning)
    running: list[Candidate] = []
    allowed = _FIRST_ROUND
    while True:
        for candidate in running if len(running) > 1 or waiting else ():
            _try(candidate, running, allowed)
        best = _best(running)
        if waiting and _entry(waiting[0]) <= min(best / 2, allowed):
            if (candidate := waiting.pop(0)).refusal is None:
                running.append(candidate)
        elif allowed >= min(best, 1e12):
            return min(running, key=lambda each: each.score, default=None), running
        else:
            allowed *= _GROWTH


def _best(running: Sequence[Candidate]) -> float:
    return min((each.score for each in running), default=math.inf)


def _entry(candidate: Candidate) -> float:
    """A job that can be done in less is not worth asking this method about."""
    method, lowered = candidate.method, candidate.experiment.source.lowered
    seconds = method.planning * (len(lowered.body) + _LEAST_OPERATIONS)
    # To reach a precision under noise, a method that unravels it needs many trajectories.
    is_sampled = candidate.experiment.precision and lowered.channels_placed
    return seconds * (4 if is_sampled and "unraveling" in method.honours else 1)


def _try(candidate: Candidate, running: Sequence[Candidate], allowed: float) -> None:
    """Give a candidate its trial of one round, if that can tell anything new."""
    if candidate.forecast.is_sure or candidate.tried >= LONGEST_TRIAL:
        return
    rival = _best([each for each in running if each is not candidate])
    best, to_beat = min(rival, candidate.score), min(rival, allowed)
    has_no_chance = candidate.least > min(rival / 2, allowed)
    has_won = rival > _DOUBT * best and best < allowed * _GROWTH  # and this is the last round
    if has_no_chance or has_won:
        return
    limit = min(max(_SHARE * best, _BRIEF * candidate.forecast.is_least), LONGEST_TRIAL)
    if not candidate.forecast.is_least:  # the work of its trial is lost, even if it wins
        limit = min(limit, _SHARE * allowed)
        if candidate.seconds > _FAR_BEHIND * rival:
            if 5 * candidate.forecast.setup > _OUTSIDERS_SHARE * rival:  # too dear to compile
                return
            limit = min(limit, _OUTSIDERS_SHARE * rival)
    limit = min(limit, to_beat / candidate.repeats)  # this compiles it
    if limit > 1.5 * candidate.tried or limit == LONGEST_TRIAL:
        candidate.try_for(limit)
