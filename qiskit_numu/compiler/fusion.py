"""Gathering items into blocks, each of which costs one split, and multiplying adjacent maps.

What follows a two-qubit gate on its qubits joins that gate's block, so noise acts before the
split. What precedes a qubit's first such gate waits for it.
"""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from qiskit_numu.compiler.algebra import permuted
from qiskit_numu.compiler.bindings import apply
from qiskit_numu.compiler.items import Draw, Item, Map, Misread, Wide
from qiskit_numu.compiler.methods import Method
from qiskit_numu.compiler.operations import (
    Bindable,
    Gate,
    Measure,
    Noise,
    Operation,
    ProductSum,
    Readout,
    Reset,
)
from qiskit_numu.compiler.unravel import can_join, joined
from qiskit_numu.engine.program import PAULIS, UNITARIES

_Places = tuple[tuple[int, ...], tuple[int, ...]]  # of two factors' operands, in their product
_QUANTUM = {Gate, ProductSum, Noise, Measure, Reset}
_MAX_LAZY_FUSIONS = 32  # in one block: each nests the function that binds its matrix a level deeper


@dataclass(eq=False, slots=True)
class Block:
    """Items on some qubits, in order. Its links are those of them that join several sites."""

    qubits: tuple[int, ...]
    items: list[Item] = field(default_factory=list)
    links: list[Item] = field(default_factory=list)
    lazy_fusions: int = 0


def is_loose(item: Item) -> bool:
    """Whether an item can act wherever the centre is."""
    if type(item) is Map:
        return item.is_isometry and len(item.qubits) == 1
    if type(item) is Draw:
        code = item.choice.code
        return code == PAULIS or (code == UNITARIES and len(item.qubits) == 1)
    return type(item) is Misread


def segments(operations: Iterable[Operation], method: Method) -> Iterator[list[Block] | Operation]:
    """Yield lists of blocks, and between them the operations that nothing may move across."""
    segment = _Segment(method)
    writers: dict[int, int] = {}  # the qubit that each bit was measured from in this segment
    for operation in operations:
        if type(operation) is Measure:
            if writers.get(operation.bit, operation.qubit) != operation.qubit:
                yield segment.close()
                writers.clear()
            writers[operation.bit] = operation.qubit
        if type(operation) in _QUANTUM:
            for item in method.items(operation):  # type: ignore[arg-type]
                segment.add(item)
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
    def __init__(self, method: Method) -> None:
        self._method = method
        self._blocks: list[Block] = []
        self._latest: dict[int, Block] = {}
        # Circuits repeat their gates. An entry holds its factors, so that their ids stay theirs.
        self._products: dict[tuple[int, int, _Places], tuple[Bindable, Map, Map]] = {}

    def add(self, item: Item) -> None:
        qubits, latest = item.qubits, self._latest
        block = latest.get(qubits[0])
        if len(qubits) == 1:
            if block is None:
                block = latest[qubits[0]] = Block(qubits)
        elif block is None or len(qubits) != len(block.qubits) or not self._is_open(block, qubits):
            block = self._open(qubits)
        if type(item) is Map and block.items and len(qubits) <= 2:
            self._fuse(block, item)
        elif type(item) is not Draw or item.choice.hint is None or not self._join(block, item):
            block.items.append(item)

    def _join(self, block: Block, new: Draw) -> bool:
        """Draw a channel together with that of the block's other qubit, if its rule can."""
        if not can_join(new.choice) or len(block.qubits) != 2 or not block.items:
            return False
        old = block.items[-1]
        if type(old) is not Draw or not can_join(old.choice) or old.qubits == new.qubits:
            return False
        choice, _ = self._method.once(  # the entry holds both, so that their ids stay theirs
            old.choice, id(new.choice), lambda: (joined(old.choice, new.choice), new.choice)
        )
        block.items[-1] = Draw(old.qubits + new.qubits, choice)
        return True

    def _is_open(self, block: Block, qubits: tuple[int, ...]) -> bool:
        return [*map(self._latest.get, qubits)].count(block) == len(qubits)

    def _open(self, qubits: tuple[int, ...]) -> Block:
        block = Block(qubits)
        for qubit in qubits:
            waiting = self._latest.get(qubit)
            if waiting is not None and len(waiting.qubits) == 1:
                block.items += waiting.items
            self._latest[qubit] = block
        self._blocks.append(block)
        return block

    def close(self) -> list[Block]:
        for block in self._blocks:
            block.links = [i for i in block.items if len(i.qubits) > 1 and not is_loose(i)]
        blocks = self._blocks + [b for b in self._latest.values() if len(b.qubits) == 1]
        self._blocks, self._latest = [], {}
        return blocks

    def _fuse(self, block: Block, new: Map) -> None:
        """Multiply a map with those just before it on its qubits."""
        items, free = block.items, set(new.qubits)  # no later item stands in the way on these
        for index in range(len(items) - 1, -1, -1):
            old = items[index]
            if free.isdisjoint(old.qubits):
                continue
            if type(old) is Map and len(old.qubits) <= 2 and self._may_fuse(block, old, new):
                if free.issuperset(old.qubits):
                    new = self._product(new, items.pop(index))  # type: ignore[arg-type]
                    continue
                if len(new.qubits) == 1:
                    items[index] = self._product(new, old)
                    return
            free.difference_update(old.qubits)
            if not free:
                break
        items.append(new)

    @staticmethod
    def _may_fuse(block: Block, old: Map, new: Map) -> bool:
        if callable(old.matrix) or callable(new.matrix):
            block.lazy_fusions += 1
            return block.lazy_fusions <= _MAX_LAZY_FUSIONS
        return True

    def _product(self, later: Map, earlier: Map) -> Map:
        qubits = later.qubits if len(later.qubits) >= len(earlier.qubits) else earlier.qubits
        places = (*map(qubits.index, later.qubits),), (*map(qubits.index, earlier.qubits),)
        key = (id(later.matrix), id(earlier.matrix), places)
        known = self._products.get(key)
        if known is None:
            multiply = functools.partial(_multiply, places, self._method.dim)
            known = self._products[key] = (
                apply(multiply, later.matrix, earlier.matrix),
                later,
                earlier,
            )
        return Map(qubits, known[0], later.is_isometry and earlier.is_isometry)


def _multiply(places: _Places, dim: int, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    width = max(map(len, places))
    return _embed(later, places[0], width, dim).dot(_embed(earlier, places[1], width, dim))


def _embed(matrix: np.ndarray, places: tuple[int, ...], width: int, dim: int) -> np.ndarray:
    if len(places) == width:
        return permuted(matrix, (0, 1), dim) if places == (1, 0) else matrix
    sources, mask = _embedding(places[0], dim)
    return matrix.take(sources) * mask


@functools.cache
def _embedding(place: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For a one-site matrix beside an identity: which of its elements goes where, if any does."""
    factors = [np.arange(1, dim * dim + 1).reshape(dim, dim), np.eye(dim, dtype=int)]
    numbered = np.kron(*(factors if place else factors[::-1]))
    return numbered - 1, (numbered > 0).astype(float)


def can_be_string(item: Item) -> bool:
    """Whether a link can act without its qubits being neighbours."""
    return type(item) is Wide or (type(item) is Map and len(item.qubits) == 2)
