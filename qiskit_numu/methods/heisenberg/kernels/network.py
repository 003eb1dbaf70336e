"""A real tensor network on any graph, and the operations that rearrange a tensor's legs.

A *node* holds one tensor, row-major over the legs that `order` lists for it. Legs of size 1 are not
listed. A leg is a qubit's, or a bond between two nodes. Each bond has weights λ, which estimate
its Schmidt values. Both of its tensors include them, so each tensor can be truncated as if it were
the centre of a canonical form. The network stands for exp(`log_scale`) times the contraction of
all tensors, with 1/λ on every bond. Tensors and weights lie in one array, the *arena*.

For a gradient, each operation also writes its inputs to a tape, which `reverse` reads.
"""

import math
from typing import Any

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import FloatBuffer, Floats, Ints, Struct, copy, take
from qiskit_numu.linalg.matrices import Matrix, scale, weight
from qiskit_numu.linalg.workspace import Meter, Workspace, loop_cost

# The kinds of note on the tape. An operation notes each tensor that it takes, and then itself.
TAKE, PERMUTE, RESIZE, WITHIN, MERGE, UPDATE = range(6)
ROWS_AT_ONCE = 4
MAX_LEGS = 40  # of a node; its tensor would fill any memory first


class Note(Struct):
    """One row of the tape. Its numbers begin at `start`.

    TAKE has the tensor of `node` as [rows, length]. Its two legs have the sizes `first` and
    `second`, and had the strides `first_stride` and `second_stride` in the tensor.

    WITHIN has a gate with so many `rows`. MERGE has the bond's weights. UPDATE has the bond's
    `rows` old weights, its `length` new ones, and both new tensors, whose legs have the sizes
    `first` and `second`. The results of MERGE and UPDATE were multiplied by `factor`.
    """

    kind: int
    node: int
    start: int
    rows: int
    length: int
    first: int
    second: int
    first_stride: int
    second_stride: int
    gate: int  # its offset among the geometry's matrices, or −1
    factor: float


class Tape(Struct):
    """The notes and numbers that a gradient needs. They are written only if the tape `is_on`."""

    is_on: int
    notes: Note
    num_notes: int
    capacity: int  # of the notes
    numbers: FloatBuffer
    used: int
    wanted: int  # the numbers asked for with GROW
    gate: int  # that of the present gate application


@kernel
def tape_fits(tape: Tape, numbers: int) -> bool:
    """Whether there is room for one operation's notes. If not, ask for it."""
    tape.wanted = tape.used + numbers
    fits = tape.wanted <= len(tape.numbers) and tape.num_notes + ROWS_AT_ONCE <= tape.capacity
    return fits or not tape.is_on


@kernel
def add_note(tape: Tape, kind: int, node: int) -> Note:
    """A new row, whose numbers are those that are kept next."""
    note = tape.notes[tape.num_notes]
    tape.num_notes += 1
    note.kind, note.node, note.start, note.gate = kind, node, tape.used, tape.gate
    return note


@kernel
def keep(tape: Tape, data: Floats, size: int) -> None:
    """Append some numbers."""
    copy(take(tape.numbers[tape.used :], size), data, size)
    tape.used += size


class Slot(Struct):
    """A part of the arena: `size` numbers from `start` on, with room for more."""

    start: int
    size: int
    room: int


class NetworkNode(Slot):
    """A tensor."""

    degree: int
    is_identity: int  # whether it is a multiple of the identity, which no gate changes


class Leg(Slot):
    """A leg's size and its nodes. Only a bond has a second node, and weights in the arena."""

    first: int
    second: int
    lost_by_norm: float  # Σ √w · scale over its splits, with w the share of the weight dropped
    lost_by_value: float  # the same, with the operator's largest value in place of the scale
    is_tight: int  # whether it has been truncated since its nodes last merged


class Network(Struct):
    """An operator. `scratch` holds the temporary arrays of one operation, one after another."""

    nodes: NetworkNode
    num_nodes: int
    legs: Leg
    first_bond: int
    num_legs: int
    order: Ints  # [node, MAX_LEGS]
    log_scale: float
    log_gain: float  # log of a bound on the ratio of the operator's largest value to the scale
    arena: FloatBuffer
    used: int
    scratch: FloatBuffer
    scratch_used: int
    space: Workspace
    meter: Meter
    tape: Tape
    wanted_arena: int  # the sizes asked for with GROW
    wanted_scratch: int
    wanted_space: int
    discarded_weight: float
    fidelity_estimate: float
    max_bond_dimension: int
    is_capped: int  # whether the cap, and not only the threshold, has dropped something


@kernel
def has_room(network: Network, arena: int, scratch: int, space: int) -> bool:
    """Begin an operation that needs so many numbers in each buffer. If they are not there, ask."""
    network.scratch_used = 0
    network.wanted_arena = network.used + arena + arena // 2
    network.wanted_scratch, network.wanted_space = scratch, space
    fits = network.wanted_arena <= len(network.arena) and scratch <= len(network.scratch)
    return fits and space <= network.space.capacity


@inlined
def temporary(network: Network, size: int) -> Floats:
    """An array that lasts until the next operation begins."""
    network.scratch_used += size
    return take(network.scratch[network.scratch_used - size :], size)


@inlined
def growth(slot: Any, size: int) -> int:
    """How much of the arena a node or bond takes anew, if it gets this size."""
    return size if size > slot.room else 0


@inlined
def data_of(network: Network, slot: Any) -> Floats:
    """A node's tensor, or a bond's weights."""
    return take(network.arena[slot.start :], slot.size)


@inlined
def resize(network: Network, slot: Any, size: int) -> Floats:
    """Give a node or bond a new size. What it held may be lost."""
    if size > slot.room:
        slot.start, slot.room = network.used, size + size // 2
        network.used += slot.room
    slot.size = size
    return data_of(network, slot)


@inlined
def legs_of(network: Network, node: int) -> Ints:
    """The legs of a node, in the order of its tensor."""
    return network.order[node * MAX_LEGS :]


@kernel
def prepend(network: Network, node: int, leg: int) -> None:
    """List a leg as a node's first."""
    if network.legs[leg].size > 1:
        order = legs_of(network, node)
        for k in range(network.nodes[node].degree, 0, -1):
            order[k] = order[k - 1]
        order[0] = leg
        network.nodes[node].degree += 1


@kernel
def _remove(network: Network, node: int, leg: int) -> None:
    order, kept = legs_of(network, node), 0
    for k in range(network.nodes[node].degree):
        order[kept] = order[k]
        kept += order[k] != leg
    network.nodes[node].degree = kept


@kernel
def _stride(network: Network, node: int, leg: int) -> int:
    """How far apart a leg's values lie in a tensor; its whole size for a leg that it lacks."""
    order, stride = legs_of(network, node), 1
    for k in range(network.nodes[node].degree - 1, -1, -1):
        if order[k] == leg:
            break
        stride *= network.legs[order[k]].size
    return stride


@kernel
def take_out(network: Network, node: int, first: int, second: int) -> Matrix:
    """Copy a tensor to the scratch as [(first, second), the rest], and unlist those two legs."""
    size, source = network.nodes[node].size, data_of(network, network.nodes[node])
    rows = network.legs[first].size * network.legs[second].size
    out, rest = temporary(network, size), size // rows
    # Each leg's size, its stride in the tensor, and its stride in the copy.
    slow = network.legs[first].size, _stride(network, node, first), network.legs[second].size * rest
    fast = network.legs[second].size, _stride(network, node, second), rest
    if fast[0] * fast[1] > slow[1]:
        slow, fast = fast, slow
    between, run = slow[1] // (fast[0] * fast[1]), fast[1]
    for outer in range(size // (slow[0] * slow[1])):
        for i in range(slow[0]):
            tile = source[(outer * slow[0] + i) * slow[1] :]
            target = out[i * slow[2] + outer * between * run :]
            _scatter(target, fast[2], Matrix(tile, between, fast[0]), run)
    if network.tape.is_on:
        note = add_note(network.tape, TAKE, node)
        note.rows, note.length = rows, rest
        note.first, note.first_stride = network.legs[first].size, _stride(network, node, first)
        note.second, note.second_stride = network.legs[second].size, _stride(network, node, second)
        keep(network.tape, out, size)
    _remove(network, node, first)
    _remove(network, node, second)
    network.meter.work += loop_cost(size / 2)
    return Matrix(out, rows, rest)


@inlined
def _scatter(out: Floats, stride: int, runs: Matrix, length: int) -> None:
    """Transpose a matrix whose elements are runs of some length, into rows `stride` apart."""
    data, rows, columns = runs
    for j in range(columns):
        target = out[j * stride :]
        for i in range(rows):
            if length == 1:
                target[i] = data[i * columns + j]
            else:
                scale(target[i * length :], 1.0, data[(i * columns + j) * length :], length)


@kernel
def normalise(network: Network, data: Floats, size: int) -> bool:
    """Move an array's norm into the scale. Returns False if it is zero, and so is the network."""
    norm = math.sqrt(weight(data, size))
    if not norm > 1e-100:
        network.log_scale = -math.inf
        return False
    scale(data, 1.0 / norm, data, size)
    network.log_scale += math.log(norm)
    return True
