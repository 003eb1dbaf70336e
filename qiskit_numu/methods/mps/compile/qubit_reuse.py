"""The steps of a `MeasurementOrder`, on an MPS that gains and loses sites as it runs.

The qubits here are the virtual ones of `measurement_orders`. Each gets a site in |0⟩ before its
first fused gate, and loses the site after its last, which ends in a measurement or a reset.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from qiskit_numu.frontend import operations as ops
from qiskit_numu.machinery.experiment import Settings
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.codes import Step
from qiskit_numu.machinery.interpreter.fusion import FusedGate, segments
from qiskit_numu.machinery.interpreter.representations import Representation
from qiskit_numu.methods.mps.compile.emitter import MpsEmitter
from qiskit_numu.methods.mps.compile.layout import MpsLayout
from qiskit_numu.methods.mps.compile.measurement_orders import MeasurementOrder
from qiskit_numu.methods.mps.compile.scheduling import GatePolicy, Scheduler
from qiskit_numu.methods.mps.compile.template import Part, write_classical
from qiskit_numu.threads.stopping import stoppable


class ReuseLayout(MpsLayout):
    """The qubits that have a site. It bounds no bonds, as measurements keep them far lower."""

    def __init__(self) -> None:
        super().__init__((), 2, None)
        self.most_sites = 0

    def entangle(self, first: int, second: int, bits: float) -> None:
        pass

    def swap(self, site: int, is_free: bool = False) -> None:
        self._exchange(site, site + 1)

    def add(self, qubit: int, site: int) -> None:
        """Insert a qubit before a site."""
        self.order.insert(site, qubit)
        self.site.update(zip(self.order[site:], itertools.count(site)))
        self.most_sites = max(self.most_sites, len(self.order))

    def drop(self, qubit: int) -> None:
        """Remove a qubit, and close the gap."""
        site = self.site.pop(qubit)
        del self.order[site]
        self.site.update(zip(self.order[site:], itertools.count(site)))


class ReuseScheduler(Scheduler):
    """Emits fused gates in the order given. `places` is that of the `MeasurementOrder`."""

    layout: ReuseLayout
    _truncates_all = True  # a measurement lowers distant bonds too, but only a new split shows it

    def __init__(self, emitter: MpsEmitter, places: Sequence[int]) -> None:
        policy = GatePolicy(prefer_mpos=False, may_relabel=False, has_distant_gates=False)
        super().__init__(emitter, ReuseLayout(), policy)
        self._places = places
        emitter.resize(codes.DROP_SITE, 0)  # every MPS starts with one site
        self._high = 0

    def run(self, gates: Sequence[FusedGate]) -> None:
        for fused in stoppable(gates):
            self.admit(fused.qubits)
            for qubit in fused.qubits:
                self._queues[qubit].popleft()
            self._emit(fused)
            for qubit in fused.qubits:
                self._release(qubit)

    def admit(self, qubits: Sequence[int]) -> None:
        """Give a site to each qubit that lacks one, beside the others."""
        layout = self.layout
        for qubit in qubits:
            if qubit in layout.site:
                continue
            site = self._site_of(qubit)
            partner = next((layout.site[other] for other in qubits if other in layout.site), None)
            if partner is not None:
                site = partner + (site > partner)
                self.focus(partner, 1)
            else:
                self.focus(site, 0)
            self.emitter.resize(codes.ADD_SITE, site)
            layout.add(qubit, site)
            self._high += 1

    def _site_of(self, qubit: int) -> int:
        """A qubit's site, or the one that its place would give it."""
        layout, places = self.layout, self._places
        if qubit in layout.site:
            return layout.site[qubit]
        return sum(places[other] <= places[qubit] for other in layout.order)

    def _release(self, qubit: int) -> None:
        """Drop a qubit's site if it has no gate to come."""
        if self._queues[qubit] or qubit not in self.layout.site:
            return
        site = self.layout.site[qubit]
        if not (self._is_known and self._low <= site < self._high):
            self.focus(site, 1)
        self.emitter.resize(codes.DROP_SITE, site)
        self.layout.drop(qubit)
        self._high -= 1


class ReuseTemplate:
    """The steps of a measurement order. A program reads it as it does an `MpsTemplate`."""

    def __init__(
        self,
        circuit: ops.LoweredCircuit,
        representation: Representation,
        settings: Settings,
        order: MeasurementOrder,
    ) -> None:
        self.emitter = MpsEmitter(representation, settings)
        self.orders = [circuit.active]
        self._scheduler = scheduler = ReuseScheduler(self.emitter, order.places)
        runs = []
        for is_flow, nodes in itertools.groupby(order.nodes(), lambda node: node.is_flow and node):
            operations = (operation for node in nodes for operation in node.operations)
            runs.append((bool(is_flow), list(segments(operations, representation))))
            scheduler.expect(_fused_gates(runs[-1][1]))
        for is_flow, parts in runs:
            self._write(parts, is_flow)
        self._finish(circuit)
        self.layout, self.num_sites = scheduler.layout, scheduler.layout.most_sites + 1

    def _write(self, parts: list[Part], is_flow: bool) -> None:
        """A branch or a loop gets all its sites first, so that every path has the same ones."""
        scheduler = self._scheduler
        for fused in _fused_gates(parts) if is_flow else ():
            scheduler.admit(fused.qubits)
        home = list(scheduler.layout.order)
        for part in parts:
            if isinstance(part, list):
                scheduler.run(part)
            else:
                write_classical(part, scheduler, home)

    def _finish(self, circuit: ops.LoweredCircuit) -> None:
        """No active qubit is left. What remains is to sample idle qubits and readout errors."""
        self._scheduler.admit([0])  # a snapshot needs a site
        self.emitter.emit(Step(codes.SNAPSHOT, target=0))
        self.emitter.emit(Step(codes.SAMPLE))
        active = set(circuit.active)
        idle = [each for each in circuit.measurements if each.qubit not in active]
        self.emitter.finish(replace(circuit, measurements=idle), {})


def _fused_gates(parts: list[Part]) -> list[FusedGate]:
    return [fused for part in parts if isinstance(part, list) for fused in part]
