"""Gates and channels on scattered sites as matrix product operators (MPOs).

An MPO is a list of tensors [rank before, out, in, rank after], one for each qubit. An `order` lists
the operator's operands in the order of those tensors. `dim` is the size of a physical leg: 2 for an
MPS, and 4 for an MPDO, which is real in the Pauli basis. Most MPOs come from successive SVDs. Their
ranks depend on the operator's values, so parameters are bound first.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.gates.algebra import cases_of
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.matrix_products import from_dense, reduced_svd
from qiskit_numu.linalg.qubits import COMMUTES, NEGLIGIBLE, PAULIS, permuted
from qiskit_numu.machinery.interpreter.representations import Action, Map, Representation, Wide
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.threads.stopping import allow

Mpo = list[np.ndarray]
_HIGH_RANK = 32  # of a gate's MPO; its tensors for an MPDO grow with the fourth power
# Nanoseconds for each tensor and each of its entries, and for an SVD of [m, n] with m < n, which
# takes m·n·(entry + m·step). `python -m tests.benchmarks.mpo_costs` holds them against the clock.
_SITE, _ENTRY, _SVD_ENTRY, _SVD_STEP = 1e5, 20.0, 100.0, 0.6
_CASES_PER_PART = 128  # a multiplexer with only so many cases in use has a rank of 17 at most


def from_matrix(matrix: np.ndarray, order: Sequence[int], dim: int) -> Mpo:
    """Decompose a dense operator."""
    width = len(order)
    legs = permuted(matrix, order, dim).reshape((dim,) * (2 * width))
    pairs = legs.transpose([k + shift for k in range(width) for shift in (0, width)])
    cores = from_dense(pairs.reshape((dim**2,) * width), NEGLIGIBLE)
    return [core.reshape(len(core), dim, dim, -1) for core in cores]


def from_cases(cases: np.ndarray, order: Sequence[int]) -> Mpo:
    """Decompose a multiplexer: one 2 × 2 matrix on the target for each case of its controls."""
    # The ranks are at most about the square root of the number of cases.
    legs = cases.reshape((2,) * (len(order) - 1) + (4,)).T  # [target, control 0, control 1, ...]
    cores = from_dense(legs.transpose(order), NEGLIGIBLE)
    return [
        core[:, :, None] * np.eye(2)[:, :, None] if operand else core.reshape(len(core), 2, 2, -1)
        for operand, core in zip(order, cores, strict=True)
    ]


def from_terms(terms: np.ndarray, order: Sequence[int]) -> Mpo:
    """A sum of products, uncompressed: an SVD would drop a term on 100 controls as negligible."""
    allow(64 * len(order) * len(terms) ** 2)
    tensors = [np.einsum("tab,tu->tabu", terms[:, k], np.eye(len(terms))) for k in order]
    tensors[0] = tensors[0].sum(axis=0, keepdims=True)
    tensors[-1] = tensors[-1].sum(axis=3, keepdims=True)
    return tensors


def from_pauli_mixture(channel: PauliMixture, order: Sequence[int]) -> Mpo:
    """The transfer matrix of a mixture of Pauli strings, which is diagonal.

    Strings that agree on all the qubits still to come are merged, which keeps the ranks least.
    """
    letters = channel.paulis[:, order]
    strings = np.lexsort(letters.T)  # those with the same ending are now neighbours
    differs = letters[strings[1:]] != letters[strings[:-1]]
    # The last place at which each string differs from the one before it.
    last = np.r_[len(order), (differs * np.arange(len(order))).max(axis=1)]
    rest, cores = channel.probabilities[None, strings], list[np.ndarray]()
    for k in range(len(order)):  # `rest` is [rank, string]; the factors 2 keep its norm steady
        allow(24 * rest.nbytes + 6 * sum(core.nbytes for core in cores))
        grown = rest[:, None, :] * COMMUTES[letters[strings, k]].T / 2
        grown = np.add.reduceat(grown, starts := np.flatnonzero(last > k), axis=2)
        strings, last = strings[starts], last[starts]
        left, values, right = reduced_svd(grown.reshape(4 * len(rest), -1), NEGLIGIBLE)
        cores.append(2 * left.reshape(len(rest), 4, -1))
        rest = values[:, None] * right
    cores[-1] = cores[-1] @ rest
    for k in range(len(cores) - 1, 0, -1):
        allow(6 * sum(core.nbytes for core in cores))
        left, values, right = reduced_svd(cores[k].reshape(len(cores[k]), -1) / 2, NEGLIGIBLE)
        cores[k] = 2 * right.reshape(len(right), 4, -1)
        cores[k - 1] = cores[k - 1] @ (left * values)
    return [np.einsum("lar,ab->labr", core, np.eye(4)) for core in cores]


@functools.lru_cache(maxsize=16)
def _hermitian_phases(rank: int) -> np.ndarray:
    """With these, c·X + conj(c)·Xᵀ is a unitary map from Hermitian matrices to real ones."""
    upper = np.triu(np.ones((rank, rank)), 1)
    return (upper + 1j * upper.T) / np.sqrt(2) + np.eye(rank) / 2


def _to_real_bonds(pairs: np.ndarray) -> np.ndarray:
    """Change the two (ket, bra) index pairs of [l, l', ..., r, r'] to real bases."""
    before, after = _hermitian_phases(len(pairs)), _hermitian_phases(pairs.shape[-1])
    pairs = after * pairs + after.conj() * pairs.swapaxes(-1, -2)
    before = before.reshape(before.shape + (1,) * (pairs.ndim - 2))
    pairs = before.conj() * pairs + before * pairs.swapaxes(0, 1)
    return pairs.real.reshape(len(pairs) ** 2, *pairs.shape[2:-2], -1)


def doubled(mpo: Mpo) -> Mpo:
    """ρ → WρW† as a real MPO in the Pauli basis, with squared ranks."""
    recipe, tensors = "pba,lacr,qcd,mbds->lmpqrs", []
    sizes = [8 * w.size**2 for w in mpo]
    for w in mpo:
        allow(sum(sizes) + 8 * max(sizes))
        pairs = np.einsum(recipe, PAULIS, w, PAULIS, w.conj(), optimize=True)
        tensors.append(_to_real_bonds(pairs / 2))
    return tensors


def mpdo_of(tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The MPDO |ψ⟩⟨ψ| of an MPS, as real tensors [left, Pauli over √2, right]."""
    basis = PAULIS / np.sqrt(2)
    pairs = (np.einsum("pba,lar,mbs->lmprs", basis, a, a.conj(), optimize=True) for a in tensors)
    return [_to_real_bonds(each) for each in pairs]


def can_be_mpo(action: Action) -> bool:
    """Whether an action can be applied without its qubits being neighbours."""
    is_pair = type(action) is Map and len(action.qubits) == 2 and not callable(action.matrix)
    return is_pair or type(action) is Wide


def building_work(circuit: ops.LoweredCircuit, dim: int) -> float:
    """About the most nanoseconds that the MPOs of a circuit's wide operations take to build."""
    wide = {
        id(op[1]): op for op in circuit.body if isinstance(op, ops.ON_QUBITS) and len(op[0]) > 2
    }
    return sum(_building_work(operation, dim) for operation in wide.values())


def _building_work(operation: ops.Gate | ops.ProductSum | ops.Noise, dim: int) -> float:
    width, what = len(operation.qubits), operation[1]
    if isinstance(what, PauliMixture) and dim == 4:  # an MPS draws one string, and needs no MPO
        acts, places = what.paulis[:, np.argsort(operation.qubits)] > 0, np.arange(width)
        ends = np.logical_or.accumulate(acts[:, ::-1], axis=1)[:, ::-1]
        # A string adds to a bond's rank only if it acts on both sides of the bond.
        crossing = (np.logical_or.accumulate(acts, axis=1) & ends).sum(axis=0)
        columns = np.minimum(len(acts), 4.0 ** np.minimum(places[::-1], 30))
        rows = 4 * np.minimum(np.minimum(crossing + 2, 4 * columns), 4.0 ** np.minimum(places, 30))
        svds = rows * columns * (_SVD_ENTRY + _SVD_STEP * np.minimum(rows, columns))
        return float(svds.sum()) + width * (_SITE + 10 * costs.loop(len(acts)))
    if isinstance(operation, ops.ProductSum) and not callable(terms := operation.terms):
        rank, parts = len(terms), 1
        if (cases := cases_of(terms)) is not None:
            parts = math.ceil(len(cases) / _CASES_PER_PART)
            rank = min(math.isqrt(len(cases)) + 1, _HIGH_RANK // 3)
        return parts * width * (_SITE + _ENTRY * (2.0 * rank) ** dim)
    return width * _SITE


class MpoBuilder:
    """Builds the MPOs of a circuit's actions, each once for an order of its operands."""

    def __init__(self, representation: Representation) -> None:
        self._dim, self._once = representation.dim, representation.once

    def rank_bits(self, action: Map, is_sharp: bool = True) -> float:
        """log2 of a map's operator Schmidt rank; without `is_sharp`, a bound that needs no SVD."""
        if len(action.qubits) > 2 or not is_sharp or callable(action.matrix):
            return len(action.qubits) * math.log2(self._dim)
        return math.log2(len(self._of_matrix(action.matrix, (0, 1), self._dim)[1]))

    def build(self, action: Map | Wide, order: tuple[int, ...]) -> list[Mpo]:
        """The MPOs that make up an action, one after another."""
        if isinstance(action, Map):
            return [self._of_matrix(action.matrix, order, self._dim)]
        operation = action.operation
        return self._once(operation[1], ("wide", order), lambda: self._of_wide(operation, order))

    def _of_matrix(self, matrix: ops.Bindable, order: tuple[int, ...], dim: int) -> Mpo:
        return self._once(matrix, order, lambda: from_matrix(_bound(matrix), order, dim))

    def _of_wide(
        self, operation: ops.Gate | ops.ProductSum | ops.Noise, order: tuple[int, ...]
    ) -> list[Mpo]:
        if isinstance(operation, ops.Noise):
            assert isinstance(operation.channel, PauliMixture)
            return [from_pauli_mixture(operation.channel, order)]
        if isinstance(operation, ops.Gate):
            parts = [self._of_matrix(operation.matrix, order, 2)]
        elif (cases := cases_of(operation.terms)) is None:
            parts = [from_terms(_bound(operation.terms), order)]
        else:
            parts = [from_cases(cases, order)]
            if self._dim == 4 and max(map(len, parts[0])) >= _HIGH_RANK:
                parts = [from_cases(some, order) for some in _in_parts(cases)]
        return parts if self._dim == 2 else [*map(doubled, parts)]


def _in_parts(cases: np.ndarray) -> Iterator[np.ndarray]:
    """Multiplexers that each have some of the cases, and identities for the rest."""
    part = np.arange(len(cases)) // _CASES_PER_PART
    return (np.where((part == k)[:, None, None], cases, np.eye(2)) for k in range(part[-1] + 1))


def _bound(array: ops.Bindable) -> np.ndarray:
    assert not callable(array), "A circuit whose ranks matter is bound before it is compiled."
    return array
