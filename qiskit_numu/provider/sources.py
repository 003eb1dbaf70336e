"""Puts the noise into a job's circuits.

This happens in the caller's thread: errors and warnings are prompt, and nothing that the user
changes afterwards can reach the job.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_numu.compiler.bindings import BindFirstError
from qiskit_numu.compiler.lowering import lower
from qiskit_numu.compiler.operations import Inspect, LoweredCircuit
from qiskit_numu.compiler.pipeline import CompiledCircuit
from qiskit_numu.compiler.settings import Settings
from qiskit_numu.execution.plan import Source
from qiskit_numu.provider.options import settings_of

_AMPLITUDE_THRESHOLD = 1e-16  # Aer's default


class Binding(NamedTuple):
    """A circuit, and the values of the parameters that it still has."""

    source: Source
    values: np.ndarray


def bind_circuits(
    circuits: Sequence[QuantumCircuit],
    tables: Sequence[np.ndarray],
    options: Mapping[str, Any],
    dt: float | None,
) -> list[list[Binding]]:
    """Return the bindings of each circuit, one for each row of its table.

    A circuit is lowered once, however often it is listed, unless its noise depends on its values.
    Noise that goes unused is warned of, on behalf of the caller's caller.
    """
    model, settings = options["noise_model"], settings_of(options)

    def source_of(circuit: QuantumCircuit) -> Source:
        lowered = lower(circuit, model, dt=dt)
        own = _suited(settings, lowered)
        return Source(circuit, lowered, own, CompiledCircuit(lowered, own), model is not None)

    shared: dict[int, Source] = {}
    bindings = []
    for circuit, table in zip(circuits, tables, strict=True):
        try:
            if id(circuit) not in shared:
                shared[id(circuit)] = source_of(circuit)
            bindings.append([Binding(shared[id(circuit)], values) for values in table])
        except BindFirstError:
            bindings.append([Binding(source_of(_bound(circuit, row)), row[:0]) for row in table])
    messages = [text for own in bindings for source, _ in own for text in source.lowered.warnings]
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=3)
    return bindings


def _suited(settings: Settings, lowered: LoweredCircuit) -> Settings:
    """Lower a threshold that is not named, if the circuit saves entries of its state.

    Amplitudes and probabilities are read to many digits however small they are, which counts and
    expectation values are not.
    """
    saves = (step.request.kind for step in lowered.body if type(step) is Inspect)
    if "truncation_threshold" in settings.named or all(k.startswith("expectation") for k in saves):
        return settings
    return replace(settings, truncation_threshold=_AMPLITUDE_THRESHOLD)


def _bound(circuit: QuantumCircuit, values: np.ndarray) -> QuantumCircuit:
    """Whole values become integers, which a delay in units of `dt` insists on."""
    numbers = [int(value) if value.is_integer() else value for value in values.tolist()]
    bound = circuit.assign_parameters(numbers)
    bound.name = circuit.name
    return bound
