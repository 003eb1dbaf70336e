"""Ordering fused gates so that the block moves little, and bringing distant qubits together.

A gate on neighbouring sites is applied in a block that covers them, and moving the block on splits
it again. A gate on distant qubits becomes an MPO, or else swaps bring its qubits together. A fused
gate is *ready* once all earlier ones on its qubits have been emitted.
"""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.linalg.qubits import swap_matrix
from qiskit_numu.machinery.interpreter.fusion import FusedGate, is_loose
from qiskit_numu.machinery.interpreter.representations import Action, Draw, Map, ReadoutDraw, Wide
from qiskit_numu.machinery.tensors.mpo import MpoBuilder, can_be_mpo
from qiskit_numu.methods.mps.compile.emitter import MpsEmitter
from qiskit_numu.methods.mps.compile.layout import MpsLayout
from qiskit_numu.threads.stopping import stoppable

_NEXT_PARTNERS = 3  # how many of a qubit's next gates decide which qubit of a pair travels
_SMALLEST_FAN = 3  # gates


class GatePolicy(NamedTuple):
    """How distant gates are done."""

    prefer_mpos: bool  # else lazy swaps, which leave the qubits where the gate needed them
    may_relabel: bool  # a swap gate may just exchange two names
    has_distant_gates: bool  # only then are the exact ranks of gates worth finding


class Scheduler:
    """Emits fused gates, and tracks where the block will be when the steps run."""

    _truncates_all = False  # whether a move of the block truncates every bond that it passes

    def __init__(self, emitter: MpsEmitter, layout: MpsLayout, policy: GatePolicy) -> None:
        self.emitter, self.layout, self._policy = emitter, layout, policy
        self._mpos = MpoBuilder(emitter.representation)
        self._low, self._high = 0, 1  # the block is the sites in range(low, high)
        self._direction = 1  # of the sweep: +1 to the right, −1 to the left
        self._is_known = True  # whether the block is certain to be there
        self._queues: dict[int, deque[FusedGate]] = defaultdict(deque)

    @property
    def centre(self) -> int:
        """A site of the block."""
        return self._low

    def forget_centre(self) -> None:
        """Note that the block may be anywhere, as after a label that a jump can reach."""
        self._is_known = False

    def focus(self, site: int, width: int) -> None:
        """Make the block cover exactly these sites."""
        if not self._is_known or site != self._low or site + width != self._high:
            self.emitter.focus(site, width, self._truncates_all)
            self._moved(site, width)

    def _moved(self, site: int, width: int) -> None:
        if site != self._low:
            self._direction = 1 if site > self._low else -1
        self._low, self._high, self._is_known = site, site + width, True

    def settle(self) -> None:
        """Shrink the block to one site, as a snapshot needs it."""
        if not self._is_known or self._high - self._low > 1:
            self.emitter.settle(self._low, self._high - self._low)
            self._is_known = False
        self._direction = 1 if self._low + self._high < len(self.layout.order) else -1

    def expect(self, gates: Sequence[FusedGate]) -> None:
        """Queue fused gates that are to come, on each of their qubits."""
        for fused in gates:
            for qubit in fused.qubits:
                self._queues[qubit].append(fused)

    def run(self, gates: Sequence[FusedGate]) -> None:
        """Emit fused gates, always taking the ready one that is nearest to the block."""
        self.expect(gates)
        for fused in stoppable(itertools.islice(self._nearest_ready(), len(gates))):
            for qubit in fused.qubits:
                self._queues[qubit].popleft()
            self._emit(fused)

    def _nearest_ready(self) -> Iterator[FusedGate]:
        """Yield one ready gate after another, each to be emitted before the next is asked for.

        The search starts again from the block, unless a one-qubit gate has left the block in place.
        """
        queues, order = self._queues, self.layout.order
        while True:
            block = self._low, self._high, self._direction
            for site in self._sites_outward():
                queue = queues.get(order[site])
                while queue and self._is_ready(queue[0]):
                    yield (fused := queue[0])
                    if len(fused.qubits) > 1 or block != (self._low, self._high, self._direction):
                        break
                else:
                    continue
                break

    def _is_ready(self, fused: FusedGate) -> bool:
        """Whether a fused gate is the next one on each of its qubits."""
        queues, qubits = self._queues, fused.qubits
        ends_agree = queues[qubits[0]][0] is fused is queues[qubits[-1]][0]
        return ends_agree and (len(qubits) <= 2 or all(queues[q][0] is fused for q in qubits))

    def _sites_outward(self) -> Iterator[int]:
        """The sites by their distance from the block.

        Of two, the one that the sweep has passed comes first, so that no gate is left behind.
        """
        low, high, size = self._low, self._high - 1, len(self.layout.order)
        yield from range(low, high + 1)[:: self._direction]
        for distance in range(1, max(low, size - 1 - high) + 1):
            for site in (low - distance, high + distance)[:: self._direction]:
                if 0 <= site < size:
                    yield site

    def _emit(self, fused: FusedGate) -> None:
        """Emit one fused gate, with the swaps and the moves of the block that it needs."""
        qubits = fused.qubits
        if len(qubits) > 1 and not self._needs_one_block(fused):
            for action in fused.actions:
                self._emit_apart(action)
            return
        self._gather(qubits)
        row = sorted(qubits, key=self.layout.site.__getitem__)
        if is_open := len(row) > 1:
            self.focus(self.layout.site[row[0]], len(row))
        for action in fused.actions:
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
        bits = sum(map(self._bits_of, fused.links))
        for k in range(1, len(row)):
            self.layout.entangle(row[k - 1], row[k], bits)

    def _bits_of(self, link: Action) -> float:
        """log2 of the most that an action in the block can multiply a bond's dimension by."""
        if type(link) is Map:
            return self._mpos.rank_bits(link, self._policy.has_distant_gates)
        return 0.0 if type(link) is Wide else len(link.qubits)

    def _needs_one_block(self, fused: FusedGate) -> bool:
        """Whether to open one block over all the qubits, and split it once."""
        joining = fused.links
        if not joining:
            return False
        if len(fused.qubits) > 2:
            return not all(map(can_be_mpo, joining))
        if self._spread(fused.qubits) == 0 or not all(map(can_be_mpo, joining)):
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
        """Emit an action without opening a block over several sites."""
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
        may_swap = len(action.qubits) == 2 and action.matrix[1, 1] == 0
        return may_swap and np.array_equal(action.matrix, swap)

    def _emit_action(self, action: Action) -> None:
        sites = [*map(self.layout.site.__getitem__, action.qubits)]
        if type(action) is Map:
            self.emitter.map(action.matrix, sites)
        elif type(action) is Draw:
            self.emitter.draw(action, sites)
        elif type(action) is ReadoutDraw:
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
            coming = itertools.islice(self._queues[qubit], _NEXT_PARTNERS)
            partners = [self._site_of(q) for each in coming for q in each.qubits if q != qubit]
            nearer = (abs(p - site[qubit]) - abs(p - goal) for p in partners)
            gain = sum(each / 2**k for k, each in enumerate(nearer))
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


class FanScheduler(Scheduler):
    """Emits fused gates in the order written, except that it finishes a fan once it has begun.

    A *fan* is a run of gates between one qubit, the *hub*, and many others, as in a fan-out or a
    Fourier transform. The hub is swapped past its partners, and then back. That at most doubles a
    pure state's bonds on the way, whatever the gates and their noise. Fans that are begun
    together, or hubs that stay away, can raise the bonds far above those of the result.
    """

    _hub: int | None = None

    def run(self, gates: Sequence[FusedGate]) -> None:
        self.expect(gates)
        done: set[FusedGate] = set()
        for fused in stoppable(gates):
            if fused in done:
                continue
            hub = max(fused.qubits, key=lambda qubit: len(self._fan(qubit)))
            fan, home = self._fan(hub), self.layout.site[hub]
            self._hub = hub if len(fan) >= _SMALLEST_FAN else None
            for each in [fused] if self._hub is None else fan:
                for qubit in each.qubits:
                    self._queues[qubit].remove(each)
                self._emit(each)
                done.add(each)
            if self._hub is not None:
                self._move(hub, home)

    def _fan(self, hub: int) -> list[FusedGate]:
        """The hub's next gates on two qubits, as far as each is its partner's next one too."""
        fan = []
        for fused in self._queues[hub]:
            if len(fused.qubits) != 2 or self._queues[sum(fused.qubits) - hub][0] is not fused:
                break
            fan.append(fused)
        return fan

    def _choose_anchor(self, left: int, right: int) -> int:
        if self._hub is None:
            return super()._choose_anchor(left, right)
        return int(left == self._hub)
