"""The kernel that runs a program until it ends or needs Python."""

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.status import AGAIN, CALL_HOST, DONE, ENDLESS, NEXT, PAUSE
from qiskit_numu.jit.structs import Floats, copy
from qiskit_numu.linalg.meter import is_due, loop_cost
from qiskit_numu.methods.machine import codes
from qiskit_numu.methods.machine.draws import read_bits, sample_channel, sample_readout
from qiskit_numu.methods.machine.readings import ENTANGLEMENT_SIZE
from qiskit_numu.methods.machine.shots import first_shot_of
from qiskit_numu.methods.machine.step_row import StepRow
from qiskit_numu.methods.machine.structs import (
    Machine,
    apply_matrix,
    legs_of,
    present_step,
    run_own_step,
)
from qiskit_numu.results.batch import TRUNCATION_FIELDS
from qiskit_numu.unravelings.histories import pop

_TRUNCATION_SIZE = len(TRUNCATION_FIELDS)


@kernel
def interpret(machine: Machine) -> int:
    """Run steps, and return the first status that Python has to act on."""
    while not is_due(machine.meter):
        status = _execute(machine, present_step(machine))
        if status == NEXT:
            machine.histories.groups.position += 1
        elif status != AGAIN:
            return status
    return PAUSE


@kernel
def _execute(machine: Machine, step: StepRow) -> int:
    code = step.code
    if code >= codes.FOCUS:
        return run_own_step(machine, step)
    if code == codes.GATE:
        apply_matrix(machine, legs_of(step), machine.scalars[step.scalars :], machine.mixer.scratch)
        return NEXT
    if code < codes.GATE:
        return sample_channel(machine, step)
    if code == codes.READOUT:
        return sample_readout(machine, step)
    if code <= codes.JUMP_TABLE:
        return _jump(machine, step)
    return CALL_HOST if code == codes.HOST else _end_group(machine)


@kernel
def _jump(machine: Machine, step: StepRow) -> int:
    group, bits = machine.histories.groups, machine.indices[step.indices :]
    if step.code == codes.JUMP_TABLE:
        truth = bits[step.width + read_bits(machine, step)]
    else:
        truth = 1
        for k in range(step.width):
            truth &= machine.histories.bits[bits[k]] == bits[step.width + k]
    if truth != step.count:
        return NEXT
    machine.meter.work += loop_cost(step.width)
    group.loops += step.target <= group.position
    group.position = step.target
    return ENDLESS if group.loops > codes.LOOP_LIMIT else AGAIN


@kernel
def _end_group(machine: Machine) -> int:
    """Hand the group's results to each of its members, and take up the next group."""
    histories, results, shots = machine.histories, machine.results, machine.shots
    group, count = histories.groups, 0
    for i in range(group.first, group.last):
        number = histories.offset + histories.members[i]
        count += first_shot_of(shots, number + 1) - first_shot_of(shots, number)
    shots.clipped /= max(count, 1)
    for i in range(group.first, group.last):
        member = histories.members[i]
        if not histories.exact:
            _write_row(machine, member)
        if member < results.recorded:
            _write_entanglement(machine, member)
    if histories.exact:
        _write_row(machine, results.branches)
        results.probabilities[results.branches] = group.probability
    results.finished += group.last - group.first
    results.branches += 1
    shots.clipped, shots.member = 0.0, 0
    if histories.depth == 0:
        return DONE
    pop(histories, machine)
    return AGAIN


@kernel
def _write_row(machine: Machine, row: int) -> None:
    results, readings, ledger = machine.results, machine.readings, machine.ledger
    size = readings.num_snapshots * readings.num_observables
    copy(results.values[row * size :], readings.values, size)
    out: Floats = results.truncation[row * _TRUNCATION_SIZE :]
    out[0], out[1], out[2] = ledger.discarded_weight, ledger.fidelity_estimate, ledger.error_bound
    out[3], out[4] = ledger.cap_fidelity, ledger.max_bond_dimension
    out[5], out[6] = readings.trace, max(machine.shots.clipped, ledger.negative)


@kernel
def _write_entanglement(machine: Machine, member: int) -> None:
    results = machine.results
    size = machine.readings.num_snapshots * machine.readings.num_bonds * ENTANGLEMENT_SIZE
    copy(results.entanglement[member * size :], machine.readings.entanglement, size)
    angles = results.angles[2 * member * machine.angle_capacity :]
    copy(angles, machine.angles, 2 * machine.histories.groups.angles)
