"""NUMU: the mixing of Kraus operators that maximises the post-channel non-unitarity.

That is Σ_j p_j ‖F_j†F_j/p_j − 1‖² = Σ_j tr[(F_j†F_j)²]/p_j − d, for operators F_j [d, d] with the
probabilities p_j. A local unitary leaves entanglement as it is, so this is a proxy for how much the
outcomes disentangle, and it needs only the reduced state (Daraban, Salas-Ramírez and Schachenmayer,
"Non-unitarity maximizing unraveling of open quantum dynamics").

For a pair E₁, E₂ and the reduced state ρ, let S = E₁†E₁ + E₂†E₂ and M_a = Σ_kl (σ_a)_lk E_k†E_l.
The mixing along a unit vector n gives F†F = (S ± n·M)/2. With s = tr Sρ, m_a = tr M_a ρ / s,
t_a = tr M_a S and Q_ab = tr M_a M_b, the pair's Σ tr[(F†F)²]/p varies as nᵀAn / nᵀBn, where

    A = tr S² · 1 + Q − m tᵀ − t mᵀ,        B = 1 − m mᵀ.

So the best n is B^(−1/2) times the top eigenvector of B^(−1/2) A B^(−1/2). More operators are
treated pair by pair.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg

from qiskit_numu.jit.kernels import NEXT, entry, kernel
from qiskit_numu.jit.structs import Complexes, Floats, local_floats, take
from qiskit_numu.linalg.matrices import overlap
from qiskit_numu.unravelings.mixer import AnyMachine, Mixer, rotate_pair
from qiskit_numu.unravelings.quantities import non_unitarity

# B is singular when some mixing has an impossible outcome. Every mixing then leaves the same
# state, and this floor on B's least eigenvalue picks a finite one.
_SINGULAR = 1e-14
_MAX_ROUNDS = 200
_FIXED_ROUNDS = 25  # in `fixed_mixing`; later rounds gain less than a part in a thousand


def mix_numu(mixer: Mixer, machine: Any) -> int:
    """One round over all pairs, which for two operators is the global maximum."""
    for first in range(mixer.count):
        for second in range(first + 1, mixer.count):
            rotate_pair(mixer, first, second, _best_axis(mixer, first, second))
    return NEXT


@kernel
def _best_axis(mixer: Mixer, first: int, second: int) -> tuple[float, float, float]:
    """The n that maximises a pair's non-unitarity, of any length."""
    size = mixer.dim * mixer.dim
    forms = take(mixer.scratch, 4 * size)
    _pair_forms(forms, mixer.operators[first * size :], mixer.operators[second * size :], mixer.dim)
    s = overlap(forms, mixer.rho, size).real  # tr Sρ, as S is Hermitian
    if not s > 1e-100:
        return 0.0, 0.0, 1.0
    m, t, a = local_floats(3), local_floats(3), local_floats(9)
    for i in range(3):
        m[i] = overlap(forms[(i + 1) * size :], mixer.rho, size).real / s
        t[i] = overlap(forms[(i + 1) * size :], forms, size).real
    unit = overlap(forms, forms, size).real
    for i in range(3):
        for j in range(i + 1):
            q = overlap(forms[(i + 1) * size :], forms[(j + 1) * size :], size).real
            a[3 * i + j] = a[3 * j + i] = (q - m[i] * t[j] - t[i] * m[j]) / unit + (i == j)
    return _maximise_ratio(a, m)


@kernel
def _pair_forms(out: Complexes, first: Complexes, second: Complexes, dim: int) -> None:
    """Write S, M_x, M_y and M_z."""
    size = dim * dim
    for row in range(dim):
        for column in range(dim):
            g11 = g12 = g21 = g22 = 0j
            for k in range(dim):
                bra1, bra2 = first[k * dim + row].conjugate(), second[k * dim + row].conjugate()
                ket1, ket2 = first[k * dim + column], second[k * dim + column]
                g11, g12 = g11 + bra1 * ket1, g12 + bra1 * ket2
                g21, g22 = g21 + bra2 * ket1, g22 + bra2 * ket2
            i = row * dim + column
            out[i], out[size + i] = g11 + g22, g12 + g21
            out[2 * size + i], out[3 * size + i] = 1j * (g12 - g21), g11 - g22


@kernel
def _maximise_ratio(a: Floats, m: Floats) -> tuple[float, float, float]:
    """The top eigenvector of A against B = 1 − m mᵀ, by B^(−1/2) = 1 + c m mᵀ. Overwrites A."""
    root = math.sqrt(max(1.0 - (m[0] * m[0] + m[1] * m[1] + m[2] * m[2]), _SINGULAR))
    c = 1.0 / (root * (1.0 + root))
    image, middle = local_floats(3), 0.0
    for i in range(3):
        image[i] = a[3 * i] * m[0] + a[3 * i + 1] * m[1] + a[3 * i + 2] * m[2]
        middle += m[i] * image[i]
    for i in range(3):
        for j in range(3):
            a[3 * i + j] += c * (m[i] * image[j] + image[i] * m[j] + c * middle * m[i] * m[j])
    x, y, z = _top_eigenvector(a)
    along = c * (m[0] * x + m[1] * y + m[2] * z)
    return x + along * m[0], y + along * m[1], z + along * m[2]


@kernel
def _top_eigenvector(a: Floats) -> tuple[float, float, float]:
    """The top eigenvector of a symmetric 3×3 matrix, by Jacobi rotations that overwrite it."""
    vectors = local_floats(9)
    for i in range(9):
        vectors[i] = i % 4 == 0
    for _ in range(12):
        if abs(a[1]) + abs(a[2]) + abs(a[5]) <= 1e-13 * (abs(a[0]) + abs(a[4]) + abs(a[8])):
            break
        for p in range(3):
            _jacobi_rotation(a, vectors, p, (p + 1) % 3)
    best = 0 if a[0] >= max(a[4], a[8]) else (1 if a[4] >= a[8] else 2)
    return vectors[3 * best], vectors[3 * best + 1], vectors[3 * best + 2]


@kernel
def _jacobi_rotation(a: Floats, vectors: Floats, p: int, q: int) -> None:
    coupling, gap, r = a[3 * p + q], 0.5 * (a[4 * q] - a[4 * p]), 3 - p - q
    if abs(coupling) <= 1e-15 * (abs(a[4 * p]) + abs(a[4 * q])):
        return
    tan = coupling / (gap + math.copysign(math.sqrt(gap * gap + coupling * coupling), gap))
    cos = 1.0 / math.sqrt(1.0 + tan * tan)
    sin, with_p, with_q = tan * cos, a[3 * r + p], a[3 * r + q]
    a[4 * p] -= tan * coupling
    a[4 * q] += tan * coupling
    a[3 * p + q] = a[3 * q + p] = 0.0
    a[3 * r + p] = a[3 * p + r] = cos * with_p - sin * with_q
    a[3 * r + q] = a[3 * q + r] = sin * with_p + cos * with_q
    for i in range(3):
        u, v = vectors[3 * p + i], vectors[3 * q + i]
        vectors[3 * p + i], vectors[3 * q + i] = cos * u - sin * v, sin * u + cos * v


def _ascend(
    kraus: np.ndarray, rho: np.ndarray, start: np.ndarray, rounds: int = _MAX_ROUNDS
) -> tuple[float, np.ndarray]:
    """Repeat `mix_numu` from a mixing until the non-unitarity stops rising. Gives both."""
    improve = entry(mix_numu, Mixer.numba_type(), AnyMachine.numba_type()).call
    mixer = Mixer(dim=len(rho), count=len(kraus), scratch=np.empty(4 * rho.size, complex))
    mixer.rho, mixer.mixing = np.array(rho, complex, order="C"), np.array(start, complex, order="C")
    mixer.operators = np.tensordot(mixer.mixing, kraus, 1)
    before = -math.inf
    for _ in range(rounds if len(kraus) > 2 else 1):
        improve(mixer.address, None)
        value = non_unitarity(mixer.operators, rho) + len(rho)
        if value - before < 1e-9 * value:
            break
        before = value
    return value, mixer.mixing


def fixed_mixing(kraus: np.ndarray) -> np.ndarray:
    """A unitary that maximises the non-unitarity on the maximally mixed state.

    It is the best of a few ascents: from a generic unitary, the Fourier matrix and Hadamard's.
    """
    count, dim, _ = kraus.shape
    real, imaginary = np.random.default_rng(0).normal(size=(2, count, count))
    starts = [np.linalg.qr(real + 1j * imaginary)[0], np.fft.fft(np.eye(count), norm="ortho")]
    if count & (count - 1) == 0:
        starts.append(scipy.linalg.hadamard(count) / math.sqrt(count))
    ascents = [_ascend(kraus, np.eye(dim) / dim, start, _FIXED_ROUNDS) for start in starts]
    return max(ascents, key=lambda ascent: ascent[0])[1]


def numu_mixing(kraus: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The global maximum for two operators; for more, a local one near the fixed optimum."""
    kraus = np.asarray(kraus, complex)
    return _ascend(kraus, rho, fixed_mixing(kraus) if len(kraus) > 2 else np.eye(len(kraus)))[1]
