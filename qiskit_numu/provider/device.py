"""Imitating a device: the noise of `from_backend`, and the warnings that go with it."""

import copy
import itertools
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import Target

from qiskit_numu.noise import aer
from qiskit_numu.noise.device import device_tables, lifetimes_of
from qiskit_numu.noise.model import errors_of, model_of

_LOCAL_MODE = "qiskit_ibm_runtime.fake_provider.executor."
_CALLERS = 5  # this module, the backend, Aer's simulator, Aer's sampler and the runtime
_SHOWN = 5
_Placed = tuple[str, tuple[int, ...]]  # a gate's name, and the qubits that it acts on


class DeviceNoise:
    """Stands in for Aer's model of a device, which takes seconds to make, until a user reads it."""

    def __init__(self, device: BackendV2) -> None:
        self._quick = model_of(device_tables(device.target))
        self._target, self._names = copy.deepcopy(device.target), list(device.operation_names)

    @property
    def present(self) -> Any:
        """The model to run with. Once the user has read it, they may have added to it."""
        return vars(self).get("model", self._quick)

    @cached_property
    def model(self) -> Any:
        """Aer's, or without Aer an equal `KrausNoiseModel`."""
        tables, target = self._quick._tables, self._target
        try:
            from qiskit_aer.noise import NoiseModel
        except ImportError:
            for entries in tables.local.values():
                entries.update({qubits: errors_of(entry) for qubits, entry in entries.items()})
            return self._quick
        # Aer fails on gaps in a calibration, so it is shown only what the tables made of it.
        target.qubit_properties = [QubitProperties(*each) for each in lifetimes_of(target)]
        for name in target.operation_names:
            for qubits in target[name].keys() - tables.local.get(name, {}).keys():
                target[name][qubits] = None
        names = self._names
        device = SimpleNamespace(version=2, target=target, dt=target.dt, operation_names=names)
        model = NoiseModel.from_backend(device)
        for qubits, matrix in tables.local_readouts.items():
            model.add_readout_error(matrix, qubits)
        setattr(model, aer.NAMED_READOUTS, tables.named_readouts)
        return model


def noise_of(device: BackendV2) -> Any:
    """Return the value of the option `noise_model` that imitates a device or a simulator.

    A calibrated device's own option does not count: a fake one sets it when it first runs.
    """
    simulated: Any = getattr(device.options, "noise_model", None)
    has_model = aer.is_instance(simulated, "NoiseModel")
    if aer.is_simulator(device) or (has_model and not device.target.qubit_properties):
        return simulated if has_model and not simulated.is_ideal() else None
    noise = DeviceNoise(device)
    if not device.target.qubit_properties:
        message = f"{device.name} gives no T1 and T2, so its noise has no thermal relaxation."
        warnings.warn(message, stacklevel=3)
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


def dead_gates(target: Target) -> set[_Placed]:
    """Return the gates whose error is 1."""
    return {
        (name, qubits)
        for name in target.operation_names
        for qubits, properties in target[name].items()
        if qubits and properties is not None and (properties.error or 0) >= 1
    }


def warn_of_dead_gates(
    circuits: Iterable[QuantumCircuit], dead: set[_Placed], stacklevel: int
) -> None:
    """Warn once if the circuits use any of them."""
    names, used, users = {name for name, _ in dead}, set[_Placed](), []
    for circuit in {id(each): each for each in circuits}.values() if dead else ():
        if own := dead.intersection(_placed(circuit, range(circuit.num_qubits), names)):
            used |= own
            users.append(circuit.name)
    if not users:
        return
    places = [f"{name} on {qubits}".replace(",)", ")") for name, qubits in sorted(used)[:_SHOWN]]
    more = f" and {len(used) - _SHOWN} more" * (len(used) > _SHOWN)
    verb = f"and {len(users) - 1} more use" if len(users) > 1 else "uses"
    warnings.warn(
        f"Circuit '{users[0]}' {verb} {', '.join(places)}{more}. The device's calibration gives "
        "that an error of 1, which means out of order, and its noise leaves those qubits all but "
        "random. Choose a layout that avoids them.",
        stacklevel=stacklevel,
    )


def _placed(circuit: QuantumCircuit, qubits: Sequence[int], names: set[str]) -> Iterator[_Placed]:
    """Yield the gates with these names, also from inside control flow."""
    index = dict(zip(circuit.qubits, qubits, strict=True))
    for instruction in circuit.data:
        if instruction.name in names:
            yield instruction.name, tuple(index[qubit] for qubit in instruction.qubits)
        elif instruction.is_control_flow():
            for block in instruction.operation.blocks:
                yield from _placed(block, [index[qubit] for qubit in instruction.qubits], names)
