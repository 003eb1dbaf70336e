"""Says which channels and readout errors a noise model puts at each place of one circuit.

`NoisePlacer` looks an instruction up in the model's tables, by its key and qubits, and maps the
error's factors onto those qubits. The relaxation during a delay is computed from its duration.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Delay, Instruction, Measure
from qiskit.utils import apply_prefix

from qiskit_numu.noise.channels import relaxation_operators
from qiskit_numu.noise.convert import sized_channels, to_readout
from qiskit_numu.noise.coverage import Coverage, entry_width
from qiskit_numu.noise.factors import kraus_factors
from qiskit_numu.noise.forms import Channel, Placed
from qiskit_numu.noise.model import errors_of, tables_of
from qiskit_numu.noise.tables import Error, Hook, Relaxation, key_among

# The channels at one place, and the number of errors that they come from.
_Found = tuple[tuple[Placed, ...], int]
_Target = tuple[Error, tuple[int, ...]]  # an error and the qubits that it acts on


class PlacedReadout(NamedTuple):
    """A readout error, with probabilities[true, recorded]. Those of lower rank act first."""

    qubits: tuple[int, ...]
    probabilities: np.ndarray
    rank: int


class PlacedNoise(Instruction):
    """Checked channels as an instruction. The qubits of `parts` are indices into its operands."""

    def __init__(self, parts: Sequence[Placed], num_qubits: int) -> None:
        super().__init__("placed_noise", num_qubits, 0, [])
        self.parts = tuple(parts)


class NoisePlacer:
    """The noise of a model as it was when this object was made, on absolute qubit indices.

    Errors are converted when they first fire. Each query adds the errors it finds to `placed`.

    Attributes:
        is_empty: whether the model has no noise at all.
        has_readout: whether it has a readout error.
        has_joint_readout: whether it has one on several qubits.
        has_layer_noise: whether it has noise at barriers.
        has_box_noise: whether it has noise in boxes.
        has_idle_noise: whether it has noise that may depend on the length of a delay.
        placed: how many errors have fired so far.
        dt: the length in seconds of the unit `dt`, for models that do not know it.
    """

    def __init__(self, model: Any, dt: float | None = None, keeps_whole: bool = False) -> None:
        tables, self._keeps_whole = tables_of(model), keeps_whole
        self.is_empty = tables.is_empty
        self.placed = 0
        self.dt = dt
        self._tables = tables
        self._keys = tables.keys
        self._hooks = [each for each in tables.passes if isinstance(each, Hook)]
        self._coverage = Coverage()
        self._found: dict[tuple[str, tuple[int, ...]], _Found] = {}
        self._layers: dict[int, _Found] = {}
        self._joint = [qubits for qubits in tables.local_readouts if len(qubits) > 1]
        self._named = dict(tables.named_readouts)
        self._relaxations = [each for each in tables.passes if isinstance(each, Relaxation)]
        self._hooks_delays = any(issubclass(Delay, hook.types) for hook in self._hooks)
        self.has_readout = tables.has_readout
        self.has_joint_readout = bool(self._joint)
        self.has_layer_noise, self.has_box_noise = bool(tables.layers), bool(tables.boxes)
        self.has_idle_noise = bool(self._relaxations) or self._hooks_delays

    def after(self, instruction: Any, qubits: Sequence[int]) -> Sequence[Placed]:
        """Return the channels that follow a gate, reset, delay or initialization."""
        if self.is_empty:
            return ()
        name, qubits = instruction.name, tuple(qubits)
        parts = self._under_key(key_among(self._keys, instruction), name, qubits)
        if self._hooks or name == "delay":
            return parts + self._from_passes(getattr(instruction, "operation", instruction), qubits)
        return parts

    def covers(self, instruction: Any) -> bool:
        """Return whether the model has an error under this instruction's key, on any qubits."""
        is_hooked = any(type(instruction) in hook.types for hook in self._hooks)
        return is_hooked or key_among(self._keys, instruction) in self._keys

    def has_wide_error(self, name: str, qubits: tuple[int, ...]) -> bool:
        """Return whether the model has a multi-qubit error under a name, on just these qubits."""
        return entry_width(self._tables.local.get(name, {}).get(qubits, ())) > 1

    def before_measure(self, qubits: tuple[int, ...], name: str = "measure") -> Sequence[Placed]:
        """Return the channels before a measurement: those of its name, or else of "measure"."""
        for hook in self._hooks:
            if issubclass(Measure, hook.types):
                note = f"The noise model's pass {hook.name} is not applied after measurements."
                self._coverage.notes[note] = None
        key = name if name in self._keys else "measure"
        return self._under_key(key, "measure", qubits) if key in self._keys else ()

    def seconds(self, duration: Any, unit: str) -> float:
        """Return the length of a duration, or raise a ValueError if it is not known."""
        dt = next((each.dt for each in self._relaxations if each.dt), self.dt)
        return in_seconds(duration, unit, dt)

    def idles(self, qubit: int) -> bool:
        """Return whether a qubit may have noise that depends on how long it waits."""
        lifetimes = (_qubit_lifetimes(each, qubit) for each in self._relaxations)
        return self._hooks_delays or any(lifetimes)

    def decay(self, time: float, qubit: int) -> Sequence[Placed] | None:
        """Return the channels of a wait of `time` seconds that is no delay, or None if unknown."""
        return None if self._hooks_delays else self._from_passes(Delay(time, "s"), (qubit,))

    def layer(self, num_qubits: int) -> Sequence[Placed]:
        """Return the channels that end a layer of a circuit of that width."""
        if num_qubits not in self._layers:
            self._coverage.layer_ended = True
            targets = []
            for position, (error, groups) in enumerate(self._tables.layers):
                for group in groups or [(qubit,) for qubit in range(num_qubits)]:
                    if max(group) < num_qubits:
                        targets.append((error, group))
                        self._coverage.layers.add(position)
            self._layers[num_qubits] = self._place(targets), len(targets)
        parts, count = self._layers[num_qubits]
        self.placed += count
        return parts

    def box(self, reference: str, qubits: Iterable[int]) -> Sequence[Placed]:
        """Return the channels of a box on some qubits, by the reference of its `InjectNoise`."""
        ascending = tuple(sorted(qubits))
        errors = [error for known, error in self._tables.boxes if known == reference]
        for width in {error.num_qubits for error in errors} - {1, len(ascending)}:
            raise ValueError(
                f"The box noise for {reference!r} is on {width} qubits, but a box with that "
                f"reference has {len(ascending)}. Add its idle qubits to the box with `noop`, or "
                "give boxes of different widths different references."
            )
        self._coverage.boxes.add(reference)
        self._coverage.other |= bool(errors)
        self.placed += len(errors)
        return self._place((e, on) for e in errors for on in _operands(e, reference, ascending))

    def readout_partners(self, qubit: int) -> list[int]:
        """Return the qubits of the joint readout errors that a qubit is part of."""
        return [each for group in self._joint if qubit in group for each in group]

    def readouts(
        self, qubits: Iterable[int], names: dict[int, str] | None = None
    ) -> Sequence[PlacedReadout]:
        """Return the readout errors of qubits that are measured together, in order.

        Joint errors come first. They replace the all-qubit error, but not a qubit's own.
        `names` has the name of each qubit's measurement, whose own error replaces the qubit's.
        """
        tables = self._tables
        if not tables.has_readout:
            return ()
        measured = dict.fromkeys(qubits)
        found = [
            PlacedReadout(*error, rank)
            for rank, group in enumerate(self._joint)
            if measured.keys() & group and (error := self._joint_readout(group, measured))
        ]
        jointly = {qubit for error in found for qubit in error.qubits}
        for qubit in measured:
            default = None if qubit in jointly else tables.default_readout
            entry = tables.local_readouts.get((qubit,), default)
            entry = self._named.get((names[qubit], qubit), entry) if names else entry
            if entry is not None:
                found.append(PlacedReadout((qubit,), _matrix(entry), len(self._joint)))
        self.placed += len(found)
        self._coverage.other |= bool(found)
        return found

    def warnings(self) -> list[str]:
        """Return messages on noise that failed to act, once the whole circuit has been seen."""
        return self._coverage.warnings(self._tables)

    def parts_of(self, parts: tuple[Placed, ...]) -> tuple[Placed, ...]:
        """Return the factors of a channel, or the channel itself if it is to be kept whole."""
        return getattr(parts, "whole", parts) if self._keeps_whole else parts

    def _place(self, targets: Iterable[_Target]) -> tuple[Placed, ...]:
        parts = [(part, on) for error, on in targets for part in self.parts_of(error.parts)]
        return tuple(
            [Placed(each.channel, tuple([on[k] for k in each.qubits])) for each, on in parts]
        )

    def _under_key(self, key: str, name: str, qubits: tuple[int, ...]) -> tuple[Placed, ...]:
        place = key, qubits
        found = self._found.get(place)
        if found is None:
            targets = self._targets(key, qubits) if key in self._keys else []
            found = self._found[place] = self._place(targets), len(targets)
            if targets:
                self._coverage.hits.add(place)
            elif qubits:
                self._coverage.misses[place] = name
        self.placed += found[1]
        return found[0]

    def _targets(self, key: str, qubits: tuple[int, ...]) -> list[_Target]:
        """Return each error of an instruction with the qubits that it acts on."""
        tables = self._tables
        by_qubit = tables.listed.get(key, {})
        listed: list[_Target] = [
            (error, (qubit,))
            for qubit in qubits
            for length, error in by_qubit.get(qubit, ())
            if length != len(qubits)
        ]
        local = tables.local.get(key, {}).get(qubits)
        entry = tables.default.get(key, ()) if local is None else local
        targets = [(e, on) for e in errors_of(entry) for on in _operands(e, key, qubits)]
        if local is None:
            replaced = {on for _, on in listed}
            targets = [target for target in targets if target[1] not in replaced]
        return sorted(targets + listed, key=lambda target: target[0].order)

    def _from_passes(self, instruction: Any, qubits: tuple[int, ...]) -> tuple[Placed, ...]:
        parts: list[Placed] = []
        for each in self._tables.passes:
            if isinstance(each, Hook):
                applies = isinstance(instruction, each.types)
                noise = each.function(instruction, list(qubits)) if applies else None
                if noise is None:
                    continue
                error = Error(*sized_channels(noise), from_aer=True)
                parts += self._place(
                    (error, on) for on in _operands(error, instruction.name, qubits)
                )
            elif isinstance(instruction, Delay) and (
                lifetimes := _qubit_lifetimes(each, qubits[0])
            ):
                time = in_seconds(instruction.params[0], instruction.unit, each.dt or self.dt)
                parts += [Placed(channel, qubits) for channel in _decay(*lifetimes, time)]
            else:
                continue
            self.placed += 1
            self._coverage.other = True
        return tuple(parts)

    def _joint_readout(
        self, group: tuple[int, ...], measured: dict[int, None]
    ) -> tuple[tuple[int, ...], np.ndarray] | None:
        present = tuple(qubit for qubit in group if qubit in measured)
        matrix = _matrix(self._tables.local_readouts[group])
        if present == group:
            return group, matrix
        # Use the marginal on the measured bits, unless it depends on the others' true values.
        absent = tuple(k for k, qubit in enumerate(reversed(group)) if qubit not in measured)
        legs = matrix.reshape((2,) * (2 * len(group)))
        legs = legs.sum(axis=tuple(len(group) + k for k in absent))
        if np.ptp(legs, axis=absent).max() < 1e-12:
            return present, legs.mean(axis=absent).reshape(2 ** len(present), -1)
        note = (
            f"The joint readout error on qubits {list(group)} does not match a measurement of "
            f"{list(present)} alone, and is left out there. Measure its qubits together."
        )
        self._coverage.notes[note] = None
        return None


def noisy_gate_names(model: Any) -> set[str]:
    """Return the names and labels that have an error, `measure` and `reset` included."""
    return {key for key in tables_of(model).keys if isinstance(key, str)}


def basis_gates(model: Any) -> set[str] | None:
    """Return the basis of a model that is or came from Aer's, and None for any other."""
    tables = tables_of(model)
    if tables.basis_gates is None:
        return None
    entries = [*tables.default.items()]
    entries += [(key, entry) for key, local in tables.local.items() for entry in local.values()]
    added = {key for key, e in entries if isinstance(e, tuple) and not e[-1].from_aer}
    return set(tables.basis_gates) | added


def _operands(error: Error, key: str, qubits: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the groups of an instruction's qubits that an error acts on."""
    width = error.num_qubits
    if width == len(qubits) or (error.from_aer and width < len(qubits)):
        return [qubits[:width]]
    if width == 1:
        return [(qubit,) for qubit in qubits]
    raise ValueError(
        f"The noise model has a {width}-qubit error for '{key}', but that instruction acts on "
        f"{len(qubits)} qubit(s), {list(qubits)}. Give gates of different widths different labels."
    )


def _matrix(entry: Any) -> np.ndarray:
    return entry if isinstance(entry, np.ndarray) else to_readout(entry)


def _qubit_lifetimes(relaxation: Relaxation, qubit: int) -> tuple[float, float, float] | None:
    """Return a qubit's T1, T2 and excited population, if it has any."""
    return relaxation.lifetimes.get(qubit) or relaxation.lifetimes.get(None)


@lru_cache(maxsize=4096)
def _decay(t1: float, t2: float, excited: float, time: float) -> tuple[Channel, ...]:
    """Return the channels of one qubit that waits for so many seconds."""
    operators = relaxation_operators(t1, t2, time, excited)
    return tuple(part.channel for part in kraus_factors(operators, [0]))


def in_seconds(duration: Any, unit: str, dt: float | None) -> float:
    """Return the length of a duration, or raise a ValueError if it is not known."""
    try:
        length = float(duration)
    except (TypeError, RuntimeError):
        raise ValueError(
            f"Idle noise needs the length of each delay, but one lasts '{duration}'. "
            "Bind its parameters, or resolve its stretches by scheduling the circuit."
        ) from None
    if unit != "dt":
        return float(apply_prefix(length, unit))
    if length and not dt:
        raise ValueError(
            "Idle noise needs the length of a delay in seconds, but one is given in units of dt "
            "and no dt is known. Give it a unit, as in circuit.delay(10, 0, unit='us'), or use "
            "NumuBackend.from_backend(device)."
        )
    return length * (dt or 0.0)
