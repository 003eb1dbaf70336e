"""Bounds on the error that comes of replacing gates and channels by those that Stim can run.

Each replacement has a *distance*, half the diamond norm of the change. The distances add up to a
bound on the total variation of the counts. A term c·P of an observable is biased by at most 2|c|
times the sum of the distances in its light cone.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.light_cone import EVERY_QUBIT, has_loop
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.methods.stabilizer.reading import INSTEAD, Refused, wants_counts
from qiskit_numu.results.outcome import Outcome

_COARSE = 0.1  # a total variation beyond which `automatic` approximates only as a last resort
_NOTICEABLE = 1e-3  # a smaller bias gets no warning, unless the target error is smaller still


class Approximation(NamedTuple):
    """Bounds on the total variation of the counts, and on the bias of each observable."""

    distance: float = 0.0
    biases: tuple[float, ...] = ()

    @classmethod
    def of(cls, operations: Sequence[Any], experiment: Experiment) -> "Approximation":
        """Add up the distances of the operations."""
        distance = sum([getattr(each, "distance", 0.0) for each in operations])
        if not distance:
            return cls()
        if has_loop(operations):
            raise Refused(f"would have to approximate, and has no bound in a loop. {INSTEAD}")
        cones = _cones(operations) if experiment.observables else {}
        biases = []
        for observable in experiment.observables:
            bias = 0.0
            for term in observable:
                qubits = sum(1 << qubit for qubit in term.qubits)
                in_cone = sum(own for cone, own in cones.items() if cone & qubits)
                bias += 2 * abs(term.coefficient) * min(in_cone, 1.0)
            biases.append(bias)
        # A number in single precision can be multiplied by a batch's size without rounding.
        return cls(min(float(np.float32(distance * (1 + 1e-7))), 1.0), tuple(biases))

    def coarseness(self, experiment: Experiment) -> float:
        """The largest of the bounds, each as a share of what is tolerable."""
        if self.distance and experiment.precision == 0:
            return math.inf
        of_values = max(self.biases, default=0.0) / experiment.target_error
        has_others = wants_counts(experiment) or not experiment.observables
        return max(of_values, has_others * self.distance / _COARSE)


def _cones(operations: Sequence[Any]) -> dict[int, float]:
    """The distances, summed by light cone: the bit mask of final qubits that they can affect."""
    has_jumps, totals = ops.Jump in set(map(type, operations)), defaultdict[int, float](float)
    reach: dict[int, int] = {}
    for operation in reversed(operations):
        cone, qubits = EVERY_QUBIT * has_jumps, getattr(operation, "qubits", ())
        for qubit in qubits:
            cone |= reach.get(qubit, 1 << qubit)
        reach |= dict.fromkeys(qubits, cone)
        if distance := getattr(operation, "distance", 0.0):
            totals[cone] += distance
    return totals


def accuracy_warnings(outcome: Outcome, experiment: Experiment, circuit: str) -> dict[str, str]:
    """A warning, if a bound exceeds the error of sampling."""
    metadata, effects = outcome.metadata, []
    sampling = 0.5 / math.sqrt(max(outcome.shots, outcome.trajectories))  # of any probability
    if (wants_counts(experiment) or metadata.requests) and metadata.distance > sampling:
        effects.append(f"a probability by up to {metadata.distance:.2g}")
    if metadata.biases:
        least = min(experiment.target_error, _NOTICEABLE)
        if (metadata.biases > np.fmax(outcome.expectation_values[1][-1], least)).any():
            effects.append(f"an expectation value by up to {max(metadata.biases):.2g}")
    if not effects:
        return {}
    return {
        "approximation": f"In '{circuit}', method={metadata.method!r} has replaced channels or "
        f"gates by the nearest that it can run. That can change {' and '.join(effects)}, which is "
        "more than the error of sampling. method='trajectory' does not approximate them, but may "
        "be far slower. A few coherent errors are exact with method='near_clifford', which needs "
        "pip install 'qiskit-numu[clifft]'."
    }
