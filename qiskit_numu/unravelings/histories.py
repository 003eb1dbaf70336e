"""Drawing outcomes for many trajectories at once, which share a state until their outcomes differ.

Trajectories with the same outcomes so far are one *group* with one state. When a group disagrees on
an outcome, it forks: the larger part waits on a stack with a copy of the state, and the smaller
part goes on. So the stack is at most log2(trajectories) deep. The state is any struct that has
registered `state_bytes`, `pack_state` and `unpack_state`.

Random numbers are counter-based, by SplitMix64 (Steele, Lea and Flood, 2014): a draw depends only
on the experiment's key, the trajectory or shot, and how many draws came before. After a fork both
parts run the step again and see the same numbers, so no result depends on who shared with whom.

With `follows_all_branches`, every possible outcome is followed, even one that no trajectory drew,
and each branch carries its probability. That gives exact averages.
"""

from typing import Any

import numpy as np

from qiskit_numu.jit import structs
from qiskit_numu.jit.kernels import AGAIN, GROW, by_struct, inlined, kernel
from qiskit_numu.jit.structs import ByteBuffer, Bytes, Floats, Ints, Struct
from qiskit_numu.linalg.workspace import Meter, loop_cost

_IMPOSSIBLE = 1e-14  # `follows_all_branches` leaves out outcomes that are less likely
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


class Group(Struct):
    """The trajectories `members[first:last]`, and how far they have come."""

    first: int
    last: int
    position: int  # in the program
    draws: int  # how many random numbers each member has used
    loops: int  # backward jumps taken
    logged: int  # how many of its draws the machine has logged
    floor: int  # if all branches are followed: the first outcome of this step still to follow
    probability: float  # if all branches are followed: the probability of this one
    packed: int  # where on the stack its state is, while it waits


class Histories(Struct):
    """Row 0 of `groups` and `bits` is being evolved, and rows 1 to `depth` wait."""

    meter: Meter
    key: int
    offset: int  # added to a member's number in the batch, gives its number in the experiment
    follows_all_branches: int
    members: Ints
    streams: Ints  # by position in `members`
    numbers: Floats  # likewise: the latest draws
    num_bits: int
    depth: int
    groups: Group
    bits: Bytes  # [row, num_bits], the classical bits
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
    size = count * structs.item_bytes(part)
    if is_packing:
        structs.copy(packed, structs.as_bytes(part), size)
    else:
        structs.copy(structs.as_bytes(part), packed, size)
    return packed[size:]


@kernel
def choose(histories: Histories, state: Any, probabilities: Floats, count: int) -> int:
    """Draw one of `count` outcomes for the group, and return it.

    A negative result is minus a status: AGAIN after a fork, or GROW if the stack needs room.
    """
    group = histories.groups
    lowest, highest = _draw(histories)
    if histories.follows_all_branches:
        return _follow_next(histories, state, probabilities, count)
    outcome, boundary = locate(probabilities, count, lowest)
    if highest < boundary:
        group.draws += 1
        return outcome
    if not _push(histories, state):
        return -GROW
    middle, waiting = _partition(histories, boundary), group[histories.depth]
    if middle - group.first <= group.last - middle:  # the smaller part goes on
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
    """Write each member's next number to `numbers`, and give the lowest and the highest."""
    group, streams, numbers = histories.groups, histories.streams, histories.numbers
    first, last, position = group.first, group.last, group.draws
    for i in range(first, last if position == 0 else 0):  # its first draw opens a member's stream
        streams[i] = trajectory_stream(histories.key, histories.offset + histories.members[i])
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
    """Put a copy of the group and its state on the stack. If there is no room, ask for it."""
    depth, size = histories.depth + 1, state_bytes(state)
    histories.stack_wanted = histories.stack_used + size
    if histories.stack_wanted > len(histories.stack):
        return False
    pack_state(state, structs.take(histories.stack[histories.stack_used :], size))
    structs.copy(histories.groups[depth], histories.groups, 1)
    structs.copy(histories.bits[depth * histories.num_bits :], histories.bits, histories.num_bits)
    histories.groups[depth].packed = histories.stack_used
    histories.meter.work += loop_cost(size / 32)
    histories.depth, histories.stack_used = depth, histories.stack_wanted
    return True


@kernel
def pop(histories: Histories, state: Any) -> None:
    """Go on with the group on top of the stack, and restore its state."""
    depth = histories.depth
    structs.copy(histories.groups, histories.groups[depth], 1)
    structs.copy(histories.bits, histories.bits[depth * histories.num_bits :], histories.num_bits)
    start, end = histories.groups.packed, histories.stack_used
    histories.depth, histories.stack_used = depth - 1, start
    unpack_state(state, structs.take(histories.stack[start:], end - start))
