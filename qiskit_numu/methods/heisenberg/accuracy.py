"""How hard an attempt tries, and how far its value may be from the truth.

Operators are scaled so that the sizes of their coefficients add up to 1, and so no value exceeds 1.

Dropping δ from an operator moves the value by tr(δρ). For a local term that is about the norm of δ
or less. A wide one differs: a projector on n qubits has the norm 2^(−n/2), and yet a value of up to
1. So each loss is counted twice: by its norm, and by its share of the operator times the largest
value that the operator can have by then.

`python -m tests.benchmarks.fit_errors heisenberg` counts the misses of the estimate's constants,
and fits them anew. They err on the side of caution, at a cost of under 10% more work.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.prices import PRICES, SECOND

_BUDGET = 180 * SECOND  # for the values of one experiment, unless `time_budget` is named
TERM_WORK = 1.5e5  # that Python spends on a term
_PROGRESS = 1.3  # an earlier attempt counts as evidence if it lost so much more than the next
_COMPARED = 2  # the most earlier attempts that a value is compared with
_VALUE_ROUNDING = 1e-13
# Weights on bonds ignore the loops through them, and on a short loop they can be far too small. The
# error then falls only as this power of the norm that is dropped, by the length of the loop.
_LOOP_POWERS = {3: 1 / 2, 4: 2 / 3, 5: 2 / 3, 6: 2 / 3}


class ErrorFactors(NamedTuple):
    """The factors of the estimate's terms.

    Attributes:
        uncapped: of the norm that is dropped, if the threshold alone dropped it.
        moved: of the distance to the values of earlier attempts.
        first, second: of the norm that a cap dropped, with no earlier attempt and with one.
        later: the same with two. Each further attempt lowers it, down to `least`.
        triangle: the least of these last four on a graph with a triangle.
    """

    uncapped: float
    moved: float
    first: float
    second: float
    later: float
    least: float
    triangle: float


FITTED = ErrorFactors(3.0, 1.5, 0.4, 0.15, 0.045, 0.01, 0.1)


class AttemptLimits(NamedTuple):
    """The limits of one attempt.

    Attributes:
        cap: on every bond. With None, a gate merges its tensors, which is exact.
        threshold: the share of the weight that a split may drop below the cap.
        work: that after which the attempt is abandoned.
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
        work: what it counted.
        loss: the squared norm of all that was dropped. The norms on one bond are added before
            they are squared, since the losses of many small rotations add up in phase.
        scaled_loss: the same, with the operator's largest value in place of its norm.
        is_capped: whether a cap dropped more than the threshold would have.
    """

    value: float
    work: float = 0.0
    loss: float = 0.0
    scaled_loss: float = 0.0
    discarded_weight: float = 0.0
    fidelity_estimate: float = 1.0
    max_bond_dimension: int = 1
    is_capped: bool = False


def budget_of(experiment: Experiment) -> float:
    """The work that all the terms of an experiment may count."""
    seconds = experiment.source.settings.time_budget
    return _BUDGET if seconds is None else seconds * SECOND / PRICES["heisenberg"].factor


def error_of(
    attempts: Sequence[Attempt],
    is_pauli: bool,
    shortest_loop: float,
    factors: ErrorFactors = FITTED,
) -> float:
    """Estimate the error of the last of some ever better attempts on one geometry.

    `is_pauli` says whether the operator is made of local Pauli strings. Only for those does the
    plain norm of a loss tell its effect.
    """
    losses = [attempt.loss if is_pauli else attempt.scaled_loss for attempt in attempts]
    last, root = attempts[-1], math.sqrt(min(losses[-1], 1.0))
    dropped = root ** _LOOP_POWERS.get(shortest_loop, 1.0)  # type: ignore[call-overload]
    # A value far above the operator's norm shows that the state lines up with the operator.
    aligned = min(abs(last.value), 1.0) * math.sqrt(last.discarded_weight)
    if not last.is_capped:
        error = max(factors.uncapped * root, dropped, aligned)
        return float(np.fmin(error + _VALUE_ROUNDING, 1.0 + abs(last.value)))
    changes, newer = [], losses[-1]
    for attempt, loss in zip(reversed(attempts), reversed(losses), strict=True):
        if loss > _PROGRESS * newer:  # a move from where the loss was far larger counts for less
            changes.append(abs(attempt.value - last.value) * (losses[-1] / loss) ** 0.25)
            newer = loss
    # Values can agree by chance, but the more attempts there are, the less likely that is.
    chance = max(factors.later * 0.8 ** (len(changes) - 2), factors.least)
    chance = (factors.first, factors.second, chance)[min(len(changes), 2)]
    chance = max(chance, factors.triangle * (shortest_loop == 3))
    # If all attempts lose most of the operator, they agree on 0, even where an echo gives 1.
    echo = min(1.0, last.scaled_loss) * (1.0 - last.fidelity_estimate) ** 2
    error = factors.moved * max(changes[:_COMPARED], default=0.0) + chance * dropped + echo
    return float(np.fmin(error + _VALUE_ROUNDING, 1.0 + abs(last.value)))
