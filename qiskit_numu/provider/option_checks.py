"""The names, defaults and checks of the backend's options."""

import difflib
import math
import os
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from numbers import Integral, Real
from typing import Any

import numpy as np
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp
from qiskit.transpiler import CouplingMap

from qiskit_numu.frontend.states import check_state
from qiskit_numu.machinery.experiment import AUTOMATIC, Settings
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.noise.model import KrausNoiseModel
from qiskit_numu.provider import aer_options
from qiskit_numu.provider.device import DeviceNoise
from qiskit_numu.unravelings.interface import NAMES, Unraveling

MAX_SHOTS = 10**11  # and trajectories
MAX_WORKERS = 4096
_UNLIMITED_MB = 1e12

# Takes an option's name and a value other than None; returns the value in its normal form.
Check = Callable[[str, Any], Any]


class UnknownOptionError(AttributeError, ValueError):
    """An option that does not exist. Qiskit's backends raise `AttributeError` for that."""


class _NotACap(TypeError, ValueError):
    """A string other than "auto": of the wrong type for a cap, and also a wrong value."""


def integer(low: int, high: float = math.inf) -> Check:
    """Return a check for whole numbers in a closed range."""

    def check(name: str, value: Any) -> int:
        if type(value) is not int:
            if isinstance(value, bool) or not isinstance(value, Real):
                raise TypeError(f"{name} must be an integer, got {value!r}.")
            if not isinstance(value, Integral) and not float(value).is_integer():
                raise ValueError(f"{name} must be an integer, got {value!r}.")
            value = math.floor(value)
        if value < low:
            raise ValueError(f"{name} must be at least {low}, got {value}.")
        if value > high:
            raise ValueError(
                f"{name}={value:,} is over the limit of {high:,}. Ask for fewer: a job's time and "
                "memory grow with it."
            )
        return int(value)

    return check


def real(accepts: Callable[[float], bool], wanted: str) -> Check:
    """Return a check for the numbers that `accepts` holds for and `wanted` describes."""

    def check(name: str, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{name} must be a number, got {value!r}.")
        if not accepts(float(value)):
            raise ValueError(f"{name} must be {wanted}, got {value!r}.")
        return float(value)

    return check


def _hint(word: str, candidates: Any, cutoff: float) -> str:
    nearest = difflib.get_close_matches(word.lower(), candidates, n=1, cutoff=cutoff)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def _choice(*choices: str) -> Check:
    def check(name: str, value: Any) -> str:
        if isinstance(value, str) and value in choices:
            return value
        raise ValueError(
            f"Unknown {name} {value!r}.{_hint(str(value), choices, 0.6)} "
            f"The choices are {', '.join(map(repr, choices))}."
        )

    return check


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | Integral) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_seed(name: str, value: Any) -> int | np.random.Generator:
    """Accept a whole number, or a generator from which each job draws one."""
    return value if isinstance(value, np.random.Generator) else integer(0)(name, value)


_AER_METHODS = {"matrix_product_state": "trajectory"} | dict.fromkeys(
    ("extended_stabilizer", "unitary", "superop"), AUTOMATIC
)


def seed_from(seed: int | np.random.Generator | None) -> int | None:
    """Return the seed of one job. A generator moves on. Like a drawn seed, it has 53 bits."""
    return int(seed.integers(2**53)) if isinstance(seed, np.random.Generator) else seed


def _method(name: str, value: Any) -> str:
    if isinstance(value, str) and value in _AER_METHODS:
        return _AER_METHODS[value]
    return _choice(*METHODS, AUTOMATIC)(name, value)


def _unraveling(name: str, value: Any) -> str | Unraveling:
    if isinstance(value, Unraveling):
        return value
    if not isinstance(value, str):
        raise TypeError(
            f"{name} must be a name or an instance of Unraveling, such as Rotated(); got {value!r}."
        )
    return _choice(*NAMES)(name, value)


def _cap(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value != "auto":
        raise _NotACap(f"{name} must be an integer, 'auto' or None, got {value!r}.")
    return value if isinstance(value, str) else integer(1)(name, value)


def _noise_model(name: str, value: Any) -> Any:
    aer = sys.modules.get("qiskit_aer.noise")
    is_aers = aer and isinstance(value, aer.NoiseModel)
    if isinstance(value, KrausNoiseModel | DeviceNoise) or (is_aers):
        return value
    raise TypeError(
        f"{name} must be a KrausNoiseModel or an Aer NoiseModel, got {type(value).__name__}. "
        "Attach a channel with KrausNoiseModel.add_gate_noise or add_layer_noise."
    )


def _observables(name: str, value: Any) -> Any:
    """Widths are checked against each circuit when it is run."""
    kinds = (str, Pauli, SparsePauliOp, SparseObservable)
    if isinstance(value, (*kinds, PauliList)):
        return value
    many = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    for item in value if many else [value]:
        if not isinstance(item, kinds):
            raise TypeError(
                f"{name} must be a Pauli label, Pauli, SparsePauliOp or SparseObservable, or a "
                f"list of them; got {type(item).__name__}."
            )
    return list(value)


def _record(name: str, value: Any) -> list[str]:
    check = _choice("values", "jumps", "spectra", "states")
    is_many = isinstance(value, list | tuple | set | frozenset)
    return sorted({check(name, each) for each in (value if is_many else [value])})


def _regions(name: str, value: Any) -> list[list[int]]:
    if not np.iterable(value) or not all(map(np.iterable, value := list(value))):
        raise TypeError(
            f"{name} must be a list of lists of qubits, such as [[0, 1]]; got {value!r}."
        )
    regions = [[integer(0)(f"A qubit of {name}", qubit) for qubit in each] for each in value]
    if any(len(set(each)) < len(each) for each in regions):
        raise ValueError(f"One of the {name} lists a qubit twice.")
    return regions


def _parameter_binds(name: str, value: Any) -> list[Mapping]:
    if isinstance(value, Mapping):
        return [value]
    if isinstance(value, list | tuple) and all(isinstance(item, Mapping) for item in value):
        return list(value)
    raise TypeError(f"{name} must be a list with one {{Parameter: [values]}} for each circuit.")


def _executor(name: str, value: Any) -> Executor:
    if not isinstance(value, Executor) and hasattr(value, "get_executor"):
        value = value.get_executor()  # Aer takes a Dask client as it is
    if not isinstance(value, Executor):
        raise TypeError(
            f"{name} must be an instance of concurrent.futures.Executor, such as "
            f"ProcessPoolExecutor() or Dask's client.get_executor(); got {value!r}."
        )
    return value


def _memory_limit(name: str, value: Any) -> float | None:
    if isinstance(value, Integral) and value == -1:  # Aer's way to lift the limit
        return _UNLIMITED_MB
    wanted = "a finite number of megabytes, or None for most of what is free"
    return real(lambda size: 0 <= size < math.inf, wanted)(name, value) or None


def _path(name: str, value: Any) -> str | os.PathLike:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, got {value!r}.")
    if not os.fspath(value):
        raise ValueError(f"{name} must be the path of a file, got an empty string.")
    return value


def _gate_names(name: str, value: Any) -> list[str]:
    many = isinstance(value, list | tuple | set | frozenset)
    if not many or not all(isinstance(item, str) for item in value):
        raise TypeError(f"{name} must be a list of gate names, got {value!r}.")
    return list(value)


def _coupling_map(name: str, value: Any) -> CouplingMap:
    if isinstance(value, CouplingMap):
        return value
    try:
        return CouplingMap([(first, second) for first, second in value])
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be a CouplingMap or a list of pairs of qubits.") from error


_OPTIONS: dict[str, tuple[Any, Check]] = {
    "method": (Settings.method, _method),
    "unraveling": (Settings.unraveling, _unraveling),
    "noise_model": (None, _noise_model),
    "shots": (1024, integer(1, MAX_SHOTS)),
    "memory": (False, _flag),
    "seed_simulator": (None, check_seed),
    "parameter_binds": (None, _parameter_binds),
    "trajectories": (None, integer(1, MAX_SHOTS)),
    "max_bond_dimension": (None, _cap),
    "truncation_threshold": (
        Settings.truncation_threshold,
        real(lambda weight: 0 <= weight < 1, "at least 0 and below 1"),
    ),
    "target_error": (
        Settings.target_error,
        real(lambda error: 0 <= error < math.inf, "finite and at least 0"),
    ),
    "time_budget": (
        None,
        real(lambda seconds: 0 < seconds < math.inf, "a finite number of seconds above 0, or None"),
    ),
    "precision": (Settings.float_precision, _choice("double", "single")),
    "observables": (None, _observables),
    "snapshots": (Settings.snapshots, _choice("final", "layers")),
    "entanglement_samples": (Settings.entanglement_samples, integer(0)),
    "schmidt_tolerance": (
        Settings.schmidt_tolerance,
        real(lambda tolerance: 0 < tolerance < 1, "above 0 and below 1"),
    ),
    "record_angles": (Settings.record_angles, _flag),
    "record": (None, _record),
    "regions": (None, _regions),
    "initial_state": (None, check_state),
    "qubit_order": (Settings.qubit_order, _choice("auto", "fixed")),
    "max_workers": (None, integer(1, MAX_WORKERS)),
    "executor": (None, _executor),
    "max_memory_mb": (None, _memory_limit),
    "progress": (None, _flag),
    "checkpoint": (None, _path),
    "basis_gates": (None, _gate_names),
    "coupling_map": (None, _coupling_map),
}
DEFAULTS = {name: default for name, (default, _) in _OPTIONS.items()}


def check_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options under our names and in normal form, less those without effect."""
    checked: dict[str, Any] = {}
    for spelling, value in given.items():
        name = aer_options.ALIASES.get(spelling, spelling)
        if name not in _OPTIONS:
            if not aer_options.is_ignored(name, value):
                raise _unknown(name)
            continue
        if spelling == "max_parallel_threads" and isinstance(value, Integral) and value == 0:
            value = None  # Aer's way to say all cores
        if value is not None:
            value = _OPTIONS[name][1](spelling, value)
        if name in checked and checked[name] != value:
            alias = next(key for key, ours in aer_options.ALIASES.items() if ours == name)
            raise ValueError(f"{alias} is another name for {name}, and they differ. Give one.")
        checked[name] = value
    return checked


def _unknown(name: str) -> UnknownOptionError:
    effective = [*_OPTIONS, *aer_options.ALIASES]
    hint = (
        _hint(name, [*effective, *aer_options.TUNING], 0.8)
        or _hint(name, [option for option in _OPTIONS if name in option], 0)
        or _hint(name, effective, 0)
    )
    return UnknownOptionError(f"Unknown option {name!r}.{hint}")
