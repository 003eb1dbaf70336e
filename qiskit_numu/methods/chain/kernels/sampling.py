"""Terminal measurements, drawn for many shots at once.

The block is at one end of the chain, facing the other. Shots with the same outcomes so far share a
*node*: a vector on the next bond. One matrix product per site advances all the nodes.
"""

import math

from qiskit_numu.jit.kernels import by_scalar, inlined, kernel
from qiskit_numu.jit.status import GROW, NEXT, PAUSE
from qiskit_numu.jit.structs import Scalars, Struct
from qiskit_numu.linalg.matrices import Matrix, multiply, overlap, scale, weight
from qiskit_numu.linalg.meter import is_due, product_cost, sweep_cost
from qiskit_numu.methods.chain.kernels.chain import face, outward
from qiskit_numu.methods.chain.kernels.environments import LEFT_TRACE, RIGHT_TRACE, Environments, at
from qiskit_numu.methods.machine.shots import (
    CHUNK,
    Shots,
    begin_shots,
    end_chunk,
    has_more,
    next_chunk,
    write_outcome,
)
from qiskit_numu.unravelings.streams import uniform


class Branch(Struct):
    """One of the two outcomes that follow a node."""

    weight: float
    probability: float
    node: int  # the one it leads to, once a shot has taken it


class Sampler(Struct):
    """Measures a chunk of shots, site by site."""

    shots: Shots
    environments: Environments
    passed: int  # how many sites the present chunk has measured
    nodes: int  # and how many nodes it has there
    branches: Branch
    vectors: Scalars  # [node, bond], followed by their products [node, physical, bond]
    capacity: int


@kernel
def sample(sampler: Sampler, num_sites: int) -> int:
    """Draw all the shots of the group being evolved, from so many sites."""
    chain, shots = sampler.environments.chain, sampler.shots
    face(chain, 1 if chain.centre.low == 0 else -1)
    widest = 1
    for k in range(num_sites):
        widest = max(widest, outward(chain, chain.centre.low + k * chain.centre.facing).last)
    chain.needs.samples = CHUNK * widest * (1 + chain.dim)
    if chain.needs.samples > sampler.capacity:
        return GROW
    begin_shots(shots)
    while sampler.passed or has_more(shots):
        if sampler.passed == 0:
            next_chunk(shots)
            sampler.nodes = min(shots.count, 1)
            _start(sampler)
        while sampler.passed < num_sites:
            _measure_site(sampler, sampler.vectors[CHUNK * widest :])
            if is_due(chain.meter):
                return PAUSE
        end_chunk(shots, chain.num_sites)
        sampler.passed = 0
        if is_due(chain.meter):
            return PAUSE
    return NEXT


@kernel
def _measure_site(sampler: Sampler, products: Scalars) -> None:
    chain, nodes = sampler.environments.chain, sampler.nodes
    site = chain.centre.low + sampler.passed * chain.centre.facing
    data, first, last = outward(chain, site)
    multiply(products, Matrix(sampler.vectors, nodes, first), data, chain.dim * last)
    chain.meter.work += product_cost(nodes, first, chain.dim * last) + sweep_cost(
        4 * sampler.shots.count
    )
    children = Matrix(products, 2 * nodes, last)
    _weigh(sampler, children, site)
    sampler.nodes = _draw_site(sampler, site)
    _advance(sampler, children)
    sampler.passed += 1


@kernel
def _draw_site(sampler: Sampler, site: int) -> int:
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
def _set_branches(pair: Branch, zero: float, one: float) -> None:
    pair.weight, pair.node, pair[1].weight, pair[1].node = zero, -1, one, -1
    pair.probability = zero / (zero + one)


@kernel
def _start_state(sampler: Sampler) -> None:
    sampler.vectors[0] = 1.0


@kernel
def _weigh_state(sampler: Sampler, children: Matrix, site: int) -> None:
    data, count, size = children
    for k in range(0, count, 2):
        zero, one = weight(data[k * size :], size), weight(data[(k + 1) * size :], size)
        _set_branches(sampler.branches[k], zero, one)


@kernel
def _advance_state(sampler: Sampler, children: Matrix) -> None:
    data, count, size = children
    for k in range(count):
        branch = sampler.branches[k]
        if branch.node >= 0:
            factor = 1.0 / math.sqrt(branch.weight)
            scale(sampler.vectors[branch.node * size :], factor, data[k * size :], size)


@kernel
def _start_density(sampler: Sampler) -> None:
    """An MPDO is sampled from the left, and its trace vectors are ready."""
    sampler.vectors[0] = at(sampler.environments, LEFT_TRACE, 0)[0]


@kernel
def _weigh_density(sampler: Sampler, children: Matrix, site: int) -> None:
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
def _advance_density(sampler: Sampler, children: Matrix) -> None:
    data, count, size = children
    for k in range(count):
        branch = sampler.branches[k]
        if branch.node >= 0:
            vector = sampler.vectors[branch.node * size :]
            scale(vector, 1.0 / branch.weight, data[2 * k * size :], size)


_start = by_scalar(_start_state, _start_density)
_weigh = by_scalar(_weigh_state, _weigh_density)
_advance = by_scalar(_advance_state, _advance_density)
