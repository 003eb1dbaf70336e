"""Observables as sums of Pauli strings."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qiskit_numu.frontend.observables import Observable, Term
from qiskit_numu.linalg.qubits import LETTER_PAULIS, LETTERS

MAX_PROJECTORS = 12  # in one term: each doubles its number of strings
_PARTS = {
    letter: [(pauli, float(weight)) for pauli, weight in enumerate(row) if weight]
    for letter, row in zip(LETTERS, LETTER_PAULIS, strict=True)
}


class Strings(NamedTuple):
    """The distinct Pauli strings of some observables.

    Attributes:
        letters: for each string, its pairs (site, letter), with 1, 2, 3 for X, Y, Z.
        weights: sparse [observable, string].
    """

    letters: list[tuple[tuple[int, int], ...]]
    weights: Any

    @classmethod
    def of(cls, observables: Sequence[Observable], site_of: Mapping[int, int]) -> "Strings":
        """Expand the projectors, and merge equal strings."""
        if not observables:
            return cls([], None)
        numbers: dict[tuple[tuple[int, int], ...], int] = {}
        rows, columns, weights = [], [], []
        for row, observable in enumerate(observables):
            for term in observable:
                for letters, weight in _expanded(term, site_of):
                    rows.append(row)
                    columns.append(numbers.setdefault(letters, len(numbers)))
                    weights.append(weight)
        shape = len(observables), len(numbers)
        return cls(list(numbers), csr_array((weights, (rows, columns)), shape, dtype=float))

    def for_stim(self, num_sites: int) -> list[Any]:
        """Each string as a `stim.PauliString`."""
        from qiskit_numu.methods.stabilizer.library import stim

        strings = [stim.PauliString(num_sites) for _ in self.letters]
        for string, letters in zip(strings, self.letters, strict=True):
            for site, letter in letters:
                string[site] = letter
        return strings

    def clashes(self, num_sites: int) -> Any:
        """Sparse [string, flip]: 1 where they anticommute. Flips are X on each site, then Z."""
        pairs = [
            (row, site + shift)
            for row, letters in enumerate(self.letters)
            for site, letter in letters
            for shift, commuting in ((0, 1), (num_sites, 3))
            if letter != commuting
        ]
        places = tuple(np.array(pairs, int).reshape(-1, 2).T)
        shape = len(self.letters), 2 * num_sites
        return csr_array((np.ones(len(pairs), np.uint8), places), shape)


def count_projectors(term: Term) -> int:
    """How many of a term's letters are projectors."""
    return len(term.letters) - sum(map(term.letters.count, "XYZ"))


def _expanded(
    term: Term, site_of: Mapping[int, int]
) -> Iterator[tuple[tuple[tuple[int, int], ...], float]]:
    sites = [site_of[qubit] for qubit in term.qubits]
    for parts in itertools.product(*[_PARTS[letter] for letter in term.letters]):
        letters = [(site, part[0]) for site, part in zip(sites, parts, strict=True) if part[0]]
        yield tuple(letters), term.coefficient * math.prod(weight for _, weight in parts)
