"""From a lowered circuit to the linear maps that its layers make of Pauli coefficients."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.gates.shannon import decompose
from qiskit_numu.linalg.qubits import LETTER_MATRICES
from qiskit_numu.machinery.interpreter.fusion import segments
from qiskit_numu.machinery.interpreter.representations import DensityOperator, Map, Wide
from qiskit_numu.machinery.tensors.mpo import Mpo, MpoBuilder
from qiskit_numu.noise.forms import KrausChannel
from qiskit_numu.threads.stopping import stoppable

MAX_MATRIX_QUBITS = 4  # wider gates that are known only by their matrices are decomposed
_DEPHASING = KrausChannel(LETTER_MATRICES[4:6])  # a measurement that nothing reads


class Transfer(NamedTuple):
    """A gate or channel: a little-endian matrix on one or two qubits, or else an MPO."""

    qubits: tuple[int, ...]
    operator: np.ndarray | Mpo


def layers_of(circuit: ops.LoweredCircuit, by_layer: bool) -> list[list[Transfer]]:
    """The transfers up to each snapshot, from the one before. The circuit must be bound."""
    representation = DensityOperator()
    mpos = MpoBuilder(representation)
    layers: list[list[Transfer]] = []
    for segment in segments(_quantum(circuit.body, by_layer), representation):
        if isinstance(segment, list):
            layers.append([])
            for action in stoppable(action for bundle in segment for action in bundle.actions):
                assert isinstance(action, Map | Wide)
                if isinstance(action, Map) and len(action.qubits) <= 2:
                    layers[-1].append(Transfer(action.qubits, np.asarray(action.matrix)))
                else:
                    parts = mpos.build(action, tuple(range(len(action.qubits))))
                    layers[-1] += [Transfer(action.qubits, part) for part in parts]
    return layers


def _quantum(operations: Iterable[ops.Operation], by_layer: bool) -> Iterator[ops.Operation]:
    for operation in operations:
        kind = type(operation)
        if kind is ops.Noise or kind is ops.ProductSum or kind is ops.Reset:
            yield operation
        elif isinstance(operation, ops.Gate):
            is_wide = len(operation.qubits) > MAX_MATRIX_QUBITS
            yield from decompose(operation) if is_wide else (operation,)
        elif isinstance(operation, ops.Measure):
            yield ops.Noise((operation.qubit,), _DEPHASING)
        elif kind is ops.LayerEnd and by_layer:
            yield operation
