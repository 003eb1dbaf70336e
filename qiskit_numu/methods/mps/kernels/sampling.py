"""Terminal measurements, drawn site by site for a chunk of shots at once.

The block is at one end of the MPS, and the sweep runs to the other. Each shot has a vector on the
next bond, given its outcomes so far. One matrix product per site gives the two *children* of every
vector. An outcome's probability is in proportion to its child's squared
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
from qiskit_numu.methods.mps.kernels.environments import RIGHT_TRACE, Environments, at
from qiskit_numu.unravelings.histories import uniform


class MpsSampler(Struct):
    """Measures a chunk of shots, site by site."""

    shots: Shots
    environments: Environments
    passed: int  # how many sites the present chunk has measured
    memory: Buffer
    vectors: Scalars  # in `memory`: [shot, bond], followed by four times that room as scratch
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
            for i in range(shots.count):
                sampler.vectors[i] = 1.0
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
    """Draw one site's outcome for every shot, from the products [shot, physical, bond]."""
    mps, shots = sampler.environments.mps, sampler.shots
    products = sampler.vectors[sampler.room :]
    data, first, last = outward(mps, site)
    multiply(products, Matrix(sampler.vectors, shots.count, first), data, mps.dim * last)
    mps.meter.work += product_cost(shots.count, first, mps.dim * last) + loop_cost(4 * shots.count)
    for i in range(shots.count):
        shot, children = shots.chunk[i], products[i * mps.dim * last :]
        zero, one = _weigh(sampler, Matrix(children, 2, last), site)
        chance = zero / (zero + one)
        if not 0.0 <= chance <= 1.0:  # only in a truncated MPDO
            shots.clipped += max(-chance, chance - 1.0)
        outcome = int(uniform(shot.stream, site) >= chance)
        write_outcome(shots, shot, site, outcome)
        norm = (one if outcome else zero) if mps.dim == 4 else math.sqrt(one if outcome else zero)
        scale(sampler.vectors[i * last :], 1.0 / norm, children[outcome * last :], last)


@inlined
def _weigh_state(sampler: MpsSampler, children: Matrix, site: int) -> tuple[float, float]:
    data, _, size = children
    return weight(data, size), weight(data[size:], size)


@inlined
def _weigh_density(sampler: MpsSampler, children: Matrix, site: int) -> tuple[float, float]:
    """First turn the parts I, X, Y, Z into the children I + Z and I − Z."""
    data, _, size = children
    for i in range(size):
        data[i], data[size + i] = data[i] + data[3 * size + i], data[i] - data[3 * size + i]
    right = at(sampler.environments, RIGHT_TRACE, site + 1)
    return overlap(data, right, size), overlap(data[size:], right, size)


_weigh = by_scalar(_weigh_state, _weigh_density)
