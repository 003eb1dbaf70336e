"""Gathering actions into bundles, which are applied together, and multiplying adjacent maps.

What follows a two-qubit gate on its qubits joins that gate's bundle, so that on a chain noise
acts before the split. What precedes a qubit's first such gate waits for it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from qiskit_numu.frontend.bindings import Product, apply
from qiskit_numu.frontend.operations import (
    Bindable,
    Gate,
    Measure,
    Noise,
    Operation,
    ProductSum,
    Readout,
    Reset,
)
from qiskit_numu.machinery.interpreter.representations import (
    Action,
    Draw,
    Map,
    Misread,
    Representation,
)
from qiskit_numu.threads.stopping import stoppable
from qiskit_numu.unravelings.unravel import DRAW_PAULI, DRAW_UNITARY, can_join, joined

_Places = tuple[tuple[int, ...], tuple[int, ...]]  # of two factors' operands, in their product
_QUANTUM = {Gate, ProductSum, Noise, Measure, Reset}
# Of parametric maps in one bundle: each nests the function that binds the product a level deeper.
_MAX_LAZY_FUSIONS = 32


@dataclass(eq=False, slots=True)
class FusedGate:
    """Actions on some qubits, in order. Its links are those of them that join several sites."""

    qubits: tuple[int, ...]
    actions: list[Action] = field(default_factory=list)
    links: list[Action] = field(default_factory=list)
    lazy_fusions: int = 0


def is_loose(action: Action) -> bool:
    """Whether an action can act wherever the block is."""
    if type(action) is Map:
        return action.is_isometry and len(action.qubits) == 1
    if type(action) is Draw:
        code = action.choice.code
        return code == DRAW_PAULI or (code == DRAW_UNITARY and len(action.qubits) == 1)
    return type(action) is Misread


def segments(
    operations: Iterable[Operation], representation: Representation, multiply: bool = True
) -> Iterator[list[FusedGate] | Operation]:
    """Yield lists of bundles, and between them the operations that nothing may move across.

    Without `multiply`, maps stay apart, for a state that multiplies them as it runs.
    """
    segment = _Segment(representation, multiply)
    writers: dict[int, int] = {}  # the qubit that each bit was measured from in this segment
    for operation in stoppable(operations):
        if type(operation) is Measure:
            if writers.get(operation.bit, operation.qubit) != operation.qubit:
                yield segment.close()
                writers.clear()
            writers[operation.bit] = operation.qubit
        if type(operation) in _QUANTUM:
            for action in representation.actions(operation):  # type: ignore[arg-type]
                segment.add(action)
        elif (
            type(operation) is Readout and len(operation.bits) == 1 and operation.bits[0] in writers
        ):
            bit = operation.bits[0]
            segment.add(Misread((writers[bit],), bit, operation.probabilities))
        else:
            yield segment.close()
            writers.clear()
            yield operation
    yield segment.close()


class _Segment:
    def __init__(self, representation: Representation, multiply: bool) -> None:
        self._representation, self._multiply = representation, multiply
        self._bundles: list[FusedGate] = []
        self._latest: dict[int, FusedGate] = {}
        # Circuits repeat their gates. An entry holds its factors, so that their ids stay theirs.
        self._products: dict[tuple[int, int, _Places], tuple[Bindable, Map, Map]] = {}

    def add(self, action: Action) -> None:
        qubits, latest = action.qubits, self._latest
        bundle = latest.get(qubits[0])
        if len(qubits) == 1:
            if bundle is None:
                bundle = latest[qubits[0]] = FusedGate(qubits)
        elif (
            bundle is None or len(qubits) != len(bundle.qubits) or not self._is_open(bundle, qubits)
        ):
            bundle = self._open(qubits)
        if self._multiply and type(action) is Map and bundle.actions and len(qubits) <= 2:
            self._fuse(bundle, action)
        elif (
            type(action) is not Draw or action.choice.hint is None or not self._join(bundle, action)
        ):
            bundle.actions.append(action)

    def _join(self, bundle: FusedGate, new: Draw) -> bool:
        """Draw a channel together with that of the bundle's other qubit, if its rule can."""
        if not can_join(new.choice) or len(bundle.qubits) != 2 or not bundle.actions:
            return False
        old = bundle.actions[-1]
        if type(old) is not Draw or not can_join(old.choice) or old.qubits == new.qubits:
            return False
        # The entry holds both choices, so that their ids stay theirs.
        choice, _ = self._representation.once(
            old.choice, id(new.choice), lambda: (joined(old.choice, new.choice), new.choice)
        )
        bundle.actions[-1] = Draw(old.qubits + new.qubits, choice)
        return True

    def _is_open(self, bundle: FusedGate, qubits: tuple[int, ...]) -> bool:
        return [*map(self._latest.get, qubits)].count(bundle) == len(qubits)

    def _open(self, qubits: tuple[int, ...]) -> FusedGate:
        bundle = FusedGate(qubits)
        for qubit in qubits:
            waiting = self._latest.get(qubit)
            if waiting is not None and len(waiting.qubits) == 1:
                bundle.actions += waiting.actions
            self._latest[qubit] = bundle
        self._bundles.append(bundle)
        return bundle

    def close(self) -> list[FusedGate]:
        for bundle in self._bundles:
            bundle.links = [i for i in bundle.actions if len(i.qubits) > 1 and not is_loose(i)]
        bundles = self._bundles + [b for b in self._latest.values() if len(b.qubits) == 1]
        self._bundles, self._latest = [], {}
        return bundles

    def _fuse(self, bundle: FusedGate, new: Map) -> None:
        """Multiply a map with those just before it on its qubits."""
        actions = bundle.actions
        free = set(new.qubits)  # no later action stands in the way on these
        for index in range(len(actions) - 1, -1, -1):
            old = actions[index]
            if free.isdisjoint(old.qubits):
                continue
            if type(old) is Map and len(old.qubits) <= 2 and self._may_fuse(bundle, old, new):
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
    def _may_fuse(bundle: FusedGate, old: Map, new: Map) -> bool:
        if callable(old.matrix) or callable(new.matrix):
            bundle.lazy_fusions += 1
            return bundle.lazy_fusions <= _MAX_LAZY_FUSIONS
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
