"""Ordering bundles so that the block moves little, and bringing distant qubits together."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.linalg.qubits import swap_matrix
from qiskit_numu.machinery.interpreter.fusion import FusedGate, is_loose
from qiskit_numu.machinery.interpreter.representations import Action, Draw, Map, Misread, Wide
from qiskit_numu.machinery.tensors.mpo import MpoBuilder, can_be_mpo
from qiskit_numu.methods.mps.compile.emitter import ChainEmitter
from qiskit_numu.methods.mps.compile.layout import Layout
from qiskit_numu.methods.mps.compile.no_jump import Guards
from qiskit_numu.threads.stopping import stoppable

_PARTNERS_AHEAD = 3  # how many of a qubit's next bundles decide which qubit of a pair travels


class Policy(NamedTuple):
    """How distant gates are done."""

    prefer_mpos: bool  # else lazy swaps, which leave the qubits where the gate needed them
    may_relabel: bool  # a swap gate may just exchange two names
    is_routed: bool  # whether any gate is distant, which makes exact ranks worth finding


class Scheduler:
    """Emits segments of bundles. It knows where the block is, except right after a label."""

    def __init__(self, emitter: ChainEmitter, layout: Layout, policy: Policy) -> None:
        self.emitter, self.layout, self._policy = emitter, layout, policy
        self._mpos = MpoBuilder(emitter.representation)
        self._guards = Guards(emitter.representation)
        self._low, self._high, self._heading = 0, 1, 1
        self._is_known = True
        self._queues: dict[int, deque[FusedGate]] = defaultdict(deque)

    @property
    def centre(self) -> int:
        """A site of the block."""
        return self._low

    def forget_centre(self) -> None:
        """Note that the next step can be reached from elsewhere."""
        self._is_known = False

    def focus(self, site: int, width: int) -> None:
        """Make the block cover exactly these sites."""
        if not self._is_known or site != self._low or site + width != self._high:
            self.emitter.focus(site, width)
            self._moved(site, width)

    def _moved(self, site: int, width: int) -> None:
        if site != self._low:
            self._heading = 1 if site > self._low else -1
        self._low, self._high, self._is_known = site, site + width, True

    def settle(self) -> None:
        """Shrink the block to one site, as a snapshot needs it."""
        if not self._is_known or self._high - self._low > 1:
            self.emitter.settle(self._low, self._high - self._low)
            self._is_known = False
        self._heading = 1 if self._low + self._high < len(self.layout.order) else -1

    def expect(self, bundles: Sequence[FusedGate]) -> None:
        """Note bundles that are to come."""
        for bundle in bundles:
            for qubit in bundle.qubits:
                self._queues[qubit].append(bundle)

    def run(self, bundles: Sequence[FusedGate]) -> None:
        """Emit a segment, always taking the ready bundle that is nearest to the centre."""
        self.expect(bundles)
        for bundle in stoppable(itertools.islice(self._nearest_ready(), len(bundles))):
            for qubit in bundle.qubits:
                self._queues[qubit].popleft()
            self._emit(bundle)

    def _nearest_ready(self) -> Iterator[FusedGate]:
        """Yield one bundle after another, each to be emitted before the next is asked for.

        After a one-qubit bundle that leaves the block where it was, the search goes on from there.
        """
        queues, order = self._queues, self.layout.order
        while True:
            block = self._low, self._high, self._heading
            for site in self._sites_outward():
                queue = queues.get(order[site])
                while queue and self._is_ready(queue[0]):
                    yield (bundle := queue[0])
                    if len(bundle.qubits) > 1 or block != (self._low, self._high, self._heading):
                        break
                else:
                    continue
                break

    def _is_ready(self, bundle: FusedGate) -> bool:
        """Whether it is the next bundle of each of its qubits."""
        queues, qubits = self._queues, bundle.qubits
        ends_agree = queues[qubits[0]][0] is bundle is queues[qubits[-1]][0]
        return ends_agree and (len(qubits) <= 2 or all(queues[q][0] is bundle for q in qubits))

    def _sites_outward(self) -> Iterator[int]:
        """At each distance the side behind comes first, so that nothing is left to return for."""
        low, high, size = self._low, self._high - 1, len(self.layout.order)
        yield from range(low, high + 1)[:: self._heading]
        for distance in range(1, max(low, size - 1 - high) + 1):
            for site in (low - distance, high + distance)[:: self._heading]:
                if 0 <= site < size:
                    yield site

    def _emit(self, bundle: FusedGate) -> None:
        qubits = bundle.qubits
        if len(qubits) > 1 and not self._stands_together(bundle):
            for action in bundle.actions:
                self._emit_apart(action)
            return
        self._gather(qubits)
        row = sorted(qubits, key=self.layout.site.__getitem__)
        is_open = False
        for can_skip, group in itertools.groupby(bundle.actions, self._can_skip):
            run = list(group)
            if not is_open and len(row) > 1:
                self.focus(self.layout.site[row[0]], len(row))
                is_open = True
            if can_skip and self._emit_guarded(run, qubits):
                continue
            for action in run:
                # An MPDO is measured with the block on one site.
                is_measured = self.emitter.representation.dim == 4 and type(action) is Draw
                if type(action) is Wide or is_measured or len(row) == 1:
                    self._emit_apart(action)
                    is_open = False
                    continue
                if not is_open and not is_loose(action):
                    self.focus(self.layout.site[row[0]], len(row))
                    is_open = True
                self._emit_action(action)
        bits = sum(map(self._bits_of, bundle.links))
        for k in range(1, len(row)):
            self.layout.entangle(row[k - 1], row[k], bits)

    def _bits_of(self, link: Action) -> float:
        """A bound on the entanglement that a link in the open block makes. A channel's counts."""
        if type(link) is Map:
            return self._mpos.rank_bits(link, self._policy.is_routed)
        return 0.0 if type(link) is Wide else len(link.qubits)

    def _can_skip(self, action: Action) -> bool:
        return self.emitter.may_guard and self._guards.can_skip(action)

    def _emit_guarded(self, run: list[Action], qubits: tuple[int, ...]) -> bool:
        """Emit a run behind a guard, and return True, if that pays."""
        if (guard := self._guards.of(run, qubits)) is None:
            return False
        sites = [*map(self.layout.site.__getitem__, qubits)]
        if len(sites) == 1 and not all(map(is_loose, run)):
            self.focus(sites[0], 1)
        self.emitter.guard(*guard, sites, len(run))
        for action in run:
            self._emit_action(action)
        return True

    def _stands_together(self, bundle: FusedGate) -> bool:
        """Whether to open one block over all the qubits, and split it once."""
        joining = bundle.links
        if not joining:
            return False
        if len(bundle.qubits) > 2:
            return not all(map(can_be_mpo, joining))
        if self._spread(bundle.qubits) == 0 or not all(map(can_be_mpo, joining)):
            return True
        return not (self._policy.prefer_mpos or all(map(self._is_relabelling, joining)))

    def _spread(self, qubits: tuple[int, ...]) -> int:
        """How many other sites lie between some qubits."""
        site = self.layout.site
        if len(qubits) == 2:
            return abs(site[qubits[0]] - site[qubits[1]]) - 1
        sites = [site[qubit] for qubit in qubits]
        return max(sites) - min(sites) + 1 - len(sites)

    def _emit_apart(self, action: Action) -> None:
        if is_loose(action):
            self._emit_action(action)
        elif len(action.qubits) == 1:
            self.focus(self.layout.site[action.qubits[0]], 1)
            self._emit_action(action)
        elif self._is_relabelling(action):
            self.layout.relabel(*action.qubits)
        else:
            self._emit_mpo(action)

    def _is_relabelling(self, action: Action) -> bool:
        if not self._policy.may_relabel or type(action) is not Map or callable(action.matrix):
            return False
        swap = swap_matrix(self.emitter.representation.dim)
        return (
            len(action.qubits) == 2
            and action.matrix[1, 1] == 0
            and np.array_equal(action.matrix, swap)
        )

    def _emit_action(self, action: Action) -> None:
        sites = [*map(self.layout.site.__getitem__, action.qubits)]
        if type(action) is Map:
            self.emitter.map(action.matrix, sites)
        elif type(action) is Draw:
            self.emitter.draw(action, sites)
        elif type(action) is Misread:
            self.emitter.readout((action.bit,), action.probabilities)

    def _emit_mpo(self, action: Action) -> None:
        assert isinstance(action, Map | Wide)
        sites = [self.layout.site[qubit] for qubit in action.qubits]
        from_right = abs(max(sites) - self._low) < abs(min(sites) - self._low)
        order = tuple(sorted(range(len(sites)), key=sites.__getitem__, reverse=from_right))
        for mpo in self._mpos.build(action, order):
            self.emitter.mpo(mpo, [sites[k] for k in order])
            for (a, b), tensor in zip(itertools.pairwise(order), mpo[1:], strict=True):
                self.layout.entangle(action.qubits[a], action.qubits[b], math.log2(len(tensor)))
        self._moved(sites[order[0]], 1)

    def _gather(self, qubits: tuple[int, ...]) -> None:
        """Swap the qubits towards one of them, which stays where it is."""
        if len(qubits) == 1 or self._spread(qubits) == 0:
            return
        row = sorted(qubits, key=self.layout.site.__getitem__)
        anchor = self._choose_anchor(*row) if len(row) == 2 else len(row) // 2
        home = self.layout.site[row[anchor]]
        for k in sorted(range(len(row)), key=lambda k: abs(k - anchor)):
            self._move(row[k], home + k - anchor)

    def _choose_anchor(self, left: int, right: int) -> int:
        """Return which of two qubits stays put for their gate: 0 for the left, 1 for the right.

        The other is swapped up to it. That should be the one that gets nearer to its next partners.
        """
        site = self.layout.site
        gains = []
        for qubit, goal in ((left, site[right] - 1), (right, site[left] + 1)):
            coming = itertools.islice(self._queues[qubit], _PARTNERS_AHEAD)
            partners = [self._site_of(q) for each in coming for q in each.qubits if q != qubit]
            gain = sum(
                (abs(p - site[qubit]) - abs(p - goal)) / 2**k for k, p in enumerate(partners)
            )
            gains.append(gain - 0.25 * abs(site[qubit] - self._low))
        return 1 if gains[0] >= gains[1] else 0

    def _site_of(self, qubit: int) -> int:
        return self.layout.site[qubit]

    def _move(self, qubit: int, goal: int) -> None:
        while (site := self.layout.site[qubit]) != goal:
            self._swap(site if site < goal else site - 1)

    def _swap(self, site: int) -> None:
        is_free = self._is_known and (self._low, self._high) == (site, site + 2)
        self.focus(site, 2)
        self.emitter.map(swap_matrix(self.emitter.representation.dim), (site, site + 1))
        self.layout.swap(site, is_free)

    def restore(self, order: Sequence[int]) -> None:
        """Swap the qubits into an order, in passes to and fro."""
        if self.layout.order == order:
            return
        rank, present = {qubit: k for k, qubit in enumerate(order)}, self.layout.order
        sites = range(len(order) - 1)[:: 1 if 2 * self._low < len(order) else -1]
        while present != order:
            for site in sites:
                if rank[present[site]] > rank[present[site + 1]]:
                    self._swap(site)
            sites = sites[::-1]
