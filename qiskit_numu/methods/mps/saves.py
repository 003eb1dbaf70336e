"""The values of saves, from a copy of the MPS or MPDO.

Most are tr(ρ ⊗_k O_k) for some one-qubit operators O_k, contracted site by site. An environment
`env` holds several partial contractions at once: [contraction, ket bond, bra bond] for an MPS, and
[contraction, bond] for an MPDO.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from qiskit_numu.frontend.saves import SaveRequest
from qiskit_numu.linalg import matrix_products
from qiskit_numu.linalg.qubits import PAULIS, schmidt_weights
from qiskit_numu.results.saves import UNLIKELY, SaveEvaluator
from qiskit_numu.threads.stopping import allow, present_limits

_LETTERS = {letter: PAULIS[k : k + 1] for k, letter in enumerate("IXYZ")}
# Entry 2i + j is |j⟩⟨i|, whose expectation value is ρ[i, j].
_UNITS = np.eye(4).reshape(4, 2, 2).transpose(0, 2, 1)
_PROJECTORS = _UNITS[::3]
# About how many numbers an environment holds before its contractions are taken in chunks.
_CHUNK = 2**18
_MAX_ENTRIES = 2**22  # the most outcomes that one trajectory may give a dictionary
_FEW_QUBITS, _DENSE_QUBITS = 5, 20  # of a region, and of a state, that one dense array serves best
_ROUNDING = 1e-15  # a smaller eigenvalue of a reduced state is left out


class MpsSaves(SaveEvaluator):
    """Evaluates saves on a copy of the MPS or MPDO.

    Args:
        tensors: one [left, physical, right] per qubit of the circuit, idle ones included. For an
            MPS they are complex, the norm is 1, and the global phase is included. For an MPDO
            they are real, the physical index runs over I, X, Y, Z, and their product is tr(Pρ)
            up to one common factor.
        qubit_order: the qubit at each site.
        note_negative: takes the size of a negative probability that was found in the state.
    """

    def __init__(
        self,
        tensors: Sequence[np.ndarray],
        qubit_order: tuple[int, ...],
        is_density: bool,
        note_negative: Callable[[float], None] = lambda size: None,
    ) -> None:
        self._tensors, self._order, self._is_density = list(tensors), qubit_order, is_density
        self._note_negative = note_negative
        self._sites = {qubit: site for site, qubit in enumerate(qubit_order)}
        self._edge = np.ones((1, 1) if is_density else (1, 1, 1))
        if is_density:
            self._tensors = matrix_products.with_unit_trace(tensors)

    def statevector(self, request: SaveRequest) -> np.ndarray:
        return self._vector

    def amplitudes(self, request: SaveRequest) -> np.ndarray:
        return matrix_products.amplitudes(self._tensors, self._order, request.indices)

    def matrix_product_state(self, request: SaveRequest) -> list[np.ndarray]:
        return matrix_products.vidal_form(self._tensors, self._order)

    def states(self, request: SaveRequest) -> list[np.ndarray]:
        """The tensors in the order of the qubits."""
        if list(self._order) == sorted(self._order):
            return self._tensors
        tensors = matrix_products.in_qubit_order(self._tensors, self._order)
        return matrix_products.with_unit_trace(tensors) if self._is_density else tensors

    def spectra(self, request: SaveRequest) -> list[np.ndarray]:
        return matrix_products.spectra(self.states(request))

    def region_weights(self, qubits: tuple[int, ...]) -> np.ndarray:
        if self._is_density:
            return super().region_weights(qubits)
        if len(self._order) <= _DENSE_QUBITS:
            return schmidt_weights(self._vector, qubits)
        smaller = min(qubits, tuple(set(self._order).difference(qubits)), key=len)
        is_inside = np.isin(self._order, qubits)
        ends = np.flatnonzero(np.diff(is_inside)) + 1
        if len(smaller) <= _FEW_QUBITS or len(smaller) <= min(len(ends), 2 * _FEW_QUBITS):
            return super().region_weights(smaller)
        return self._weights_by_runs(ends.tolist())

    def _weights_by_runs(self, ends: list[int]) -> np.ndarray:
        """The squared Schmidt values between the odd and the even runs of sites, which end here.

        Sweep from the left. `gram` [other, bond, other*, bond*] has the present run's side traced
        out, and keeps an index for the other side. At a run's end, its eigenvectors give the
        present side such an index instead. The last run is orthonormal, and need not be swept.
        """
        gram, first = np.ones((1, 1, 1, 1)), 0
        for end in ends:
            for tensor in self._canonical[first:end]:
                allow(64 * (len(gram) * max(tensor.shape)) ** 2)
                half = np.tensordot(gram, tensor.conj(), (3, 0))
                gram = np.tensordot(tensor, half, ((0, 1), (1, 3))).swapaxes(0, 1)
            matrix, first = gram.reshape(len(gram) * gram.shape[1], -1), end
            if end == ends[-1]:
                break
            weights, vectors = np.linalg.eigh(matrix)
            kept = weights > _ROUNDING
            factor = (vectors[:, kept] * np.sqrt(weights[kept])).reshape(*gram.shape[:2], -1)
            allow(16 * factor[0].size ** 2)
            gram = np.tensordot(factor, factor.conj(), (0, 0)).transpose(1, 0, 3, 2)
        return np.linalg.eigvalsh(matrix)

    @cached_property
    def _vector(self) -> np.ndarray:
        return matrix_products.statevector(self._tensors, self._order)

    @cached_property
    def _canonical(self) -> list[np.ndarray]:
        return matrix_products.right_canonical(self._tensors)[0]

    def pauli_values(self, labels: Sequence[str], qubits: tuple[int, ...]) -> np.ndarray:
        values = np.ones(len(labels))
        for index, label in enumerate(labels):
            letters = {self._sites[q]: a for q, a in zip(qubits, label, strict=True) if a != "I"}
            if letters:
                first, last = min(letters), max(letters)
                env = self._lefts[first]
                for site in range(first, last + 1):
                    env = self._extend(env, self._tensors[site], _LETTERS[letters.get(site, "I")])
                values[index] = self._close(env, last + 1)[0]
        self._clipped((1 - abs(values).max(initial=0, keepdims=True)) / 2)
        return values

    def probabilities(self, request: SaveRequest) -> np.ndarray:
        return self._clipped(self._table(request.qubits, _PROJECTORS).real.ravel())

    def density_matrix(self, request: SaveRequest) -> np.ndarray:
        legs = 2 * len(request.qubits)
        table = self._table(request.qubits, _UNITS).reshape([2] * legs)
        matrix = table.transpose([*range(0, legs, 2), *range(1, legs, 2)])
        matrix = matrix.reshape(2 ** len(request.qubits), -1).astype(complex, copy=False)
        self._clipped(matrix.diagonal().real)
        return matrix

    def amplitudes_squared(self, request: SaveRequest) -> np.ndarray:
        if not self._is_density:
            return np.abs(self.amplitudes(request)) ** 2
        count = len(request.indices)
        env, offsets = self._edge.repeat(count, axis=0), 2 * np.arange(count)
        bits_by_site = matrix_products.basis_bits(request.indices, self._order)
        for tensor, bits in zip(self._tensors, bits_by_site, strict=True):
            env = self._extend(env, tensor, _PROJECTORS)[offsets + bits]
        return self._clipped(env.real.ravel())

    def probabilities_dict(self, request: SaveRequest) -> dict[int, float]:
        """Walk the tree of outcomes site by site, and leave out its unlikely branches."""
        if not request.qubits:
            return {0: 1.0}
        weights = {self._sites[qubit]: 1 << k for k, qubit in enumerate(request.qubits)}
        first, last = min(weights), max(weights)
        found: dict[int, float] = {}
        seen = dict.fromkeys(weights, 0)
        waiting = [(first, self._lefts[first], np.zeros(1, dtype=object))]
        while waiting:
            site, env, keys = waiting.pop()
            if site not in weights:
                waiting.append((site + 1, self._extend(env, self._tensors[site]), keys))
                continue
            env = self._extend(env, self._tensors[site], _PROJECTORS)
            chances = self._clipped(self._close(env, site + 1))
            kept = chances > UNLIKELY
            keys = np.add.outer(keys, np.array([0, weights[site]], dtype=object)).ravel()[kept]
            seen[site] += len(keys)
            if seen[site] > _MAX_ENTRIES:
                raise ValueError(
                    f"save_probabilities_dict found more than the limit of {_MAX_ENTRIES:,} "
                    "outcomes. Save fewer qubits, or use save_amplitudes_squared or counts."
                )
            if site == last:
                found.update(zip(keys.tolist(), chances[kept].tolist(), strict=True))
            else:
                waiting += [(site + 1, *chunk) for chunk in _chunks(env[kept], keys)]
        return found

    def _clipped(self, probabilities: np.ndarray) -> np.ndarray:
        """Set negative probabilities to zero, and report them. Truncating an MPDO causes them."""
        self._note_negative(-float(np.minimum(probabilities, 0).sum()))
        return np.maximum(probabilities, 0)

    def _table(self, qubits: Sequence[int], operators: np.ndarray) -> np.ndarray:
        """The value of each product of these operators. Axes run over the qubits in reverse."""
        sites = sorted(self._sites[qubit] for qubit in qubits)
        if not sites:
            return np.ones(())
        first, middle, stop = sites[0], sites[len(sites) // 2], sites[-1] + 1
        left, right = self._lefts[first], self._rights[stop]
        for site in range(first, middle):
            left = self._extend(left, self._tensors[site], operators if site in sites else None)
        for site in reversed(range(middle, stop)):
            right = self._extend(right, self._tensors[site].T, operators if site in sites else None)
        table = left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
        axes = sites[: len(sites) // 2] + sites[len(sites) // 2 :][::-1]
        wanted = [axes.index(self._sites[qubit]) for qubit in reversed(qubits)]
        return table.reshape([len(operators)] * len(sites)).transpose(wanted)

    def _extend(
        self, env: np.ndarray, tensor: np.ndarray, operators: np.ndarray | None = None
    ) -> np.ndarray:
        """Contract one more site: traced out, or giving [contraction, operator] as one axis."""
        present_limits().check()
        left, _, right = tensor.shape
        if self._is_density:
            if operators is None:
                return env @ tensor[:, 0]
            weights = np.real_if_close(np.einsum("kij,pji->kp", operators, PAULIS) / 2)
            return (env @ (weights @ tensor).reshape(left, -1)).reshape(-1, right)
        kets = tensor[None] if operators is None else operators[:, None] @ tensor
        bras = (env @ tensor.conj().reshape(left, -1)).reshape(-1, 1, 2 * left, right)
        return (kets.reshape(-1, 2 * left, right).swapaxes(1, 2) @ bras).reshape(-1, right, right)

    def _close(self, env: np.ndarray, site: int) -> np.ndarray:
        """Finish each contraction, by tracing out `site` and all to its right."""
        return (env.reshape(len(env), -1) @ self._rights[site].ravel()).real

    @cached_property
    def _lefts(self) -> list[np.ndarray]:
        """For each site, the environment with all sites to its left traced out."""
        envs = [self._edge]
        for tensor in self._tensors:
            envs.append(self._extend(envs[-1], tensor))
        return envs

    @cached_property
    def _rights(self) -> list[np.ndarray]:
        """For each site, the environment with it and all sites to its right traced out."""
        envs = [self._edge]
        for tensor in reversed(self._tensors):
            envs.append(self._extend(envs[-1], tensor.T))
        return envs[::-1]


def _chunks(env: np.ndarray, keys: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    size = max(1, _CHUNK * len(env) // max(1, env.size))
    return ((env[k : k + size], keys[k : k + size]) for k in range(0, len(env), size))
