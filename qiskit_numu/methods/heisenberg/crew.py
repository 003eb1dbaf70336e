"""Making attempts for one batch, and remembering them."""

import weakref
from typing import NamedTuple

from qiskit_numu.machinery.interface import Monitor, Peak
from qiskit_numu.methods.heisenberg.accuracy import Attempt, Effort
from qiskit_numu.methods.heisenberg.evaluator import Evaluator
from qiskit_numu.methods.heisenberg.geometry import Geometry
from qiskit_numu.methods.heisenberg.terms import InitialOperator


class Order(NamedTuple):
    """The arguments of `Evaluator.value`."""

    geometry: Geometry
    initial: InitialOperator
    snapshot: int
    effort: Effort


Known = dict[tuple[Geometry, Effort], Attempt | None]


class Crew:
    """Makes attempts within the memory of a batch, and reports its progress.

    Attributes:
        done: what to tell the monitor.
        known: the attempts of the present term that need not be made again.
    """

    def __init__(self, monitor: Monitor) -> None:
        self.done, self._monitor, self._peak = 0.0, monitor, 1
        self.known: Known = {}
        self._bytes = [0, 0]  # of the evaluator, and of a gradient's recorder
        crew = weakref.proxy(self)  # in a cycle, the buffers would outlive the batch
        self.evaluator = Evaluator(lambda n: crew.reserve(n, 0), lambda bond: crew.report(bond))

    def report(self, bond: int = 1) -> None:
        """Tell the monitor, which may end the batch."""
        self._peak = max(self._peak, bond)
        self._monitor.report(self.done, Peak(self._peak, "bond"))

    def attempt(self, order: Order) -> Attempt | None:
        """Carry out an order, unless that has been done already."""
        if (order.geometry, order.effort) not in self.known:
            self.known[order.geometry, order.effort] = self.evaluator.value(*order)
        return self.known[order.geometry, order.effort]

    def reserve(self, size: int, holder: int = 1) -> None:
        """Let a recorder, or the evaluator, hold so many bytes."""
        self._monitor.reserve(self._bytes[1 - holder] + size)
        self._bytes[holder] = size
