"""Scheduling fans: runs of gates between one qubit, the *hub*, and many others.

The hub is swapped along the chain past its partners, and then back. That at most doubles a pure
state's bonds on the way, whatever the gates and their noise. Fans that are begun together, or hubs
that stay away, can raise the bonds far above those of the result.
"""

from collections.abc import Sequence

import numpy as np

from qiskit_numu.machinery.interpreter.fusion import FusedGate
from qiskit_numu.machinery.interpreter.representations import Map
from qiskit_numu.methods.mps.compile.scheduling import Scheduler
from qiskit_numu.threads.stopping import stoppable

_FEWEST = 3  # gates in a fan


class FanScheduler(Scheduler):
    """Emits bundles in the order written, except that it finishes a fan once it has begun."""

    _hub: int | None = None

    def run(self, bundles: Sequence[FusedGate]) -> None:
        self.expect(bundles)
        done: set[FusedGate] = set()
        for bundle in stoppable(bundles):
            if bundle in done:
                continue
            hub = max(bundle.qubits, key=lambda qubit: len(self._fan(qubit)))
            fan, home = self._fan(hub), self.layout.site[hub]
            self._hub = hub if len(fan) >= _FEWEST else None
            for each in [bundle] if self._hub is None else self._in_order(fan, hub):
                for qubit in each.qubits:
                    self._queues[qubit].remove(each)
                self._emit(each)
                done.add(each)
            if self._hub is not None:
                self._move(hub, home)

    def _fan(self, hub: int) -> list[FusedGate]:
        """The hub's next bundles on two qubits, as far as each is its partner's next one too."""
        fan = []
        for bundle in self._queues[hub]:
            if len(bundle.qubits) != 2 or self._queues[sum(bundle.qubits) - hub][0] is not bundle:
                break
            fan.append(bundle)
        return fan

    def _in_order(self, fan: list[FusedGate], hub: int) -> list[FusedGate]:
        """Along the chain, if they commute. The first and last may hold other gates on the hub."""
        first, *inner, last = fan
        site = self.layout.site
        along = sorted(inner, key=lambda bundle: site[sum(bundle.qubits) - hub])
        if inner in (along, along[::-1]) or not _commute(inner, hub):
            return fan
        return [first, *along, last]

    def _choose_anchor(self, left: int, right: int) -> int:
        if self._hub is None:
            return super()._choose_anchor(left, right)
        return int(left == self._hub)


def _commute(bundles: list[FusedGate], hub: int) -> bool:
    """Maps commute if their parts on the hub do. A generic mixture stands for each one's parts."""
    parts: list[np.ndarray] = []
    for bundle in bundles:
        action, *others = bundle.actions
        if others or type(action) is not Map or callable(action.matrix):
            return False
        dim = round(len(action.matrix) ** 0.5)
        weights = np.sqrt(np.arange(dim * dim) + np.pi + len(parts)).reshape(dim, dim)
        recipe = "aibj,ab->ij" if action.qubits[0] == hub else "iajb,ab->ij"
        parts.append(np.einsum(recipe, action.matrix.reshape((dim,) * 4), np.sin(7 * weights)))
    stack = np.array(parts)
    return all(abs(part @ stack - stack @ part).max() < 1e-13 for part in stack)
