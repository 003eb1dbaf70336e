"""A dense state as the state of a machine.

Terminal measurements: each shot looks one number up in the running sum of the probabilities.
"""

from qiskit_numu.jit.buffers import Buffer
from qiskit_numu.jit.kernels import by_scalar, inlined, kernel
from qiskit_numu.jit.simd import count_ones
from qiskit_numu.jit.status import NEXT, PAUSE
from qiskit_numu.jit.structs import (
    Bytes,
    Complexes,
    Floats,
    Scalars,
    as_bytes,
    item_bytes,
    local_floats,
)
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.workspace import is_due
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.kernels import interpret
from qiskit_numu.machinery.interpreter.shots import (
    Shots,
    begin_shots,
    end_chunk,
    has_more,
    next_chunk,
    write_outcome,
)
from qiskit_numu.machinery.interpreter.step_row import StepRow
from qiskit_numu.machinery.interpreter.structs import (
    Legs,
    Machine,
    apply_matrix,
    is_recorded,
    present_step,
    reduce_state,
    run_own_step,
    weigh_zero,
)
from qiskit_numu.methods.dense.kernels.pending import absorb, apply_wide, settle
from qiskit_numu.methods.dense.kernels.snapshots import Observer, reduced_state, take_snapshot
from qiskit_numu.methods.dense.kernels.state import (
    ADD,
    KEEP,
    LOT,
    MATRIX,
    TARGETS,
    WEIGH,
    Dense,
    WordRow,
    dim_of,
    element,
    gate_cost,
    next_within,
    read_cost,
    run_pass,
)
from qiskit_numu.methods.dense.layout import WORDS
from qiskit_numu.unravelings.histories import (
    copy_part,
    locate,
    pack_state,
    state_bytes,
    uniform,
    unpack_state,
)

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


_SINGLE_ROUNDING = 2e-7  # a density operator in single precision cannot tell this chance from none


class DenseMachine(Machine):
    """A machine whose state is one array."""

    dense: Dense
    observer: Observer
    words: WordRow  # those of the program's wide gates
    coefficients: Complexes


def interpret_dense(machine: DenseMachine) -> int:
    """The entry that Python calls."""
    return interpret(machine)


@run_own_step.register(DenseMachine)
def _run_own_step(machine: DenseMachine, step: StepRow) -> int:
    dense = machine.dense
    if step.code == codes.SNAPSHOT:
        return take_snapshot(dense, machine.observer, step.target, is_recorded(machine))
    if step.code == codes.SAMPLE:
        return sample(dense, machine.shots)
    settle(dense)
    if step.code == WORDS and step.count:
        dense.words, dense.count, dense.pending.live = machine.words[step.target], step.count, -1
        dense.coefficients, work = machine.coefficients[step.target :], 0.0
        for k in range(step.count):
            work += gate_cost(dense.nbytes >> count_ones(dense.words[k].mask), 4)
        run_pass(dense, KEEP, dense.elements // dense.span, work)
        run_pass(dense, ADD, dense.elements // dense.span, work)
    return NEXT


@apply_matrix.register(DenseMachine)
def _apply_matrix(machine: DenseMachine, legs: Legs, matrix: Scalars, scratch: Buffer) -> None:
    """One site may be that of a Pauli error, and is then not the first that the step lists."""
    sites = machine.indices[present_step(machine).indices :]
    if legs.width > 2:
        apply_wide(machine.dense, matrix, sites, legs.width)
    else:
        first, second = (sites[0], sites[1]) if legs.width == 2 else (legs.site, codes.NONE)
        absorb(machine.dense, matrix, first, second)


@reduce_state.register(DenseMachine)
def _reduce_state(machine: DenseMachine, legs: Legs) -> None:
    sites = machine.indices[present_step(machine).indices :]
    weight = reduced_state(machine.mixer.rho, machine.dense, sites, legs.width)
    machine.totals.excess = weight - 1.0


@weigh_zero.register(DenseMachine)
def _weigh_zero(machine: DenseMachine, site: int) -> int:
    dense = machine.dense
    settle(dense)
    zero = 0.5 + 0.5 * element(dense, 3 << 2 * site) / element(dense, 0)
    if dense.is_single and min(zero, 1.0 - zero) < _SINGLE_ROUNDING:
        zero = 1.0 if zero > 0.5 else 0.0
    machine.mixer.probabilities[0] = zero
    return NEXT


@state_bytes.register(DenseMachine)
def _state_bytes(machine: DenseMachine) -> int:
    dense = machine.dense
    tables = item_bytes(dense.pending) + item_bytes(machine.totals) + 2 * item_bytes(dense.targets)
    queue = dense.pending.queued * (TARGETS + MATRIX) * item_bytes(dense.matrices)
    return tables + queue + dim_of(dense) ** 4 * item_bytes(dense.product) + dense.nbytes


@pack_state.register(DenseMachine)
def _pack_state(machine: DenseMachine, out: Bytes) -> None:
    _copy_state(machine, out, True)


@unpack_state.register(DenseMachine)
def _unpack_state(machine: DenseMachine, packed: Bytes) -> None:
    _copy_state(machine, packed, False)


@kernel
def _copy_state(machine: DenseMachine, packed: Bytes, is_packing: bool) -> None:
    """What is pending stays so: to apply it at a fork would make the rounding depend on sharing."""
    dense = machine.dense
    packed = copy_part(packed, dense.pending, 1, is_packing)
    packed = copy_part(packed, machine.totals, 1, is_packing)
    packed = copy_part(packed, dense.open_sites, 2, is_packing)
    packed = copy_part(packed, dense.product, dim_of(dense) ** 4, is_packing)
    packed = copy_part(packed, dense.targets, dense.pending.queued * TARGETS, is_packing)
    packed = copy_part(packed, dense.matrices, dense.pending.queued * MATRIX, is_packing)
    copy_part(packed, as_bytes(dense.doubles), dense.nbytes, is_packing)
