"""The chain as the state of a machine.

Adding sites to an MPS and dropping them, so that it holds only the qubits that are in use.

The chain keeps its `num_sites`. Those not in use are in |0⟩ at its right end, where the block never
goes. The very last is never used, so its entry in the table of sites can stand for any of them.
"""

import math

from qiskit_numu.jit.buffers import Buffer, take
from qiskit_numu.jit.kernels import by_scalar, kernel
from qiskit_numu.jit.status import GROW, NEXT, NO_TRACE
from qiskit_numu.jit.structs import Bytes, Scalars, copy_structs, item_bytes
from qiskit_numu.linalg.matrices import Matrix, overlap
from qiskit_numu.linalg.qubits import LETTERS
from qiskit_numu.linalg.workspace import loop_cost
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.kernels import interpret
from qiskit_numu.machinery.interpreter.step_row import StepRow
from qiskit_numu.machinery.interpreter.structs import (
    Legs,
    Machine,
    apply_matrix,
    is_recorded,
    legs_of,
    reduce_state,
    run_own_step,
    weigh_zero,
)
from qiskit_numu.methods.mps.kernels.canonical import (
    TRUNCATED,
    WHOLE,
    Chain,
    block_of,
    face,
    fits,
    focus,
    keep_spare,
)
from qiskit_numu.methods.mps.kernels.environments import (
    LEFT_TRACE,
    RIGHT_TRACE,
    WALK,
    Environments,
    advance_trace,
    at,
    compute_traces,
    lay_out,
)
from qiskit_numu.methods.mps.kernels.operators import apply, apply_mpo, block_slices, reduced_state
from qiskit_numu.methods.mps.kernels.sampling import Sampler, sample
from qiskit_numu.methods.mps.kernels.snapshots import Observer, take_snapshot
from qiskit_numu.unravelings.histories import (
    copy_part,
    foresee_quiet,
    pack_state,
    state_bytes,
    unpack_state,
)


@kernel
def add_site(chain: Chain, site: int) -> int:
    """Give the block one more leg, in |0⟩. The sites from `site` on move up by one."""
    centre = chain.centre
    if not fits(chain, 2 * centre.size):
        return GROW
    out = take(chain.spare, 2 * centre.size)
    data, before, _, after = block_slices(chain, Legs(site, 0, 1))
    for i in range(before):
        for j in range(after):
            out[2 * i * after + j], out[(2 * i + 1) * after + j] = data[i * after + j], 0.0
    keep_spare(chain)
    for index in range(chain.num_sites - 2, centre.high, -1):
        copy_structs(chain.sites[index], chain.sites[index - 1], 1)
    centre.high, centre.size = centre.high + 1, 2 * centre.size
    chain.meter.work += loop_cost(centre.size)
    return NEXT


@kernel
def drop_site(chain: Chain, site: int) -> int:
    """Remove a leg of the block that was just measured. One of its two slices is zero."""
    centre, out = chain.centre, take(chain.spare, chain.centre.size // 2)
    data, before, _, after = block_slices(chain, Legs(site, 1, 1))
    for i in range(before):
        for j in range(after):
            out[i * after + j] = data[2 * i * after + j] + data[(2 * i + 1) * after + j]
    keep_spare(chain)
    for index in range(centre.high, chain.num_sites):
        copy_structs(chain.sites[index - 1], chain.sites[index], 1)
    centre.high, centre.size = centre.high - 1, centre.size // 2
    chain.meter.work += loop_cost(centre.size)
    return NEXT


_ZERO_LETTER = LETTERS.index("0")


class ChainMachine(Machine):
    """A machine whose state is an MPS or an MPDO."""

    chain: Chain
    observer: Observer
    sampler: Sampler


def interpret_chain(machine: ChainMachine) -> int:
    """The entry that Python calls."""
    return interpret(machine)


@run_own_step.register(ChainMachine)
def _run_own_step(machine: ChainMachine, step: StepRow) -> int:
    chain = machine.chain
    if step.code == codes.FOCUS:
        return focus(chain, step.site, step.site + step.width, TRUNCATED if step.count else WHOLE)
    if step.code == codes.NO_JUMP:
        return _guard(machine, step)
    if step.code == codes.MPO:
        rows, columns = chain.dim * step.target, chain.dim * step.count
        tensor = Matrix(machine.scalars[step.scalars :], rows, columns)
        return apply_mpo(chain, step.site, step.direction, tensor)
    if step.code == codes.ADD_SITE:
        return add_site(chain, step.site)
    if step.code == codes.DROP_SITE:
        return drop_site(chain, step.site)
    if step.code == codes.SNAPSHOT:
        return take_snapshot(machine.observer, step.target, is_recorded(machine))
    status = _prepare_sampling(machine.sampler)
    return sample(machine.sampler, step.count) if status == NEXT else status


@kernel
def _guard(machine: ChainMachine, step: StepRow) -> int:
    is_quiet = foresee_quiet(machine.histories, machine, machine.reals[step.reals :], step.count)
    if is_quiet < 0:
        return -is_quiet
    if is_quiet:
        apply(machine.chain, legs_of(step), machine.scalars[step.scalars :], machine.mixer.scratch)
        machine.histories.groups.position += step.target
    return NEXT


@kernel
def _prepare_state(sampler: Sampler) -> int:
    return NEXT


@kernel
def _prepare_density(sampler: Sampler) -> int:
    if sampler.passed or sampler.shots.member or sampler.shots.shot:  # after a pause
        return NEXT
    face(sampler.environments.chain, 1)
    return _find_traces(sampler.environments)


_prepare_sampling = by_scalar(_prepare_state, _prepare_density)


@kernel
def _find_traces(environments: Environments) -> int:
    if not lay_out(environments):
        return GROW
    return NO_TRACE if math.isnan(compute_traces(environments)) else NEXT


@apply_matrix.register(ChainMachine)
def _apply_matrix(machine: ChainMachine, legs: Legs, matrix: Scalars, scratch: Buffer) -> None:
    apply(machine.chain, legs, matrix, scratch)


@reduce_state.register(ChainMachine)
def _reduce_state(machine: ChainMachine, legs: Legs) -> None:
    reduced_state(machine.mixer.rho, machine.chain, legs, machine.mixer.scratch)


@weigh_zero.register(ChainMachine)
def _weigh_zero(machine: ChainMachine, site: int) -> int:
    environments, letter = machine.observer.environments, machine.letters[4 * _ZERO_LETTER :]
    status = _find_traces(environments)
    if status == NEXT:
        advance_trace(environments, site, at(environments, LEFT_TRACE, site), letter)
        left, right = at(environments, WALK, site + 1), at(environments, RIGHT_TRACE, site + 1)
        machine.mixer.probabilities[0] = overlap(left, right, environments.bonds[site + 1])
    return status


@state_bytes.register(ChainMachine)
def _state_bytes(machine: ChainMachine) -> int:
    chain, centre, block = machine.chain, machine.chain.centre, block_of(machine.chain)
    tables = (
        item_bytes(centre) + item_bytes(chain.totals) + chain.num_sites * item_bytes(chain.sites)
    )
    return tables + (centre.left_used + centre.right_used + centre.size) * item_bytes(block)


@pack_state.register(ChainMachine)
def _pack_state(machine: ChainMachine, out: Bytes) -> None:
    _copy_state(machine.chain, out, True)


@unpack_state.register(ChainMachine)
def _unpack_state(machine: ChainMachine, packed: Bytes) -> None:
    _copy_state(machine.chain, packed, False)


@kernel
def _copy_state(chain: Chain, packed: Bytes, is_packing: bool) -> None:
    """The centre comes first, as it has the sizes of the rest."""
    centre = chain.centre
    packed = copy_part(packed, centre, 1, is_packing)
    packed = copy_part(packed, chain.totals, 1, is_packing)
    packed = copy_part(packed, chain.sites, chain.num_sites, is_packing)
    packed = copy_part(packed, take(chain.tensors, centre.left_used), centre.left_used, is_packing)
    right = take(chain.tensors[len(chain.tensors) - centre.right_used :], centre.right_used)
    packed = copy_part(packed, right, centre.right_used, is_packing)
    copy_part(packed, block_of(chain), centre.size, is_packing)
