"""What the runtime's primitives share: their mode, their options, and the checks of their input.

The *mode* says where a primitive runs: on a backend, or in a session or batch. Options may come in
the runtime's present classes, in its older ones (`OptionsV2`), or as a dict.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import qiskit_ibm_runtime as ibm
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_ibm_runtime.options.utils import Unset
from qiskit_ibm_runtime.utils.default_session import get_cm_session
from qiskit_ibm_runtime.utils.utils import is_isa_circuit, is_simulator
from qiskit_ibm_runtime.utils.validations import validate_rzz_pubs

from qiskit_numu.noise import aer
from qiskit_numu.noise.model import frozen_model
from qiskit_numu.noise.placement import NoisePlacer
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.option_checks import seed_from
from qiskit_numu.provider.sources import read_pub_values
from qiskit_numu.runtime.boxing import check_decoupling
from qiskit_numu.runtime.job import Job, Started, warn

# Our own keys of `options.experimental`, for the estimator.
SHOT_NOISE, LEARN_NOISE = "shot_noise", "learn_noise"

# Older options may set these to None, which the present classes refuse.
_NEVER_NONE = ("job_tags", "private")


def simulator_of(backend: Any) -> NumuBackend:
    """Return a `NumuBackend` as it is, or else one that imitates a device or another simulator."""
    if not isinstance(backend, BackendV2):
        raise ValueError(
            f"A backend must be a NumuBackend or a device such as FakeFez(), got {backend!r}. "
            "A primitive's mode may also be a Session or a Batch, or None inside their `with`."
        )
    if isinstance(backend, NumuBackend):
        return backend
    kept: Any = {"seed_simulator": getattr(backend.options, "seed_simulator", None)}
    if is_simulator(backend) and backend.coupling_map is None:
        return NumuBackend(noise_model=getattr(backend.options, "noise_model", None), **kept)
    return NumuBackend.from_backend(backend, **kept)


class Primitive:
    """Takes the place of the service in a subclass of one of the runtime's primitives."""

    _NAME: ClassVar[str]
    _OPTIONS: ClassVar[type]
    _EXPERIMENTAL: ClassVar[tuple[str, ...]] = ()  # the keys of `experimental` that it reads
    options: Any

    def __init__(self, mode: BackendV2 | ibm.Session | None = None, options: Any = None) -> None:
        enclosing = get_cm_session()
        if enclosing is not None and (mode is None or mode is enclosing._backend):
            mode = enclosing
        self._mode = mode if isinstance(mode, ibm.Session) else None
        self._backend = mode if self._mode is None else self._mode._backend
        self._simulator = getattr(mode, "_simulator", None) or simulator_of(self._backend)
        self.options = options

    def __setattr__(self, name: str, value: Any) -> None:
        value = _read_options(value, self._OPTIONS) if name == "options" else value
        object.__setattr__(self, name, value)

    def _begin(self, dry_run: bool) -> Self:
        """Check the session and the options. Return a copy that later changes do not reach."""
        if self._mode is not None and not self._mode._active:
            raise ibm.IBMRuntimeError("The session is closed. Open a new one, or pass a backend.")
        _warn_of_ignored_options(self.options, dry_run, self._EXPERIMENTAL)
        is_aers = aer.is_simulator(self._backend)
        simulator = simulator_of(self._backend) if is_aers else self._simulator
        if simulator._device is not None:
            simulator.target  # noqa: B018 (builds the target once, for all copies to share)
        chosen, seed = simulator.options.for_run({}), self.options.simulator.seed_simulator
        frozen = copy.copy(self)
        frozen.options = copy.deepcopy(self.options)
        frozen._simulator = NumuBackend.from_backend(
            simulator,
            schedule=True,
            noise_model=frozen_model(chosen["noise_model"]),
            seed_simulator=seed_from(chosen["seed_simulator"] if seed is None else seed),
        )
        return frozen

    def _check_circuits(self, circuits: Iterable[QuantumCircuit]) -> None:
        """Refuse circuits that the device could not run. A backend without a device runs any."""
        if self._simulator._device is None:
            return
        for circuit in circuits:
            if reason := is_isa_circuit(circuit, self._simulator.target):
                raise ibm.IBMInputValueError(
                    f"{reason} Transpile circuit '{circuit.name}' for the device, with "
                    "generate_preset_pass_manager(backend=backend).run(circuit)."
                )

    def _check_pubs(self, pubs: list[Any], options: Any) -> None:
        self._check_circuits(pub.circuit for pub in pubs)
        read_pub_values(pubs)  # raises unless the parameter values are finite
        check_decoupling(options, self._simulator)
        if self._simulator._device is not None:
            validate_rzz_pubs(pubs)

    def _placer(self) -> NoisePlacer:
        """Return the backend's noise as it is now."""
        return NoisePlacer(self._simulator.options.for_run({})["noise_model"], self._simulator.dt)

    def _job(self, start: Callable[[], Started], is_quick: bool = False) -> Job:
        """Return a job. If `is_quick`, call `start` at once, so that its errors come from `run`."""
        started = start() if is_quick else None
        job = Job(self, lambda: started or start())
        if self._mode is not None and hasattr(self._mode, "_started"):
            self._mode._started = [job, *filter(Job.running, self._mode._started)]
        return job


def _read_options(given: Any, kind: type) -> Any:
    """Return options as an instance of one of the runtime's present classes."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, dict | ibm.OptionsV2 | None):
        raise TypeError(f"options must be a {kind.__name__} or a dict, got {type(given).__name__}.")
    fields = _set_fields(given or {})
    if "seed_estimator" in fields:
        seed = {"seed_simulator": fields.pop("seed_estimator")}
        fields["simulator"] = seed | dict(fields.get("simulator", {}))
    for name in {"noise_model", "coupling_map", "basis_gates"} & set(_branch(fields, "simulator")):
        raise ibm.IBMInputValueError(
            f"The option simulator.{name} belongs to the backend: pass NumuBackend({name}=...) as "
            "the mode."
        )
    resilience = _branch(fields, "resilience")
    _branch(resilience, "measure_noise_learning").pop("shots_per_randomization", None)
    # The older estimator learns the noise for PEA and PEC by itself.
    is_older = isinstance(given, ibm.OptionsV2) and bool(resilience)
    if resilience.pop("layer_noise_learning", None) or is_older:
        fields["experimental"] = {LEARN_NOISE: True} | fields.get("experimental", {})
    return kind(**fields)


def _warn_of_ignored_options(options: Any, dry_run: bool, own: tuple[str, ...]) -> None:
    """Warn of options that only a service can honour. `own` are experimental keys that we read."""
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
