"""Recognises Clifford gates by their matrices, and writes them in Stim's language."""

import functools
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.linalg.qubits import PAULIS
from qiskit_numu.noise.forms import PauliMixture

TOLERANCE = 1e-12  # a smaller difference in an entry of a matrix is rounding
MAX_DENSE_QUBITS = 8


class Clifford(NamedTuple):
    """A Clifford gate, up to its phase.

    Attributes:
        template: lines for Stim, with {k} for the gate's k-th qubit.
        pauli: the gate as a mixture of one string, if it is a Pauli string.
    """

    template: str
    pauli: PauliMixture | None = None


def from_matrix(matrix: np.ndarray) -> Clifford | None:
    """The gate with a little-endian unitary matrix, or None if that is no Clifford gate."""
    if len(matrix) <= 8:
        return _from_bytes(np.asarray(matrix, complex).tobytes(), len(matrix))
    return _from_matrix(matrix) if len(matrix) <= 2**MAX_DENSE_QUBITS else None


def from_product_sum(terms: np.ndarray) -> Clifford | None:
    """The same for the terms of a `ProductSum`. A Pauli rotation may have any width."""
    if len(terms) == 2:
        parts = np.einsum("tkab,pba->tkp", terms, PAULIS) / 2  # [term, qubit, Pauli]
        letters = abs(parts).argmax(axis=2)
        if (np.count_nonzero(parts, axis=2) <= 1).all() and not letters[1].any():
            return _from_rotation(letters[0], *parts.sum(axis=2).prod(axis=1))
    if terms.shape[1] > MAX_DENSE_QUBITS:
        return None
    products = (functools.reduce(np.kron, term[::-1]) for term in terms)
    return from_matrix(functools.reduce(np.add, products))


def from_letters(letters: np.ndarray) -> Clifford:
    """The Pauli string with 0, 1, 2, 3 for I, X, Y, Z on each qubit."""
    lines = [f"{'IXYZ'[letter]} {{{k}}}" for k, letter in enumerate(letters) if letter]
    return Clifford("\n".join(lines), PauliMixture(np.ones(1), np.array([letters], np.uint8)))


def pauli_targets(letters: np.ndarray) -> list[str]:
    """A Pauli string as templates of Stim's targets, such as "X{0}"."""
    return [f"{'IXYZ'[letter]}{{{k}}}" for k, letter in enumerate(letters) if letter]


def operands(width: int) -> str:
    """The template of all of an operation's qubits."""
    return " ".join(f"{{{k}}}" for k in range(width))


def _from_rotation(letters: np.ndarray, of_string: complex, of_one: complex) -> Clifford | None:
    """The gate of_string · P + of_one · 1, where the string P has these letters."""
    if abs(of_string) <= TOLERANCE or not letters.any():
        return from_letters(0 * letters)
    if abs(of_one) <= TOLERANCE:
        return from_letters(letters)
    for name, ratio in (("SPP", -1j), ("SPP_DAG", 1j)):
        if abs(of_string - ratio * of_one) <= TOLERANCE:
            return Clifford(f"{name} {'*'.join(pauli_targets(letters))}")
    return None


@functools.lru_cache(maxsize=4096)
def _from_bytes(data: bytes, size: int) -> Clifford | None:
    return _from_matrix(np.frombuffer(data, complex).reshape(size, size))


def _from_matrix(matrix: np.ndarray) -> Clifford | None:
    # A quick test first: a Clifford gate's entries are one number times 0, ±1 or ±i.
    if not _is_whole(matrix / matrix[0, abs(matrix[0]).argmax()]):
        return None
    tableau = _tableau(matrix)
    if tableau is None:
        return None
    try:
        return from_letters(np.array(list(tableau.to_pauli_string())))
    except ValueError:
        pass
    if name := _gate_names().get(str(tableau)):
        return Clifford(f"{name} {operands(len(tableau))}")
    lines = [
        " ".join([gate.name, *(f"{{{target.value}}}" for target in gate.targets_copy())])
        for gate in tableau.to_circuit()
    ]
    return Clifford("\n".join(lines))


def _is_whole(matrix: np.ndarray) -> bool:
    parts = matrix.ravel().view(float)
    return bool(abs(parts - np.rint(parts)).max() <= TOLERANCE)


def _tableau(matrix: np.ndarray) -> Any:
    """Stim's tableau, or None. Stim's own conversion would round a small rotation away."""
    from qiskit_numu.methods.stabilizer.library import stim

    columns, adjoint, images = np.arange(len(matrix)), matrix.conj().T, []
    for qubit in range(len(matrix).bit_length() - 1):
        times_x = matrix[:, columns ^ 1 << qubit]
        times_z = matrix * (1 - 2 * (columns >> qubit & 1))
        for image in (times_x @ adjoint, times_z @ adjoint):
            if not _is_whole(image):
                return None
            try:
                images.append(stim.PauliString.from_unitary_matrix(image.round().tolist()))
            except ValueError:
                return None
    return stim.Tableau.from_conjugated_generators(xs=images[::2], zs=images[1::2])


@functools.cache
def _gate_names() -> dict[str, str]:
    """The names of Stim's own gates, by the text of their tableaus."""
    from qiskit_numu.methods.stabilizer.library import stim

    return {
        str(gate.tableau): name
        for name, gate in stim.gate_data().items()
        if gate.is_unitary and (gate.is_single_qubit_gate or gate.is_two_qubit_gate)
    }
