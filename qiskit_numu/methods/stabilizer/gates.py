"""Writes a gate as Clifford gates and rotations about Pauli strings, with few of the latter.

Matrices are little-endian, and the *letters* 0, 1, 2, 3 stand for I, X, Y, Z. A Clifford gate is
recognised by the images of X and Z on each qubit, and is held as text in Stim's language. Any other
gate is taken apart by Euler's angles, by its logarithm, or else by Qiskit's synthesis.
"""

import cmath
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import Operator

from qiskit_numu.linalg.qubits import PAULIS, TO_Z, summed_products, transfer_matrix
from qiskit_numu.methods.stabilizer.library import stim
from qiskit_numu.noise.forms import PauliMixture

TOLERANCE = 1e-12  # a smaller difference in an entry of a matrix is rounding
NEAR = 2e-6  # a smaller difference may come from angles given in single precision
MAX_DENSE_QUBITS = 8
_MAX_SYNTHESISED_QUBITS = 3
_BRANCH_CUT = 0.01  # the angle between the logarithm's branch cut and −1, a common eigenvalue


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


class Rotation(NamedTuple):
    """exp(−i · angle · P / 2), where the string P has 1, 2, 3 for X, Y, Z on each of its qubits."""

    letters: tuple[int, ...]
    angle: float


# What acts on some of a gate's qubits, which are given by their positions in the gate.
Part = tuple[tuple[int, ...], Clifford | Rotation]


def as_clifford(matrix: np.ndarray) -> Clifford | None:
    """The gate that is within `NEAR` of a little-endian unitary matrix, if there is one."""
    if len(matrix) <= 8:
        return _from_bytes(np.asarray(matrix, complex).tobytes(), len(matrix))
    return _as_clifford(matrix) if len(matrix) <= 2**MAX_DENSE_QUBITS else None


def pauli_gate(letters: np.ndarray) -> Clifford:
    """The Pauli string with 0, 1, 2, 3 for I, X, Y, Z on each qubit."""
    lines = [f"{'IXYZ'[letter]} {{{k}}}" for k, letter in enumerate(letters) if letter]
    return Clifford("\n".join(lines), PauliMixture(np.ones(1), np.array([letters], np.uint8)))


def identity(distance: float) -> Clifford:
    """The identity, standing in for an operation at this distance from it."""
    return pauli_gate(np.zeros(1, int))._replace(distance=distance)


def pauli_targets(letters: np.ndarray) -> list[str]:
    """A Pauli string as templates of Stim's targets, such as "X{0}"."""
    return [f"{'IXYZ'[letter]}{{{k}}}" for k, letter in enumerate(letters) if letter]


def operands(width: int) -> str:
    """The template of all of an operation's qubits."""
    return " ".join(f"{{{k}}}" for k in range(width))


@functools.lru_cache(maxsize=4096)
def _from_bytes(data: bytes, size: int) -> Clifford | None:
    return _as_clifford(np.frombuffer(data, complex).reshape(size, size))


def _as_clifford(matrix: np.ndarray) -> Clifford | None:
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
        return pauli_gate(np.array(list(tableau.to_pauli_string())))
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
    return {
        str(gate.tableau): name
        for name, gate in stim.gate_data().items()
        if gate.is_unitary and (gate.is_single_qubit_gate or gate.is_two_qubit_gate)
    }


def rotation(letters: tuple[int, ...], angle: float) -> Clifford | Rotation:
    """A rotation, or the Clifford gate that it nearly is."""
    quarters = round(angle / (math.pi / 2))
    distance = abs(angle - quarters * math.pi / 2) / 2
    if distance > NEAR:
        return Rotation(letters, angle)
    gate = _quarter_turns(letters, quarters % 4)
    return gate if distance <= TOLERANCE else gate._replace(distance=distance)


def parts_of_matrix(matrix: np.ndarray, may_synthesise: bool = True) -> list[Part] | None:
    """The parts of a little-endian unitary in the order of time, or None if none are found."""
    width = len(matrix).bit_length() - 1
    if (gate := as_clifford(matrix)) is not None:
        return [(tuple(range(width)), gate)]
    if width == 1:
        return _euler(matrix)
    parts = _commuting(matrix) if width <= MAX_DENSE_QUBITS else None
    may_synthesise &= width <= _MAX_SYNTHESISED_QUBITS
    return _synthesised(matrix) if parts is None and may_synthesise else parts


def parts_of_product_sum(terms: np.ndarray) -> list[Part] | None:
    """As `parts_of_matrix`, for a `ProductSum`'s terms. A Pauli rotation may have any width."""
    if len(terms) == 2:
        parts = np.einsum("tkab,pba->tkp", terms, PAULIS) / 2  # [term, qubit, Pauli]
        letters = abs(parts).argmax(axis=2)
        if (np.count_nonzero(parts, axis=2) <= 1).all() and not letters[1].any():
            of_string, of_one = parts.sum(axis=2).prod(axis=1)
            angle = cmath.phase((of_one - of_string) / (of_one + of_string))
            return [_about(letters[0], angle)] if letters[0].any() else []
    if terms.shape[1] > MAX_DENSE_QUBITS:
        return None
    return parts_of_matrix(summed_products(terms))


def with_fewest_rotations(matrix: np.ndarray) -> list[Clifford | Rotation]:
    """A one-qubit gate with the fewest rotations. The first and the last may be about any axis."""
    transfer = abs(transfer_matrix(matrix)[1:, 1:])
    # The middle Euler rotation is Clifford if the gate takes the first axis to one that is parallel
    # or perpendicular to the last. So look for the entry that is nearest to 0 or 1.
    last, first = divmod(int(np.minimum(transfer, abs(1 - transfer) ** 0.5).argmin()), 3)
    after, before = TO_Z[last], TO_Z[first]
    parts = [*_euler(before), *_euler(after @ matrix @ before), *_euler(after)]
    return [action for _, action in parts]


@functools.lru_cache(maxsize=1024)
def _quarter_turns(letters: tuple[int, ...], quarters: int) -> Clifford:
    if quarters % 2 == 0:
        return pauli_gate(np.array(letters) * (quarters == 2))
    targets = pauli_targets(np.array(letters))
    return Clifford(f"SPP{'_DAG' * (quarters == 3)} {'*'.join(targets)}")


def _about(letters: np.ndarray, angle: float) -> Part:
    """A rotation about a string in which 0 stands for I."""
    support = np.flatnonzero(letters)
    return tuple(support.tolist()), rotation(tuple(letters[support].tolist()), angle)


def _euler(matrix: np.ndarray) -> list[Part]:
    """A one-qubit gate as rotations about Z, Y and Z. If Y's angle is 0 or π, one Z suffices."""
    (a, b), (c, d) = matrix.tolist()
    middle = 2 * math.atan2(abs(c), abs(a))
    if abs(c) <= NEAR:
        first, last = 0.0, cmath.phase(d / a)
    elif abs(a) <= NEAR:
        first, last = 0.0, cmath.phase(-c / b)
    else:
        first, last = cmath.phase(-b / a), cmath.phase(c / a)
    turns = [(3, first), (2, middle), (3, last)]
    return [((0,), rotation((axis,), angle)) for axis, angle in turns]


def _commuting(matrix: np.ndarray) -> list[Part] | None:
    """One rotation for each Pauli string in the gate's logarithm, if those all commute."""
    from scipy.linalg import schur

    triangle, vectors = schur(matrix, output="complex")
    values, trace = triangle.diagonal(), np.trace(matrix)
    shift = cmath.exp(1j * (_BRANCH_CUT - cmath.phase(trace if abs(trace) > 0.1 else values[0])))
    legs = (vectors * np.angle(values * shift)) @ vectors.conj().T
    width = len(matrix).bit_length() - 1
    for done in range(width):  # from [row, column] to a Pauli for each qubit, the highest first
        size = len(matrix) >> done + 1
        legs = np.einsum("paibj,qba->pqij", legs.reshape(-1, 2, size, 2, size), PAULIS / 2)
    angles = -2 * legs.real.ravel()
    kept = np.flatnonzero(abs(angles[1:]) > TOLERANCE) + 1
    if len(kept) >= len(matrix):
        return None
    letters = kept[:, None] >> 2 * np.arange(width) & 3
    anticommutes = (letters[:, None] != letters) & (letters[:, None] > 0) & (letters > 0)
    if (anticommutes.sum(axis=2) % 2).any():
        return None
    return [_about(string, angle) for string, angle in zip(letters, angles[kept], strict=True)]


def _synthesised(matrix: np.ndarray) -> list[Part]:
    """The parts from Qiskit's synthesis, which may round. A final identity holds that distance."""
    from qiskit.synthesis import qs_decomposition

    circuit, parts = qs_decomposition(matrix).decompose("unitary"), []
    for each in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in each.qubits]
        own = parts_of_matrix(Operator(each.operation).data) or []
        parts += [(tuple(qubits[k] for k in places), action) for places, action in own]
    distance = float(np.linalg.norm(Operator(circuit).data - matrix, 2))
    nothing = identity(distance * (distance > TOLERANCE))
    return [*parts, (tuple(range(circuit.num_qubits)), nothing)]
