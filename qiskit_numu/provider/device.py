"""The backend as a device: the noise of `from_backend`, and being mistaken for a device."""

import copy
import itertools
import sys
import traceback
import warnings
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from qiskit.providers import BackendV2

from qiskit_numu.noise import aer
from qiskit_numu.noise.device import device_tables
from qiskit_numu.noise.model import KrausNoiseModel, errors_of

_LOCAL_MODE = "qiskit_ibm_runtime.fake_provider.executor."
_CALLERS = 5  # this module, the backend, Aer's simulator, Aer's sampler and the runtime


class DeviceNoise:
    """Stands in for Aer's model of a device, which takes seconds to make, until a user reads it."""

    def __init__(self, device: BackendV2) -> None:
        self._target, self._names = copy.deepcopy(device.target), list(device.operation_names)
        for qubits, known in self._target.get("measure", {}).items():
            # A copy loses added attributes, such as `prob_meas1_prep0`.
            if hasattr(known, "__dict__"):
                vars(known).update(vars(device.target["measure"][qubits]))
        self._quick = KrausNoiseModel()
        self._quick._tables = device_tables(self._target)

    @property
    def present(self) -> Any:
        """The model to run with. Once the user has read it, they may have added to it."""
        return vars(self).get("model", self._quick)

    @cached_property
    def model(self) -> Any:
        """Aer's, or without Aer an equal `KrausNoiseModel`."""
        try:
            from qiskit_aer.noise import NoiseModel
        except ImportError:
            for entries in self._quick._tables.local.values():
                entries.update({qubits: errors_of(entry) for qubits, entry in entries.items()})
            return self._quick
        fields = {"target": self._target, "dt": self._target.dt, "operation_names": self._names}
        return NoiseModel.from_backend(SimpleNamespace(version=2, **fields))


def noise_of(device: BackendV2) -> Any:
    """Return the value of the option `noise_model` that imitates a device."""
    simulated: Any = getattr(device.options, "noise_model", None)
    if aer.is_instance(simulated, "NoiseModel"):
        return None if simulated.is_ideal() else simulated
    if not device.target.qubit_properties:
        message = f"{device.name} gives no T1 and T2, so its noise has no thermal relaxation."
        warnings.warn(message, stacklevel=3)
    noise = DeviceNoise(device)
    return None if noise.present._tables.is_empty else noise


def warn_if_replaced() -> None:
    """Warn if IBM's runtime is reading the backend, to make an `AerSimulator` that runs instead.

    The runtime tells a backend nothing of this, so the nearest callers are the only sign.
    """
    for frame, _ in itertools.islice(traceback.walk_stack(sys._getframe()), _CALLERS):
        if frame.f_globals.get("__name__", "").startswith(_LOCAL_MODE):
            warnings.warn(
                "The primitives of qiskit_ibm_runtime do not run a NumuBackend: they run Aer in "
                "its place, without the backend's noise model or options. Import Estimator, "
                "Sampler and Executor from qiskit_numu.runtime instead.",
                stacklevel=1,
            )
            return
