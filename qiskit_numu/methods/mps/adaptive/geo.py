"""2-GEO: the mixing of a one-qubit channel that leaves the least mean entropy on a bond.

The bond is the one that the gate before the channel crossed. Without such a gate it is the larger
of the qubit's two bonds. Let X_k be the block after operator k, as a matrix across that bond. A row
u of the mixing leaves the reduced state Σ_kl u_k u_l* X_k X_l†, so the products X_k X_l† are
computed once, and each axis tried costs two diagonalisations. The search starts from NUMU's choice,
and treats more than two operators pair by pair.
"""

import math
from typing import NamedTuple

from qiskit_numu.jit.kernels import GROW, NEXT, kernel
from qiskit_numu.jit.structs import Complexes, copy, take
from qiskit_numu.linalg.hermitian import diagonalise
from qiskit_numu.linalg.matrices import Matrix, gram, transpose
from qiskit_numu.linalg.workspace import Workspace, product_cost
from qiskit_numu.machinery.interpreter.structs import Legs, present_step
from qiskit_numu.methods.mps.kernels.canonical import Mps, fits
from qiskit_numu.methods.mps.kernels.operators import act, block_slices
from qiskit_numu.methods.mps.kernels.steps import MpsMachine
from qiskit_numu.unravelings.mixer import (
    Axis,
    Mixer,
    SearchBudget,
    minimiser,
    order_pair,
    rotate_pair,
)
from qiskit_numu.unravelings.numu import mix_numu

_maximise_non_unitarity = kernel(mix_numu)


class _Pair(NamedTuple):
    """The products X_k X_l† of two outcomes across the bond, as [k, size, l, size]."""

    products: Complexes
    size: int
    space: Workspace


def mix_geo(mixer: Mixer, machine: MpsMachine) -> int:
    """One round over all pairs."""
    if not fits(machine.mps, 4 * machine.mps.centre.size):
        return GROW
    _maximise_non_unitarity(mixer, machine)
    budget = SearchBudget(10, 12, 2e-3) if mixer.count == 2 else SearchBudget(4, 3, 2e-2)
    for first in range(mixer.count):
        for second in range(first + 1, mixer.count):
            rotate_pair(mixer, first, second, _minimise(_pair(machine, first, second), budget))
    order_pair(mixer)
    return NEXT


@kernel
def _is_bond_after(mps: Mps, site: int) -> bool:
    """Whether the bond to be judged comes after the site, in the sweep direction."""
    centre = mps.centre
    if centre.high - centre.low > 1:
        return site == (centre.low if centre.direction > 0 else centre.high - 1)
    is_tied = centre.last_bond == centre.first_bond
    return centre.direction > 0 if is_tied else centre.last_bond > centre.first_bond


@kernel
def _pair(machine: MpsMachine, first: int, second: int) -> _Pair:
    mps, mixer, site = machine.mps, machine.mixer, present_step(machine).site
    space, total, slices = mps.space, mps.centre.size, block_slices(mps, Legs(site, 1, 1))
    rows = 2 * slices.before if _is_bond_after(mps, site) else slices.before
    size = min(rows, total // rows)
    outcomes, scratch = take(mps.spare, 2 * total), take(space.operand, 2 * total)
    for k in range(2):
        outcome = outcomes[k * total :]
        act(outcome, Matrix(mixer.operators[4 * (second if k else first) :], 2, 2), slices)
        if size < rows:
            transpose(scratch, Matrix(outcome, rows, size))
            copy(outcome, scratch, total)
    products = take(space.basis, 4 * size * size)
    gram(products, Matrix(outcomes, 2 * size, total // size), scratch)
    space.meter.work += product_cost(2 * size, total // size, 2 * size)
    return _Pair(products, size, space)


@kernel
def _weighted_entropy(pair: _Pair, x: float, y: float, z: float) -> float:
    """Probability times entanglement entropy, of the pair's outcome along the axis (x, y, z)."""
    products, size, space = pair
    reduced, weights = take(space.factor, size * size), take(space.weights, size)
    up, down, across = 0.5 * (1.0 + z), 0.5 * (1.0 - z), 0.5 * complex(x, -y)
    for i in range(size):
        upper, lower = products[2 * size * i :], products[2 * size * (size + i) :]
        for j in range(size):
            mixed = across * upper[size + j] + across.conjugate() * lower[j]
            reduced[i * size + j] = up * upper[j] + down * lower[size + j] + mixed
    if not diagonalise(space, reduced, size, False):
        return math.inf
    probability = entropy = 0.0
    for i in range(size):
        value = weights[i]
        if value > 0.0:
            probability, entropy = probability + value, entropy - value * math.log(value)
    return entropy + probability * math.log(probability) if probability > 0.0 else 0.0


@kernel
def _mean_entropy(pair: _Pair, axis: Axis) -> float:
    x, y, z = axis
    return _weighted_entropy(pair, x, y, z) + _weighted_entropy(pair, -x, -y, -z)


_minimise = minimiser(_mean_entropy)
