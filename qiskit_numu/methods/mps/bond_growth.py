"""Runs of gates on one pair of qubits, and how much a typical run entangles.

A run shares one split. It may entangle far less than its gates do, as a transpiled `rzz` does.

The bonds that a circuit's gates meet on a chain, for any order of the qubits and of the gates.

A bond is judged by the gates that have crossed it. Where qubits are measured early, a gate counts
half once one of its qubits is gone, and not at all when both are. An ancilla, which is measured
round after round, takes its gates with it.

What a channel does to entanglement, and what it costs to sample.
"""

import itertools
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend.bindings import bind
from qiskit_numu.frontend.operations import Gate, ProductSum
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.qubits import permuted
from qiskit_numu.noise.forms import Channel, PauliMixture
from qiskit_numu.noise.operators import kraus_operators
from qiskit_numu.unravelings.interface import RARE
from qiskit_numu.unravelings.unravel import (
    DRAW_KRAUS,
    DRAW_PAULI,
    MAX_OUTCOMES,
    minimal_operators,
    unravel,
)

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
    starts, stops = (
        np.bincount(sample * size + end[link], weights[sample, link], samples * size)
        for end in (low, high)
    )
    crossing = (starts - stops).reshape(samples, size).cumsum(axis=1)  # on the bond after a place
    left, bonds = is_held.cumsum(axis=1), np.arange(size)
    slope = links.per_site * left  # a bond holds no more than its neighbour and one site
    crossing = np.minimum.accumulate(crossing - slope, axis=1) + slope
    crossing = np.minimum.accumulate((crossing + slope)[:, ::-1], axis=1)[:, ::-1] - slope
    splits = 1.0 * (is_held & (low[now] <= bonds) & (bonds < high[now]))
    if is_reused is not None:  # otherwise gates are taken in an order that needs few moves
        before = np.maximum(now - 1, 0)
        start, stop = np.minimum(high[before], high[now]), np.maximum(low[before], low[now])
        splits += _PASSING * (is_held & (start <= bonds) & (bonds < stop))
    room, is_split = np.minimum(left, left[:, -1:] - left), splits > 0
    return Profile(crossing[is_split].clip(0), room[is_split], splits[is_split] * count / samples)


class Effects(NamedTuple):
    """What a channel does to a maximally mixed state, or the sums of that over a circuit."""

    errors: float = 0.0  # the probability of any outcome but the likeliest, as given
    drops: float = 0.0  # qubits that the outcomes as given disentangle
    projections: float = 0.0  # further qubits that `projective` disentangles
    non_unitarity: float = 0.0  # at the best fixed mixing, per dimension
    anticipated: float = 0.0  # the part of that which `lookahead` has a rule for
    rare: float = 0.0  # whether `rare` differs from `naive`
    sampling_ns: float = 0.0  # to sample it by looking at the state
    adapting_ns: float = 0.0  # and to find NUMU's mixing first


_known: weakref.WeakKeyDictionary[Channel, dict[bool, Effects]] = weakref.WeakKeyDictionary()


def effects_of(channel: Channel, with_mixings: bool) -> Effects:
    """Found once for as long as the channel lives. Those of its mixings are the dear part."""
    known = _known.setdefault(channel, {})
    if with_mixings not in known:
        known[with_mixings] = _find_effects(channel, with_mixings)
    return known[with_mixings]


def _find_effects(channel: Channel, with_mixings: bool) -> Effects:
    if isinstance(channel, PauliMixture) and (channel.num_qubits > 2 or not with_mixings):
        return Effects(1.0 - channel.probabilities.max())
    operators = kraus_operators(channel)
    dim, values = operators.shape[1], np.linalg.svd(operators, compute_uv=False)
    weights, ranks = (values**2).mean(axis=1), (values > 1e-9 * values[:, :1]).sum(axis=1)
    errors, drops = 1.0 - weights.max(), float(weights @ np.log2(dim / np.maximum(ranks, 1)))
    bounds = unravel(channel, RARE).factors[0].choice
    rare = float(bounds.code == DRAW_KRAUS and bounds.probabilities is not None)
    if not with_mixings:
        return Effects(errors, drops, rare=rare)
    first, *others = minimal = minimal_operators(operators)
    if len(minimal) > MAX_OUTCOMES:
        return Effects(errors, drops, rare=rare)
    cross = [first.conj().T @ other for other in others]
    non_unitarity = sum(2 * (np.vdot(g, g).real + abs(np.sum(g * g.T))) for g in cross) / dim
    factors, substitute = unravel(channel, "projective")
    projections = 0.0
    if substitute is None and factors[0].choice.code != DRAW_PAULI and len(minimal) == 2:
        projections = max(0.0, 1.0 - abs(factors[0].choice.outcomes[0, 0, 0]) ** 2 - drops)
    is_anticipated = len(minimal) == 2 and unravel(channel, "lookahead").substitute is None
    gains = (projections, non_unitarity, non_unitarity * is_anticipated)
    return Effects(
        errors,
        drops,
        *gains,
        rare,
        2 * costs.product(dim, dim, dim) + costs.STEP,
        costs.mixing(dim, len(minimal)),
    )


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
