"""Reads the axes of a sweep, and checks all of its points before any is run."""

import itertools
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from qiskit_numu.noise.model import KrausNoiseModel
from qiskit_numu.provider.option_checks import check_options
from qiskit_numu.studies.point import AXES
from qiskit_numu.unravelings.interface import Rotated

_OPTIONS = ("noise_model", "method", "unraveling", "max_bond_dimension")


class Setting(NamedTuple):
    """A point that is yet to be run: its place on the axes, and the options that realise it."""

    place: dict[str, Any]
    options: dict[str, Any]
    needs_layers: bool


def settings_of(
    channels: Any, rates: Any, methods: Any, unravelings: Any, caps: Any
) -> list[Setting]:
    """Return every combination. The MPDO has no unraveling, so it is listed once."""
    makers = named(channels, "channels", lambda _, maker: getattr(maker, "__name__", "channel"))
    by_name = named(unravelings, "unravelings", lambda _, given: _unraveling_name(given))
    simulations: list[tuple[str, str | None, Any]] = []
    for unraveling in by_name.values():
        _checked("unraveling", unraveling or "")
    for method in _distinct([_checked("method", m or "") for m in _listed(methods)], "methods"):
        pairs = [(None, "naive")] if method == "mpdo" else list(by_name.items())
        simulations += [(method, name, unraveling) for name, unraveling in pairs]
    checked_caps = _distinct([_checked("max_bond_dimension", cap) for cap in _listed(caps)], "caps")
    if "auto" in checked_caps:
        raise ValueError("A sweep's caps must be integers or None. To converge, give several.")
    settings = []
    for channel, own in _rates_by_channel(rates, makers).items():
        for rate in own:
            model, layered = _noise_model(channel, makers[channel], rate)
            for (method, name, unraveling), cap in itertools.product(simulations, checked_caps):
                place = dict(zip(AXES, (channel, rate, method, name, cap), strict=True))
                options = dict(zip(_OPTIONS, (model, method, unraveling, cap), strict=True))
                settings.append(Setting(place, options, layered))
    return settings


def named(given: Any, what: str, name_of: Callable[[int, Any], str]) -> dict[str, Any]:
    """Return one item, a list or a dictionary as a dictionary by name."""
    if isinstance(given, Mapping):
        names, items = list(given), list(given.values())
    else:
        items = _listed(given)
        names = [name_of(index, item) for index, item in enumerate(items)]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"The names of the {what} must be strings, got {names}.")
    advice = " To name them, pass a dictionary."
    return dict(zip(_distinct(names, what, advice), items, strict=True))


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _distinct(values: list[Any], what: str, advice: str = "") -> list[Any]:
    if not values:
        raise ValueError(f"{what} is empty. Give at least one.")
    for value in values:
        if values.count(value) > 1:
            raise ValueError(f"{what} has {value!r} twice.{advice}")
    return values


def _checked(option: str, value: Any) -> Any:
    return check_options({option: value})[option]


def _unraveling_name(unraveling: Any) -> str:
    if type(unraveling) is Rotated:
        return f"Rotated({unraveling.theta:.4g}, {unraveling.phi:.4g})"
    return unraveling if isinstance(unraveling, str) else type(unraveling).__name__


def _rates_by_channel(rates: Any, names: Iterable[str]) -> dict[str, list[float]]:
    given = rates if isinstance(rates, Mapping) else dict.fromkeys(names, _listed(rates))
    if set(given) != set(names):
        raise ValueError(f"rates has the keys {list(given)}, but the channels are {list(names)}.")
    found = {name: _listed(given[name]) for name in names}
    for rate in (rate for own in found.values() for rate in own):
        if not isinstance(rate, Real) or not math.isfinite(rate):
            raise ValueError(f"rates must be finite numbers, got {rate!r}.")
    return {name: _distinct(list(map(float, own)), "rates") for name, own in found.items()}


def _noise_model(name: str, maker: Any, rate: float) -> tuple[Any, bool]:
    """Return the noise at a rate, and whether it is a channel that acts after each layer."""
    if not callable(maker) or hasattr(maker, "num_qubits"):  # Qiskit's channels are callable
        raise TypeError(
            "A sweep's channel must be a function of the rate, such as amplitude_damping, or "
            f"lambda rate: amplitude_damping(rate / 2). Got {type(maker).__name__}."
        )
    try:
        noise = maker(rate)
        aer = sys.modules.get("qiskit_aer.noise")
        if isinstance(noise, KrausNoiseModel) or (aer and isinstance(noise, aer.NoiseModel)):
            return noise, False
        model = KrausNoiseModel()
        model.add_layer_noise(noise)
    except Exception as error:
        error.add_note(f"While making the sweep's channel {name!r} at rate {rate:g}.")
        raise
    return model, True
