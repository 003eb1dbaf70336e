"""The values of saves, from a copy of the chain.

Most are tr(ρ ⊗_k O_k) for some one-qubit operators, contracted site by site. An environment holds
a batch of partial contractions: [batch, ket bond, bra bond], or [batch, bond] for an MPDO.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.saves import SaveRequest
from qiskit_numu.linalg import matrix_products
from qiskit_numu.linalg.qubits import PAULIS
from qiskit_numu.results.saves import Value

_LETTERS = {letter: PAULIS[k : k + 1] for k, letter in enumerate("IXYZ")}
# Entry 2i + j is |j⟩⟨i|, whose expectation value is ρ[i, j].
_UNITS = np.eye(4).reshape(4, 2, 2).transpose(0, 2, 1)
_PROJECTORS = _UNITS[::3]
# Outcomes less likely than this in one trajectory are left out of a dictionary.
_UNLIKELY = 1e-14
# The most outcomes that one trajectory may give a dictionary.
MAX_ENTRIES = 2**22
# About how many numbers an environment holds before its batch is split.
_CHUNK = 2**18


class StateView(NamedTuple):
    """A copy of the chain.

    Attributes:
        tensors: one [left, physical, right] per qubit of the circuit, idle ones included. For an
            MPS they are complex, the norm is 1, and the global phase is included. For an MPDO
            they are real, the physical index runs over I, X, Y, Z, and the train's entries are
            tr(Pρ) up to one common factor: divide by the entry with I everywhere.
        qubit_order: the qubit at each site.
        poll: to be called often during long work. It raises if the batch is to end.
        note_negative: takes the size of a negative probability that was found in the state.
    """

    tensors: list[np.ndarray]
    qubit_order: tuple[int, ...]
    is_density: bool
    poll: Callable[[], None] = lambda: None
    note_negative: Callable[[float], None] = lambda size: None


def evaluate(request: SaveRequest, view: StateView) -> Value:
    """One state's value. Those that can be averaged are real and linear in the state."""
    kind, qubits, state = request.kind, request.qubits, (view.tensors, view.qubit_order)
    if kind == "statevector":
        return matrix_products.statevector(*state)
    if kind == "amplitudes":
        return matrix_products.amplitudes(*state, request.indices)
    if kind == "matrix_product_state":
        gammas, lambdas = matrix_products.vidal_form(*state)
        return gammas + lambdas
    if kind == "amplitudes_squared" and not view.is_density:
        return np.abs(matrix_products.amplitudes(*state, request.indices)) ** 2
    train = Train(view)
    if kind == "amplitudes_squared":
        return train.basis_probabilities(request.indices)
    if kind == "probabilities":
        return train.probabilities(qubits)
    if kind == "probabilities_dict":
        return train.outcomes(qubits)
    if kind == "density_matrix":
        return np.ascontiguousarray(train.density_matrix(qubits)).view(float)
    values = train.expectations([term[0] for term in request.terms], qubits)
    return values @ np.array([term[1:] for term in request.terms]).reshape(-1, 2)  # ⟨O⟩, ⟨O²⟩


class Train:
    """A state, divided by its trace."""

    def __init__(self, view: StateView):
        self._view, self._order, self._is_density = view, view.qubit_order, view.is_density
        self._tensors = list(view.tensors)
        self._sites = {qubit: site for site, qubit in enumerate(self._order)}
        self._edge = np.ones((1, 1) if view.is_density else (1, 1, 1))
        if view.is_density:
            self._divide_by_trace()

    def expectations(self, labels: Sequence[str], qubits: Sequence[int]) -> np.ndarray:
        """The values of Pauli strings, whose letter k acts on `qubits[k]`."""
        values = np.ones(len(labels))
        for index, label in enumerate(labels):
            letters = {self._sites[q]: a for q, a in zip(qubits, label, strict=True) if a != "I"}
            if letters:
                first, last = min(letters), max(letters)
                part = self._lefts[first]
                for site in range(first, last + 1):
                    part = self._step(part, self._tensors[site], _LETTERS[letters.get(site, "I")])
                values[index] = self._close(part, last + 1)[0]
        self._clipped((1 - abs(values).max(initial=0, keepdims=True)) / 2)
        return values

    def probabilities(self, qubits: Sequence[int]) -> np.ndarray:
        """The distribution of some qubits, the least significant first."""
        return self._clipped(self._table(qubits, _PROJECTORS).real.ravel())

    def density_matrix(self, qubits: Sequence[int]) -> np.ndarray:
        """The reduced state of some qubits, the least significant first."""
        legs = 2 * len(qubits)
        table = self._table(qubits, _UNITS).reshape([2] * legs)
        matrix = table.transpose([*range(0, legs, 2), *range(1, legs, 2)])
        matrix = matrix.reshape(2 ** len(qubits), -1).astype(complex, copy=False)
        self._clipped(matrix.diagonal().real)
        return matrix

    def basis_probabilities(self, indices: Sequence[int]) -> np.ndarray:
        """The probabilities of some basis states of all the qubits."""
        part = self._edge.repeat(len(indices), axis=0)
        offsets = 2 * np.arange(len(indices))
        for tensor, bits in zip(
            self._tensors, matrix_products.basis_bits(indices, self._order), strict=True
        ):
            part = self._step(part, tensor, _PROJECTORS)[offsets + bits]
        return self._clipped(part.real.ravel())

    def outcomes(self, qubits: Sequence[int]) -> dict[int, float]:
        """The outcomes of some qubits that are not negligible, in a time set by their number."""
        if not qubits:
            return {0: 1.0}
        weights = {self._sites[qubit]: 1 << k for k, qubit in enumerate(qubits)}
        first, last = min(weights), max(weights)
        found: dict[int, float] = {}
        seen = dict.fromkeys(weights, 0)
        waiting = [(first, self._lefts[first], np.zeros(1, dtype=object))]
        while waiting:
            site, part, keys = waiting.pop()
            if site not in weights:
                waiting.append((site + 1, self._step(part, self._tensors[site]), keys))
                continue
            part = self._step(part, self._tensors[site], _PROJECTORS)
            chances = self._clipped(self._close(part, site + 1))
            kept = chances > _UNLIKELY
            keys = np.add.outer(keys, np.array([0, weights[site]], dtype=object)).ravel()[kept]
            seen[site] += len(keys)
            if seen[site] > MAX_ENTRIES:
                raise ValueError(
                    f"save_probabilities_dict found more than the limit of {MAX_ENTRIES:,} "
                    "outcomes. Save fewer qubits, or use save_amplitudes_squared or counts."
                )
            if site == last:
                found.update(zip(keys.tolist(), chances[kept].tolist(), strict=True))
            else:
                waiting += [(site + 1, *chunk) for chunk in _chunks(part[kept], keys)]
        return found

    def _clipped(self, probabilities: np.ndarray) -> np.ndarray:
        """Sets negative ones to zero and reports them: a truncated MPDO need not be positive."""
        self._view.note_negative(-float(np.minimum(probabilities, 0).sum()))
        return np.maximum(probabilities, 0)

    def _table(self, qubits: Sequence[int], operators: np.ndarray) -> np.ndarray:
        """The values of all products of the operators, with an axis per qubit, the last first."""
        sites = sorted(self._sites[qubit] for qubit in qubits)
        if not sites:
            return np.ones(())
        first, middle, stop = sites[0], sites[len(sites) // 2], sites[-1] + 1
        left, right = self._lefts[first], self._rights[stop]
        for site in range(first, middle):
            left = self._step(left, self._tensors[site], operators if site in sites else None)
        for site in reversed(range(middle, stop)):
            right = self._step(right, self._tensors[site].T, operators if site in sites else None)
        table = left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
        axes = sites[: len(sites) // 2] + sites[len(sites) // 2 :][::-1]
        wanted = [axes.index(self._sites[qubit]) for qubit in reversed(qubits)]
        return table.reshape([len(operators)] * len(sites)).transpose(wanted)

    def _step(
        self, part: np.ndarray, tensor: np.ndarray, operators: np.ndarray | None = None
    ) -> np.ndarray:
        """Takes in one site for each operator: the batch grows to [batch, operator], flattened."""
        self._view.poll()
        left, _, right = tensor.shape
        if self._is_density:
            if operators is None:
                return part @ tensor[:, 0]
            weights = np.real_if_close(np.einsum("kij,pji->kp", operators, PAULIS) / 2)
            return (part @ (weights @ tensor).reshape(left, -1)).reshape(-1, right)
        kets = tensor[None] if operators is None else operators[:, None] @ tensor
        bras = (part @ tensor.conj().reshape(left, -1)).reshape(-1, 1, 2 * left, right)
        return (kets.reshape(-1, 2 * left, right).swapaxes(1, 2) @ bras).reshape(-1, right, right)

    def _close(self, part: np.ndarray, site: int) -> np.ndarray:
        """Traces out the sites from one on."""
        return (part.reshape(len(part), -1) @ self._rights[site].ravel()).real

    @cached_property
    def _lefts(self) -> list[np.ndarray]:
        """For each site, the trace over those before it."""
        parts = [self._edge]
        for tensor in self._tensors:
            parts.append(self._step(parts[-1], tensor))
        return parts

    @cached_property
    def _rights(self) -> list[np.ndarray]:
        """For each site, the trace over it and those after it."""
        parts = [self._edge]
        for tensor in reversed(self._tensors):
            parts.append(self._step(parts[-1], tensor.T))
        return parts[::-1]

    def _divide_by_trace(self) -> None:
        """Site by site, as the trace itself may be past the range of a float."""
        part = self._edge
        for site, tensor in enumerate(self._tensors):
            part = self._step(part, tensor)
            scale = part.flat[np.abs(part).argmax()]
            if not scale:
                raise ValueError("Truncation left the MPDO with no trace. Raise the bond cap.")
            self._tensors[site], part = tensor / scale, part / scale


def _chunks(part: np.ndarray, keys: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    size = max(1, _CHUNK * len(part) // max(1, part.size))
    return ((part[k : k + size], keys[k : k + size]) for k in range(0, len(part), size))
