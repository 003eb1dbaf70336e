"""An expectation value as a function of a circuit's parameters, with its gradient."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_numu.execution.memory import Budget
from qiskit_numu.execution.task import planning
from qiskit_numu.frontend.observables import Observable
from qiskit_numu.machinery.experiment import Experiment, experiment_seed
from qiskit_numu.machinery.interface import Gradient
from qiskit_numu.planner.field import Resources
from qiskit_numu.planner.sweeps import CompiledFunction, function_for
from qiskit_numu.provider.differences import gradient_by_differences
from qiskit_numu.provider.estimation import Estimates, Estimation
from qiskit_numu.provider.job import NumuJob
from qiskit_numu.provider.options import run_options_of
from qiskit_numu.provider.sources import NoisyCircuit, real_values, warn_of_lowering
from qiskit_numu.threads import forks
from qiskit_numu.threads.stopping import Limits, within

_ACCURACY = 0.01  # of a gradient, as a share of its largest entry
_BRIEF = 1e6  # about the work of starting a job


class Objective:
    """What `NumuEstimator.objective` returns.

    Call it with parameter values `[..., parameter]`, in the order of `circuit.parameters`, to get
    the expectation values `[...]`. Later changes to the circuit, the noise model or the options do
    not reach it. It can be pickled.
    """

    def __init__(
        self, circuit: NoisyCircuit, observable: Observable, precision: float | None
    ) -> None:
        self._circuit, self._observable, self._precision = circuit, observable, precision
        self._size = circuit.circuit.num_parameters
        self._budget = Budget(circuit.options["max_memory_mb"])
        self._compiled: dict[bool, CompiledFunction | None] = {}
        if circuit.source is not None:
            warn_of_lowering([Experiment(circuit.source)], stacklevel=3)

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self._circuit, self._observable, self._precision)

    def _function(self, point: np.ndarray, for_gradient: bool) -> CompiledFunction | None:
        """Return the circuit's compiled function, if it has one. The first call compiles it."""
        if for_gradient not in self._compiled:
            compiled = None
            if self._circuit.source is not None and self._size:
                (experiment,) = self._estimation(point[None]).experiments
                with forks.working(however_long=True), planning(self._budget):
                    compiled = function_for(experiment, Resources(self._budget.fits), for_gradient)
            self._compiled[for_gradient] = compiled
        return self._compiled[for_gradient]

    def __call__(self, x: Any) -> Any:
        """Return the value at one point as a float, or those at many as an array."""
        points = self._points(x)
        shape = points.shape[:-1]
        if not len(flat := points.reshape(math.prod(shape), self._size)):
            return np.empty(shape)
        compiled = self._function(flat[0], for_gradient=False)
        if compiled is None or (len(flat) > 1 and len(flat) * compiled.work > _BRIEF):
            means = self._estimate(flat, compiled=compiled).means
        else:
            means = self._evaluate_here(compiled, flat)
        return means.reshape(shape) if shape else means.item()

    def value_and_gradient(self, x: Any) -> tuple[float, np.ndarray]:
        """Return the value at one point, and its gradient. This suits `minimize(jac=True)`."""
        found = self._gradient(x, range(self._size))[0]
        return found.value, found.derivatives

    def _points(self, x: Any) -> np.ndarray:
        points = real_values(x, "the circuit's parameters")
        if points.shape[-1:] != (self._size,):
            raise ValueError(
                f"The circuit has {self._size} parameter(s), and the values have the shape "
                f"{points.shape}. Give one value for each, along the last axis."
            )
        return points

    def _estimation(self, points: np.ndarray, **choices: Any) -> Estimation:
        first = np.zeros((len(points), 1), int)
        observables = [self._observable]
        return Estimation(self._circuit, points, observables, first, self._precision, **choices)

    def _estimate(self, points: np.ndarray, stream: int = 0, **choices: Any) -> Estimates:
        """Run a job, as the estimator would. Jobs of different streams share no random numbers."""
        estimation, options = self._estimation(points, **choices), self._circuit.options
        if self._circuit.source is None:
            warn_of_lowering(estimation.experiments, stacklevel=3)
        seed = experiment_seed(options["seed_simulator"], -stream)
        job = NumuJob(None, estimation.experiments, replace(run_options_of(options), seed=seed))
        return estimation.read(iter(job._outcomes()), stacklevel=3)

    def _evaluate_here(self, compiled: CompiledFunction, points: np.ndarray) -> np.ndarray:
        """Run a job's program in the calling thread, where more threads would gain nothing."""
        is_brief = compiled.work < _BRIEF  # limiting BLAS would take as long as the function
        with within(Limits(require=self._budget.require)) if is_brief else planning(self._budget):
            values = compiled.function.values(points)
        if np.count_nonzero(values.errors):
            winner, outcome = compiled.winner, compiled.program(points).outcome(values)
            experiment, method = winner.experiment, winner.method
            messages = method.accuracy_warnings(outcome, experiment, experiment.source.name)
            for message in messages.values():
                warnings.warn(message, stacklevel=3)
        return values.means

    def _gradient(self, x: Any, wanted: Sequence[int]) -> tuple[Gradient, dict[str, Any]]:
        """Return the derivatives by the parameters with some numbers, and how they were found."""
        if (point := self._points(x)).ndim != 1:
            raise ValueError(f"A gradient is taken at one point, got the shape {point.shape}.")
        if (compiled := self._function(point, for_gradient=True)) is None:
            found, method = gradient_by_differences(
                self._circuit, self._observable, self._estimate, point, wanted
            )
            return found, {"method": method, "mode": "shifts"}
        with forks.working(however_long=True), planning(self._budget):
            found = compiled.function.gradient(point)
        if found.error > max(_ACCURACY * abs(found.derivatives).max(initial=0.0), 1e-4):
            warnings.warn(
                f"A gradient has an estimated truncation error of {found.error:.2g}, which is over "
                "1% of its largest entry. Fewer layers would help, or a higher max_bond_dimension "
                "if you named one.",
                stacklevel=3,
            )
        found = found._replace(derivatives=found.derivatives[list(wanted)])
        return found, {"method": compiled.winner.method.name, "mode": "reverse"}
