"""Puts the noise into a job's circuits, and resolves their options.

This happens in the caller's thread: errors and warnings are prompt, and nothing that the user
changes afterwards can reach the job.
"""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_numu.frontend.bindings import BindFirstError
from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.methods.experiment import AUTOMATIC, Experiment, Freedoms, Settings, Source
from qiskit_numu.noise.coverage import job_warnings

_AMPLITUDE_THRESHOLD = 1e-16  # Aer's default
_LARGEST = 2**31 - 1  # a cap beyond this is never reached, and would overflow in the kernels
_RECORD_OPTIONS = ("entanglement_samples", "schmidt_tolerance")


class NoisyCircuit:
    """A circuit with its noise model and options. Runs, sweeps and objectives all bind by this.

    The circuit is lowered once, unless its gates or its noise depend on the values of its
    parameters, as the noise of a delay does. It is then bound first and lowered for each binding.

    Attributes:
        source: the one that all bindings share, or None if each needs its own.
    """

    def __init__(self, circuit: QuantumCircuit, options: Mapping[str, Any], dt: float | None):
        self.circuit, self.options, self._dt = circuit, options, dt
        self.source: Source | None = None
        with contextlib.suppress(BindFirstError):
            self.source = self._lower(circuit)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is lowered again. An executor belongs to its process, and is left behind."""
        return NoisyCircuit, (self.circuit, {**self.options, "executor": None}, self._dt)

    def bind(self, point: np.ndarray) -> Experiment:
        """Return the experiment at some values of the parameters, as yet with nothing to find."""
        if self.source is not None:
            return Experiment(self.source, values=point)
        return Experiment(self._lower(_bound(self.circuit, point)))

    def _lower(self, circuit: QuantumCircuit) -> Source:
        model = self.options["noise_model"]
        lowered = lower(circuit, model, dt=self._dt)
        settings = _settings_of(self.options, lowered)
        return Source(circuit, lowered, settings, model is not None, circuit.name)


def warn_of_lowering(experiments: Iterable[Experiment], stacklevel: int) -> None:
    """Give each of the front end's warnings once, such as those of noise that went unused."""
    sources = dict.fromkeys(experiment.source for experiment in experiments)
    for message in job_warnings([source.lowered.warnings for source in sources]):
        warnings.warn(message, stacklevel=stacklevel + 1)


def _settings_of(options: Mapping[str, Any], lowered: LoweredCircuit) -> Settings:
    """Resolve a run's options for one circuit. No later code asks which of them were named."""
    named, method, cap = options["named"], options["method"], options["max_bond_dimension"]
    if "method" not in named and any(each.is_tableau for each in requests_of(lowered)):
        method = "stabilizer"
    free = Freedoms(
        method="method" not in named,
        threshold="truncation_threshold" not in named,
        target_error="target_error" not in named,
        trajectories="trajectories" not in named,
        record=named.isdisjoint(_RECORD_OPTIONS) and not options["record_angles"],
        record_size="entanglement_samples" not in named,
    )
    # These methods record entanglement only when they are asked to.
    is_dense = method in ("statevector", "density_matrix") and "snapshots" not in named
    is_unrecorded = free.record and (is_dense or method == AUTOMATIC)
    # Amplitudes and probabilities are read to many digits however small they are.
    saves_entries = not all(each.kind.startswith("expectation") for each in requests_of(lowered))
    is_finer = free.threshold and saves_entries
    return Settings(
        method=method,
        unraveling=options["unraveling"],
        max_bond_dimension=None if cap is None or cap > _LARGEST else cap,
        truncation_threshold=_AMPLITUDE_THRESHOLD if is_finer else options["truncation_threshold"],
        snapshots=options["snapshots"],
        entanglement_samples=0 if is_unrecorded else min(options["entanglement_samples"], _LARGEST),
        schmidt_tolerance=options["schmidt_tolerance"],
        record_angles=options["record_angles"],
        qubit_order=options["qubit_order"],
        target_error=options["target_error"],
        float_precision=options["precision"],
        free=free,
    )


def _bound(circuit: QuantumCircuit, values: np.ndarray) -> QuantumCircuit:
    """Whole values become integers, which a delay in units of `dt` insists on."""
    numbers = [int(value) if value.is_integer() else value for value in values.tolist()]
    bound = circuit.assign_parameters(numbers)
    bound.name = circuit.name
    return bound
