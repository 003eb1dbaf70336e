"""Terminal measurements: each shot looks one number up in the running sum of the probabilities."""

from qiskit_numu.jit.kernels import by_scalar, inlined, kernel
from qiskit_numu.jit.status import NEXT, PAUSE
from qiskit_numu.jit.structs import Floats, local_floats
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.meter import is_due
from qiskit_numu.methods.dense.kernels.pending import settle
from qiskit_numu.methods.dense.kernels.state import (
    LOT,
    WEIGH,
    Dense,
    element,
    next_within,
    read_cost,
    run_pass,
)
from qiskit_numu.methods.machine.shots import (
    Shots,
    begin_shots,
    end_chunk,
    has_more,
    next_chunk,
    write_outcome,
)
from qiskit_numu.unravelings.histories import locate
from qiskit_numu.unravelings.streams import uniform

_shot_cost = inlined(costs.dense_shot)
_LOW_BITS = 0x5555555555555555  # of the sites of a density operator


@kernel
def sample(dense: Dense, shots: Shots) -> int:
    """Draw all the shots of the group being evolved."""
    sums, lots = dense.weights, _count_lots(dense)
    if not (shots.member or shots.shot):  # else it has paused, and the sums are ready
        settle(dense)
        _weigh(dense)
        for k in range(1, lots):
            sums[k] += sums[k - 1]
        begin_shots(shots)
    while has_more(shots):
        next_chunk(shots)
        for i in range(shots.count):
            shot = shots.chunk[i]
            number = uniform(shot.stream, 0) * sums[lots - 1]
            lot = _search(sums, lots, number)
            outcome = _within_lot(dense, lot, number - (sums[lot - 1] if lot else 0.0))
            for site in range(dense.num_sites):
                write_outcome(shots, shot, site, outcome >> site & 1)
        end_chunk(shots, dense.num_sites)
        dense.meter.work += shots.count * _shot_cost(dense.num_sites)
        if is_due(dense.meter):
            return PAUSE
    return NEXT


@inlined
def _search(sums: Floats, count: int, number: float) -> int:
    """The first sum above a number, among a power of two of them."""
    first = 0
    while count > 1:
        count >>= 1
        first += count * (sums[first + count - 1] <= number)
    return first


@inlined
def _lots_of_state(dense: Dense) -> int:
    return dense.elements // LOT


@kernel
def _weigh_state(dense: Dense) -> None:
    run_pass(dense, WEIGH, dense.elements // dense.span, read_cost(dense.nbytes))


@kernel
def _among_amplitudes(dense: Dense, lot: int, number: float) -> int:
    chances = local_floats(LOT)
    for i in range(LOT):
        amplitude = element(dense, lot * LOT + i)
        chances[i] = amplitude.real * amplitude.real + amplitude.imag * amplitude.imag
    return lot * LOT + locate(chances, LOT, number)[0]


@inlined
def _lots_of_density(dense: Dense) -> int:
    """Each outcome is a lot of its own."""
    return 1 << dense.num_sites


@kernel
def _weigh_density(dense: Dense) -> None:
    """The probabilities are the Walsh-Hadamard transform of the values of the strings of Z."""
    weights, size, index = dense.weights, 1 << dense.num_sites, 0
    for i in range(size):
        weights[i], index = element(dense, 3 * index), next_within(index, _LOW_BITS)
    for site in range(dense.num_sites):
        for i in range(size):
            if i >> site & 1:
                identity, z = weights[i ^ 1 << site], weights[i]
                weights[i ^ 1 << site], weights[i] = identity + z, identity - z
    for i in range(size):
        weights[i] = max(weights[i], 0.0)


@inlined
def _whole_lot(dense: Dense, lot: int, number: float) -> int:
    return lot


_count_lots = by_scalar(_lots_of_state, _lots_of_density)
_weigh = by_scalar(_weigh_state, _weigh_density)
_within_lot = by_scalar(_among_amplitudes, _whole_lot)
