"""What the runtime's primitives share: their mode, their options, and the device's refusals."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import qiskit_ibm_runtime as ibm
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_ibm_runtime.utils.default_session import get_cm_session
from qiskit_ibm_runtime.utils.utils import is_isa_circuit, is_simulator
from qiskit_ibm_runtime.utils.validations import validate_rzz_pubs

from qiskit_numu.noise import aer
from qiskit_numu.noise.model import frozen_model
from qiskit_numu.noise.placement import NoisePlacer
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.options import seed_from
from qiskit_numu.provider.sources import read_pub_values
from qiskit_numu.runtime.boxing import check_decoupling
from qiskit_numu.runtime.job import Job, Started
from qiskit_numu.runtime.options import read_options, warn_of_idle_options


def simulator_of(backend: Any) -> NumuBackend:
    """Return a `NumuBackend` as it is, or else one that imitates a device or another simulator."""
    if not isinstance(backend, BackendV2):
        raise ValueError(
            f"A backend must be a NumuBackend or a device such as FakeFez(), got {backend!r}. "
            "A primitive's mode may also be a Session or a Batch, or None inside their `with`."
        )
    if isinstance(backend, NumuBackend):
        return backend
    kept = {"seed_simulator": getattr(backend.options, "seed_simulator", None)}
    if is_simulator(backend) and backend.coupling_map is None:
        return NumuBackend(noise_model=getattr(backend.options, "noise_model", None), **kept)
    return NumuBackend.from_backend(backend, **kept)


class Primitive:
    """Takes the place of the service in a subclass of one of the runtime's primitives."""

    _NAME: ClassVar[str]
    _OPTIONS: ClassVar[type]
    _EXPERIMENTAL: ClassVar[tuple[str, ...]] = ()  # the keys that act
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
        value = read_options(value, self._OPTIONS) if name == "options" else value
        object.__setattr__(self, name, value)

    def _begin(self, dry_run: bool) -> Self:
        """Check the session and the options. Return a copy that later changes do not reach."""
        if self._mode is not None and not self._mode._active:
            raise ibm.IBMRuntimeError("The session is closed. Open a new one, or pass a backend.")
        warn_of_idle_options(self.options, dry_run, self._EXPERIMENTAL)
        simulator = (
            simulator_of(self._backend) if aer.is_simulator(self._backend) else self._simulator
        )
        if simulator._device is not None:
            simulator.target  # noqa: B018 (made once, and shared by the copies)
        chosen, seed = simulator.options.for_run({}), self.options.simulator.seed_simulator
        frozen = copy.copy(self)
        frozen.options = copy.deepcopy(self.options)
        frozen._simulator = NumuBackend.from_backend(
            simulator,
            noise_model=frozen_model(chosen["noise_model"]),
            seed_simulator=seed_from(chosen["seed_simulator"] if seed is None else seed),
        )
        return frozen

    def _check_circuits(self, circuits: Iterable[QuantumCircuit]) -> None:
        """Refuse what the device would. A backend without a device runs any circuit."""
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
        read_pub_values(pubs)  # which must be finite
        check_decoupling(options, self._simulator)
        if self._simulator._device is not None:
            validate_rzz_pubs(pubs)

    def _placer(self) -> NoisePlacer:
        """Return the backend's noise as it is now."""
        return NoisePlacer(self._simulator.options.for_run({})["noise_model"], self._simulator.dt)

    def _job(self, start: Callable[[], Started], is_quick: bool = False) -> Job:
        """Return a job. A quick start is made in the caller's thread, so that `run` can refuse."""
        started = start() if is_quick else None
        job = Job(self, lambda: started or start())
        if self._mode is not None and hasattr(self._mode, "_started"):
            self._mode._started = [job, *filter(Job.running, self._mode._started)]
        return job
