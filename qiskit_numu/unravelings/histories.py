"""Shared histories: trajectories with the same outcomes so far are one group with one state.

When a group disagrees on an outcome, a copy of the state waits on a stack with the larger part,
and the smaller part goes on. Both run the step again and draw the same numbers. So the
stack is at most log2(trajectories) deep, and no result depends on who shared with whom.

The state is whatever struct has registered the three kernels that copy it.

Counter-based random numbers: a draw depends only on a key, a stream and its position there.

The mixing function and its increment are those of SplitMix64 (Steele, Lea and Flood, 2014).
"""

from typing import Any

import numpy as np

from qiskit_numu.jit.buffers import ByteBuffer, take
from qiskit_numu.jit.kernels import by_struct, inlined, kernel
from qiskit_numu.jit.status import AGAIN, GROW
from qiskit_numu.jit.structs import (
    Bytes,
    Floats,
    Ints,
    Struct,
    as_bytes,
    copy,
    copy_structs,
    item_bytes,
)
from qiskit_numu.linalg.workspace import Meter, loop_cost

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inlined
def _word(stream: int, position: int) -> np.uint64:
    z = np.uint64(stream) + np.uint64(position + 1) * _INCREMENT
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inlined
def trajectory_stream(key: int, trajectory: int) -> int:
    """The stream that a trajectory draws its outcomes from."""
    return int(np.int64(_word(key, 2 * trajectory)))


@inlined
def shot_stream(key: int, shot: int) -> int:
    """The stream that a shot draws its terminal measurements from."""
    return int(np.int64(_word(key, 2 * shot + 1)))


@inlined
def uniform(stream: int, position: int) -> float:
    """A number in [0, 1)."""
    return float(np.int64(_word(stream, position) >> np.uint64(11))) * 2.0**-53


_IMPOSSIBLE = 1e-14  # an exact program leaves out branches that are less likely


class Group(Struct):
    """The trajectories `members[first:last]`, and how far they have come."""

    first: int
    last: int
    position: int  # in the program
    draws: int
    loops: int
    angles: int  # how many are recorded
    floor: int  # exact programs: the first outcome here that is still to be followed
    probability: float  # exact programs: that of this branch
    packed: int  # where on the stack its state is, while it waits


class Histories(Struct):
    """Row 0 of `groups` and `bits` is being evolved, and rows 1 to `depth` wait."""

    meter: Meter
    key: int
    offset: int  # a member's number in the experiment, less that in the batch
    follows_all_branches: int
    members: Ints
    streams: Ints  # by position in `members`
    numbers: Floats  # likewise: the latest draws
    num_bits: int
    depth: int
    groups: Group
    bits: Bytes
    stack: ByteBuffer  # the waiting states, one after another
    stack_used: int
    stack_wanted: int  # the capacity asked for with GROW


@by_struct
def state_bytes(state: Any) -> Any:
    """The size of a copy of the state."""


@by_struct
def pack_state(state: Any, out: Bytes) -> None:
    """Write a copy of the state."""


@by_struct
def unpack_state(state: Any, packed: Bytes) -> None:
    """Go back to a state that was packed."""


@inlined
def copy_part(packed: Bytes, part: Any, count: int, is_packing: bool) -> Bytes:
    """Copy so many elements or structs to a packed state, or back. Returns what follows them."""
    size = count * item_bytes(part)
    if is_packing:
        copy(packed, as_bytes(part), size)
    else:
        copy(as_bytes(part), packed, size)
    return packed[size:]


@kernel
def choose(histories: Histories, state: Any, probabilities: Floats, count: int) -> int:
    """Return the group's outcome, or minus the status to stop the step with."""
    group = histories.groups
    lowest, highest = _draw(histories)
    if histories.follows_all_branches:
        return _follow_next(histories, state, probabilities, count)
    outcome, boundary = locate(probabilities, count, lowest)
    if highest < boundary:
        group.draws += 1
        return outcome
    return _fork(histories, state, boundary)


@kernel
def foresee_quiet(histories: Histories, state: Any, chances: Floats, count: int) -> int:
    """Whether each of the next draws would be below its chance, or minus the status to stop with.

    If so, those draws are used up.
    """
    group, quiet = histories.groups, 0
    _open_streams(histories)
    for i in range(group.first, group.last):
        is_quiet, stream = True, histories.streams[i]
        for k in range(count):
            is_quiet &= uniform(stream, group.draws + k) < chances[k]
        histories.numbers[i] = not is_quiet
        quiet += is_quiet
    histories.meter.work += loop_cost(count * (group.last - group.first))
    if 0 < quiet < group.last - group.first:
        return _fork(histories, state, 0.5)
    group.draws += count * (quiet > 0)
    return int(quiet > 0)


@kernel
def _fork(histories: Histories, state: Any, boundary: float) -> int:
    """Divide the group by its `numbers`. The smaller part goes on, and runs the step again."""
    if not _push(histories, state):
        return -GROW
    group = histories.groups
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


@inlined
def _open_streams(histories: Histories) -> None:
    group = histories.groups
    for i in range(group.first, group.last if group.draws == 0 else 0):
        number = histories.offset + histories.members[i]
        histories.streams[i] = trajectory_stream(histories.key, number)


@kernel
def _draw(histories: Histories) -> tuple[float, float]:
    group, streams, numbers = histories.groups, histories.streams, histories.numbers
    first, last, position = group.first, group.last, group.draws
    _open_streams(histories)
    lowest, highest = 1.0, 0.0
    for i in range(first, last):
        numbers[i] = uniform(streams[i], position)
        lowest, highest = min(lowest, numbers[i]), max(highest, numbers[i])
    histories.meter.work += loop_cost(last - first)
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
def _follow_next(histories: Histories, state: Any, probabilities: Floats, count: int) -> int:
    """Take the first possible outcome that is left, even if no member drew it."""
    group, outcome, boundary, has_more = histories.groups, -1, 0.0, False
    for k in range(count):
        if outcome >= 0:
            has_more |= probabilities[k] > _IMPOSSIBLE
        else:
            boundary += probabilities[k]
            outcome = k if k >= group.floor and probabilities[k] > _IMPOSSIBLE else -1
    if has_more:
        if not _push(histories, state):
            return -GROW
        waiting = group[histories.depth]
        group.last = waiting.first = _partition(histories, boundary)
        waiting.floor = outcome + 1
    group.floor = 0
    group.draws += 1
    group.probability *= probabilities[outcome]
    return outcome


@kernel
def _push(histories: Histories, state: Any) -> bool:
    depth, size = histories.depth + 1, state_bytes(state)
    histories.stack_wanted = histories.stack_used + size
    if histories.stack_wanted > len(histories.stack):
        return False
    pack_state(state, take(histories.stack[histories.stack_used :], size))
    copy_structs(histories.groups[depth], histories.groups, 1)
    copy(histories.bits[depth * histories.num_bits :], histories.bits, histories.num_bits)
    histories.groups[depth].packed = histories.stack_used
    histories.meter.work += loop_cost(size / 32)
    histories.depth, histories.stack_used = depth, histories.stack_wanted
    return True


@kernel
def pop(histories: Histories, state: Any) -> None:
    """Take up the group that has waited the shortest."""
    depth = histories.depth
    copy_structs(histories.groups, histories.groups[depth], 1)
    copy(histories.bits, histories.bits[depth * histories.num_bits :], histories.num_bits)
    start, end = histories.groups.packed, histories.stack_used
    histories.depth, histories.stack_used = depth - 1, start
    unpack_state(state, take(histories.stack[start:], end - start))
