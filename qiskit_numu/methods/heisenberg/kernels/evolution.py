"""Applying a table of gates to a network, and contracting the network at the end.

Once every qubit is closed, no leg is open, and the nodes are merged two at a time. That is exact,
loops included, while the tensors stay within a given size. Beyond it, bonds are truncated until
they do, and what that drops counts like any other truncation.
"""

import math
from typing import Any

from qiskit_numu.jit.kernels import AGAIN, DONE, GROW, NEXT, PAUSE, kernel
from qiskit_numu.jit.structs import Floats, Struct, copy, row_of, take
from qiskit_numu.linalg.matrices import Matrix, multiply, transpose, weight
from qiskit_numu.linalg.orthonormal import NEGLIGIBLE_WEIGHT
from qiskit_numu.linalg.workspace import is_due, loop_cost, product_cost
from qiskit_numu.methods.heisenberg.geometry import CARRY, FIRST_QUBIT, NO_LEG, Application
from qiskit_numu.methods.heisenberg.kernels.network import (
    MERGE,
    PERMUTE,
    RESIZE,
    WITHIN,
    Network,
    add_note,
    data_of,
    growth,
    has_room,
    keep,
    legs_of,
    normalise,
    prepend,
    resize,
    take_out,
    tape_fits,
    temporary,
)
from qiskit_numu.methods.heisenberg.kernels.update import End, divide_by_weights, update

_CHEAP = 2**14  # a merged tensor up to this size is not worth tightening its bonds for


@kernel
def merge(network: Network, first: int, second: int, bond: int) -> int:
    """Contract the second node into the first, over the one bond between them or `NO_LEG`."""
    a, b, inner = network.nodes[first], network.nodes[second], network.legs[bond].size
    size = (a.size // inner) * (b.size // inner)
    is_kept = tape_fits(network.tape, a.size + b.size + inner)
    if not (has_room(network, growth(a, size), 2 * a.size + b.size, 0) and is_kept):
        return GROW
    left, right = take_out(network, first, bond, NO_LEG), take_out(network, second, bond, NO_LEG)
    divide_by_weights(network, network.legs[bond], right)
    turned = transpose(temporary(network, a.size), left)
    multiply(resize(network, a, size), turned, right.data, right.columns)
    network.meter.work += 0.3 * product_cost(turned.rows, inner, right.columns)
    for k in range(b.degree):
        legs_of(network, first)[a.degree + k] = legs_of(network, second)[k]
    for index in range(CARRY, network.num_legs):
        leg = network.legs[index]
        leg.first = first if leg.first == second else leg.first
        leg.second = first if leg.second == second else leg.second
        leg.is_tight &= leg.first != first and leg.second != first
    a.degree, a.is_identity, network.legs[bond].size = a.degree + b.degree, 0, 1
    b.degree, data_of(network, b)[0], b.size = 0, 1.0, 1
    log_scale = network.log_scale
    if not normalise(network, data_of(network, a), size):
        return DONE
    if network.tape.is_on:
        add_note(network.tape, MERGE, first).factor = math.exp(log_scale - network.log_scale)
        keep(network.tape, take(network.arena[network.legs[bond].start :], inner), inner)
    return NEXT


@kernel
def contract(network: Network, largest: int) -> int:
    """Take the next step, with no tensor above `largest` numbers. DONE once no bond is left."""
    for node in range(network.num_nodes):
        first, second = _parallel_bonds(network, node)
        if first != NO_LEG:
            return _fuse(network, first, second)
    bond, size = _cheapest_bond(network)
    if bond == NO_LEG:
        return DONE
    loose, widest = _widest_beside(network, bond, True), _widest_beside(network, bond, False)
    if size > _CHEAP and loose != NO_LEG:
        return _truncate(network, loose, network.legs[loose].size)
    if size > largest and widest != NO_LEG:
        return _truncate(network, widest, 2 * network.legs[widest].size // 3)
    return merge(network, network.legs[bond].first, network.legs[bond].second, bond)


@kernel
def _parallel_bonds(network: Network, node: int) -> tuple[int, int]:
    """Two bonds that join a node to the same neighbour, if there are any."""
    order, legs = legs_of(network, node), network.legs
    for i in range(network.nodes[node].degree):
        for j in range(i):
            a, b = legs[order[i]], legs[order[j]]
            if a.first + a.second == b.first + b.second:
                return order[j], order[i]
    return NO_LEG, NO_LEG


@kernel
def _fuse(network: Network, first: int, second: int) -> int:
    """Make two parallel bonds one."""
    a, b = network.legs[first], network.legs[second]
    size, nodes = a.size * b.size, (a.first, a.second)
    scratch = network.nodes[a.first].size + network.nodes[a.second].size + size
    is_kept = tape_fits(network.tape, scratch)
    if not (has_room(network, growth(a, size), scratch, 0) and is_kept):
        return GROW
    for node in nodes:
        tensor = take_out(network, node, first, second).data
        copy(data_of(network, network.nodes[node]), tensor, network.nodes[node].size)
        if network.tape.is_on:
            add_note(network.tape, PERMUTE, node)
    weights = temporary(network, size)
    multiply(weights, Matrix(data_of(network, a), a.size, 1), data_of(network, b), b.size)
    copy(resize(network, a, size), weights, size)
    b.size, a.is_tight = 1, 0
    for node in nodes:
        prepend(network, node, first)
    return NEXT


@kernel
def _cheapest_bond(network: Network) -> tuple[int, float]:
    """The bond whose merge adds the fewest numbers, and the size of the merged tensor."""
    best, size, least = NO_LEG, 0.0, math.inf
    for bond in range(network.first_bond, network.num_legs):
        leg = network.legs[bond]
        if leg.size > 1:
            a, b = network.nodes[leg.first].size, network.nodes[leg.second].size
            merged = (a / leg.size) * (b / leg.size)
            if merged - a - b < least:
                best, size, least = bond, merged, merged - a - b
    network.meter.work += loop_cost(network.num_legs)
    return best, size


@kernel
def _widest_beside(network: Network, bond: int, only_loose: bool) -> int:
    """The widest of the other bonds of a bond's nodes."""
    widest, legs = NO_LEG, network.legs
    for node in (legs[bond].first, legs[bond].second):
        for k in range(network.nodes[node].degree):
            other = legs_of(network, node)[k]
            if other != bond and not (only_loose and legs[other].is_tight):
                widest = other if legs[other].size > legs[widest].size else widest
    return widest


@kernel
def _truncate(network: Network, bond: int, cap: int) -> int:
    leg = network.legs[bond]
    network.space.cap = cap
    ends = End(leg.first, NO_LEG, 1), End(leg.second, NO_LEG, 1)
    status = update(network, ends[0], ends[1], bond, Matrix(data_of(network, leg), 0, 0))
    if status == NEXT:
        prepend(network, leg.first, bond)
        prepend(network, leg.second, bond)
        leg.is_tight = 1
    return status


ApplicationRow: Any = row_of(Application, __name__)  # as kernels read it


class Evolution(Struct):
    """A network on its way through the gate applications from `position` to `stop`."""

    network: Network
    applications: ApplicationRow
    matrices: Floats
    position: int
    stop: int
    busy_until: int  # the end of a wide gate that has begun
    is_dense: int  # whether a gate merges its nodes, and never splits them
    largest: int  # if not 0, contract the network at the end, with tensors up to this size


def evolve(evolution: Evolution) -> int:
    """Return the first status that Python must act on. If DONE comes early, the network is 0."""
    status = NEXT
    while status <= AGAIN and not is_due(evolution.network.meter):
        if evolution.position < evolution.stop:
            status = _apply_gate(evolution, evolution.applications[evolution.position])
            evolution.position += status == NEXT
        else:
            status = contract(evolution.network, evolution.largest) if evolution.largest else DONE
    return PAUSE if status <= AGAIN else status


@kernel
def _node_of(network: Network, site: int) -> int:
    return network.legs[FIRST_QUBIT + site].first


@kernel
def _is_idle(evolution: Evolution, application: ApplicationRow) -> bool:
    """Whether an application, with the rest of its gate, meets only identities.

    The adjoint of a channel leaves the identity alone, so such a gate is skipped. That keeps a term
    within its light cone.
    """
    network = evolution.network
    if evolution.position < evolution.busy_until:
        return False
    for k in range(max(application.span, 1)):
        for site in (application[k].first, application[k].second):
            if not network.nodes[_node_of(network, site)].is_identity:
                evolution.busy_until = evolution.position + application.span
                return False
    return True


@kernel
def _apply_gate(evolution: Evolution, application: ApplicationRow) -> int:
    """Apply a gate within one node, merging two first if `is_dense`, or by the simple update."""
    network = evolution.network
    has_two = application.first != application.second and not application.takes_carry
    network.tape.gate = application.matrix
    if _is_idle(evolution, application):
        if not tape_fits(network.tape, 8):
            return GROW
        if has_two:
            _resize_identity(network, application.first, application.first_size)
        _resize_identity(network, application.second, application.second_size)
        return NEXT
    carry = CARRY if application.takes_carry else NO_LEG
    own = FIRST_QUBIT + application.first if has_two else carry
    left = End(_node_of(network, application.first), own, application.first_size)
    second_size = application.second_size * application.carry_size
    second = application.second
    right = End(_node_of(network, second), FIRST_QUBIT + second, second_size)
    columns = network.legs[left.leg].size * network.legs[right.leg].size
    gate = Matrix(evolution.matrices[application.matrix :], left.size * right.size, columns)
    if left.node == right.node:
        status = _apply_within(network, left, right, gate)
    elif evolution.is_dense:
        status = merge(network, left.node, right.node, NO_LEG)
        return AGAIN if status == NEXT else status
    else:
        status = update(network, left, right, application.bond, gate)
    if status == NEXT:
        _list_legs(network, application, left, right, evolution.is_dense)
    return status


@kernel
def _resize_identity(network: Network, site: int, size: int) -> None:
    """An identity's tensor is (1, 0, 0, 0) times a number, or once it is closed that number."""
    leg, index = FIRST_QUBIT + site, _node_of(network, site)
    node = network.nodes[index]
    if network.tape.is_on and size != node.size:
        add_note(network.tape, RESIZE, index)
        network.tape.used += 4
    network.legs[leg].size = node.size = size
    legs_of(network, index)[0], node.degree = leg, size > 1
    for k in range(1, size):
        data_of(network, node)[k] = 0.0


@kernel
def _apply_within(network: Network, left: End, right: End, gate: Matrix) -> int:
    node = network.nodes[right.node]
    size = node.size // gate.columns * gate.rows
    is_kept = tape_fits(network.tape, node.size)
    if not (has_room(network, growth(node, size), node.size, 0) and is_kept):
        return GROW
    tensor = take_out(network, right.node, left.leg, right.leg)
    multiply(resize(network, node, size), gate, tensor.data, tensor.columns)
    network.meter.work += 0.5 * product_cost(gate.rows, gate.columns, tensor.columns)
    if network.tape.is_on:
        add_note(network.tape, WITHIN, right.node).rows = gate.rows
    return NEXT


@kernel
def _list_legs(
    network: Network, application: ApplicationRow, left: End, right: End, is_dense: int
) -> None:
    """List the legs that a gate leaves in front: [bond, first] and [bond, second, carry]."""
    network.legs[left.leg].size, network.legs[right.leg].size = left.size, application.second_size
    if application.carry_size > 1:
        network.legs[CARRY].size = application.carry_size
        prepend(network, right.node, CARRY)
    prepend(network, right.node, right.leg)
    if left.leg != CARRY:
        prepend(network, left.node, left.leg)
    for end in (left, right):
        if left.node != right.node:
            prepend(network, end.node, application.bond)
        node = network.nodes[end.node]
        is_alone = node.size == network.legs[end.leg].size and end.leg >= FIRST_QUBIT
        rest = weight(data_of(network, node)[1:], node.size - 1) if is_alone else 1.0
        is_trivial = is_alone and not is_dense
        node.is_identity = is_trivial and rest < NEGLIGIBLE_WEIGHT * data_of(network, node)[0] ** 2
