"""A hash of what is simulated: a lowered circuit's operations, with their parameters bound.

Whatever a gate is made from, its matrix shows here, and so does all noise and what decides it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qiskit_numu.checkpoint.digest import digest
from qiskit_numu.frontend.operations import Compute, LoweredCircuit

# `digest` keeps 12 decimals of an array. Entries in this range also count by their size, to within
# a few percent. Smaller ones are rounding error.
_TINY = (1e-14, 1e-10)
_STEPS_PER_DOUBLING = 16


class Fingerprint:
    """Hashes the fixed part of a circuit once, and the rest for each binding."""

    def __init__(self, lowered: LoweredCircuit) -> None:
        self._unbound: list[Callable[[np.ndarray], Any]] = []
        # By `id`, as many operations share a matrix or a channel. The circuit keeps those alive.
        self._hashes: dict[int, str] = {}
        operations = [*lowered.body, None, *lowered.measurement_noise, *lowered.measurements]
        sizes = lowered.num_qubits, lowered.num_clbits, lowered.num_bits
        self._fixed = digest(
            [sizes, self._plain([lowered.global_phase, operations, lowered.readouts])]
        )

    def at(self, values: Sequence[float] | np.ndarray) -> str:
        """Return the hash of the circuit with these values for its parameters."""
        if not self._unbound:
            return self._fixed
        point = np.asarray(values, float)
        entries = np.concatenate([np.ravel(function(point)) for function in self._unbound])
        return digest([self._fixed, _array_hash(entries)])

    def _plain(self, item: Any) -> Any:
        """Return what stands for an item in the fixed part, and set aside what is unbound."""
        if item is None or isinstance(item, int | float | str):
            return item
        if isinstance(item, Compute):
            return item.function
        if isinstance(item, list | tuple):
            return [type(item).__name__, *map(self._plain, item)]
        if id(item) not in self._hashes:
            self._hashes[id(item)] = self._hash(item)
        return self._hashes[id(item)]

    def _hash(self, item: Any) -> str:
        if isinstance(item, np.ndarray):
            return _array_hash(item)
        if callable(item):
            self._unbound.append(item)
            return f"unbound {len(self._unbound)}"
        if dataclasses.is_dataclass(item):
            return digest([self._plain(getattr(item, f.name)) for f in dataclasses.fields(item)])
        return digest(item)


def _array_hash(array: np.ndarray) -> str:
    parts = array.astype(complex).ravel().view(float)
    sizes = np.abs(parts)
    tiny = np.flatnonzero((sizes > _TINY[0]) & (sizes < _TINY[1]))
    if not len(tiny):
        return digest(array)
    steps = np.rint(_STEPS_PER_DOUBLING * np.log2(sizes[tiny]))
    return digest([array, tiny, np.copysign(steps, parts[tiny])])
