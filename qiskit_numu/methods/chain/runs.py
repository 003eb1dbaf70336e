"""Runs of gates on one pair of qubits, and how much a typical run entangles.

A run shares one split. It may entangle far less than its gates do, as a transpiled `rzz` does.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_numu.frontend.bindings import bind
from qiskit_numu.frontend.operations import Gate, ProductSum
from qiskit_numu.linalg.qubits import permuted

HAAR_BITS = 1.75  # the Rényi-1/2 operator entanglement of a Haar-random gate
_SAMPLED = 12  # runs
_LONGEST = 2000  # operations; no more of a run is multiplied out


@dataclass(slots=True)
class GateRun:
    """Its qubits, and the positions of its first and last gate. A wide gate is a row of runs."""

    low: int
    high: int
    first: int
    last: int
    is_wide: bool


def gate_runs(operations: Sequence[Any]) -> list[GateRun]:
    """In the order in which they begin."""
    runs, latest = [], dict[int, GateRun]()
    for position, operation in enumerate(operations):
        if type(operation) not in (Gate, ProductSum) or len(operation.qubits) < 2:
            continue
        is_wide = len(operation.qubits) > 2 or type(operation) is ProductSum
        for low, high in itertools.pairwise(sorted(operation.qubits)):
            run = latest.get(low)
            if run is None or run is not latest.get(high):
                run = latest[low] = latest[high] = GateRun(low, high, position, position, False)
                runs.append(run)
            run.last, run.is_wide = position, run.is_wide or is_wide
    return runs


def entangling_bits(
    runs: Sequence[GateRun], operations: Sequence[Any], values: np.ndarray
) -> tuple[float, float]:
    """The Rényi-1/2 operator entanglement of a typical run, and log2 of its rank."""
    pairs = [run for run in runs if not run.is_wide]
    if not pairs:
        return HAAR_BITS, 2.0
    some = [_product(run, operations, values) for run in pairs[:: len(pairs) // _SAMPLED + 1]]
    realigned = np.reshape(some, (-1, 2, 2, 2, 2)).transpose(0, 1, 3, 2, 4).reshape(-1, 4, 4)
    weights = np.linalg.svd(realigned, compute_uv=False)
    entropies, ranks = 2 * np.log2(weights.sum(axis=1) / 2), (weights > 1e-9).sum(axis=1)
    return max(float(entropies.mean()), 0.0), float(np.log2(ranks).mean())


def _product(run: GateRun, operations: Sequence[Any], values: np.ndarray) -> np.ndarray:
    """A run's matrix without its noise, with the qubits in the order of its first gate."""
    qubits, matrix = operations[run.first]
    product = bind(matrix, values)
    for gate in operations[run.first + 1 : min(run.last + 1, run.first + _LONGEST)]:
        if type(gate) is not Gate or gate.qubits[0] not in qubits:
            continue
        matrix = bind(gate.matrix, values)
        if gate.qubits == qubits[:1]:
            product = (matrix @ product.reshape(2, 2, 4)).reshape(4, 4)
        elif gate.qubits == qubits[1:]:
            product = (matrix @ product.reshape(2, 8)).reshape(4, 4)
        elif len(gate.qubits) == 2:
            product = (matrix if gate.qubits == qubits else permuted(matrix, (0, 1), 2)) @ product
    return product
