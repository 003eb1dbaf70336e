"""The reader of Aer's objects, and the only module that uses Aer's private attributes.

Aer is never imported here: an object of Aer's can exist only if Aer is already loaded.
"""

import sys
from functools import partial
from typing import Any

from qiskit.circuit import Delay

from qiskit_numu.noise.tables import Hook, NoiseTables, Relaxation

_OLDEST, _FIRST_UNKNOWN = (0, 17), (1, 0)
# Aer's models have no place for `NoiseTables.named_readouts`, so a device's gets this attribute.
NAMED_READOUTS = "numu_named_readouts"

_MODEL_LAYOUT: dict[str, Any] = {
    "_basis_gates": set,
    "_noise_instructions": set,
    "_noise_qubits": set,
    "_default_quantum_errors": dict,
    "_local_quantum_errors": dict,
    "_default_readout_error": object,
    "_local_readout_errors": dict,
    "_custom_noise_passes": list,
}


def is_instance(value: Any, name: str) -> bool:
    """Return whether `value` is an instance of the named class of `qiskit_aer.noise`."""
    return isinstance(value, getattr(sys.modules.get("qiskit_aer.noise"), name, ()))


def is_simulator(backend: Any) -> bool:
    """Return whether a backend is one of Aer's."""
    module = sys.modules.get("qiskit_aer.backends.aerbackend")
    return isinstance(backend, getattr(module, "AerBackend", ()))


def read_model(model: Any) -> NoiseTables:
    """Return the present content of a `NoiseModel`, with its errors left unconverted."""
    _check_layout(model)
    tables = NoiseTables(
        default=dict(model._default_quantum_errors),
        local={key: dict(errors) for key, errors in model._local_quantum_errors.items()},
        default_readout=model._default_readout_error,
        local_readouts=dict(model._local_readout_errors),
        basis_gates=frozenset(model._basis_gates),
        named_readouts=getattr(model, NAMED_READOUTS, ()),
    )
    for noise_pass in model._custom_noise_passes:
        tables.passes.append(_read_pass(noise_pass))
    return tables


def instruction_error(instruction: Any) -> Any:
    """Return the error in a `quantum_channel` instruction, or None if only a definition is left."""
    return getattr(instruction, "_quantum_error", None)


def save_subtype(instruction: Any) -> str:
    """Return how a save instruction combines shots, such as `average` or `c_list`."""
    return _private(instruction, "_subtype")


def _check_layout(model: Any) -> None:
    version = tuple(int(part) for part in _version().split(".")[:2] if part.isdigit())
    if not _OLDEST <= version < _FIRST_UNKNOWN:
        raise _not_understood("its version is outside the known range")
    for name, kind in _MODEL_LAYOUT.items():
        if not isinstance(_private(model, name), kind):
            raise _not_understood(f"NoiseModel.{name} is not a {kind.__name__}")
    if not all(isinstance(errors, dict) for errors in model._local_quantum_errors.values()):
        raise _not_understood("NoiseModel._local_quantum_errors does not hold dictionaries")
    for name in vars(model).keys() - _MODEL_LAYOUT.keys():
        holds_noise = any(part in name for part in ("error", "noise", "pass"))
        if name.startswith("_") and holds_noise and getattr(model, name):
            raise _not_understood(f"NoiseModel.{name} may hold noise of an unknown kind")


def _read_pass(noise_pass: Any) -> Relaxation | Hook:
    name = type(noise_pass).__name__
    if not is_instance(noise_pass, "LocalNoisePass") or _private(noise_pass, "_method") != "append":
        raise ValueError(
            f"The noise model holds the custom pass {name}, and only a LocalNoisePass with "
            "method='append' can be simulated. Run the pass on the circuit yourself, and take it "
            "out of the model."
        )
    types = tuple(_private(noise_pass, "_ops"))
    if name == "RelaxationNoisePass" and types == (Delay,):
        read = partial(_private, noise_pass)
        columns = [read(attribute).tolist() for attribute in ("_t1s", "_t2s", "_p1s")]
        return Relaxation(dict(enumerate(zip(*columns, strict=True))), dt=read("_dt") or None)
    return Hook(name, types or (object,), _private(noise_pass, "_func"))


def _private(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError:
        raise _not_understood(f"{type(owner).__name__} has no attribute {name}") from None


def _version() -> str:
    return str(getattr(sys.modules.get("qiskit_aer"), "__version__", "unknown"))


def _not_understood(reason: str) -> RuntimeError:
    return RuntimeError(
        f"qiskit-numu cannot read the objects of qiskit-aer version {_version()}: {reason}. "
        "Install a version that it knows (pip install 'qiskit-aer>=0.17,<0.19'), or describe the "
        "noise with a KrausNoiseModel."
    )
