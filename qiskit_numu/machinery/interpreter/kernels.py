"""The interpreter's loop, and the steps that draw an outcome.

Take amplitude damping on a pure state, with the Kraus operators E₀ = diag(1, √(1 − γ)) and
E₁ = √γ |0⟩⟨1|. It is compiled to one DRAW_KRAUS step, which `_sample_kraus` runs:

1. `reduce_state` finds the reduced state ρ of the qubit. On an MPS, earlier steps have brought its
   site into the block, so that no other tensor is needed.
2. The unraveling gives operators F_j = Σ_k u_jk E_k, which are the same channel for any isometry u.
   "naive" has u = 1, and another fixed u was multiplied in by `unravelings.unravel`. An adaptive
   unraveling such as "numu" chooses u here, for this state (`_mix_adaptively`).
3. Outcome j has the probability p_j = tr F_j ρ F_j†. For u = 1, the jump has p₁ = γ ⟨1|ρ|1⟩.
4. `histories.choose` takes the trajectory's next uniform random number r, and returns the first j
   with r < p₀ + … + p_j. Trajectories share one state, as a *group*, while their outcomes agree.
   When they disagree, `choose` forks the group and returns a negative status instead. Each part
   then runs the step again with the same r.
5. The state becomes F_j|ψ⟩/√p_j.

Measurements and resets of a pure state are drawn in the same way. Two kinds of draw avoid ρ:

- A mixture of Pauli strings or of unitaries has fixed probabilities (`_sample_unitary`).
- If lower bounds b_j ≤ p_j hold for every state, outcome j is drawn with probability b_j
  (`_sample_by_bounds`; Isakov et al., arXiv:2111.02396). Only with the remaining probability
  1 − Σ b_j, the *gap*, is ρ found, and a second number then picks j in proportion to p_j − b_j.
  A dense state has such bounds for fixed operators: b = (1 − γ, 0) for the damping above. The
  unraveling "rare" gets b₀ by making F₀ a multiple of the identity, if the channel allows.

Matrices are row-major, and a set of operators is [operator, row, column].
"""

import math

from qiskit_numu.jit import kernels
from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Floats, Scalars, call_entry, copy, take
from qiskit_numu.linalg.matrices import Matrix, identity, multiply, overlap, scale
from qiskit_numu.linalg.workspace import is_due, loop_cost, mixing_cost
from qiskit_numu.machinery.interpreter import codes, structs
from qiskit_numu.machinery.interpreter.codes import NONE, USER_UNRAVELING
from qiskit_numu.machinery.interpreter.shots import first_shot_of
from qiskit_numu.machinery.interpreter.structs import Legs, Machine, StepRow
from qiskit_numu.results.tally import TRUNCATION_FIELDS
from qiskit_numu.unravelings.histories import choose, pop
from qiskit_numu.unravelings.unravel import DRAW_KRAUS, DRAW_PAULI

_TRUNCATION_SIZE = len(TRUNCATION_FIELDS)
_IMPOSSIBLE = 1e-14  # a replayed outcome that is less likely leaves only rounding error


@kernel
def interpret(machine: Machine) -> int:
    """Run steps, and return the first status that Python has to act on."""
    while not is_due(machine.meter):
        status = _execute(machine, structs.present_step(machine))
        if status == kernels.NEXT:
            machine.histories.groups.position += 1
        elif status != kernels.AGAIN:
            return status
    return kernels.PAUSE


@kernel
def _execute(machine: Machine, step: StepRow) -> int:
    code = step.code
    if code >= codes.FOCUS:
        return structs.run_own_step(machine, step)
    if code == codes.GATE:
        matrix = machine.scalars[step.scalars :]
        structs.apply_matrix(machine, structs.legs_of(step), matrix, machine.mixer.scratch)
        return kernels.NEXT
    if code < codes.GATE:  # a draw: `_sample_on_pure_state`, or else `_measure_density`
        return _sample_channel(machine, step) if _has_room_to_log(machine) else kernels.GROW
    if code == codes.READOUT:
        return _sample_readout(machine, step)
    if code <= codes.JUMP_TABLE:
        return _jump(machine, step)
    return kernels.CALL_HOST if code == codes.HOST else _end_group(machine)


@kernel
def _sample_on_pure_state(machine: Machine, step: StepRow) -> int:
    """Draw and apply an outcome."""
    if step.code != DRAW_KRAUS:
        return _sample_unitary(machine, step)
    if step.reals == NONE or machine.totals.is_in_gap:
        return _sample_kraus(machine, step)
    return _sample_by_bounds(machine, step)


@kernel
def _sample_unitary(machine: Machine, step: StepRow) -> int:
    """Draw from a mixture of Pauli strings or of unitaries, without reading the state."""
    outcome = choose(machine.histories, machine, machine.reals[step.reals :], step.count)
    if outcome < 0:
        return -outcome
    matrix = machine.scalars[step.scalars :]
    if step.code != DRAW_PAULI:
        matrix = matrix[outcome << 2 * step.width :]
    _log(machine, step, outcome, machine.reals[step.reals + outcome], matrix)
    if step.code != DRAW_PAULI:
        if outcome > 0 or not step.starts_with_identity:
            structs.apply_matrix(machine, structs.legs_of(step), matrix, machine.mixer.scratch)
        return kernels.NEXT
    sites = machine.indices[step.indices :]
    letters = sites[(outcome + 1) * step.width :]
    for k in range(step.width):
        if letters[k] != 0:
            pauli = machine.letters[4 * letters[k] :]
            structs.apply_matrix(machine, Legs(sites[k], 1, 1), pauli, machine.mixer.scratch)
    return kernels.NEXT


@kernel
def _sample_by_bounds(machine: Machine, step: StepRow) -> int:
    """Draw by the lower bounds b_j, and apply F_j/√b_j, which leaves a norm of 1 or somewhat more.

    The last outcome is the gap. The step then runs again, and goes to `_sample_kraus`.
    """
    bounds, size = machine.reals[step.reals :], 1 << 2 * step.width
    outcome = choose(machine.histories, machine, bounds, step.count + 1)
    if outcome < 0:
        return -outcome
    if outcome == step.count:
        machine.totals.is_in_gap = 1
        return kernels.AGAIN
    operator = machine.scalars[step.scalars + outcome * size :]
    _log(machine, step, outcome, bounds[outcome], operator)
    if outcome > 0 or not step.starts_with_identity:
        _apply_scaled(machine, step, 1.0 / math.sqrt(bounds[outcome]), operator, size)
    return kernels.NEXT


@kernel
def _apply_scaled(
    machine: Machine, step: StepRow, factor: float, operator: Scalars, size: int
) -> None:
    """Apply a multiple of an operator of so many elements to the step's sites."""
    scaled = take(machine.mixer.scratch, size)
    scale(scaled, factor, operator, size)
    structs.apply_matrix(machine, structs.legs_of(step), scaled, machine.mixer.scratch[size:])


@kernel
def _share_gap(out: Floats, probabilities: Floats, bounds: Floats, count: int) -> None:
    """The probabilities of the outcomes, given that the first draw fell in the gap."""
    gap = 0.0
    for j in range(count):
        out[j] = max(probabilities[j] - bounds[j], 0.0)
        gap += out[j]
    for j in range(count):
        out[j] /= gap


@kernel
def _sample_kraus(machine: Machine, step: StepRow) -> int:
    """Draw by the exact p_j. If `answered`, a user's unraveling has just mixed the operators."""
    mixer, operators = machine.mixer, machine.scalars[step.scalars :]
    if mixer.answered:
        mixer.answered = 0
    else:
        mixer.dim, mixer.count = 1 << step.width, step.count
        structs.reduce_state(machine, structs.legs_of(step))
        status = kernels.NEXT if step.unraveling == NONE else _mix_adaptively(machine, step)
        if status != kernels.NEXT:
            return status
    if step.unraveling != NONE:
        operators = mixer.operators
    _weigh_operators(machine, operators)
    chances, totals = mixer.probabilities, machine.totals
    if totals.is_in_gap:
        chances = chances[mixer.count :]
        _share_gap(chances, mixer.probabilities, machine.reals[step.reals :], mixer.count)
    outcome = _choose_or_replay(machine, step, chances, mixer.count)
    if outcome < 0:
        return -outcome
    size, totals.is_in_gap = mixer.dim * mixer.dim, 0
    # Earlier draws by bounds may have left ⟨ψ|ψ⟩ = 1 + excess, which is divided out here too.
    factor = 1.0 / math.sqrt(mixer.probabilities[outcome] * (1.0 + totals.excess))
    if machine.log.mode == structs.RECORDING:
        copy(_entry(machine)[structs.MIXING :], mixer.mixing, structs.OPERATOR - structs.MIXING)
    _log(machine, step, outcome, mixer.probabilities[outcome], operators[outcome * size :])
    _apply_scaled(machine, step, factor, operators[outcome * size :], size)
    if step.target != NONE:
        machine.histories.bits[step.target] = outcome
    return kernels.NEXT


@inlined
def _has_room_to_log(machine: Machine) -> bool:
    log = machine.log
    log.wanted = (machine.histories.groups.logged + 1) * log.stride * (log.mode != structs.UNLOGGED)
    return log.wanted <= len(log.entries)


@inlined
def _entry(machine: Machine) -> Scalars:
    """The entry of the `DrawLog` that belongs to the present draw."""
    log = machine.log
    return take(log.entries[machine.histories.groups.logged * log.stride :], log.stride)


@kernel
def _log(machine: Machine, step: StepRow, outcome: int, chance: float, operator: Scalars) -> None:
    """Finish a draw's entry in the `DrawLog`."""
    group = machine.histories.groups
    if machine.log.mode == structs.RECORDING:
        entry = _entry(machine)
        entry[structs.POSITION], entry[structs.OUTCOME] = group.position, outcome
        entry[structs.PROBABILITY] = chance
        if step.code != DRAW_PAULI:
            copy(entry[structs.OPERATOR :], operator, 1 << 2 * step.width)
    group.logged += 1


@kernel
def _choose_or_replay(machine: Machine, step: StepRow, chances: Floats, count: int) -> int:
    """Like `choose`, but a replay takes the outcome from the `DrawLog`."""
    log, mixer = machine.log, machine.mixer
    outcome = choose(machine.histories, machine, chances, count)
    if log.mode != structs.REPLAYING:
        return outcome
    entry = _entry(machine)
    outcome = int(entry[structs.OUTCOME].real) if step.unraveling == NONE else 0
    if not mixer.probabilities[outcome] > _IMPOSSIBLE:
        return -kernels.NO_TRACE
    ratio = math.log(mixer.probabilities[outcome] / entry[structs.PROBABILITY].real)
    log.measured += ratio * (step.target != NONE)
    log.unread += ratio * (step.target == NONE)
    return outcome


@kernel
def _mix_adaptively(machine: Machine, step: StepRow) -> int:
    """Have the step's adaptive unraveling write the mixed operators to `mixer.operators`.

    For "numu" that is `unravelings.numu.mix_numu`. `Runner.adaptive_unravelings` lists them all.
    """
    mixer = machine.mixer
    if machine.log.mode == structs.REPLAYING:  # only the operator that acted matters
        mixer.count = 1
        copy(mixer.operators, _entry(machine)[structs.OPERATOR :], mixer.dim * mixer.dim)
        return kernels.NEXT
    copy(mixer.operators, machine.scalars[step.scalars :], step.count * mixer.dim * mixer.dim)
    if step.unraveling == USER_UNRAVELING:
        return kernels.ASK_USER
    mixer.hint = machine.scalars[max(step.hint, 0) :]
    identity(mixer.mixing, mixer.count)
    machine.meter.work += mixing_cost(mixer.dim, step.count)
    return call_entry(machine.unravelings[step.unraveling], mixer, machine)


@kernel
def _weigh_operators(machine: Machine, operators: Scalars) -> None:
    """Write p_j = tr F_j ρ F_j† to `mixer.probabilities`."""
    mixer, size = machine.mixer, machine.mixer.dim * machine.mixer.dim
    stacked = Matrix(operators, mixer.count * mixer.dim, mixer.dim)
    products = take(mixer.scratch, mixer.count * size)
    multiply(products, stacked, mixer.rho, mixer.dim)
    for j in range(mixer.count):
        probability = overlap(operators[j * size :], products[j * size :], size).real
        mixer.probabilities[j] = max(probability, 0.0)
    machine.meter.work += loop_cost(mixer.count * size)


@kernel
def _measure_density(machine: Machine, step: StepRow) -> int:
    """Measure a site of a density operator. Its channels need no draw: they are GATE steps."""
    probabilities, totals = machine.mixer.probabilities, machine.totals
    status = structs.weigh_zero(machine, step.site)
    if status != kernels.NEXT:
        return status
    zero = probabilities[0]
    totals.negative = max(totals.negative, -zero, zero - 1.0)
    probabilities[0] = min(max(zero, 0.0), 1.0)
    probabilities[1] = 1.0 - probabilities[0]
    outcome = _choose_or_replay(machine, step, probabilities, 2)
    if outcome < 0:
        return -outcome
    projection = machine.scalars[step.scalars + 16 * outcome :]
    _log(machine, step, outcome, probabilities[outcome], projection)
    _apply_scaled(machine, step, 1.0 / probabilities[outcome], projection, 16)
    machine.histories.bits[step.target] = outcome
    return kernels.NEXT


_sample_channel = kernels.by_scalar(_sample_on_pure_state, _measure_density)


@kernel
def _read_bits(machine: Machine, step: StepRow) -> int:
    """The number that a step's bits make, least significant first."""
    value = 0
    for k in range(step.width):
        value |= machine.histories.bits[machine.indices[step.indices + k]] << k
    return value


@kernel
def _sample_readout(machine: Machine, step: StepRow) -> int:
    """Redraw bits in the middle of a circuit."""
    row = machine.reals[step.reals + (_read_bits(machine, step) << step.width) :]
    outcome = choose(machine.histories, machine, row, 1 << step.width)
    if outcome < 0:
        return -outcome
    for k in range(step.width):
        machine.histories.bits[machine.indices[step.indices + k]] = (outcome >> k) & 1
    return kernels.NEXT


@kernel
def _jump(machine: Machine, step: StepRow) -> int:
    group, bits = machine.histories.groups, machine.indices[step.indices :]
    if step.code == codes.JUMP_TABLE:
        truth = bits[step.width + _read_bits(machine, step)]
    else:
        truth = 1
        for k in range(step.width):
            truth &= machine.histories.bits[bits[k]] == bits[step.width + k]
    if truth != step.count:
        return kernels.NEXT
    machine.meter.work += loop_cost(step.width)
    group.loops += step.target <= group.position
    group.position = step.target
    return kernels.ENDLESS if group.loops > codes.LOOP_LIMIT else kernels.AGAIN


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
        if not histories.follows_all_branches:
            _write_row(machine, member)
        if member < results.recorded:
            _write_entanglement(machine, member)
    if histories.follows_all_branches:
        _write_row(machine, results.branches)
        results.probabilities[results.branches] = group.probability
    results.finished += group.last - group.first
    results.branches += 1
    shots.clipped, shots.member = 0.0, 0
    if histories.depth == 0:
        return kernels.DONE
    pop(histories, machine)
    return kernels.AGAIN


@kernel
def _write_row(machine: Machine, row: int) -> None:
    """Write the group's expectation values, and its `TRUNCATION_FIELDS`, to a row of results."""
    results, readings, totals = machine.results, machine.readings, machine.totals
    size = readings.num_snapshots * readings.num_observables
    copy(results.values[row * size :], readings.values, size)
    out = results.truncation[row * _TRUNCATION_SIZE :]
    out[0], out[1] = totals.discarded_weight, totals.fidelity_estimate
    out[2], out[3] = totals.error_bound, totals.cap_fidelity
    out[4], out[5] = totals.max_bond_dimension, readings.trace
    out[6] = max(machine.shots.clipped, totals.negative)


@kernel
def _write_entanglement(machine: Machine, member: int) -> None:
    results = machine.results
    size = machine.readings.num_snapshots * machine.readings.num_bonds * structs.ENTANGLEMENT_SIZE
    copy(results.entanglement[member * size :], machine.readings.entanglement, size)
