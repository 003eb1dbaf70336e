"""An expectation value as a function of a circuit's parameters, with its gradient."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression, QuantumCircuit

from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.function import Gradient
from qiskit_numu.planner.functions import Compiled
from qiskit_numu.provider.inputs import real_values
from qiskit_numu.provider.loops import Workers

# Gates whose value is a sinusoid of period 2π in each angle, so that the shift rule is exact.
_SINUSOIDAL = frozenset(
    {"rx", "ry", "rz", "p", "u", "u1", "u2", "u3", "cp", "rxx", "ryy", "rzz", "rzx"}
)
_EXACT_STEP, _ROUGH_STEP = 2e-3, 0.1  # of differences, for values without errors and with them
_ACCURACY = 0.01

# Takes points [point, parameter]. Gives their values, their errors, and the name of the method.
Estimates = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, str]]


class Objective:
    """What `NumuEstimator.objective` returns. It runs in the calling thread.

    Call it with parameter values `[..., parameter]`, in the order of `circuit.parameters`, to get
    the expectation values `[...]`. Later changes to the circuit or the options do not reach it.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        experiment: Experiment,
        options: Mapping[str, Any],
        estimates: Estimates,
    ) -> None:
        self._circuit, self._experiment, self._estimates = circuit, experiment, estimates
        self._workers, self._size = Workers(options), circuit.num_parameters

    @cached_property
    def _for_values(self) -> Compiled | None:
        return self._compile(for_gradient=False)

    @cached_property
    def _for_gradients(self) -> Compiled | None:
        return self._compile(for_gradient=True)

    def _compile(self, for_gradient: bool) -> Compiled | None:
        has_parameters = self._size > 0
        return self._workers.compile(self._experiment, for_gradient) if has_parameters else None

    def __call__(self, x: Any) -> Any:
        """Return the value at one point as a float, or those at many as an array."""
        points = self._points(x)
        flat = points.reshape(-1, self._size) if self._size else np.empty((1, 0))
        if not len(flat):
            return np.empty(points.shape[:-1])
        if self._for_values is None:
            means = self._estimates(flat)[0]
        else:
            means, errors, _ = self._workers.values(self._for_values, flat)
            if self._for_values.method == "heisenberg":
                warn_if_short(errors, self._experiment)
        return means.item() if points.ndim == 1 else means.reshape(points.shape[:-1])

    def value_and_gradient(self, x: Any) -> tuple[float, np.ndarray]:
        """Return the value at one point, and its gradient. This suits `minimize(jac=True)`."""
        found = self._gradient(x, range(self._size))[0]
        return found.value, found.slopes

    def _points(self, x: Any) -> np.ndarray:
        points = real_values(x, "the circuit's parameters")
        if points.shape[-1:] != (self._size,):
            raise ValueError(
                f"The circuit has {self._size} parameter(s), and the values have the shape "
                f"{points.shape}. Give one value for each, along the last axis."
            )
        return points

    def _gradient(self, x: Any, wanted: Sequence[int]) -> tuple[Gradient, dict[str, Any]]:
        """Return the derivatives by the parameters with some numbers, and how they were found."""
        if (point := self._points(x)).ndim != 1:
            raise ValueError(f"A gradient is taken at one point, got the shape {point.shape}.")
        if (compiled := self._for_gradients) is None:
            found, method = self._by_shifts(point, wanted)
            return found, {"method": method, "mode": "shifts"}
        found = self._workers.call(compiled.function.gradient, point)
        if found.error > max(_ACCURACY * abs(found.slopes).max(initial=0.0), 1e-4):
            warnings.warn(
                f"A gradient has an estimated truncation error of {found.error:.2g}, which is over "
                "1% of its largest entry. Fewer layers would help, or a higher max_bond_dimension "
                "if you named one.",
                stacklevel=3,
            )
        found = found._replace(slopes=found.slopes[list(wanted)])
        return found, {"method": compiled.method, "mode": "reverse"}

    def _by_shifts(self, point: np.ndarray, wanted: Sequence[int]) -> tuple[Gradient, str]:
        """By the shift rule where it holds, and else by differences of the fourth order.

        Each call of `estimates` has the same seed, so the two sides of a difference share their
        random numbers, and most of their sampling noise cancels.
        """
        sinusoidal = self._sinusoidal(wanted)
        (value,), (error,), method = self._estimates(point[None])
        step = _ROUGH_STEP if error > 1e-9 else _EXACT_STEP
        rules = [
            [(np.pi / 2, 0.5)]
            if k in sinusoidal
            else [(step, 2 / 3 / step), (2 * step, -1 / 12 / step)]
            for k in wanted
        ]
        rows = [(n, shift, weight) for n, rule in enumerate(rules) for shift, weight in rule]
        if not rows:
            return Gradient(float(value), np.empty(0)), method
        if error > 1e-9:
            warnings.warn(
                f"This gradient takes {2 * len(rows)} runs by method={method!r}, since no method "
                "with a reverse mode suits the job. Those are 'statevector' without noise, "
                "'density_matrix' and 'heisenberg', on circuits without feed-forward.",
                stacklevel=4,
            )
        numbers, shifts, weights = map(np.array, zip(*rows, strict=True))
        moves = np.zeros((len(rows), self._size))
        moves[np.arange(len(rows)), np.take(wanted, numbers)] = shifts
        (upper, above, _), (lower, below, _) = (self._estimates(point + s * moves) for s in (1, -1))
        variances = np.bincount(numbers, weights**2 * (above**2 + below**2))
        slopes = np.bincount(numbers, weights * (upper - lower))
        return Gradient(float(value), slopes, float(np.sqrt(variances.max()))), method

    def _sinusoidal(self, wanted: Sequence[int]) -> set[int]:
        """Return the parameters that are one angle of one such gate. Refuse those of a delay."""
        uses, plain = Counter[Parameter](), set[Parameter]()
        numbers = {parameter: k for k, parameter in enumerate(self._circuit.parameters)}
        for each in self._circuit.data:
            blocks = each.operation.blocks if each.is_control_flow() else ()
            expressions = [p for p in each.params if isinstance(p, ParameterExpression)]
            own = [p for holder in (*expressions, *blocks) for p in holder.parameters]
            if each.name == "delay" and (timed := [p for p in own if numbers[p] in wanted]):
                raise ValueError(
                    f"The parameter '{timed[0]}' is the length of a delay, which cannot be "
                    "differentiated. Bind it, or leave it out of `parameters`."
                )
            uses.update(own)
            if each.name in _SINUSOIDAL and each.is_standard_gate():
                plain.update(p for p in expressions if isinstance(p, Parameter))
        return {numbers[parameter] for parameter in plain if uses[parameter] == 1}


def warn_if_short(errors: np.ndarray, experiment: Experiment) -> None:
    """Warn if truncation has left some values less accurate than their target."""
    if (worst := errors.max(initial=0.0)) > experiment.target_error + 1e-9:
        warnings.warn(
            f"An expectation value has an estimated truncation error of {worst:.2g}, above the "
            f"target of {experiment.target_error:g}: method='heisenberg' reached its limits. Fewer "
            "layers would help, or a higher max_bond_dimension if you named one.",
            stacklevel=3,
        )
