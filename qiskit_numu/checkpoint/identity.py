"""What makes two calls of `run` the same call, aspect by aspect, so a difference can be named."""

import dataclasses
import functools
import inspect
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit_numu.checkpoint.digest import Fingerprint, blind_spots, digest
from qiskit_numu.frontend.operations import Noise, Readout
from qiskit_numu.machinery.experiment import Experiment, Settings, Source

_PHRASES = {
    "circuit": "the circuit differs",
    "noise_model": "the noise model (noise_model) differs",
    "parameter_binds": "the parameter values (parameter_binds) differ",
    "observables": "the observables differ",
    "operations": "the circuit differs in a matrix or a duration, or its initial_state does",
    "named": "truncation_threshold or entanglement_samples is named in only one of the two",
    "budgeted": "a precision is named in only one of the two",
}
_EARLIEST_METHODS = ("trajectory", "mpdo")  # whose headers never said which options were named
# Every header has these aspects. The earliest ones have no others.
_REQUIRED = frozenset(
    {"experiments", "circuit", "noise_model", "parameter_binds", "observables", "memory", "shots"}
    | {"trajectories", "precision", "method", "unraveling", "max_bond_dimension", "snapshots"}
    | {"truncation_threshold", "entanglement_samples", "schmidt_tolerance", "record_angles"}
    | {"qubit_order", "seed_simulator"}
)


def describe(experiments: Sequence[Experiment], memory: bool) -> dict[str, Any]:
    """Return every aspect of a call that shapes its result, but for the seed, as JSON values."""
    sources = dict.fromkeys(experiment.source for experiment in experiments)
    circuits = {source: digest(source.circuit) for source in sources}
    noises = {source: digest(_model_noise(source)) for source in sources}
    fingerprints = {source: Fingerprint(source.lowered) for source in sources}
    sets = {id(experiment.observables): experiment.observables for experiment in experiments}
    observables = {key: digest(value) for key, value in sets.items()}
    call = {
        "experiments": len(experiments),
        "circuit": digest([circuits[experiment.source] for experiment in experiments]),
        "noise_model": digest([noises[experiment.source] for experiment in experiments]),
        "parameter_binds": digest([list(experiment.values) for experiment in experiments]),
        "observables": digest([observables[id(e.observables)] for e in experiments]),
        "operations": digest([fingerprints[e.source].at(e.values) for e in experiments]),
        "memory": bool(memory),
    }
    for name in ("shots", "trajectories", "precision", "budgeted"):
        call[name] = _common([getattr(experiment, name) for experiment in experiments])
    for field in dataclasses.fields(Settings):
        if field.name not in ("free", "draws_states"):
            values = [getattr(source.settings, field.name) for source in sources]
            call[field.name] = _common(values)
    call["target_error"] = _common([experiment.target_error for experiment in experiments])
    call["named"] = _common([_named(source.settings) for source in sources])
    return call


def _named(settings: Settings) -> str:
    """The options that act differently once they are named, even at their default values."""
    if settings.method in _EARLIEST_METHODS:
        return ""
    free = settings.free
    options = {"entanglement_samples": free.record_size, "truncation_threshold": free.threshold}
    return ", ".join(name for name, is_free in options.items() if not is_free)


def parse(header: bytes) -> dict[str, Any] | None:
    """Return the identity that a header holds, seed included, or None if it holds none."""
    try:
        stored = json.loads(header)
    except (ValueError, RecursionError):
        return None
    if not isinstance(stored, dict) or not _REQUIRED.issubset(stored):
        return None
    seed = stored["seed_simulator"]
    return stored if type(seed) is int and seed >= 0 else None


def is_early(stored: dict[str, Any]) -> bool:
    """Return whether a header is of the earliest kind, which has no hash of the operations."""
    return "operations" not in stored


def as_stored(experiments: Sequence[Experiment], stored: dict[str, Any]) -> list[Experiment]:
    """Return the experiments with the defaults that they had when a header was written."""

    @functools.cache
    def earlier(source: Source) -> Source:
        settings = source.settings
        if settings.free.method and stored["method"] == Settings.method:
            settings = replace(settings, method=Settings.method)
        if is_early(stored):
            threshold = 1e-12 if settings.free.threshold else settings.truncation_threshold
            settings = replace(settings, truncation_threshold=threshold, may_rearrange=False)
        return replace(source, settings=settings)

    return [replace(experiment, source=earlier(experiment.source)) for experiment in experiments]


def unchecked(experiments: Sequence[Experiment]) -> list[str]:
    """Return a phrase for each part of a call that an early header says nothing about."""
    sources = dict.fromkeys(experiment.source for experiment in experiments)
    return blind_spots([[s.circuit for s in sources], [list(e.values) for e in experiments]])


def may_place_readouts_otherwise(experiments: Sequence[Experiment]) -> bool:
    """Return whether a call's readout errors may have had other places under an early header.

    Joint errors and those written in the circuit then depended on which measurements were terminal.
    """
    for source in dict.fromkeys(experiment.source for experiment in experiments):
        operations = [*source.lowered.body, *source.lowered.readouts]
        has_joint = any(type(op) is Readout and len(op.bits) > 1 for op in operations)
        if has_joint or "roerror" in source.circuit.count_ops():
            return True
    return False


def differences(stored: dict[str, Any], call: dict[str, Any]) -> list[str]:
    """Return a phrase for each aspect that differs, but not for those that merely follow."""
    stored = {"record": "", "regions": ""} | stored  # a header without them recorded nothing
    names = [name for name in call if name in stored and stored[name] != call[name]]
    if "experiments" in names:
        counts = f"it has {stored['experiments']} and this call has {call['experiments']}"
        return [f"the number of circuits and parameter values differs ({counts})"]
    if "circuit" in names and "noise_model" in names:  # noise is known by its place in the circuit
        names.remove("noise_model")
    if "named" in names and len(names) > 1:
        names.remove("named")
    if "operations" in names and {"circuit", "noise_model", "parameter_binds"}.intersection(names):
        names.remove("operations")
    changes = {name: f"{name} was {stored[name]!r} and is now {call[name]!r}" for name in names}
    return [_PHRASES.get(name, change) for name, change in changes.items()]


def _model_noise(source: Source) -> list[Any]:
    """Return the errors that act on the circuit, each with its place."""
    if not source.has_noise_model:
        return []
    lowered = source.lowered
    channels: dict[object, str] = {}
    found: list[Any] = []
    operations = [*lowered.body, *lowered.measurement_noise, *lowered.readouts]
    for place, operation in enumerate(operations):
        if isinstance(operation, Noise):
            if operation.channel not in channels:
                channels[operation.channel] = digest(operation.channel)
            terminal = place >= len(lowered.body)
            found.append((place, terminal, operation.qubits, channels[operation.channel]))
        elif isinstance(operation, Readout):
            found.append((place, *operation))
    return found


def _common(values: list[Any]) -> Any:
    """Return the value that all experiments share, in a form to show, or else a hash of all."""
    shown = [_shown(value) for value in values]
    return shown[0] if len(set(shown)) == 1 else f"mixed ({digest(shown)[:12]})"


def _shown(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    if hasattr(value, "item"):
        return value.item()
    # An unraveling is known by its class and the constructor's arguments that it keeps.
    names = inspect.signature(type(value).__init__).parameters
    kept = [getattr(value, name, getattr(value, f"_{name}", None)) for name in names]
    return f"{type(value).__name__} ({digest(kept)[:12]})"
