"""The steps of a scan. A life has a site only from its first bundle to its last."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from qiskit_numu.frontend import operations as ops
from qiskit_numu.machinery.experiment import Settings
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.codes import Step
from qiskit_numu.machinery.interpreter.fusion import FusedGate, segments
from qiskit_numu.machinery.interpreter.representations import Representation
from qiskit_numu.methods.mps.compile.emitter import ChainEmitter
from qiskit_numu.methods.mps.compile.layout import Layout
from qiskit_numu.methods.mps.compile.measurement_orders import Scan
from qiskit_numu.methods.mps.compile.scheduling import Policy, Scheduler
from qiskit_numu.methods.mps.compile.template import Part, write_classical
from qiskit_numu.threads.stopping import stoppable

_BUNDLES_AHEAD = 4  # a life that is out of place matters for at most so many of its bundles


class Strip(Layout):
    """The lives that have a site. It bounds no bonds, as measurements keep them far lower."""

    def __init__(self) -> None:
        super().__init__((), 2, None)
        self.longest = 0

    def entangle(self, first: int, second: int, bits: float) -> None:
        pass

    def swap(self, site: int, is_free: bool = False) -> None:
        self._exchange(site, site + 1)

    def add(self, life: int, site: int) -> None:
        """Put a life before a site."""
        self.order.insert(site, life)
        self.site.update(zip(self.order[site:], itertools.count(site)))
        self.longest = max(self.longest, len(self.order))

    def drop(self, life: int) -> None:
        """Close the gap that a life leaves."""
        site = self.site.pop(life)
        del self.order[site]
        self.site.update(zip(self.order[site:], itertools.count(site)))


class StripScheduler(Scheduler):
    """Emits bundles in the order given. `places` has each life's place across the strip."""

    layout: Strip

    def __init__(self, emitter: ChainEmitter, places: Sequence[int], prefer_mpos: bool) -> None:
        super().__init__(emitter, Strip(), Policy(prefer_mpos, may_relabel=False, is_routed=False))
        self._places = places
        emitter.resize(codes.DROP_SITE, 0)  # the chain starts with its block on a site
        self._high = 0

    def run(self, bundles: Sequence[FusedGate]) -> None:
        for bundle in stoppable(bundles):
            self.admit(bundle.qubits)
            for life in bundle.qubits:
                self._queues[life].popleft()
            self._emit(bundle)
            for life in bundle.qubits:
                self._release(life)

    def focus(self, site: int, width: int) -> None:
        """A measurement narrows distant bonds too, which shows only if they are split anew."""
        if not self._is_known or site != self._low or site + width != self._high:
            self.emitter.focus(site, width, truncate_all=True)
            self._moved(site, width)

    def admit(self, lives: Sequence[int]) -> None:
        """Give a site to those of some lives that have none, beside the others if it may."""
        strip = self.layout
        for life in lives:
            if life in strip.site:
                continue
            site = self._site_of(life)
            partner = next((strip.site[other] for other in lives if other in strip.site), None)
            if partner is not None and not self._policy.prefer_mpos:
                site = partner + (site > partner)
            if partner is not None and site - partner in (0, 1):
                self.focus(partner, 1)
            else:
                self.focus(site, 0)
            self.emitter.resize(codes.ADD_SITE, site)
            strip.add(life, site)
            self._high += 1

    def _site_of(self, qubit: int) -> int:
        """A life's site, or the one that its place would give it."""
        strip, places = self.layout, self._places
        if qubit in strip.site:
            return strip.site[qubit]
        return sum(places[other] <= places[qubit] for other in strip.order)

    def _choose_anchor(self, left: int, right: int) -> int:
        """Move the qubit that upsets the planned order less, weighted by its gates to come."""
        strip, places = self.layout, self._places
        between = [places[life] for life in strip.order[strip.site[left] + 1 : strip.site[right]]]
        harms = []
        for life, heading in ((left, 1), (right, -1)):
            passed = sum((places[life] < place) - (places[life] > place) for place in between)
            harms.append(heading * passed * min(len(self._queues[life]), _BUNDLES_AHEAD))
        if harms[0] == harms[1]:
            return super()._choose_anchor(left, right)
        return int(harms[0] < harms[1])

    def _release(self, life: int) -> None:
        """Drop the site of a life that has no bundle to come."""
        if self._queues[life] or life not in self.layout.site:
            return
        site = self.layout.site[life]
        if not (self._is_known and self._low <= site < self._high):
            self.focus(site, 1)
        self.emitter.resize(codes.DROP_SITE, site)
        self.layout.drop(life)
        self._high -= 1


class ScanTemplate:
    """The steps of a scan, with the attributes that a program takes from a `Template`."""

    def __init__(
        self,
        circuit: ops.LoweredCircuit,
        representation: Representation,
        settings: Settings,
        scan: Scan,
    ) -> None:
        self.emitter = ChainEmitter(representation, settings.record_angles)
        self.orders = [circuit.active]
        self._scheduler = scheduler = StripScheduler(self.emitter, scan.places, scan.prefer_mpos)
        runs = []
        for is_flow, nodes in itertools.groupby(scan.nodes(), lambda node: node.is_flow and node):
            operations = (operation for node in nodes for operation in node.operations)
            runs.append((bool(is_flow), list(segments(operations, representation))))
            scheduler.expect(_bundles(runs[-1][1]))
        for is_flow, parts in runs:
            self._write(parts, is_flow)
        self._finish(circuit)
        self.layout, self.num_sites = scheduler.layout, scheduler.layout.longest + 1

    def _write(self, parts: list[Part], is_flow: bool) -> None:
        """All the paths through a branch or a loop have the same sites."""
        scheduler = self._scheduler
        for bundle in _bundles(parts) if is_flow else ():
            scheduler.admit(bundle.qubits)
        home = list(scheduler.layout.order)
        for part in parts:
            if isinstance(part, list):
                scheduler.run(part)
            else:
                write_classical(part, scheduler, home)

    def _finish(self, circuit: ops.LoweredCircuit) -> None:
        """Every life is over. What is left to sample is idle qubits, and the readout errors."""
        self._scheduler.admit([0])  # a snapshot needs a site
        self.emitter.emit(Step(codes.SNAPSHOT, target=0))
        self.emitter.emit(Step(codes.SAMPLE))
        active = set(circuit.active)
        idle = [each for each in circuit.measurements if each.qubit not in active]
        self.emitter.finish(replace(circuit, measurements=idle), {})


def _bundles(parts: list[Part]) -> list[FusedGate]:
    return [bundle for part in parts if isinstance(part, list) for bundle in part]
