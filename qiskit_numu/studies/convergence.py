"""Convergence in the bond dimension: up to which layer a curve can be trusted, given its cap.

A curve is trusted for as long as hardly any bond reaches the cap, or for as long as it agrees with
the curve of the same circuits at double or half the cap.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_numu.studies.point import SweepPoint, cap_size, coordinates, series
from qiskit_numu.studies.statistics import Curve, mean_and_stderr

TOLERANCE = 0.05
_PAIRED_ERRORS = 3.0  # standard errors of the difference, taken circuit by circuit
# Layers in a row that must disagree, since independent error bars miss at one in six by chance.
_PERSISTENCE = 3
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
    """Find the layer after which two curves disagree for several layers in a row."""
    if not 0 <= tolerance < 1:
        raise ValueError(f"tolerance must be at least 0 and below 1, got {tolerance!r}.")
    small, large = low.curve(quantity), high.curve(quantity)
    gap, paired = mean_and_stderr(series(high, quantity) - series(low, quantity))
    noise = np.nan_to_num(np.fmin(small.stderr + large.stderr, _PAIRED_ERRORS * paired))
    apart = abs(gap) > np.maximum(noise, tolerance * abs(large.mean) + 1e-12)
    disagreements = (k for k in range(len(apart)) if apart[k : k + _PERSISTENCE].all())
    depth = next(disagreements, len(apart))
    return Convergence(depth, (low.cap, high.cap), Curve(large.layers, gap, paired))


def doubling(points: Sequence[SweepPoint], point: SweepPoint) -> tuple[SweepPoint, ...]:
    """Return the point and one with at least double or at most half its cap, in order, or ()."""
    place, cap = coordinates(point, ["cap"]), cap_size(point)
    others = [p for p in points if p.cap != point.cap and coordinates(p, ["cap"]) == place]
    if above := [other for other in others if cap_size(other) >= 2 * cap]:
        return point, max(above, key=cap_size)
    if below := [other for other in others if 2 * cap_size(other) <= cap]:
        return max(below, key=cap_size), point
    return ()


def trusted_depth(points: Sequence[SweepPoint], point: SweepPoint, quantity: str) -> int:
    """Return the depth up to which the cap is rarely reached, or doubling it changes nothing."""
    series(point, quantity)  # refuses an unknown quantity
    pair = doubling(points, point)
    if not pair:
        return _uncapped_depth(point)
    return max(_uncapped_depth(point), compare(pair[0], pair[1], quantity, TOLERANCE).depth)


def _uncapped_depth(point: SweepPoint) -> int:
    capped_layers = np.flatnonzero(point.capped > _RARELY_CAPPED)
    if point.metadata["fidelity_estimate"] > _HARMLESS_FIDELITY or not len(capped_layers):
        return point.depth
    return int(capped_layers[0])
