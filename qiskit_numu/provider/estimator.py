"""The estimator primitive."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, DataBin, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.quantum_info import SparseObservable

from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.machinery.experiment import draw_seed
from qiskit_numu.noise.model import frozen_model
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.estimation import DEFAULT_PRECISION, Estimation, check_precision
from qiskit_numu.provider.experiment_result import summaries
from qiskit_numu.provider.objective import Objective
from qiskit_numu.provider.option_checks import seed_from
from qiskit_numu.provider.primitives import BackendPrimitive, PubJob
from qiskit_numu.provider.sources import NoisyCircuit, read_pub_values
from qiskit_numu.results.outcome import Outcome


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
        tables = read_pub_values(coerced)
        noisy = self.backend._with_noise([pub.circuit for pub in coerced], options)
        readers = [_EstimatorReader(*each) for each in zip(coerced, noisy, tables, strict=True)]
        experiments = [each for reader in readers for each in reader.estimation.experiments]
        return self._start(experiments, readers, options)

    def objective(
        self, circuit: QuantumCircuit, observable: Any, precision: float | None = None
    ) -> Objective:
        """Compile a circuit once, as a function from its parameters to an expectation value.

        The result is called with values `[..., parameter]`, in the order of `circuit.parameters`.
        Its `value_and_gradient(x)` suits `scipy.optimize.minimize(..., jac=True)`.
        """
        given = self._default_precision if precision is None else precision
        named = _named_precision("precision", given)
        (terms, *others) = read_observables(observable, circuit.num_qubits)
        if others:
            raise ValueError(
                f"An objective has one observable, got {1 + len(others)}. Add them up."
            )
        options = self._run_options() | {"memory": False, "checkpoint": None}
        seed = seed_from(options["seed_simulator"])
        options["seed_simulator"] = draw_seed() if seed is None else seed
        options["noise_model"] = frozen_model(options["noise_model"])
        (noisy,) = self.backend._with_noise([circuit.copy()], options)
        return Objective(noisy, terms, named)


def _named_precision(name: str, precision: float | None) -> float | None:
    return None if precision is None else check_precision(name, precision)


class _EstimatorReader:
    """Broadcasts a pub's observables against its bindings, and shapes the result likewise."""

    def __init__(self, pub: EstimatorPub, circuit: NoisyCircuit, points: np.ndarray) -> None:
        self._shape, self._metadata = pub.shape, copy.copy(pub.circuit.metadata)
        named = _named_precision("precision", pub.precision)
        self._precision = DEFAULT_PRECISION if named is None else named
        # [binding, k]: the places in the flattened pub that each binding fills.
        order = np.argsort(_flat_indices(pub.parameter_values.shape, pub.shape), kind="stable")
        self._places = order.reshape(len(points), pub.size // max(1, len(points)))
        observables = read_observables(_operators(pub), pub.circuit.num_qubits)
        chosen = _flat_indices(pub.observables.shape, pub.shape)[self._places]
        self.estimation = Estimation(circuit, points, observables, chosen, named)

    def __call__(self, outcomes: Iterator[Outcome]) -> PubResult:
        found, shape = self.estimation.read(outcomes, stacklevel=3), self._shape
        evs, stds = np.zeros((2, self._places.size))
        evs[self._places], stds[self._places] = found.means, found.stds
        rows = [row for each in found.outcomes for row in summaries(*each)]
        metadata = {
            "target_precision": self._precision,
            "trajectories": max((each.trajectories for each, _ in found.outcomes), default=0),
            "circuit_metadata": self._metadata,
            "simulator_metadata": rows,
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
