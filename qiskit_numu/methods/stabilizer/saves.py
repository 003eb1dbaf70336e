"""The values of saves, from a stabilizer state."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_numu.frontend.saves import SaveRequest
from qiskit_numu.linalg.qubits import PAULIS
from qiskit_numu.results.saves import ENTRY_BYTES, Value

MAX_DENSITY_QUBITS = 6  # its Pauli strings are read one by one


def evaluate(
    request: SaveRequest, tableau: Any, site_of: Mapping[int, int], reserve: Callable[[int], None]
) -> Value:
    """The value for a `stim.TableauSimulator`. `reserve` raises if so many bytes do not fit."""
    kind, sites = request.kind, [site_of[qubit] for qubit in request.qubits]
    if request.is_tableau:
        return _as_qiskit_tableau(tableau.current_inverse_tableau().inverse())
    if kind == "amplitudes_squared":
        found = (_measure(tableau, sites, index) for index in request.indices)
        pairs = zip(found, request.indices, strict=True)
        return np.array([(seen == index) * 0.5 ** len(free) for (seen, free), index in pairs])
    if kind.startswith("probabilities"):
        return _probabilities(request, tableau, sites, reserve)
    if kind == "density_matrix":
        matrix = _values(tableau, sites, list(itertools.product(range(4), repeat=len(sites))))
        for done in range(len(sites)):  # each further qubit is a higher bit of the indices
            legs = matrix.reshape(4, -1, 1 << done, 1 << done)
            matrix = np.einsum("prij,pab->raibj", legs, PAULIS / 2, order="C")
        return matrix.reshape(1 << len(sites), -1).view(float)
    values = _values(tableau, sites, [term[0] for term in request.terms])
    return values @ np.array([term[1:] for term in request.terms]).reshape(-1, 2)  # ⟨O⟩, ⟨O²⟩


def _values(tableau: Any, sites: list[int], strings: Sequence[Sequence[Any]]) -> np.ndarray:
    from qiskit_numu.methods.stabilizer.library import stim

    values = []
    for letters in strings:
        string = stim.PauliString(tableau.num_qubits)
        for site, letter in zip(sites, letters, strict=True):
            string[site] = letter
        values.append(tableau.peek_observable_expectation(string))
    return np.array(values, float)


def _measure(tableau: Any, sites: list[int], wanted: int) -> tuple[int, list[int]]:
    """An outcome whose random bits are those of `wanted`, and the places of those bits."""
    tableau, outcome, free = tableau.copy(seed=0), 0, []
    for place, site in enumerate(sites):
        if sign := tableau.peek_z(site):
            outcome |= (sign < 0) << place
        else:
            tableau.postselect_z(site, desired_value=bool(wanted >> place & 1))
            outcome |= wanted & 1 << place
            free.append(place)
    return outcome, free


def _probabilities(
    request: SaveRequest, tableau: Any, sites: list[int], reserve: Callable[[int], None]
) -> Value:
    """All possible outcomes are equally likely, and their differences form a group under XOR."""
    first, free = _measure(tableau, sites, 0)
    is_dict = request.kind == "probabilities_dict"
    reserve((ENTRY_BYTES if is_dict else 8) << len(free))
    outcomes = np.array([first], object if len(sites) > 62 else np.int64)
    for place in free:
        shift = _measure(tableau, sites, 1 << place)[0] ^ first
        outcomes = np.concatenate([outcomes, outcomes ^ shift])
    if is_dict:
        return dict.fromkeys(outcomes.tolist(), 1 / len(outcomes))
    chances = np.zeros(1 << len(sites))
    chances[outcomes] = 1 / len(outcomes)
    return chances


def _as_qiskit_tableau(tableau: Any) -> np.ndarray:
    """Rows for the images of each X and then each Z; columns for X parts, Z parts and the sign."""
    x2x, x2z, z2x, z2z, x_signs, z_signs = tableau.to_numpy()
    return np.block([[x2x, x2z, x_signs[:, None]], [z2x, z2z, z_signs[:, None]]])
