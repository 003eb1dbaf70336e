"""Recognises Clifford gates by their matrices, and writes them in Stim's language."""

import functools
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.noise.forms import PauliMixture

TOLERANCE = 1e-12  # a smaller difference in an entry of a matrix is rounding
NEAR = 2e-6  # and one below this is what angles in single precision leave
MAX_DENSE_QUBITS = 8


class Clifford(NamedTuple):
    """A Clifford gate, up to its phase.

    Attributes:
        template: lines for Stim, with {k} for the gate's k-th qubit.
        pauli: the gate as a mixture of one string, if it is a Pauli string.
        distance: a bound on half the diamond distance from the gate that it stands for.
    """

    template: str
    pauli: PauliMixture | None = None
    distance: float = 0.0


def from_matrix(matrix: np.ndarray) -> Clifford | None:
    """The gate that is within `NEAR` of a little-endian unitary matrix, if there is one."""
    if len(matrix) <= 8:
        return _from_bytes(np.asarray(matrix, complex).tobytes(), len(matrix))
    return _from_matrix(matrix) if len(matrix) <= 2**MAX_DENSE_QUBITS else None


def from_letters(letters: np.ndarray) -> Clifford:
    """The Pauli string with 0, 1, 2, 3 for I, X, Y, Z on each qubit."""
    lines = [f"{'IXYZ'[letter]} {{{k}}}" for k, letter in enumerate(letters) if letter]
    return Clifford("\n".join(lines), PauliMixture(np.ones(1), np.array([letters], np.uint8)))


def identity(distance: float) -> Clifford:
    """A gate that does nothing, in place of something that is so far from it."""
    return from_letters(np.zeros(1, int))._replace(distance=distance)


def pauli_targets(letters: np.ndarray) -> list[str]:
    """A Pauli string as templates of Stim's targets, such as "X{0}"."""
    return [f"{'IXYZ'[letter]}{{{k}}}" for k, letter in enumerate(letters) if letter]


def operands(width: int) -> str:
    """The template of all of an operation's qubits."""
    return " ".join(f"{{{k}}}" for k in range(width))


@functools.lru_cache(maxsize=4096)
def _from_bytes(data: bytes, size: int) -> Clifford | None:
    return _from_matrix(np.frombuffer(data, complex).reshape(size, size))


def _from_matrix(matrix: np.ndarray) -> Clifford | None:
    # A quick test first: a Clifford gate's entries are one number times 0, ±1 or ±i.
    pivot = matrix[0, abs(matrix[0]).argmax()]
    whole = (matrix / pivot).round()
    if abs(matrix - pivot * whole).max() > NEAR:
        return None
    exact = whole / np.linalg.norm(whole[0])
    if (gate := _from_tableau(_tableau(exact))) is None:
        return None
    difference = matrix - exact * pivot / abs(pivot)
    is_rounding = abs(difference).max() <= TOLERANCE
    return gate if is_rounding else gate._replace(distance=float(np.linalg.norm(difference, 2)))


def _from_tableau(tableau: Any) -> Clifford | None:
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
