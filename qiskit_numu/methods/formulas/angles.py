"""The angles of a circuit's gates, for many values of its parameters at once."""

import operator
from collections.abc import Sequence

import numpy as np

from qiskit_numu.frontend.bindings import ExpressionValue, Number, ParameterValue, Unbound
from qiskit_numu.frontend.limits import MAX_NUMBER


class Angles:
    """Each angle is an offset plus a factor times a parameter, or else times an expression."""

    def __init__(self, numbers: Sequence[Number]) -> None:
        self._columns = np.zeros(len(numbers), int)
        self._factors, self._offsets = np.zeros((2, len(numbers)))
        self._expressions: list[tuple[int, float, ExpressionValue]] = []
        for place, number in enumerate(numbers):
            self._add(place, number, 1.0)

    def _add(self, place: int, number: Number, factor: float) -> None:
        if isinstance(number, Unbound):
            assert number.function is operator.mul
            self._add(place, number.arguments[1], factor * number.arguments[0])
        elif isinstance(number, ParameterValue):
            self._columns[place], self._factors[place] = number.position, factor
        elif not isinstance(number, ExpressionValue):
            self._offsets[place] = factor * number  # type: ignore[operator]
        elif (line := number.as_line()) is None:
            self._expressions.append((place, factor, number))
        else:
            self._columns[place], slope, offset = line
            self._factors[place], self._offsets[place] = factor * slope, factor * offset

    @property
    def varies(self) -> np.ndarray:
        """For each angle, whether it depends on a parameter."""
        varies = self._factors != 0
        varies[[place for place, *_ in self._expressions]] = True
        return np.asarray(varies)

    def at(self, points: np.ndarray) -> np.ndarray:
        """[point, angle], from [point, parameter]."""
        with np.errstate(over="ignore"):
            angles = points.take(self._columns, axis=1) * self._factors + self._offsets
        if abs(angles).max(initial=0.0) > MAX_NUMBER:
            raise ValueError(f"At these values, an angle is over the limit of {MAX_NUMBER:g}.")
        for place, factor, expression in self._expressions:
            angles[:, place] = [factor * expression(point) for point in points]
        return np.asarray(angles)

    def pull_back(self, gradient: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The gradient by the parameters, from that by the angles."""
        found = np.bincount(self._columns, gradient * self._factors, len(point)).astype(float)
        for place, factor, expression in self._expressions:
            for position, slope in expression.slopes(point):
                found[position] += factor * slope * gradient[place]
        return found

    def sensitivity(self, point: np.ndarray) -> float:
        """The largest norm of the angles' derivatives by one parameter."""
        squares = np.bincount(self._columns, self._factors**2, len(point)).astype(float)
        for _, factor, expression in self._expressions:
            for position, slope in expression.slopes(point):
                squares[position] += (factor * slope) ** 2
        return float(np.sqrt(squares.max(initial=0.0)))
