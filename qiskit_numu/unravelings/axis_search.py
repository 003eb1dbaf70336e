"""Finding the mixing of two operators that minimises a cost, where no closed form does.

A mixing is given by an *axis*: a unit vector, or equally its opposite; see `mixer.rotate_pair`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qiskit_numu.jit.kernels import kernel

Axis = tuple[float, float, float]

_GOLDEN_ANGLE = math.pi * (3.0 - math.sqrt(5.0))
_FIRST_SPACING = 0.25


class Effort(NamedTuple):
    """How hard to search."""

    points: int  # spread over the hemisphere
    rounds: int  # of refinement, at most; each costs six evaluations
    resolution: float  # the spacing of trial axes below which refinement ends


@kernel
def _moved(axis: Axis, east: float, north: float) -> Axis:
    """A move in the tangent plane, brought back to the sphere."""
    x, y, z = axis
    ex, ey, ez = (-y, x, 0.0) if abs(z) < 0.7 else (0.0, -z, y)
    inverse = 1.0 / math.sqrt(ex * ex + ey * ey + ez * ez)
    a, b, c = east * inverse, north * inverse, 1.0 / math.sqrt(1.0 + east * east + north * north)
    return (
        c * (x + a * ex + b * (y * ez - z * ey)),
        c * (y + a * ey + b * (z * ex - x * ez)),
        c * (z + a * ez + b * (x * ey - y * ex)),
    )


@kernel
def _newton_move(centre: float, around: tuple[float, ...]) -> tuple[float, float]:
    """Descend the quadratic through the values at 0, ±east, ±north and east + north.

    The move is in units of their spacing. Curvature is raised as far as needed to keep it short.
    """
    east, west, north, south, diagonal = around
    ge, gn = 0.5 * (east - west), 0.5 * (north - south)
    ee, nn = east + west - 2.0 * centre, north + south - 2.0 * centre
    en = diagonal - east - north + centre
    least = 0.5 * (ee + nn) - math.sqrt(0.25 * (ee - nn) * (ee - nn) + en * en)
    shift = max(math.sqrt(ge * ge + gn * gn) / 3.0 - least, 0.0)
    determinant = (ee + shift) * (nn + shift) - en * en
    if not determinant > 0.0:
        return 0.0, 0.0
    return (en * gn - (nn + shift) * ge) / determinant, (en * ge - (ee + shift) * gn) / determinant


def minimiser(cost: Callable[[Any, Axis], float]) -> Callable[[Any, Effort], Axis]:
    """Make a kernel that minimises the kernel `cost(problem, axis)`.

    It never does worse than the axis z, which leaves the operators as they are.
    """

    @kernel
    def refine(problem: Any, axis: Axis, least: float, spacing: float) -> tuple[Axis, float, float]:
        """One round. Gives the best axis seen, its cost, and the next spacing."""
        around = (
            cost(problem, _moved(axis, spacing, 0.0)),
            cost(problem, _moved(axis, -spacing, 0.0)),
            cost(problem, _moved(axis, 0.0, spacing)),
            cost(problem, _moved(axis, 0.0, -spacing)),
            cost(problem, _moved(axis, spacing, spacing)),
        )
        east, north = _newton_move(least, around)
        value = cost(problem, _moved(axis, spacing * east, spacing * north))
        if not value < least:
            east, north, value = 0.0, 0.0, least
        for k in range(4):
            if around[k] < value:
                east, north, value = (k == 0) - 1.0 * (k == 1), (k == 2) - 1.0 * (k == 3), around[k]
        shrink = min(max(0.5 * math.sqrt(east * east + north * north), 0.2), 1.0)
        return _moved(axis, spacing * east, spacing * north), value, spacing * shrink

    @kernel
    def minimise(problem: Any, effort: Effort) -> Axis:
        best = (0.0, 0.0, 1.0)
        least, spacing = cost(problem, best), _FIRST_SPACING
        for k in range(effort.points):
            z = (k + 0.5) / (effort.points + 0.5)
            radius, angle = math.sqrt(1.0 - z * z), k * _GOLDEN_ANGLE
            axis = (radius * math.cos(angle), radius * math.sin(angle), z)
            value = cost(problem, axis)
            if value < least:
                best, least = axis, value
        for _ in range(effort.rounds):
            if spacing > effort.resolution:
                best, least, spacing = refine(problem, best, least, spacing)
        return best

    return minimise
