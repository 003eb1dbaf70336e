"""Gradients of expectation values, in the form that Qiskit's algorithms take."""

import functools
import uuid
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.providers import JobStatus

from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.estimator import NumuEstimator
from qiskit_numu.provider.objective import Objective


@dataclass(frozen=True)
class GradientResult:
    """For each circuit: its gradient, and metadata with the keys below.

    `parameters` are those of the entries, and `value` is the expectation value. `error` estimates
    the largest error of an entry. `mode` is "reverse" or "shifts", by the method `method`.
    """

    gradients: list[np.ndarray]
    metadata: list[dict[str, Any]]
    precision: float | Sequence[float] | None


class GradientJob(Future[GradientResult]):
    """A finished job. It answers as a `Future` does, and as the jobs of qiskit-algorithms do."""

    def __init__(self, result: GradientResult) -> None:
        super().__init__()
        self._job_id = str(uuid.uuid4())
        self.set_result(result)

    def job_id(self) -> str:
        """Return the job's unique name."""
        return self._job_id

    def status(self) -> JobStatus:
        """Return `DONE`."""
        return JobStatus.DONE

    def in_final_state(self) -> bool:
        """Return True."""
        return True


class NumuEstimatorGradient:
    """Finds gradients of expectation values, in reverse mode where a method has one.

    qiskit-algorithms and qiskit-machine-learning take it as their `gradient`.

    Args:
        backend: gives the noise model and all other options. By default a noiseless one. A
            `NumuEstimator` will do too.
        precision: that of the values, for runs that name none. By default it is the estimator's.
    """

    def __init__(
        self, backend: NumuBackend | NumuEstimator | None = None, precision: float | None = None
    ) -> None:
        self.precision = precision
        self._estimator = backend if isinstance(backend, NumuEstimator) else NumuEstimator(backend)

    def run(
        self,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        observables: Any,
        parameter_values: Any,
        parameters: Sequence[Sequence[Parameter] | None] | None = None,
        *,
        precision: float | Sequence[float] | None = None,
    ) -> GradientJob:
        """Return a finished job, whose `result()` has `gradients` and `metadata`.

        Args:
            circuits: one or several.
            observables: one for each circuit.
            parameter_values: for each circuit, those of `circuit.parameters`, in that order.
            parameters: for each circuit, those to differentiate by, or None for all.
            precision: that of the values, as for `NumuEstimator`: one, or one for each circuit.
        """
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        observables = observables if isinstance(observables, list | tuple) else [observables]
        parameters = [None] * len(circuits) if parameters is None else parameters
        precision = self.precision if precision is None else precision
        precisions: Any = precision if np.iterable(precision) else [precision] * len(circuits)
        arguments = circuits, observables, parameter_values, parameters, precisions
        if len(set(lengths := [len(each) for each in arguments])) > 1:
            raise ValueError(
                "Give one observable, one list of values and, if any, one list of parameters and "
                f"one precision for each circuit. The five arguments have the lengths {lengths}."
            )
        held = {id(each): each for each in (*circuits, *observables)}

        @functools.cache
        def objective_of(circuit: int, observable: int, precision: float | None) -> Objective:
            return self._estimator.objective(held[circuit], held[observable], precision)

        result = GradientResult([], [], precision)
        for circuit, observable, point, chosen, own_precision in zip(*arguments, strict=True):
            numbers = {parameter: k for k, parameter in enumerate(circuit.parameters)}
            chosen = list(numbers if chosen is None else chosen)
            if unknown := [each for each in chosen if each not in numbers]:
                raise ValueError(f"The circuit '{circuit.name}' has no parameter '{unknown[0]}'.")
            objective = objective_of(id(circuit), id(observable), own_precision)
            found, how = objective._gradient(point, [numbers[each] for each in chosen])
            result.gradients.append(found.derivatives)
            metadata = {"parameters": chosen, "value": found.value, "error": found.error, **how}
            result.metadata.append(metadata)
        return GradientJob(result)
