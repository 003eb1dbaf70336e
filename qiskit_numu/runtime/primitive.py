"""What the runtime's primitives share: their mode, their options, and the device's refusals."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import qiskit_ibm_runtime as ibm
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_ibm_runtime.utils.default_session import get_cm_session
from qiskit_ibm_runtime.utils.utils import is_isa_circuit, is_simulator
from qiskit_ibm_runtime.utils.validations import validate_rzz_pubs

from qiskit_numu.noise.placement import NoisePlacer
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.primitives import PubJob
from qiskit_numu.runtime.job import Job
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

    def _begin(self, dry_run: bool) -> None:
        """Check the session and the options before a run."""
        if self._mode is not None and not self._mode._active:
            raise ibm.IBMRuntimeError("The session is closed. Open a new one, or pass a backend.")
        warn_of_idle_options(self.options, dry_run, self._EXPERIMENTAL)

    def _check_circuits(self, circuits: Iterable[QuantumCircuit], pubs: Iterable[Any] = ()) -> None:
        """Refuse what the device would. A backend without a device runs any circuit."""
        if self._simulator._device is None:
            return
        for circuit in circuits:
            if reason := is_isa_circuit(circuit, self._simulator.target):
                raise ibm.IBMInputValueError(
                    f"{reason} Transpile circuit '{circuit.name}' for the device, with "
                    "generate_preset_pass_manager(backend=backend).run(circuit)."
                )
        validate_rzz_pubs(pubs)

    def _placer(self) -> NoisePlacer:
        """Return the backend's noise as it is now."""
        return NoisePlacer(self._simulator.options.for_run({})["noise_model"], self._simulator.dt)

    def _seed(self) -> Any:
        """Return the seed in the options, or else the backend's."""
        seed = self.options.simulator.seed_simulator
        return self._simulator.options.seed_simulator if seed is None else seed

    def _job(self, inputs: Any, work: PubJob, finish: Callable[[Any], Any]) -> Job:
        getattr(self._mode, "_started", set()).add(job := Job(self, inputs, work, finish))
        return job
