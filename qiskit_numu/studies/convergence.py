"""How deep a curve can be trusted, given its bond cap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_numu.studies.point import SweepPoint, cap_size, coordinates, series
from qiskit_numu.studies.statistics import Curve, mean_and_stderr

TOLERANCE = 0.05
_PAIRED_ERRORS = 3.0
_PERSISTENCE = 3  # independent error bars miss each other at one layer in six
_RARELY_CAPPED = 0.01
_HARMLESS_FIDELITY = 0.999


@dataclass(frozen=True, eq=False)
class Convergence:
    """The comparison of one curve at two bond caps, of which the second is at least double.

    Attributes:
        depth: the last layer up to which the two agree; 0 if they never do.
        caps: the two caps.
        difference: the curve at the larger cap less that at the smaller, circuit by circuit. A
            bias below its `stderr` goes unnoticed.
    """

    depth: int
    caps: tuple[int | None, int | None]
    difference: Curve


def compare(low: SweepPoint, high: SweepPoint, quantity: str, tolerance: float) -> Convergence:
    """Find the layer after which two curves part for several layers in a row."""
    if not 0 <= tolerance < 1:
        raise ValueError(f"tolerance must be at least 0 and below 1, got {tolerance!r}.")
    small, large = low.curve(quantity), high.curve(quantity)
    gap, paired = mean_and_stderr(series(high, quantity) - series(low, quantity))
    noise = np.nan_to_num(np.fmin(small.stderr + large.stderr, _PAIRED_ERRORS * paired))
    apart = abs(gap) > np.maximum(noise, tolerance * abs(large.mean) + 1e-12)
    partings = (k for k in range(len(apart)) if apart[k : k + _PERSISTENCE].all())
    depth = next(partings, len(apart))
    return Convergence(depth, (low.cap, high.cap), Curve(large.layers, gap, paired))


def doubling(points: Sequence[SweepPoint], point: SweepPoint) -> tuple[SweepPoint, ...]:
    """Return the two points that test a point's cap, the smaller first, or none."""
    place, cap = coordinates(point, ["cap"]), cap_size(point)
    others = [p for p in points if p.cap != point.cap and coordinates(p, ["cap"]) == place]
    if above := [other for other in others if cap_size(other) >= 2 * cap]:
        return point, max(above, key=cap_size)
    if below := [other for other in others if 2 * cap_size(other) <= cap]:
        return max(below, key=cap_size), point
    return ()


def trusted_depth(points: Sequence[SweepPoint], point: SweepPoint, quantity: str) -> int:
    """Return the depth up to which the cap is idle, or is shown harmless by doubling it."""
    series(point, quantity)  # refuses an unknown quantity
    pair = doubling(points, point)
    if not pair:
        return _idle_depth(point)
    return max(_idle_depth(point), compare(pair[0], pair[1], quantity, TOLERANCE).depth)


def _idle_depth(point: SweepPoint) -> int:
    binding = np.flatnonzero(point.capped > _RARELY_CAPPED)
    if point.metadata["fidelity_estimate"] > _HARMLESS_FIDELITY or not len(binding):
        return point.depth
    return int(binding[0])
