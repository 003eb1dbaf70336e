"""Terminal measurements, drawn site by site for a chunk of shots at once.

The block is at one end of the MPS, and the sweep runs to the other. Shots with the same outcomes so
far share a *node*: the vector on the next bond, given those outcomes. One matrix product per site
gives both children of every node. An outcome's probability is in proportion to its child's squared
norm for an MPS, and to the child's product with the right trace vector for an MPDO.
"""

import math

from qiskit_numu.jit.kernels import GROW, NEXT, PAUSE, by_scalar, inlined, kernel
from qiskit_numu.jit.structs import Buffer, Scalars, Struct, take
from qiskit_numu.linalg.matrices import Matrix, multiply, overlap, scale, weight
from qiskit_numu.linalg.workspace import is_due, loop_cost, product_cost
from qiskit_numu.machinery.interpreter.shots import (
    CHUNK,
    begin_shots,
    end_chunk,
    has_more,
    next_chunk,
    write_outcome,
)
from qiskit_numu.machinery.interpreter.structs import Shots
from qiskit_numu.methods.mps.kernels.canonical import outward, set_direction
from qiskit_numu.methods.mps.kernels.environments import LEFT_TRACE, RIGHT_TRACE, Environments, at
from qiskit_numu.unravelings.histories import uniform


class NodeOutcome(Struct):
    """One of the two outcomes that follow a node."""

    weight: float
    probability: float  # set for outcome 0 only
    node: int  # the node that it leads to, or −1 until a shot has taken it


class MpsSampler(Struct):
    """Measures a chunk of shots, site by site."""

    shots: Shots
    environments: Environments
    passed: int  # how many sites the present chunk has measured
    nodes: int  # and how many nodes it has there
    branches: NodeOutcome
    memory: Buffer
    vectors: Scalars  # in `memory`: [node, bond], followed by four times that room as scratch
    room: int  # elements in a chunk's vectors on the widest bond


@kernel
def sample(sampler: MpsSampler, num_sites: int) -> int:
    """Draw all the shots of the group being evolved, from so many sites."""
    mps, shots = sampler.environments.mps, sampler.shots
    set_direction(mps, 1 if mps.centre.low == 0 else -1)
    widest = 1
    for k in range(num_sites):
        widest = max(widest, outward(mps, mps.centre.low + k * mps.centre.direction).last)
    sampler.room = CHUNK * widest
    mps.needs.samples = 5 * sampler.room
    if mps.needs.samples > len(sampler.memory):
        return GROW
    sampler.vectors = take(sampler.memory, mps.needs.samples)
    begin_shots(shots)
    while sampler.passed or has_more(shots):
        if sampler.passed == 0:
            next_chunk(shots)
            sampler.nodes = min(shots.count, 1)
            _start(sampler)
        while sampler.passed < num_sites:
            _measure(sampler, mps.centre.low + sampler.passed * mps.centre.direction)
            sampler.passed += 1
            if is_due(mps.meter):
                return PAUSE
        end_chunk(shots, mps.num_sites)
        sampler.passed = 0
        if is_due(mps.meter):
            return PAUSE
    return NEXT


@kernel
def _measure(sampler: MpsSampler, site: int) -> None:
    """Work out both outcomes of every node, as products [node, physical, bond]."""
    mps, nodes = sampler.environments.mps, sampler.nodes
    products = sampler.vectors[sampler.room :]
    data, first, last = outward(mps, site)
    multiply(products, Matrix(sampler.vectors, nodes, first), data, mps.dim * last)
    mps.meter.work += product_cost(nodes, first, mps.dim * last)
    mps.meter.work += loop_cost(4 * sampler.shots.count)
    children = Matrix(products, 2 * nodes, last)
    _weigh(sampler, children, site)
    sampler.nodes = _draw_site(sampler, site)
    _advance(sampler, children)


@kernel
def _draw_site(sampler: MpsSampler, site: int) -> int:
    """Move every shot to a child of its node, and return how many children were taken."""
    shots, branches, nodes = sampler.shots, sampler.branches, 0
    for i in range(shots.count):
        shot = shots.chunk[i]
        zero = branches[2 * shot.node].probability
        if not 0.0 <= zero <= 1.0:  # only in a truncated MPDO
            shots.clipped += max(-zero, zero - 1.0)
        outcome = int(uniform(shot.stream, site) >= zero)
        branch = branches[2 * shot.node + outcome]
        is_new = branch.node < 0
        shot.node = branch.node = nodes if is_new else branch.node
        nodes += is_new
        write_outcome(shots, shot, site, outcome)
    return nodes


@inlined
def _set_branches(pair: NodeOutcome, zero: float, one: float) -> None:
    pair.weight, pair.node, pair[1].weight, pair[1].node = zero, -1, one, -1
    pair.probability = zero / (zero + one)


@kernel
def _start_state(sampler: MpsSampler) -> None:
    sampler.vectors[0] = 1.0


@kernel
def _weigh_state(sampler: MpsSampler, children: Matrix, site: int) -> None:
    data, count, size = children
    for k in range(0, count, 2):
        zero, one = weight(data[k * size :], size), weight(data[(k + 1) * size :], size)
        _set_branches(sampler.branches[k], zero, one)


@kernel
def _advance_state(sampler: MpsSampler, children: Matrix) -> None:
    data, count, size = children
    for k in range(count):
        branch = sampler.branches[k]
        if branch.node >= 0:
            factor = 1.0 / math.sqrt(branch.weight)
            scale(sampler.vectors[branch.node * size :], factor, data[k * size :], size)


@kernel
def _start_density(sampler: MpsSampler) -> None:
    """An MPDO is sampled from the left, and its trace vectors are ready."""
    sampler.vectors[0] = at(sampler.environments, LEFT_TRACE, 0)[0]


@kernel
def _weigh_density(sampler: MpsSampler, children: Matrix, site: int) -> None:
    """Turn each node's I, X, Y, Z parts into I + Z at place 0 and I − Z at place 2."""
    data, count, size = children
    right = at(sampler.environments, RIGHT_TRACE, site + 1)
    for k in range(0, count, 2):
        parts = data[2 * k * size :]
        for i in range(size):
            identity, z = parts[i], parts[3 * size + i]
            parts[i], parts[2 * size + i] = identity + z, identity - z
        zero, one = overlap(parts, right, size), overlap(parts[2 * size :], right, size)
        _set_branches(sampler.branches[k], zero, one)


@kernel
def _advance_density(sampler: MpsSampler, children: Matrix) -> None:
    data, count, size = children
    for k in range(count):
        branch = sampler.branches[k]
        if branch.node >= 0:
            vector = sampler.vectors[branch.node * size :]
            scale(vector, 1.0 / branch.weight, data[2 * k * size :], size)


_start = by_scalar(_start_state, _start_density)
_weigh = by_scalar(_weigh_state, _weigh_density)
_advance = by_scalar(_advance_state, _advance_density)
