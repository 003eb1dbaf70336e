"""The noise model of `NumuBackend.from_backend`."""

import copy
import warnings
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from qiskit.providers import BackendV2

from qiskit_numu.noise import aer
from qiskit_numu.noise.device import device_tables
from qiskit_numu.noise.model import KrausNoiseModel, errors_of


class DeviceNoise:
    """Stands in for Aer's model of a device, which takes seconds to make, until a user reads it."""

    def __init__(self, device: BackendV2) -> None:
        self._target, self._names = copy.deepcopy(device.target), list(device.operation_names)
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
