"""The package's own noise model."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Instruction

from qiskit_numu.noise import aer, checks
from qiskit_numu.noise.convert import sized_channels, to_readout
from qiskit_numu.noise.coverage import describe
from qiskit_numu.noise.tables import (
    NOISELESS,
    Error,
    NoiseTables,
    Relaxation,
    key_of,
    standard_widths,
)

Qubits = int | Iterable[int] | Iterable[Sequence[int]] | None


class KrausNoiseModel:
    """Says where a backend adds noise to a circuit: at gates, layers, boxes, delays and readout.

    A channel may be any `qiskit.quantum_info` channel, a list of Kraus matrices or an Aer error.
    It is checked and copied when added. Qubits are positions in `circuit.qubits`.
    """

    def __init__(self) -> None:
        self._tables = NoiseTables()
        self._added = 0

    @classmethod
    def from_aer(cls, model: Any) -> "KrausNoiseModel":
        """Return a copy of an Aer `NoiseModel`, whose errors act as they do in Aer.

        A backend also takes an Aer model directly. Convert one to add noise that Aer cannot
        express, such as layer noise.

        Args:
            model: the model, with its basis gates, readout errors and delay relaxation.
        """
        if not aer.is_instance(model, "NoiseModel"):
            raise TypeError(f"from_aer needs an Aer NoiseModel, got {type(model).__name__}.")
        converted = cls()
        tables = converted._tables = aer.read_model(model)
        for entries in (tables.default, *tables.local.values()):
            entries.update({key: errors_of(entry) for key, entry in entries.items()})
        tables.local_readouts = {on: to_readout(e) for on, e in tables.local_readouts.items()}
        if tables.default_readout is not None:
            tables.default_readout = to_readout(tables.default_readout)
        return converted

    def add_gate_noise(
        self, channel: Any, gates: str | Iterable[str], qubits: Qubits = None
    ) -> None:
        """Apply a channel after the named instructions, or before `"measure"`.

        A one-qubit channel acts on each operand of a wider gate. Any other channel must be as
        wide as the gate, and its qubit k acts on operand k. Noise for given qubits replaces the
        noise for all qubits there; channels added for the same place act in the order added.

        Args:
            channel: the noise.
            gates: one or more names. A gate that has a label goes by its label instead.
            qubits: None for all qubits; the operands of one gate, in order, such as `[0, 1]`; or
                several such lists. For a one-qubit channel, a flat list whose length is not the
                gate's width names the qubits that are noisy whenever they are operands.
        """
        keys = _gate_keys(gates)
        error = self._error(channel)
        for key in keys:
            _check_gate_width(key, error.num_qubits)
        groups, flat = ([], False) if qubits is None else _groups(qubits)
        if error.num_qubits > 1:
            _check_group_sizes(groups, error.num_qubits)
        tables = self._tables
        for key in keys:
            if qubits is None:
                tables.default[key] = (*tables.default.get(key, ()), error)
            for group in groups:
                entries = tables.local.setdefault(key, {})
                entries[group] = (*entries.get(group, ()), error)
            if flat and error.num_qubits == 1:
                listed = tables.listed.setdefault(key, {})
                for qubit in groups[0]:
                    listed[qubit] = (*listed.get(qubit, ()), (len(groups[0]), error))

    def add_layer_noise(self, channel: Any, qubits: Qubits = None) -> None:
        """Apply a channel at the end of every layer, whether or not a gate touched the qubit.

        A layer ends at a barrier that has at least one instruction since the previous barrier.
        Channels act in the order added. Qubits that a circuit does not have are passed over.

        Args:
            channel: the noise.
            qubits: for a one-qubit channel, the qubits that get it, or None for all. For a wider
                one, its qubits in order, or several such lists.
        """
        error = self._error(channel)
        self._tables.layers.append((error, _targets(qubits, error.num_qubits, "channel")))

    def add_box_noise(self, channel: Any, reference: str) -> None:
        """Apply a channel in each box that is annotated with `InjectNoise(reference)`.

        It acts at the annotation's `site`, inside the box's dressing, and before a measurement
        that ends the box. Channels for one reference act in the order added.

        Args:
            channel: the noise, usually a `PauliLindbladMap`. Its qubit k is the box's k-th qubit
                in ascending order. A one-qubit channel acts on each.
            reference: the annotation's `ref`.
        """
        if not isinstance(reference, str):
            raise TypeError(
                f"reference must be the string `ref` of an InjectNoise, got {reference!r}."
            )
        self._tables.boxes += ((reference, self._error(channel)),)

    def add_readout_error(self, probabilities: Any, qubits: Qubits = None) -> None:
        """Record measurement outcomes wrongly. The qubit itself keeps its true outcome.

        An error for given qubits replaces the one for all qubits there, and a later error
        replaces an earlier one for the same qubits.

        Args:
            probabilities: the matrix `[true][recorded]`, whose rows sum to 1, or Aer's
                `ReadoutError`. A matrix on several qubits acts when they are measured together.
            qubits: for a 2×2 matrix, the qubits that get it, or None for all. For a larger one,
                its qubits with the least significant first, or several such lists.
        """
        matrix = to_readout(probabilities)
        groups = _targets(qubits, checks.qubits_of(len(matrix)), "readout error")
        if groups is None:
            self._tables.default_readout = matrix
        else:
            self._tables.local_readouts.update(dict.fromkeys(groups, matrix))

    def add_idle_noise(
        self, t1: float, t2: float, qubits: int | Iterable[int] | None = None
    ) -> None:
        """Let qubits relax towards |0⟩ during delays, and boxes that have a duration.

        Times for given qubits replace those for all qubits, and later times replace earlier ones.
        A delay in units of `dt` needs a backend whose target has a `dt`.

        Args:
            t1: the energy relaxation time in seconds. It may be infinite.
            t2: the coherence time in seconds, at most 2·t1.
            qubits: the qubits that relax, or None for all.
        """
        times = (*checks.check_lifetimes(t1, t2), 0.0)
        where = (None,) if qubits is None else checks.check_qubits(qubits)
        added: dict[int | None, tuple[float, float, float]] = dict.fromkeys(where, times)
        passes = self._tables.passes
        for k, known in enumerate(passes):
            if isinstance(known, Relaxation):
                passes[k] = known._replace(lifetimes=known.lifetimes | added)
                return
        passes.append(Relaxation(added))

    def __copy__(self) -> "KrausNoiseModel":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _tables=self._tables.copy())
        return twin

    def __repr__(self) -> str:
        lines = describe(self._tables)
        body = "".join(f"\n  {line}" for line in lines) + "\n" if lines else "no noise"
        return f"{type(self).__name__}({body})"

    def _error(self, channel: Any) -> Error:
        self._added += 1
        return Error(*sized_channels(channel), order=self._added)


def tables_of(model: Any) -> NoiseTables:
    """Return the present content of a `KrausNoiseModel`, an Aer `NoiseModel` or None."""
    if model is None:
        return NoiseTables()
    if isinstance(model, KrausNoiseModel):
        return model._tables.copy()
    if aer.is_instance(model, "NoiseModel"):
        return aer.read_model(model)
    raise TypeError(
        "noise_model must be a KrausNoiseModel, an Aer NoiseModel or None, "
        f"got {type(model).__name__}."
    )


def frozen_model(model: Any) -> KrausNoiseModel | None:
    """Return a noise model as it is now, in a copy that later edits do not reach."""
    return None if model is None else model_of(tables_of(model))


def model_of(tables: NoiseTables) -> KrausNoiseModel:
    """Return a model that holds some tables as they are, with no error converted yet."""
    model = KrausNoiseModel()
    model._tables = tables
    return model


def errors_of(entry: Any) -> tuple[Error, ...]:
    """Return the errors of a gate entry in the tables, converting one of Aer's."""
    return entry if isinstance(entry, tuple) else (Error(*sized_channels(entry), from_aer=True),)


def _gate_keys(gates: Any) -> list[str]:
    given = list(gates) if np.iterable(gates) and not isinstance(gates, str) else [gates]
    keys = [key_of(gate) if isinstance(gate, Instruction) else gate for gate in given]
    if not all(isinstance(key, str) for key in keys):
        raise TypeError(f"gates must be a name or a list of names, such as ['cx'], got {gates!r}.")
    if not keys:
        raise ValueError("gates is empty: name at least one gate, such as 'cx'.")
    for key in NOISELESS.intersection(keys):
        raise ValueError(f"'{key}' cannot take gate noise. For barriers, use add_layer_noise.")
    return list(dict.fromkeys(keys))


def _check_gate_width(key: str, num_qubits: int) -> None:
    width = standard_widths().get(key, num_qubits)
    if num_qubits not in (1, width):
        raise ValueError(
            f"A {num_qubits}-qubit channel cannot be attached to '{key}', which acts on {width} "
            "qubit(s). Give a channel of the gate's width, or a one-qubit channel."
        )


def _groups(qubits: Any) -> tuple[list[tuple[int, ...]], bool]:
    """Return the lists of qubits given, and whether that was one flat list."""
    given = list(qubits) if np.iterable(qubits) else [qubits]
    if given and all(np.iterable(group) for group in given):
        return list(dict.fromkeys(map(checks.check_qubits, given))), False
    return [checks.check_qubits(given)], True


def _check_group_sizes(groups: list[tuple[int, ...]], width: int) -> None:
    for group in groups:
        if len(group) != width:
            raise ValueError(f"Noise on {width} qubit(s) cannot act on the qubits {list(group)}.")


def _targets(qubits: Any, width: int, what: str) -> list[tuple[int, ...]] | None:
    """Return the groups of qubits that noise of some width acts on, or None for every qubit."""
    if qubits is None:
        if width > 1:
            raise ValueError(
                f"A {width}-qubit {what} needs its qubits, such as qubits={list(range(width))}."
            )
        return None
    groups, flat = _groups(qubits)
    if flat and width == 1:
        return [(qubit,) for qubit in groups[0]]
    _check_group_sizes(groups, width)
    return groups
