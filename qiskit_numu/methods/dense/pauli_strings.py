"""Observables as sums of Pauli strings with projectors.

A *masked Pauli string*, or "string" for short, is X^flips Z^signs Π, with bit s of each mask for
site s. The projector Π keeps the basis states |i⟩ for which i & mask = value. The string takes such
an |i⟩ to ±|i ^ flips⟩, where the sign is the parity of i & signs. Up to a coefficient, every
product of Paulis and one-qubit matrix units |a⟩⟨b| has this form.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.observables import Observable
from qiskit_numu.linalg.qubits import IN_GROUND_STATE, LETTERS

_AXES = dict(zip(LETTERS, (0, 1, 2, 3, 3, 3, 1, 1, 2, 2), strict=True))  # each letter's Pauli

_Masks = tuple[int, int, int, int]


class MaskedPaulis(NamedTuple):
    """A `table` with the row (flips, signs, mask, value) for each string, and its coefficient."""

    table: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, strings: Sequence[_Masks], coefficients: Sequence[complex]) -> "MaskedPaulis":
        """Make the two arrays from lists."""
        return cls(np.array(strings, np.int64).reshape(-1, 4), np.array(coefficients, complex))


class DenseTerms(NamedTuple):
    """Observables, with one string for each term.

    On a density operator the masks mean something else. `flips` is the index of the term's Pauli
    string, with each projector (1 ± P)/2 as its P. `mask` has the lower bit of each such site, and
    `signs` has that bit where the sign is minus.

    Attributes:
        table: sorted rows (x_sites, y_sites, observable). The masks give the sites with projectors
            along X and Y, where a pure state is first rotated so that the projector lies along Z.
    """

    table: np.ndarray
    strings: MaskedPaulis


def spread(numbers: np.ndarray, places: Sequence[int]) -> np.ndarray:
    """Move bit k of each number to `places[k]`."""
    return sum(((numbers >> k & 1) << place for k, place in enumerate(places)), 0 * numbers)


def terms_of(
    observables: Sequence[Observable], site_of: Mapping[int, int], is_density: bool
) -> DenseTerms:
    """The terms of some observables. A qubit that has no site is in |0⟩."""
    rows = []
    for index, observable in enumerate(observables):
        for coefficient, letters, qubits in observable:
            placed = []
            for qubit, letter in zip(qubits, letters, strict=True):
                if qubit not in site_of:
                    coefficient *= IN_GROUND_STATE[letter]
                elif letter != "I":
                    placed.append((site_of[qubit], letter))
            basis, string, factor = (_on_density if is_density else _on_state)(placed)
            rows.append(((*basis, index), string, factor * coefficient))
    rows.sort(key=lambda row: row[0])
    table = np.array([row[0] for row in rows], np.int64).reshape(-1, 3)
    return DenseTerms(table, MaskedPaulis.of([row[1] for row in rows], [row[2] for row in rows]))


def _on_state(placed: list[tuple[int, str]]) -> tuple[tuple[int, int], _Masks, complex]:
    at = dict.fromkeys(LETTERS, 0)
    for site, letter in placed:
        at[letter] |= 1 << site
    basis, ones = (at["+"] | at["-"], at["r"] | at["l"]), at["1"] | at["-"] | at["l"]
    string = at["X"] | at["Y"], at["Z"] | at["Y"], at["0"] | ones | basis[0] | basis[1], ones
    return basis, string, 1j ** (at["Y"].bit_count() % 4)


def _on_density(placed: list[tuple[int, str]]) -> tuple[tuple[int, int], _Masks, complex]:
    index = signs = mask = 0
    for site, letter in placed:
        index |= _AXES[letter] << 2 * site
        signs |= (letter in "1-l") << 2 * site
        mask |= (letter not in "XYZ") << 2 * site
    return (0, 0), (index, signs, mask, 0), 0.5 ** mask.bit_count()
