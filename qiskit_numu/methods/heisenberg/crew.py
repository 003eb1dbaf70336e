"""The threads of one batch: while a ladder waits for an attempt, others make the next ones."""

import functools
import threading
import weakref
from concurrent.futures import Future, wait
from typing import NamedTuple

from qiskit_numu.machinery.interface import Monitor, Peak
from qiskit_numu.methods.heisenberg.accuracy import Attempt, Effort
from qiskit_numu.methods.heisenberg.evaluator import Evaluator
from qiskit_numu.methods.heisenberg.geometry import Route
from qiskit_numu.methods.heisenberg.terms import Seed
from qiskit_numu.threads.pool import submit


class Order(NamedTuple):
    """The arguments of `Evaluator.value`."""

    route: Route
    seed: Seed
    snapshot: int
    effort: Effort


Known = dict[tuple[Route, Effort], Attempt | None]


class _Unwanted(Exception):
    pass


def _work_ahead(evaluator: Evaluator, order: Order, idle: list[Evaluator]) -> Attempt | None:
    try:
        return evaluator.value(*order)
    finally:
        idle.append(evaluator)


class Crew:
    """Makes attempts. They come out the same, whichever thread makes them.

    Attributes:
        done: what to tell the monitor.
        known: the attempts of the present strand that need not be made again.
    """

    def __init__(self, monitor: Monitor, has_spare_core: bool) -> None:
        self.done, self._monitor, self._peak = 0.0, monitor, 1
        self.known: Known = {}
        self._bytes = [0, 0, 0]  # of this thread's evaluator, and of the two that work ahead
        crew = weakref.proxy(self)  # in a cycle, the buffers would outlive the batch
        self.evaluator = Evaluator(lambda n: crew._reserve(0, n), lambda bond: crew.report(bond))
        self._has_spare_core = has_spare_core
        self._ahead: dict[tuple[Route, Effort], Future[Attempt | None]] = {}
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._idle: list[Evaluator] | None = None  # the two, once they are made, unless at work

    def report(self, bond: int = 1) -> None:
        """Tell the monitor, which may end the batch."""
        self._peak = max(self._peak, bond)
        self._monitor.report(self.done, Peak(self._peak, "bond"))

    def attempt(self, order: Order, following: Order | None = None) -> Attempt | None:
        """Carry out an order. With a core to spare, begin on the one that will probably follow."""
        if (order.route, order.effort) not in self.known:
            self.known[order.route, order.effort] = self._attempt(order, following)
        return self.known[order.route, order.effort]

    def _attempt(self, order: Order, following: Order | None) -> Attempt | None:
        if following is not None and self._has_spare_core:
            self._begin(following)
        future = self._ahead.get((order.route, order.effort))
        while future is not None and not wait([future], timeout=0.05).done:
            self.report()
        if future is not None and future.exception() is None:
            return future.result()
        if future is not None:  # for lack of memory
            self._work_alone()
        try:
            return self.evaluator.value(*order)
        except MemoryError:
            if self._idle is None:
                raise
        self._work_alone()
        return self.evaluator.value(*order)

    def rest(self) -> None:
        """Drop the attempts that were begun ahead, and free their memory."""
        if self._idle is not None:
            self._stop.set()
            wait(self._ahead.values())
            self._stop.clear()
            for key, future in self._ahead.items():
                if future.exception() is None:
                    self.known[key] = future.result()
            self._ahead, self._idle, self._bytes[1:] = {}, None, (0, 0)

    def _work_alone(self) -> None:
        self.rest()
        self._has_spare_core = False

    def _begin(self, order: Order) -> None:
        if self._idle is None:
            self._idle = [self._helper(1), self._helper(2)]
        if self._idle and (order.route, order.effort) not in self._ahead:
            work = functools.partial(_work_ahead, self._idle.pop(), order, self._idle)
            self._ahead[order.route, order.effort] = submit(work)

    def _helper(self, number: int) -> Evaluator:
        def check(_: int) -> None:
            if self._stop.is_set():
                raise _Unwanted

        return Evaluator(lambda size: self._reserve(number, size), check, stretch=2e6)

    def reserve_beside(self, size: int) -> None:
        """Reserve the bytes of one more evaluator, for a crew that has no spare core."""
        self._reserve(1, size)

    def _reserve(self, number: int, size: int) -> None:
        with self._lock:
            self._monitor.reserve(sum(self._bytes) - self._bytes[number] + size)
            self._bytes[number] = size
