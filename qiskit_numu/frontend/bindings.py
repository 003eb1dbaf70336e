"""Numbers and matrices that wait for the values of a circuit's parameters."""

import cmath
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression, QuantumCircuit

from qiskit_numu.frontend.operations import Gate, LoweredCircuit, Operation, ProductSum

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
    """Calls a function now, or when the parameters are bound if an argument waits for them."""
    if any(map(callable, arguments)):
        return Unbound(function, arguments)
    return function(*arguments)


def bind(bindable: Any, values: np.ndarray) -> Any:
    """What something is at these parameter values."""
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
    if not cmath.isfinite(number) or abs(number.imag) > 1e-12:
        raise ValueError(
            f"A parameter of '{owner}' is {value}. It must be a real number, not NaN or infinite."
        )
    return number.real


def is_unbound(value: Any) -> bool:
    """Whether a value is an expression with free parameters."""
    return isinstance(value, ParameterExpression) and bool(value.parameters)


@dataclass(frozen=True, eq=False)
class _ParameterValue:
    position: int
    owner: str

    def __call__(self, values: np.ndarray) -> float:
        return real_number(values[self.position], self.owner)


@dataclass(frozen=True, eq=False)
class _ExpressionValue:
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
                return _ParameterValue(self._positions[value], owner)
            return _ExpressionValue(value, {p: self._positions[p] for p in value.parameters}, owner)
        except KeyError as error:
            raise ValueError(
                f"'{owner}' uses the unbound parameter '{error.args[0]}', which is not among the "
                "circuit's parameters. Bind it before building the gate that holds it."
            ) from None
