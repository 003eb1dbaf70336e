"""The bonds that a circuit's gates meet on a chain, for any order of the qubits and of the gates.

A bond is judged by the gates that have crossed it. Where qubits are measured early, a gate counts
half once one of its qubits is gone, and not at all when both are. An ancilla, which is measured
round after round, takes its gates with it.
"""

from typing import NamedTuple

import numpy as np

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
