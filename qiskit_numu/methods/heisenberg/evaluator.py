"""Evolving one operator through one geometry at one cap: Python's side of the kernels.

The kernels never allocate. They return when they need more room or when a report is due, and are
called again. An operator that is evolved without closing its qubits also gives the record of
operator entanglement.
"""

import math
from collections.abc import Callable

import numpy as np

from qiskit_numu.frontend.observables import Observable
from qiskit_numu.jit import kernels
from qiskit_numu.linalg.matrix_products import centred
from qiskit_numu.linalg.workspace import Meter, Workspace, with_headroom
from qiskit_numu.machinery.experiment import Settings
from qiskit_numu.methods.heisenberg.accuracy import Attempt, AttemptLimits
from qiskit_numu.methods.heisenberg.geometry import FIRST_QUBIT, NO_LEG, Geometry, Start
from qiskit_numu.methods.heisenberg.kernels import network as networks
from qiskit_numu.methods.heisenberg.kernels.evolution import ApplicationRow, Evolution, evolve
from qiskit_numu.methods.heisenberg.kernels.network import Leg, Network, NetworkNode, Note, Tape
from qiskit_numu.methods.heisenberg.terms import InitialOperator, initial_operator, widest_crossing
from qiskit_numu.results.tally import ENTANGLEMENT_FIELDS
from qiskit_numu.unravelings.quantities import entanglement_fields

_REPORT_WORK = 4e7  # between two reports
_LEAST = 2**10  # the fewest numbers in each buffer
_ROOM = 4  # the numbers that each node has room for at the start
_MOST_TERMS = 300  # that may cross one bond; of more, the heaviest are taken
_CAPS = tuple(4 << k for k in range(11))


class _Abandoned(Exception):
    pass


def load_kernels() -> Callable[..., int]:
    """Compile or load them."""
    return kernels.entry(evolve, Evolution.numba_type(float)).call


class Evaluator:
    """Owns the buffers of a network, which serve one attempt after another.

    Args:
        reserve: called with their bytes before they grow.
        report: called now and then, with the largest bond so far.
    """

    def __init__(self, reserve: Callable[[int], None], report: Callable[[int], None]) -> None:
        self._kernel, self._reserve, self._report = load_kernels(), reserve, report
        self._meter, empty = Meter(), np.empty(0)
        space = Workspace(meter=self._meter)
        self._tape = tape = Tape(numbers=empty, notes=Note.table(1))  # only a gradient turns it on
        meter = self._meter
        self._network = Network(space=space, meter=meter, arena=empty, scratch=empty, tape=tape)
        self._evolution = Evolution(network=self._network)
        self._geometry: Geometry | None = None
        self._nbytes = 0  # of the buffers, without the tape

    def value(
        self, geometry: Geometry, initial: InitialOperator, snapshot: int, limits: AttemptLimits
    ) -> Attempt | None:
        """The operator's expectation value, or None if that takes more work than is allowed."""
        network = self._network
        try:
            self._pull_back(geometry, initial, snapshot, limits)
            evolved = self._attempt()
            self._contract(limits)
        except _Abandoned:
            return None
        scalars = network.arena[self._nodes["start"]]
        return evolved._replace(
            value=math.exp(network.log_scale) * float(scalars.prod()),
            work=self._meter.work,
            # What the contraction drops on different bonds may all be in phase.
            loss=evolved.loss + float(self._legs["lost_by_norm"].sum()) ** 2,
            scaled_loss=evolved.scaled_loss + float(self._legs["lost_by_value"].sum()) ** 2,
            is_capped=bool(network.is_capped),
        )

    def spectra(
        self, geometry: Geometry, initial: InitialOperator, snapshot: int, limits: AttemptLimits
    ) -> tuple[list[np.ndarray], Attempt] | None:
        """The operator's Schmidt values on each bond of a line, and what was dropped."""
        try:
            self._pull_back(geometry, initial, snapshot, limits)
        except _Abandoned:
            return None
        attempt = self._attempt()
        if self._network.log_scale == -math.inf:
            return [np.ones(1)] * len(geometry.bonds), attempt
        return centred([self._export(site) for site in range(len(geometry.order))])[1], attempt

    def _pull_back(
        self, geometry: Geometry, initial: InitialOperator, snapshot: int, limits: AttemptLimits
    ) -> None:
        if geometry is not self._geometry:
            self._lay_out(geometry)
        self._load(geometry, initial, geometry.starts[snapshot])
        evolution, space = self._evolution, self._network.space
        evolution.position, evolution.busy_until = geometry.starts[snapshot].application, 0
        evolution.is_dense, evolution.largest = limits.cap is None, 0
        space.threshold, space.cap = limits.threshold, limits.cap or 1
        self._meter.work = 0.0
        self._run(limits)

    def _contract(self, limits: AttemptLimits) -> None:
        """Contract the closed network that the gates have left, until each node is one number."""
        self._legs["lost_by_norm"] = self._legs["lost_by_value"] = 0.0
        self._network.space.threshold = limits.threshold / 100
        self._evolution.largest = limits.largest  # this tells the kernel to go on and contract
        self._run(limits)

    def _attempt(self) -> Attempt:
        """The work and the truncation so far, as an attempt that has no value yet."""
        network = self._network
        lost = self._legs["lost_by_norm"]
        scaled = self._legs["lost_by_value"]
        return Attempt(
            math.nan,
            self._meter.work,
            float(lost @ lost),
            float(scaled @ scaled),
            network.discarded_weight,
            network.fidelity_estimate,
            network.max_bond_dimension,
            bool(network.is_capped),
        )

    def _run(self, limits: AttemptLimits) -> None:
        while self._network.log_scale > -math.inf:
            self._meter.deadline = min(self._meter.work + _REPORT_WORK, limits.work)
            reason = self._kernel(self._evolution.address)
            if reason == kernels.DONE:
                return
            if reason == kernels.NO_CONVERGENCE:
                raise RuntimeError("A tensor could not be decomposed by any LAPACK driver.")
            # An operation takes at least a nanosecond for each number that it needs.
            if self._meter.work + self._network.wanted_scratch > limits.work:
                raise _Abandoned
            if reason == kernels.GROW:
                self._grow()
            else:
                self._report(self._network.max_bond_dimension)

    def _grow(self) -> None:
        """Enlarge the buffers to the sizes that a kernel has asked for."""
        network, space = self._network, self._network.space
        wanted = network.wanted_arena, network.wanted_scratch, network.wanted_space
        sizes = len(network.arena), len(network.scratch), space.capacity
        arena, scratch, room = (
            size if 0 < size >= need else with_headroom(max(need, _LEAST))
            for size, need in zip(sizes, wanted, strict=True)
        )
        self._nbytes = 8 * (arena + scratch) + Workspace.bytes_for(room, float)
        self._reserve(self._nbytes + self._tape.numbers.nbytes)
        if arena > len(network.arena):
            larger = np.empty(arena)
            larger[: network.used] = network.arena[: network.used]
            network.arena = larger
        if scratch > len(network.scratch):
            network.scratch = np.empty(scratch)
        if room > space.capacity:
            space.resize(room, float)

    def _lay_out(self, geometry: Geometry) -> None:
        """Make the tables for a geometry, and blank copies of them to start each attempt from."""
        network, size = self._network, len(geometry.order)
        network.num_nodes, network.first_bond = size, FIRST_QUBIT + size
        network.num_legs = network.first_bond + len(geometry.bonds)
        network.nodes, network.legs = NetworkNode.table(size), Leg.table(network.num_legs)
        network.order = np.empty((size, networks.MAX_LEGS), np.int64)
        self._nodes, self._legs = nodes, legs = network.nodes.columns, network.legs.columns
        nodes["start"], nodes["room"], nodes["is_identity"] = _ROOM * np.arange(size), _ROOM, 1
        legs["size"], legs["first"], legs["second"] = 1, -1, -1
        legs["first"][FIRST_QUBIT : network.first_bond] = np.arange(size)
        bonds = legs[network.first_bond :]
        bonds["first"], bonds["second"] = np.reshape([*geometry.bonds], (-1, 2)).T
        self._blank = network.nodes.raw.copy(), network.legs.raw.copy()
        evolution, self._geometry = self._evolution, geometry
        evolution.applications = ApplicationRow.over(geometry.table)
        evolution.stop = len(geometry.applications)
        evolution.matrices = geometry.matrices

    def _load(self, geometry: Geometry, initial: InitialOperator, start: Start) -> None:
        network, size = self._network, len(geometry.order)
        arrays = [*initial.tensors.values(), *initial.weights.values()]
        network.used, network.wanted_scratch, network.wanted_space = 0, 0, 0
        network.wanted_arena = _ROOM * size + sum(array.size + _ROOM for array in arrays)
        if network.wanted_arena > len(network.arena):
            self._grow()
        nodes, legs, arena = self._nodes, self._legs, network.arena
        network.nodes.raw[:], network.legs.raw[:] = self._blank
        nodes["size"][start.sites] = legs["size"][FIRST_QUBIT + start.sites] = start.sizes
        nodes["degree"][start.sites] = start.sizes > 1
        network.order[:, 0] = FIRST_QUBIT + np.arange(size)
        arena[: _ROOM * size] = 0.0
        arena[: _ROOM * size : _ROOM], network.used = 1.0, _ROOM * size
        for site, weights in initial.weights.items():
            self._place(legs[network.first_bond + site], weights)
        for site, tensor in initial.tensors.items():
            self._place(nodes[site], tensor)
            own = [leg for leg, n in zip(self._line_legs(site), tensor.shape, strict=True) if n > 1]
            network.order[site, : len(own)] = own
            nodes["degree"][site], nodes["is_identity"][site] = len(own), 0
        network.log_scale, network.discarded_weight, network.is_capped = initial.log_scale, 0.0, 0
        network.log_gain = geometry.log_growth - initial.log_scale
        network.fidelity_estimate = network.max_bond_dimension = 1

    def _place(self, slot: np.void, array: np.ndarray) -> None:
        """Put an array in the arena, for a node or a bond."""
        network = self._network
        network.arena[network.used : network.used + array.size] = array.ravel()
        slot["start"], slot["size"], slot["room"] = network.used, array.size, max(array.size, _ROOM)
        network.used += max(array.size, _ROOM)

    def _line_legs(self, site: int) -> tuple[int, int, int]:
        """On a line: the left bond, the qubit and the right bond."""
        right = self._network.first_bond + site
        return right - 1 if site else NO_LEG, FIRST_QUBIT + site, right

    def _export(self, site: int) -> np.ndarray:
        """A site of a line as [left, qubit, right], less the weights on its right."""
        network, node = self._network, self._network.nodes[site]
        own, wanted = network.order[site, : node.degree].tolist(), self._line_legs(site)
        sizes = {leg: network.legs[leg].size for leg in own}
        tensor = network.arena[node.start : node.start + node.size].reshape([*sizes.values()])
        tensor = tensor.transpose([own.index(leg) for leg in wanted if leg in own])
        tensor = tensor.reshape([sizes.get(leg, 1) for leg in wanted])
        if wanted[2] not in own:
            return tensor
        return tensor / network.arena[network.legs[wanted[2]].start :][: tensor.shape[2]]


def record_of(
    evaluator: Evaluator, geometry: Geometry, terms: Observable, settings: Settings, budget: float
) -> tuple[np.ndarray, np.ndarray]:
    """The record [snapshot, bond, field], and the share of the weight that each snapshot lost."""
    record = np.zeros((len(geometry.starts), len(geometry.bonds), len(ENTANGLEMENT_FIELDS)))
    record[:, :, 2:] = 1.0
    losses, highest = np.zeros(len(record)), settings.max_bond_dimension or _CAPS[-1]
    for snapshot, start in enumerate(geometry.starts if terms and geometry.bonds else ()):
        kept = terms
        if widest_crossing(terms, start) > _MOST_TERMS:
            kept = tuple(sorted(terms, key=lambda term: -abs(term.coefficient))[:_MOST_TERMS])
        initial, work = initial_operator(kept, start), math.inf  # the lowest cap is always finished
        for cap in sorted({min(cap, highest) for cap in _CAPS}):
            limits = AttemptLimits(cap, settings.truncation_threshold, work)
            if (found := evaluator.spectra(geometry, initial, snapshot, limits)) is None:
                break
            (spectra, attempt), work = found, budget / len(record)
            if not attempt.is_capped or 4 * attempt.work > work:
                break
        losses[snapshot] = 1.0 - attempt.fidelity_estimate * (_norm(kept) / _norm(terms)) ** 2
        for bond, values in enumerate(spectra):
            if len(values) > 1:
                record[snapshot, bond] = entanglement_fields(values**2, settings.schmidt_tolerance)
    return record, losses


def _norm(terms: Observable) -> float:
    return math.hypot(*(term.coefficient for term in terms))
