"""Writes any gate as Clifford gates and rotations about Pauli strings, with few of the latter."""

import cmath
import functools
import math
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import Operator

from qiskit_numu.linalg.qubits import PAULIS, transfer_matrix
from qiskit_numu.methods.stabilizer import cliffords
from qiskit_numu.methods.stabilizer.cliffords import MAX_DENSE_QUBITS, NEAR, TOLERANCE, Clifford

_MAX_SYNTHESISED_QUBITS = 3
_BRANCH_CUT = 0.01  # of the logarithm; it lies so far from −1, which is a common eigenvalue
# Gates that exchange X, Y or Z with Z. Each is its own inverse.
_TO_Z = [(PAULIS[1] + PAULIS[3]) / 2**0.5, (PAULIS[2] + PAULIS[3]) / 2**0.5, PAULIS[0]]


class Rotation(NamedTuple):
    """exp(−i · angle · P / 2), where the string P has 1, 2, 3 for X, Y, Z on each of its qubits."""

    letters: tuple[int, ...]
    angle: float


# What acts on some of a gate's qubits, which are given by their positions in the gate.
Part = tuple[tuple[int, ...], Clifford | Rotation]


def rotation(letters: tuple[int, ...], angle: float) -> Clifford | Rotation:
    """A rotation, or the Clifford gate that it nearly is."""
    quarters = round(angle / (math.pi / 2))
    distance = abs(angle - quarters * math.pi / 2) / 2
    if distance > NEAR:
        return Rotation(letters, angle)
    gate = _quarter_turns(letters, quarters % 4)
    return gate if distance <= TOLERANCE else gate._replace(distance=distance)


def from_matrix(matrix: np.ndarray, may_synthesise: bool = True) -> list[Part] | None:
    """The parts of a little-endian unitary in the order of time, or None if none are found."""
    width = len(matrix).bit_length() - 1
    if (gate := cliffords.from_matrix(matrix)) is not None:
        return [(tuple(range(width)), gate)]
    if width == 1:
        return _euler(matrix)
    parts = _commuting(matrix) if width <= MAX_DENSE_QUBITS else None
    may_synthesise &= width <= _MAX_SYNTHESISED_QUBITS
    return _synthesised(matrix) if parts is None and may_synthesise else parts


def from_product_sum(terms: np.ndarray) -> list[Part] | None:
    """The same for the terms of a `ProductSum`. A Pauli rotation may have any width."""
    if len(terms) == 2:
        parts = np.einsum("tkab,pba->tkp", terms, PAULIS) / 2  # [term, qubit, Pauli]
        letters = abs(parts).argmax(axis=2)
        if (np.count_nonzero(parts, axis=2) <= 1).all() and not letters[1].any():
            of_string, of_one = parts.sum(axis=2).prod(axis=1)
            angle = cmath.phase((of_one - of_string) / (of_one + of_string))
            return [_about(letters[0], angle)] if letters[0].any() else []
    if terms.shape[1] > MAX_DENSE_QUBITS:
        return None
    products = (functools.reduce(np.kron, term[::-1]) for term in terms)
    return from_matrix(functools.reduce(np.add, products))


def shortest(matrix: np.ndarray) -> list[Clifford | Rotation]:
    """A one-qubit gate with the fewest rotations. The first and the last may be about any axis."""
    transfer = abs(transfer_matrix(matrix)[1:, 1:])
    # The middle one of Euler's angles is Clifford if it takes an axis onto another, or across it.
    last, first = divmod(int(np.minimum(transfer, abs(1 - transfer) ** 0.5).argmin()), 3)
    after, before = _TO_Z[last], _TO_Z[first]
    parts = [*_euler(before), *_euler(after @ matrix @ before), *_euler(after)]
    return [action for _, action in parts]


@functools.lru_cache(maxsize=1024)
def _quarter_turns(letters: tuple[int, ...], quarters: int) -> Clifford:
    if quarters % 2 == 0:
        return cliffords.from_letters(np.array(letters) * (quarters == 2))
    targets = cliffords.pauli_targets(np.array(letters))
    return Clifford(f"SPP{'_DAG' * (quarters == 3)} {'*'.join(targets)}")


def _about(letters: np.ndarray, angle: float) -> Part:
    """A rotation about a string in which 0 stands for I."""
    support = np.flatnonzero(letters)
    return tuple(support.tolist()), rotation(tuple(letters[support].tolist()), angle)


def _euler(matrix: np.ndarray) -> list[Part]:
    """A one-qubit gate as rotations about Z, Y and Z. If the second is by 0 or π, one Z does."""
    (a, b), (c, d) = matrix.tolist()
    middle = 2 * math.atan2(abs(c), abs(a))
    if abs(c) <= NEAR:
        first, last = 0.0, cmath.phase(d / a)
    elif abs(a) <= NEAR:
        first, last = 0.0, cmath.phase(-c / b)
    else:
        first, last = cmath.phase(-b / a), cmath.phase(c / a)
    return [
        ((0,), rotation((axis,), angle)) for axis, angle in [(3, first), (2, middle), (3, last)]
    ]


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
    clashes = (letters[:, None] != letters) & (letters[:, None] > 0) & (letters > 0)
    if (clashes.sum(axis=2) % 2).any():
        return None
    return [_about(string, angle) for string, angle in zip(letters, angles[kept], strict=True)]


def _synthesised(matrix: np.ndarray) -> list[Part]:
    """By Qiskit's synthesis, which may round. An identity carries the distance that this makes."""
    from qiskit.synthesis import qs_decomposition

    circuit, parts = qs_decomposition(matrix).decompose("unitary"), []
    for each in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in each.qubits]
        own = from_matrix(Operator(each.operation).data) or []
        parts += [(tuple(qubits[k] for k in places), action) for places, action in own]
    distance = float(np.linalg.norm(Operator(circuit).data - matrix, 2))
    nothing = cliffords.identity(distance * (distance > TOLERANCE))
    return [*parts, (tuple(range(circuit.num_qubits)), nothing)]
