"""The machine that runs a batch, and the kernels that each kind of state must give it.

A *group* is a set of trajectories that have drawn the same outcomes so far, and so share one state
(see `unravelings.histories`). The machine evolves one group at a time.

A kind of state subclasses `Machine` with fields of its own. It registers a body for each
`by_struct` kernel at the end of this module, and for the three in `histories` that copy a state.
"""

import math
from typing import Any, NamedTuple

from qiskit_numu.jit.kernels import by_struct, inlined, kernel
from qiskit_numu.jit.structs import Buffer, Bytes, Floats, Ints, Scalars, Struct, row_of
from qiskit_numu.linalg.workspace import Meter
from qiskit_numu.machinery.interpreter.codes import Step
from qiskit_numu.results.tally import ENTANGLEMENT_FIELDS
from qiskit_numu.unravelings.histories import Histories
from qiskit_numu.unravelings.mixer import Mixer

_NOISE_FLOOR = 1e-15  # smaller squared Schmidt values, relative to the largest, are rounding error
ENTANGLEMENT_SIZE = len(ENTANGLEMENT_FIELDS)


StepRow: Any = row_of(Step, __name__)  # as kernels read it


class RunningTotals(Struct):
    """The numbers that belong to one state, and are copied with it when its group forks.

    The first five are its truncation error, as in `TRUNCATION_FIELDS`.
    """

    discarded_weight: float
    fidelity_estimate: float
    error_bound: float
    cap_fidelity: float
    max_bond_dimension: int
    log_norm: float  # the logarithm of the factor from an MPDO's tensors to its tr(Pρ)
    negative: float  # the largest negative probability met in an MPDO, other than in sampling
    is_lifted: int  # whether some of an MPDO's tensors may not be orthonormal
    excess: float  # ⟨ψ|ψ⟩ − 1 at the last `reduce_state`, if the state is not kept normalised
    largest_drop: float  # the largest share of the weight that one split dropped
    is_in_gap: int  # whether the present step's first draw fell in the gap; see `kernels`


class Readings(Struct):
    """The snapshots of the group being evolved.

    A group that resumes from a fork overwrites only later snapshots, so all share these arrays.
    """

    num_snapshots: int
    num_observables: int
    num_bonds: int  # both trivial ones at the ends included
    tolerance: float  # of the effective Schmidt rank
    values: Floats  # [snapshot, observable]
    entanglement: Floats  # [snapshot, bond, field]
    trace: float  # of the state at the latest snapshot


@kernel
def record_spectrum(
    readings: Readings, snapshot: int, bond: int, weights: Floats, size: int
) -> None:
    """Write a bond's `ENTANGLEMENT_FIELDS`, from its squared Schmidt values, largest first."""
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
    """Consecutive sites, and the order of a matrix's digits on them (see `codes`)."""

    site: int
    width: int
    direction: int


class Shot(Struct):
    """A shot of the present chunk."""

    row: int  # the offset of its bytes in `Shots.out`
    stream: int  # of random numbers


class Shots(Struct):
    """The sampling of terminal measurements. `starts`, `bits` and `readouts` are `Terminal`'s."""

    histories: Histories
    starts: Ints
    bits: Ints
    num_measured: int
    readouts: StepRow
    num_readouts: int
    indices: Ints  # the program's pools
    reals: Floats
    each: int  # the first shot of trajectory t is t · each + (t · extra) // trajectories
    extra: int
    trajectories: int
    first_shot: int  # of the batch
    member: int  # how many of the group's members are done
    shot: int  # how many shots of the next member are done
    chunk: Shot
    count: int  # of the shots in `chunk`
    num_clbits: int
    row_bytes: int
    common: Bytes  # the packed clbits that all the group's shots start from
    out: Bytes  # [shot, byte]
    clipped: float  # negative probability that was set to zero, summed over the group's shots


class Results(Struct):
    """A row for each trajectory, or for each branch if all are followed, written as groups end."""

    recorded: int  # how many trajectories, from the batch's first on, record their entanglement
    finished: int  # how many trajectories have ended
    branches: int  # how many groups have ended
    probabilities: Floats
    values: Floats
    truncation: Floats
    entanglement: Floats


UNLOGGED, RECORDING, REPLAYING = range(3)


# The columns of a `DrawLog`: the step's position, the outcome and its probability, the first rows
# of up to two mixings, and from there on the operator that acted, unless it is a Pauli string.
POSITION, OUTCOME, PROBABILITY, MIXING, OPERATOR = 0, 1, 2, 3, 7


class DrawLog(Struct):
    """The draws of the group being evolved: its jumps and angles, and what a coarser run repeats.

    A group that resumes from a fork overwrites only later entries, so all share one log.
    """

    mode: int  # UNLOGGED, RECORDING or REPLAYING
    entries: Buffer  # [entry, column]
    stride: int  # the columns of an entry
    wanted: int  # the capacity asked for with GROW
    measured: float  # log q/p of the measurements, with p as recorded and q as replayed
    unread: float  # the same for the outcomes of channels and resets


class Machine(Struct):
    """A program's steps and pools, and the parts that work on them."""

    steps: StepRow
    scalars: Scalars
    reals: Floats
    indices: Ints
    unravelings: Ints  # the address of each adaptive unraveling's entry
    letters: Scalars  # [letter, 4]: a 2×2 matrix, or on a density operator its Pauli coefficients
    meter: Meter
    totals: RunningTotals
    histories: Histories
    mixer: Mixer
    readings: Readings
    shots: Shots
    results: Results
    log: DrawLog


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
    """Run a step whose code is FOCUS or higher, and return its status."""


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
    """For a density operator: write a site's P(0) to `mixer.probabilities`. Returns a status."""
