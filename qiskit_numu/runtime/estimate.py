"""One pub of the estimator: the provider's pubs that it needs, and its result from theirs.

A pub's observables are sums of *products* of Paulis and projectors. `PubTerms` groups the products
into the bases that measure them. `PubEstimate` asks the provider for each product at each binding
and noise factor, applies TREX and ZNE, and adds the products up to the observables.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import DataBin, PubResult
from qiskit.primitives.containers import ObservablesArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparseObservable
from qiskit_ibm_runtime.executor_estimator.prepare import normalise_extrapolator
from qiskit_ibm_runtime.executor_estimator.utils import resolve_noise_factors
from qiskit_ibm_runtime.results import EstimatorPubResult
from scipy.sparse import csr_array

from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.provider.estimator import _flat_indices
from qiskit_numu.provider.sources import read_pub_values
from qiskit_numu.runtime.extrapolation import NUM_LEVELS, to_zero_depolarizing, to_zero_noise
from qiskit_numu.runtime.job import warn
from qiskit_numu.runtime.limit import TwirlingLimit
from qiskit_numu.runtime.mitigation import Mitigation

_AXIS = dict(zip("X+-YrlZ01", (1, 1, 1, 2, 2, 2, 3, 3, 3), strict=True))
_MEASURED = str.maketrans("X+-Yrl", "Z01Z01")
_INEXACT = (
    "The limit of many randomisations is known only to {:.2g} for a term, because {}. `stds` "
    "includes that. Set options.experimental = {{'shot_noise': True}} to draw real randomisations."
)
_RANDOM_READOUT = (
    "The readout of qubits {} is random, so measure_mitigation cannot undo it. Terms on them have "
    "the value 0 and the error 1. Choose a layout that avoids them."
)

Product = tuple[str, tuple[int, ...]]  # letters and their qubits


class BasisGroup(NamedTuple):
    """Products that are measured in one basis at the same bindings.

    `observables` has the products as they are after the change of basis: in Z, 0 and 1.
    """

    basis: int
    bindings: list[int]
    observables: ObservablesArray


class PubTerms:
    """The *readings* of a pub, numbered group by group. A reading is one product at one binding.

    Attributes:
        bases: [basis, qubit], with 1, 2, 3 for X, Y, Z, and 0 for a qubit that no basis reads.
        products: the product of each reading.
        coefficients: [entry of the flattened pub, reading].
    """

    def __init__(self, pub: EstimatorPub) -> None:
        width = pub.circuit.num_qubits
        sums = read_observables(pub.observables.ravel().sparse_observables_array().tolist(), width)
        shapes = pub.parameter_values.shape, pub.observables.shape
        entries = list(zip(*(_flat_indices(s, pub.shape).tolist() for s in shapes), strict=True))
        distinct = list(dict.fromkeys(term[1:] for terms in sums for term in terms))
        self.bases, basis_of = _bases(distinct, width)
        needed = defaultdict[tuple[int, int], dict[Product, None]](dict)
        for binding, observable in entries:
            for term in sums[observable]:
                needed[binding, basis_of[term[1:]]][term[1:]] = None
        shared = defaultdict[tuple[int, tuple[Product, ...]], list[int]](list)
        for (binding, basis), products in needed.items():
            shared[basis, tuple(products)].append(binding)
        self.groups = [BasisGroup(b, own, _measured(ps, width)) for (b, ps), own in shared.items()]
        readings = [(b, p) for (_, products), own in shared.items() for b in own for p in products]
        self.products = [product for _, product in readings]
        number = {reading: k for k, reading in enumerate(readings)}
        cells = [
            (term.coefficient, entry, number[binding, term[1:]])
            for entry, (binding, observable) in enumerate(entries)
            for term in sums[observable]
        ]
        values, rows, columns = zip(*cells, strict=True)
        self.coefficients = csr_array((values, (rows, columns)), (len(entries), len(readings)))


def _bases(products: list[Product], width: int) -> tuple[np.ndarray, dict[Product, int]]:
    """Give each product the first basis that it fits, starting with those on the most qubits."""
    bases, basis_of, count = np.zeros((len(products), width), np.uint8), {}, 0
    for letters, qubits in sorted(products, key=lambda product: -len(product[1])):
        axes, taken = [_AXIS[letter] for letter in letters], bases[: count + 1, qubits]
        basis = basis_of[letters, qubits] = int(((taken == 0) | (taken == axes)).all(1).argmax())
        bases[basis, qubits], count = axes, max(count, basis + 1)
    # A qubit that a basis does not read takes its letter from another, so that fewer gates vary.
    return np.where(bases[:count], bases[:count], bases.max(axis=0)), basis_of


def _measured(products: tuple[Product, ...], width: int) -> ObservablesArray:
    terms = [(letters.translate(_MEASURED), qubits, 1) for letters, qubits in products]
    return ObservablesArray([SparseObservable.from_sparse_list([term], width) for term in terms])


class PubEstimate:
    """The estimate of one pub. Arrays have a row for each reading, until `_sum` adds the rows up.

    If a limit has Pauli maps that are not channels, the pub runs at several depolarizing levels
    (see `extrapolation.py`). Otherwise it has one level.

    Args:
        shots: the number of shots that hardware would take for each basis.

    Attributes:
        pubs: the provider's pubs, for each noise factor, each level and each group of products.
    """

    def __init__(self, pub: EstimatorPub, mitigation: Mitigation, shots: int) -> None:
        self._shape, self._metadata = pub.shape, copy.copy(pub.circuit.metadata)
        self._resilience, self._shots = mitigation.options.resilience, shots
        self._terms = terms = PubTerms(pub)
        limits = mitigation.limits(pub.circuit, read_pub_values([pub])[0], terms.bases)
        self._gamma, readout = limits.gamma, limits.readout or {}
        on = [qubits for _, qubits in terms.products]
        if unreadable := {q for qubits in on for q in qubits if abs(readout.get(q, 1)) < 1e-9}:
            warn(_RANDOM_READOUT.format(sorted(unreadable)))
        self._is_lost = np.array([not unreadable.isdisjoint(qubits) for qubits in on])
        trex = [math.prod(readout.get(qubit, 1.0) for qubit in qubits) for qubits in on]
        self._coefficients = (terms.coefficients * (1 / np.where(self._is_lost, 1, trex))).tocsr()
        biases = {q: [max(each.bias.of(q) for each in own) for own in limits] for q in set(on)}
        self._biases = np.array([biases[qubits] for qubits in on])
        self._levels = 1 if all(each.is_physical for own in limits for each in own) else NUM_LEVELS
        self.pubs = [p for own in limits for k in range(self._levels) for p in self._pubs(own, k)]

    def _pubs(self, limits: list[TwirlingLimit], level: int) -> Iterator[tuple[Any, ...]]:
        circuits = [limit.circuit(level) for limit in limits]
        for basis, bindings, observables in self._terms.groups:
            for k, rows in [(0, bindings)] if len(limits) == 1 else [(b, [0]) for b in bindings]:
                yield circuits[k], observables, limits[k].values(circuits[k], basis, rows)[:, None]

    def read(self, results: list[PubResult]) -> EstimatorPubResult:
        """Return the pub's result from those of `pubs`."""
        values, errors = self._values(results)
        # One shot gives ±γ, or 0 and γ for a product of projectors.
        letters = [letters for letters, _ in self._terms.products]
        is_projector = np.array([[set(each).isdisjoint("XYZ")] for each in letters])
        squares = np.where(is_projector, abs(values), 1) * self._gamma**2
        deviations = np.sqrt((squares - values**2).clip(0))
        shots = self._shots * min(self._gamma**2, self._resilience.pec.max_overhead or math.inf)
        evs, stds = self._sum(values), self._sum(errors, abs)
        shot_noise = np.sqrt(self._sum(deviations**2 / max(shots, 1), lambda c: c * c))
        summaries = [each for result in results for each in result.metadata["simulator_metadata"]]
        metadata: dict[str, Any] = {"executor": {"simulator_metadata": summaries}}
        if self._resilience.zne_mitigation:
            fields, chosen = self._zne(letters, np.stack([values, errors, deviations], axis=1))
            fields |= {"evs_noise_factors": evs, "stds_noise_factors": stds}
            fields["ensemble_stds_noise_factors"] = shot_noise
            metadata["resilience"] = {"zne": {"extrapolators": chosen}}
        else:
            fields = {"evs": evs, "stds": stds, "ensemble_standard_error": shot_noise}
            fields = {name: array[..., 0] for name, array in fields.items()}
        metadata["circuit_metadata"] = self._metadata
        return EstimatorPubResult(DataBin(**fields, shape=self._shape), metadata)

    def _values(self, results: list[PubResult]) -> tuple[np.ndarray, np.ndarray]:
        """Return the values [reading, noise factor] before TREX, and their errors."""
        evs, stds = (
            np.concatenate([result.data[name].ravel() for result in results]).reshape(
                -1, self._levels, len(self._biases)
            )
            for name in ("evs", "stds")
        )
        values, errors = np.transpose([*map(to_zero_depolarizing, evs, stds)], (1, 2, 0))
        causes = {
            "errors that meet the same random Paulis are twirled one by one": self._biases,
            "PEC takes away more noise than there is": errors * (self._levels > 1),
        }
        for cause, sizes in causes.items():
            if sizes.max() > max(self._shots**-0.5, 2**self._levels * stds.max()):
                warn(_INEXACT.format(sizes.max(), cause))
        return values, np.where(self._is_lost[:, None], 1, np.hypot(errors, self._biases))

    def _zne(self, letters: list[str], readings: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
        """Return the extrapolated fields, and the name of each entry's extrapolator."""
        factors, points = resolve_noise_factors(self._resilience.zne)
        models, at = normalise_extrapolator(self._resilience.zne.extrapolator), np.append(0, points)
        fits = [to_zero_noise(factors, at, models, *p) for p in zip(letters, readings, strict=True)]
        values, errors, chosen = map(np.array, zip(*fits, strict=True))
        best = np.arange(len(chosen)), chosen, 0
        fields = {"evs": self._sum(values[best]), "stds": self._sum(errors[best], abs)}
        fields["evs_extrapolated"] = self._sum(values[..., 1:])
        fields["stds_extrapolated"] = self._sum(errors[..., 1:], abs)
        terms = self._coefficients
        used = (set(chosen[row]) for row in np.split(terms.indices, terms.indptr[1:-1]))
        names = ["multiple" if len(each) > 1 else models[min(each, default=0)] for each in used]
        return fields, np.reshape(names, self._shape)

    def _sum(self, array: np.ndarray, weigh: Any = lambda c: c) -> np.ndarray:
        """Add up the readings. Simulation errors are correlated, so they add with `weigh=abs`."""
        sums = weigh(self._coefficients) @ array.reshape(len(array), -1)
        return sums.reshape(self._shape + array.shape[1:])
