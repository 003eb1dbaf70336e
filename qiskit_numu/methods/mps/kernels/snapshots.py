"""Snapshots: the entanglement spectra and the expectation values of the present state.

The spectra are the eigenvalues of the Gram environments (see `environments`). An observable is a
sum of terms, each a product of one-site operators, or *letters*, on consecutive sites. A term is
contracted from left to right, with the partial result on each bond kept in WALK. The terms are
sorted, so each can start from the sites that it shares with the one before.
"""

import math

from qiskit_numu.jit.kernels import GROW, NEXT, NO_CONVERGENCE, NO_TRACE, PAUSE, by_scalar, kernel
from qiskit_numu.jit.structs import Floats, Ints, Scalars, Struct, copy, take
from qiskit_numu.linalg.hermitian import diagonalise
from qiskit_numu.linalg.matrices import Matrix, overlap
from qiskit_numu.linalg.workspace import is_due
from qiskit_numu.machinery.interpreter.structs import Readings, record_spectrum
from qiskit_numu.methods.mps.kernels import environments as envs
from qiskit_numu.methods.mps.kernels.canonical import oriented
from qiskit_numu.methods.mps.kernels.environments import Environments
from qiskit_numu.methods.mps.kernels.operators import Slices, act


class MpsTermRow(Struct):
    """A row of `MpsTerms.table`."""

    observable: int
    site: int
    length: int
    shared: int
    letters: int


class MpsObserver(Struct):
    """Takes snapshots. The observables are those of `MpsTerms`."""

    environments: Environments
    readings: Readings
    terms: MpsTermRow
    coefficients: Floats
    letters: Ints
    ranges: Ints
    constants: Floats
    alphabet: Scalars  # [letter, 4]: a 2×2 matrix, or its Pauli coefficients for an MPDO
    done: int  # how many parts of a paused snapshot are done
    walked: int  # and how many sites of the term that it paused in


@kernel
def _take_spectrum(observer: MpsObserver, snapshot: int, bond: int) -> int:
    environments, mps = observer.environments, observer.environments.mps
    size = environments.bonds[bond]
    reduced, weights = take(mps.space.factor, size * size), take(mps.space.weights, size)
    copy(reduced, envs.at(environments, envs.GRAM, bond), size * size)
    weights[0] = 1.0
    if size > 1 and not diagonalise(mps.space, reduced, size, False):
        return NO_CONVERGENCE
    record_spectrum(observer.readings, snapshot, bond, weights, size)
    return NEXT


@kernel
def _walk_state(observer: MpsObserver, term: MpsTermRow, site: int) -> None:
    environments, mps = observer.environments, observer.environments.mps
    tensor = oriented(mps, site, 1)
    ket, letter = tensor.data, observer.letters[term.letters + site - term.site]
    if site > term.site or site > mps.centre.low:
        ket = envs.enter(
            mps, envs.at(environments, envs.WALK if site > term.site else envs.GRAM, site), tensor
        )
    if letter != 0:
        matrix = Matrix(observer.alphabet[4 * letter :], 2, 2)
        image = take(mps.space.factor, 2 * tensor.first * tensor.last)
        act(image, matrix, Slices(ket, tensor.first, 2, tensor.last))
        ket = image
    envs.close(envs.at(environments, envs.WALK, site + 1), mps, tensor, ket)


@kernel
def _walk_density(observer: MpsObserver, term: MpsTermRow, site: int) -> None:
    left = envs.at(observer.environments, envs.WALK if site > term.site else envs.LEFT_TRACE, site)
    letter = observer.letters[term.letters + site - term.site]
    envs.advance_trace(observer.environments, site, left, observer.alphabet[4 * letter :])


@kernel
def _end_on_state(environments: Environments, bond: int) -> float:
    size, value = environments.bonds[bond], 0.0
    left, right = envs.at(environments, envs.WALK, bond), envs.at(environments, envs.GRAM, bond)
    if bond > environments.mps.centre.low:
        for i in range(size):
            value += left[i * size + i].real
    else:
        for i in range(size * size):
            value += (left[i] * right[i]).real
    return value


@kernel
def _end_on_density(environments: Environments, bond: int) -> float:
    left = envs.at(environments, envs.WALK, bond)
    right = envs.at(environments, envs.RIGHT_TRACE, bond)
    value, totals = overlap(left, right, environments.bonds[bond]), environments.mps.totals
    totals.negative = max(totals.negative, 0.5 * (abs(value) - 1.0))
    return value


@kernel
def _trace_of_state(environments: Environments) -> float:
    return 1.0


_walk = by_scalar(_walk_state, _walk_density)  # takes one site of a term into WALK
_end = by_scalar(_end_on_state, _end_on_density)  # closes WALK, which gives the term's value
_trace = by_scalar(_trace_of_state, envs.compute_traces)


@kernel
def _add_term(observer: MpsObserver, snapshot: int, index: int) -> int:
    term, mps = observer.terms[index], observer.environments.mps
    for passed in range(max(term.shared, observer.walked), term.length):
        _walk(observer, term, term.site + passed)
        if is_due(mps.meter):
            observer.walked = passed + 1
            return PAUSE
    observer.walked = 0
    value = observer.coefficients[index] * _end(observer.environments, term.site + term.length)
    place = snapshot * observer.readings.num_observables + term.observable
    observer.readings.values[place] += value
    return NEXT


@kernel
def _begin(observer: MpsObserver, snapshot: int, is_needed: bool) -> int:
    environments = observer.environments
    if (is_needed or environments.mps.dim == 4) and not envs.lay_out(environments):
        return GROW
    observer.readings.trace = _trace(observer.environments)
    size = observer.readings.num_observables
    copy(observer.readings.values[snapshot * size :], observer.constants, size)
    return NO_TRACE if math.isnan(observer.readings.trace) else NEXT


@kernel
def take_snapshot(observer: MpsObserver, snapshot: int, with_entanglement: bool) -> int:
    """Fill in one snapshot of the readings.

    The work is done in numbered parts, so that it can pause and resume: first the Gram
    environments, then the spectra, then the terms.
    """
    mps, has_terms = observer.environments.mps, observer.readings.num_observables > 0
    spectra = (mps.num_sites + 1) * with_entanglement
    grams = mps.num_sites + 1 if has_terms and mps.dim == 2 else spectra
    first, last = observer.ranges[2 * snapshot], observer.ranges[2 * snapshot + 1]
    status = NEXT
    if observer.done == 0:
        status = _begin(observer, snapshot, with_entanglement or has_terms)
    while status == NEXT and observer.done < grams + spectra + last - first:
        part = observer.done
        if part < grams:
            envs.compute_gram(observer.environments, part)
        elif part < grams + spectra:
            status = _take_spectrum(observer, snapshot, part - grams)
        else:
            status = _add_term(observer, snapshot, first + part - grams - spectra)
        observer.done += status == NEXT
        if status == NEXT and is_due(mps.meter):
            return PAUSE
    if status == NEXT:
        observer.done = 0
    return status
