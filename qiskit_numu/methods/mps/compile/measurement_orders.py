"""Orders in which to measure the qubits early, so that the MPS holds few of them at a time.

A measurement needs only the operations in its past light cone. So a circuit can run one cone after
another, and a qubit needs a site only from its first gate until it is measured (`qubit_reuse`).

What follows a reset does not depend on the qubit's state before it, so each reset begins a new
*virtual qubit*. Its time is divided into *intervals*, each ending in a measurement or a reset.
Operations are gathered into *nodes*. Two nodes keep their order if they share a bit or a virtual
qubit, unless both commute with the same Pauli on that qubit. A branch or a loop is one node.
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
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.tensors.ordering import ANGLES, Drawing
from qiskit_numu.methods.mps.compile.bond_bounds import Links, Profile, profile
from qiskit_numu.methods.mps.forecast import Forecaster
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.threads.stopping import present_limits, stoppable

_ALL_AXES = 0b111  # a set of axes has the bits 0, 1 and 2 for X, Y and Z
_AXES_OF_LETTER = np.array([_ALL_AXES, 0b001, 0b010, 0b100])
_MAX_INSPECTED = 3  # qubits of a matrix whose axes are looked for
_BAND_WIDTHS = (1.0, 2.0)  # in edges
_MOST_COUPLED = 0.2  # coupled pairs over qubits squared; beyond it, the first cone holds nearly all
_DEEPEST = 10  # gates on each pair; beyond it, no order helps unless measurements cut the cones
_MOST_OFFERED, _MOST_SLOWDOWN = 10, 100.0  # orders, and a factor over the lowest bound


@dataclass(eq=False, slots=True)
class GateNode:
    """Operations on virtual qubits that run together, after the nodes numbered in `parents`."""

    operations: list[Any]
    parents: set[int]
    is_flow: bool = False  # a branch or a loop


class QubitInterval(NamedTuple):
    """`qubit` is an index into the active qubits, and `round` counts its earlier intervals."""

    qubit: int
    round: int


@dataclass(slots=True)
class _Wire:
    """The nodes on a virtual qubit or a bit.

    The `latest` all commute with the Paulis in `axes`, and must follow the `earlier` ones.
    """

    latest: list[int] = field(default_factory=list)
    earlier: list[int] = field(default_factory=list)
    axes: int = 0


class LightCones:
    """The nodes of a bound circuit. Its terminal measurements are among them.

    Attributes:
        nodes: in an order in which they can run.
        qubits: for each virtual qubit, its index among the active qubits.
        intervals: those of all qubits, in the order in which they begin.
        ends: for each interval, the node that ends it.
        links: each (node, interval, other interval) that a gate or a channel joins.
    """

    def __init__(self, circuit: ops.LoweredCircuit) -> None:
        self.nodes: list[GateNode] = []
        self.qubits: list[int] = []
        self.intervals: list[QubitInterval] = []
        self.ends: dict[int, int] = {}
        self.links: set[tuple[int, int, int]] = set()
        self._index = {qubit: k for k, qubit in enumerate(circuit.active)}
        self._virtual: dict[int, int] = {}  # by qubit, its present virtual qubit
        self._open: dict[int, int] = {}  # by qubit, its present interval
        self._rounds: Counter[int] = Counter()
        self._wires: dict[int, _Wire] = {}  # by virtual qubit, or by ~bit
        self._axes: dict[int, Sequence[int]] = {}  # by the `id` of a matrix or channel
        terminal = [each for each in circuit.measurements if each.qubit in self._index]
        operations = [*circuit.body, *circuit.measurement_noise, *terminal]
        for part in stoppable(_with_flow_grouped(operations)):
            if isinstance(part, list):
                self._add_flow(part)
            else:
                self._add(part)
        for qubit in list(self._open):  # nothing reads these, so any outcome may be drawn
            self._add(ops.Reset(qubit))

    def turns(self, ranks: np.ndarray) -> np.ndarray:
        """[node, order]: the rank of the first light cone that contains each node.

        `ranks` [interval, order] says when each interval is ended, in each of several orders.
        """
        turns = np.full((len(self.nodes), ranks.shape[1]), len(ranks))
        np.minimum.at(turns, [*self.ends.values()], ranks[[*self.ends]])
        rows = list(turns)
        for node, row in zip(reversed(self.nodes), reversed(rows), strict=True):
            for parent in node.parents:
                np.minimum(rows[parent], row, out=rows[parent])
        return turns

    def _add(self, operation: Any) -> None:
        kind = type(operation)
        if kind is ops.Reset and operation.qubit not in self._virtual:
            return
        renamed, wires, intervals = self._rename(operation)
        is_map = kind is ops.Gate or kind is ops.Noise
        axes = self._axes_of(operation) if is_map else (0,) * len(wires)
        number = self._node_to_join(wires, len(intervals))
        if number is None:
            number = self._append(GateNode([renamed], set()), wires, axes)
        else:
            self.nodes[number].operations.append(renamed)
            for wire, some in zip(wires, axes, strict=True):
                wire.latest = [number]
                wire.axes &= some
        self._link(number, operation, intervals)
        if kind is ops.Measure or kind is ops.Reset:
            self.ends[self._open.pop(operation.qubit)] = number
            self._rounds[operation.qubit] += 1
        if kind is ops.Reset:
            del self._virtual[operation.qubit]

    def _add_flow(self, operations: list[ops.Operation]) -> None:
        node, wires = GateNode([], set(), is_flow=True), {}
        for operation in operations:
            renamed, its_wires, intervals = self._rename(operation)
            node.operations.append(renamed)
            wires.update({id(wire): wire for wire in its_wires})
            self._link(len(self.nodes), operation, intervals)
        self._append(node, [*wires.values()], (0,) * len(wires))

    def _link(self, number: int, operation: Any, intervals: list[int]) -> None:
        if len(intervals) > 1 and not isinstance(operation[1], PauliMixture):
            self.links.update((number, *pair) for pair in itertools.pairwise(sorted(intervals)))

    def _rename(self, operation: Any) -> tuple[Any, list[_Wire], list[int]]:
        """The operation on virtual qubits, its wires (qubits before bits), and its intervals."""
        kind = type(operation)
        is_measure = kind is ops.Measure
        qubits, bits = ((operation.qubit,), (operation.bit,)) if is_measure else touched(operation)
        for qubit in qubits:
            if qubit not in self._open:
                self._begin(qubit)
        virtuals = tuple([self._virtual[qubit] for qubit in qubits])
        wires = [self._wires[virtual] for virtual in virtuals]
        if bits:
            wires += [self._wires.setdefault(~bit, _Wire()) for bit in set(bits)]
        if kind is ops.Measure or kind is ops.Reset:
            operation = operation._replace(qubit=virtuals[0])
        elif virtuals:
            operation = kind(virtuals, operation[1])
        return operation, wires, [self._open[qubit] for qubit in qubits]

    def _begin(self, qubit: int) -> None:
        self._open[qubit] = len(self.intervals)
        self.intervals.append(QubitInterval(self._index[qubit], self._rounds[qubit]))
        if qubit not in self._virtual:
            self._virtual[qubit] = new = len(self.qubits)
            self._wires[new] = _Wire()
            self.qubits.append(self._index[qubit])

    def _node_to_join(self, wires: list[_Wire], num_qubits: int) -> int | None:
        """The node that an operation can join: the only latest one on all its wires."""
        latest = wires[0].latest if wires else []
        if len(latest) != 1 or self.nodes[latest[0]].is_flow:
            return None
        for k in range(1, len(wires)):
            if wires[k].latest != latest and (k < num_qubits or wires[k].latest):
                return None
        return latest[0]

    def _append(self, node: GateNode, wires: list[_Wire], axes: Sequence[int]) -> int:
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


def _with_flow_grouped(operations: list[Any]) -> Iterator[ops.Operation | list[ops.Operation]]:
    """The operations without ends of layers, and with each outermost branch or loop as a list."""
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


class MeasurementOrder(NamedTuple):
    """One way to run a circuit, light cone by light cone.

    Attributes:
        kind: "along" measures in the order of the sites, "across" in bands that cross that order,
            and "rounds" round by round. Bounds compare best within one kind.
        cones: the circuit.
        turns: [node], the number of the cone in which each runs.
        places: [virtual qubit], the rank of each in the order of the sites.
        profile: a sample of the bonds that it splits.
    """

    kind: str
    cones: LightCones
    turns: np.ndarray
    places: list[int]
    profile: Profile

    def nodes(self) -> list[GateNode]:
        """The nodes in the order in which they run."""
        return [self.cones.nodes[k] for k in np.argsort(self.turns, kind="stable").tolist()]


class _QubitOrders(NamedTuple):
    """The qubits in the order of their sites, and in the order in which they are measured."""

    kind: str
    sites: np.ndarray
    measured: np.ndarray


def may_reuse_qubits(experiment: Experiment, forecaster: Forecaster) -> bool:
    """Whether only counts are asked for, with a trajectory for each shot, and reuse may pay."""
    settings, circuit = experiment.source.settings, experiment.circuit
    if settings.entanglement_samples or not settings.may_rearrange or experiment.observables:
        return False
    is_fixed = settings.records or settings.qubit_order == "fixed"
    if is_fixed or not 0 < experiment.shots <= experiment.trajectories:
        return False
    kinds = set(map(type, circuit.body))
    if forecaster.depth > _DEEPEST and kinds.isdisjoint((ops.Measure, ops.Reset)):
        return False
    is_sparse = len(forecaster.edges) <= _MOST_COUPLED * len(circuit.active) ** 2
    return is_sparse and circuit.has_counts and kinds.isdisjoint((ops.Inspect, ops.SetState))


def best_orders(circuit: ops.LoweredCircuit, forecaster: Forecaster) -> list[MeasurementOrder]:
    """Orders for a bound circuit: the best of each kind, then the next best by their bounds."""
    found = _all_orders(circuit, forecaster)
    by_work = {forecaster.work(each.profile): each for each in found[::-1]}
    orders = [by_work[key] for key in sorted(by_work) if key <= _MOST_SLOWDOWN * min(by_work)]
    firsts = {id(each) for each in {each.kind: each for each in reversed(orders)}.values()}
    return sorted(orders, key=lambda each: id(each) not in firsts)[:_MOST_OFFERED]


def _all_orders(circuit: ops.LoweredCircuit, forecaster: Forecaster) -> list[MeasurementOrder]:
    cones = LightCones(circuit)
    if not cones.links:
        return []
    table = np.array(sorted(cones.links)).T
    nodes, ends = table[0], table[1:]
    qubits, rounds = np.array(cones.intervals).T
    is_reused = _is_reused(qubits, rounds, ends)
    plans = list(_qubit_orders(Drawing(len(circuit.active), qubits[ends]), bool(is_reused.any())))
    ranks = np.array([_ranks(plan, qubits, rounds, is_reused) for plan in plans])
    orders = []
    for plan, turns in zip(plans, cones.turns(ranks.T).T, strict=True):
        present_limits().check()
        places, timed = np.argsort(plan.sites), np.lexsort((nodes, turns[nodes]))
        links = Links(ends[:, timed], forecaster.links_per_site)
        bonds = profile(links, np.argsort(np.argsort(places[qubits], kind="stable")), is_reused)
        ranked = places[cones.qubits].tolist()
        orders.append(MeasurementOrder(plan.kind, cones, turns, ranked, bonds))
    return orders


def _is_reused(qubits: np.ndarray, rounds: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each interval, whether its qubit takes part in a gate in a later one."""
    last = np.zeros(qubits.max() + 1, int)
    np.maximum.at(last, qubits[ends.ravel()], rounds[ends.ravel()])
    return np.asarray(rounds < last[qubits])


def _qubit_orders(drawing: Drawing, has_rounds: bool) -> Iterator[_QubitOrders]:
    fronts = [drawing.along(angle) for angle in ANGLES]
    lines = [drawing.breadth_first(), drawing.depth_first(), fronts[0]]
    for order in lines:
        yield _QubitOrders("along", order, order)
    for angle, order in zip(ANGLES, fronts, strict=True):
        for width in _BAND_WIDTHS:
            yield _QubitOrders("across", order, drawing.in_bands(angle, width))
    for order in lines[:2] + fronts if has_rounds else ():
        yield _QubitOrders("rounds", order, order)
        yield _QubitOrders("rounds", order, order[::-1])


def _ranks(
    plan: _QubitOrders, qubits: np.ndarray, rounds: np.ndarray, is_reused: np.ndarray
) -> np.ndarray:
    """When each interval is ended: qubit by qubit, or for "rounds" so within each round."""
    turn = np.argsort(plan.measured)[qubits]
    if plan.kind != "rounds":
        return np.argsort(np.lexsort((rounds, turn)))
    repeats = np.bincount(qubits[is_reused], minlength=qubits.max() + 1)[qubits] > 0
    return np.argsort(np.lexsort((turn, np.where(repeats, rounds, len(rounds)))))
