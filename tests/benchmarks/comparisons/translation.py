"""A job in terms that a tool outside Qiskit can be given: plain gates, and noise by its rates."""

from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import PTM, Kraus
from qiskit.synthesis import TwoQubitWeylDecomposition


class Relaxation(NamedTuple):
    """Amplitude damping and a phase flip of one qubit, by their probabilities."""

    damping: float
    flip: float

    def kraus(self):
        """The least number of Kraus operators that make it."""
        kept, coherence = 1 - self.damping, 1 - 2 * self.flip
        return [
            np.diag([1, coherence * np.sqrt(kept)]),
            np.array([[0, np.sqrt(self.damping)], [0, 0]]),
            np.diag([0, np.sqrt(kept * (1 - coherence**2))]),
        ]


class GateNoise(NamedTuple):
    """What follows each two-qubit gate: one of the 15 Pauli errors, then relaxation of both."""

    pauli: float = 0.0  # the probability of any of them
    relaxation: Relaxation | None = None


def gate_noise(job):
    """Read the rates off the Pauli transfer matrix, and check that they give it back."""
    if job.noise_model is None:
        return GateNoise()
    (error,) = job.noise_model._default_quantum_errors.values()
    matrix = PTM(error.to_quantumchannel()).data.real
    damping = matrix[3, 0]
    spared = matrix[3, 3] / (1 - damping)  # by depolarizing
    flip = (1 - matrix[1, 1] / spared / np.sqrt(1 - damping)) / 2
    relaxation = Relaxation(damping, flip) if damping > 1e-12 else None
    one = PTM(Kraus(relaxation.kraus())).data if relaxation else np.eye(4)
    if not np.allclose(np.kron(one, one) * np.array([1] + 15 * [spared]), matrix, atol=1e-12):
        raise ValueError("This noise is more than depolarizing and relaxation.")
    return GateNoise((1 - spared) * 15 / 16, relaxation)


def twist_and_rate(error):
    """The angle by which an error turns its two qubits about Z, and its chance of a Pauli."""
    matrix = PTM(error.to_quantumchannel()).data.real
    return np.arctan2(matrix[2, 1], matrix[1, 1]), (1 - matrix[3, 3]) * 15 / 16


def instructions(circuit):
    """Each instruction but the barriers, with the numbers of its qubits."""
    for each in circuit.data:
        if each.name != "barrier":
            yield each.operation, [circuit.find_bit(qubit).index for qubit in each.qubits]


def decomposed(circuit, synthesis=None):
    """`instructions`, with each two-qubit matrix as a circuit: by default, of 15 rotations."""
    synthesis = synthesis or (lambda u: TwoQubitWeylDecomposition(u).circuit(euler_basis="ZYZ"))
    for gate, qubits in instructions(circuit):
        if gate.name != "unitary":
            yield gate, qubits
            continue
        for part, places in instructions(synthesis(gate.to_matrix())):
            yield part, [qubits[place] for place in places]
