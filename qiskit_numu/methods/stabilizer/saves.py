"""The values of saves, from a stabilizer state."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_numu.frontend.saves import RecordRequest, SaveRequest
from qiskit_numu.linalg.qubits import to_matrices
from qiskit_numu.methods.stabilizer.library import stim
from qiskit_numu.results.saves import ENTRY_BYTES, SaveEvaluator

MAX_DENSITY_QUBITS = 6  # of a saved density matrix, whose 4^n Pauli strings are read one by one


@dataclass
class StabilizerSaves(SaveEvaluator):
    """Evaluates saves on a `stim.TableauSimulator`. `reserve` raises if its bytes do not fit."""

    tableau: Any
    site_of: Mapping[int, int]
    reserve: Callable[[int], None]

    def clifford(self, request: SaveRequest) -> np.ndarray:
        """Qiskit's tableau: rows for the images of each X, then each Z; columns X, Z and sign."""
        forward = self.tableau.current_inverse_tableau().inverse()
        x2x, x2z, z2x, z2z, x_signs, z_signs = forward.to_numpy()
        return np.block([[x2x, x2z, x_signs[:, None]], [z2x, z2z, z_signs[:, None]]])

    stabilizer = states = clifford

    def region_entropy(self, request: RecordRequest) -> np.ndarray:
        """The rank of the stabilizers on a region, less its size (Fattal et al., quant-ph/0406168).

        The X part of an inverse tableau's row says which stabilizers that X or Z anticommutes with.
        """
        of_x, _, of_z, *_ = self.tableau.current_inverse_tableau().to_numpy(bit_packed=True)
        regions = ([self.site_of[qubit] for qubit in region] for region in request.regions)
        return np.array(
            [rank([*of_x[sites], *of_z[sites]]) - len(sites) for sites in regions], float
        )

    def amplitudes_squared(self, request: SaveRequest) -> np.ndarray:
        found = ((index, *self._measure(request.qubits, index)) for index in request.indices)
        return np.array([(seen == index) * 0.5 ** len(free) for index, seen, free in found])

    def probabilities(self, request: SaveRequest) -> np.ndarray:
        outcomes, chances = self._outcomes(request.qubits, 8), np.zeros(1 << len(request.qubits))
        chances[outcomes] = 1 / len(outcomes)
        return chances

    def probabilities_dict(self, request: SaveRequest) -> dict[int, float]:
        outcomes = self._outcomes(request.qubits, ENTRY_BYTES)
        return dict.fromkeys(outcomes.tolist(), 1 / len(outcomes))

    def density_matrix(self, request: SaveRequest) -> np.ndarray:
        labels = ["".join(s[::-1]) for s in itertools.product("IXYZ", repeat=len(request.qubits))]
        return to_matrices(self.pauli_values(labels, request.qubits)[:, None])[0]

    def pauli_values(self, labels: Sequence[str], qubits: tuple[int, ...]) -> np.ndarray:
        values, sites = [], [self.site_of[qubit] for qubit in qubits]
        for label in labels:
            string = stim.PauliString(self.tableau.num_qubits)
            for site, letter in zip(sites, label, strict=True):
                string[site] = "IXYZ".index(letter)
            values.append(self.tableau.peek_observable_expectation(string))
        return np.array(values, float)

    def _measure(self, qubits: tuple[int, ...], wanted: int) -> tuple[int, list[int]]:
        """An outcome whose random bits are as in `wanted`, and the places of those bits."""
        tableau, outcome, free = self.tableau.copy(seed=0), 0, []
        for place, site in enumerate(self.site_of[qubit] for qubit in qubits):
            if sign := tableau.peek_z(site):
                outcome |= (sign < 0) << place
            else:
                tableau.postselect_z(site, desired_value=bool(wanted >> place & 1))
                outcome |= wanted & 1 << place
                free.append(place)
        return outcome, free

    def _outcomes(self, qubits: tuple[int, ...], bytes_each: int) -> np.ndarray:
        """All possible outcomes. They are equally likely, and form a coset under XOR."""
        first, free = self._measure(qubits, 0)
        self.reserve(bytes_each << len(free))
        outcomes = np.array([first], object if len(qubits) > 62 else np.int64)
        for place in free:
            shift = self._measure(qubits, 1 << place)[0] ^ first
            outcomes = np.concatenate([outcomes, outcomes ^ shift])
        return outcomes


def rank(rows: Iterable[np.ndarray]) -> int:
    """The rank modulo 2 of some rows of packed bits."""
    basis: dict[int, int] = {}  # by the highest bit
    for row in (int.from_bytes(each.tobytes(), "little") for each in rows):
        while row.bit_length() in basis:
            row ^= basis[row.bit_length()]
        if row:
            basis[row.bit_length()] = row
    return len(basis)
