"""Shared histories: trajectories with the same outcomes so far are one group with one state.

When a group disagrees on an outcome, a copy of the state waits on a stack with the larger part,
and the smaller part goes on. Both run the instruction again and draw the same numbers. So the
stack is at most log2(trajectories) deep, and no result depends on who shared with whom.
"""

from qiskit_numu.engine.chain import (
    AGAIN,
    GROW,
    Centre,
    Chain,
    Ledger,
    Site,
    pack_state,
    state_size,
    unpack_state,
)
from qiskit_numu.engine.jit import kernel
from qiskit_numu.engine.records import Bytes, Floats, Ints, Record, Scalars, copy, copy_records
from qiskit_numu.engine.streams import trajectory_stream, uniform

_IMPOSSIBLE = 1e-14  # an exact program leaves out branches that are less likely


class Group(Record):
    """The trajectories `members[first:last]`, and how far they have come."""

    first: int
    last: int
    position: int  # in the program
    draws: int
    loops: int
    angles: int  # how many are recorded
    floor: int  # exact programs: the first outcome here that is still to be followed
    probability: float  # exact programs: that of this branch


class Histories(Record):
    """Row 0 of `groups` and `bits` is being evolved, and rows 1 to `depth` wait."""

    chain: Chain
    key: int
    offset: int  # a member's number in the experiment, less that in the batch
    exact: int
    members: Ints
    streams: Ints  # by position in `members`
    numbers: Floats  # likewise: the latest draws
    num_bits: int
    depth: int
    groups: Group
    bits: Bytes
    centres: Centre
    ledgers: Ledger
    sites: Site
    stack: Scalars
    stack_used: int
    stack_capacity: int


@kernel
def choose(histories: Histories, probabilities: Floats, count: int) -> int:
    """Return the group's outcome, or minus the status to stop the instruction with."""
    group = histories.groups
    lowest, highest = _draw(histories)
    if histories.exact:
        return _follow_next(histories, probabilities, count)
    outcome, boundary = locate(probabilities, count, lowest)
    if highest < boundary:
        group.draws += 1
        return outcome
    if not _push(histories):
        return -GROW
    middle, waiting = _partition(histories, boundary), group[histories.depth]
    if middle - group.first <= group.last - middle:
        group.last = waiting.first = middle
    else:
        group.first = waiting.last = middle
    return -AGAIN


@kernel
def locate(probabilities: Floats, count: int, number: float) -> tuple[int, float]:
    """The outcome that a uniform number picks, and the least number that picks a later one."""
    total, likeliest = 0.0, 0
    for outcome in range(count):
        total += probabilities[outcome]
        if number < total:
            return outcome, total
        if probabilities[outcome] > probabilities[likeliest]:
            likeliest = outcome
    return likeliest, 1.0  # rounding left the sum short of the number


@kernel
def _draw(histories: Histories) -> tuple[float, float]:
    group, streams, numbers = histories.groups, histories.streams, histories.numbers
    first, last, position = group.first, group.last, group.draws
    if position == 0:
        for i in range(first, last):
            streams[i] = trajectory_stream(histories.key, histories.offset + histories.members[i])
    lowest, highest = 1.0, 0.0
    for i in range(first, last):
        numbers[i] = uniform(streams[i], position)
        lowest, highest = min(lowest, numbers[i]), max(highest, numbers[i])
    histories.chain.space.work += 20.0 + 2.0 * (last - first)
    return lowest, highest


@kernel
def _partition(histories: Histories, boundary: float) -> int:
    """Put the members that drew less than the boundary first, and return where they end."""
    members, streams, middle = histories.members, histories.streams, histories.groups.first
    for i in range(middle, histories.groups.last):
        if histories.numbers[i] < boundary:
            members[i], members[middle] = members[middle], members[i]
            streams[i], streams[middle] = streams[middle], streams[i]
            middle += 1
    return middle


@kernel
def _follow_next(histories: Histories, probabilities: Floats, count: int) -> int:
    """Take the first possible outcome that is left, even if no member drew it."""
    group, outcome, boundary, has_more = histories.groups, -1, 0.0, False
    for k in range(count):
        if outcome >= 0:
            has_more |= probabilities[k] > _IMPOSSIBLE
        else:
            boundary += probabilities[k]
            outcome = k if k >= group.floor and probabilities[k] > _IMPOSSIBLE else -1
    if has_more:
        if not _push(histories):
            return -GROW
        waiting = group[histories.depth]
        group.last = waiting.first = _partition(histories, boundary)
        waiting.floor = outcome + 1
    group.floor = 0
    group.draws += 1
    group.probability *= probabilities[outcome]
    return outcome


@kernel
def _push(histories: Histories) -> bool:
    chain, depth = histories.chain, histories.depth + 1
    chain.needs.stack = histories.stack_used + state_size(chain.centre)
    if chain.needs.stack > histories.stack_capacity:
        return False
    pack_state(histories.stack[histories.stack_used :], chain)
    copy_records(histories.groups[depth], histories.groups, 1)
    copy_records(histories.centres[depth], chain.centre, 1)
    copy_records(histories.ledgers[depth], chain.ledger, 1)
    copy_records(histories.sites[depth * chain.num_sites], chain.sites, chain.num_sites)
    copy(histories.bits[depth * histories.num_bits :], histories.bits, histories.num_bits)
    chain.space.work += 100.0 + state_size(chain.centre)
    histories.depth, histories.stack_used = depth, chain.needs.stack
    return True


@kernel
def pop(histories: Histories) -> None:
    """Take up the group that has waited the shortest."""
    chain, depth = histories.chain, histories.depth
    copy_records(histories.groups, histories.groups[depth], 1)
    copy_records(chain.centre, histories.centres[depth], 1)
    copy_records(chain.ledger, histories.ledgers[depth], 1)
    copy_records(chain.sites, histories.sites[depth * chain.num_sites], chain.num_sites)
    copy(histories.bits, histories.bits[depth * histories.num_bits :], histories.num_bits)
    histories.depth -= 1
    histories.stack_used -= state_size(chain.centre)
    unpack_state(chain, histories.stack[histories.stack_used :])
