"""The terms of the observables, and the tensor network that each of them starts as.

Each product of one-qubit operators is evolved on its own, within its own light cone, and the
observables that contain it share the result. A long sum of local products on a line may instead
be evolved whole, as one MPO. Tensors are [left bond, qubit, right bond], where the qubit's leg
holds four coordinates in the basis that `bases` chooses.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.observables import Observable, Term
from qiskit_numu.linalg.matrix_products import centred
from qiskit_numu.linalg.qubits import LETTER_PAULIS, LETTERS
from qiskit_numu.methods.heisenberg.geometry import Start

# The most qubits of a local term, without projectors and with them.
_LOCAL_PAULIS, _LOCAL_PROJECTOR = 4, 2
_BEFORE, _AFTER = 0, 1  # a bond's first two values: no term has begun, or one has ended


class EvolvedTerm(NamedTuple):
    """An operator that is evolved on its own, back from one snapshot.

    Attributes:
        products: one product of one-qubit operators, or several that are evolved as a sum. The
            absolute values of their coefficients add up to 1.
        tolerance: the error that it may have.
        uses: the observables that it is part of, each as its number and a factor.
    """

    products: Observable
    snapshot: int
    tolerance: float
    uses: tuple[tuple[int, float], ...]

    @property
    def is_local(self) -> bool:
        """Whether it is truncated in bases adapted to the state, which suit only local terms."""
        return is_local(self.products[0])

    @property
    def is_pauli(self) -> bool:
        """Whether it is made of local Pauli strings."""
        return self.is_local and all(map(_is_pauli, self.products))


def _is_pauli(term: Term) -> bool:
    return not term.letters.strip("XYZ")


def is_local(term: Term) -> bool:
    """Whether a term acts on so few qubits that its norm is about its largest value.

    They may be at any distance. Only such terms are truncated in adapted `bases`.
    """
    return len(term.qubits) <= (_LOCAL_PAULIS if _is_pauli(term) else _LOCAL_PROJECTOR)


def constants_of(observables: Sequence[Observable]) -> np.ndarray:
    """The multiple of the identity in each observable, which needs no evolving."""
    return np.array([sum(t.coefficient for t in each if not t.qubits) for each in observables])


def varying(observable: Observable) -> Observable:
    """The terms of an observable that are neither zero nor a multiple of the identity."""
    return tuple(term for term in observable if term.qubits and term.coefficient)


def terms_of(
    observables: Sequence[Observable], is_whole: Sequence[bool], snapshots: int, target: float
) -> list[EvolvedTerm]:
    """Return the distinct terms to evolve. An observable that `is_whole` keeps its local sum.

    The errors of terms often have one sign, so the target is divided by the sum of their sizes.
    """
    uses: dict[Observable, list[tuple[int, float]]] = {}
    tolerances: dict[Observable, float] = {}
    for index, terms in enumerate(map(varying, observables)):
        size = sum(abs(term.coefficient) for term in terms)
        whole = tuple(filter(is_local, terms)) if is_whole[index] else ()
        pieces = [(whole, sum(abs(term.coefficient) for term in whole))] if whole else []
        pieces += [((t,), t.coefficient) for t in terms if not (whole and is_local(t))]
        for piece, factor in pieces:
            key = tuple(term._replace(coefficient=term.coefficient / factor) for term in piece)
            uses.setdefault(key, []).append((index, factor))
            tolerances[key] = min(tolerances.get(key, np.inf), target / size)
    return [
        EvolvedTerm(terms, snapshot, tolerances[terms], tuple(own))
        for terms, own in uses.items()
        for snapshot in range(snapshots)
    ]


class InitialOperator(NamedTuple):
    """The sites on which an operator is no identity.

    Attributes:
        tensors: [left, qubit, right] for each such site. Only neighbours on a line have a bond.
        weights: those of the bond to the right of a site.
        log_scale: the logarithm of the factor before the tensors, which have norm 1.
    """

    tensors: dict[int, np.ndarray]
    weights: dict[int, np.ndarray]
    log_scale: float


def initial_operator(terms: Observable, start: Start) -> InitialOperator:
    """The network of one product on any geometry, or of a sum of products on a line."""
    products = [_vectors(term, start) for term in terms]
    if len(terms) > 1:
        return _of_sum(products, start)
    norms = {site: math.sqrt(vector @ vector) for site, vector in products[0].items()}
    if not all(norms.values()):
        return InitialOperator({}, {}, -math.inf)
    tensors = {site: (products[0][site] / norms[site]).reshape(1, -1, 1) for site in norms}
    return InitialOperator(tensors, {}, sum(map(math.log, norms.values())))


def _vectors(term: Term, start: Start) -> dict[int, np.ndarray]:
    """A term's factor on each site. The first has the coefficient."""
    vectors, factor = {}, term.coefficient
    for letter, qubit in zip(term.letters or "I", term.qubits or (0,), strict=True):
        basis = start.bases[qubit, : start.sizes[qubit]]
        vectors[int(start.sites[qubit])] = factor * basis.dot(LETTER_PAULIS[LETTERS.index(letter)])
        factor = 1.0
    return vectors


def _of_sum(products: list[dict[int, np.ndarray]], start: Start) -> InitialOperator:
    """Build the MPO of a sum, in which each product that crosses a bond has its own index there."""
    spans = [(min(product), max(product)) for product in products]
    low, high = min(spans)[0], max(last for _, last in spans)
    places: list[dict[int, int]] = [{} for _ in range(low, high + 2)]
    sizes = start.sizes[np.argsort(start.sites)]
    for index, (first, last) in enumerate(spans):
        for bond in places[first + 1 - low : last + 1 - low]:
            bond[index] = 2 + len(bond)
    tensors = []
    for size, (left, right) in zip(sizes[low:], itertools.pairwise(places), strict=False):
        tensors.append(np.zeros((2 + len(left), size, 2 + len(right))))
        tensors[-1][_BEFORE, 0, _BEFORE] = tensors[-1][_AFTER, 0, _AFTER] = 1.0
    for index, (first, last) in enumerate(spans):
        for site in range(first, last + 1):
            left, right = places[site - low : site - low + 2]
            row = tensors[site - low][left.get(index, _BEFORE), :, right.get(index, _AFTER)]
            row += products[index].get(site, np.eye(len(row))[0])
    tensors[0] = tensors[0][_BEFORE, None]
    tensors[-1] = tensors[-1][:, :, _AFTER, None]
    try:
        centres, spectra, log_norm = centred(tensors)
    except ValueError:  # every term is zero on |0⟩
        return InitialOperator({}, {}, -math.inf)
    return InitialOperator(dict(enumerate(centres, low)), dict(enumerate(spectra, low)), log_norm)


def widest_crossing(terms: Observable, start: Start) -> int:
    """The most terms that cross one bond of a line."""
    change = np.zeros(len(start.sites) + 1, int)
    for sites in (start.sites[list(term.qubits)] for term in terms if term.qubits):
        change[sites.min()] += 1
        change[sites.max()] -= 1
    return int(change.cumsum().max())
