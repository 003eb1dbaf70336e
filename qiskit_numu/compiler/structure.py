"""The part of a program that does not depend on parameter values or observables."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_numu.compiler import operations as ops
from qiskit_numu.compiler.emitter import Emitter, step_table
from qiskit_numu.compiler.fusion import Block, can_be_string, segments
from qiskit_numu.compiler.items import Map
from qiskit_numu.compiler.layout import Layout
from qiskit_numu.compiler.methods import Method
from qiskit_numu.compiler.ordering import choose_order
from qiskit_numu.compiler.outline import Outline
from qiskit_numu.compiler.scheduling import Policy, Scheduler
from qiskit_numu.compiler.settings import Settings
from qiskit_numu.engine import program
from qiskit_numu.engine.program import Show, Step, Terminal

Part = list[Block] | ops.Operation
_ORDERING_BITS = 9.0  # beyond such bonds a run is hopeless, so the order minimises swaps instead


@dataclass(frozen=True)
class Structure:
    """Finished instructions, with their pools still in the emitter."""

    emitter: Emitter
    layout: Layout
    steps: np.ndarray
    indices: np.ndarray
    terminal: Terminal
    orders: list[tuple[int, ...]]  # [snapshot, site]


def suits_all_values(outline: Outline) -> bool:
    """Whether the structure is the same whatever the values of the circuit's parameters.

    Values reach it only through the ranks of gates. Those count when a gate becomes a string,
    and when distant gates make it necessary to choose an order and a route.
    """
    site = {qubit: k for k, qubit in enumerate(outline.active)}
    for operation in outline.body:
        if isinstance(operation, ops.Gate | ops.ProductSum | ops.Noise):
            qubits = operation.qubits
            if len(qubits) > 1 and _is_scattered(qubits, site):
                return False
            if len(qubits) > 2 and callable(operation[1]):
                return False
    return True


def build_structure(outline: Outline, method: Method, settings: Settings) -> Structure:
    """Fuse, order, route and emit. With distant gates, take the cheaper way of doing them."""
    body = list(segments(outline.body, method))
    tail = list(segments(outline.tail, method))
    site = {qubit: k for k, qubit in enumerate(outline.active)}
    blocks = [b for part in body if type(part) is list for b in part if len(b.qubits) > 1]
    distant = [block for block in blocks if _is_distant(block, site)]
    may_reorder = bool(distant) and settings.qubit_order == "auto"
    home = list(outline.active)
    if may_reorder and not outline.sets_state:
        max_bits = min(math.log2(settings.max_bond_dimension or math.inf), _ORDERING_BITS)
        home = choose_order(home, _interactions(blocks, method), max_bits)
        site = {qubit: k for k, qubit in enumerate(home)}
        distant = [block for block in blocks if _is_distant(block, site)]
    has_choice = any(len(b.qubits) == 2 and all(map(can_be_string, b.links)) for b in distant)
    writers = []
    for prefer_strings in (False, True)[: 1 + has_choice]:
        policy = Policy(prefer_strings, may_relabel=may_reorder, is_routed=bool(distant))
        writers.append(_Writer(method, settings, home, policy))
        writers[-1].write(body)
        writers[-1].snapshot(is_recorded=True)
        writers[-1].write(tail)
    return min(writers, key=lambda writer: writer.layout.seconds).finish(outline)


def _is_distant(block: Block, site: dict[int, int]) -> bool:
    return bool(block.links) and _is_scattered(block.qubits, site)


def _is_scattered(qubits: tuple[int, ...], site: dict[int, int]) -> bool:
    sites = [*map(site.__getitem__, qubits)]
    return max(sites) - min(sites) >= len(sites)


def _interactions(blocks: Sequence[Block], method: Method) -> dict[tuple[int, int], float]:
    edges: dict[tuple[int, int], float] = defaultdict(float)
    for block in blocks:
        for item in block.links:
            bits = method.rank_bits(item) if type(item) is Map else 1.0
            for pair in itertools.pairwise(sorted(item.qubits)):
                edges[pair] += max(bits / math.log2(method.dim), 0.1)
    return edges


class _Writer:
    """Emits a circuit's parts under one policy."""

    def __init__(self, method: Method, settings: Settings, home: list[int], policy: Policy) -> None:
        self._settings, self._home = settings, home
        self._emitter = Emitter(method, settings.record_angles)
        self.layout = Layout(home, method.dim, settings.max_bond_dimension)
        self._scheduler = Scheduler(self._emitter, self.layout, policy)
        self._orders: list[tuple[int, ...]] = []

    def write(self, parts: Sequence[Part]) -> None:
        for part in parts:
            if isinstance(part, list):
                self._scheduler.run(part)
            else:
                self._write_fence(part)

    def _write_fence(self, fence: ops.Operation) -> None:
        emitter, scheduler = self._emitter, self._scheduler
        match fence:
            case ops.LayerEnd():
                self.snapshot(is_recorded=self._settings.snapshots == "layers")
            case ops.Label(name):  # all paths that meet must agree on the order of the qubits
                scheduler.restore(self._home)
                scheduler.forget_centre()
                emitter.label(name)
            case ops.Jump():
                scheduler.restore(self._home)
                emitter.jump(fence)
            case ops.Readout(bits, probabilities):
                emitter.readout(bits, probabilities)
            case ops.Compute(function):
                emitter.host(function)
            case ops.Inspect(request):
                self._settle()
                emitter.host(Show(request, tuple(self.layout.order)))
            case ops.SetState(tensors):
                load = emitter.method.load(tensors)
                emitter.host(load)
                self.layout.load([len(tensor) for tensor in load.tensors[1:]])
                emitter.focus(len(tensors) - 1, 1)
                emitter.focus(0, 1, truncate_all=True)
                scheduler.forget_centre()

    def snapshot(self, is_recorded: bool) -> None:
        """End a layer. The state goes through the same steps whether it is recorded or not."""
        self._settle()
        if is_recorded:
            self._emitter.emit(Step(program.SNAPSHOT, target=len(self._orders)))
            self._orders.append(tuple(self.layout.order))

    def _settle(self) -> None:
        """Do all that may truncate, so that snapshots and saves at one place see one state."""
        if self._settings.qubit_order == "fixed":
            self._scheduler.restore(self._home)
        self._scheduler.settle()

    def finish(self, outline: Outline) -> Structure:
        emitter, site = self._emitter, self.layout.site
        size, idle = len(site), len(site)
        written = sorted((site.get(qubit, idle), bit) for qubit, bit in outline.measurements)
        sites, bits = np.array(written, np.int64).reshape(-1, 2).T.copy()
        measured = sites[sites != idle].tolist()
        if outline.has_counts:
            self._sample(measured)
        terminal = Terminal(
            starts=np.searchsorted(sites, np.arange(size + 1)),
            bits=bits,
            readouts=step_table([emitter.readout_step(*readout) for readout in outline.readouts]),
        )
        indices = np.array(emitter.indices, np.int64)
        return Structure(emitter, self.layout, emitter.table(), indices, terminal, self._orders)

    def _sample(self, measured: list[int]) -> None:
        """Sample from the end of the chain that is less work to reach and to start from."""
        last, centre, count = len(self._home) - 1, self._scheduler.centre, 0
        if measured:
            from_left, from_right = measured[-1] + 1, last - measured[0] + 1
            is_left = (
                self._emitter.method.dim == 4 or centre + from_left <= last - centre + from_right
            )
            count = from_left if is_left else from_right
            self._scheduler.focus(0 if is_left else last, 1)
        else:
            self._scheduler.settle()
        self._emitter.emit(Step(program.SAMPLE, count=count))
