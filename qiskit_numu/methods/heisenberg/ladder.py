"""Raising the cap until a term's value is accurate enough.

A *ladder* is a series of ever better attempts on one geometry. A term has up to three: on the
circuit's own graph, on a line, and with a single dense tensor. Each bids the work of its next
attempt, and the lowest bid goes first, so a geometry that suits the circuit badly costs little.
"""

import contextlib
import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

from qiskit_numu.methods.heisenberg.accuracy import Attempt, Effort, error_of
from qiskit_numu.methods.heisenberg.crew import Crew, Order
from qiskit_numu.methods.heisenberg.geometry import Application, Geometry, along_line
from qiskit_numu.methods.heisenberg.terms import EvolvedTerm, initial_operator

_CAPS = sorted({2, *(base << k for base in (4, 6) for k in range(11))})
_GLANCE_CAP, _GLANCE_WORK = 64, 2e6
_LOW_DEGREE = 4  # up to here, the work of an attempt on the graph can be foreseen
_HIGHEST_DEGREE = 24
_DENSE_QUBITS = 13
_SLACK, _LOOSEST = 1e-5, 1e-6  # a threshold as a share of the weight that a cap drops, and at most


class Geometries:
    """The geometries of one circuit.

    Attributes:
        cap: the largest to try, if one is named.
        threshold: the one that is named, if any.
    """

    def __init__(self, graph: Geometry, cap: int | None, threshold: float | None) -> None:
        self.graph, self.cap, self.threshold = graph, cap, threshold

    @cached_property
    def line(self) -> Geometry:
        """The geometry on a line."""
        return along_line(self.graph)

    @cached_property
    def dense_work(self) -> float:
        """That of an exact attempt, with one tensor for each set of coupled qubits.

        Infinite if that would be too large.
        """
        widths = self.graph.component_sizes[self.graph.table[:, Application._fields.index("first")]]
        widest = widths.max(initial=0)
        if widest > _DENSE_QUBITS or (self.cap or math.inf) < 4 ** (widest // 2):
            return math.inf
        return float((100.0 + 4.0**widths).sum())


class Polish(NamedTuple):
    """Beyond its tolerance, a term goes on towards this error, while its work is within this."""

    error: float = math.inf
    work: float = 0.0


class Answer(NamedTuple):
    """A term's best attempt, the estimate of its error, and the work of all its attempts.

    `bid` is the work of the next attempt, if a limit has cut the term short.
    """

    attempt: Attempt
    error: float
    work: float
    bid: float = math.inf


class _Ladder:
    """`efforts` are those still to be made. A bid is multiplied by the `handicap`."""

    def __init__(
        self,
        geometry: Callable[[], Geometry],
        efforts: list[Effort],
        bid: float,
        handicap: float = 1.0,
    ) -> None:
        self.geometry, self.efforts, self.bid, self.handicap = geometry, efforts, bid, handicap
        self.attempts: list[Attempt] = []
        self._threshold = efforts[0].threshold

    def note(self, attempt: Attempt, loosest: float) -> None:
        """Take the result of the first effort, and bid for the next.

        While the cap drops much, it is wasteful to keep tiny weights on the other bonds. So the
        threshold rises with that loss, up to `loosest`.
        """
        made = self.efforts.pop(0)
        self.attempts.append(attempt)
        self.bid = attempt.work
        if not attempt.is_capped and made.cap:  # only a lower threshold can help
            lower = self._threshold = min(made.threshold * 1e-3, self._threshold)
            caps = [made.cap, *(effort.cap for effort in self.efforts)]
            self.efforts = [made._replace(cap=cap, threshold=lower) for cap in caps]
            if made.threshold <= 1e-19:  # what is left is rounding
                self.efforts = []
        elif self.efforts and made.cap:
            self.bid *= ((self.efforts[0].cap or 1) / made.cap) ** max(self.geometry().degree, 2.5)
            looser = max(self._threshold, min(_SLACK * attempt.discarded_weight, loosest))
            self.efforts[1:2] = [each._replace(threshold=looser) for each in self.efforts[1:2]]


def uncapped_effort(geometries: Geometries, evolved: EvolvedTerm, limits: Effort) -> Effort | None:
    """How to try a term on the circuit's graph in the hope that no cap binds, if that can be."""
    if len(evolved.products) > 1 or geometries.graph.degree > _HIGHEST_DEGREE:
        return None
    is_small = geometries.graph.shortest_loop < math.inf and geometries.dense_work < limits.work
    return Effort(None, 0.0, math.inf) if is_small else limits


def glance(
    crew: Crew, geometries: Geometries, evolved: EvolvedTerm, aim: float = math.inf
) -> Answer | None:
    """Answer at once if the term's light cone is so small that it needs no cap."""
    graph, aim = geometries.graph, min(aim, evolved.tolerance)
    cap = min(_GLANCE_CAP, geometries.cap or _GLANCE_CAP)
    effort = uncapped_effort(
        geometries, evolved, Effort(cap, _threshold(geometries, aim), _GLANCE_WORK)
    )
    if effort is None:
        return None
    initial = initial_operator(evolved.products, graph.starts[evolved.snapshot])
    attempt = None
    with contextlib.suppress(MemoryError):
        attempt = crew.attempt(Order(graph, initial, evolved.snapshot, effort))
    if attempt is None or attempt.is_capped:
        return None
    error = error_of([attempt], evolved.is_pauli, graph.shortest_loop)
    return Answer(attempt, error, attempt.work) if error <= aim or not attempt.scaled_loss else None


def climb(
    crew: Crew,
    geometries: Geometries,
    evolved: EvolvedTerm,
    polish: Polish,
    budget: float,
    give_up: float,
) -> Answer | None:
    """The first answer that is accurate enough, or the best that a budget of work allows, if any.

    A trial gives up sooner, but until then makes the same attempts.
    """
    best, spent, aim = None, 0.0, min(evolved.tolerance, polish.error)
    ladders = _ladders(geometries, evolved, _threshold(geometries, aim), budget)
    initial_on = cache(
        lambda geometry: initial_operator(evolved.products, geometry.starts[evolved.snapshot])
    )
    while ladders := [each for each in ladders if each.efforts and spent + each.bid <= budget]:
        ladder = min(ladders, key=lambda each: each.bid * each.handicap)
        if spent + ladder.bid > give_up:
            return best and best._replace(work=spent, bid=ladder.bid)
        geometry = ladder.geometry()
        order = Order(geometry, initial_on(geometry), evolved.snapshot, ladder.efforts[0])
        if geometry.degree > _LOW_DEGREE and order.effort.cap:  # its bid may be far too low
            order = order._replace(effort=order.effort._replace(work=4 * ladder.bid))
        try:
            attempt = crew.attempt(order)
        except MemoryError:
            if best is None and len(ladders) == 1:
                raise
            ladder.efforts = []
            continue
        if attempt is None:
            spent, ladder.bid = spent + order.effort.work, 2 * order.effort.work
            continue
        ladder.note(attempt, _LOOSEST if geometries.threshold is None else 0.0)
        spent += attempt.work
        error = error_of(ladder.attempts, evolved.is_pauli, geometry.shortest_loop)
        # A later attempt of the same ladder is the better one, even if its estimate is larger.
        is_own = best is not None and any(best.attempt is each for each in ladder.attempts)
        if best is None or error < best.error or is_own:
            best = Answer(attempt, error, spent)
        if error <= aim or not attempt.scaled_loss:
            break
        if best.error <= evolved.tolerance:
            budget = min(budget, polish.work)
    return best and best._replace(work=spent)


def _threshold(geometries: Geometries, aim: float) -> float:
    """A ladder's first. It leaves the truncating to the cap, whose effect the estimate can see."""
    if geometries.threshold is not None:
        return geometries.threshold
    lowest = 1e-12 if aim > 1e-6 else 1e-22  # below 1e-12, a gate costs far more
    return min(max(1e-4 * min(aim, 1.0) ** 2, lowest), 1e-8)


def _ladders(
    geometries: Geometries, evolved: EvolvedTerm, threshold: float, budget: float
) -> list[_Ladder]:
    graph, highest = geometries.graph, geometries.cap or _CAPS[-1]
    caps = [cap for cap in (_CAPS if highest > 8 else range(1, 7)) if cap < highest] + [highest]
    efforts = [Effort(cap, threshold, budget / 2) for cap in caps]
    if len(evolved.products) > 1:
        return [_Ladder(lambda: geometries.line, efforts, 0.0)]
    ladders = [_Ladder(lambda: graph, [Effort(None, 0.0, budget)], geometries.dense_work)]
    if graph.degree <= _HIGHEST_DEGREE:
        ladders.append(_Ladder(lambda: graph, efforts.copy(), min(_GLANCE_WORK / 8, budget / 8)))
    if not graph.is_path:  # the fewer neighbours a qubit has, the likelier the graph is to win
        handicap = 8.0 if graph.degree <= _LOW_DEGREE else 1.0
        ladders.append(_Ladder(lambda: geometries.line, efforts, min(2e7, budget / 8), handicap))
    return ladders
