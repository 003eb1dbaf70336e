"""States that users give or get back, and the operations that start a circuit from them.

Inside the package a state is a tuple of tensors [left, physical, right], qubit 0 first. Those of a
pure state are right-canonical, with norm 1. Those of a mixed state are real, their physical index
runs over I, X, Y, Z, and their product is tr(Pρ).
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, StabilizerState, Statevector

from qiskit_numu.frontend import limits
from qiskit_numu.frontend import operations as ops
from qiskit_numu.linalg import matrix_products
from qiskit_numu.linalg.qubits import NEGLIGIBLE, PAULIS, to_matrices, to_paulis
from qiskit_numu.noise.forms import PauliMixture

MAX_DRAWN_QUBITS = 10  # that a mixed state may correlate, if trajectories are to be drawn from it
_TOLERANCE = 1e-6  # of a density operator's symmetry and of its eigenvalues
_LABELS = "01+-rl"


class _MatrixProduct:
    tensors: tuple[np.ndarray, ...]
    _physical: tuple[int, ...]

    def __init__(self, tensors: Iterable[Any]) -> None:
        self.tensors = tuple(np.array(tensor, dtype=complex) for tensor in tensors)
        bond = 1
        for site, tensor in enumerate(self.tensors):
            if tensor.shape[:-1] != (bond, *self._physical) or not tensor.size:
                wanted = ", ".join(map(str, (bond, *self._physical, "right bond")))
                raise ValueError(
                    f"Tensor {site} must have the shape ({wanted}), got {tensor.shape}."
                )
            if not np.isfinite(tensor).all():
                raise ValueError(f"Tensor {site} holds NaN or infinite entries.")
            bond = tensor.shape[-1]
        if bond != 1 or not self.tensors:
            raise ValueError("Give a tensor for each qubit. The last must have a right bond of 1.")
        tensors_of(self)

    @classmethod
    def _unchecked(cls, tensors: Iterable[np.ndarray]) -> Self:
        state = cls.__new__(cls)
        state.tensors = tuple(tensors)
        return state

    @property
    def num_qubits(self) -> int:
        """How many qubits it has."""
        return len(self.tensors)

    def _dense(self) -> np.ndarray:
        if 16 * math.prod(self._physical) ** self.num_qubits > limits.MAX_SAVE_BYTES:
            raise ValueError(f"{self.num_qubits} qubits are too many for one array. Use `tensors`.")
        return matrix_products.statevector(tensors_of(self), range(self.num_qubits))

    def __repr__(self) -> str:
        bond = max(map(len, self.tensors))
        return f"<{type(self).__name__} of {self.num_qubits} qubits, with bonds up to {bond}>"


class MatrixProductState(_MatrixProduct):
    """A pure state of `tensors` [left, qubit, right], qubit 0 first, in any gauge and norm."""

    _physical = (2,)

    def to_statevector(self) -> Statevector:
        """Return the state as one normalised vector."""
        return Statevector(self._dense())


class MatrixProductDensity(_MatrixProduct):
    """A mixed state of `tensors` [left, ket, bra, right], qubit 0 first, with any trace."""

    _physical = (2, 2)

    def to_density_matrix(self) -> DensityMatrix:
        """Return the state as one matrix of trace 1."""
        return DensityMatrix(to_matrices(self._dense()[:, None])[0])


def public_state(tensors: Sequence[np.ndarray]) -> MatrixProductState | MatrixProductDensity:
    """The state that some tensors of a simulation hold."""
    if tensors[0].shape[1] == 2:
        return MatrixProductState._unchecked(tensors)
    entries = (np.einsum("lpr,pab->labr", tensor, PAULIS / 2) for tensor in tensors)
    return MatrixProductDensity._unchecked(entries)


def check_state(name: str, state: Any) -> Any:
    """Check the option `initial_state`. It becomes a label, a circuit, or a product of tensors."""
    if isinstance(state, str):
        if not state or state.strip(_LABELS):
            raise ValueError(f"{name} must be a label of the letters {_LABELS}, got {state!r}.")
        return state
    if isinstance(state, StabilizerState):
        return state.clifford.to_circuit()
    if isinstance(state, QuantumCircuit):
        if state.num_clbits or state.num_parameters:
            raise ValueError(f"A circuit that is an {name} can have no clbits and no parameters.")
        return state.copy()
    if not isinstance(state, Statevector | DensityMatrix | _MatrixProduct):
        raise TypeError(
            f"{name} must be a label, Statevector, DensityMatrix, MatrixProductState or "
            f"MatrixProductDensity, got {type(state).__name__}."
        )
    return state if isinstance(state, _MatrixProduct) else public_state(tensors_of(state))


def tensors_of(state: Any) -> tuple[np.ndarray, ...]:
    """The normalised tensors of a state, or a ValueError if it is none."""
    if isinstance(state, str):
        return tuple(Statevector.from_label(each).data.reshape(1, 2, 1) for each in state[::-1])
    try:
        if isinstance(state, MatrixProductState):
            return tuple(matrix_products.right_canonical(state.tensors)[0])
        if isinstance(state, MatrixProductDensity):
            return _real([np.einsum("labr,pba->lpr", each, PAULIS) for each in state.tensors])
        if not state.num_qubits or not np.isfinite(state.data).all():
            raise ValueError("it must be a state of qubits, without NaN or infinite entries")
        if isinstance(state, Statevector):
            return tensors_of(public_state(matrix_products.from_statevector(state.data)))
        if abs(state.data - state.data.conj().T).max() > _TOLERANCE * abs(state.data).max():
            raise ValueError("it is not Hermitian")
        legs = to_paulis(state.data[None]).reshape((4,) * state.num_qubits)
        tensors = _real(matrix_products.from_dense(legs.T))
        _eigenstates(state.data / state.data.trace().real)
        return tensors
    except ValueError as error:
        raise ValueError(f"The {type(state).__name__} is not valid: {error}".rstrip(".")) from None


def _real(tensors: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """An MPDO with trace 1 and real tensors. In a complex gauge, that doubles its bonds."""
    tensors = matrix_products.with_unit_trace(tensors)
    if all(abs(each.imag).max() <= NEGLIGIBLE * abs(each).max() for each in tensors):
        return tuple(each.real for each in tensors)
    # The number a + ib is the real matrix [[a, b], [−b, a]], and the corner of a product is real.
    rotation = np.array([[0, 1], [-1, 0]])[:, None]
    real = [
        np.kron(each.real, np.eye(2)[:, None]) + np.kron(each.imag, rotation) for each in tensors
    ]
    real[0] = real[0][:1]
    real[-1] = real[-1][..., :1]
    log_norms = [matrix_products.right_canonical(each)[1] for each in (tensors, real)]
    if log_norms[0] - log_norms[1] > _TOLERANCE:
        raise ValueError("it is not Hermitian")
    return tuple(real)


def _eigenstates(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities of a density matrix, largest first, and its eigenvectors as columns."""
    weights, vectors = np.linalg.eigh(density)
    if weights[0] < -_TOLERANCE:
        raise ValueError(f"The mixed state has the negative eigenvalue {weights[0]:.2g}.")
    return weights[::-1], np.ascontiguousarray(vectors[:, ::-1], complex)


class Ensemble(PauliMixture):
    """Flips |0…0⟩ to |k⟩ with the probability of a mixed state's eigenvector k. It is no noise."""


def starting_operations(state: Any) -> list[ops.Operation]:
    """Take |0…0⟩ to a state. A product of qubits needs only gates and draws, so any method can."""
    tensors = tensors_of(state)
    if any(len(tensor) > 1 for tensor in tensors):
        return [ops.SetState(tensors)]
    if tensors[0].shape[1] == 4:
        return list(_draws(tensors))
    pairs = enumerate(tensor.ravel() for tensor in tensors)
    gates = (ops.Gate((q,), np.array([[a, -b.conj()], [b, a.conj()]])) for q, (a, b) in pairs)
    return [gate for gate in gates if not np.array_equal(np.asarray(gate.matrix), np.eye(2))]


def mixed_states(operations: Iterable[ops.Operation]) -> list[ops.SetState]:
    """The operations that set a mixed state."""
    return [op for op in operations if type(op) is ops.SetState and op.tensors[0].shape[1] == 4]


def can_be_drawn(operations: Iterable[ops.Operation]) -> bool:
    """Whether trajectories can be drawn from every mixed state that is set."""
    factors = (each for op in mixed_states(operations) for each in _factors(op.tensors))
    return max(map(len, factors), default=0) <= MAX_DRAWN_QUBITS


def with_draws(operations: Iterable[ops.Operation]) -> Iterator[ops.Operation]:
    """The same operations for a pure state, which draws an eigenvector of each mixed state."""
    for operation in operations:
        if mixed := mixed_states([operation]):
            yield ops.SetState(tensors_of("0" * len(mixed[0].tensors)))
            yield from _draws(mixed[0].tensors)
        else:
            yield operation


def _factors(tensors: Sequence[np.ndarray]) -> list[range]:
    """The runs of qubits that no bond joins to others."""
    starts = [site for site, tensor in enumerate(tensors) if len(tensor) == 1]
    return [range(*ends) for ends in itertools.pairwise([*starts, len(tensors)])]


def _draws(tensors: Sequence[np.ndarray]) -> Iterator[ops.Operation]:
    for qubits in _factors(tensors):
        values = matrix_products.statevector([tensors[q] for q in qubits], range(len(qubits)))
        weights, vectors = _eigenstates(to_matrices(values[:, None] / values[0])[0])
        kept = np.flatnonzero(weights > NEGLIGIBLE)
        flips = (kept[:, None] >> np.arange(len(qubits)) & 1).astype(np.uint8)
        if len(kept) > 1:
            yield ops.Noise(tuple(qubits), Ensemble(weights[kept] / weights[kept].sum(), flips))
        yield ops.Gate(tuple(qubits), vectors)
