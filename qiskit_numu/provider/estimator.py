"""The estimator primitive."""

import copy
import functools
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BaseEstimatorV2, DataBin, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.quantum_info import SparseObservable

from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.methods.experiment import Experiment, Source
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.errors import ErrorModel
from qiskit_numu.provider.experiment_result import summary
from qiskit_numu.provider.inputs import read_pub_values
from qiskit_numu.provider.precision import DEFAULT_PRECISION, StoppingRule, check_precision
from qiskit_numu.provider.primitives import BackendPrimitive, PubJob
from qiskit_numu.results.outcome import Outcome

_SHORT = (
    "No precision was named, so the estimator stopped at its budget, with a standard error of up "
    "to {:.3g} instead of 1/64. `stds` has the errors reached. Name a precision to run for as long "
    "as that takes, or try method='mpdo'."
)
_INEXACT = (
    "A precision of 0 asks for exact values, but no method without sampling noise can do this job "
    "in good time. The standard errors, in `stds`, are up to {:.3g}. Name a precision above 0 to "
    "set them."
)


class NumuEstimator(BackendPrimitive, BaseEstimatorV2):
    """Estimates expectation values, as Qiskit's `EstimatorV2` interface asks.

    The method is `"automatic"`, unless `method`, `trajectories`, `max_bond_dimension` or an
    `unraveling` is named. Observables are evaluated on the state, so there is no shot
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
        return DEFAULT_PRECISION if self._default_precision is None else self._default_precision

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
    return None if precision is None else check_precision(name, precision)


class _Group(NamedTuple):
    """The observables of one binding. Entry k of the pub that uses it is `columns[k]` of them."""

    rule: StoppingRule
    columns: np.ndarray


class _Plan:
    """One experiment for each binding of a pub, with all the observables broadcast onto it."""

    def __init__(
        self, pub: EstimatorPub, bindings: list[Experiment], options: Mapping[str, Any]
    ) -> None:
        self._shape, self._metadata = pub.shape, copy.copy(pub.circuit.metadata)
        named = _named_precision("precision", pub.precision)
        self._precision = DEFAULT_PRECISION if named is None else named
        # [binding, k]: the places in the flattened pub that each binding fills.
        order = np.argsort(_flat_indices(pub.parameter_values.shape, pub.shape), kind="stable")
        self._places = order.reshape(len(bindings), pub.size // max(1, len(bindings)))
        observables = read_observables(_operators(pub), pub.circuit.num_qubits)

        @functools.cache  # bindings with the same circuit and observables share a group
        def group_of(source: Source, row: tuple[int, ...]) -> _Group:
            used, columns = np.unique(row, return_inverse=True)
            model = ErrorModel(source.lowered, tuple(observables[index] for index in used))
            return _Group(StoppingRule(model, named, options), columns)

        rows = _flat_indices(pub.observables.shape, pub.shape)[self._places].tolist()
        self._groups, self.experiments = [], []
        for binding, row in zip(bindings, rows, strict=True):
            self._groups.append(group_of(binding.source, tuple(row)))
            self.experiments.append(self._groups[-1].rule.govern(binding))

    def read(self, outcomes: Iterator[Outcome]) -> PubResult:
        """Take this pub's outcomes, and return its result."""
        evs, stds = np.zeros((2, self._places.size))
        own, summaries, is_short = [next(outcomes) for _ in self._groups], [], False
        for places, (rule, columns), outcome in zip(self._places, self._groups, own, strict=True):
            errors = rule.model.errors(outcome)
            evs[places] = outcome.expectation_values[0][-1, columns]
            stds[places] = errors.total[columns]
            summaries.append(summary(outcome, errors))
            is_short |= bool(rule.aim and (errors.sampling > rule.precision).any())
        if is_short:
            warnings.warn(
                (_SHORT if self._precision else _INEXACT).format(stds.max()), stacklevel=3
            )
        metadata = {
            "target_precision": self._precision,
            "trajectories": max((outcome.trajectories for outcome in own), default=0),
            "circuit_metadata": self._metadata,
            "simulator_metadata": summaries,
        }
        shape = self._shape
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
