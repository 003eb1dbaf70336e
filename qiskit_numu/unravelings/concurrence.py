"""The part of Wootters' construction that does not depend on the state.

For one-qubit operators, det(Σ_k u_k E_k) = uᵀ D u with a complex symmetric matrix D. Its singular
values λ₁ ≥ λ₂ ≥ … fix the share of a qubit's concurrence that survives the channel:
λ₁ − λ₂ − λ₃ − λ₄, or none if that is negative.
"""

import cmath
import math

import numpy as np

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
