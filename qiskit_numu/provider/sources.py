"""Puts the noise into a job's circuits, and resolves their options.

This happens in the caller's thread: errors and warnings are prompt, and nothing that the user
changes afterwards can reach the job.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_numu.frontend.bindings import BindFirstError
from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.methods.experiment import AUTOMATIC, Experiment, Freedoms, Settings, Source

_AMPLITUDE_THRESHOLD = 1e-16  # Aer's default
_LARGEST = 2**31 - 1  # a cap beyond this is never reached, and would overflow in the kernels
_RECORD_OPTIONS = ("entanglement_samples", "schmidt_tolerance")


def bind_circuits(
    circuits: Sequence[QuantumCircuit],
    tables: Sequence[np.ndarray],
    options: Mapping[str, Any],
    dt: float | None,
    stacklevel: int,
) -> list[list[Experiment]]:
    """Return an experiment for each row of each circuit's table, as yet with nothing to find.

    A circuit is lowered once, however often it is listed, unless its noise depends on its values.
    Noise that goes unused is warned of, at `stacklevel`.
    """
    model = options["noise_model"]

    def source_of(circuit: QuantumCircuit) -> Source:
        lowered = lower(circuit, model, dt=dt)
        return Source(circuit, lowered, _settings_of(options, lowered), model is not None)

    shared: dict[int, Source] = {}
    bindings = []
    for circuit, table in zip(circuits, tables, strict=True):
        try:
            if id(circuit) not in shared:
                shared[id(circuit)] = source_of(circuit)
            bindings.append([Experiment(shared[id(circuit)], values=values) for values in table])
        except BindFirstError:
            bindings.append([Experiment(source_of(_bound(circuit, row))) for row in table])
    messages = [text for own in bindings for each in own for text in each.source.lowered.warnings]
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=stacklevel)
    return bindings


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
