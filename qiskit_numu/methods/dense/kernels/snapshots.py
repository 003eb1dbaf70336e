"""Reading a dense state: expectation values and reduced states.

On a pure state, an observable's terms and the elements of a reduced state are expectation values of
masked Pauli strings, many of which one pass finds. A density operator holds its tr(Pρ) directly.
"""

import math

from qiskit_numu.jit import structs
from qiskit_numu.jit.kernels import by_scalar, inlined, kernel
from qiskit_numu.jit.simd import count_ones
from qiskit_numu.jit.structs import Complexes, Floats, Ints, Struct
from qiskit_numu.linalg.matrices import scale
from qiskit_numu.linalg.workspace import loop_cost
from qiskit_numu.machinery.interpreter.codes import NONE
from qiskit_numu.machinery.interpreter.structs import Readings
from qiskit_numu.methods.dense.kernels import state
from qiskit_numu.methods.dense.kernels.state import Dense, MaskedPauliRow


class DenseTermRow(Struct):
    """A row of `DenseTerms.table`."""

    x_sites: int
    y_sites: int
    observable: int


class DenseObserver(Struct):
    """What `take_snapshot` needs: the `DenseTerms` of the observables, and where to write."""

    readings: Readings
    terms: DenseTermRow
    strings: MaskedPauliRow
    coefficients: Complexes
    num_terms: int


@kernel
def take_snapshot(dense: Dense, observer: DenseObserver, snapshot: int) -> None:
    """Fill in one row of the readings' values."""
    readings = observer.readings
    values = readings.values[snapshot * readings.num_observables :]
    for k in range(readings.num_observables):
        values[k] = 0.0
    state.flush(dense)
    readings.trace = _add_terms(dense, observer, values)


@kernel
def _overlaps(dense: Dense, strings: MaskedPauliRow, count: int) -> Complexes:
    """⟨ψ|S|ψ⟩ for up to STRINGS_AT_ONCE masked Pauli strings S."""
    dense.strings, dense.count, tiles, work = strings, count, dense.elements // dense.span, 0.0
    for k in range(count):
        work += state.read_cost(dense.nbytes >> count_ones(strings[k].mask))
    state.run_pass(dense, state.OVERLAP, tiles, work)
    for tile in range(1, tiles):
        for k in range(count):
            dense.sums[k] += dense.sums[tile * state.STRINGS_AT_ONCE + k]
    return dense.sums


@inlined
def _set_string(string: MaskedPauliRow, flips: int, mask: int, value: int) -> None:
    string.flips, string.mask, string.value = flips, mask, value


@kernel
def _terms_of_state(dense: Dense, observer: DenseObserver, values: Floats) -> float:
    """Add each term to its observable. Terms with the same change of basis share a pass."""
    if observer.num_terms == 0:
        return 1.0
    _set_string(dense.own_strings, 0, 0, 0)
    norm, first, terms = _overlaps(dense, dense.own_strings, 1)[0].real, 0, observer.terms
    while first < observer.num_terms:
        term, last = terms[first], first + 1
        end = min(first + state.STRINGS_AT_ONCE, observer.num_terms)
        while last < end and _basis_of(terms[last]) == _basis_of(term):
            last += 1
        _change_basis(dense, term)
        sums = _overlaps(dense, observer.strings[first], last - first)
        for k in range(first, last):
            values[terms[k].observable] += (observer.coefficients[k] * sums[k - first]).real / norm
        _change_basis(dense, term)
        first = last
    return 1.0


@inlined
def _basis_of(term: DenseTermRow) -> tuple[int, int]:
    return term.x_sites, term.y_sites


@kernel
def _change_basis(dense: Dense, term: DenseTermRow) -> None:
    """Apply (X + Z)/√2 to `x_sites`, and (Y + Z)/√2 to `y_sites`. Each is its own inverse."""
    matrix, half = structs.local_complexes(4), math.sqrt(0.5)
    for site in range(dense.num_sites):
        if (term.x_sites | term.y_sites) >> site & 1:
            lower = complex(half, 0.0) if term.x_sites >> site & 1 else complex(0.0, half)
            matrix[0], matrix[1], matrix[2], matrix[3] = half, lower.conjugate(), lower, -half
            state.absorb(dense, matrix, site, NONE)
    state.flush(dense)


@kernel
def _terms_of_density(dense: Dense, observer: DenseObserver, values: Floats) -> float:
    """Add each term to its observable, with each projector (1 ± P)/2 expanded into I and P."""
    trace = state.element(dense, 0)
    for k in range(observer.num_terms):
        string, total, identities = observer.strings[k], 0.0, 0
        for _ in range(1 << count_ones(string.mask)):
            sign = state.parity_sign(string.signs & ~identities)
            total += sign * state.element(dense, string.flips & ~(3 * identities))
            identities = state.next_within(identities, string.mask)
        values[observer.terms[k].observable] += observer.coefficients[k].real * total / trace
        dense.meter.work += loop_cost(1 << count_ones(string.mask))
    return trace


_add_terms = by_scalar(_terms_of_state, _terms_of_density)  # both return the trace


@kernel
def reduced_state(out: Complexes, dense: Dense, sites: Ints, width: int) -> float:
    """Write the density matrix of some sites of a pure state, and return ⟨ψ|ψ⟩."""
    state.flush(dense)
    size, trace = 1 << width, 0.0
    mask = _index_of(size - 1, sites, width)
    for first in range(0, size * size, state.STRINGS_AT_ONCE):
        last, count = min(first + state.STRINGS_AT_ONCE, size * size), 0
        for i in range(first, last):
            if i & size - 1 <= i >> width:  # the lower triangle
                ket, bra = _index_of(i >> width, sites, width), _index_of(i, sites, width)
                _set_string(dense.own_strings[count], ket ^ bra, mask, ket)
                count += 1
        sums = _overlaps(dense, dense.own_strings, count)
        for i in range(first, last):
            row, column = i >> width, i & size - 1
            if column <= row:
                out[column * size + row], out[i] = sums[0].conjugate(), sums[0]
                sums = sums[1:]
    for row in range(size):
        trace += out[row * size + row].real
    scale(out, 1.0 / trace, out, size * size)
    return trace


@inlined
def _index_of(number: int, sites: Ints, width: int) -> int:
    index = 0
    for k in range(width):
        index |= (number >> k & 1) << sites[k]
    return index
