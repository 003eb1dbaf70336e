"""A bound on the bonds that a circuit's gates meet, for any order of the qubits and of the gates.

A *run* of gates on one pair of qubits shares one split, and multiplies a bond by at most its
operator rank. A bond is bounded by the runs that have crossed it. Where qubits are measured early,
a run counts half once one of its qubits is gone, and not at all when both are. An ancilla, which is
measured round after round, takes its runs with it.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend.bindings import bind
from qiskit_numu.frontend.operations import Gate, ProductSum
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.qubits import permuted

_INSPECTED = 12  # runs, whose ranks stand for all
_LONGEST = 2000  # operations; no more of a run is multiplied out
_BITS = np.arange(0, 30.5, 0.5)  # log2 of a bond
# The work of a gate and its split at each of those, by the size of a site's leg.
_LOG_WORK = {
    dim: np.log([costs.gate(dim * bond, dim * bond, bond) for bond in 2.0**_BITS]) for dim in (2, 4)
}
_SAMPLES = 64  # gates
_PASSING = 0.7  # the splits that it costs to move the block over a bond


class Links(NamedTuple):
    """Gates between pairs of qubits, in the order of time. Those that share a split count as one.

    Attributes:
        ends: [2, link], the qubits.
        per_site: how many of them entangle as much as one site can hold.
    """

    ends: np.ndarray
    per_site: float


class Profile(NamedTuple):
    """A sample of the bonds that are split in one trajectory. Each array is [bond].

    Attributes:
        crossing: the gates across it.
        room: the sites on its shorter side.
        splits: how many splits it stands for.
    """

    crossing: np.ndarray
    room: np.ndarray
    splits: np.ndarray

    def bits(self, rank_bits: float) -> np.ndarray:
        """log2 of the most that each bond of a pure state can be, if a run has that rank."""
        return np.asarray(np.minimum(rank_bits * self.crossing, self.room))

    def work(self, bits: np.ndarray, dim: int = 2) -> float:
        """That of all the splits, if the bonds have so many bits."""
        return float(self.splits @ np.exp(np.interp(bits, _BITS, _LOG_WORK[dim])))


def profile(links: Links, places: np.ndarray, is_reused: np.ndarray | None = None) -> Profile:
    """For links between qubits at these places along the chain.

    With `is_reused` [qubit], a qubit has a site only from its first link to its last.
    """
    size, count = len(places), links.ends.shape[1]
    ends, times = places[links.ends], np.arange(count)
    low, high = ends.min(axis=0), ends.max(axis=0)
    samples = min(count, _SAMPLES)
    now = ((np.arange(samples) + 0.5) * count / samples).astype(int)[:, None]
    weights, is_held = 1.0 * (times <= now), np.ones((samples, size), bool)
    if is_reused is not None:
        first, last = np.full(size, count), np.full(size, -1)
        np.minimum.at(first, ends.ravel(), np.tile(times, 2))
        np.maximum.at(last, ends.ravel(), np.tile(times, 2))
        is_held = (first <= now) & (now <= last)
        early = np.where(is_reused[links.ends], last[ends], count).min(axis=0)
        weights *= now <= early
        weights *= 0.5 * (now <= last[ends[0]]) + 0.5 * (now <= last[ends[1]])
    sample, link = np.nonzero(weights)
    some, length = weights[sample, link], samples * size
    starts, stops = (np.bincount(sample * size + end[link], some, length) for end in (low, high))
    crossing = (starts - stops).reshape(samples, size).cumsum(axis=1)  # on the bond after a place
    left, bonds = is_held.cumsum(axis=1), np.arange(size)
    growth = links.per_site * left  # a bond holds no more than its neighbour and one site
    crossing = np.minimum.accumulate(crossing - growth, axis=1) + growth
    crossing = np.minimum.accumulate((crossing + growth)[:, ::-1], axis=1)[:, ::-1] - growth
    splits = 1.0 * (is_held & (low[now] <= bonds) & (bonds < high[now]))
    if is_reused is not None:  # otherwise gates are taken in an order that needs few moves
        before = np.maximum(now - 1, 0)
        start, stop = np.minimum(high[before], high[now]), np.maximum(low[before], low[now])
        splits += _PASSING * (is_held & (start <= bonds) & (bonds < stop))
    room, is_split = np.minimum(left, left[:, -1:] - left), splits > 0
    return Profile(crossing[is_split].clip(0), room[is_split], splits[is_split] * count / samples)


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


def rank_bits(runs: Sequence[GateRun], operations: Sequence[Any], values: np.ndarray) -> float:
    """log2 of the operator rank of a typical run."""
    pairs = [run for run in runs if not run.is_wide]
    if not pairs:
        return 2.0
    some = [_product(run, operations, values) for run in pairs[:: len(pairs) // _INSPECTED + 1]]
    realigned = np.reshape(some, (-1, 2, 2, 2, 2)).transpose(0, 1, 3, 2, 4).reshape(-1, 4, 4)
    return float(np.log2((np.linalg.svd(realigned, compute_uv=False) > 1e-9).sum(axis=1)).mean())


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
