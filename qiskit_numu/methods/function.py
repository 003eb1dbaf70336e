"""Expectation values as a function of a circuit's parameters, compiled once for all bindings."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qiskit_numu.results.outcome import Facts


class Unsupported(Exception):
    """A circuit depends on its parameters in a way that a method has no formula for."""


class Values(NamedTuple):
    """`means` and their `errors` [binding, observable], and `truncation` [binding, field]."""

    means: np.ndarray
    errors: np.ndarray
    truncation: np.ndarray


class Gradient(NamedTuple):
    """A value and its derivatives. `error` is an estimate of the largest error of those."""

    value: float
    slopes: np.ndarray
    error: float = 0.0


class Function(ABC):
    """Any number of threads may call it at once. Each holds about `nbytes`."""

    facts: Facts
    nbytes = 0

    @abstractmethod
    def values(self, points: np.ndarray) -> Values:
        """At some points [binding, parameter]."""

    @abstractmethod
    def gradient(self, point: np.ndarray) -> Gradient:
        """That of the only observable."""
