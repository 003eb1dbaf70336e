"""A circuit with parameters as fused blocks on one or two qubits, each with a formula."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import Unbound, apply
from qiskit_numu.frontend.gates.evolution import rotation_matrix, rotation_terms
from qiskit_numu.frontend.gates.shannon import decompose
from qiskit_numu.linalg.qubits import CX, LETTER_MATRICES, PAULIS
from qiskit_numu.machinery.formulas.table import Formulas
from qiskit_numu.machinery.interface import Unsupported
from qiskit_numu.machinery.interpreter.fusion import segments
from qiskit_numu.machinery.interpreter.representations import DensityOperator, Map, PureState
from qiskit_numu.noise.forms import KrausChannel

_DEPHASING = KrausChannel(LETTER_MATRICES[4:6])  # a measurement that nothing reads
_TURNS = {"X": (PAULIS[1] + PAULIS[3]) / 2**0.5, "Y": (PAULIS[2] + PAULIS[3]) / 2**0.5}
_WIDEST = 4  # qubits of a fixed gate that is decomposed


class Blocks:
    """Block k acts on `qubits[k]`, and is the k-th matrix of `formulas`.

    Raises:
        Unsupported: unless the circuit is a plain sequence of such blocks.
    """

    def __init__(self, circuit: ops.LoweredCircuit, is_density: bool) -> None:
        representation = DensityOperator() if is_density else PureState("naive")
        (bundles,) = segments(_narrow(circuit.body), representation)
        actions = [action for bundle in bundles for action in bundle.actions]  # type: ignore[union-attr]
        maps = [action for action in actions if type(action) is Map]
        if len(maps) < len(actions):
            raise Unsupported
        self.qubits = [each.qubits for each in maps]
        self.formulas = Formulas([each.matrix for each in maps], representation.dim)


def _narrow(operations: Iterable[ops.Operation]) -> Iterator[ops.Operation]:
    for operation in operations:
        if isinstance(operation, ops.Measure):
            yield ops.Noise((operation.qubit,), _DEPHASING)
        elif isinstance(operation, ops.Gate | ops.Noise) and len(operation.qubits) <= 2:
            yield operation
        elif isinstance(operation, ops.Gate) and not callable(operation.matrix):
            if len(operation.qubits) > _WIDEST:
                raise Unsupported
            yield from decompose(operation)
        elif isinstance(operation, ops.ProductSum):
            yield from _as_ladder(operation)
        elif isinstance(operation, ops.Reset):
            yield operation
        elif not isinstance(operation, ops.LayerEnd | ops.Readout):
            raise Unsupported


def _as_ladder(gate: ops.ProductSum) -> list[ops.Gate]:
    """A rotation about a Pauli string, as one about Z between CX gates."""
    if not isinstance(gate.terms, Unbound) or gate.terms.function is not rotation_terms:
        raise Unsupported
    (letters, angle), qubits = gate.terms.arguments, gate.qubits
    if letters.strip("XYZ"):
        raise Unsupported
    pairs = zip(qubits, letters, strict=True)
    there = [ops.Gate((q,), np.array(_TURNS[letter])) for q, letter in pairs if letter != "Z"]
    there += [ops.Gate(pair, CX) for pair in itertools.pairwise(qubits)]
    return [*there, ops.Gate(qubits[-1:], apply(rotation_matrix, "Z", angle)), *there[::-1]]
