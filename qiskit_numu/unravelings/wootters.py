"""The mixing that reaches the entanglement of formation between a noisy qubit and the rest.

The rest acts as one qubit, so outcome j is the two-qubit state F_j √ρ, whose concurrence is 2 √(det
ρ) |det F_j| / p_j. Wootters' optimum (Phys. Rev. Lett. 80, 2245) gives every outcome the same
concurrence.

For a row u of the mixing, det(Σ_k u_k E_k) = uᵀ D u with a complex symmetric matrix D. Its singular
values λ₁ ≥ λ₂ ≥ … fix the share of the concurrence that survives the channel: λ₁ − λ₂ − λ₃ − λ₄, or
none if that is negative. Before the run, `wootters_start` makes D real and diagonal, with that
trace. At run time, `mix_wootters` applies real rotations, which keep the trace, until det F_j / p_j
is equal for all j.
"""

import cmath
import math
from typing import Any

import numpy as np

from qiskit_numu.jit.kernels import NEXT, kernel
from qiskit_numu.unravelings.mixer import Mixer, apply_hint, order_pair, rotate_pair

_HADAMARD = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2


def wootters_start(operators: np.ndarray) -> tuple[np.ndarray, bool]:
    """A mixing [m', m] of two to four operators, and whether it is final.

    A final one leaves a product state in every outcome. Any other makes D diag(λ₁, −λ₂, …).
    """
    flat = operators.reshape(-1, 4)
    values, rows = _takagi(flat @ (flat[:, ::-1] * [1, -1, -1, 1]).T / 2)  # of D
    if len(values) == 2 or values[0] >= values[1:].sum():
        return rows * np.array([1, 1j, 1j, 1j])[: len(rows), None], False
    phases = _closing_phases(*np.pad(values, (0, 4 - len(values))))
    return (_HADAMARD * np.sqrt(phases))[:, : len(rows)] @ rows, True


def _takagi(form: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values, largest first, and a unitary with rows · form · rowsᵀ = diag(values)."""
    size = len(form)
    doubled = np.block([[form.real, -form.imag], [-form.imag, -form.real]])
    vectors = np.linalg.eigh(doubled)[1][:, : size - 1 : -1]
    # In the null space both v and iv may have been picked, and QR then completes the basis.
    rows = np.linalg.qr(vectors[:size] + 1j * vectors[size:])[0].T
    diagonal = np.einsum("ja,ab,jb->j", rows, form, rows)
    return abs(diagonal), rows * np.exp(-0.5j * np.angle(diagonal))[:, None]


def _closing_phases(a: float, b: float, c: float, d: float) -> np.ndarray:
    """Phases with which four lengths, the longest first, add up to zero."""
    diagonal = max(a - b, c - d)
    return np.array([*_triangle(a, b, diagonal), *(-phase for phase in _triangle(c, d, diagonal))])


def _triangle(first: float, second: float, total: float) -> tuple[complex, complex]:
    """Phases with which two lengths add up to a real total."""
    product = 2 * first * second
    cosine = (total**2 - first**2 - second**2) / product if product > 0 else 1.0
    turn = cmath.exp(1j * math.acos(min(max(cosine, -1.0), 1.0)))
    back = cmath.exp(-1j * cmath.phase(first + second * turn))
    return back, back * turn


def mix_wootters(mixer: Mixer, machine: Any) -> int:
    """Each rotation brings one more outcome's det F / p to the mean, and the last brings two."""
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
    """The *excess* det F − mean · p of an operator, as a symmetric bilinear form in two."""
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
