"""What it takes to measure an experiment's truncation error. `comparing` does the runs.

The first few trajectories are run again at half the cap, and `machinery.errors` reads the change.
Besides the user's observables, both runs evaluate the *probes*: X, Y and Z on the qubits near them.

If we choose the cap, and only local values are wanted of a noisy circuit, an MPDO is held in the
basis (I, X/γ, Y/γ, Z/γ). A string of k letters then counts γ^−k in every truncation, so the bonds
go to the short strings. With W = diag(1, 1/γ, 1/γ, 1/γ) on each site, a map G becomes W G W⁻¹, and
nothing else changes (Guha Roy and Slagle's reweighted TEBD).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_numu.frontend.observables import Term
from qiskit_numu.machinery.errors import (
    LOCAL,
    MOST_COMPARED,
    late_decay,
    negligible_weight,
    probed_qubits,
)
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.codes import Step
from qiskit_numu.methods.mps.compile.observables import MpsTerms, lay_out_terms

_GAMMA = 2.0
_LEAST_DECAY = 0.05  # under weaker noise, long strings return too often to be weighted down
_LEAST_WEIGHTED_CAP = 32  # lower caps show first whether the plain basis needs any truncation


class Comparison:
    """It holds no reference to the experiment, so that a program can be pickled.

    Attributes:
        negligible: a dropped weight that needs no comparison.
        is_named: whether the cap was not chosen for its accuracy. If it binds, runs are compared.
    """

    def __init__(
        self, experiment: Experiment, orders: Sequence[tuple[int, ...]], is_density: bool
    ) -> None:
        circuit, observables = experiment.circuit, experiment.observables
        self._observables, self._orders, self._width = observables, orders, circuit.num_qubits
        self.has_counts = bool(experiment.shots) and circuit.has_counts
        self.negligible = negligible_weight(experiment)
        self.is_named = not experiment.wants_lowest_cap
        count = MOST_COMPARED if experiment.extend else experiment.trajectories // MOST_COMPARED
        self._count = min(max(count, 1), MOST_COMPARED) * bool(self.has_counts or observables)
        is_local = all(len(term.qubits) <= LOCAL for each in observables for term in each)
        is_recorded = experiment.source.settings.entanglement_samples
        is_free = not (self.is_named or self.has_counts or is_recorded)
        may_weight = is_density and is_free and is_local
        self._may_weight = may_weight and late_decay(circuit) >= _LEAST_DECAY

    def trajectories(self, program: Any) -> int:
        """How many of a program's first trajectories may have to be run again."""
        settings, metadata = program.settings, program.metadata
        fullest = (4 if metadata.is_density else 2) ** min(program.num_sites // 2, 30)
        may_bind = (settings.max_bond_dimension or math.inf) < fullest
        may_matter = settings.truncation_threshold * len(program.steps) > 10 * self.negligible
        count = min(self._count, 1) if metadata.is_sampling_free else self._count
        return count if may_bind or may_matter else 0

    def in_its_basis(self, program: Any) -> Any:
        """The program with its long Pauli strings weighted down, if they are to be."""
        is_plain = program.metadata.deterministic and not program.host_calls
        is_high = (program.settings.max_bond_dimension or 0) >= _LEAST_WEIGHTED_CAP
        if not (self._may_weight and is_plain and is_high and self.trajectories(program)):
            return program
        pool = _weighted_pool(program.steps, program.scalars)
        return replace(program, scalars=pool, gamma=_GAMMA)

    @functools.cached_property
    def terms(self) -> MpsTerms:
        """The observables, followed by the probes."""
        qubits = probed_qubits(self._observables, self._width)
        probes = [(Term(1.0, letter, (qubit,)),) for qubit in qubits for letter in "XYZ"]
        return lay_out_terms([*self._observables, *probes], self._orders)

    @property
    def sizes(self) -> np.ndarray:
        """The norm of the coefficients of each observable."""
        own = (math.hypot(*(t.coefficient for t in each if t.qubits)) for each in self._observables)
        return np.fromiter(own, float)


def _weighted_pool(steps: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """The pool of matrices of a program that draws nothing, in the weighted basis."""
    weights, pool = np.array([1.0, *[1 / _GAMMA] * 3]), scalars.copy()
    columns = dict(zip(Step._fields, steps.T, strict=True))
    shapes = np.transpose([columns[name] for name in ("code", "width", "count", "target")])
    has_matrix = np.isin(columns["code"], (codes.GATE, codes.MPO))
    for shape in np.unique(shapes[has_matrix], axis=0):
        code, width, rank_before, rank_after = shape
        if code == codes.GATE:
            out = into = functools.reduce(np.kron, [weights] * width)
        else:  # [(out, rank after), (rank before, in)]
            out, into = np.repeat(weights, rank_after), np.tile(weights, rank_before)
        factors = np.outer(out, 1 / into).ravel()
        starts = np.unique(columns["scalars"][(shapes == shape).all(axis=1)])
        places = starts[:, None] + np.arange(len(factors))
        pool[places] = scalars[places] * factors
    return pool
