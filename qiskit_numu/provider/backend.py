"""The Qiskit backend."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from qiskit.circuit import Gate, QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import CouplingMap, Target

from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.machinery.errors import ErrorModel
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.provider import target as targets
from qiskit_numu.provider.device import dead_gates, noise_of, warn_if_replaced, warn_of_dead_gates
from qiskit_numu.provider.estimate import Estimate, estimate
from qiskit_numu.provider.estimation import StoppingRule, check_precision
from qiskit_numu.provider.job import NumuJob
from qiskit_numu.provider.option_checks import DEFAULTS
from qiskit_numu.provider.options import BackendOptions, for_primitive, run_options_of
from qiskit_numu.provider.sources import NoisyCircuit, read_binds, read_circuits, warn_of_lowering
from qiskit_numu.provider.target import Blueprint, UnboundedTarget
from qiskit_numu.version import VERSION


class NumuBackend(BackendV2):
    """Simulates noisy circuits as matrix-product-state trajectories, or by another `method`.

    Circuits of any width run as they are, without transpiling. Every option can be given to the
    constructor, to `set_options` and to `run`. The manual's page on options lists them all.

    Args:
        target: a device's target to transpile for. By default it follows the noise model.
        **options: such as `noise_model`, `unraveling`, `max_bond_dimension`,
            `truncation_threshold`, `shots`, `seed_simulator` and `observables`.

    Raises:
        AttributeError: for an unknown option. It is a `ValueError` too.
        ValueError: for a value out of range.
        TypeError: for a value of the wrong type.
    """

    simulator = True  # tells IBM's runtime not to insist on transpiled circuits
    _nominal_width = targets.NOMINAL_WIDTH
    _schedules = False
    _properties: Any = None  # those of the device, or its method that returns them

    def __init__(self, *, target: Target | None = None, **options: Any) -> None:
        if target is not None and not isinstance(target, Target):
            raise TypeError(
                f"target must be a Target, got {type(target).__name__}. "
                "To imitate a device, use NumuBackend.from_backend(device)."
            )
        super().__init__(
            name="numu_simulator",
            description="Noisy circuits, as tensor networks, dense states or tableaus",
            backend_version=VERSION,
        )
        self._device = target
        self._blueprint: Blueprint | None = None
        self._target: Target | None = None
        self.set_options(**options)

    @classmethod
    def from_backend(
        cls, backend: BackendV2, *, schedule: bool = False, **options: Any
    ) -> "NumuBackend":
        """Return a simulator with a device's target, coupling map and calibrated noise.

        The noise is that of Aer's `NoiseModel.from_backend`. Its channels are made as circuits need
        them. Reading the option `noise_model` makes Aer's own model, which takes some seconds.

        Args:
            backend: the device, real or fake. A `NumuBackend` passes its options on, and an
                `AerSimulator` its noise model, or the lack of one.
            schedule: whether qubits also decay while they wait for others, as on hardware.
            **options: any options. `noise_model=None` leaves the noise out.
        """
        if not isinstance(backend, BackendV2):
            raise TypeError(f"from_backend needs a BackendV2, got {type(backend).__name__}.")
        if isinstance(backend, NumuBackend):
            simulator = cls(target=backend._device, **backend.options.named())
            simulator.set_options(**options)
            simulator._properties = backend._properties
            simulator._schedules = schedule or backend._schedules
            if backend._device is not None:
                simulator._target = backend._target  # making it anew would copy the device's
            return simulator
        simulator = cls(target=backend.target, **options)
        simulator.name = f"numu_simulator_from({backend.name})"
        simulator._properties, simulator._schedules = getattr(backend, "properties", None), schedule
        if "noise_model" not in options:
            simulator.set_options(noise_model=noise_of(backend))
        return simulator

    @classmethod
    def _default_options(cls) -> Options:
        return BackendOptions(**DEFAULTS)

    def set_options(self, **fields: Any) -> None:
        """Set options for all later runs. None restores an option's default."""
        self._options.update_options(**fields)

    @property
    def target(self) -> Target:
        """What `transpile` aims at: the device's gates, the noise model's, or else all."""
        if self._device is not None:
            if self._target is None:
                self._target = targets.extend_target(self._device)
            return self._target
        options = self._options.for_run({})
        names = "noise_model", "basis_gates", "coupling_map"
        blueprint = targets.blueprint_for(*(options[name] for name in names))
        if self._target is None or blueprint != self._blueprint:
            self._target, self._blueprint = targets.build_target(blueprint), blueprint
        if isinstance(self._target, UnboundedTarget):
            self._target.nominal_width = self._nominal_width
        return self._target

    @property
    def operation_names(self) -> list[str]:
        """The target's, less its wide gates: `transpile` routes these names onto a coupling map."""
        names = self.target.operation_names
        wide = self._blueprint.wide if self._blueprint else ()
        return [name for name in names if name not in wide]

    @property
    def coupling_map(self) -> CouplingMap | None:
        """The pairs that the transpiler routes onto, or None for all. `run` takes any pair."""
        warn_if_replaced()
        return super().coupling_map if self._device is not None else self._options.coupling_map

    @property
    def dt(self) -> float | None:
        """The device's time step in seconds, which is the unit `dt` of delays."""
        return None if self._device is None else self._device.dt

    @property
    def max_circuits(self) -> None:
        """None: clients need not split their jobs."""
        return None

    @property
    def basis_gates(self) -> list[str]:
        """The names of the target's unitary gates."""
        gates = map(self.target.operation_from_name, names := self.operation_names)
        return [name for name, gate in zip(names, gates, strict=True) if isinstance(gate, Gate)]

    @property
    def supported_instructions(self) -> list[str]:
        """The names of all the target's instructions."""
        return self.operation_names

    def properties(self) -> Any:
        """Return the calibration of the device that is imitated, or None if there is none."""
        if callable(self._properties):
            self._properties = self._properties()
        return self._properties

    def set_max_qubits(self, max_qubits: int) -> None:
        """Raise the width that is reported to clients. Any width runs and transpiles anyway."""
        self._nominal_width = max(self._nominal_width, max_qubits)

    def configuration(self) -> SimpleNamespace:
        """Describe the backend to clients that still ask as they would a `BackendV1`."""
        pairs = self.coupling_map
        return SimpleNamespace(
            backend_name=self.name,
            backend_version=self.backend_version,
            description=self.description,
            n_qubits=self.num_qubits,
            num_qubits=self.num_qubits,
            basis_gates=self.operation_names,
            coupling_map=None if pairs is None else [list(pair) for pair in pairs.get_edges()],
            dt=self.dt,
            simulator=True,
            local=True,
            memory=True,
            max_shots=10**9,  # neither is a limit, but clients need numbers
            max_experiments=10**9,
        )

    def run(self, run_input: QuantumCircuit | Iterable[QuantumCircuit], **options: Any) -> NumuJob:
        """Check the circuits and start to simulate them in the background.

        Args:
            run_input: one circuit or several. They may be changed as soon as this returns, and
                so may the noise model.
            **options: options for this run alone.

        Returns:
            The job. Its result has one experiment for each circuit and parameter binding.
        """
        chosen = self._options.for_run(options)
        # `_experiments` lowers each circuit with its noise. The job starts an `execution.run.Run`,
        # whose `Driver` has each experiment compiled, and calls `Program.run` for each batch.
        return NumuJob(self, self._experiments(run_input, chosen), run_options_of(chosen))

    def estimate(
        self, circuit: QuantumCircuit, *, precision: float | str | None = None, **options: Any
    ) -> Estimate:
        """Forecast each method's time and memory, and tell which one `automatic` would take.

        Nothing is run but short trials, for about two seconds at the most.

        Args:
            circuit: one circuit. Of several parameter values, the first are used.
            precision: with a number, the estimate is of what `NumuEstimator` would run to reach
                that precision for the option `observables`. A string is the option of this name.
            **options: as for `run`. Without such a number, `method` has no effect.
        """
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"estimate takes one QuantumCircuit, got {type(circuit).__name__}.")
        if precision is None or isinstance(precision, str):
            chosen = self._options.for_run(options | {"precision": precision})
            experiment = self._experiments(circuit, chosen | {"method": AUTOMATIC})[0]
            return estimate(experiment, chosen["max_memory_mb"])
        chosen = for_primitive(self._options.for_run(options))
        experiment = self._experiments(circuit, chosen)[0]
        if not experiment.observables:
            raise ValueError("A precision is that of expectation values. Pass `observables` too.")
        model = ErrorModel(replace(experiment, shots=0))
        rule = StoppingRule(model, check_precision("precision", precision), chosen)
        return estimate(rule.govern(experiment), chosen["max_memory_mb"])

    def _experiments(self, run_input: Any, chosen: dict[str, Any]) -> list[Experiment]:
        circuits = read_circuits(run_input)
        tables = read_binds(circuits, chosen["parameter_binds"])
        shots = chosen["shots"]
        numbers = {"shots": shots, "trajectories": chosen["trajectories"] or shots}
        widths = {circuit.num_qubits for circuit in circuits}
        observables = {width: read_observables(chosen["observables"], width) for width in widths}
        noisy = self._with_noise(circuits, chosen, stacklevel=4)
        experiments = [
            replace(each.bind(point), observables=observables[each.circuit.num_qubits], **numbers)
            for each, table in zip(noisy, tables, strict=True)
            for point in table
        ]
        warn_of_lowering(experiments, stacklevel=3)
        return experiments

    def _with_noise(
        self, circuits: list[QuantumCircuit], chosen: dict[str, Any], stacklevel: int = 3
    ) -> list[NoisyCircuit]:
        """Put this device's noise into some circuits. One that is listed twice is lowered once."""
        if self._device is not None and chosen["noise_model"] is not None:
            warn_of_dead_gates(circuits, self._dead_gates, stacklevel + 1)
        chosen = chosen | {"scheduled_for": self._device if self._schedules else None}
        distinct = {id(circuit): circuit for circuit in circuits}
        noisy = {key: NoisyCircuit(circuit, chosen, self.dt) for key, circuit in distinct.items()}
        return [noisy[id(circuit)] for circuit in circuits]

    @cached_property
    def _dead_gates(self) -> set[tuple[str, tuple[int, ...]]]:
        return dead_gates(self._device)

    def __getstate__(self) -> dict[str, Any]:
        self.properties()  # so that the device itself is left behind
        return {**self.__dict__, "_target": None, "_blueprint": None, "_coupling_map": None}

    def __repr__(self) -> str:
        changed = (
            f"{name}={f'<{type(value).__name__}>' if name == 'noise_model' else repr(value)}"
            for name, value in self._options._fields.items()
            if value is not None and (DEFAULTS[name] is None or value != DEFAULTS[name])
        )
        return f"{type(self).__name__}({', '.join([repr(self.name), *changed])})"
