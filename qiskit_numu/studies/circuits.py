"""Families of circuits to study."""

import operator

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate


def brickwork_circuit(
    num_qubits: int, depth: int, seed: int | np.random.Generator | None = None
) -> QuantumCircuit:
    """Return layers of Haar-random two-qubit gates on a line, each closed by a barrier.

    The first layer acts on the pairs (0, 1), (2, 3), ..., the second on (1, 2), (3, 4), ...,
    and so on in turn. The circuit has no noise and no measurements. For one seed and width, a
    shallower circuit is the beginning of a deeper one.

    Args:
        num_qubits: the length of the line, at least 2.
        depth: the number of layers.
        seed: fixes the gates.
    """
    if operator.index(num_qubits) < 2:
        raise ValueError(f"A brickwork needs num_qubits of at least 2, got {num_qubits}.")
    if operator.index(depth) < 0:
        raise ValueError(f"The depth of a brickwork cannot be negative, got {depth}.")
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(int(num_qubits))
    for layer in range(depth):
        lefts = range(layer % 2, num_qubits - 1, 2)
        for left, matrix in zip(lefts, _haar_unitaries(len(lefts), rng), strict=True):
            circuit.append(UnitaryGate(matrix, check_input=False), (left, left + 1), copy=False)
        if not lefts:
            circuit.id(0)  # a barrier ends a layer only if an instruction precedes it
        circuit.barrier()
    return circuit


def _haar_unitaries(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw [count, 4, 4] as the Q of a Gaussian matrix, with the diagonal of R made positive."""
    real, imaginary = rng.standard_normal((2, count, 4, 4))
    q, r = np.linalg.qr(real + 1j * imaginary)
    diagonal = np.diagonal(r, axis1=1, axis2=2)
    return q * (diagonal / abs(diagonal))[:, None, :]
