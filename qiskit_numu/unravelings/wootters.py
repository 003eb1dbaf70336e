"""The mixing that reaches the entanglement of formation between a noisy qubit and the rest.

The rest acts as one qubit, so outcome j is the two-qubit state F_j √ρ, whose concurrence is
2 √(det ρ) |det F_j| / p_j. Wootters' optimum (Phys. Rev. Lett. 80, 2245) gives every outcome the
same concurrence. det F is a quadratic form in the row of the mixing that makes F. The mixer's hint,
from `concurrence`, makes that form real and diagonal, with the least trace. Real rotations keep
the trace, and here make det F_j / p_j equal for all j.
"""

import math
from typing import Any

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.status import NEXT
from qiskit_numu.unravelings.mixer import Mixer, apply_hint, order_pair, rotate_pair


def wootters_rule(mixer: Mixer, machine: Any) -> int:
    """Each rotation brings one more outcome to the mean, and the last brings two."""
    apply_hint(mixer)
    mean = 0.0
    for j in range(mixer.count):
        mean += _excess(mixer, j, j, 0.0)
    for _ in range(mixer.count - 1):
        _level_extremes(mixer, mean)
    order_pair(mixer)
    return NEXT


@kernel
def _excess(mixer: Mixer, first: int, second: int, mean: float) -> float:
    """For one operator F twice, its *excess* det F − mean · p. For two, the cross term of that."""
    f, g, rho = mixer.operators[4 * first :], mixer.operators[4 * second :], mixer.rho
    total = 0.5 * (f[0] * g[3] + f[3] * g[0] - f[1] * g[2] - f[2] * g[1])
    for i in range(4):
        row, column = i & 2, i & 1
        total -= mean * (f[row] * rho[column] + f[row + 1] * rho[2 + column]) * g[i].conjugate()
    return total.real


@kernel
def _level_extremes(mixer: Mixer, mean: float) -> None:
    """Rotate the outcomes of largest and least excess until one of them has none."""
    top = bottom = 0
    most = least = _excess(mixer, 0, 0, mean)
    for j in range(1, mixer.count):
        value = _excess(mixer, j, j, mean)
        if value > most:
            top, most = j, value
        elif value < least:
            bottom, least = j, value
    if top == bottom:
        return
    # Along the axis n the excess is middle + n · (x, 0, z).
    middle, x, z = 0.5 * (most + least), _excess(mixer, top, bottom, mean), 0.5 * (most - least)
    across = math.sqrt(max(x * x + z * z - middle * middle, 0.0))
    rotate_pair(mixer, top, bottom, (across * z - middle * x, 0.0, -across * x - middle * z))
