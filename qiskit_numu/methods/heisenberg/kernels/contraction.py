"""Contracting a network that has no open leg, by merging its nodes two at a time.

That is exact, loops included, while the tensors stay within a given size. Beyond it, bonds are
truncated until they do, and what that drops is noted like any other loss.
"""

import math

from qiskit_numu.jit.buffers import take
from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.status import DONE, GROW, NEXT
from qiskit_numu.jit.structs import copy
from qiskit_numu.linalg.matrices import Matrix, multiply, transpose
from qiskit_numu.linalg.meter import loop_cost, product_cost
from qiskit_numu.methods.heisenberg.kernels.network import (
    Network,
    data_of,
    growth,
    has_room,
    legs_of,
    normalise,
    prepend,
    resize,
    take_out,
    temporary,
)
from qiskit_numu.methods.heisenberg.kernels.tape import MERGE, PERMUTE, add_note, keep, tape_fits
from qiskit_numu.methods.heisenberg.kernels.update import End, divide_by_weights, update
from qiskit_numu.methods.heisenberg.moves import CARRY, NO_LEG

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
