"""A wide unitary matrix as gates on one and two qubits, exact but for rounding.

This is the quantum Shannon decomposition (Shende, Bullock and Markov, 2006). Matrices are
little-endian. The cosine-sine decomposition writes one as a Y rotation of the last qubit, by an
angle that the other qubits select, between two gates on the others that the last qubit selects.
Qiskit's version goes on to synthesise each two-qubit gate, and may round it by up to 1e-4.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from qiskit_numu.frontend.operations import Gate
from qiskit_numu.linalg.qubits import CX, PAULIS


def decompose(gate: Gate) -> Iterator[Gate]:
    """The parts of a gate whose parameters are bound, in the order in which they act."""
    qubits, matrix = gate.qubits, np.asarray(gate.matrix)
    if len(qubits) <= 2:
        yield Gate(qubits, np.ascontiguousarray(matrix))
        return
    half = len(matrix) // 2
    after, angles, before = scipy.linalg.cossin(matrix, half, half, separate=True)
    yield from _multiplexed(qubits, *before)
    yield from _rotations(qubits, PAULIS[2], angles)
    yield from _multiplexed(qubits, *after)


def _multiplexed(qubits: tuple[int, ...], zero: np.ndarray, one: np.ndarray) -> Iterator[Gate]:
    """The last qubit picks one of two unitaries for the rest: zero = V D W, and one = V D† W."""
    triangle, v = scipy.linalg.schur(zero @ one.conj().T, output="complex")
    phases = np.angle(triangle.diagonal()) / 2
    yield from decompose(Gate(qubits[:-1], np.exp(1j * phases)[:, None] * (v.conj().T @ one)))
    yield from _rotations(qubits, PAULIS[3], -phases)
    yield from decompose(Gate(qubits[:-1], v))


def _rotations(qubits: tuple[int, ...], pauli: np.ndarray, angles: np.ndarray) -> Iterator[Gate]:
    """exp(−i · angles[c] · pauli) on the last qubit, where the others hold the number c.

    Each CX reverses the rotations that follow it. Their controls follow a Gray code.
    """
    count = len(angles)
    shares = scipy.linalg.hadamard(count) @ angles / count
    for step in range(count):
        code, following = (k ^ k >> 1 for k in (step, (step + 1) % count))
        share = shares[code]
        yield Gate(qubits[-1:], np.cos(share) * PAULIS[0] - 1j * np.sin(share) * pauli)
        yield Gate((qubits[(code ^ following).bit_length() - 1], qubits[-1]), CX)
