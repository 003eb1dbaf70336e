"""Numbers and matrices that depend on the values of a circuit's parameters.

Such a quantity is a callable that takes the array of parameter values. `apply` builds expressions
from callables and constants, and `bind` evaluates one. So a circuit is lowered once, however many
bindings it is run with.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression, QuantumCircuit

from qiskit_numu.frontend.limits import MAX_NUMBER
from qiskit_numu.frontend.operations import Gate, LoweredCircuit, Operation, ProductSum
from qiskit_numu.linalg.qubits import permuted

# A real number, or a function that makes it from the values of `circuit.parameters`.
Number = float | Callable[[np.ndarray], float]


class BindFirstError(ValueError):
    """The circuit's operations depend on its parameters: lower it once for each binding."""


@dataclass(frozen=True, eq=False)
class Unbound:
    """A call whose callable arguments are first evaluated on the parameter values."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, values: np.ndarray) -> Any:
        return self.function(*[bind(argument, values) for argument in self.arguments])


def apply(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls a function at once, or returns an `Unbound` call if an argument is a callable."""
    if any(map(callable, arguments)):
        return Unbound(function, arguments)
    return function(*arguments)


@dataclass(frozen=True)
class Product:
    """Multiplies a later map by an earlier one, within one or two sites of dimension `dim`.

    `places` holds the positions among those sites that the later map acts on, then the earlier's.
    """

    places: tuple[tuple[int, ...], tuple[int, ...]]
    dim: int

    def __call__(self, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        (first, second), dim, width = self.places, self.dim, max(map(len, self.places))
        return embedded(later, first, width, dim).dot(embedded(earlier, second, width, dim))


def embedded(matrix: np.ndarray, places: tuple[int, ...], width: int, dim: int) -> np.ndarray:
    """A map on some places among one or two sites, as a map on all of them."""
    if len(places) == width:
        return permuted(matrix, (0, 1), dim) if places == (1, 0) else matrix
    sources, mask = _embedding(places[0], dim)
    return matrix.take(sources) * mask


@cache
def _embedding(place: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For a one-site matrix ⊗ identity: each entry's flat index in the matrix, and a 0/1 mask."""
    factors = [np.arange(1, dim * dim + 1).reshape(dim, dim), np.eye(dim, dtype=int)]
    numbered = np.kron(*(factors if place else factors[::-1]))
    return numbered - 1, (numbered > 0).astype(float)


def bind(bindable: Any, values: np.ndarray) -> Any:
    """The value of a callable at these parameter values. A constant is returned as it is."""
    return bindable(values) if callable(bindable) else bindable


def bind_circuit(circuit: LoweredCircuit, values: np.ndarray) -> LoweredCircuit:
    """A copy with arrays in place of all functions of the parameters. Equal gates share one."""
    array_of = cache(lambda function: function(values))

    def bound(operation: Operation) -> Operation:
        if isinstance(operation, Gate | ProductSum) and callable(operation[1]):
            return type(operation)(operation.qubits, array_of(operation[1]))
        return operation

    body = [*map(bound, circuit.body)]
    return replace(circuit, body=body, global_phase=bind(circuit.global_phase, values))


def real_number(value: Any, owner: str) -> float:
    """Checks that a parameter of the instruction named `owner` is finite and real."""
    number = complex(value)
    if not (abs(number.real) <= MAX_NUMBER and abs(number.imag) <= 1e-12):
        raise ValueError(
            f"A parameter of '{owner}' is {value}. It must be a real number, not NaN or infinite, "
            f"and at most {MAX_NUMBER:g} in size."
        )
    return number.real


def is_unbound(value: Any) -> bool:
    """Whether a value is an expression with free parameters."""
    return isinstance(value, ParameterExpression) and bool(value.parameters)


@dataclass(frozen=True, eq=False)
class ParameterValue:
    """A parameter of the instruction named `owner`."""

    position: int
    owner: str

    def __call__(self, values: np.ndarray) -> float:
        return real_number(values[self.position], self.owner)


@dataclass(frozen=True, eq=False)
class ExpressionValue:
    """An expression of parameters in the instruction named `owner`."""

    expression: ParameterExpression
    positions: dict[Parameter, int]
    owner: str

    def __call__(self, values: np.ndarray) -> float:
        binding = {parameter: float(values[k]) for parameter, k in self.positions.items()}
        evaluate = getattr(self.expression, "bind_all", self.expression.bind)
        try:
            value = evaluate(binding)
        except (ZeroDivisionError, RuntimeError) as error:
            place = ", ".join(f"{parameter} = {number}" for parameter, number in binding.items())
            raise ValueError(
                f"The parameter {self.expression} of '{self.owner}' is undefined at {place}. "
                "Leave that binding out."
            ) from error
        return real_number(value, self.owner)

    @cached_property
    def _derivatives(self) -> dict[int, Number]:
        try:
            found = {k: self.expression.gradient(p) for p, k in self.positions.items()}
        except (RuntimeError, TypeError, ValueError):
            raise ValueError(
                f"The parameter {self.expression} of '{self.owner}' cannot be differentiated. "
                "Write it with smooth functions."
            ) from None
        return {k: self._as_number(each) for k, each in found.items()}

    def _as_number(self, value: Any) -> Number:
        if not is_unbound(value):
            return real_number(value, self.owner)
        return ExpressionValue(value, {p: self.positions[p] for p in value.parameters}, self.owner)

    def derivatives(self, values: np.ndarray) -> list[tuple[int, float]]:
        """For each parameter of the expression: its position, and the derivative by it."""
        return [(k, bind(derivative, values)) for k, derivative in self._derivatives.items()]

    def as_line(self) -> tuple[int, float, float] | None:
        """(k, a, b) if the expression is a · values[k] + b, else None."""
        with contextlib.suppress(ValueError):
            ((position, derivative),) = self._derivatives.items()
            if not callable(derivative):
                return position, derivative, self(np.zeros(position + 1))
        return None


class Binder:
    """Turns the parameters of a circuit's instructions into numbers."""

    def __init__(self, circuit: QuantumCircuit) -> None:
        self._circuit = circuit

    @cached_property
    def _positions(self) -> dict[Parameter, int]:
        return {parameter: k for k, parameter in enumerate(self._circuit.parameters)}

    def number(self, value: Any, owner: str) -> Number:
        """A parameter of the instruction named `owner`."""
        if not is_unbound(value):
            return real_number(value, owner)
        try:
            if isinstance(value, Parameter):
                return ParameterValue(self._positions[value], owner)
            return ExpressionValue(value, {p: self._positions[p] for p in value.parameters}, owner)
        except KeyError as error:
            raise ValueError(
                f"'{owner}' uses the unbound parameter '{error.args[0]}', which is not among the "
                "circuit's parameters. Bind it before building the gate that holds it."
            ) from None
