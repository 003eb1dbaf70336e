"""What adaptive unravelings share: the channel being sampled, and rotations of its operators.

A mixing is built from rotations of two operators at a time. Up to the phases of the results, such a
rotation is given by an *axis*: a unit vector n, for which the rows of the 2×2 unitary are the
eigenvectors of n · σ. The axis z changes nothing, and −n gives the same two operators as n in the
other order. An unraveling finds its axis in closed form, or by the search that `minimiser` makes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Buffer, Complexes, Floats, Scalars, Struct, copy, take
from qiskit_numu.linalg.matrices import Matrix, multiply
from qiskit_numu.unravelings.unravel import MAX_OUTCOMES

Axis = tuple[float, float, float]

_GOLDEN_ANGLE = math.pi * (3.0 - math.sqrt(5.0))
_FIRST_SPACING = 0.25


class Mixer(Struct):
    """The channel being sampled, and the reduced state of its qubits.

    An adaptive unraveling is an entry that takes this struct and the machine, and mixes `operators`
    in place. It may raise `count` to `MAX_OUTCOMES`, and returns NEXT, or GROW if it has asked for
    room. A step may run twice, so it must give the same answer again and leave the state alone.
    """

    dim: int
    count: int
    operators: Scalars  # [count, dim, dim]
    rho: Scalars  # [dim, dim], the reduced state in the operators' basis
    mixing: Complexes  # [count, count]: the mixing that has been applied to `operators` so far
    hint: Scalars  # [count, count]: the mixing to start from, if the unraveling needs one
    scratch: Buffer  # four times the size of `operators`
    probabilities: Floats  # [count], of the outcomes
    answered: int  # whether Python has just written the operators of a user's `Unraveling`

    def resize(self, room: int, scalar: type) -> None:
        """Allocate `room` elements each for `operators` and `rho`, and the rest to match."""
        room = max(room, 4 * MAX_OUTCOMES)
        memory: np.ndarray = np.empty(6 * room, scalar)
        self.operators, self.rho = memory[:room], memory[room : 2 * room]
        self.scratch = memory[2 * room :]
        self.probabilities = np.empty(room // 4)
        self.mixing = np.empty(MAX_OUTCOMES**2, complex)


class AnyMachine(Struct):
    """Stands for the machine in an unraveling that reads only `rho`, and so serves any method."""


@kernel
def apply_hint(mixer: Mixer) -> None:
    """Mix the operators by `hint`, which becomes `mixing`."""
    count, size = mixer.count, mixer.dim * mixer.dim
    copy(mixer.mixing, mixer.hint, count * count)
    given = take(mixer.scratch, count * size)
    copy(given, mixer.operators, count * size)
    multiply(mixer.operators, Matrix(mixer.mixing, count, count), given, size)


@kernel
def order_pair(mixer: Mixer) -> None:
    """If there are two operators, order them so that `Rotated`'s φ lies between −π/4 and π/4."""
    if mixer.count == 2 and (mixer.mixing[0] * mixer.mixing[1].conjugate()).real < 0.0:
        rotate_pair(mixer, 0, 1, (0.0, 0.0, -1.0))


@kernel
def rotate_pair(mixer: Mixer, first: int, second: int, axis: Axis) -> None:
    """Mix two operators along an axis of any length, and update `mixing` to match.

    Of the axis and its opposite, the one with x ≥ 0 is taken, which puts φ between −π/4 and π/4.
    """
    x, y, z = axis if axis[0] >= 0.0 else (-axis[0], -axis[1], -axis[2])
    length = math.sqrt(x * x + y * y + z * z)
    if not 0.0 < length < math.inf:
        return
    a, b = (complex(length + z), complex(x, y)) if z >= 0 else (complex(x, -y), complex(length - z))
    inverse = 1.0 / math.sqrt(2.0 * length * (length + abs(z)))
    size, count = mixer.dim * mixer.dim, mixer.count
    row = (a * inverse, b * inverse)
    _rotate_rows(mixer.operators[first * size :], mixer.operators[second * size :], size, row)
    _rotate_rows(mixer.mixing[first * count :], mixer.mixing[second * count :], count, row)


@kernel
def _rotate_rows(
    upper: Complexes, lower: Complexes, size: int, row: tuple[complex, complex]
) -> None:
    a, b = row
    for i in range(size):
        u, v = upper[i], lower[i]
        upper[i], lower[i] = a * u + b * v, a.conjugate() * v - b.conjugate() * u


class SearchBudget(NamedTuple):
    """How many axes a search may try."""

    points: int  # first tries, spread evenly over the hemisphere
    rounds: int  # of refinement, at most; each costs six evaluations
    resolution: float  # the spacing of the axes tried, below which refinement ends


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


def minimiser(cost: Callable[[Any, Axis], float]) -> Callable[[Any, SearchBudget], Axis]:
    """Make a kernel that minimises the kernel `cost(problem, axis)`.

    The kernel tries axes on a spiral, and refines the best by Newton steps. It never does worse
    than the axis z, which leaves the operators as they are.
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
    def minimise(problem: Any, budget: SearchBudget) -> Axis:
        best = (0.0, 0.0, 1.0)
        least, spacing = cost(problem, best), _FIRST_SPACING
        for k in range(budget.points):
            z = (k + 0.5) / (budget.points + 0.5)
            radius, angle = math.sqrt(1.0 - z * z), k * _GOLDEN_ANGLE
            axis = (radius * math.cos(angle), radius * math.sin(angle), z)
            value = cost(problem, axis)
            if value < least:
                best, least = axis, value
        for _ in range(budget.rounds):
            if spacing > budget.resolution:
                best, least, spacing = refine(problem, best, least, spacing)
        return best

    return minimise
