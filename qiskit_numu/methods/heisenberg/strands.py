"""Dividing observables into strands: operators that are pulled back, each on its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.observables import Observable, Term

# The most qubits of a local term, without projectors and with them.
_LOCAL_PAULIS, _LOCAL_PROJECTOR = 4, 2


class Strand(NamedTuple):
    """One term or a sum, at one snapshot. The sizes of its coefficients add up to 1.

    Attributes:
        tolerance: the error that it may have.
        uses: the observables that it is part of, each as its number and a factor.
    """

    terms: Observable
    snapshot: int
    tolerance: float
    uses: tuple[tuple[int, float], ...]

    @property
    def is_local(self) -> bool:
        """Whether it is truncated in frames, which suit only local terms."""
        return is_local(self.terms[0])

    @property
    def is_pauli(self) -> bool:
        """Whether it is made of local Pauli strings."""
        return self.is_local and all(map(_is_pauli, self.terms))


def _is_pauli(term: Term) -> bool:
    return not term.letters.strip("XYZ")


def is_local(term: Term) -> bool:
    """Whether a term acts on so few qubits that its norm is about its largest value."""
    return len(term.qubits) <= (_LOCAL_PAULIS if _is_pauli(term) else _LOCAL_PROJECTOR)


def constants_of(observables: Sequence[Observable]) -> np.ndarray:
    """The multiple of the identity in each, which no strand has."""
    return np.array([sum(t.coefficient for t in each if not t.qubits) for each in observables])


def varying(observable: Observable) -> Observable:
    """The other terms."""
    return tuple(term for term in observable if term.qubits and term.coefficient)


def strands_of(
    observables: Sequence[Observable], is_whole: Sequence[bool], snapshots: int, target: float
) -> list[Strand]:
    """A strand for the local terms of each observable that stays whole, and for each other term.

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
        Strand(terms, snapshot, tolerances[terms], tuple(own))
        for terms, own in uses.items()
        for snapshot in range(snapshots)
    ]
