"""The entanglement that an outcome leaves across some cuts, as a cheap function of the mixing.

For outcomes X_k = E_k ψ seen as matrices across a cut, the row u of a mixing leaves the
unnormalised reduced state ρ = Σ_kl u_k u_l* X_k X_l†. That is linear in the Hermitian matrix
u u†, which has m² real *coordinates*: its diagonal, the real parts above it, and the imaginary
parts below. So the probability p = tr ρ is a linear form in them, and tr ρ² a quadratic one.

The Rényi-2 entropy −log(tr ρ² / p²) sees only the head of the spectrum, and bond dimensions depend
on its tail. The Rényi-½ entropy 2 log tr √(ρ/p) sees the tail, and is expanded here around the
mean state Σ_k X_k X_k†, with eigenvalues w_i and in its eigenbasis. With

    q = Σ_i ρ_ii / √w_i,        g = Σ_ij 2 |ρ_ij|² / (√w_i √w_j (√w_i + √w_j)),

it is log(q/p) − ¼ log(g/q²) plus a constant, to second order. The cost of an outcome is that plus
half the Rényi-2 entropy, which makes ¼ log(q⁶ / (g (tr ρ²)²)), summed over the cuts.
"""

import math
from typing import NamedTuple

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Complexes, Floats, local_complexes, local_floats
from qiskit_numu.linalg.hermitian import diagonalise, leading_vectors
from qiskit_numu.linalg.matrices import Matrix, gram, multiply, overlap
from qiskit_numu.linalg.workspace import Workspace
from qiskit_numu.methods.chain.kernels.operators import Slices
from qiskit_numu.methods.chain.rules.sketch import RANK
from qiskit_numu.unravelings.axis_search import Axis
from qiskit_numu.unravelings.mixer import Mixer

MAX_CUTS = 5
_SIDE = 2 * RANK  # the most rows that a cut has
_SQUARE = _SIDE * _SIDE
_BASIS_ROOM = 16 * _SQUARE

# A cut's forms, one after another: p, q, tr ρ² and g. For four operators they have 16 coordinates,
# and for a pair among them 4, which are (1, n).
_FULL, _PAIR = 2 * 16 + 2 * 16 * 16, 2 * 4 + 2 * 4 * 4
FORMS_ROOM, PAIRS_ROOM = MAX_CUTS * _FULL, 2 * MAX_CUTS * _PAIR

_FLOOR = 1e-4  # added to every w_i, so that no weight too small to matter steers the choice
_UNLIKELY = 1e-9  # below this probability, an outcome's forms are mostly rounding error


class Pairs(NamedTuple):
    """The forms of one or two pairs of outcomes that turn about the same axis."""

    forms: Floats  # [slot, cut, _PAIR]
    slots: int
    cuts: int


@kernel
def write_cut(forms: Floats, cut: int, space: Workspace, outcomes: Slices) -> None:
    """Work out the forms of a cut from the outcomes [m, rows, columns].

    This overwrites the workspace's `basis` and `factor`.
    """
    _, count, rows, columns = outcomes
    size, square, out = count * count, rows * rows, forms[cut * _FULL :]
    roots, basis = local_floats(_SIDE), local_floats(_BASIS_ROOM)
    turned = _in_eigenbasis(roots, space, outcomes)
    gram(space.factor, turned, space.basis[turned.rows * columns :])
    _pack_products(basis, space.factor, count, rows)
    for a in range(size):
        out[a] = out[16 + a] = 0.0
        for i in range(rows):
            out[a] += basis[a * square + i * rows + i]
            out[16 + a] += basis[a * square + i * rows + i] / roots[i]
    _write_overlaps(out[32:], basis, size, square)
    for i in range(rows):
        for j in range(rows):
            factor = math.sqrt(2.0 / (roots[i] * roots[j] * (roots[i] + roots[j])))
            for a in range(size):
                basis[a * square + i * rows + j] *= factor
    _write_overlaps(out[32 + 256 :], basis, size, square)
    space.meter.work += 500.0 + size * square * (4.0 + 0.3 * columns)


@kernel
def _in_eigenbasis(roots: Floats, space: Workspace, outcomes: Slices) -> Matrix:
    """Turn the outcomes' rows to the eigenbasis of their mean state, and give the √w_i."""
    data, count, rows, columns = outcomes
    mean, vectors, size = space.factor, local_complexes(_SQUARE), rows * columns
    for i in range(rows):
        for j in range(i + 1):
            total = 0j
            for k in range(count):
                outcome = data[k * size :]
                total += overlap(outcome[j * columns :], outcome[i * columns :], columns)
            mean[i * rows + j], mean[j * rows + i] = total, total.conjugate()
    diagonalise(space, mean, rows, True)  # the basis is unitary, and so usable, even if this fails
    leading_vectors(vectors, space, Matrix(mean, rows, rows))
    for i in range(rows):
        roots[i] = math.sqrt(max(space.weights[i], 0.0) + _FLOOR)
    for k in range(count):
        multiply(space.basis[k * size :], Matrix(vectors, rows, rows), data[k * size :], columns)
    return Matrix(space.basis, count * rows, columns)


@kernel
def _pack_products(out: Floats, products: Complexes, count: int, rows: int) -> None:
    """Write the Hermitian matrix that each coordinate multiplies, as its real plus imaginary part.

    The one part is symmetric and the other antisymmetric, so this keeps all inner products.
    """
    square, stride = rows * rows, count * rows
    for k in range(count):
        for m in range(k, count):
            real, imaginary = out[(k * count + m) * square :], out[(m * count + k) * square :]
            for i in range(rows):
                upper = products[(k * rows + i) * stride + m * rows :]
                lower = products[(m * rows + i) * stride + k * rows :]
                for j in range(rows):
                    plus, minus = upper[j] + lower[j], upper[j] - lower[j]
                    imaginary[i * rows + j] = minus.real - minus.imag
                    real[i * rows + j] = (plus.real + plus.imag) * (0.5 if k == m else 1.0)


@kernel
def _write_overlaps(out: Floats, vectors: Floats, count: int, size: int) -> None:
    for a in range(count):
        for b in range(a + 1):
            value = overlap(vectors[a * size :], vectors[b * size :], size)
            out[16 * a + b] = out[16 * b + a] = value


@kernel
def restrict(pairs: Pairs, slot: int, forms: Floats, mixer: Mixer, rows: tuple[int, int]) -> None:
    """Write the forms of the mixtures of two rows of the present mixing."""
    count, size = mixer.count, mixer.count * mixer.count
    chart, image = local_floats(64), local_floats(16)
    _pair_coordinates(
        chart, mixer.mixing[rows[0] * count :], mixer.mixing[rows[1] * count :], count
    )
    for cut in range(pairs.cuts):
        full, out = forms[cut * _FULL :], pairs.forms[(slot * pairs.cuts + cut) * _PAIR :]
        for i in range(8):
            kind, a = i >> 2, i & 3
            out[i] = overlap(chart[16 * a :], full[16 * kind :], size)
            for k in range(size):
                image[k] = overlap(chart[16 * a :], full[32 + 256 * kind + 16 * k :], size)
            for b in range(a + 1):
                out[8 + 16 * kind + 4 * a + b] = overlap(chart[16 * b :], image, size)


@kernel
def _pair_coordinates(out: Floats, first: Complexes, second: Complexes, count: int) -> None:
    """Write four rows of coordinates, which (1, n) combines into those of the outcome along n."""
    for k in range(count):
        for m in range(k, count):
            aa, bb = first[k] * first[m].conjugate(), second[k] * second[m].conjugate()
            ab, ba = first[k] * second[m].conjugate(), second[k] * first[m].conjugate()
            entries = (aa + bb, ab + ba, 1j * (ba - ab), aa - bb)
            for a in range(4):
                out[16 * a + m * count + k] = 0.5 * entries[a].imag
                out[16 * a + k * count + m] = 0.5 * entries[a].real


@inlined
def _linear(form: Floats, axis: Axis) -> float:
    return form[0] + form[1] * axis[0] + form[2] * axis[1] + form[3] * axis[2]


@inlined
def _quadratic(form: Floats, axis: Axis) -> float:
    """Reads the lower triangle."""
    x, y, z = axis
    diagonal = form[0] + form[5] * x * x + form[10] * y * y + form[15] * z * z
    lower = form[4] * x + (form[8] + form[9] * x) * y + (form[12] + form[13] * x + form[14] * y) * z
    return diagonal + 2.0 * lower


@kernel
def _outcome_cost(forms: Floats, cuts: int, axis: Axis) -> float:
    probability, product = _linear(forms, axis), 1.0
    if not probability > _UNLIKELY:
        return 0.0
    for cut in range(cuts):
        form = forms[cut * _PAIR :]
        p = max(_linear(form, axis), _UNLIKELY)
        least = p * p / _SQUARE  # the bounds matter only where rounding has spoilt a form
        q, g = max(_linear(form[4:], axis), 0.5 * p), max(_quadratic(form[24:], axis), least)
        ratio = q * q * q / max(_quadratic(form[8:], axis), least)
        product *= ratio * ratio / g
    return 0.25 * probability * math.log(product)


@kernel
def mean_cost(pairs: Pairs, axis: Axis) -> float:
    """Σ p · cost over the outcomes of turning the pairs to an axis."""
    total, opposite = 0.0, (-axis[0], -axis[1], -axis[2])
    for slot in range(pairs.slots):
        forms = pairs.forms[slot * pairs.cuts * _PAIR :]
        total += _outcome_cost(forms, pairs.cuts, axis) + _outcome_cost(forms, pairs.cuts, opposite)
    return total
