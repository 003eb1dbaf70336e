"""Dense states in NumPy, for what is too rare to need a kernel: saves, and some wide operations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_numu.frontend.gates.algebra import cases_of
from qiskit_numu.frontend.observables import Term
from qiskit_numu.frontend.operations import Gate, Noise, ProductSum
from qiskit_numu.frontend.saves import SaveRequest
from qiskit_numu.linalg import matrix_products
from qiskit_numu.linalg.qubits import (
    COMMUTES,
    on_each_site,
    schmidt_weights,
    sites_first,
    to_matrices,
    to_paulis,
)
from qiskit_numu.methods.dense.pauli_strings import spread, terms_of
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.noise.operators import kraus_operators
from qiskit_numu.results.saves import ENTRY_BYTES, UNLIKELY, SaveEvaluator
from qiskit_numu.threads.stopping import allow, present_limits

_EIGENVALUE_FLOOR = 4e-15  # smaller eigenvalues, relative to the largest, are rounding error
_PART = 2**16  # elements of an unfolding that are worked on together
_TO_OUTCOMES = np.array([[0.5, 0.5], [0.5, -0.5]])  # P(0) and P(1), from the values of I and Z


def apply_to_vector(state: np.ndarray, gate: Gate | ProductSum) -> None:
    """Apply a gate to a pure state, in place."""
    view = sites_first(state, 2, gate.qubits)
    unfolded = view.reshape(1, 2 ** len(gate.qubits), -1)
    view[...] = _times(gate, unfolded).reshape(view.shape)


def apply_to_density(state: np.ndarray, operation: Gate | ProductSum | Noise) -> None:
    """Apply a gate or channel to a density operator, in place."""
    sites, what = operation
    view, rows = sites_first(state, 4, sites), 4 ** len(sites)
    if isinstance(what, PauliMixture):
        chances = np.bincount(what.paulis @ 4 ** np.arange(len(sites)), what.probabilities, rows)
        factors = on_each_site(COMMUTES, chances[:, None])
        view *= factors.reshape((4,) * len(sites) + (1,) * (view.ndim - len(sites)))
        return
    gates: list[Gate | ProductSum]
    if isinstance(operation, Noise):
        gates = [Gate(sites, operator) for operator in kraus_operators(operation.channel)]
    else:
        gates = [operation]
    unfolded, columns = view.reshape(rows, -1), max(1, _PART // rows)
    for first in range(0, unfolded.shape[1], columns):
        part = unfolded[:, first : first + columns]
        matrices = to_matrices(part)  # Hermitian, so that F ρ F† is F (F ρ)†
        images = (_times(g, _times(g, matrices).conj().swapaxes(1, 2)) for g in gates)
        part[...] = to_paulis(sum(images, np.zeros(())))
    view[...] = unfolded.reshape(view.shape)


def _times(gate: Gate | ProductSum, matrices: np.ndarray) -> np.ndarray:
    """A gate times each of some matrices."""
    given, (count, _, columns) = np.asarray(gate[1]), matrices.shape
    present_limits().check()
    if type(gate) is Gate:
        return given @ matrices
    if (cases := cases_of(given)) is not None:
        return (cases @ matrices.reshape(count, -1, 2, columns)).reshape(matrices.shape)
    total = np.zeros(matrices.shape, complex)
    for term in given:
        image = matrices
        for k in np.flatnonzero((term != np.eye(2)).any(axis=(1, 2))):
            present_limits().check()
            image = term[k] @ image.reshape(-1, 2, columns << k)
        total += image.reshape(matrices.shape)
    return total


def kept_weights(state: np.ndarray, dim: int, threshold: float) -> np.ndarray:
    """The squared Schmidt values [bond, k], largest first, and 0 where a split would drop them.

    A site of a density matrix counts as two qubits of a vector.
    """
    qubits = state.size.bit_length() - 1
    cuts = range(0, qubits + 1, dim // 2)
    weights = np.zeros((len(cuts), 2 ** (qubits // 2)))
    for row, cut in zip(weights, cuts, strict=True):
        present_limits().check()
        own = schmidt_weights(state, range(cut, qubits))
        row[: len(own)] = own[::-1]
    weights *= weights > _EIGENVALUE_FLOOR * weights[:, :1]
    tails = weights[:, ::-1].cumsum(axis=1)[:, ::-1]
    return np.asarray(weights * (tails > threshold * tails[:, :1]))


@dataclass
class DenseSaves(SaveEvaluator):
    """Evaluates saves on a copy of a dense state.

    Attributes:
        state: its elements in double precision, normalised, and with the global phase.
        site_of: the site of each active qubit. The others are in |0⟩.
    """

    state: np.ndarray
    site_of: dict[int, int]
    is_density: bool

    def statevector(self, request: SaveRequest) -> np.ndarray:
        return _with_idle(self.state, self._places(request), len(request.qubits))

    def amplitudes(self, request: SaveRequest) -> np.ndarray:
        return _pick(self.state, self._places(request), request.indices)

    def matrix_product_state(self, request: SaveRequest) -> list[np.ndarray]:
        return matrix_products.vidal_form(self._tensors(request), request.qubits)

    def states(self, request: SaveRequest) -> np.ndarray:
        """The vector or the density matrix."""
        allow(16 << len(request.qubits) * (1 + self.is_density))
        return self.density_matrix(request) if self.is_density else self.statevector(request)

    def spectra(self, request: SaveRequest) -> list[np.ndarray]:
        return matrix_products.spectra(self._tensors(request))

    def region_weights(self, qubits: tuple[int, ...]) -> np.ndarray:
        active = tuple(qubit for qubit in qubits if qubit in self.site_of)
        if self.is_density:
            return super().region_weights(active)
        return schmidt_weights(self.state, [self.site_of[qubit] for qubit in active])

    def _tensors(self, request: SaveRequest) -> list[np.ndarray]:
        """The state as an MPS or MPDO, with its idle qubits."""
        ground = [1.0, 0.0, 0.0, 1.0] if self.is_density else [1, 0j]
        legs = self.state.reshape((len(ground),) * len(self.site_of)).T
        held = dict(zip(self.site_of, matrix_products.from_dense(legs), strict=True))
        return matrix_products.with_idle_sites(held, len(request.qubits), ground)

    def amplitudes_squared(self, request: SaveRequest) -> np.ndarray:
        return _pick(self._chances(request), self._places(request), request.indices)

    def probabilities(self, request: SaveRequest) -> np.ndarray:
        return _with_idle(self._chances(request), self._places(request), len(request.qubits))

    def probabilities_dict(self, request: SaveRequest) -> dict[int, float]:
        chances, places = self._chances(request), self._places(request)
        found = np.flatnonzero(chances > UNLIKELY)
        present_limits().require(ENTRY_BYTES * len(found))
        keys = spread(found if len(request.qubits) < 63 else found.astype(object), places)
        return dict(zip(keys.tolist(), chances[found].tolist(), strict=True))

    def density_matrix(self, request: SaveRequest) -> np.ndarray:
        sites = self._sites(request)
        if self.is_density:
            matrix = to_matrices(self._traced(sites).reshape(-1, 1))[0]
        else:
            unfolded = sites_first(self.state, 2, sites).reshape(1 << len(sites), -1)
            matrix = unfolded @ unfolded.conj().T
        matrix = matrix.astype(complex, copy=False)
        return _with_idle(matrix, self._places(request), len(request.qubits))

    def pauli_values(self, labels: Sequence[str], qubits: tuple[int, ...]) -> np.ndarray:
        observables, state = [(Term(1.0, label, qubits),) for label in labels], self.state
        strings = terms_of(observables, self.site_of, self.is_density).strings
        values, indices = [], np.arange(0 if self.is_density else len(state))
        for (flips, signs, _, _), coefficient in zip(*strings, strict=True):
            present_limits().check()
            if self.is_density:
                values.append(coefficient.real * state[flips])
            else:
                signed = np.where(np.bitwise_count(indices & signs) & 1, -state, state)
                values.append((coefficient * np.vdot(state[indices ^ flips], signed)).real)
        return np.array(values, float)

    def _places(self, request: SaveRequest) -> list[int]:
        """The positions of the active qubits among those of a save."""
        return [k for k, qubit in enumerate(request.qubits) if qubit in self.site_of]

    def _sites(self, request: SaveRequest) -> list[int]:
        return [self.site_of[qubit] for qubit in request.qubits if qubit in self.site_of]

    def _traced(self, sites: list[int]) -> np.ndarray:
        """A density operator's elements that have I on all other sites, with an axis per site."""
        legs = sites_first(self.state, 4, sites)
        return legs[(slice(None),) * len(sites) + (0,) * (legs.ndim - len(sites))]

    def _chances(self, request: SaveRequest) -> np.ndarray:
        """The distribution of a save's active qubits."""
        sites = self._sites(request)
        if self.is_density:
            values = self._traced(sites)[(slice(None, None, 3),) * len(sites)]
            return on_each_site(_TO_OUTCOMES, values.reshape(-1, 1))[0].clip(0)
        chances = self.state.real**2 + self.state.imag**2
        return sites_first(chances, 2, sites).reshape(1 << len(sites), -1).sum(axis=1)


def _with_idle(table: np.ndarray, places: list[int], width: int) -> np.ndarray:
    """Widen a vector or matrix from the qubits at some places to all of them."""
    if len(places) == width:
        return np.ascontiguousarray(table)
    whole = np.zeros((1 << width,) * table.ndim, table.dtype)
    whole[np.ix_(*[spread(np.arange(len(table)), places)] * table.ndim)] = table
    return whole


def _pick(table: np.ndarray, places: list[int], indices: Sequence[int]) -> np.ndarray:
    """Some entries of the vector that `_with_idle` would make."""
    idle = ~sum(1 << place for place in places)
    rows = (1 << np.arange(len(places))) @ matrix_products.basis_bits(indices, places)
    return table[rows] * np.array([not index & idle for index in indices], float)
