"""What a method is asked to run, and the seeds that it is run with."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_numu.frontend.light_cone import light_cone, masks_of
from qiskit_numu.frontend.observables import Observable
from qiskit_numu.frontend.operations import LayerEnd, LoweredCircuit
from qiskit_numu.frontend.saves import requests_of, with_records, without_processes
from qiskit_numu.frontend.simplify import simplify
from qiskit_numu.frontend.states import mixed_states, with_draws
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.unravelings.interface import Unraveling

AUTOMATIC = "automatic"  # the value of the option `method` that leaves the choice to the planner


class Freedoms(NamedTuple):
    """What the user left open, so that it may be chosen to suit the circuit.

    Attributes:
        record: whether the entanglement record may be left out.
        record_size: whether `entanglement_samples` is only a default.
    """

    method: bool = True
    threshold: bool = True
    target_error: bool = True
    trajectories: bool = True
    record: bool = True
    record_size: bool = True


@dataclass(frozen=True)
class Settings:
    """The options of a circuit, as `provider.sources` resolves them.

    Each field is the backend option of the same name, but for these.

    Attributes:
        has_auto_cap: whether `max_bond_dimension` is "auto". That field is then None.
        float_precision: the option `precision`.
        may_rearrange: whether operations may be left out, and measurements be made early, when no
            entanglement is recorded. Not so for the rest of an early checkpoint's batches.
        draws_states: whether the method holds pure states, and so draws them from mixed ones.
        free: the fields that are no requirements.
    """

    method: str = "trajectory"
    unraveling: str | Unraveling = "auto"
    max_bond_dimension: int | None = None
    truncation_threshold: float = 1e-12
    snapshots: str = "final"
    entanglement_samples: int = 256
    schmidt_tolerance: float = 1e-4
    record_angles: bool = False
    qubit_order: str = "auto"
    target_error: float = 1e-3
    float_precision: str = "double"
    may_rearrange: bool = True
    has_auto_cap: bool = False
    time_budget: float | None = None
    record: tuple[str, ...] = ()
    regions: tuple[tuple[int, ...], ...] = ()
    draws_states: bool = False
    free: Freedoms = field(default_factory=Freedoms)

    @property
    def records(self) -> frozenset[str]:
        """The fields of `Trajectories` that are asked for."""
        return frozenset(self.record + ("region_entropy",) * bool(self.regions))

    @property
    def logs_draws(self) -> bool:
        """Whether each draw is recorded, so that errors must stay where they are."""
        return self.record_angles or "jumps" in self.record


@dataclass(frozen=True, eq=False)
class Source:
    """A circuit and its settings. The bindings of a sweep share one.

    Attributes:
        circuit: the user's circuit. It is read only while the job is being made, for the header
            and for a checkpoint's identity, so the user may change it afterwards.
        lowered: the circuit with its noise in place. The job raises none of its warnings.
        has_noise_model: whether a noise model took part in the lowering.
        name: the circuit's, for messages.
    """

    circuit: QuantumCircuit
    lowered: LoweredCircuit
    settings: Settings
    has_noise_model: bool
    name: str = ""
    _parts: dict[object, LoweredCircuit] = field(default_factory=dict)  # copies share them

    @cached_property
    def saves_tableau(self) -> bool:
        """Whether a save asks for a stabilizer state or a Clifford gate."""
        return any(request.is_tableau for request in requests_of(self.lowered))

    @cached_property
    def has_saves(self) -> bool:
        """Whether the circuit has a save instruction."""
        return bool(requests_of(self.lowered))

    @cached_property
    def sets_mixed_state(self) -> bool:
        """Whether a mixed state is set, other than an initial product of qubits."""
        return bool(mixed_states(self.lowered.body))

    def part_for(self, observables: tuple[Observable, ...], with_counts: bool) -> LoweredCircuit:
        """The simplified circuit, less what neither these results nor a record depend on."""
        settings, by_layer = self.settings, self.settings.snapshots == "layers"
        needs_all = settings.entanglement_samples or settings.records or not settings.may_rearrange
        cone = None if needs_all else (masks_of(observables), with_counts)
        if (key := (cone, settings.draws_states)) not in self._parts:
            part, may_move = without_processes(self.lowered), "jumps" not in settings.record
            part = simplify(light_cone(part, *cone) if cone else part, may_move)
            if cone and by_layer:
                # If nothing is left of the last layer, `simplify` takes the one before for it.
                missing = _layer_ends(simplify(self.lowered)) - _layer_ends(part)
                part.body += [LayerEnd()] * missing
            if settings.draws_states:
                part.body = list(with_draws(part.body))
            if settings.records:
                part = with_records(part, settings.records, settings.regions, by_layer)
            self._parts[key] = part
        return self._parts[key]


def _layer_ends(circuit: LoweredCircuit) -> int:
    return sum(type(operation) is LayerEnd for operation in circuit.body)


@dataclass(frozen=True, eq=False)
class Experiment:
    """One circuit with one set of parameter values. Its position in the job gives it its seed.

    Attributes:
        source: the circuit.
        shots: how many to sample; 0 when only observables are wanted.
        trajectories: how many to run, at least 1.
        values: those of `circuit.parameters`, in that order.
        observables: what to evaluate on each trajectory.
        extend: for an experiment without shots that runs until it is precise enough. Whenever all
            the trajectories asked for are done, it is given the outcome so far and returns how
            many are needed in all; `outcome.trajectories` or less ends the experiment. It runs in
            the job's thread, must depend on its argument alone, and may raise to fail the job.
        precision: an estimator's. It is None for any other job.
        budgeted: whether an `Allowance` may reduce `trajectories`, and what `extend` asks for.
    """

    source: Source
    shots: int = 0
    trajectories: int = 1
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    observables: tuple[Observable, ...] = ()
    extend: Callable[[Outcome], int] | None = None
    precision: float | None = None
    budgeted: bool = False

    @cached_property
    def circuit(self) -> LoweredCircuit:
        """The circuit as methods take it."""
        return self.source.part_for(self.observables, with_counts=self.shots > 0)

    @property
    def tolerated(self) -> float | None:
        """An estimator's precision. Without noise, a default one is no licence to truncate."""
        return 0.0 if self.budgeted and not self.source.lowered.channels_placed else self.precision

    @property
    def target_error(self) -> float:
        """The error that truncation may cause in an expectation value."""
        settings = self.source.settings
        return (settings.free.target_error and self.tolerated) or settings.target_error

    @property
    def needs_whole_state(self) -> bool:
        """Whether a result depends on all of the state: a save, or a record that was named."""
        settings = self.source.settings
        is_recorded = settings.entanglement_samples and not settings.free.record
        return self.source.has_saves or bool(is_recorded or settings.records - {"values"})

    @property
    def wants_lowest_cap(self) -> bool:
        """Whether an MPS or MPDO is to get the lowest cap that is accurate enough."""
        settings = self.source.settings
        is_automatic = settings.method == AUTOMATIC and settings.max_bond_dimension is None
        return settings.has_auto_cap or (is_automatic and not self.needs_whole_state)

    @property
    def raises_cap(self) -> bool:
        """Whether the search chooses the cap. For a `time_budget` alone, it takes the highest."""
        settings = self.source.settings
        is_hurried = settings.time_budget is not None and settings.max_bond_dimension is None
        return self.wants_lowest_cap or is_hurried

    def with_settings(self, **changes: Any) -> "Experiment":
        """The same experiment under other settings."""
        settings = replace(self.source.settings, **changes)
        return replace(self, source=replace(self.source, settings=settings))


def draw_seed() -> int:
    """Return a fresh seed that survives JSON, whose readers often hold only 53 bits."""
    return int.from_bytes(os.urandom(8), "little") >> 11


def experiment_seed(seed: int, index: int) -> int:
    """Return the seed that reproduces a job's experiment when that is run alone."""
    return seed if index == 0 else _hash(f"experiment {index} of {seed}") >> 11


def stream_key(seed: int) -> int:
    """Return the key of an experiment's random stream; near seeds give unrelated keys."""
    return _hash(f"stream {seed}")


def _hash(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")
