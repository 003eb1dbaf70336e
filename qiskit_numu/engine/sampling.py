"""Terminal measurements, drawn for many shots at once.

The block is at one end of the chain, facing the other. Shots with the same outcomes so far share a
*node*: a vector on the next bond. One matrix product per site advances all the nodes.
"""

import math

from qiskit_numu.engine.chain import GROW, NEXT, PAUSE, face, outward
from qiskit_numu.engine.dense import Matrix, multiply, overlap, scale, weight
from qiskit_numu.engine.environments import LEFT_TRACE, RIGHT_TRACE, Environments, at
from qiskit_numu.engine.histories import Histories, locate
from qiskit_numu.engine.jit import by_scalar, inlined, kernel
from qiskit_numu.engine.mixer import Instruction
from qiskit_numu.engine.records import Bytes, Floats, Ints, Record, Scalars, copy
from qiskit_numu.engine.streams import shot_stream, uniform

CHUNK = 256  # shots at a time


class Shot(Record):
    """A shot of the present chunk."""

    row: int  # in the output
    stream: int
    node: int


class Branch(Record):
    """One of the two outcomes that follow a node."""

    weight: float
    probability: float
    node: int  # the one it leads to, once a shot has taken it


class Sampler(Record):
    """`starts`, `bits` and `readouts` are those of `Terminal`."""

    histories: Histories
    environments: Environments
    starts: Ints
    bits: Ints
    num_measured: int
    readouts: Instruction
    num_readouts: int
    indices: Ints  # the program's pools
    reals: Floats
    shots_each: int  # trajectory t has the shots from t · each + (t · extra) // trajectories
    shots_extra: int
    trajectories: int
    first_shot: int  # of the batch
    member: int  # how many of the group's members are done
    shot: int  # and how many shots of the next one
    count: int  # the shots of the present chunk
    passed: int  # how many sites that chunk has measured
    nodes: int  # and how many nodes it has there
    shots: Shot
    branches: Branch
    vectors: Scalars  # [node, bond], followed by their products [node, physical, bond]
    capacity: int
    num_clbits: int
    row_bytes: int
    common: Bytes  # the packed clbits that all the group's shots start from
    out: Bytes  # [shot, byte]
    clipped: float  # negative probability that was set to zero, summed over the group's shots


@kernel
def sample(sampler: Sampler, num_sites: int) -> int:
    """Draw all the shots of the group being evolved, from so many sites."""
    chain, group = sampler.histories.chain, sampler.histories.groups
    face(chain, 1 if chain.centre.low == 0 else -1)
    widest = 1
    for k in range(num_sites):
        widest = max(widest, outward(chain, chain.centre.low + k * chain.centre.facing).last)
    chain.needs.samples = CHUNK * widest * (1 + chain.dim)
    if chain.needs.samples > sampler.capacity:
        return GROW
    _pack_common_bits(sampler)
    while sampler.passed or group.first + sampler.member < group.last:
        if sampler.passed == 0:
            sampler.count = _next_chunk(sampler)
            sampler.nodes = min(sampler.count, 1)
            _start(sampler)
        while sampler.passed < num_sites:
            _measure_site(sampler, sampler.vectors[CHUNK * widest :])
            if chain.space.work > chain.deadline:
                return PAUSE
        _misread(sampler, sampler.count)
        sampler.passed = 0
        chain.space.work += 10.0 * sampler.count * (1 + sampler.num_readouts)
        if chain.space.work > chain.deadline:
            return PAUSE
    sampler.member = 0
    return NEXT


@inlined
def _bit(row: Bytes, index: int) -> int:
    return (row[index >> 3] >> (index & 7)) & 1


@inlined
def _flip_if(row: Bytes, index: int, flag: int) -> None:
    row[index >> 3] ^= flag << (index & 7)


@kernel
def _pack_common_bits(sampler: Sampler) -> None:
    common = sampler.common
    for i in range(sampler.row_bytes):
        common[i] = 0
    for i in range(sampler.num_clbits):
        _flip_if(common, i, sampler.histories.bits[i])
    for k in range(sampler.num_measured):
        _flip_if(common, sampler.bits[k], _bit(common, sampler.bits[k]))


@inlined
def first_shot_of(sampler: Sampler, trajectory: int) -> int:
    """The number of a trajectory's first shot."""
    extra = trajectory * sampler.shots_extra // sampler.trajectories if sampler.shots_extra else 0
    return trajectory * sampler.shots_each + extra


@kernel
def _next_chunk(sampler: Sampler) -> int:
    histories, count = sampler.histories, 0
    while count < CHUNK and histories.groups.first + sampler.member < histories.groups.last:
        trajectory = histories.offset + histories.members[histories.groups.first + sampler.member]
        number = first_shot_of(sampler, trajectory) + sampler.shot
        if number >= first_shot_of(sampler, trajectory + 1):
            sampler.member, sampler.shot = sampler.member + 1, 0
            continue
        shot = sampler.shots[count]
        shot.row = (number - sampler.first_shot) * sampler.row_bytes
        shot.stream, shot.node = shot_stream(histories.key, number), 0
        copy(sampler.out[shot.row :], sampler.common, sampler.row_bytes)
        sampler.shot += 1
        count += 1
    return count


@kernel
def _measure_site(sampler: Sampler, products: Scalars) -> None:
    chain, nodes = sampler.histories.chain, sampler.nodes
    site = chain.centre.low + sampler.passed * chain.centre.facing
    data, first, last = outward(chain, site)
    multiply(products, Matrix(sampler.vectors, nodes, first), data, chain.dim * last)
    chain.space.work += 30.0 + 4.0 * sampler.count + nodes * (20.0 + 0.25 * first * last)
    children = Matrix(products, 2 * nodes, last)
    _weigh(sampler, children, site)
    sampler.nodes = _draw_site(sampler, sampler.count, site)
    _advance(sampler, children)
    sampler.passed += 1


@kernel
def _draw_site(sampler: Sampler, count: int, site: int) -> int:
    """Move every shot to a child of its node, and return how many children were taken."""
    shots, branches, out, nodes = sampler.shots, sampler.branches, sampler.out, 0
    for i in range(count):
        shot = shots[i]
        zero = branches[2 * shot.node].probability
        if not 0.0 <= zero <= 1.0:  # only in a truncated MPDO
            sampler.clipped += max(-zero, zero - 1.0)
        outcome = int(uniform(shot.stream, site) >= zero)
        branch = branches[2 * shot.node + outcome]
        is_new = branch.node < 0
        shot.node = branch.node = nodes if is_new else branch.node
        nodes += is_new
        for k in range(sampler.starts[site], sampler.starts[site + 1]):
            _flip_if(out[shot.row :], sampler.bits[k], outcome)
    return nodes


@kernel
def _misread(sampler: Sampler, count: int) -> None:
    num_sites = sampler.histories.chain.num_sites
    for k in range(sampler.num_readouts):
        readout = sampler.readouts[k]
        bits, width = sampler.indices[readout.indices :], readout.width
        for i in range(count):
            row, true = sampler.out[sampler.shots[i].row :], 0
            for j in range(width):
                true |= _bit(row, bits[j]) << j
            number = uniform(sampler.shots[i].stream, num_sites + k)
            read = locate(sampler.reals[readout.reals + (true << width) :], 1 << width, number)[0]
            for j in range(width):
                _flip_if(row, bits[j], ((read ^ true) >> j) & 1)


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
