"""Rebuilds Qiskit's channels from converted parts, so that tests can compare with Qiskit."""

import numpy as np
from qiskit.quantum_info import Kraus, Pauli, SuperOp

from qiskit_numu.noise.forms import KrausChannel


def kraus_of(channel):
    if isinstance(channel, KrausChannel):
        return Kraus(list(channel.operators))
    labels = ["".join("IXYZ"[k] for k in row[::-1]) for row in channel.paulis]
    pairs = zip(channel.probabilities, labels, strict=True)
    return Kraus([np.sqrt(p) * Pauli(label).to_matrix() for p, label in pairs])


def superop(parts, num_qubits):
    total = SuperOp(np.eye(4**num_qubits))
    for channel, qubits in parts:
        total = total.compose(SuperOp(kraus_of(channel)), qargs=list(qubits))
    return total.data


def assert_same(parts, expected, num_qubits=None, atol=1e-12):
    """`expected` is a channel on all the qubits, or a list of (channel, qubits)."""
    if isinstance(expected, list):
        total = SuperOp(np.eye(4**num_qubits))
        for channel, qubits in expected:
            total = total.compose(SuperOp(channel), qargs=list(qubits))
    else:
        total = SuperOp(expected)
    np.testing.assert_allclose(superop(parts, total.num_qubits), total.data, atol=atol, rtol=0)


def where(parts):
    return [part.qubits for part in parts]
