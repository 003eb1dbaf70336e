"""The entanglement that an outcome leaves across some cuts, as a cheap function of the mixing.

Each of a channel's m operators gives an outcome X_k = E_k ψ, seen as a matrix across a cut. The row
u of a mixing leaves the unnormalised reduced state ρ = Σ_kl u_k u_l* X_k X_l†. That is linear in
the Hermitian matrix u u†, which has m² real *coordinates*: its diagonal, the real parts above it,
and the imaginary parts below. So these are *forms* in the coordinates, worked out once for a cut:

| Form | Value | Degree |
|---|---|---|
| p | tr ρ, the outcome's probability | linear |
| q | Σ_i ρ_ii / √w_i | linear |
| purity | tr ρ² | quadratic |
| g | Σ_ij 2 ρ_ij ρ_ji / (√w_i √w_j (√w_i + √w_j)) | quadratic |

Here ρ is in the eigenbasis of the mean state Σ_k X_k X_k†, whose eigenvalues are the w_i.

The Rényi-2 entropy −log(purity / p²) sees only the head of the spectrum, and bond dimensions depend
on its tail. The Rényi-½ entropy 2 log tr √(ρ/p) sees the tail. To second order around the mean
state, it is log(q/p) − ¼ log(g/q²) plus a constant. The cost of an outcome is that plus half the
Rényi-2 entropy, which makes ¼ log(q⁶ / (g · purity²)), summed over the cuts.
"""

import math
from typing import NamedTuple

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Complexes, Floats, local_complexes, local_floats, take
from qiskit_numu.linalg.hermitian import diagonalise, leading_vectors
from qiskit_numu.linalg.matrices import Matrix, gram, multiply, overlap
from qiskit_numu.linalg.workspace import Workspace, loop_cost, product_cost
from qiskit_numu.methods.mps.adaptive.sketch import RANK
from qiskit_numu.methods.mps.kernels.operators import Slices
from qiskit_numu.unravelings.mixer import Axis, Mixer, SearchBudget, minimiser, rotate_pair

_MAX_CUTS = 5
_MAX_ROWS = 2 * RANK  # of an outcome across a cut
_MAX_ENTRIES = _MAX_ROWS * _MAX_ROWS  # of its ρ

# How many coordinates a form has room for: 16 for four operators, or 4 for a pair among them.
# A pair's are (1, x, y, z), for the outcome along the axis (x, y, z).
_ALL, _PAIR = 16, 4

# The sizes of arrays on the stack.
CUTS_ROOM = _MAX_CUTS * 2 * (_ALL + _ALL * _ALL)
_PAIRS_ROOM = 2 * _MAX_CUTS * 2 * (_PAIR + _PAIR * _PAIR)
_TERMS_ROOM, _EMBEDDING_ROOM = _ALL * _MAX_ENTRIES, _PAIR * _ALL

_FLOOR = 1e-4  # added to every w_i, so that no weight too small to matter steers the choice
_UNLIKELY = 1e-9  # below this probability, an outcome's forms are mostly rounding error


class Cuts(NamedTuple):
    """The cuts that count, as forms in the coordinates of all the operators."""

    forms: Floats  # [cut], of `CUTS_ROOM` elements
    number: int
    space: Workspace


class Pairs(NamedTuple):
    """The same cuts, as forms in the coordinates of one or two pairs of operators."""

    forms: Floats  # [pair, cut]
    number: int
    cuts: int


class _Forms(NamedTuple):
    """One cut's forms: a vector for each linear one, a symmetric matrix for each quadratic one."""

    p: Floats
    q: Floats
    purity: Floats
    g: Floats


@inlined
def _forms_at(table: Floats, index: int, coordinates: int) -> _Forms:
    p = table[index * 2 * (coordinates + coordinates * coordinates) :]
    purity = p[2 * coordinates :]
    return _Forms(p, p[coordinates:], purity, purity[coordinates * coordinates :])


@kernel
def add_cut(cuts: Cuts, outcomes: Slices) -> Cuts:
    """Work out the forms of one more cut, from the outcomes [m, rows, columns].

    This overwrites the workspace's `basis` and `factor`.
    """
    _, count, rows, columns = outcomes
    space, roots, terms = cuts.space, local_floats(_MAX_ROWS), local_floats(_TERMS_ROOM)
    turned = _in_eigenbasis(roots, space, outcomes)
    products, size = take(space.factor, turned.rows * turned.rows), turned.rows * columns
    gram(products, turned, take(space.basis[size:], size))
    _write_terms(terms, products, count, rows)
    forms = _forms_at(cuts.forms, cuts.number, _ALL)
    _write_forms(forms, Slices(terms, count * count, rows, rows), roots)
    space.meter.work += 2.0 * product_cost(turned.rows, columns, turned.rows)
    space.meter.work += 2.0 * loop_cost(turned.rows * turned.rows)
    return Cuts(cuts.forms, cuts.number + 1, space)


@kernel
def _in_eigenbasis(roots: Floats, space: Workspace, outcomes: Slices) -> Matrix:
    """Turn the outcomes' rows to the eigenbasis of their mean state, and give the √w_i."""
    data, count, rows, columns = outcomes
    mean, vectors = take(space.factor, rows * rows), local_complexes(_MAX_ENTRIES)
    size = rows * columns
    weights, turned = take(space.weights, rows), take(space.basis, count * size)
    for i in range(rows):
        for j in range(i + 1):
            total = 0j
            for k in range(count):
                outcome = data[k * size :]
                total += overlap(outcome[j * columns :], outcome[i * columns :], columns)
            mean[i * rows + j], mean[j * rows + i] = total, total.conjugate()
    diagonalise(space, mean, rows, True)  # the basis is unitary, and so usable, even if this fails
    leading_vectors(vectors, Matrix(mean, rows, rows))
    for i in range(rows):
        roots[i] = math.sqrt(max(weights[i], 0.0) + _FLOOR)
    for k in range(count):
        multiply(turned[k * size :], Matrix(vectors, rows, rows), data[k * size :], columns)
    return Matrix(turned, count * rows, columns)


@kernel
def _write_terms(out: Floats, products: Complexes, count: int, rows: int) -> None:
    """From the X_k X_l† as [k, row, l, row], write the matrix that each coordinate adds to ρ.

    Each is Hermitian, and is stored as the sum of its real and imaginary parts. The one is
    symmetric and the other antisymmetric, so that keeps the diagonal and all inner products.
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
def _write_forms(out: _Forms, terms: Slices, roots: Floats) -> None:
    """`terms` is [coordinate, row, row], and is overwritten. `roots` holds the √w_i."""
    data, coordinates, rows, _ = terms
    entries = rows * rows
    for a in range(coordinates):
        out.p[a] = out.q[a] = 0.0
        for i in range(rows):
            out.p[a] += data[a * entries + i * rows + i]
            out.q[a] += data[a * entries + i * rows + i] / roots[i]
    _write_overlaps(out.purity, data, coordinates, entries)
    for i in range(rows):
        for j in range(rows):
            factor = math.sqrt(2.0 / (roots[i] * roots[j] * (roots[i] + roots[j])))
            for a in range(coordinates):
                data[a * entries + i * rows + j] *= factor
    _write_overlaps(out.g, data, coordinates, entries)


@kernel
def _write_overlaps(out: Floats, vectors: Floats, count: int, size: int) -> None:
    for a in range(count):
        for b in range(a + 1):
            value = overlap(vectors[a * size :], vectors[b * size :], size)
            out[_ALL * a + b] = out[_ALL * b + a] = value


@kernel
def add_pair(pairs: Pairs, cuts: Cuts, mixer: Mixer, rows: tuple[int, int]) -> Pairs:
    """Restrict the forms of every cut to the mixtures of two rows of the present mixing."""
    count, mixing, embedding = mixer.count, mixer.mixing, local_floats(_EMBEDDING_ROOM)
    _write_embedding(embedding, mixing[rows[0] * count :], mixing[rows[1] * count :], count)
    for cut in range(cuts.number):
        full = _forms_at(cuts.forms, cut, _ALL)
        out = _forms_at(pairs.forms, pairs.number * cuts.number + cut, _PAIR)
        for a in range(_PAIR):
            out.p[a] = overlap(embedding[_ALL * a :], full.p, count * count)
            out.q[a] = overlap(embedding[_ALL * a :], full.q, count * count)
        _restrict_quadratic(out.purity, full.purity, embedding, count * count)
        _restrict_quadratic(out.g, full.g, embedding, count * count)
    return Pairs(pairs.forms, pairs.number + 1, cuts.number)


@inlined
def _restrict_quadratic(out: Floats, form: Floats, embedding: Floats, coordinates: int) -> None:
    """Write the lower triangle of embedding · form · embeddingᵀ."""
    image = local_floats(_ALL)
    for a in range(_PAIR):
        for k in range(coordinates):
            image[k] = overlap(embedding[_ALL * a :], form[_ALL * k :], coordinates)
        for b in range(a + 1):
            out[_PAIR * a + b] = overlap(embedding[_ALL * b :], image, coordinates)


@kernel
def _write_embedding(out: Floats, first: Complexes, second: Complexes, count: int) -> None:
    """Write the matrix [_PAIR, _ALL] that turns a pair's coordinates into all the operators'."""
    for k in range(count):
        for m in range(k, count):
            aa, bb = first[k] * first[m].conjugate(), second[k] * second[m].conjugate()
            ab, ba = first[k] * second[m].conjugate(), second[k] * first[m].conjugate()
            entries = (aa + bb, ab + ba, 1j * (ba - ab), aa - bb)
            for a in range(_PAIR):
                out[_ALL * a + m * count + k] = 0.5 * entries[a].imag
                out[_ALL * a + k * count + m] = 0.5 * entries[a].real


@inlined
def _linear(form: Floats, axis: Axis) -> float:
    return form[0] + form[1] * axis[0] + form[2] * axis[1] + form[3] * axis[2]


@inlined
def _quadratic(form: Floats, axis: Axis) -> float:
    """vᵀ · form · v for v = (1, x, y, z), from the lower triangle of the 4×4 form."""
    x, y, z = axis
    diagonal = form[0] + form[5] * x * x + form[10] * y * y + form[15] * z * z
    lower = form[4] * x + (form[8] + form[9] * x) * y + (form[12] + form[13] * x + form[14] * y) * z
    return diagonal + 2.0 * lower


@kernel
def _outcome_cost(pairs: Pairs, pair: int, axis: Axis) -> float:
    """p · cost of a pair's outcome along an axis."""
    first = pair * pairs.cuts
    probability, product = _linear(_forms_at(pairs.forms, first, _PAIR).p, axis), 1.0
    if not probability > _UNLIKELY:
        return 0.0
    for cut in range(pairs.cuts):
        forms = _forms_at(pairs.forms, first + cut, _PAIR)
        p = max(_linear(forms.p, axis), _UNLIKELY)
        least = p * p / _MAX_ENTRIES  # the bounds matter only where rounding has spoilt a form
        q, g = max(_linear(forms.q, axis), 0.5 * p), max(_quadratic(forms.g, axis), least)
        ratio = q * q * q / max(_quadratic(forms.purity, axis), least)
        product *= ratio * ratio / g
    return 0.25 * probability * math.log(product)


@kernel
def mean_cost(pairs: Pairs, axis: Axis) -> float:
    """Σ p · cost over the outcomes, if all the pairs are rotated along one axis."""
    total, opposite = 0.0, (-axis[0], -axis[1], -axis[2])
    for pair in range(pairs.number):
        total += _outcome_cost(pairs, pair, axis) + _outcome_cost(pairs, pair, opposite)
    return total


_minimise = minimiser(mean_cost)


@kernel
def optimise_pairs(
    mixer: Mixer, cuts: Cuts, rows: tuple[tuple[int, int], ...], budget: SearchBudget
) -> None:
    """Rotate one or two pairs of operators along the same axis: that of the least mean cost."""
    pairs = Pairs(local_floats(_PAIRS_ROOM), 0, 0)
    for first, second in rows:
        pairs = add_pair(pairs, cuts, mixer, (first, second))
    axis = _minimise(pairs, budget)
    for first, second in rows:
        rotate_pair(mixer, first, second, axis)
    # Restricting the forms takes about as long as ten evaluations. Each has four quadratic forms.
    evaluations = cuts.number * pairs.number * (10 + budget.points + 6 * budget.rounds)
    cuts.space.meter.work += product_cost(evaluations, _PAIR * _PAIR, 4)
