"""Gathering actions into fused gates, and multiplying adjacent maps.

A *fused gate* is a gate on several qubits together with the actions that follow on those qubits,
such as its noise. An MPS applies them all to its open block, and so splits the block only once.
One-qubit actions that come before a qubit's first such gate join that gate. A *fence* is an
operation that nothing may be moved across, such as a jump, a save or the end of a layer.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import Product, apply
from qiskit_numu.machinery.interpreter.codes import NONE
from qiskit_numu.machinery.interpreter.representations import (
    Action,
    Draw,
    Map,
    ReadoutDraw,
    Representation,
)
from qiskit_numu.threads.stopping import stoppable
from qiskit_numu.unravelings.unravel import DRAW_PAULI, DRAW_UNITARY, can_join, joined

_Places = tuple[tuple[int, ...], tuple[int, ...]]  # where two factors act within their product
_QUANTUM = {ops.Gate, ops.ProductSum, ops.Noise, ops.Measure, ops.Reset}
# For one fused gate. Each product of parametric maps nests the function that binds it more deeply.
_MAX_PARAMETRIC_PRODUCTS = 32


@dataclass(eq=False, slots=True)
class FusedGate:
    """Actions on some qubits, in order. `links` are the ones that can entangle several sites."""

    qubits: tuple[int, ...]
    actions: list[Action] = field(default_factory=list)
    links: list[Action] = field(default_factory=list)
    parametric_products: int = 0


def is_loose(action: Action) -> bool:
    """Whether an action keeps the canonical form, and so can act on sites outside the block."""
    if type(action) is Map:
        return action.is_isometry and len(action.qubits) == 1
    if type(action) is Draw:
        code = action.choice.code
        return code == DRAW_PAULI or (code == DRAW_UNITARY and len(action.qubits) == 1)
    return type(action) is ReadoutDraw


def segments(
    operations: Iterable[ops.Operation], representation: Representation, multiply: bool = True
) -> Iterator[list[FusedGate] | ops.Operation]:
    """Yield lists of fused gates, and between them the fences.

    Without `multiply`, maps stay apart, for a state that multiplies them as it runs.
    """
    segment = _Segment(representation, multiply)
    writers: dict[int, int] = {}  # the qubit that each bit was measured from in this segment
    for operation in stoppable(operations):
        if type(operation) is ops.Measure:
            if writers.get(operation.bit, operation.qubit) != operation.qubit:
                yield segment.close()
                writers.clear()
            writers[operation.bit] = operation.qubit
        if type(operation) in _QUANTUM:
            for action in representation.actions(operation):  # type: ignore[arg-type]
                segment.add(action)
        elif (
            type(operation) is ops.Readout
            and len(operation.bits) == 1
            and operation.bits[0] in writers
        ):
            bit = operation.bits[0]
            segment.add(ReadoutDraw((writers[bit],), bit, operation.probabilities))
        else:
            yield segment.close()
            writers.clear()
            yield operation
    yield segment.close()


class _Segment:
    """Collects the fused gates between two fences."""

    def __init__(self, representation: Representation, multiply: bool) -> None:
        self._representation, self._multiply = representation, multiply
        self._gates: list[FusedGate] = []
        self._latest: dict[int, FusedGate] = {}  # the last fused gate on each qubit
        # Cached by the ids of the factors. An entry keeps them alive, so that no id is reused.
        self._products: dict[tuple[int, int, _Places], tuple[ops.Bindable, Map, Map]] = {}

    def add(self, action: Action) -> None:
        qubits, latest = action.qubits, self._latest
        fused = latest.get(qubits[0])
        if len(qubits) == 1:
            if fused is None:
                fused = latest[qubits[0]] = FusedGate(qubits)
        elif (
            fused is None or len(qubits) != len(fused.qubits) or not self._is_latest(fused, qubits)
        ):
            fused = self._open(qubits)
        if self._multiply and type(action) is Map and fused.actions and len(qubits) <= 2:
            self._append_map(fused, action)
        elif (
            type(action) is not Draw or action.choice.hint is None or not self._join(fused, action)
        ):
            fused.actions.append(action)

    def _join(self, fused: FusedGate, new: Draw) -> bool:
        """Draw a channel jointly with the one on the gate's other qubit, if `can_join` allows."""
        if not can_join(new.choice) or len(fused.qubits) != 2 or not fused.actions:
            return False
        if new.origin != NONE:  # a recorded jump belongs to one channel
            return False
        old = fused.actions[-1]
        if type(old) is not Draw or not can_join(old.choice) or old.qubits == new.qubits:
            return False
        # The cache keeps both choices alive, so that neither id is reused.
        choice, _ = self._representation.once(
            old.choice, id(new.choice), lambda: (joined(old.choice, new.choice), new.choice)
        )
        fused.actions[-1] = Draw(old.qubits + new.qubits, choice)
        return True

    def _is_latest(self, fused: FusedGate, qubits: tuple[int, ...]) -> bool:
        return [*map(self._latest.get, qubits)].count(fused) == len(qubits)

    def _open(self, qubits: tuple[int, ...]) -> FusedGate:
        fused = FusedGate(qubits)
        for qubit in qubits:
            waiting = self._latest.get(qubit)
            if waiting is not None and len(waiting.qubits) == 1:
                fused.actions += waiting.actions
            self._latest[qubit] = fused
        self._gates.append(fused)
        return fused

    def close(self) -> list[FusedGate]:
        for fused in self._gates:
            fused.links = [i for i in fused.actions if len(i.qubits) > 1 and not is_loose(i)]
        gates = self._gates + [g for g in self._latest.values() if len(g.qubits) == 1]
        self._gates, self._latest = [], {}
        return gates

    def _append_map(self, fused: FusedGate, new: Map) -> None:
        """Append a map, multiplied into the maps that directly precede it on its qubits."""
        actions = fused.actions
        free = set(new.qubits)  # no later action stands in the way on these
        for index in range(len(actions) - 1, -1, -1):
            old = actions[index]
            if free.isdisjoint(old.qubits):
                continue
            if type(old) is Map and len(old.qubits) <= 2 and self._may_multiply(fused, old, new):
                if free.issuperset(old.qubits):
                    new = self._product(new, actions.pop(index))  # type: ignore[arg-type]
                    continue
                if len(new.qubits) == 1:
                    actions[index] = self._product(new, old)
                    return
            free.difference_update(old.qubits)
            if not free:
                break
        actions.append(new)

    @staticmethod
    def _may_multiply(fused: FusedGate, old: Map, new: Map) -> bool:
        if callable(old.matrix) or callable(new.matrix):
            fused.parametric_products += 1
            return fused.parametric_products <= _MAX_PARAMETRIC_PRODUCTS
        return True

    def _product(self, later: Map, earlier: Map) -> Map:
        qubits = later.qubits if len(later.qubits) >= len(earlier.qubits) else earlier.qubits
        places = (*map(qubits.index, later.qubits),), (*map(qubits.index, earlier.qubits),)
        key = (id(later.matrix), id(earlier.matrix), places)
        known = self._products.get(key)
        if known is None:
            multiply = Product(places, self._representation.dim)
            product = apply(multiply, later.matrix, earlier.matrix)
            known = self._products[key] = product, later, earlier
        return Map(qubits, known[0], later.is_isometry and earlier.is_isometry)
