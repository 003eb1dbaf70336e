"""Dividing observables into strands: operators that are pulled back, each on its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.observables import Observable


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


def constants_of(observables: Sequence[Observable]) -> np.ndarray:
    """The multiple of the identity in each, which no strand has."""
    return np.array([sum(t.coefficient for t in each if not t.qubits) for each in observables])


def varying(observable: Observable) -> Observable:
    """The other terms."""
    return tuple(term for term in observable if term.qubits and term.coefficient)


def strands_of(
    observables: Sequence[Observable], is_whole: Sequence[bool], snapshots: int, target: float
) -> list[Strand]:
    """A strand for each observable that stays whole, and for each distinct term of the others.

    The errors of terms often have one sign, so the target is divided by the sum of their sizes.
    """
    uses: dict[Observable, list[tuple[int, float]]] = {}
    tolerances: dict[Observable, float] = {}
    for index, terms in enumerate(map(varying, observables)):
        size = sum(abs(term.coefficient) for term in terms)
        pieces = [(terms, size)] if is_whole[index] else [((t,), t.coefficient) for t in terms]
        for piece, factor in pieces:
            key = tuple(term._replace(coefficient=term.coefficient / factor) for term in piece)
            uses.setdefault(key, []).append((index, factor))
            tolerances[key] = min(tolerances.get(key, np.inf), target / size)
    return [
        Strand(terms, snapshot, tolerances[terms], tuple(own))
        for terms, own in uses.items()
        for snapshot in range(snapshots)
    ]
