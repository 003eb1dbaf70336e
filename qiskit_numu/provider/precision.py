"""How many trajectories an estimate needs.

The scatter of n trajectories says nothing of an error too rare to have occurred in them. So the
mean's variance is taken to be s²/n + 3 (J/n)², as if three more trajectories had jumped by J.
When an observable Σ c_k P_k has shown no scatter, J = 2 Σ|c_k|, the most that it can change.
Otherwise J = 2 √(Σ c_k²), which is what independent flips of all its terms come to.
"""

import math
from collections.abc import Sequence

import numpy as np

from qiskit_numu.compiler.settings import Observable
from qiskit_numu.execution.outcome import Outcome

MAX_ESTIMATOR_TRAJECTORIES = 10**9
_UNSEEN = 3
_FIRST_ROUND = (32, 1024)
_MAX_GROWTH = 16  # a variance from few trajectories is too rough to stake more on
_MARGIN = 1.05  # saves a last small round
_ROUNDING = 1e-9  # scatter below this share of an observable's range is not noise


class StoppingRule:
    """Decides when the means of some observables are known to `precision`."""

    def __init__(self, observables: Sequence[Observable], precision: float) -> None:
        sizes = [[abs(term.coefficient) for term in each if term.qubits] for each in observables]
        self._largest_jump = 2 * np.array([sum(size) for size in sizes], dtype=float)
        self._typical_jump = 2 * np.array([math.hypot(*size) for size in sizes])
        self._precision = precision

    def first_round(self) -> int:
        """Return how many trajectories to start with."""
        needed = math.sqrt(_UNSEEN) * float(self._typical_jump.max()) / self._precision
        return math.ceil(min(max(needed, _FIRST_ROUND[0]), _FIRST_ROUND[1]))

    def total(self, outcome: Outcome) -> int:
        """Return how many trajectories to have in all, given those so far."""
        count = outcome.trajectories
        variance = self._variance(outcome)
        jump = np.where(variance > 0, self._typical_jump, self._largest_jump)
        with np.errstate(over="ignore"):
            half = variance / self._precision / self._precision / 2
            needed = (half + np.hypot(half, math.sqrt(_UNSEEN) * jump / self._precision)).max()
        if needed <= count:
            return count
        if needed > MAX_ESTIMATOR_TRAJECTORIES:
            raise ValueError(
                f"A precision of {self._precision:g} needs about {needed:.1e} trajectories, over "
                f"the limit of {MAX_ESTIMATOR_TRAJECTORIES:,}. Ask for a larger precision, or use "
                "method='mpdo', which has no sampling noise."
            )
        return min(math.ceil(_MARGIN * needed), _MAX_GROWTH * count)

    def standard_errors(self, outcome: Outcome) -> np.ndarray:
        """Return each mean's error: from its scatter or, lacking any, from what went unseen."""
        stderr = outcome.expectation_values[1][-1]
        if outcome.certain:
            return stderr
        unseen = math.sqrt(_UNSEEN) * self._largest_jump / outcome.trajectories
        return np.where(self._variance(outcome) > 0, stderr, unseen)

    def _variance(self, outcome: Outcome) -> np.ndarray:
        variance = outcome.expectation_values[1][-1] ** 2 * outcome.trajectories
        scatters = (variance > (_ROUNDING * self._largest_jump) ** 2) & (self._largest_jump > 0)
        return np.where(scatters, variance, 0.0)
