"""Entanglement and expectation values of the present state."""

import math

from qiskit_numu.engine.chain import GROW, NEXT, NO_CONVERGENCE, NO_TRACE, rightward
from qiskit_numu.engine.dense import Matrix, overlap
from qiskit_numu.engine.environments import (
    GRAM,
    LEFT_TRACE,
    RIGHT_TRACE,
    WALK,
    Environments,
    advance_trace,
    at,
    close,
    compute_grams,
    compute_traces,
    enter,
    lay_out,
)
from qiskit_numu.engine.hermitian import diagonalise
from qiskit_numu.engine.jit import by_scalar, kernel
from qiskit_numu.engine.operators import Slices, act
from qiskit_numu.engine.records import Floats, Ints, Record, Scalars, copy

_NOISE_FLOOR = 1e-15  # smaller eigenvalues of a Gram environment are rounding error


class Term(Record):
    """A row of `Terms.table`."""

    observable: int
    site: int
    length: int
    shared: int
    letters: int


class Observer(Record):
    """Takes snapshots for the group being evolved.

    A group that is taken off the stack overwrites only the snapshots after its fork, so one set
    of arrays serves all groups.
    """

    environments: Environments
    tolerance: float
    num_observables: int
    terms: Term
    coefficients: Floats
    letters: Ints
    ranges: Ints
    constants: Floats
    alphabet: Scalars  # [letter, 4]: a 2×2 matrix, or its Pauli coefficients for an MPDO
    values: Floats  # [snapshot, observable]
    entanglement: Floats  # [snapshot, bond, field], both trivial end bonds included
    trace: float


@kernel
def _record_spectra(observer: Observer, snapshot: int) -> int:
    environments, chain = observer.environments, observer.environments.chain
    for bond in range(chain.num_sites + 1):
        size = environments.bonds[bond]
        copy(chain.space.factor, at(environments, GRAM, bond), size * size)
        chain.space.weights[0] = 1.0
        if size > 1 and not diagonalise(chain.space, chain.space.factor, size, False):
            return NO_CONVERGENCE
        row = observer.entanglement[4 * (snapshot * (chain.num_sites + 1) + bond) :]
        _summarise(row, chain.space.weights, size, observer.tolerance)
    return NEXT


@kernel
def _summarise(out: Floats, weights: Floats, size: int, tolerance: float) -> None:
    """Write the `ENTANGLEMENT_FIELDS` of a spectrum that comes largest first."""
    count, total = 0, 0.0
    while count < size and weights[count] > _NOISE_FLOOR * weights[0]:
        total += weights[count]
        count += 1
    entropy = purity = mean = square = 0.0
    for k in range(count):
        p = weights[k] / total
        entropy, purity = entropy - p * math.log2(p), purity + p * p
        mean, square = mean + k * p, square + k * k * p
    out[0], out[1], out[3] = abs(entropy), abs(math.log2(purity)), size
    out[2] = 1.0 + mean + math.sqrt(max(square - mean * mean, 0.0) / tolerance)


@kernel
def _term_of_state(observer: Observer, term: Term) -> float:
    environments, chain = observer.environments, observer.environments.chain
    end = term.site + term.length
    for site in range(term.site + term.shared, end):
        tensor = rightward(chain, site, chain.spare)
        ket, letter = tensor.data, observer.letters[term.letters + site - term.site]
        if site > term.site or site > chain.centre.low:
            ket = enter(chain, at(environments, WALK if site > term.site else GRAM, site), tensor)
        if letter != 0:
            matrix = Matrix(observer.alphabet[4 * letter :], 2, 2)
            act(chain.space.factor, matrix, Slices(ket, tensor.first, 2, tensor.last))
            ket = chain.space.factor
        close(at(environments, WALK, site + 1), chain, tensor, ket)
    size, value = environments.bonds[end], 0.0
    left, right = at(environments, WALK, end), at(environments, GRAM, end)
    if end > chain.centre.low:
        for i in range(size):
            value += left[i * size + i].real
    else:
        for i in range(size * size):
            value += (left[i] * right[i]).real
    return value


@kernel
def _term_of_density(observer: Observer, term: Term) -> float:
    environments, end = observer.environments, term.site + term.length
    for site in range(term.site + term.shared, end):
        left = at(environments, WALK if site > term.site else LEFT_TRACE, site)
        letter = observer.letters[term.letters + site - term.site]
        advance_trace(environments, site, left, observer.alphabet[4 * letter :])
    left, right = at(environments, WALK, end), at(environments, RIGHT_TRACE, end)
    return overlap(left, right, environments.bonds[end])


@kernel
def _prepare_state(observer: Observer, with_entanglement: bool) -> bool:
    if with_entanglement or observer.num_observables > 0:
        compute_grams(observer.environments)
    observer.trace = 1.0
    return True


@kernel
def _prepare_density(observer: Observer, with_entanglement: bool) -> bool:
    if with_entanglement:
        compute_grams(observer.environments)
    observer.trace = compute_traces(observer.environments)
    return not math.isnan(observer.trace)


_term_value = by_scalar(_term_of_state, _term_of_density)
_prepare = by_scalar(_prepare_state, _prepare_density)


@kernel
def take_snapshot(observer: Observer, snapshot: int, with_entanglement: bool) -> int:
    """Fill in one row of the observer's arrays."""
    is_needed = with_entanglement or observer.num_observables > 0
    if (is_needed or observer.environments.chain.dim == 4) and not lay_out(observer.environments):
        return GROW
    if not _prepare(observer, with_entanglement):
        return NO_TRACE
    values = observer.values[snapshot * observer.num_observables :]
    copy(values, observer.constants, observer.num_observables)
    for k in range(observer.ranges[2 * snapshot], observer.ranges[2 * snapshot + 1]):
        term = observer.terms[k]
        values[term.observable] += observer.coefficients[k] * _term_value(observer, term)
    return _record_spectra(observer, snapshot) if with_entanglement else NEXT
