"""Puts the noise into a job's circuits.

This happens in the caller's thread: errors and warnings are prompt, and nothing that the user
changes afterwards can reach the job.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_numu.frontend.bindings import BindFirstError
from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.methods.experiment import Experiment, Settings, Source
from qiskit_numu.provider.options import settings_of

_AMPLITUDE_THRESHOLD = 1e-16  # Aer's default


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
    model, settings = options["noise_model"], settings_of(options)

    def source_of(circuit: QuantumCircuit) -> Source:
        lowered = lower(circuit, model, dt=dt)
        own = _suited(settings, lowered)
        return Source(circuit, lowered, own, model is not None)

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


def _suited(settings: Settings, lowered: LoweredCircuit) -> Settings:
    """Lower a threshold that is not named, if the circuit saves entries of its state.

    Amplitudes and probabilities are read to many digits however small they are, which counts and
    expectation values are not.
    """
    saves = (request.kind for request in requests_of(lowered))
    if "truncation_threshold" in settings.named or all(k.startswith("expectation") for k in saves):
        return settings
    return replace(settings, truncation_threshold=_AMPLITUDE_THRESHOLD)


def _bound(circuit: QuantumCircuit, values: np.ndarray) -> QuantumCircuit:
    """Whole values become integers, which a delay in units of `dt` insists on."""
    numbers = [int(value) if value.is_integer() else value for value in values.tolist()]
    bound = circuit.assign_parameters(numbers)
    bound.name = circuit.name
    return bound
