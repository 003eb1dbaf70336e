"""What the interpreter needs from an MPS or MPDO: its own steps, and the kernels that it registers.

The shared interpreter draws the outcomes of channels, and reaches the state through `apply_matrix`
and `reduce_state`. `histories` copies the state when trajectories part ways.

With qubit reuse, ADD_SITE and DROP_SITE let the MPS hold only the qubits in use. `num_sites` stays
fixed: unused sites are in |0⟩ at the right end, where the block never goes. The very last site is
never used, so its entry in the table of sites can be copied for any other unused one.
"""

import math

from qiskit_numu.jit.kernels import GROW, NEXT, NO_TRACE, RECORD_ENTANGLEMENT, by_scalar, kernel
from qiskit_numu.jit.structs import Buffer, Bytes, Scalars, copy, item_bytes, take
from qiskit_numu.linalg.matrices import Matrix, overlap
from qiskit_numu.linalg.qubits import LETTERS
from qiskit_numu.linalg.workspace import loop_cost
from qiskit_numu.machinery.interpreter import codes, structs
from qiskit_numu.machinery.interpreter.kernels import interpret
from qiskit_numu.machinery.interpreter.structs import Legs, Machine, StepRow
from qiskit_numu.methods.mps.kernels import environments as envs
from qiskit_numu.methods.mps.kernels.canonical import (
    TRUNCATED,
    WHOLE,
    Mps,
    block_of,
    fits,
    focus,
    keep_spare,
    set_direction,
)
from qiskit_numu.methods.mps.kernels.environments import Environments
from qiskit_numu.methods.mps.kernels.operators import apply, apply_mpo, block_slices, reduced_state
from qiskit_numu.methods.mps.kernels.sampling import MpsSampler, sample
from qiskit_numu.methods.mps.kernels.snapshots import MpsObserver, take_snapshot
from qiskit_numu.unravelings.histories import (
    copy_part,
    pack_state,
    state_bytes,
    unpack_state,
)

_ZERO_LETTER = LETTERS.index("0")


class MpsMachine(Machine):
    """A machine whose state is an MPS or an MPDO."""

    mps: Mps
    observer: MpsObserver
    sampler: MpsSampler


def interpret_mps(machine: MpsMachine) -> int:
    """The entry that Python calls."""
    return interpret(machine)


@structs.run_own_step.register(MpsMachine)
def _run_own_step(machine: MpsMachine, step: StepRow) -> int:
    mps = machine.mps
    if step.code == codes.FOCUS:
        return focus(mps, step.site, step.site + step.width, TRUNCATED if step.count else WHOLE)
    if step.code == codes.MPO:
        rows, columns = mps.dim * step.target, mps.dim * step.count
        tensor = Matrix(machine.scalars[step.scalars :], rows, columns)
        return apply_mpo(mps, step.site, step.direction, tensor)
    if step.code == codes.ADD_SITE:
        return _add_site(mps, step.site)
    if step.code == codes.DROP_SITE:
        return _drop_site(mps, step.site)
    if step.code == codes.SNAPSHOT:
        is_recorded, is_lifted = structs.is_recorded(machine), mps.totals.is_lifted != 0
        status = take_snapshot(machine.observer, step.target, is_recorded and not is_lifted)
        return RECORD_ENTANGLEMENT if status == NEXT and is_recorded and is_lifted else status
    status = _prepare_sampling(machine.sampler)
    return sample(machine.sampler, step.count) if status == NEXT else status


@kernel
def _add_site(mps: Mps, site: int) -> int:
    """Give the block one more leg, in |0⟩. The sites from `site` on move up by one."""
    centre = mps.centre
    if not fits(mps, 2 * centre.size):
        return GROW
    out = take(mps.spare, 2 * centre.size)
    data, before, _, after = block_slices(mps, Legs(site, 0, 1))
    for i in range(before):
        for j in range(after):
            out[2 * i * after + j], out[(2 * i + 1) * after + j] = data[i * after + j], 0.0
    keep_spare(mps)
    for index in range(mps.num_sites - 2, centre.high, -1):
        copy(mps.sites[index], mps.sites[index - 1], 1)
    centre.high, centre.size = centre.high + 1, 2 * centre.size
    mps.meter.work += loop_cost(centre.size)
    return NEXT


@kernel
def _drop_site(mps: Mps, site: int) -> int:
    """Remove a site of the block that was just measured, by adding its slices: one is zero."""
    centre, out = mps.centre, take(mps.spare, mps.centre.size // 2)
    data, before, _, after = block_slices(mps, Legs(site, 1, 1))
    for i in range(before):
        for j in range(after):
            out[i * after + j] = data[2 * i * after + j] + data[(2 * i + 1) * after + j]
    keep_spare(mps)
    for index in range(centre.high, mps.num_sites):
        copy(mps.sites[index - 1], mps.sites[index], 1)
    centre.high, centre.size = centre.high - 1, centre.size // 2
    mps.meter.work += loop_cost(centre.size)
    return NEXT


@kernel
def _prepare_state(sampler: MpsSampler) -> int:
    return NEXT


@kernel
def _prepare_density(sampler: MpsSampler) -> int:
    if sampler.passed or sampler.shots.member or sampler.shots.shot:  # resuming after a PAUSE
        return NEXT
    set_direction(sampler.environments.mps, 1)
    return _find_traces(sampler.environments)


_prepare_sampling = by_scalar(_prepare_state, _prepare_density)


@kernel
def _find_traces(environments: Environments) -> int:
    if not envs.lay_out(environments):
        return GROW
    return NO_TRACE if math.isnan(envs.compute_traces(environments)) else NEXT


@structs.apply_matrix.register(MpsMachine)
def _apply_matrix(machine: MpsMachine, legs: Legs, matrix: Scalars, scratch: Buffer) -> None:
    apply(machine.mps, legs, matrix, scratch)


@structs.reduce_state.register(MpsMachine)
def _reduce_state(machine: MpsMachine, legs: Legs) -> None:
    reduced_state(machine.mixer.rho, machine.mps, legs, machine.mixer.scratch)


@structs.weigh_zero.register(MpsMachine)
def _weigh_zero(machine: MpsMachine, site: int) -> int:
    environments, letter = machine.observer.environments, machine.letters[4 * _ZERO_LETTER :]
    status = _find_traces(environments)
    if status == NEXT:
        envs.advance_trace(environments, site, envs.at(environments, envs.LEFT_TRACE, site), letter)
        left = envs.at(environments, envs.WALK, site + 1)
        right = envs.at(environments, envs.RIGHT_TRACE, site + 1)
        machine.mixer.probabilities[0] = overlap(left, right, environments.bonds[site + 1])
    return status


@state_bytes.register(MpsMachine)
def _state_bytes(machine: MpsMachine) -> int:
    mps, centre, block = machine.mps, machine.mps.centre, block_of(machine.mps)
    tables = item_bytes(centre) + item_bytes(mps.totals) + mps.num_sites * item_bytes(mps.sites)
    return tables + (centre.left_used + centre.right_used + centre.size) * item_bytes(block)


@pack_state.register(MpsMachine)
def _pack_state(machine: MpsMachine, out: Bytes) -> None:
    _copy_state(machine.mps, out, True)


@unpack_state.register(MpsMachine)
def _unpack_state(machine: MpsMachine, packed: Bytes) -> None:
    _copy_state(machine.mps, packed, False)


@kernel
def _copy_state(mps: Mps, packed: Bytes, is_packing: bool) -> None:
    """Copy the state to `packed`, or back. The centre goes first: it has the other sizes."""
    centre = mps.centre
    packed = copy_part(packed, centre, 1, is_packing)
    packed = copy_part(packed, mps.totals, 1, is_packing)
    packed = copy_part(packed, mps.sites, mps.num_sites, is_packing)
    packed = copy_part(packed, take(mps.tensors, centre.left_used), centre.left_used, is_packing)
    right = take(mps.tensors[len(mps.tensors) - centre.right_used :], centre.right_used)
    packed = copy_part(packed, right, centre.right_used, is_packing)
    copy_part(packed, block_of(mps), centre.size, is_packing)
