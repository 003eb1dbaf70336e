"""A circuit without feed-forward, as a plain sequence of linear maps.

Neighbouring gates and channels are multiplied together. On a density operator each map is a
*transfer matrix*, which acts on the coefficients of the Pauli strings. The Heisenberg picture takes
these maps in reverse, and compiled functions evaluate them anew for each binding.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import Unbound, apply
from qiskit_numu.frontend.gates.evolution import rotation_matrix, rotation_terms
from qiskit_numu.frontend.gates.shannon import decompose
from qiskit_numu.linalg.qubits import CX, LETTER_MATRICES, TO_Z
from qiskit_numu.machinery.formulas.table import Formulas
from qiskit_numu.machinery.interface import Unsupported
from qiskit_numu.machinery.interpreter.fusion import segments
from qiskit_numu.machinery.interpreter.representations import (
    DensityOperator,
    Map,
    PureState,
    Representation,
)
from qiskit_numu.machinery.tensors.mpo import Mpo, MpoBuilder
from qiskit_numu.noise.forms import KrausChannel
from qiskit_numu.threads.stopping import stoppable

_WIDEST_MATRIX = 4  # qubits; a wider gate that is known only by its matrix is decomposed
_DEPHASING = KrausChannel(LETTER_MATRICES[4:6])  # the effect of a measurement that nothing reads


class Transfer(NamedTuple):
    """A gate or channel: a little-endian transfer matrix on one or two qubits, or else an MPO."""

    qubits: tuple[int, ...]
    operator: np.ndarray | Mpo


def transfers_of(circuit: ops.LoweredCircuit, by_layer: bool) -> list[list[Transfer]]:
    """Return the transfers from each snapshot to the next. The circuit must be bound."""
    representation = DensityOperator()
    mpos, layers = MpoBuilder(representation), list[list[Transfer]]()
    for actions in _fused(_without_wide_matrices(circuit.body), representation, by_layer):
        layers.append([])
        for action in stoppable(actions):
            if isinstance(action, Map) and len(action.qubits) <= 2:
                layers[-1].append(Transfer(action.qubits, np.asarray(action.matrix)))
            else:
                parts = mpos.build(action, tuple(range(len(action.qubits))))
                layers[-1] += [Transfer(action.qubits, part) for part in parts]
    return layers


class FusedCircuit:
    """A circuit with parameters. Map k acts on `qubits[k]`, and is matrix k of `formulas`.

    Raises:
        Unsupported: unless the whole circuit can be written as maps on one or two qubits.
    """

    def __init__(self, circuit: ops.LoweredCircuit, is_density: bool) -> None:
        representation = DensityOperator() if is_density else PureState("naive")
        (actions,) = _fused(_on_two_qubits(circuit.body), representation, by_layer=False)
        maps = [action for action in actions if type(action) is Map]
        if len(maps) < len(actions):
            raise Unsupported
        self.qubits = [each.qubits for each in maps]
        self.formulas = Formulas([each.matrix for each in maps], representation.dim)


def _fused(
    operations: Iterable[ops.Operation], representation: Representation, by_layer: bool
) -> list[list[Any]]:
    """Return the fused actions of each layer, or of the whole circuit as one. No bit is written."""
    kinds = (*ops.ON_QUBITS, ops.Reset, ops.Measure) + (ops.LayerEnd,) * by_layer
    quantum = (
        ops.Noise((each.qubit,), _DEPHASING) if isinstance(each, ops.Measure) else each
        for each in operations
        if type(each) in kinds
    )
    layers = (each for each in segments(quantum, representation) if isinstance(each, list))
    return [[action for fused in layer for action in fused.actions] for layer in layers]


def _without_wide_matrices(operations: Iterable[ops.Operation]) -> Iterator[ops.Operation]:
    for operation in operations:
        if isinstance(operation, ops.Gate) and len(operation.qubits) > _WIDEST_MATRIX:
            yield from decompose(operation)
        else:
            yield operation


def _on_two_qubits(operations: Iterable[ops.Operation]) -> Iterator[ops.Operation]:
    """Yield the same operations with no gate on more than two qubits, or raise `Unsupported`."""
    for operation in operations:
        if isinstance(operation, ops.ProductSum):
            yield from _as_ladder(operation)
        elif not isinstance(operation, ops.Gate | ops.Noise):
            if not isinstance(operation, ops.Measure | ops.Reset | ops.LayerEnd | ops.Readout):
                raise Unsupported
            yield operation
        elif len(operation.qubits) <= 2:
            yield operation
        elif isinstance(operation, ops.Noise) or callable(operation.matrix):
            raise Unsupported
        elif len(operation.qubits) <= _WIDEST_MATRIX:
            yield from decompose(operation)
        else:
            raise Unsupported


def _as_ladder(gate: ops.ProductSum) -> list[ops.Gate]:
    """Write a rotation about a Pauli string as one about Z between CX gates."""
    if not isinstance(gate.terms, Unbound) or gate.terms.function is not rotation_terms:
        raise Unsupported
    (letters, angle), qubits = gate.terms.arguments, gate.qubits
    if letters.strip("XYZ"):
        raise Unsupported
    pairs = zip(qubits, letters, strict=True)
    there = [ops.Gate((q,), TO_Z["XY".index(letter)]) for q, letter in pairs if letter != "Z"]
    there += [ops.Gate(pair, CX) for pair in itertools.pairwise(qubits)]
    return [*there, ops.Gate(qubits[-1:], apply(rotation_matrix, "Z", angle)), *there[::-1]]
