"""The estimator primitive."""

import copy
import functools
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, DataBin, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.quantum_info import SparseObservable

from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.methods.experiment import AUTOMATIC, Experiment, Source, draw_seed
from qiskit_numu.methods.function import Values
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.errors import ErrorModel
from qiskit_numu.provider.experiment_result import summary
from qiskit_numu.provider.inputs import read_pub_values
from qiskit_numu.provider.loops import Workers, summaries_of
from qiskit_numu.provider.objective import Objective, warn_if_short
from qiskit_numu.provider.options import seed_from
from qiskit_numu.provider.precision import DEFAULT_PRECISION, StoppingRule, check_precision
from qiskit_numu.provider.primitives import BackendPrimitive, PubJob
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.threads.pool import submit

_FEWEST_BINDINGS = 4  # that are worth compiling a function for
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
        default = self._default_precision if precision is None else precision
        coerced = [EstimatorPub.coerce(pub, _named_precision("precision", default)) for pub in pubs]
        options = self._run_options() | {"memory": False}
        tables, workers = read_pub_values(coerced), Workers(options)
        is_local = options["checkpoint"] is None and options["executor"] is None
        bound = self.backend._bind([pub.circuit for pub in coerced], tables, options)
        plans = [
            _Plan(pub, bindings, options) for pub, bindings in zip(coerced, bound, strict=True)
        ]
        for plan, table in zip(plans, tables, strict=True):
            if is_local and len(table) >= _FEWEST_BINDINGS and table.size:
                plan.try_loop(workers, table)
        experiments = [experiment for plan in plans for experiment in plan.experiments()]
        job = self._start(experiments, [plan.read for plan in plans], options)
        return job.with_loops([plan.loop for plan in plans if plan.loop], workers.stop)

    def objective(
        self, circuit: QuantumCircuit, observable: Any, precision: float | None = None
    ) -> Objective:
        """Compile a circuit once, as a function from its parameters to an expectation value.

        The result is called with values `[..., parameter]`, in the order of `circuit.parameters`.
        Its `value_and_gradient(x)` suits `scipy.optimize.minimize(..., jac=True)`.
        """
        named = _named_precision(
            "precision", self._default_precision if precision is None else precision
        )
        options = self._run_options() | {"memory": False, "checkpoint": None}
        circuit, point = circuit.copy(), np.zeros((1, circuit.num_parameters))
        (terms, *others) = read_observables(observable, circuit.num_qubits)
        if others:
            raise ValueError(
                f"An objective has one observable, got {1 + len(others)}. Add them up."
            )
        seed = seed_from(options["seed_simulator"])
        options["seed_simulator"] = draw_seed() if seed is None else seed

        def estimates(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
            bindings = self.backend._bind([circuit], [points], options)[0]
            plan = _Plan(
                EstimatorPub.coerce((circuit, observable, points), named), bindings, options
            )
            result = self._start(plan.experiments(), [plan.read], options).result()[0]
            return (
                result.data.evs,
                result.data.stds,
                result.metadata["simulator_metadata"][0]["method"],
            )

        (binding,) = self.backend._bind([circuit], [point], options)[0]
        rule = StoppingRule(ErrorModel(binding.source.lowered, (terms,)), named, options)
        return Objective(circuit, rule.govern(binding), options, estimates)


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
        self._bindings, self._rows, self._group_of = bindings, rows, group_of
        self.loop: Future[Values] | None = None

    @functools.cached_property
    def _groups(self) -> list[_Group]:
        pairs = zip(self._bindings, self._rows, strict=True)
        return [self._group_of(binding.source, tuple(row)) for binding, row in pairs]

    def try_loop(self, workers: Workers, points: np.ndarray) -> None:
        """Start to evaluate all the bindings by one compiled function, if they allow it."""
        first, row = self._bindings[0], self._rows[0]
        if len(first.values) and self._rows.count(row) == len(self._rows):
            self._shared = self._group_of(first.source, tuple(row))
            self._first = self._shared.rule.govern(first)
            if (compiled := workers.compile(self._first)) is not None:
                self._method = compiled.method
                self.loop = submit(lambda: workers.values(compiled, points))

    def experiments(self) -> list[Experiment]:
        """Return those that are left to the backend's job."""
        pairs = () if self.loop else zip(self._groups, self._bindings, strict=True)
        return [group.rule.govern(binding) for group, binding in pairs]

    def read(self, outcomes: Iterator[Outcome]) -> PubResult:
        """Take this pub's outcomes, and return its result."""
        evs, stds = np.zeros((2, self._places.size))
        summaries, is_short = [], False
        if self.loop is not None:
            values, columns = self.loop.result(), self._shared.columns
            evs[self._places] = values.means[:, columns]
            stds[self._places] = values.errors[:, columns]
            is_automatic = self._first.source.settings.method == AUTOMATIC
            summaries = summaries_of(values, self._method, is_automatic)
            warn_if_short(values.errors, self._first)
        groups = [] if self.loop else self._groups
        for places, (rule, columns) in zip(self._places, groups, strict=False):
            errors = rule.model.errors(outcome := next(outcomes))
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
            "trajectories": max((each["trajectories"] for each in summaries), default=0),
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
