"""The operator entanglement of an observable, once it has been pulled back to the start."""

import math

import numpy as np

from qiskit_numu.frontend.observables import Observable
from qiskit_numu.methods.experiment import Settings
from qiskit_numu.methods.heisenberg.accuracy import Effort
from qiskit_numu.methods.heisenberg.evaluator import Evaluator
from qiskit_numu.methods.heisenberg.route import Route
from qiskit_numu.methods.heisenberg.seeds import seed_of, widest_crossing
from qiskit_numu.results.batch import ENTANGLEMENT_FIELDS
from qiskit_numu.unravelings.quantities import effective_schmidt_rank

_MOST_TERMS = 300  # that may cross one bond; of more, the heaviest are taken
_CAPS = tuple(4 << k for k in range(11))


def record_of(
    evaluator: Evaluator, route: Route, terms: Observable, settings: Settings, budget: float
) -> tuple[np.ndarray, np.ndarray]:
    """The record [snapshot, bond, field], and the share of the weight that each snapshot lost."""
    record = np.zeros((len(route.starts), len(route.bonds), len(ENTANGLEMENT_FIELDS)))
    record[:, :, 2:] = 1.0
    losses, highest = np.zeros(len(record)), settings.max_bond_dimension or _CAPS[-1]
    for snapshot, start in enumerate(route.starts if terms and route.bonds else ()):
        kept = terms
        if widest_crossing(terms, start) > _MOST_TERMS:
            kept = tuple(sorted(terms, key=lambda term: -abs(term.coefficient))[:_MOST_TERMS])
        seed, work = seed_of(kept, start), math.inf  # the lowest cap is always finished
        for cap in sorted({min(cap, highest) for cap in _CAPS}):
            effort = Effort(cap, settings.truncation_threshold, work)
            if (found := evaluator.spectra(route, seed, snapshot, effort)) is None:
                break
            (spectra, attempt), work = found, budget / len(record)
            if not attempt.is_capped or 4 * attempt.work > work:
                break
        losses[snapshot] = 1.0 - attempt.fidelity_estimate * (_norm(kept) / _norm(terms)) ** 2
        for bond, values in enumerate(spectra):
            if len(values) > 1:
                record[snapshot, bond] = _fields(values**2, settings.schmidt_tolerance)
    return record, losses


def _norm(terms: Observable) -> float:
    return math.hypot(*(term.coefficient for term in terms))


def _fields(weights: np.ndarray, tolerance: float) -> tuple[float, ...]:
    weights = weights[weights > 0] / weights.sum()
    entropy, renyi2 = -weights @ np.log2(weights), -math.log2(weights @ weights)
    return entropy, renyi2, effective_schmidt_rank(weights, tolerance), len(weights)
