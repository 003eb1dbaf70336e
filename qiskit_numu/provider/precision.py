"""How many trajectories a precision needs. `machinery.errors` explains the symbols."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_numu.machinery.errors import UNSEEN, ErrorModel
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.provider.options import real
from qiskit_numu.results.outcome import Outcome

DEFAULT_PRECISION = 1 / 64
MAX_ESTIMATOR_TRAJECTORIES = 10**9
check_precision = real(lambda precision: 0 <= precision < math.inf, "finite and at least 0")
_FIRST_ROUND = (32, 1024)
_MARGIN = 1.05  # saves a last small round
_COUNTLESS = 1e18


class StoppingRule:
    """Decides when the means of a model's observables are precise enough.

    Args:
        named: the precision, or None if the user gave none.
        options: those of the run.
        tightening: a factor by which the means are to be more precise than that.
    """

    def __init__(
        self,
        model: ErrorModel,
        named: float | None,
        options: Mapping[str, Any],
        tightening: float = 1.0,
    ) -> None:
        self.model, self._named = model, named
        self.precision = (DEFAULT_PRECISION if named is None else named) / tightening
        self._fixed = options["trajectories"] or options["shots"]
        # If `automatic` must sample at a precision of 0, it does no worse than at none.
        is_free = options["method"] == AUTOMATIC and not options["trajectories"]
        self.aim = self.precision or DEFAULT_PRECISION / tightening * is_free

    def govern(self, binding: Experiment) -> Experiment:
        """Return an experiment that estimates the observables by this rule."""
        return replace(
            binding,
            shots=0,
            trajectories=self._first_round() if self.precision else self._fixed,
            observables=tuple(self.model.observables),
            extend=self._needed_within_limit if self._named else self.needed if self.aim else None,
            precision=self.precision,
            budgeted=self._named is None,
        )

    def needed(self, outcome: Outcome) -> int:
        """Return how many trajectories the aim needs in all, judging by those so far."""
        count, errors = outcome.trajectories, self.model.errors(outcome)
        used = (errors.systematic / self.aim) ** 2
        left = self.aim * np.sqrt(1 - np.where(used < 0.5, used, 0.0))  # for sampling
        if (errors.sampling <= left).all():
            return count
        with np.errstate(over="ignore"):  # solves s²/n + 3 (J/n)² = left² for n
            half = count * (errors.scatter / left) ** 2 / 2
            needed = _MARGIN * (half + np.hypot(half, count * errors.unseen / left)).max()
        return math.ceil(np.fmin(needed, _COUNTLESS))

    def _first_round(self) -> int:
        """Return how many trajectories to start with. Checkpoints hold it, so it cannot change."""
        sizes = ([t.coefficient for t in each if t.qubits] for each in self.model.observables)
        needed = math.sqrt(UNSEEN) * (2 * max(math.hypot(*c) for c in sizes)) / self.precision
        return math.ceil(min(max(needed, _FIRST_ROUND[0]), _FIRST_ROUND[1]))

    def _needed_within_limit(self, outcome: Outcome) -> int:
        """Return `needed`, or raise ValueError if no job could run so many."""
        needed = self.needed(outcome)
        if needed > _MARGIN * MAX_ESTIMATOR_TRAJECTORIES:
            raise ValueError(
                f"A precision of {self.precision:g} needs about {needed:.1e} trajectories, over "
                f"the limit of {MAX_ESTIMATOR_TRAJECTORIES:,}. Ask for a larger precision, or use "
                "method='mpdo', which has no sampling noise."
            )
        return needed
