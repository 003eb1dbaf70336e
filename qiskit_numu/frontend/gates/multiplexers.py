"""Multiplexers: gates that apply one of several 2×2 matrices, the *cases*, chosen by controls.

A diagonal gate is one too. A multiplexer is lowered to the `ProductSum` Σ_c |c⟩⟨c| ⊗ cases[c],
whose first qubit is the target. A method that has a quicker way finds the cases with `cases_of`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit.library import DiagonalGate, UCGate, UCPauliRotGate

from qiskit_numu.frontend.operations import Bindable, ProductSum
from qiskit_numu.linalg.qubits import LETTER_MATRICES, LETTERS

MAX_MULTIPLEXER_QUBITS = 18  # its terms then take 150 MB
_MIN_CASES = 4  # with fewer, treating it as any other `ProductSum` is as quick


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
