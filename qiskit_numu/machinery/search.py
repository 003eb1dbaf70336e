"""The search for the cheapest way to finish a job. It chooses methods, unravelings and caps.

Nothing is forecast that cannot be known. A candidate states the work that is known to suffice, if
any, and the work of its next *try*: building its program, or a run under a cap or a limit of work.
The cheapest sufficient candidate is kept in hand. Tries go on while they might find a cheaper one:

- The *favourite* is the candidate that is expected to finish soonest, if that is clearly sooner
  than the one in hand. It may go on trying.
- All others together get a fixed share of the work that the job is known to take.

A try costs at most a few times the one before it, so the work that is wasted is a bounded multiple
of the best candidate's. All work is counted, not timed, so no clock has a say in the choice.
"""

import math
from collections.abc import Iterable
from typing import TypeVar

SHARE = 0.2  # of the work that a job is known to take, for the tries of all but the favourite
_MARGIN = 2.0  # how many times sooner a favourite must be expected to finish
_MOST_DOUBT = 4.0  # a candidate that looks hopeless waits at most so many times as long for a try


class Candidate:
    """One way to finish a job. All its figures are work, times any penalty on its result.

    Attributes:
        cost: what is known to suffice; infinite if nothing is.
        expected, least: a guess at what finishing will take, and a lower bound on that.
        step: what its next try should take; infinite if it has nothing more to learn.
        spent: what its tries have taken so far.
        delay: a factor on the tries of a candidate that seldom wins.
    """

    cost = expected = step = math.inf
    least = spent = 0.0
    delay = 1.0

    @property
    def building(self) -> float:
        """The part of `step` that its run would need in any case."""
        return 0.0

    @property
    def stake(self) -> float:
        """The work that tries are weighed against, while this is the candidate in hand."""
        return self.cost


Own = TypeVar("Own", bound=Candidate)


class Search:
    """Decides whose try comes next.

    Attributes:
        favourite: that of the latest decision, or None.
    """

    def __init__(self) -> None:
        self.favourite: Candidate | None = None
        self._on_rivals = 0.0
        self._trying: tuple[Candidate, float] | None = None  # a rival, and its work before the try

    def _expected(self, candidate: Candidate) -> float:
        """The favourite stays so until another is clearly better, or two alike would take turns."""
        return candidate.expected / (_MARGIN if candidate is self.favourite else 1.0)

    def next_try(self, candidates: Iterable[Own], budget: float = math.inf) -> Own | None:
        """The candidate to try, or None if the one in hand should run. `budget` is what is left."""
        if self._trying is not None:
            self._on_rivals += self._trying[0].spent - self._trying[1]
        everyone = list(candidates)
        in_hand = min(everyone, key=lambda each: each.cost, default=Candidate())
        hopeful = [each for each in everyone if each.step < budget and each.least < in_hand.cost]
        favourite = min(hopeful, key=self._expected, default=None)
        if favourite is not None and favourite.expected < min(in_hand.cost / _MARGIN, budget):
            best, stake = favourite.expected, max(favourite.least, favourite.spent + favourite.step)
        else:
            favourite, best, stake = None, in_hand.cost, min(in_hand.stake, budget)

        def doubt(each: Own) -> float:
            is_behind = each is not favourite and best < each.expected < math.inf
            decades = math.log10(each.expected / best) if is_behind else 0.0
            return each.delay * min(1 + decades, _MOST_DOUBT)

        def needed(each: Own) -> float:
            return each.building if each is in_hand and favourite is None else 0.0

        left = SHARE * stake - self._on_rivals

        def is_allowed(each: Own) -> bool:
            """One that nothing is known of yet is held against the best guess instead."""
            is_unknown = each.expected == math.inf and favourite is not None
            room = max(left, SHARE * min(best, budget)) if is_unknown else left
            return each is favourite or doubt(each) * (each.step - needed(each)) <= room

        chosen = min(
            filter(is_allowed, hopeful),
            key=lambda each: doubt(each) * (each.spent + each.step - needed(each)),
            default=None,
        )
        self.favourite = favourite
        self._trying = None
        if chosen is not None and chosen is not favourite:
            self._trying = chosen, chosen.spent + needed(chosen)
        return chosen
