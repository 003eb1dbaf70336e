"""The options that a backend holds, and those that a run takes from them."""

import copy
from collections.abc import Mapping
from typing import Any

from qiskit.providers import Options

from qiskit_numu.execution.driver import RunOptions
from qiskit_numu.machinery.experiment import AUTOMATIC
from qiskit_numu.provider import aer_options
from qiskit_numu.provider.device import DeviceNoise
from qiskit_numu.provider.option_checks import DEFAULTS, check_options, seed_from


def _changed(options: Mapping[str, Any]) -> set[str]:
    """Return the names of the options that differ from their defaults."""
    return {
        name
        for name, value in options.items()
        if value is not None and (DEFAULTS.get(name) is None or value != DEFAULTS[name])
    }


class BackendOptions(Options):
    """Options that are checked however they are set, and that answer to Aer's names too.

    An option is *named* once the user has given it a value, even if that is the default.
    """

    __slots__ = ("_named",)
    _named: set[str]

    def __init__(self, **fields: Any) -> None:
        self.__setstate__((fields, {}))

    def update_options(self, **fields: Any) -> None:
        """Set all of the options, or none if one is wrong. None restores a default, unnamed."""
        for name, value in check_options(fields).items():
            self._fields[name] = DEFAULTS[name] if value is None else value
            _note(self._named, name, value)

    def named(self) -> dict[str, Any]:
        """Return the named options, from which the constructor makes an equal backend."""
        return {name: value for name, value in self._fields.items() if name in self._named}

    def for_run(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options of one run, and under the key "named" the set of those named.

        None switches off what can be off, such as the noise model. For the seed, as in Aer, and
        for options that always have a value, it keeps the backend's.
        """
        options, named = self._fields.copy(), self._named.copy()
        for name, value in check_options(overrides).items():
            if value is not None or (DEFAULTS[name] is None and name != "seed_simulator"):
                options[name] = value
                _note(named, name, value)
        if isinstance(noise := options["noise_model"], DeviceNoise):
            # A checkpoint knows its noise to the last bit, and those are the bits of Aer's model.
            options["noise_model"] = noise.model if options["checkpoint"] else noise.present
        if options["unraveling"] == "auto":  # which asks for no unraveling in particular
            named.discard("unraveling")
        return options | {"named": frozenset(named)}

    def __getitem__(self, name: str) -> Any:
        return _as_read(self._fields[aer_options.ALIASES.get(name, name)])

    def __getattr__(self, name: str) -> Any:
        if name == "_fields":  # absent while being unpickled
            raise AttributeError(name)
        return _as_read(super().__getattr__(aer_options.ALIASES.get(name, name)))

    def __setattr__(self, name: str, value: Any) -> None:
        self.update_options(**{name: value})

    def __getstate__(self) -> tuple[dict[str, Any], dict, set[str]]:
        """An executor belongs to its process, so a pickle leaves it behind."""
        return {**self._fields, "executor": None}, self.validator, self._named - {"executor"}

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """An older pickle lacks the named options: take those that differ from their defaults."""
        fields, validator, *named = state
        super().__setstate__((DEFAULTS | fields, validator))
        object.__setattr__(self, "_named", set(named[0]) if named else _changed(fields))

    def __copy__(self) -> "BackendOptions":
        return self._with(self._fields)

    def __deepcopy__(self, memo: dict[int, Any]) -> "BackendOptions":
        """A copy shares the executor."""
        fields = copy.deepcopy({**self._fields, "executor": None}, memo)
        return self._with({**fields, "executor": self._fields["executor"]})

    def _with(self, fields: dict[str, Any]) -> "BackendOptions":
        options = BackendOptions()
        options.__setstate__((fields, self.validator.copy(), self._named))
        return options


def _as_read(value: Any) -> Any:
    return value.model if isinstance(value, DeviceNoise) else value


def _note(named: set[str], name: str, value: Any) -> None:
    if value is None:
        named.discard(name)
    else:
        named.add(name)


def for_primitive(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's options as a primitive takes them. Its result has no place for records."""
    unused: dict[str, Any] = {"record": None, "regions": None, "record_angles": False}
    unused |= {"entanglement_samples": 0, "snapshots": "final"}
    named = options["named"].difference(unused)
    is_free = named.isdisjoint(("method", "unraveling", "trajectories"))
    is_free &= options["max_bond_dimension"] in (None, "auto")
    return {**options, **unused, "named": named} | ({"method": AUTOMATIC} if is_free else {})


def run_options_of(options: Mapping[str, Any]) -> RunOptions:
    """Return the part of checked options that governs a whole job."""
    return RunOptions(
        seed=seed_from(options["seed_simulator"]),
        memory=options["memory"],
        max_workers=options["max_workers"],
        executor=options["executor"],
        max_memory_mb=options["max_memory_mb"],
        progress=options["progress"],
        checkpoint=options["checkpoint"],
    )
