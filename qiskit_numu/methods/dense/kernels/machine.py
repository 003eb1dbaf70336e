"""A dense state as the state of a machine."""

from qiskit_numu.jit.buffers import Buffer
from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.lanes import count_ones
from qiskit_numu.jit.status import NEXT
from qiskit_numu.jit.structs import Bytes, Complexes, Scalars, as_bytes, item_bytes
from qiskit_numu.methods.dense.kernels.pending import absorb, apply_wide, settle
from qiskit_numu.methods.dense.kernels.sampling import sample
from qiskit_numu.methods.dense.kernels.snapshots import Observer, reduced_state, take_snapshot
from qiskit_numu.methods.dense.kernels.state import (
    ADD,
    KEEP,
    MATRIX,
    TARGETS,
    Dense,
    WordRow,
    dim_of,
    element,
    gate_cost,
    run_pass,
)
from qiskit_numu.methods.dense.layout import WORDS
from qiskit_numu.methods.machine import codes
from qiskit_numu.methods.machine.interpreter import interpret
from qiskit_numu.methods.machine.step_row import StepRow
from qiskit_numu.methods.machine.structs import (
    Legs,
    Machine,
    apply_matrix,
    is_recorded,
    present_step,
    reduce_state,
    run_own_step,
    weigh_zero,
)
from qiskit_numu.unravelings.histories import copy_part, pack_state, state_bytes, unpack_state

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
    machine.ledger.excess = weight - 1.0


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
    tables = item_bytes(dense.pending) + item_bytes(machine.ledger) + 2 * item_bytes(dense.targets)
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
    packed = copy_part(packed, machine.ledger, 1, is_packing)
    packed = copy_part(packed, dense.open_sites, 2, is_packing)
    packed = copy_part(packed, dense.product, dim_of(dense) ** 4, is_packing)
    packed = copy_part(packed, dense.targets, dense.pending.queued * TARGETS, is_packing)
    packed = copy_part(packed, dense.matrices, dense.pending.queued * MATRIX, is_packing)
    copy_part(packed, as_bytes(dense.doubles), dense.nbytes, is_packing)
