"""What is read off the state of the group being evolved.

A group that is taken off the stack overwrites only the snapshots after its fork, so one set of
arrays serves all groups.
"""

import math

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Floats, Struct
from qiskit_numu.results.batch import ENTANGLEMENT_FIELDS

_NOISE_FLOOR = 1e-15  # smaller squared Schmidt values, relative to the largest, are rounding error
ENTANGLEMENT_SIZE = len(ENTANGLEMENT_FIELDS)


class Ledger(Struct):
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
