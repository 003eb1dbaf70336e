"""Expectation values as a function of a circuit's parameters, compiled once for all bindings."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np


class Unsupported(Exception):
    """A circuit depends on its parameters in a way that a method has no formula for."""


class Values(NamedTuple):
    """`means` and their `errors` [point, observable], and what truncation did at each point."""

    means: np.ndarray
    errors: np.ndarray
    records: list[dict[str, Any]]


class Gradient(NamedTuple):
    """A value and its derivatives. `error` is an estimate of the largest error of those."""

    value: float
    slopes: np.ndarray
    error: float = 0.0


class Function(ABC):
    """Any number of threads may call it at once. Each holds about `nbytes`."""

    nbytes = 0

    @abstractmethod
    def values(self, points: np.ndarray) -> Values:
        """At some points [point, parameter]."""

    @abstractmethod
    def gradient(self, point: np.ndarray) -> Gradient:
        """That of the only observable."""
