"""The estimator primitive."""

import copy
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BaseEstimatorV2, DataBin, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.quantum_info import SparseObservable

from qiskit_numu.frontend.observables import Observable, read_observables
from qiskit_numu.methods.experiment import AUTOMATIC, Experiment, Source
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.experiment_result import summary
from qiskit_numu.provider.inputs import read_pub_values
from qiskit_numu.provider.options import real
from qiskit_numu.provider.precision import StoppingRule
from qiskit_numu.provider.primitives import BackendPrimitive, PubJob
from qiskit_numu.results.outcome import Outcome

_DEFAULT_PRECISION = 1 / 64
_check_precision = real(lambda precision: 0 <= precision < math.inf, "finite and at least 0")


class NumuEstimator(BackendPrimitive, BaseEstimatorV2):
    """Estimates expectation values, as Qiskit's `EstimatorV2` interface asks.

    The method is `"automatic"`, unless `method`, `unraveling`, `trajectories` or
    `max_bond_dimension` is named. Observables are evaluated on the state, so there is no shot
    noise and no readout error.

    It prefers a method without sampling noise, so that values are smooth in the parameters. One
    that samples adds trajectories until `stds` is within the precision. `stds` covers truncation
    too. A precision of 0 asks for the most exact answer; a method that is named and samples then
    runs the backend's `trajectories`, or else its `shots`.

    Args:
        backend: gives the noise model and all other options. By default a noiseless one.
        default_precision: for pubs and runs that name none. If it is not named either, the aim
            is 1/64, and an estimate that cannot reach it within a budget stops with a warning.
        seed: replaces the backend's `seed_simulator`. Each run draws anew from a generator.
        options: backend options for this estimator alone. It may hold `default_precision` too.
    """

    def __init__(
        self,
        backend: NumuBackend | None = None,
        *,
        default_precision: float | None = None,
        seed: int | np.random.Generator | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        options = dict(options or {})
        nested = options.pop("default_precision", None)
        super().__init__(backend, seed, options)
        self.default_precision = nested if default_precision is None else default_precision

    @property
    def default_precision(self) -> float:
        """The standard error to reach when neither a pub nor `run` names one."""
        return _DEFAULT_PRECISION if self._default_precision is None else self._default_precision

    @default_precision.setter
    def default_precision(self, precision: float | None) -> None:
        self._default_precision = _named_precision("default_precision", precision)

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> PubJob:
        """Start to estimate each pub: `(circuit, observables, parameter values, precision)`."""
        options = self._run_options() | {"memory": False}
        default = self._default_precision if precision is None else precision
        coerced = [EstimatorPub.coerce(pub, _named_precision("precision", default)) for pub in pubs]
        circuits = [pub.circuit for pub in coerced]
        bound = self.backend._bind(circuits, read_pub_values(coerced), options)
        plans = [
            _Plan(pub, bindings, options) for pub, bindings in zip(coerced, bound, strict=True)
        ]
        experiments = [experiment for plan in plans for experiment in plan.experiments]
        return self._start(experiments, [plan.read for plan in plans], options)


def _named_precision(name: str, precision: float | None) -> float | None:
    return None if precision is None else _check_precision(name, precision)


class _Group(NamedTuple):
    """The observables of one binding. Entry k of the pub that uses it is `columns[k]` of them."""

    observables: tuple[Observable, ...]
    columns: np.ndarray
    rule: StoppingRule


class _Plan:
    """One experiment for each binding of a pub, with all the observables broadcast onto it."""

    def __init__(
        self, pub: EstimatorPub, bindings: list[Experiment], options: Mapping[str, Any]
    ) -> None:
        fixed = options["trajectories"] or options["shots"]
        is_free = options["method"] == AUTOMATIC and not options["trajectories"]
        self._shape = pub.shape
        named = _named_precision("precision", pub.precision)
        self._precision = precision = _DEFAULT_PRECISION if named is None else named
        # If `automatic` must sample at a precision of 0, it does no worse than at none.
        self._aim = precision or _DEFAULT_PRECISION * is_free
        self._metadata = copy.copy(pub.circuit.metadata)
        # [binding, k]: the places in the flattened pub that each binding fills.
        order = np.argsort(_flat_indices(pub.parameter_values.shape, pub.shape), kind="stable")
        self._places = order.reshape(len(bindings), pub.size // max(1, len(bindings)))
        self._groups = _groups(pub, bindings, self._places, self._aim)
        self.experiments = []
        for binding, (observables, _, rule) in zip(bindings, self._groups, strict=True):
            extend = rule.needed_within_limit if named else rule.needed
            experiment = replace(
                binding,
                trajectories=rule.first_round() if precision else fixed,
                observables=observables,
                extend=extend if self._aim else None,
                precision=precision,
                budgeted=named is None,
            )
            self.experiments.append(experiment)

    def read(self, outcomes: Iterator[Outcome]) -> PubResult:
        """Take this pub's outcomes, and return its result."""
        evs, stds = np.zeros((2, self._places.size))
        own = [next(outcomes) for _ in self._groups]
        for places, group, outcome in zip(self._places, self._groups, own, strict=True):
            evs[places] = outcome.expectation_values[0][-1, group.columns]
            stds[places] = group.rule.standard_errors(outcome)[group.columns]
        is_short = self._aim and any(
            group.rule.needed(outcome) > outcome.trajectories
            for group, outcome in zip(self._groups, own, strict=True)
            if not outcome.facts.certain
        )
        is_sampled = not all(outcome.facts.certain for outcome in own)
        if is_sampled and self._aim and not self._precision:
            warnings.warn(
                "A precision of 0 asks for exact values, but no method without sampling noise can "
                f"do this job in good time. The standard errors, in `stds`, are up to "
                f"{stds.max():.3g}. Name a precision above 0 to set them.",
                stacklevel=3,
            )
        elif is_sampled and is_short:
            warnings.warn(
                f"No precision was named, so the estimator stopped at its budget, with a standard "
                f"error of up to {stds.max():.3g} instead of 1/64. `stds` has the errors reached. "
                "Name a precision to run for as long as that takes, or try method='mpdo'.",
                stacklevel=3,
            )
        shape = self._shape
        metadata = {
            "target_precision": self._precision,
            "trajectories": max((outcome.trajectories for outcome in own), default=0),
            "circuit_metadata": self._metadata,
            "simulator_metadata": [summary(outcome) for outcome in own],
        }
        data = DataBin(evs=evs.reshape(shape), stds=stds.reshape(shape), shape=shape)
        return PubResult(data, metadata=metadata)


def _flat_indices(shape: tuple[int, ...], broadcast: tuple[int, ...]) -> np.ndarray:
    """Return which entry of an array of `shape` each entry of its broadcast is, all flattened."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), broadcast).ravel()


def _operators(pub: EstimatorPub) -> list[SparseObservable]:
    array = pub.observables
    if hasattr(array, "sparse_observables_array"):  # new in Qiskit 2.1
        return array.sparse_observables_array().ravel().tolist()
    return [SparseObservable.from_list(list(terms.items())) for terms in array.ravel().tolist()]


def _groups(
    pub: EstimatorPub, bindings: list[Experiment], places: np.ndarray, precision: float
) -> list[_Group]:
    """Return each binding's group; bindings with the same circuit and observables share one."""
    observables = read_observables(_operators(pub), pub.circuit.num_qubits)
    rows = _flat_indices(pub.observables.shape, pub.shape)[places]
    known: dict[tuple[Source, bytes], _Group] = {}
    groups = []
    for binding, row in zip(bindings, rows, strict=True):
        source = binding.source
        key = source, row.tobytes()
        if key not in known:
            used, columns = np.unique(row, return_inverse=True)
            own = tuple(observables[index] for index in used)
            known[key] = _Group(own, columns, StoppingRule(source.lowered, own, precision))
        groups.append(known[key])
    return groups
