"""The algebra of the *pieces* that unitaries are lowered to: inverses, controls and checks.

A piece is a `Gate` with a little-endian matrix, or a `ProductSum` with terms[term, qubit, 2, 2].
A phase is a `Gate` on no qubits, so that a control turns it into a real gate like any other.
Controlling U by a projector P gives 1 + P ⊗ (U − 1), a short sum however many controls there are.

A *multiplexer* applies one of several 2×2 matrices, the *cases*, chosen by controls. A diagonal
gate is one too. It is lowered to the `ProductSum` Σ_c |c⟩⟨c| ⊗ cases[c], whose first qubit is the
target. A method that has a quicker way to apply it finds the cases with `cases_of`.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from qiskit.circuit.library import DiagonalGate, UCGate, UCPauliRotGate

from qiskit_numu.frontend.bindings import Number, apply
from qiskit_numu.frontend.operations import Bindable, Gate, ProductSum
from qiskit_numu.linalg.qubits import LETTER_MATRICES, LETTERS

Piece = Gate | ProductSum

IDENTITY = np.eye(2, dtype=complex)
_UNITS = np.eye(4, dtype=complex).reshape(2, 2, 2, 2)  # _UNITS[i, j] is |i⟩⟨j|
# Up to this width a gate is cheapest as a dense matrix.
SMALL_GATE = 3
_MAX_ADDED_CONTROLS = 4  # each doubles the cases of a multiplexer
# Just above the tolerance with which `UnitaryGate` checks its input.
_UNITARITY_TOLERANCE = 2e-5
MAX_MULTIPLEXER_QUBITS = 18  # the terms of a multiplexer this wide take 150 MB
_MIN_CASES = 4  # with fewer cases, a multiplexer is no quicker than any other `ProductSum`


def phase(angle: Number) -> Gate:
    """The global phase e^(i·angle)."""
    return Gate((), apply(_phase_matrix, angle))


def _phase_matrix(angle: float) -> np.ndarray:
    return np.full((1, 1), np.exp(1j * angle))


def check_unitary(matrices: Iterable[np.ndarray], owner: str) -> None:
    """Raises unless all the matrices are unitary. Those of one size are checked together."""
    by_size = defaultdict(list)
    for matrix in matrices:
        by_size[len(matrix)].append(matrix)
    for size, group in by_size.items():
        stack = np.array(group)
        if not np.isfinite(stack).all():
            raise ValueError(f"The matrix of '{owner}' holds NaN or infinite entries.")
        error = np.abs(stack @ stack.conj().swapaxes(1, 2) - np.eye(size)).max()
        if error > _UNITARITY_TOLERANCE:
            raise ValueError(
                f"The matrix of '{owner}' is not unitary: U·U† differs from the identity by "
                f"{error:.2g}. Append a non-unitary operation as a Kraus channel."
            )


def inverted(pieces: Sequence[Piece]) -> list[Piece]:
    """The pieces that undo the given ones."""
    return [type(piece)(piece.qubits, apply(_adjoint, piece[1])) for piece in reversed(pieces)]


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrices.conj().swapaxes(-1, -2))


def controlled(pieces: Sequence[Piece], controls: tuple[int, ...], state: int) -> list[Piece]:
    """The pieces, acting only where control k equals bit k of `state`."""
    if not controls:
        return list(pieces)
    bits = [state >> k & 1 for k in range(len(controls))]
    projectors = _UNITS[bits, bits]
    result: list[Piece] = []
    for piece in pieces:
        qubits = controls + piece.qubits
        if isinstance(piece, ProductSum) and (cases := cases_of(piece.terms)) is not None:
            result += _control_cases(piece.qubits, cases, controls, state)
        elif isinstance(piece, ProductSum):
            result.append(ProductSum(qubits, apply(_control_terms, piece.terms, projectors)))
        elif len(qubits) <= SMALL_GATE or (len(controls) <= 2 and len(piece.qubits) > SMALL_GATE):
            result.append(Gate(qubits, apply(_control_matrix, piece.matrix, len(controls), state)))
        elif len(piece.qubits) > SMALL_GATE and not callable(piece.matrix):
            result += _control_in_eigenbasis(piece.qubits, piece.matrix, controls, state)
        else:
            # Terms that vanish are dropped only if no binding can bring them back.
            prune = not callable(piece.matrix)
            terms = apply(_control_gate_terms, piece.matrix, projectors, prune)
            result.append(ProductSum(qubits, terms))
    return result


def _control_matrix(matrix: np.ndarray, num_controls: int, state: int) -> np.ndarray:
    stride = 2**num_controls
    result = np.eye(stride * len(matrix), dtype=complex)
    result[state::stride, state::stride] = matrix
    return result


def _one_plus(projectors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The terms of 1 + P ⊗ Σ terms, where P is the product of the controls' projectors."""
    count, num_controls = len(terms), len(projectors)
    result = np.empty((count + 1, num_controls + terms.shape[1], 2, 2), dtype=complex)
    result[0] = IDENTITY
    result[1:, :num_controls] = projectors
    result[1:, num_controls:] = terms
    return result


def _control_terms(terms: np.ndarray, projectors: np.ndarray) -> np.ndarray:
    minus_one = np.tile(IDENTITY, (1, terms.shape[1], 1, 1))
    minus_one[0, 0] *= -1
    return _one_plus(projectors, np.concatenate([terms, minus_one]))


def _control_gate_terms(matrix: np.ndarray, projectors: np.ndarray, prune: bool) -> np.ndarray:
    """1 + P ⊗ (U − 1), with U − 1 as |i⟩⟨j| on all qubits but the last, times a 2×2 matrix."""
    if len(matrix) == 1:
        result = _one_plus(projectors, np.empty((1, 0, 2, 2)))
        result[1, 0] *= matrix[0, 0] - 1
        return result
    half = len(matrix) // 2
    on_last = (matrix - np.eye(len(matrix))).reshape(2, half, 2, half).transpose(1, 3, 0, 2)
    rows, columns = np.nonzero(on_last.any(axis=(2, 3)) if prune else np.ones((half, half)))
    shifts = np.arange(half.bit_length() - 1)
    units = _UNITS[rows[:, None] >> shifts & 1, columns[:, None] >> shifts & 1]
    return _one_plus(projectors, np.concatenate([units, on_last[rows, columns, None]], axis=1))


def _control_in_eigenbasis(
    qubits: tuple[int, ...], matrix: np.ndarray, controls: tuple[int, ...], state: int
) -> list[Piece]:
    """Controls U = V D V† by controlling only the diagonal D, which is a multiplexer."""
    triangle, basis = scipy.linalg.schur(matrix, output="complex")
    cases = np.diag(triangle).reshape(-1, 2, 1) * IDENTITY
    middle = _control_cases(qubits, cases, controls, state)
    return [Gate(qubits, _adjoint(basis)), *middle, Gate(qubits, np.ascontiguousarray(basis))]


def _control_cases(
    qubits: tuple[int, ...], cases: np.ndarray, controls: tuple[int, ...], state: int
) -> list[Piece]:
    """Controls a multiplexer: as a larger one, or with too many controls, case by case."""
    target, selectors, first = qubits[:1], qubits[1:] + controls, state * len(cases)
    if len(controls) <= _MAX_ADDED_CONTROLS and len(selectors) < MAX_MULTIPLEXER_QUBITS:
        larger = np.tile(IDENTITY, (len(cases) << len(controls), 1, 1))
        larger[first : first + len(cases)] = cases
        return [multiplexer(qubits + controls, larger)]
    parts = (controlled([Gate(target, case)], selectors, k) for k, case in enumerate(cases, first))
    return [piece for part in parts for piece in part]


def multiplexer(qubits: tuple[int, ...], cases: np.ndarray) -> ProductSum:
    """Applies cases[c] to `qubits[0]` where the others, least significant first, hold c."""
    terms = np.empty((len(cases), len(qubits), 2, 2), complex)
    terms[:, 0], terms[:, 1:] = cases, _projectors(len(qubits) - 1)
    return ProductSum(qubits, terms)


def cases_of(terms: Bindable) -> np.ndarray | None:
    """The cases, if these are the terms of a multiplexer."""
    if callable(terms):
        return None
    count, controls = len(terms), terms.shape[1] - 1
    if count < _MIN_CASES or count != 2**controls:
        return None
    return terms[:, 0] if np.array_equal(terms[:, 1:], _projectors(controls)) else None


def _projectors(controls: int) -> np.ndarray:
    """[c, k] projects control k on bit k of c."""
    bits = np.arange(2**controls)[:, None] >> np.arange(controls) & 1
    return np.array([np.diag([1, 0]), np.diag([0, 1])], np.int8).take(bits, axis=0)


def read_multiplexer(gate: Any) -> tuple[Sequence[int], np.ndarray] | None:
    """For Qiskit's gates of this kind: the operands that matter, target first, and the cases."""
    width = gate.num_qubits
    if width > MAX_MULTIPLEXER_QUBITS:
        return None
    if isinstance(gate, DiagonalGate):
        return range(width), np.array(gate.params, complex).reshape(-1, 2, 1) * np.eye(2)
    if isinstance(gate, UCPauliRotGate):
        halves = np.array(gate.params, float).reshape(-1, 1, 1) / 2
        pauli = LETTER_MATRICES[LETTERS.index(gate.rot_axes)]
        return range(width), np.cos(halves) * np.eye(2) - 1j * np.sin(halves) * pauli
    if isinstance(gate, UCGate) and not gate.up_to_diagonal:
        # Qiskit drops the controls that change nothing, and counts those it keeps from the end.
        is_simplified, kept = gate.simp_contr
        controls = sorted(width - k for k in kept) if is_simplified else range(1, width)
        return [0, *controls], np.array(gate.params, complex)
    return None


def preparation(amplitudes: Sequence[complex], qubits: tuple[int, ...]) -> list[Piece]:
    """Gates that take |0…0⟩ to a state, each no wider than the Schmidt rank needs.

    Successive SVDs find the gates that return the qubits to |0⟩, lowest first. Their inverses, in
    reverse order, prepare the state.
    """
    gates: list[Piece] = []
    norm = np.linalg.norm(amplitudes)
    if not abs(norm - 1) < 1e-4:
        raise ValueError(f"The amplitudes of a state to prepare have the norm {norm}, not 1.")
    rest, low = np.array(amplitudes, dtype=complex) / norm, 0
    for high in range(1, len(qubits) + 1):
        rest = rest.reshape(-1, 2 ** (high - low))  # [qubits from `high` on, qubits low to high]
        _, values, basis = np.linalg.svd(rest, full_matrices=rest.shape[0] < rest.shape[1])
        kept = (int(np.count_nonzero(values > 1e-14)) - 1).bit_length()
        if freed := high - low - kept:
            order = np.arange(len(basis)).reshape(2**freed, 2**kept).T.ravel()
            gates.append(Gate(qubits[low:high], np.ascontiguousarray(basis[order].T)))
            rest = rest @ basis[: 2**kept].conj().T
            low += freed
    return [phase(float(np.angle(rest.item()))), *reversed(gates)]
