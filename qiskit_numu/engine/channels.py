"""The instructions that draw an outcome: channels, measurements and readout errors."""

import math

from qiskit_numu.engine.chain import ASK_USER, GROW, NEXT, NO_TRACE, span
from qiskit_numu.engine.dense import Matrix, multiply, overlap, scale
from qiskit_numu.engine.environments import (
    LEFT_TRACE,
    RIGHT_TRACE,
    WALK,
    advance_trace,
    at,
    compute_traces,
    lay_out,
)
from qiskit_numu.engine.histories import choose
from qiskit_numu.engine.jit import by_scalar, inlined, kernel
from qiskit_numu.engine.machine import Machine
from qiskit_numu.engine.mixer import Instruction, reset_mixing
from qiskit_numu.engine.operators import Legs, apply, reduced_state
from qiskit_numu.engine.program import KRAUS, LETTERS, NONE, PAULIS, USER_RULE
from qiskit_numu.engine.records import Scalars, call_entry, copy

_ZERO_LETTER = LETTERS.index("0")


@inlined
def legs_of(step: Instruction) -> Legs:
    """The sites that an instruction acts on."""
    return Legs(step.site, step.width, step.direction)


@kernel
def _channel_on_state(machine: Machine, step: Instruction) -> int:
    group, is_recorded = machine.histories.groups, step.angles != NONE
    channels = step.count // 2  # if recorded: one of two operators, or two drawn together
    if is_recorded and group.angles + channels > machine.angle_capacity:
        machine.chain.needs.angles = group.angles + channels
        return GROW
    status = _sample_kraus(machine, step) if step.code == KRAUS else _sample_unitary(machine, step)
    if status == NEXT and is_recorded:
        row = machine.scalars[step.angles :] if step.rule == NONE else machine.mixer.mixing
        copy(machine.angles[2 * group.angles :], row, 2 * channels)
        group.angles += channels
    return status


@kernel
def _sample_unitary(machine: Machine, step: Instruction) -> int:
    """A mixture of unitaries needs no look at the state."""
    outcome = choose(machine.histories, machine.reals[step.reals :], step.count)
    if outcome < 0:
        return -outcome
    if step.code != PAULIS:
        matrix = machine.scalars[step.scalars + outcome * span(4, step.width) :]
        apply(machine.chain, legs_of(step), matrix, machine.mixer.scratch)
        return NEXT
    sites = machine.indices[step.indices :]
    letters = sites[(outcome + 1) * step.width :]
    for k in range(step.width):
        if letters[k] != 0:
            pauli = machine.observer.alphabet[4 * letters[k] :]
            apply(machine.chain, Legs(sites[k], 1, 1), pauli, machine.mixer.scratch)
    return NEXT


@kernel
def _sample_kraus(machine: Machine, step: Instruction) -> int:
    mixer, operators = machine.mixer, machine.scalars[step.scalars :]
    if mixer.answered:
        mixer.answered = 0
    else:
        mixer.dim, mixer.count = span(2, step.width), step.count
        reduced_state(mixer.rho, machine.chain, legs_of(step), mixer.scratch)
        status = NEXT if step.rule == NONE else _adapt(machine, step)
        if status != NEXT:
            return status
    if step.rule != NONE:
        operators = mixer.operators
    _weigh_operators(machine, operators)
    outcome = choose(machine.histories, mixer.probabilities, mixer.count)
    if outcome < 0:
        return -outcome
    size, factor = mixer.dim * mixer.dim, 1.0 / math.sqrt(mixer.probabilities[outcome])
    scale(mixer.scratch, factor, operators[outcome * size :], size)
    apply(machine.chain, legs_of(step), mixer.scratch, mixer.scratch[size:])
    if step.target != NONE:
        machine.histories.bits[step.target] = outcome
    return NEXT


@kernel
def _adapt(machine: Machine, step: Instruction) -> int:
    mixer = machine.mixer
    copy(mixer.operators, machine.scalars[step.scalars :], step.count * mixer.dim * mixer.dim)
    if step.rule == USER_RULE:
        return ASK_USER
    mixer.instruction = step
    reset_mixing(mixer)
    machine.chain.space.work += 60.0 * mixer.dim * mixer.dim * step.count * (step.count - 1) / 2
    return call_entry(machine.rules[step.rule], mixer)


@kernel
def _weigh_operators(machine: Machine, operators: Scalars) -> None:
    """p_j = tr F_j ρ F_j†."""
    mixer, size = machine.mixer, machine.mixer.dim * machine.mixer.dim
    stacked = Matrix(operators, mixer.count * mixer.dim, mixer.dim)
    multiply(mixer.scratch, stacked, mixer.rho, mixer.dim)
    for j in range(mixer.count):
        probability = overlap(operators[j * size :], mixer.scratch[j * size :], size).real
        mixer.probabilities[j] = max(probability, 0.0)
    machine.chain.space.work += 20.0 + 2.0 * mixer.count * size


@kernel
def _measure_density(machine: Machine, step: Instruction) -> int:
    """On an MPDO every other channel is a GATE. The operators here are the two projections."""
    environments, probabilities = machine.observer.environments, machine.mixer.probabilities
    if not lay_out(environments):
        return GROW
    if math.isnan(compute_traces(environments)):
        return NO_TRACE
    site, letter = step.site, machine.observer.alphabet[4 * _ZERO_LETTER :]
    advance_trace(environments, site, at(environments, LEFT_TRACE, site), letter)
    left, right = at(environments, WALK, site + 1), at(environments, RIGHT_TRACE, site + 1)
    zero, ledger = overlap(left, right, environments.bonds[site + 1]), machine.chain.ledger
    ledger.negative = max(ledger.negative, -zero, zero - 1.0)
    probabilities[0] = min(max(zero, 0.0), 1.0)
    probabilities[1] = 1.0 - probabilities[0]
    outcome = choose(machine.histories, probabilities, 2)
    if outcome < 0:
        return -outcome
    scratch = machine.mixer.scratch
    scale(scratch, 1.0 / probabilities[outcome], machine.scalars[step.scalars + 16 * outcome :], 16)
    apply(machine.chain, legs_of(step), scratch, scratch[16:])
    machine.histories.bits[step.target] = outcome
    return NEXT


sample_channel = by_scalar(_channel_on_state, _measure_density)


@kernel
def read_bits(machine: Machine, step: Instruction) -> int:
    """The number that an instruction's bits make, least significant first."""
    value = 0
    for k in range(step.width):
        value |= machine.histories.bits[machine.indices[step.indices + k]] << k
    return value


@kernel
def sample_readout(machine: Machine, step: Instruction) -> int:
    """Redraw bits in the middle of a circuit."""
    row = machine.reals[step.reals + (read_bits(machine, step) << step.width) :]
    outcome = choose(machine.histories, row, 1 << step.width)
    if outcome < 0:
        return -outcome
    for k in range(step.width):
        machine.histories.bits[machine.indices[step.indices + k]] = (outcome >> k) & 1
    return NEXT
