"""Taking a network through a table of moves, and contracting it at the end."""

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.status import AGAIN, DONE, GROW, NEXT, PAUSE
from qiskit_numu.jit.structs import Floats, Struct
from qiskit_numu.linalg.matrices import Matrix, multiply, weight
from qiskit_numu.linalg.meter import is_due, product_cost
from qiskit_numu.linalg.orthonormal import ROUNDING
from qiskit_numu.methods.heisenberg.kernels.contraction import contract, merge
from qiskit_numu.methods.heisenberg.kernels.network import (
    Network,
    data_of,
    growth,
    has_room,
    legs_of,
    prepend,
    resize,
    take_out,
)
from qiskit_numu.methods.heisenberg.kernels.tape import RESIZE, WITHIN, add_note, tape_fits
from qiskit_numu.methods.heisenberg.kernels.update import End, update
from qiskit_numu.methods.heisenberg.moves import CARRY, FIRST_QUBIT, NO_LEG


class MoveRow(Struct):
    """A `Move`, as kernels read it."""

    first: int
    second: int
    bond: int
    matrix: int
    first_size: int
    second_size: int
    carry_size: int
    takes_carry: int
    span: int


class Evolution(Struct):
    """A network on its way through the moves from `position` to `stop`."""

    network: Network
    moves: MoveRow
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
            status = _make(evolution, evolution.moves[evolution.position])
            evolution.position += status == NEXT
        else:
            status = contract(evolution.network, evolution.largest) if evolution.largest else DONE
    return PAUSE if status <= AGAIN else status


@kernel
def _node_of(network: Network, site: int) -> int:
    return network.legs[FIRST_QUBIT + site].first


@kernel
def _is_idle(evolution: Evolution, move: MoveRow) -> bool:
    """Whether a move, with the rest of its gate, meets only identities."""
    network = evolution.network
    if evolution.position < evolution.busy_until:
        return False
    for k in range(max(move.span, 1)):
        for site in (move[k].first, move[k].second):
            if not network.nodes[_node_of(network, site)].is_identity:
                evolution.busy_until = evolution.position + move.span
                return False
    return True


@kernel
def _make(evolution: Evolution, move: MoveRow) -> int:
    network = evolution.network
    has_two = move.first != move.second and not move.takes_carry
    network.tape.gate = move.matrix
    if _is_idle(evolution, move):
        if not tape_fits(network.tape, 8):
            return GROW
        if has_two:
            _resize_identity(network, move.first, move.first_size)
        _resize_identity(network, move.second, move.second_size)
        return NEXT
    own = FIRST_QUBIT + move.first if has_two else (CARRY if move.takes_carry else NO_LEG)
    left = End(_node_of(network, move.first), own, move.first_size)
    right = End(
        _node_of(network, move.second),
        FIRST_QUBIT + move.second,
        move.second_size * move.carry_size,
    )
    columns = network.legs[left.leg].size * network.legs[right.leg].size
    gate = Matrix(evolution.matrices[move.matrix :], left.size * right.size, columns)
    if left.node == right.node:
        status = _apply_within(network, left, right, gate)
    elif evolution.is_dense:
        status = merge(network, left.node, right.node, NO_LEG)
        return AGAIN if status == NEXT else status
    else:
        status = update(network, left, right, move.bond, gate)
    if status == NEXT:
        _list_legs(network, move, left, right, evolution.is_dense)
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
def _list_legs(network: Network, move: MoveRow, left: End, right: End, is_dense: int) -> None:
    """A move leaves [bond, first] and [bond, second, carry] in front, or on one node no bond."""
    network.legs[left.leg].size, network.legs[right.leg].size = left.size, move.second_size
    if move.carry_size > 1:
        network.legs[CARRY].size = move.carry_size
        prepend(network, right.node, CARRY)
    prepend(network, right.node, right.leg)
    if left.leg != CARRY:
        prepend(network, left.node, left.leg)
    for end in (left, right):
        if left.node != right.node:
            prepend(network, end.node, move.bond)
        node = network.nodes[end.node]
        is_alone = node.size == network.legs[end.leg].size and end.leg >= FIRST_QUBIT
        rest = weight(data_of(network, node)[1:], node.size - 1) if is_alone else 1.0
        node.is_identity = (
            is_alone and not is_dense and rest < ROUNDING * data_of(network, node)[0] ** 2
        )
