"""Raising the cap until a term's value is accurate enough.

A term can be evolved on up to three geometries: the circuit's own graph, a line, and a single dense
tensor. The first two are candidates of `machinery.search`, each with a series of ever higher caps.
The dense one is exact, and so is the one in hand. A geometry that suits badly thus costs little.
"""

import contextlib
import math
import weakref
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

from qiskit_numu.machinery.interface import Monitor, Peak
from qiskit_numu.machinery.search import Candidate, Search
from qiskit_numu.methods.heisenberg.accuracy import Attempt, AttemptLimits, error_of
from qiskit_numu.methods.heisenberg.evaluator import Evaluator
from qiskit_numu.methods.heisenberg.geometry import Application, Geometry, along_line
from qiskit_numu.methods.heisenberg.terms import EvolvedTerm, InitialOperator, initial_operator

_CAPS = sorted({2, *(base << k for base in (4, 6) for k in range(11))})
_UNCAPPED_BOND, _UNCAPPED_WORK = 64, 2e6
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


class Request(NamedTuple):
    """The arguments of `Evaluator.value`."""

    geometry: Geometry
    initial: InitialOperator
    snapshot: int
    limits: AttemptLimits


Known = dict[tuple[Geometry, AttemptLimits], Attempt | None]


class Attempter:
    """Makes attempts within the memory of a batch, and reports its progress.

    Attributes:
        done: what to tell the monitor.
        known: the attempts of the present term that need not be made again.
    """

    def __init__(self, monitor: Monitor) -> None:
        self.done, self._monitor, self._peak = 0.0, monitor, 1
        self.known: Known = {}
        self._bytes = [0, 0]  # of the evaluator, and of a gradient's recorder
        attempter = weakref.proxy(self)  # in a cycle, the buffers would outlive the batch
        self.evaluator = Evaluator(
            lambda n: attempter.reserve(n, 0), lambda bond: attempter.report(bond)
        )

    def report(self, bond: int = 1) -> None:
        """Tell the monitor, which may end the batch."""
        self._peak = max(self._peak, bond)
        self._monitor.report(self.done, Peak(self._peak, "bond"))

    def attempt(self, request: Request) -> Attempt | None:
        """Make an attempt, unless that has been done already."""
        if (request.geometry, request.limits) not in self.known:
            self.known[request.geometry, request.limits] = self.evaluator.value(*request)
        return self.known[request.geometry, request.limits]

    def reserve(self, size: int, holder: int = 1) -> None:
        """Let a recorder, or the evaluator, hold so many bytes."""
        self._monitor.reserve(self._bytes[1 - holder] + size)
        self._bytes[holder] = size


class Refinement(NamedTuple):
    """Beyond its tolerance, a term goes on towards this error, while its work is within this."""

    error: float = math.inf
    work: float = 0.0


class Answer(NamedTuple):
    """A term's best attempt, the estimate of its error, and the work of all its attempts.

    `next_work` is the work of the next attempt, if a limit has cut the term short.
    """

    attempt: Attempt
    error: float
    work: float
    next_work: float = math.inf


class _GeometryCandidate(Candidate):
    """A geometry with the limits of the attempts still to be made on it, and a penalty on those."""

    def __init__(
        self,
        geometry: Callable[[], Geometry],
        coming: list[AttemptLimits],
        next_work: float,
        handicap: float = 1.0,
    ) -> None:
        self.geometry = geometry
        self.coming = coming
        self.next_work = next_work
        self.delay = handicap
        self.attempts: list[Attempt] = []
        self._threshold = coming[0].threshold

    def appraise(self) -> "_GeometryCandidate":
        """Bring the figures that the search compares up to date. An exact attempt suffices."""
        if self.coming[0].cap is None:
            self.cost = self.next_work
        else:
            self.step, self.expected = self.next_work, self.next_work * self.delay
        return self

    def note(self, attempt: Attempt, loosest: float) -> None:
        """Take the result of the first attempt, and estimate the work of the next.

        While the cap drops much, it is wasteful to keep tiny weights on the other bonds. So the
        threshold rises with that loss, up to `loosest`.
        """
        made = self.coming.pop(0)
        self.attempts.append(attempt)
        self.next_work, self.spent = attempt.work, self.spent + attempt.work
        if not attempt.is_capped and made.cap:  # only a lower threshold can help
            lower = self._threshold = min(made.threshold * 1e-3, self._threshold)
            caps = [made.cap, *(limits.cap for limits in self.coming)]
            self.coming = [made._replace(cap=cap, threshold=lower) for cap in caps]
            if made.threshold <= 1e-19:  # what is left is rounding
                self.coming = []
        elif self.coming and made.cap:
            growth = (self.coming[0].cap or 1) / made.cap
            self.next_work *= growth ** max(self.geometry().degree, 2.5)
            looser = max(self._threshold, min(_SLACK * attempt.discarded_weight, loosest))
            self.coming[1:2] = [each._replace(threshold=looser) for each in self.coming[1:2]]


def uncapped_limits(
    geometries: Geometries, evolved: EvolvedTerm, most: AttemptLimits
) -> AttemptLimits | None:
    """How to try a term on the circuit's graph in the hope that no cap binds, if that can be."""
    if len(evolved.products) > 1 or geometries.graph.degree > _HIGHEST_DEGREE:
        return None
    is_small = geometries.graph.shortest_loop < math.inf and geometries.dense_work < most.work
    return AttemptLimits(None, 0.0, math.inf) if is_small else most


def answer_uncapped(
    attempter: Attempter, geometries: Geometries, evolved: EvolvedTerm, aim: float = math.inf
) -> Answer | None:
    """Answer at once if the term's light cone is so small that it needs no cap."""
    graph, aim = geometries.graph, min(aim, evolved.tolerance)
    cap = min(_UNCAPPED_BOND, geometries.cap or _UNCAPPED_BOND)
    first = AttemptLimits(cap, _threshold(geometries, aim), _UNCAPPED_WORK)
    limits = uncapped_limits(geometries, evolved, first)
    if limits is None:
        return None
    initial = initial_operator(evolved.products, graph.starts[evolved.snapshot])
    attempt = None
    with contextlib.suppress(MemoryError):
        attempt = attempter.attempt(Request(graph, initial, evolved.snapshot, limits))
    if attempt is None or attempt.is_capped:
        return None
    error = error_of([attempt], evolved.is_pauli, graph.shortest_loop)
    return Answer(attempt, error, attempt.work) if error <= aim or not attempt.scaled_loss else None


def converge(
    attempter: Attempter,
    geometries: Geometries,
    evolved: EvolvedTerm,
    refinement: Refinement,
    budget: float,
    give_up: float,
) -> Answer | None:
    """The first answer that is accurate enough, or the best that a budget of work allows, if any.

    A trial gives up sooner, but until then makes the same attempts.
    """
    best, spent, aim = None, 0.0, min(evolved.tolerance, refinement.error)
    candidates = _candidates(geometries, evolved, _threshold(geometries, aim), budget)
    products, snapshot = evolved.products, evolved.snapshot
    initial_on = cache(lambda geometry: initial_operator(products, geometry.starts[snapshot]))
    search = Search()
    while candidates := [
        c.appraise() for c in candidates if c.coming and spent + c.next_work <= budget
    ]:
        candidate = search.next_try(candidates) or min(candidates, key=lambda each: each.cost)
        if spent + candidate.next_work > give_up:
            return best and best._replace(work=spent, next_work=candidate.next_work)
        geometry = candidate.geometry()
        request = Request(geometry, initial_on(geometry), evolved.snapshot, candidate.coming[0])
        if geometry.degree > _LOW_DEGREE and request.limits.cap:  # its work may be far too low
            request = request._replace(limits=request.limits._replace(work=4 * candidate.next_work))
        try:
            attempt = attempter.attempt(request)
        except MemoryError:
            if best is None and len(candidates) == 1:
                raise
            candidate.coming = []
            continue
        if attempt is None:
            spent, candidate.next_work = spent + request.limits.work, 2 * request.limits.work
            continue
        candidate.note(attempt, _LOOSEST if geometries.threshold is None else 0.0)
        spent += attempt.work
        error = error_of(candidate.attempts, evolved.is_pauli, geometry.shortest_loop)
        # A later attempt on the same geometry is better, even if its estimate is larger.
        is_own = best is not None and any(best.attempt is each for each in candidate.attempts)
        if best is None or error < best.error or is_own:
            best = Answer(attempt, error, spent)
        if error <= aim or not attempt.scaled_loss:
            break
        if best.error <= evolved.tolerance:
            budget = min(budget, refinement.work)
    return best and best._replace(work=spent)


def _threshold(geometries: Geometries, aim: float) -> float:
    """The first on a geometry. It leaves truncation to the cap, whose effect can be estimated."""
    if geometries.threshold is not None:
        return geometries.threshold
    lowest = 1e-12 if aim > 1e-6 else 1e-22  # below 1e-12, a gate costs far more
    return min(max(1e-4 * min(aim, 1.0) ** 2, lowest), 1e-8)


def _candidates(
    geometries: Geometries, evolved: EvolvedTerm, threshold: float, budget: float
) -> list[_GeometryCandidate]:
    graph, highest = geometries.graph, geometries.cap or _CAPS[-1]
    caps = [cap for cap in (_CAPS if highest > 8 else range(1, 7)) if cap < highest] + [highest]
    coming = [AttemptLimits(cap, threshold, budget / 2) for cap in caps]
    if len(evolved.products) > 1:
        return [_GeometryCandidate(lambda: geometries.line, coming, 0.0)]
    exact = AttemptLimits(None, 0.0, budget)
    candidates = [_GeometryCandidate(lambda: graph, [exact], geometries.dense_work)]
    if graph.degree <= _HIGHEST_DEGREE:
        graph_work = min(_UNCAPPED_WORK / 8, budget / 8)
        candidates.append(_GeometryCandidate(lambda: graph, coming.copy(), graph_work))
    if not graph.is_path:  # the fewer neighbours a qubit has, the likelier the graph is to win
        handicap = 8.0 if graph.degree <= _LOW_DEGREE else 1.0
        line_work = min(2e7, budget / 8)
        candidates.append(_GeometryCandidate(lambda: geometries.line, coming, line_work, handicap))
    return candidates
