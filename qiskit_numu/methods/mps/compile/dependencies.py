"""What each measurement depends on.

A qubit's *life* ends at a reset, or at the end of the circuit, and what follows a reset owes
nothing to what came before. So every life is a qubit of its own here. A life is cut further into
*stretches*, each of which ends in a measurement or a reset.

Operations are gathered into *nodes*. Two of them keep their order if they share a bit or a life,
unless both commute with the same Pauli on that life. A branch or a loop is one node as a whole.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.measurements import touched
from qiskit_numu.linalg.qubits import NEGLIGIBLE
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.threads.stopping import stoppable

_ALL_AXES = 0b111  # a set of axes has the bits 0, 1 and 2 for X, Y and Z
_AXES_OF_LETTER = np.array([_ALL_AXES, 0b001, 0b010, 0b100])
_MAX_INSPECTED = 3  # qubits of a matrix whose axes are looked for


@dataclass(eq=False, slots=True)
class Node:
    """Operations on lives that run together, after the nodes numbered in `parents`."""

    operations: list[Any]
    parents: set[int]
    is_flow: bool = False  # a branch or a loop


class Stretch(NamedTuple):
    """`qubit` is an index into the active ones, and `round` counts its earlier stretches."""

    qubit: int
    round: int


@dataclass(slots=True)
class _Wire:
    """The latest nodes on a life or a bit, which all commute with `axes`, and those before them."""

    latest: list[int] = field(default_factory=list)
    earlier: list[int] = field(default_factory=list)
    axes: int = 0


class Cones:
    """The nodes of a bound circuit. Its terminal measurements are among them.

    Attributes:
        nodes: in an order in which they can run.
        qubits: for each life, its index among the active qubits.
        stretches: all that there are.
        ends: for each stretch, the node that ends it.
        links: each (node, stretch, other stretch) that a gate or a channel joins.
    """

    def __init__(self, circuit: ops.LoweredCircuit) -> None:
        self.nodes: list[Node] = []
        self.qubits: list[int] = []
        self.stretches: list[Stretch] = []
        self.ends: dict[int, int] = {}
        self.links: set[tuple[int, int, int]] = set()
        self._index = {qubit: k for k, qubit in enumerate(circuit.active)}
        self._lives: dict[int, int] = {}  # by qubit, like the next two
        self._open: dict[int, int] = {}  # stretches
        self._rounds: Counter[int] = Counter()
        self._wires: dict[int, _Wire] = {}  # by life, or by ~bit
        self._axes: dict[int, Sequence[int]] = {}  # by the `id` of a matrix or channel
        terminal = [each for each in circuit.measurements if each.qubit in self._index]
        for part in stoppable(_parts([*circuit.body, *circuit.measurement_noise, *terminal])):
            if isinstance(part, list):
                self._add_flow(part)
            else:
                self._add(part)
        for qubit in list(self._open):  # nothing reads these, so any outcome may be drawn
            self._add(ops.Reset(qubit))

    def turns(self, ranks: np.ndarray) -> np.ndarray:
        """[node, plan]: the first cone to need each node, for ranks [stretch, plan] of the ends."""
        turns = np.full((len(self.nodes), ranks.shape[1]), len(ranks))
        np.minimum.at(turns, [*self.ends.values()], ranks[[*self.ends]])
        rows = list(turns)
        for node, row in zip(reversed(self.nodes), reversed(rows), strict=True):
            for parent in node.parents:
                np.minimum(rows[parent], row, out=rows[parent])
        return turns

    def _add(self, operation: Any) -> None:
        kind = type(operation)
        if kind is ops.Reset and operation.qubit not in self._lives:
            return
        renamed, wires, stretches = self._rename(operation)
        is_map = kind is ops.Gate or kind is ops.Noise
        axes = self._axes_of(operation) if is_map else (0,) * len(wires)
        number = self._host(wires, len(stretches))
        if number is None:
            number = self._append(Node([renamed], set()), wires, axes)
        else:
            self.nodes[number].operations.append(renamed)
            for wire, some in zip(wires, axes, strict=True):
                wire.latest = [number]
                wire.axes &= some
        self._link(number, operation, stretches)
        if kind is ops.Measure or kind is ops.Reset:
            self.ends[self._open.pop(operation.qubit)] = number
            self._rounds[operation.qubit] += 1
        if kind is ops.Reset:
            del self._lives[operation.qubit]

    def _add_flow(self, operations: list[ops.Operation]) -> None:
        node, wires = Node([], set(), is_flow=True), {}
        for operation in operations:
            renamed, its_wires, stretches = self._rename(operation)
            node.operations.append(renamed)
            wires.update({id(wire): wire for wire in its_wires})
            self._link(len(self.nodes), operation, stretches)
        self._append(node, [*wires.values()], (0,) * len(wires))

    def _link(self, number: int, operation: Any, stretches: list[int]) -> None:
        if len(stretches) > 1 and not isinstance(operation[1], PauliMixture):
            self.links.update((number, *pair) for pair in itertools.pairwise(sorted(stretches)))

    def _rename(self, operation: Any) -> tuple[Any, list[_Wire], list[int]]:
        """The operation on lives, its wires with the lives first, and its stretches."""
        kind = type(operation)
        qubits, bits = (
            ((operation.qubit,), (operation.bit,)) if kind is ops.Measure else touched(operation)
        )
        for qubit in qubits:
            if qubit not in self._open:
                self._begin(qubit)
        lives = tuple([self._lives[qubit] for qubit in qubits])
        wires = [self._wires[life] for life in lives]
        if bits:
            wires += [self._wires.setdefault(~bit, _Wire()) for bit in set(bits)]
        if kind is ops.Measure or kind is ops.Reset:
            operation = operation._replace(qubit=lives[0])
        elif lives:
            operation = kind(lives, operation[1])
        return operation, wires, [self._open[qubit] for qubit in qubits]

    def _begin(self, qubit: int) -> None:
        self._open[qubit] = len(self.stretches)
        self.stretches.append(Stretch(self._index[qubit], self._rounds[qubit]))
        if qubit not in self._lives:
            self._lives[qubit] = life = len(self.qubits)
            self._wires[life] = _Wire()
            self.qubits.append(self._index[qubit])

    def _host(self, wires: list[_Wire], num_lives: int) -> int | None:
        """The node that an operation can join: the only latest one on all its wires."""
        latest = wires[0].latest if wires else []
        if len(latest) != 1 or self.nodes[latest[0]].is_flow:
            return None
        for k in range(1, len(wires)):
            if wires[k].latest != latest and (k < num_lives or wires[k].latest):
                return None
        return latest[0]

    def _append(self, node: Node, wires: list[_Wire], axes: Sequence[int]) -> int:
        number = len(self.nodes)
        self.nodes.append(node)
        for wire, some in zip(wires, axes, strict=True):
            if wire.axes & some:
                wire.axes &= some
            else:
                wire.earlier, wire.latest, wire.axes = wire.latest, [], some
            wire.latest.append(number)
            node.parents.update(wire.earlier)
        return number

    def _axes_of(self, operation: ops.Gate | ops.Noise) -> Sequence[int]:
        key = id(operation[1])
        if key not in self._axes:
            self._axes[key] = _commuting_axes(operation[1], len(operation.qubits))
        return self._axes[key]


def _commuting_axes(source: Any, width: int) -> Sequence[int]:
    """For each qubit of a matrix or channel, the Paulis that all its operators commute with."""
    if isinstance(source, PauliMixture):
        return np.bitwise_and.reduce(_AXES_OF_LETTER[source.paulis], axis=0).tolist()  # type: ignore[no-any-return]
    if width > _MAX_INSPECTED:
        return (0,) * width
    matrices = source if isinstance(source, np.ndarray) else source.operators
    axes = []
    for k in range(width):
        legs = matrices.reshape(-1, 2, 2 ** (width - 1), 2, 2**k)  # [·, out, ·, in, ·]
        a, b, c, d = legs[:, 0, :, 0], legs[:, 0, :, 1], legs[:, 1, :, 0], legs[:, 1, :, 1]
        x, y, z = (abs(np.array([b + c, b - c, a - d])).max(axis=(1, 2, 3)) > NEGLIGIBLE).tolist()
        axes.append((not (y or z)) | (not (x or z)) << 1 | (not (x or y)) << 2)
    return axes


def _parts(operations: list[Any]) -> Iterator[ops.Operation | list[ops.Operation]]:
    """The operations but for the ends of layers, with each outermost branch or loop as a list."""
    operations = [each for each in operations if type(each) is not ops.LayerEnd]
    names = {k: op[0] for k, op in enumerate(operations) if type(op) in (ops.Label, ops.Jump)}
    last = {name: position for position, name in names.items()}
    flow, end = [], -1
    for position, operation in enumerate(operations):
        if position in names:
            end = max(end, last[names[position]])
        if position > end:
            yield operation
            continue
        flow.append(operation)
        if position == end:
            yield flow
            flow = []
