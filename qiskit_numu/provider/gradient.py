"""Gradients of expectation values, in the form that Qiskit's algorithms take."""

import functools
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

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
    precision: float | None


class NumuEstimatorGradient:
    """Finds gradients of expectation values, in reverse mode where a method has one.

    qiskit-algorithms and qiskit-machine-learning take it as their `gradient`.

    Args:
        backend: gives the noise model and all other options. By default a noiseless one. A
            `NumuEstimator` will do too.
    """

    def __init__(self, backend: NumuBackend | NumuEstimator | None = None) -> None:
        self._estimator = backend if isinstance(backend, NumuEstimator) else NumuEstimator(backend)

    def run(
        self,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        observables: Any,
        parameter_values: Any,
        parameters: Sequence[Sequence[Parameter] | None] | None = None,
        *,
        precision: float | None = None,
    ) -> Future[GradientResult]:
        """Return a finished job, whose `result()` has `gradients` and `metadata`.

        Args:
            circuits: one or several.
            observables: one for each circuit.
            parameter_values: for each circuit, those of `circuit.parameters`, in that order.
            parameters: for each circuit, those to differentiate by, or None for all.
            precision: that of the values, as for `NumuEstimator`.
        """
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        observables = observables if isinstance(observables, list | tuple) else [observables]
        parameters = [None] * len(circuits) if parameters is None else parameters
        lengths = [len(each) for each in (circuits, observables, parameter_values, parameters)]
        if len(set(lengths)) > 1:
            raise ValueError(
                "Give one observable, one list of values and, if any, one list of parameters for "
                f"each circuit. The four arguments have the lengths {lengths}."
            )
        held = {id(each): each for each in (*circuits, *observables)}

        @functools.cache
        def objective_of(circuit: int, observable: int) -> Objective:
            return self._estimator.objective(held[circuit], held[observable], precision)

        result = GradientResult([], [], precision)
        for circuit, observable, point, chosen in zip(
            circuits, observables, parameter_values, parameters, strict=True
        ):
            numbers = {parameter: k for k, parameter in enumerate(circuit.parameters)}
            chosen = list(numbers if chosen is None else chosen)
            if unknown := [each for each in chosen if each not in numbers]:
                raise ValueError(f"The circuit '{circuit.name}' has no parameter '{unknown[0]}'.")
            objective = objective_of(id(circuit), id(observable))
            found, how = objective._gradient(point, [numbers[each] for each in chosen])
            result.gradients.append(found.slopes)
            result.metadata.append(
                {"parameters": chosen, "value": found.value, "error": found.error, **how}
            )
        job = Future[GradientResult]()
        job.set_result(result)
        return job
