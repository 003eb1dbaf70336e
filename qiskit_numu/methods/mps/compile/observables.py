"""Observables as strings of letters on sites, for each order that the qubits have at a snapshot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.observables import Observable
from qiskit_numu.linalg.qubits import IN_GROUND_STATE, LETTERS

_CODES = bytes.maketrans(LETTERS.encode(), bytes(range(len(LETTERS))))

_Product = tuple[int, float, list[tuple[int, str]]]  # observable, coefficient, (qubit, letter)s


class MpsTerms(NamedTuple):
    """Observables as sums of products on consecutive sites, sorted to share their beginnings.

    Attributes:
        table: [term, 5] of observable, first site, length, how many leading letters it shares
            with the term before, and the offset of its letters.
        coefficients: [term].
        letters: indices into `LETTERS`.
        ranges: [snapshot, 2], the terms to use there; the order of the qubits may differ.
        constants: [observable], the part that needs no contraction.
    """

    table: np.ndarray
    coefficients: np.ndarray
    letters: np.ndarray
    ranges: np.ndarray
    constants: np.ndarray


def lay_out_terms(observables: Sequence[Observable], orders: Sequence[tuple[int, ...]]) -> MpsTerms:
    """`orders` is [snapshot, site]. An idle qubit has no site: it gives its value in |0⟩."""
    products, constants = _on_active_qubits(observables, set(orders[0]))
    table: list[tuple[int, ...]] = []
    coefficients: list[float] = []
    letters = bytearray()
    ranges: dict[tuple[int, ...], tuple[int, int]] = {}
    for order in dict.fromkeys(orders):
        first, before = len(table), (-1, "")
        for start, string, observable, coefficient in _strings(products, order):
            shared = _shared_length(string, before[1]) if start == before[0] else 0
            table.append((observable, start, len(string), shared, len(letters)))
            coefficients.append(coefficient)
            letters += string.encode()
            before = (start, string)
        ranges[order] = (first, len(table))
    return MpsTerms(
        table=np.array(table, np.int64).reshape(-1, 5),
        coefficients=np.array(coefficients, float),
        letters=np.frombuffer(letters.translate(_CODES), np.uint8).astype(np.int64),
        ranges=np.array([ranges[order] for order in orders], np.int64),
        constants=constants,
    )


def _on_active_qubits(
    observables: Sequence[Observable], active: set[int]
) -> tuple[list[_Product], np.ndarray]:
    products, constants = [], np.zeros(len(observables))
    for index, observable in enumerate(observables):
        for coefficient, letters, qubits in observable:
            factors = []
            for qubit, letter in zip(qubits, letters, strict=True):
                if qubit in active:
                    factors.append((qubit, letter))
                else:
                    coefficient *= IN_GROUND_STATE[letter]
            if not factors:
                constants[index] += coefficient
            elif coefficient:
                products.append((index, coefficient, factors))
    return products, constants


def _strings(products: list[_Product], order: tuple[int, ...]) -> list[tuple[int, str, int, float]]:
    """Each product as its first site and the letters from there on, sorted."""
    site, strings = {qubit: k for k, qubit in enumerate(order)}, []
    for observable, coefficient, factors in products:
        placed = {site[qubit]: letter for qubit, letter in factors}
        string = "".join(placed.get(k, "I") for k in range(min(placed), max(placed) + 1))
        strings.append((min(placed), string, observable, coefficient))
    return sorted(strings)


def _shared_length(string: str, other: str) -> int:
    differences = (k for k, (a, b) in enumerate(zip(string, other, strict=False)) if a != b)
    return next(differences, min(len(string), len(other)))
