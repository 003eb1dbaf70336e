"""A gate across a bond, truncated by the weights of the other bonds (the *simple update*).

Each tensor is factored into a small matrix, which has the gate's leg and the bond, and an
orthonormal basis for the rest. The gate and the split then involve only the two small matrices.
"""

import math
from typing import NamedTuple

from qiskit_numu.jit.kernels import DONE, GROW, NEXT, NO_CONVERGENCE, kernel
from qiskit_numu.jit.structs import Floats, copy, take
from qiskit_numu.linalg import lapack, orthonormal
from qiskit_numu.linalg.matrices import Matrix, gram, multiply, scale, transpose, weight
from qiskit_numu.linalg.orthonormal import Factors
from qiskit_numu.linalg.split import split
from qiskit_numu.linalg.workspace import product_cost
from qiskit_numu.methods.heisenberg.kernels import network as networks
from qiskit_numu.methods.heisenberg.kernels.network import Leg, Network, NetworkNode

# How a tensor's basis is held: not at all, as rows, or as the tensor with a Cholesky factor.
_UNIT, _ROWS, _CHOLESKY = range(3)
_CHOLESKY_SIZE = 2048  # larger tensors take the Cholesky factor of their Gram matrix,
_CHOLESKY_THRESHOLD = 1e-12  # unless smaller weights than this matter
_REGULARISATION = 1e-13
# A bond keeps so many values whatever the threshold. An operator with so few parts is no random
# one, and a faint part may hold all of its value, as the AND of many qubits does in a GHZ state.
_FEW, _FAINTEST = 3, 1e-25
_LOWER, _LEFT, _TRANSPOSED, _NON_UNIT = ord("L"), ord("L"), ord("T"), ord("N")


class End(NamedTuple):
    """One side of a gate: a node, the leg that it acts on there, and the size that it leaves."""

    node: int
    leg: int
    size: int


class _Factored(NamedTuple):
    """tensor = smallᵀ · basis."""

    small: Matrix  # [rank, the two legs]
    basis: Matrix  # [rank, the rest]
    kind: int


@kernel
def update(network: Network, left: End, right: End, bond: int, gate: Matrix) -> int:
    """Apply a matrix on (left leg, right leg), or with no rows only truncate the bond.

    Afterwards each tensor is [bond, new leg, the rest], and the caller lists those two legs.
    """
    if not _has_room(network, left, right, network.legs[bond]):
        return GROW
    first = _factor(network, networks.take_out(network, left.node, left.leg, bond))
    second = _factor(network, networks.take_out(network, right.node, bond, right.leg))
    tape, old = network.tape, network.legs[bond].size
    start, log_scale = tape.used, network.log_scale
    if tape.is_on:
        networks.keep(tape, networks.data_of(network, network.legs[bond]), old)
    pair = _join(network, first.small, network.legs[bond], second.small)
    if gate.rows:
        pair = _apply(network, gate, pair, first.small.rows)
    pair = Matrix(pair.data, first.small.rows * left.size, right.size * second.small.rows)
    if not networks.normalise(network, pair.data, pair.rows * pair.columns):
        return DONE
    remainder = networks.temporary(network, pair.rows * pair.columns)
    rank = _split(network, remainder, pair, network.legs[bond])
    if rank == orthonormal.FAILED:
        return NO_CONVERGENCE
    weights = networks.data_of(network, network.legs[bond])
    isometry = take(network.space.isometry, rank * pair.rows)
    for k in range(rank):  # the isometry [rank, old rank, leg] times λ, as [rank, leg, old rank]
        row = pair.data[k * pair.rows :]
        transpose(row, Matrix(isometry[k * pair.rows :], first.small.rows, left.size))
        scale(row, weights[k], row, pair.rows)
    _restore(network, network.nodes[left.node], first, pair.data, rank * left.size)
    _restore(network, network.nodes[right.node], second, remainder, rank * right.size)
    if tape.is_on:
        note = networks.add_note(tape, networks.UPDATE, left.node)
        note.start, note.gate = start, tape.gate if gate.rows else -1
        note.rows, note.length, note.first, note.second = old, rank, left.size, right.size
        note.factor = math.exp(log_scale - network.log_scale)
        networks.keep(tape, weights, rank)
        for node in (network.nodes[left.node], network.nodes[right.node]):
            networks.keep(tape, networks.data_of(network, node), node.size)
    return NEXT


@kernel
def _has_room(network: Network, left: End, right: End, bond: Leg) -> bool:
    first, second = network.nodes[left.node], network.nodes[right.node]
    legs = network.legs[left.leg].size, network.legs[right.leg].size
    fronts = legs[0] * bond.size, legs[1] * bond.size
    rests = first.size // fronts[0], second.size // fronts[1]
    ranks = min(fronts[0], rests[0]), min(fronts[1], rests[1])
    pair = ranks[0] * ranks[1] * max(legs[0] * legs[1], left.size * right.size)
    rank = min(ranks[0] * left.size, ranks[1] * right.size, network.space.cap)
    arena = networks.growth(first, rank * left.size * rests[0])
    arena += networks.growth(second, rank * right.size * rests[1])
    scratch = 4 * (first.size + second.size) + 3 * pair
    space = max(
        pair,
        orthonormal.capacity_to_orthonormalise(fronts[0], rests[0]),
        orthonormal.capacity_to_orthonormalise(fronts[1], rests[1]),
    )
    made = rank * (1 + left.size * rests[0] + right.size * rests[1])
    is_kept = networks.tape_fits(network.tape, first.size + second.size + bond.size + made)
    arena += networks.growth(bond, rank)
    return networks.has_room(network, arena, scratch, space) and is_kept


@kernel
def _factor(network: Network, tensor: Matrix) -> _Factored:
    data, rows, rest = tensor
    small, space = networks.temporary(network, rows * min(rows, rest)), network.space
    if rest <= rows:
        return _Factored(transpose(small, tensor), Matrix(data, rest, rest), _UNIT)
    basis = networks.temporary(network, rows * rest)
    if rows * rest > _CHOLESKY_SIZE and space.threshold >= _CHOLESKY_THRESHOLD:
        gram(small, tensor, basis)
        for i in range(rows):
            small[i * rows + i] = small[i * rows + i] * (1.0 + _REGULARISATION * rows) + 1e-60
            for j in range(i):
                small[i * rows + j] = 0.0
        network.meter.work += 0.2 * product_cost(rows, rest, rows)
        if lapack.potrf(_LOWER, rows, small, rows) == 0:
            return _Factored(Matrix(small, rows, rows), tensor, _CHOLESKY)
    vectors = orthonormal.rows_of(tensor)
    rank = orthonormal.orthonormalise(Factors(basis, small), space, vectors).rank
    return _Factored(Matrix(small, rank, rows), Matrix(basis, rank, rest), _ROWS)


@kernel
def _restore(network: Network, node: NetworkNode, old: _Factored, small: Floats, rows: int) -> None:
    """Write the tensor small · basis, for a new small matrix [rows, rank]."""
    basis, rank, rest = old.basis
    out = networks.resize(network, node, rows * rest)
    if old.kind == _UNIT:
        copy(out, small, rows * rest)
        return
    if old.kind == _CHOLESKY:
        factor = old.small.data
        lapack.trsm(
            _LEFT, _LOWER, _TRANSPOSED, _NON_UNIT, rank, rows, 1.0, factor, rank, small, rank
        )
    multiply(out, Matrix(small, rows, rank), basis, rest)
    network.meter.work += 0.3 * product_cost(rows, rank, rest)


@kernel
def _join(network: Network, left: Matrix, bond: Leg, right: Matrix) -> Matrix:
    """Contract [a, (p, bond)] and [b, (bond, q)] to [(a, p), (q, b)]."""
    turned = transpose(networks.temporary(network, right.rows * right.columns), right).data
    rows, columns = left.rows * left.columns // bond.size, right.rows * right.columns // bond.size
    divide_by_weights(network, bond, Matrix(turned, bond.size, columns))
    out = networks.temporary(network, rows * columns)
    multiply(out, Matrix(left.data, rows, bond.size), turned, columns)
    network.meter.work += 0.3 * product_cost(rows, bond.size, columns)
    return Matrix(out, rows, columns)


@kernel
def divide_by_weights(network: Network, bond: Leg, matrix: Matrix) -> None:
    """Divide each row by the weight of that value of the bond."""
    for k in range(bond.size if bond.size > 1 else 0):
        row = matrix.data[k * matrix.columns :]
        scale(row, 1.0 / networks.data_of(network, bond)[k], row, matrix.columns)


@kernel
def _apply(network: Network, gate: Matrix, pair: Matrix, count: int) -> Matrix:
    """Multiply the middle leg of [count, (p, q), b] by the gate."""
    last = pair.rows * pair.columns // (count * gate.columns)
    out = networks.temporary(network, count * gate.rows * last)
    for a in range(count):
        multiply(out[a * gate.rows * last :], gate, pair.data[a * gate.columns * last :], last)
    network.meter.work += 0.3 * product_cost(count * gate.rows, gate.columns, last) + 1000.0
    return Matrix(out, count, gate.rows * last)


@kernel
def _split(network: Network, remainder: Floats, pair: Matrix, bond: Leg) -> int:
    """Split a matrix of norm 1, set the bond's weights, and account for what was dropped."""
    space = network.space
    rank, _, dropped = split(remainder, space, pair, 2 * bond.size > space.cap)
    if orthonormal.FAILED < rank < min(_FEW, space.cap) and dropped > _FAINTEST:
        threshold, cap = space.threshold, space.cap
        space.threshold, space.cap = 0.0, min(cap, _FEW)
        rank, _, dropped = split(remainder, space, pair, False)
        space.threshold, space.cap = threshold, cap
    if rank == orthonormal.FAILED:
        return orthonormal.FAILED
    if dropped > 2.0 * orthonormal.NEGLIGIBLE_WEIGHT:
        log_largest = max(network.log_scale, min(network.log_scale + network.log_gain, 0.0))
        bond.lost_by_norm += math.sqrt(dropped) * math.exp(network.log_scale)
        bond.lost_by_value += math.sqrt(dropped) * math.exp(log_largest)
        network.discarded_weight += dropped
        network.fidelity_estimate *= 1.0 - dropped
        network.is_capped |= rank == space.cap and dropped > space.threshold
    network.max_bond_dimension = max(network.max_bond_dimension, rank)
    networks.normalise(network, remainder, rank * pair.columns)
    weights = networks.resize(network, bond, rank)
    for k in range(rank):
        weights[k] = max(math.sqrt(weight(remainder[k * pair.columns :], pair.columns)), 1e-30)
    return rank
