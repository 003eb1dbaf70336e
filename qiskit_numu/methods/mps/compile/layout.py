"""Which qubit is at which site, and a bound on the entanglement that this puts on each bond.

Bond k lies to the left of site k. Its *bits* are log2 of its dimension.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from qiskit_numu.linalg import costs

_MAX_BITS = 24.0  # no machine holds such a bond, so larger bounds say nothing more


class MpsLayout:
    """Follows a program as it is scheduled, and adds up what its splits may cost.

    A bond holds no more bits than the gates across it made, than the cap allows, and than a
    neighbouring bond and one site hold together. `work` is that of all splits at those bounds.
    """

    def __init__(self, order: Sequence[int], dim: int, cap: int | None) -> None:
        self.order = list(order)
        self.site = {qubit: site for site, qubit in enumerate(order)}
        self.work = 0.0
        self.most_bits = 0.0
        self._dim, self._site_bits = dim, math.log2(dim)
        self._cap_bits = min(math.log2(cap or math.inf), _MAX_BITS)
        self._bits = [0.0] * (len(order) + 1)  # by bond
        self._crossing = [0.0] * (len(order) + 1)  # by bond: the bits of the gates across it
        # By pair of qubits: the bits of the gates between them.
        self._shared: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))

    def entangle(self, first: int, second: int, bits: float) -> None:
        """Note a gate of operator rank 2^bits between two qubits, and its splits."""
        self._shared[first][second] += bits
        self._shared[second][first] += bits
        low, high = self.site[first], self.site[second]
        low, high = (low, high) if low < high else (high, low)
        if high == low + 1:
            self._crossing[high] += bits
            self._split(high, self._bits[high] + bits, 1.0)
            return
        for bond in range(low + 1, high + 1):
            self._crossing[bond] += bits
            self._bits[bond] = min(self._bits[bond] + bits, self._bits[bond - 1] + self._site_bits)
        for bond in range(high, low, -1):  # an MPO passes twice, with its rank on every bond
            self._split(bond, self._bits[bond], 2.0**bits)

    def swap(self, site: int, is_free: bool = False) -> None:
        """Exchange the qubits at a site and the next. It is free if the two are open already."""
        self._exchange(site, site + 1)
        partners = self._shared[self.order[site]]
        pull = sum(bits if self.site[q] > site else -bits for q, bits in partners.items())
        self._crossing[site + 1] = self._crossing[site] + pull
        self._split(site + 1, self._bits[site + 1] + 2 * self._site_bits, 0.0 if is_free else 1.0)

    def relabel(self, first: int, second: int) -> None:
        """Do a swap gate by exchanging two qubits' names."""
        self._exchange(self.site[first], self.site[second])
        names, shared = {first: second, second: first}, self._shared
        shared[first], shared[second] = shared[second], shared[first]
        for qubit in {*shared[first], *shared[second], first, second}:
            renamed = {names.get(q, q): v for q, v in shared[qubit].items()}
            shared[qubit] = defaultdict(float, renamed)

    def load(self, bonds: Sequence[int]) -> None:
        """Note that the state is set, with the qubits in order and these bonds between them."""
        self.order.sort()
        self.site = {qubit: site for site, qubit in enumerate(self.order)}
        self._shared.clear()
        self._bits, self._crossing = [0.0] * len(self._bits), [0.0] * len(self._bits)
        for site, bond in enumerate(bonds):
            self._bits[site + 1] = self._crossing[site + 1] = bits = math.log2(bond)
            self._shared[self.order[site]][self.order[site + 1]] = bits
            self._shared[self.order[site + 1]][self.order[site]] = bits
        self.most_bits = max(self.most_bits, *self._bits)

    def _exchange(self, a: int, b: int) -> None:
        order = self.order
        order[a], order[b] = order[b], order[a]
        self.site[order[a]], self.site[order[b]] = a, b

    def _split(self, bond: int, bits: float, passes: float) -> None:
        before, after = self._bits[bond - 1], self._bits[bond + 1]
        narrow = min(before, after) + self._site_bits
        bits = self._bits[bond] = min(bits, narrow, self._crossing[bond], self._cap_bits)
        if bits > self.most_bits:
            self.most_bits = bits
        rows, columns = 2.0**before * self._dim, 2.0**after * self._dim
        self.work += passes * costs.gate(rows, columns, 2.0**bits)
