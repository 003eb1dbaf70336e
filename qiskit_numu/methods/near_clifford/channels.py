"""Recognises a channel that is Pauli noise before or after a gate, such as a coherent error."""

import weakref
from typing import Any

import numpy as np

from qiskit_numu.linalg.qubits import transfer_matrix
from qiskit_numu.methods.stabilizer import rotations
from qiskit_numu.methods.stabilizer.channels import pauli_channel
from qiskit_numu.methods.stabilizer.cliffords import TOLERANCE
from qiskit_numu.noise.forms import Channel, KrausChannel, PauliMixture

_MAX_QUBITS = 4
Parts = list[tuple[tuple[int, ...], Any]]  # as in `rotations`, and with Pauli channels
_known = weakref.WeakKeyDictionary[KrausChannel, Parts | None]()


def parts_of(channel: Channel) -> Parts | None:
    """A channel's parts in the order of time, or None if it is of another kind."""
    if isinstance(channel, PauliMixture):
        return [(tuple(range(channel.num_qubits)), channel)]
    if channel not in _known:
        _known[channel] = _split(channel.operators, channel.num_qubits)
    return _known[channel]


def _split(operators: np.ndarray, width: int) -> Parts | None:
    """The heaviest of the canonical Kraus operators is the gate, up to a Pauli string."""
    if len(operators) == 1:
        return rotations.from_matrix(operators[0])
    if width > _MAX_QUBITS:
        return None
    transfer, places = transfer_matrix(operators), tuple(range(width))
    if _is_diagonal(transfer):
        return [(places, pauli_channel(transfer.diagonal()))]
    heaviest = np.linalg.svd(operators.reshape(len(operators), -1), full_matrices=False)[2][0]
    for guess in (heaviest.reshape(operators.shape[1:]), operators[0]):  # weights may be equal
        left, _, right = np.linalg.svd(guess)
        inverse = transfer_matrix(unitary := left @ right).T
        for noise, order in ((transfer @ inverse, 1), (inverse @ transfer, -1)):
            if _is_diagonal(noise) and (gate := rotations.from_matrix(unitary)) is not None:
                both: list[Parts] = [gate, [(places, pauli_channel(noise.diagonal()))]]
                return [part for each in both[::order] for part in each]
    return None


def _is_diagonal(matrix: np.ndarray) -> bool:
    return bool(abs(matrix - np.diag(matrix.diagonal())).max() <= TOLERANCE)
