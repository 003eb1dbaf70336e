"""The machine that runs a batch, and the kernels that each kind of state gives it.

A kind of state subclasses `Machine` with fields of its own. It registers a body for each kernel
declared here, and for the three in `histories` that copy it.

What is read off the state of the group being evolved.

A group that is taken off the stack overwrites only the snapshots after its fork, so one set of
arrays serves all groups.
"""

import math
from typing import Any, NamedTuple

from qiskit_numu.jit.buffers import Buffer
from qiskit_numu.jit.kernels import by_struct, inlined, kernel
from qiskit_numu.jit.structs import Complexes, Floats, Ints, Scalars, Struct
from qiskit_numu.linalg.workspace import Meter
from qiskit_numu.machinery.interpreter.shots import Shots
from qiskit_numu.machinery.interpreter.step_row import StepRow
from qiskit_numu.results.tally import ENTANGLEMENT_FIELDS
from qiskit_numu.unravelings.histories import Histories
from qiskit_numu.unravelings.mixer import Mixer

_NOISE_FLOOR = 1e-15  # smaller squared Schmidt values, relative to the largest, are rounding error
ENTANGLEMENT_SIZE = len(ENTANGLEMENT_FIELDS)


class RunningTotals(Struct):
    """What goes with a state, starting with what truncation did; see `TRUNCATION_FIELDS`."""

    discarded_weight: float
    fidelity_estimate: float
    error_bound: float
    cap_fidelity: float
    max_bond_dimension: int
    log_norm: float  # the logarithm of the factor from an MPDO's tensors to its tr(Pρ)
    negative: float  # the largest negative probability met in an MPDO, but for sampling
    is_lifted: int  # whether some of an MPDO's tensors may not be orthonormal
    excess: float  # ⟨ψ|ψ⟩ − 1 at the last `reduce_state`, if the state is not kept normalised
    is_in_gap: int  # whether the present step has drawn a number that its lower bounds leave open


class Readings(Struct):
    """The snapshots so far."""

    num_snapshots: int
    num_observables: int
    num_bonds: int  # both trivial ones at the ends included
    tolerance: float  # of the effective Schmidt rank
    values: Floats  # [snapshot, observable]
    entanglement: Floats  # [snapshot, bond, field]
    trace: float


@kernel
def record_spectrum(
    readings: Readings, snapshot: int, bond: int, weights: Floats, size: int
) -> None:
    """Write the `ENTANGLEMENT_FIELDS` of a spectrum that comes largest first."""
    out = readings.entanglement[(snapshot * readings.num_bonds + bond) * ENTANGLEMENT_SIZE :]
    count, total = 0, 0.0
    while count < size and weights[count] > _NOISE_FLOOR * weights[0]:
        total += weights[count]
        count += 1
    entropy = purity = mean = square = 0.0
    for k in range(count):
        p = weights[k] / total
        entropy, purity = entropy - p * math.log2(p), purity + p * p
        mean, square = mean + k * p, square + k * k * p
    out[0], out[1], out[3] = abs(entropy), abs(math.log2(purity)), size
    out[2] = 1.0 + mean + math.sqrt(max(square - mean * mean, 0.0) / readings.tolerance)


class Legs(NamedTuple):
    """Consecutive sites, and the order of a matrix's digits on them (see `program`)."""

    site: int
    width: int
    direction: int


class Results(Struct):
    """A row for each trajectory, or branch of an exact program, filled in when its group ends."""

    recorded: int  # the batch's first so many trajectories have their entanglement recorded
    finished: int  # trajectories
    branches: int  # groups
    probabilities: Floats
    values: Floats
    truncation: Floats
    entanglement: Floats
    angles: Complexes  # [recorded, `Machine.angle_capacity`, 2]


class Machine(Struct):
    """A program's steps and pools, and the parts that work on them."""

    steps: StepRow
    scalars: Scalars
    reals: Floats
    indices: Ints
    rules: Ints  # the addresses of their entries
    letters: Scalars  # [letter, 4]: a 2×2 matrix, or on a density operator its Pauli coefficients
    meter: Meter
    totals: RunningTotals
    histories: Histories
    mixer: Mixer
    readings: Readings
    shots: Shots
    results: Results
    angles: Complexes  # [choice, 2]: the first row of each mixing that the group chose
    angle_capacity: int
    angles_wanted: int  # the capacity asked for with GROW


@inlined
def present_step(machine: Machine) -> StepRow:
    """The step that is running."""
    return machine.steps[machine.histories.groups.position]


@inlined
def legs_of(step: StepRow) -> Legs:
    """The sites that a step acts on."""
    return Legs(step.site, step.width, step.direction)


@kernel
def is_recorded(machine: Machine) -> bool:
    """Whether the entanglement of one of the group's members is wanted."""
    group, found = machine.histories.groups, False
    for i in range(group.first, group.last):
        found |= machine.histories.members[i] < machine.results.recorded
    return found


@by_struct
def run_own_step(machine: Machine, step: StepRow) -> Any:
    """Run a step from FOCUS on, and return its status."""


@by_struct
def apply_matrix(machine: Machine, legs: Legs, matrix: Scalars, scratch: Buffer) -> None:
    """Apply a matrix in the block, or a one-site isometry anywhere."""


@by_struct
def reduce_state(machine: Machine, legs: Legs) -> None:
    """For a pure state: write the density matrix of some sites of the block to `mixer.rho`.

    It has trace 1. A state that is not kept normalised also sets `totals.excess`.
    """


@by_struct
def weigh_zero(machine: Machine, site: int) -> Any:
    """For a density operator: write P(0) of a site to `mixer.probabilities`. Gives a status."""
