"""Running the Trotter circuits of one problem at ever finer steps.

The error of a symmetric step h is a series in h². So three runs at h, h/2 and h/4 extrapolate to
the sixth order, and the distance from the fourth order stands for the Trotter error. Sampled values
are not extrapolated, as that would magnify their noise.
"""

import functools
import itertools
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable

from qiskit_numu.lindblad.generator import Generator
from qiskit_numu.machinery.errors import ErrorModel
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.estimation import StoppingRule
from qiskit_numu.provider.job import NumuJob
from qiskit_numu.provider.option_checks import real
from qiskit_numu.provider.options import run_options_of
from qiskit_numu.studies.plots import axes_for
from qiskit_numu.studies.result import data_frame

_FOURTH_ORDER, _SIXTH_ORDER = np.array([-1, 4]) / 3, np.array([1, -20, 64]) / 45
_MOST_RUNS = 8
_DENSE = 8  # qubits; with no more, one density matrix is the quickest way to all observables
_SHARE = 0.5  # of the target error, for Trotter's error and for that of each run


@dataclass(frozen=True, eq=False)
class Solution:
    """The values of some observables at some times.

    Attributes:
        mean: [time, observable]. It is complex if an observable is not Hermitian.
        metadata: that of the finest run, with its number of `steps`, and as `step_size` the
            largest product of a step and the norm of the terms on one qubit.
        trajectories: the finest run's `Trajectories`, if `record` or `regions` was given.
        entanglement: its `Entanglement`, if `entanglement_samples` was given.
    """

    times: np.ndarray
    mean: np.ndarray
    metadata: dict[str, Any]
    trajectories: Any = None
    entanglement: Any = None

    @property
    def error(self) -> np.ndarray:
        """The sum of the estimates in `metadata["errors"]`, in the shape of `mean`."""
        return np.sum(list(self.metadata["errors"].values()), axis=0)

    def _with(self, mean: Any, errors: dict[str, Any]) -> "Solution":
        return replace(self, mean=mean, metadata=self.metadata | {"errors": errors})

    def plot(self, ax: Any = None) -> Any:
        """Draw each observable with its error, and return the axes. Imaginary parts are dashed."""
        ax = axes_for(ax)
        for k, (mean, error) in enumerate(zip(self.mean.T, self.error.T, strict=True)):
            bars = ax.errorbar(self.times, mean.real, error, marker=".", label=f"observable {k}")
            if np.iscomplexobj(mean):
                ax.errorbar(self.times, mean.imag, error, ls="--", color=bars[0].get_color())
        ax.set(xlabel="time", ylabel="expectation value")
        return ax

    def to_dataframe(self) -> Any:
        """Return a pandas table with the columns `time`, `observable`, `mean` and `error`."""
        rows = [(self.times[t], k, v, self.error[t, k]) for (t, k), v in np.ndenumerate(self.mean)]
        return data_frame(rows, ["time", "observable", "mean", "error"])


class Solver:
    """Makes the runs of one call. Each has its own checkpoint, and a share of `time_budget`.

    Attributes:
        start: gates that act on the initial `state` before the evolution.
        terms: the strings of each observable, with complex coefficients.
    """

    state: Any
    start: QuantumCircuit
    terms: list[Any]

    def __init__(self, generator: Generator, target: float, options: dict[str, Any]) -> None:
        self._generator, self._numbers = generator, itertools.count()
        self._sample = functools.cache(generator.sample)
        self.target = real(lambda error: 0 < error < np.inf, "above 0")("target_error", target)
        self.options = {"method": "automatic", "max_bond_dimension": "auto"} | options
        self.is_recorded = bool(options.get("record") or options.get("regions"))
        self.has_count = self.is_recorded or bool(options.keys() & {"shots", "trajectories"})
        self.budget = NumuBackend(**self.options).options.time_budget or 0.0

    def solve(self, times: np.ndarray, coarsest: Solution | None = None) -> Solution:
        """Halve the step until its error is small enough."""
        runs = [coarsest or self.run(times, 1)]
        for level in range(1, 3 if self.budget else _MOST_RUNS):
            if runs[-1].metadata["method"] == "mpdo" and not self._generator.commutes:
                self.options["method"] = "mpdo"  # a finer step would come to the same choice
            runs.append(self.run(times, 2**level))
            found = _extrapolated(runs[-3:], self.is_recorded)
            errors = found.metadata["errors"]
            if not (errors["trotter"] > np.maximum(_SHARE * self.target, errors["sampling"])).any():
                break  # also for a single trajectory, whose errors are NaN
        return found

    def run(self, times: np.ndarray, parts: int) -> Solution:
        """One run, with so many `parts` to each coarsest step."""
        circuit, schedule, terms = self.start.copy(), self._sample(times[-1]), self.terms
        self._generator.check_steps(parts * schedule.clock[-1] / 2)
        steps, channels = list[float](), []
        for ends in itertools.pairwise([0.0, *times]):
            edges = schedule.edges(*ends, parts)
            channels.append(self._generator.append(circuit, edges))
            circuit.id(0)  # an empty layer would have no snapshot
            circuit.barrier()
            steps += np.diff(np.interp(edges, schedule.times, schedule.clock)).tolist()
        halves = [[(p, on, c.real) for p, on, c in each] for each in terms]
        if is_complex := any(c.imag for each in terms for *_, c in each):
            halves += [[(p, on, c.imag) for p, on, c in each] for each in terms]
        observables = [SparseObservable.from_sparse_list(h, circuit.num_qubits) for h in halves]
        result = self._result(circuit, parts, initial_state=self.state, observables=observables)
        numbers = range(len(result.results))
        found = [result.get_expectation_values(k, by_layer=True) for k in numbers]
        arrays = [np.hstack([vars(each)[name] for each in found]) for name in vars(found[0])]
        arrays[2], records = np.nan_to_num(arrays[2]), result.results[0]._records
        if is_complex:
            arrays = [a + 1j * b for a, b in (np.hsplit(each, 2) for each in arrays)]
        errors = {"sampling": abs(arrays[1]), "truncation": abs(arrays[2])}
        metadata = result.results[0].metadata | {"steps": len(steps), "errors": errors}
        metadata["step_size"] = max(steps, default=0.0)
        metadata.pop("expectation_values", None)
        trajectories = records.trajectories
        for jumps in getattr(trajectories, "jumps", None) or ():
            timed = ((j, channels[j.layer][j.qubits]) for j in jumps)  # `start` has no times
            jumps[:] = [j._replace(time=when[j.occurrence]) for j, when in timed if when]
        if is_complex and getattr(trajectories, "values", None) is not None:
            real_parts, imaginary = np.dsplit(trajectories.values, 2)
            trajectories = replace(trajectories, values=real_parts + 1j * imaginary)
        return Solution(times, arrays[0], metadata, trajectories, records.entanglement)

    def _result(self, circuit: QuantumCircuit, parts: int, **own: Any) -> Any:
        """Run as the estimator does, to a precision, unless the trajectories are counted."""
        options, number = {"entanglement_samples": 0} | self.options, next(self._numbers)
        own |= {"snapshots": "layers", "target_error": _SHARE * self.target}
        if options.get("checkpoint") and number:
            own["checkpoint"] = f"{options['checkpoint']}.{number}"
        if self.budget:
            own["time_budget"] = self.budget * parts / 7
        backend = NumuBackend(**options | own)
        chosen = backend.options.for_run({})
        (whole,), groups = backend._experiments(circuit, chosen), [slice(None)]
        if self._generator.commutes and circuit.num_qubits > _DENSE and not self.has_count:
            groups = [slice(k, k + 1) for k in range(len(whole.observables))]  # own light cones
        experiments = [replace(whole, observables=whole.observables[each]) for each in groups]
        for k, each in enumerate(() if self.has_count else experiments):
            model = ErrorModel(replace(each, shots=0))
            experiments[k] = StoppingRule(model, 0.8 * self.target, chosen).govern(each)
        return NumuJob(backend, experiments, run_options_of(chosen)).result()

    def checked(self, found: Solution) -> Solution:
        """Warn if an error is well over the target, other than that of counted trajectories."""
        error = (found.error - self.has_count * found.metadata["errors"]["sampling"]).max()
        if error > max(2 * self.target, self.has_count * 2 * found.error.max() / 3):
            parts = ", ".join(f"{k} {v.max():.2g}" for k, v in found.metadata["errors"].items())
            warnings.warn(f"target_error={self.target:g} was missed: {parts}.", stacklevel=3)
        return found


def _extrapolated(runs: list[Solution], is_recorded: bool) -> Solution:
    """The best values from two or three runs, each with half the step of the one before."""
    means = np.array([each.mean for each in runs])
    each_run = [run.metadata["errors"] for run in runs]
    errors = {name: np.array([own[name] for own in each_run]) for name in each_run[0]}
    if errors["sampling"].any() or is_recorded:
        weights, noise = np.eye(len(runs))[-1], np.hypot(*errors["sampling"][-2:])
        trotter = (abs(means[-1] - means[-2]) - 2 * noise).clip(0) / 3
    else:
        # Each order is smaller than the one before by h², or else is the square of a phase error.
        second, square = abs(means[-1] - means[-2]) / 3, runs[-1].metadata["step_size"] ** 2
        relative = second / (abs(means[-1]).max(axis=0) + 1e-300)
        weights, trotter = _FOURTH_ORDER, second * np.minimum(2 * square + 10 * relative, 1)
        if runs[2:]:
            weights, fourth = _SIXTH_ORDER, np.tensordot(_FOURTH_ORDER, means[1:], 1)
            trotter = np.maximum(abs(np.tensordot(weights, means, 1) - fourth), trotter / 40)
    parts = {name: np.tensordot(abs(weights), each, 1) for name, each in errors.items()}
    parts["trotter"] = np.maximum.accumulate(trotter)  # a difference may pass through 0 by chance
    return runs[-1]._with(np.tensordot(weights, means, 1), parts)
