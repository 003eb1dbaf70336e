"""What makes two calls of `run` the same call, aspect by aspect, so a difference can be named."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any

from qiskit_numu.compiler.operations import Noise, Readout
from qiskit_numu.compiler.settings import Settings
from qiskit_numu.execution.digest import digest
from qiskit_numu.execution.plan import Experiment, Source

_HASHED = {
    "circuit": "the circuit differs",
    "noise_model": "the noise model (noise_model) differs",
    "parameter_binds": "the parameter values (parameter_binds) differ",
    "observables": "the observables differ",
}


def describe(experiments: Sequence[Experiment], memory: bool) -> dict[str, Any]:
    """Return every aspect of a call that shapes its result, but for the seed, as JSON values."""
    sources = dict.fromkeys(experiment.source for experiment in experiments)
    circuits = {source: digest(source.circuit) for source in sources}
    noises = {source: digest(_model_noise(source)) for source in sources}
    sets = {id(experiment.observables): experiment.observables for experiment in experiments}
    observables = {key: digest(value) for key, value in sets.items()}
    call = {
        "experiments": len(experiments),
        "circuit": digest([circuits[experiment.source] for experiment in experiments]),
        "noise_model": digest([noises[experiment.source] for experiment in experiments]),
        "parameter_binds": digest([list(experiment.values) for experiment in experiments]),
        "observables": digest([observables[id(e.observables)] for e in experiments]),
        "memory": bool(memory),
    }
    for name in ("shots", "trajectories", "precision"):
        call[name] = _common([getattr(experiment, name) for experiment in experiments])
    for field in dataclasses.fields(Settings):
        call[field.name] = _common([getattr(source.settings, field.name) for source in sources])
    return call


def differences(stored: dict[str, Any], call: dict[str, Any]) -> list[str]:
    """Return a phrase for each aspect that differs, but not for those that merely follow."""
    names = [name for name in call if name in stored and stored[name] != call[name]]
    if "experiments" in names:
        counts = f"it has {stored['experiments']} and this call has {call['experiments']}"
        return [f"the number of circuits and parameter values differs ({counts})"]
    if "circuit" in names and "noise_model" in names:  # noise is known by its place in the circuit
        names.remove("noise_model")
    return [
        _HASHED.get(name) or f"{name} was {stored[name]!r} and is now {call[name]!r}"
        for name in names
    ]


def _model_noise(source: Source) -> list[Any]:
    """Return the errors that act on the circuit, each with its place."""
    if not source.has_noise_model:
        return []
    lowered = source.lowered
    channels: dict[object, str] = {}
    found: list[Any] = []
    for place, step in enumerate([*lowered.body, *lowered.measurement_noise, *lowered.readouts]):
        if isinstance(step, Noise):
            if step.channel not in channels:
                channels[step.channel] = digest(step.channel)
            terminal = place >= len(lowered.body)
            found.append((place, terminal, step.qubits, channels[step.channel]))
        elif isinstance(step, Readout):
            found.append((place, *step))
    return found


def _common(values: list[Any]) -> Any:
    """Return the value that all experiments share, in a form to show, or else a hash of all."""
    shown = [_shown(value) for value in values]
    return shown[0] if len(set(shown)) == 1 else f"mixed ({digest(shown)[:12]})"


def _shown(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "item"):
        return value.item()
    # An unraveling is known by its class and the constructor's arguments that it keeps.
    names = inspect.signature(type(value).__init__).parameters
    kept = [getattr(value, name, getattr(value, f"_{name}", None)) for name in names]
    return f"{type(value).__name__} ({digest(kept)[:12]})"
