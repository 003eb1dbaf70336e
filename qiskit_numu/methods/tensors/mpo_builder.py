"""The MPOs of a circuit's actions, each built once for an order of its qubits."""

import math
from collections.abc import Iterator

import numpy as np

from qiskit_numu.frontend.gates.multiplexers import cases_of
from qiskit_numu.frontend.operations import Bindable, Gate, Noise, ProductSum
from qiskit_numu.methods.machine.actions import Action, Map, Wide
from qiskit_numu.methods.machine.representations import Representation
from qiskit_numu.methods.tensors import mpo
from qiskit_numu.methods.tensors.mpo import Mpo
from qiskit_numu.noise.forms import PauliMixture

_HIGH_RANK = 32  # of a gate's MPO; its tensors for an MPDO grow with the fourth power
_CASES_PER_PART = 128  # a multiplexer with only so many cases in use has a rank of 17 at most


def can_be_mpo(action: Action) -> bool:
    """Whether an action can be applied without its qubits being neighbours."""
    is_pair = type(action) is Map and len(action.qubits) == 2 and not callable(action.matrix)
    return is_pair or type(action) is Wide


class MpoBuilder:
    """An `order` lists an action's operands as the chain meets them."""

    def __init__(self, representation: Representation) -> None:
        self._dim, self._once = representation.dim, representation.once

    def rank_bits(self, action: Map, is_sharp: bool = True) -> float:
        """log2 of a map's operator Schmidt rank, or a bound on it that costs nothing."""
        if len(action.qubits) > 2 or not is_sharp or callable(action.matrix):
            return len(action.qubits) * math.log2(self._dim)
        return math.log2(len(self._of_matrix(action.matrix, (0, 1), self._dim)[1]))

    def build(self, action: Map | Wide, order: tuple[int, ...]) -> list[Mpo]:
        """The MPOs that make up an action, one after another."""
        if isinstance(action, Map):
            return [self._of_matrix(action.matrix, order, self._dim)]
        operation = action.operation
        return self._once(operation[1], ("wide", order), lambda: self._of_wide(operation, order))

    def _of_matrix(self, matrix: Bindable, order: tuple[int, ...], dim: int) -> Mpo:
        return self._once(matrix, order, lambda: mpo.from_matrix(_bound(matrix), order, dim))

    def _of_wide(self, operation: Gate | ProductSum | Noise, order: tuple[int, ...]) -> list[Mpo]:
        if isinstance(operation, Noise):
            assert isinstance(operation.channel, PauliMixture)
            return [mpo.from_pauli_mixture(operation.channel, order)]
        if isinstance(operation, Gate):
            parts = [self._of_matrix(operation.matrix, order, 2)]
        elif (cases := cases_of(operation.terms)) is None:
            parts = [mpo.from_terms(_bound(operation.terms), order)]
        else:
            parts = [mpo.from_cases(cases, order)]
            if self._dim == 4 and max(map(len, parts[0])) >= _HIGH_RANK:
                parts = [mpo.from_cases(some, order) for some in _in_parts(cases)]
        return parts if self._dim == 2 else [*map(mpo.doubled, parts)]


def _in_parts(cases: np.ndarray) -> Iterator[np.ndarray]:
    """Multiplexers that each have some of the cases, and identities for the rest."""
    part = np.arange(len(cases)) // _CASES_PER_PART
    return (np.where((part == k)[:, None, None], cases, np.eye(2)) for k in range(part[-1] + 1))


def _bound(array: Bindable) -> np.ndarray:
    assert not callable(array), "A circuit whose ranks matter is bound before it is compiled."
    return array
