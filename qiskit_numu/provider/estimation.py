"""The expectation values of one circuit at many bindings: what to run, and how to read it."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.observables import Observable
from qiskit_numu.machinery.errors import ErrorModel, Errors
from qiskit_numu.machinery.experiment import Experiment, Source
from qiskit_numu.planner.sweeps import CompiledFunction, Sweep
from qiskit_numu.provider.precision import StoppingRule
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
            self.experiments = [
                Sweep(**vars(self.experiments[0]), points=points, compiled=compiled)
            ]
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
            if (
                rule.aim
                and not outcome.metadata.affordable
                and (errors.sampling > rule.precision).any()
            ):
                warning = _SHORT if rule.precision else _INEXACT
            first = rows.stop
        if warning:
            warnings.warn(warning.format(found.stds.max()), stacklevel=stacklevel + 1)
        return found
