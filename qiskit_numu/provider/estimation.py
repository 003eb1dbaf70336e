"""The expectation values of one circuit at many bindings: what to run, and how to read it.

That includes how many trajectories a precision needs. `machinery.errors` explains the symbols.
"""

import functools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend.observables import Observable
from qiskit_numu.machinery.errors import UNSEEN, ErrorModel, Errors
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment, Source
from qiskit_numu.planner.sweeps import CompiledFunction, Sweep
from qiskit_numu.provider.option_checks import real
from qiskit_numu.provider.sources import NoisyCircuit
from qiskit_numu.results.outcome import Outcome

_FEWEST_BINDINGS = 4  # that are worth compiling a function for
_SHORT = (
    "No precision was named, so the estimator stopped at its budget, with a standard error of up "
    "to {:.3g} instead of 1/64. `stds` has the errors reached. Name a precision to run for as long "
    "as that takes, or try method='mpdo'."
)
_INEXACT = (
    "A precision of 0 asks for exact values, but no method without sampling noise can do this job "
    "in good time. The standard errors, in `stds`, are up to {:.3g}. Name a precision above 0 to "
    "set them."
)
DEFAULT_PRECISION = 1 / 64
MAX_ESTIMATOR_TRAJECTORIES = 10**9
check_precision = real(lambda precision: 0 <= precision < math.inf, "finite and at least 0")
_FIRST_ROUND = (32, 1024)
_MARGIN = 1.05  # saves a last small round
_COUNTLESS = 1e18


class Estimates(NamedTuple):
    """`means` and their errors `stds`, each [binding, k], and the outcomes that gave them."""

    means: np.ndarray
    stds: np.ndarray
    outcomes: list[tuple[Outcome, Errors]]


class Estimation:
    """Estimates `observables[chosen[b, k]]` at `points[b]`, for each binding b and each k.

    Args:
        precision: None if the user named none.
        tightening: a factor by which the values are to be more precise than that.
        compiled: the circuit's function, if the caller has it already.

    Attributes:
        experiments: one for each binding, or a single `Sweep` for all of them.
    """

    def __init__(
        self,
        circuit: NoisyCircuit,
        points: np.ndarray,
        observables: Sequence[Observable],
        chosen: np.ndarray,
        precision: float | None,
        tightening: float = 1.0,
        compiled: CompiledFunction | None = None,
    ) -> None:
        @functools.cache  # bindings with the same source and observables share a rule
        def rule_for(source: Source, row: tuple[int, ...]) -> tuple[StoppingRule, np.ndarray]:
            used, columns = np.unique(row, return_inverse=True)
            model = ErrorModel(Experiment(source, observables=tuple(observables[k] for k in used)))
            return StoppingRule(model, precision, circuit.options, tightening), columns

        self._shape, options = chosen.shape, circuit.options
        # A function can neither be sent to another process nor be resumed from a checkpoint.
        is_local = options["checkpoint"] is None and options["executor"] is None
        is_large = is_local and points.size > 0 and len(points) >= _FEWEST_BINDINGS
        is_sweep = compiled or (is_large and circuit.source and (chosen == chosen[0]).all())
        self.experiments: list[Experiment] = []
        self._rules = []
        for point, row in zip(points[:1] if is_sweep else points, chosen, strict=False):
            binding = circuit.bind(point)
            self._rules.append(rule_for(binding.source, tuple(row.tolist())))
            self.experiments.append(self._rules[-1][0].govern(binding))
        if is_sweep:
            first = vars(self.experiments[0])
            self.experiments = [Sweep(**first, points=points, compiled=compiled)]
            self._rules *= len(points)

    def read(self, outcomes: Iterator[Outcome], stacklevel: int) -> Estimates:
        """Take this circuit's outcomes from those of a job. Warn if the values fell short."""
        found, first, warning = Estimates(np.zeros(self._shape), np.zeros(self._shape), []), 0, None
        while first < len(self._rules):
            outcome, (rule, columns) = next(outcomes), self._rules[first]
            means, errors = outcome.expectation_values[0][outcome.final], rule.model.errors(outcome)
            rows = slice(first, first + len(means))
            found.means[rows], found.stds[rows] = means[:, columns], errors.total[..., columns]
            found.outcomes.append((outcome, errors))
            is_short = (errors.sampling > rule.precision).any()
            if rule.aim and not outcome.metadata.affordable and is_short:
                warning = _SHORT if rule.precision else _INEXACT
            first = rows.stop
        if warning:
            warnings.warn(warning.format(found.stds.max()), stacklevel=stacklevel + 1)
        return found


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
