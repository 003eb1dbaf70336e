"""How the interpreter acts on a dense state, and its terminal measurements.

To draw a shot, one random number is looked up in the running sum of the outcomes' probabilities.
On a pure state that sum is stored only for each *bucket* of consecutive amplitudes, and the
outcome is then located within its bucket.
"""

from qiskit_numu.jit.kernels import NEXT, PAUSE, RECORD_ENTANGLEMENT, by_scalar, inlined, kernel
from qiskit_numu.jit.structs import (
    Buffer,
    Bytes,
    Floats,
    Scalars,
    as_bytes,
    item_bytes,
    local_floats,
)
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.workspace import is_due
from qiskit_numu.machinery.interpreter import codes, structs
from qiskit_numu.machinery.interpreter.kernels import interpret
from qiskit_numu.machinery.interpreter.shots import (
    begin_shots,
    end_chunk,
    has_more,
    next_chunk,
    write_outcome,
)
from qiskit_numu.machinery.interpreter.structs import Legs, Machine, Shots, StepRow
from qiskit_numu.methods.dense.kernels import state
from qiskit_numu.methods.dense.kernels.snapshots import DenseObserver, reduced_state, take_snapshot
from qiskit_numu.methods.dense.kernels.state import BUCKET, Dense
from qiskit_numu.unravelings.histories import (
    copy_part,
    locate,
    pack_state,
    state_bytes,
    uniform,
    unpack_state,
)

_shot_cost = inlined(costs.dense_shot)
_LOW_BITS = 0x5555555555555555  # the lower index bit of each site of a density operator
_SINGLE_PROBABILITY_FLOOR = 2e-7  # on a density operator in single precision, less counts as 0


@kernel
def sample(dense: Dense, shots: Shots) -> int:
    """Draw all the shots of the group being evolved."""
    sums, buckets = dense.weights, _count_buckets(dense)
    if not (shots.member or shots.shot):  # else it has paused, and the sums are ready
        state.flush(dense)
        _weigh(dense)
        for k in range(1, buckets):
            sums[k] += sums[k - 1]
        begin_shots(shots)
    while has_more(shots):
        next_chunk(shots)
        for i in range(shots.count):
            shot = shots.chunk[i]
            number = uniform(shot.stream, 0) * sums[buckets - 1]
            bucket = _search(sums, buckets, number)
            outcome = _within_bucket(dense, bucket, number - (sums[bucket - 1] if bucket else 0.0))
            for site in range(dense.num_sites):
                write_outcome(shots, shot, site, outcome >> site & 1)
        end_chunk(shots, dense.num_sites)
        dense.meter.work += shots.count * _shot_cost(dense.num_sites)
        if is_due(dense.meter):
            return PAUSE
    return NEXT


@inlined
def _search(sums: Floats, count: int, number: float) -> int:
    """The index of the first sum above a number, by bisection. `count` is a power of two."""
    first = 0
    while count > 1:
        count >>= 1
        first += count * (sums[first + count - 1] <= number)
    return first


@inlined
def _buckets_of_state(dense: Dense) -> int:
    return dense.elements // BUCKET


@kernel
def _weigh_state(dense: Dense) -> None:
    state.run_pass(dense, state.WEIGH, dense.elements // dense.span, state.read_cost(dense.nbytes))


@kernel
def _among_amplitudes(dense: Dense, bucket: int, number: float) -> int:
    chances = local_floats(BUCKET)
    for i in range(BUCKET):
        amplitude = state.element(dense, bucket * BUCKET + i)
        chances[i] = amplitude.real * amplitude.real + amplitude.imag * amplitude.imag
    return bucket * BUCKET + locate(chances, BUCKET, number)[0]


@inlined
def _buckets_of_density(dense: Dense) -> int:
    """On a density operator, each outcome is a bucket of its own."""
    return 1 << dense.num_sites


@kernel
def _weigh_density(dense: Dense) -> None:
    """The probabilities are the Walsh-Hadamard transform of the values of the strings of Z."""
    weights, size, index = dense.weights, 1 << dense.num_sites, 0
    for i in range(size):
        weights[i], index = state.element(dense, 3 * index), state.next_within(index, _LOW_BITS)
    for site in range(dense.num_sites):
        for i in range(size):
            if i >> site & 1:
                identity, z = weights[i ^ 1 << site], weights[i]
                weights[i ^ 1 << site], weights[i] = identity + z, identity - z
    for i in range(size):
        weights[i] = max(weights[i], 0.0)


@inlined
def _whole_bucket(dense: Dense, bucket: int, number: float) -> int:
    return bucket


_count_buckets = by_scalar(_buckets_of_state, _buckets_of_density)
_weigh = by_scalar(_weigh_state, _weigh_density)
_within_bucket = by_scalar(_among_amplitudes, _whole_bucket)


class DenseMachine(Machine):
    """A machine whose state is one array."""

    dense: Dense
    observer: DenseObserver


def interpret_dense(machine: DenseMachine) -> int:
    """The entry that Python calls."""
    return interpret(machine)


@structs.run_own_step.register(DenseMachine)
def _run_own_step(machine: DenseMachine, step: StepRow) -> int:
    dense = machine.dense
    if step.code == codes.SNAPSHOT:
        take_snapshot(dense, machine.observer, step.target)
        return RECORD_ENTANGLEMENT if structs.is_recorded(machine) else NEXT
    if step.code == codes.SAMPLE:
        return sample(dense, machine.shots)
    state.flush(dense)
    return NEXT


@structs.apply_matrix.register(DenseMachine)
def _apply_matrix(machine: DenseMachine, legs: Legs, matrix: Scalars, scratch: Buffer) -> None:
    """A one-site matrix acts on `legs.site`, which for a Pauli error is any listed site."""
    sites = machine.indices[structs.present_step(machine).indices :]
    if legs.width > 2:
        state.apply_wide(machine.dense, matrix, sites, legs.width)
    else:
        first, second = (sites[0], sites[1]) if legs.width == 2 else (legs.site, codes.NONE)
        state.absorb(machine.dense, matrix, first, second)


@structs.reduce_state.register(DenseMachine)
def _reduce_state(machine: DenseMachine, legs: Legs) -> None:
    sites = machine.indices[structs.present_step(machine).indices :]
    weight = reduced_state(machine.mixer.rho, machine.dense, sites, legs.width)
    machine.totals.excess = weight - 1.0


@structs.weigh_zero.register(DenseMachine)
def _weigh_zero(machine: DenseMachine, site: int) -> int:
    dense = machine.dense
    state.flush(dense)
    zero = 0.5 + 0.5 * state.element(dense, 3 << 2 * site) / state.element(dense, 0)
    if dense.is_single and min(zero, 1.0 - zero) < _SINGLE_PROBABILITY_FLOOR:
        zero = 1.0 if zero > 0.5 else 0.0
    machine.mixer.probabilities[0] = zero
    return NEXT


@state_bytes.register(DenseMachine)
def _state_bytes(machine: DenseMachine) -> int:
    dense = machine.dense
    tables = item_bytes(dense.pending) + item_bytes(machine.totals) + 2 * item_bytes(dense.targets)
    queue = dense.pending.queued * (state.TARGETS + state.MATRIX) * item_bytes(dense.matrices)
    return tables + queue + state.dim_of(dense) ** 4 * item_bytes(dense.product) + dense.nbytes


@pack_state.register(DenseMachine)
def _pack_state(machine: DenseMachine, out: Bytes) -> None:
    _copy_state(machine, out, True)


@unpack_state.register(DenseMachine)
def _unpack_state(machine: DenseMachine, packed: Bytes) -> None:
    _copy_state(machine, packed, False)


@kernel
def _copy_state(machine: DenseMachine, packed: Bytes, is_packing: bool) -> None:
    """Pending gates are copied too. To apply them at a fork would make rounding depend on forks."""
    dense = machine.dense
    packed = copy_part(packed, dense.pending, 1, is_packing)
    packed = copy_part(packed, machine.totals, 1, is_packing)
    packed = copy_part(packed, dense.open_sites, 2, is_packing)
    packed = copy_part(packed, dense.product, state.dim_of(dense) ** 4, is_packing)
    packed = copy_part(packed, dense.targets, dense.pending.queued * state.TARGETS, is_packing)
    packed = copy_part(packed, dense.matrices, dense.pending.queued * state.MATRIX, is_packing)
    copy_part(packed, as_bytes(dense.doubles), dense.nbytes, is_packing)
