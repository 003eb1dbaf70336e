"""Reads the runtime's options in their present and older forms, and checks them."""

import dataclasses
from typing import Any

from qiskit_ibm_runtime import IBMInputValueError, OptionsV2
from qiskit_ibm_runtime.options.utils import Unset

from qiskit_numu.runtime.messages import warn

# Our own keys of `options.experimental`, for the estimator.
SHOT_NOISE, LEARN_NOISE = "shot_noise", "learn_noise"

_NEVER_NONE = ("job_tags", "private")  # in the present classes


def read_options(given: Any, kind: type) -> Any:
    """Return options as an instance of one of the runtime's present classes."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, dict | OptionsV2 | None):
        raise TypeError(f"options must be a {kind.__name__} or a dict, got {type(given).__name__}.")
    fields = _set_fields(given or {})
    if "seed_estimator" in fields:
        fields["simulator"] = {"seed_simulator": fields.pop("seed_estimator")} | dict(
            fields.get("simulator", {})
        )
    for name in {"noise_model", "coupling_map", "basis_gates"} & set(_branch(fields, "simulator")):
        raise IBMInputValueError(
            f"The option simulator.{name} belongs to the backend: pass NumuBackend({name}=...) as "
            "the mode."
        )
    resilience = _branch(fields, "resilience")
    _branch(resilience, "measure_noise_learning").pop("shots_per_randomization", None)
    # The older estimator learns the noise for PEA and PEC by itself.
    is_older = isinstance(given, OptionsV2) and bool(resilience)
    if resilience.pop("layer_noise_learning", None) or is_older:
        fields["experimental"] = {LEARN_NOISE: True} | fields.get("experimental", {})
    return kind(**fields)


def warn_of_idle_options(options: Any, dry_run: bool, own: tuple[str, ...]) -> None:
    """Warn of requests that only a service can meet. The experimental keys in `own` act here."""
    names = [f"experimental[{key!r}]" for key in options.experimental if key not in own]
    timings = ("scheduler_timing", "stretch_values")
    names += [f"execution.{name}" for name in timings if getattr(options.execution, name)]
    if names := names + ["dry_run"] * dry_run:
        warn(f"These have no effect on a simulator: {', '.join(names)}.")


def _branch(fields: dict[str, Any], name: str) -> dict[str, Any]:
    return fields[name] if isinstance(fields.get(name), dict) else {}


def _set_fields(value: Any) -> Any:
    """Return a copy with the older option objects as dictionaries, less what is not set."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name != "_VERSION")
        pairs = ((name, _set_fields(getattr(value, name))) for name in names)
        return {
            name: each
            for name, each in pairs
            if each is not Unset and each != {} and (each is not None or name not in _NEVER_NONE)
        }
    return {k: _set_fields(v) for k, v in value.items()} if isinstance(value, dict) else value
