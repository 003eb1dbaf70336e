"""The kernel that runs a program until it ends or needs Python."""

import math

from qiskit_numu.engine import program
from qiskit_numu.engine.batch import ENTANGLEMENT_FIELDS, TRUNCATION_FIELDS
from qiskit_numu.engine.chain import (
    AGAIN,
    CALL_HOST,
    DONE,
    ENDLESS,
    GROW,
    NEXT,
    NO_TRACE,
    PAUSE,
    TRUNCATED,
    WHOLE,
    face,
    focus,
)
from qiskit_numu.engine.channels import legs_of, read_bits, sample_channel, sample_readout
from qiskit_numu.engine.dense import Matrix
from qiskit_numu.engine.environments import compute_traces, lay_out
from qiskit_numu.engine.histories import pop
from qiskit_numu.engine.jit import by_scalar, kernel
from qiskit_numu.engine.machine import Machine
from qiskit_numu.engine.mixer import Instruction
from qiskit_numu.engine.operators import apply, apply_string
from qiskit_numu.engine.records import Floats, copy
from qiskit_numu.engine.sampling import first_shot_of, sample
from qiskit_numu.engine.snapshots import take_snapshot

_TRUNCATION_SIZE, _ENTANGLEMENT_SIZE = len(TRUNCATION_FIELDS), len(ENTANGLEMENT_FIELDS)


def run(machine: Machine) -> int:
    """Run instructions, and return the first status that Python has to act on."""
    group, chain = machine.histories.groups, machine.chain
    while chain.space.work <= chain.deadline:
        status = _execute(machine, machine.steps[group.position])
        if status == NEXT:
            group.position += 1
        elif status != AGAIN:
            return status
    return PAUSE


@kernel
def _execute(machine: Machine, step: Instruction) -> int:
    chain, code = machine.chain, step.code
    if code == program.FOCUS:
        return focus(chain, step.site, step.site + step.width, TRUNCATED if step.count else WHOLE)
    if code == program.GATE:
        apply(chain, legs_of(step), machine.scalars[step.scalars :], machine.mixer.scratch)
        return NEXT
    if code == program.STRING:
        rows, columns = chain.dim * step.target, chain.dim * step.count
        tensor = Matrix(machine.scalars[step.scalars :], rows, columns)
        return apply_string(chain, step.site, step.direction, tensor)
    if code <= program.KRAUS:
        return sample_channel(machine, step)
    if code == program.READOUT:
        return sample_readout(machine, step)
    if code <= program.JUMP_TABLE:
        return _jump(machine, step)
    if code == program.SNAPSHOT:
        return take_snapshot(machine.observer, step.target, _is_recorded(machine))
    if code == program.SAMPLE:
        return _sample(machine, step.count)
    return CALL_HOST if code == program.HOST else _end_group(machine)


@kernel
def _jump(machine: Machine, step: Instruction) -> int:
    group, bits = machine.histories.groups, machine.indices[step.indices :]
    if step.code == program.JUMP_TABLE:
        truth = bits[step.width + read_bits(machine, step)]
    else:
        truth = 1
        for k in range(step.width):
            truth &= machine.histories.bits[bits[k]] == bits[step.width + k]
    if truth != step.count:
        return NEXT
    machine.chain.space.work += 20.0
    group.loops += step.target <= group.position
    group.position = step.target
    return ENDLESS if group.loops > program.LOOP_LIMIT else AGAIN


@kernel
def _sample_state(machine: Machine, num_sites: int) -> int:
    return sample(machine.sampler, num_sites)


@kernel
def _sample_density(machine: Machine, num_sites: int) -> int:
    if machine.sampler.passed or machine.sampler.member or machine.sampler.shot:  # after a pause
        return sample(machine.sampler, num_sites)
    face(machine.chain, 1)
    if not lay_out(machine.observer.environments):
        return GROW
    if math.isnan(compute_traces(machine.observer.environments)):
        return NO_TRACE
    return sample(machine.sampler, num_sites)


_sample = by_scalar(_sample_state, _sample_density)


@kernel
def _is_recorded(machine: Machine) -> bool:
    group, found = machine.histories.groups, False
    for i in range(group.first, group.last):
        found |= machine.histories.members[i] < machine.results.recorded
    return found


@kernel
def _end_group(machine: Machine) -> int:
    """Hand the group's results to each of its members, and take up the next group."""
    histories, results, sampler = machine.histories, machine.results, machine.sampler
    group, shots = histories.groups, 0
    for i in range(group.first, group.last):
        number = histories.offset + histories.members[i]
        shots += first_shot_of(sampler, number + 1) - first_shot_of(sampler, number)
    sampler.clipped /= max(shots, 1)
    for i in range(group.first, group.last):
        member = histories.members[i]
        if not histories.exact:
            _write_row(machine, member)
        if member < results.recorded:
            _write_record(machine, member)
    if histories.exact:
        _write_row(machine, results.branches)
        results.probabilities[results.branches] = group.probability
    results.finished += group.last - group.first
    results.branches += 1
    sampler.clipped = 0.0
    if histories.depth == 0:
        return DONE
    pop(histories)
    return AGAIN


@kernel
def _write_row(machine: Machine, row: int) -> None:
    results, observer, ledger = machine.results, machine.observer, machine.chain.ledger
    size = results.num_snapshots * observer.num_observables
    copy(results.values[row * size :], observer.values, size)
    out: Floats = results.truncation[row * _TRUNCATION_SIZE :]
    out[0], out[1], out[2] = ledger.discarded_weight, ledger.fidelity_estimate, ledger.error_bound
    out[3], out[4] = ledger.cap_fidelity, ledger.max_bond_dimension
    out[5], out[6] = observer.trace, max(machine.sampler.clipped, ledger.negative)


@kernel
def _write_record(machine: Machine, member: int) -> None:
    results = machine.results
    size = results.num_snapshots * (machine.chain.num_sites + 1) * _ENTANGLEMENT_SIZE
    copy(results.entanglement[member * size :], machine.observer.entanglement, size)
    angles = results.angles[2 * member * machine.angle_capacity :]
    copy(angles, machine.angles, 2 * machine.histories.groups.angles)
