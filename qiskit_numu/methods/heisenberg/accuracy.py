"""How hard an attempt tries, and how far its value may be from the truth.

Operators are scaled so that the sizes of their coefficients add up to 1. The constants were fitted
to 6,000 attempts on circuits whose exact values are known, and `_LOOP_POWER` to 3,000 more runs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_PROGRESS = 1.3  # an earlier attempt counts as evidence if it lost so much more than the next
_COMPARED = 2  # the most earlier attempts that a value is compared with
_LOOP_POWER = 2 / 3  # errors on short loops fall only as this power of the norm that is dropped
_ROUNDING = 1e-13


class Effort(NamedTuple):
    """The limits of one attempt.

    Attributes:
        cap: on every bond. With None, a gate merges its tensors, which is exact.
        threshold: the share of the weight that a split may drop below the cap.
        work: the nanoseconds of counted work after which the attempt is abandoned.
    """

    cap: int | None
    threshold: float
    work: float

    @property
    def largest(self) -> int:
        """The most numbers in a tensor of the last contraction."""
        return int(2**14 * (self.cap or 1) ** 1.5)


class Attempt(NamedTuple):
    """A value, and what was dropped for it. w is the share of the weight that a split dropped.

    Attributes:
        work: in counted nanoseconds.
        loops: Σ √w times the network's norm, over the splits of the last contraction.
        lost: for the gates, that sum is squared bond by bond, and the squares are added. Losses
            on one bond may add up in phase, as those of many small rotations do.
        is_capped: whether a cap dropped more than the threshold would have.
    """

    value: float
    work: float
    loops: float
    lost: float
    discarded_weight: float
    fidelity_estimate: float
    max_bond_dimension: int
    is_capped: bool

    @property
    def loss(self) -> float:
        """The squared norm of all that was dropped."""
        return self.lost + self.loops**2


def error_of(attempts: Sequence[Attempt], weight: float, has_short_loop: bool) -> float:
    """Estimate the error of the last of some ever better attempts on one route.

    `weight` is the sum of the operator's squared coefficients.
    """
    last = attempts[-1]
    root = math.sqrt(min(last.loss, 1.0))
    # A bond's weights ignore the loops through it. On a short one they can be far too small.
    dropped = root**_LOOP_POWER if has_short_loop else root
    if not last.is_capped:
        return min(max(10.0 * root, dropped) + _ROUNDING, 1.0 + abs(last.value))
    evidence = [last]
    for attempt in reversed(attempts):
        if attempt.loss > _PROGRESS * evidence[-1].loss:
            evidence.append(attempt)
    earlier = evidence[1:]
    # How far the value has moved, less so where the loss was larger then.
    moves = [abs(a.value - last.value) * (last.loss / a.loss) ** 0.25 for a in earlier[:_COMPARED]]
    # Values can agree by chance, but the more attempts there are, the less likely that is.
    chance = dropped * (0.15 if len(earlier) < 2 else max(0.01, 0.045 * 0.8 ** (len(earlier) - 2)))
    # If all attempts lose most of the operator, they agree on 0, even where an echo gives 1.
    echo = 0.3 * min(1.0, last.loss / weight) * (1.0 - last.fidelity_estimate) ** 2
    error = 1.5 * max(moves, default=0.0) + chance + echo + _ROUNDING
    return float(np.fmin(error, 1.0 + abs(last.value)))
