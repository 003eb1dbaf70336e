"""What the user is told about a noise model: what it holds, and which of its noise was lost.

`describe` lists a model's content for its `repr`. `Coverage` records what a model matched in one
circuit, and writes the warnings on noise that failed to act.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qiskit_numu.noise.forms import Channel, KrausChannel
from qiskit_numu.noise.tables import Error, Hook, NoiseTables, Relaxation, standard_widths

# Longer lists of places are summarised, so that a device's model fits on a screen.
_MAX_LISTED = 6
_NOT_GATES = frozenset({"measure", "reset", "delay", "initialize"})

_ADVICE = (
    "Transpile the circuit for the backend, or attach the noise to the gates that it uses. "
    "A labelled gate goes by its label, and the order of an error's qubits matters."
)
_NO_SUCH_GATE = " The circuit has no such gate."


def describe(tables: NoiseTables) -> list[str]:
    """Return one line for each kind of noise in converted tables."""
    everywhere = tables.default.items()
    lines = [f"gate {key!r} on all qubits: {_errors(errors)}" for key, errors in everywhere]
    for key, entries in tables.local.items():
        if len(entries) > _MAX_LISTED:
            lines.append(f"gate {key!r} on qubits {_places(entries)}: an error for each")
        else:
            lines += [f"gate {key!r} on qubits {list(q)}: {_errors(e)}" for q, e in entries.items()]
    for error, groups in tables.layers:
        where = "all qubits" if groups is None else f"qubits {_places(groups)}"
        lines.append(f"layer on {where}: {_errors([error])}")
    lines += [f"box {reference!r}: {_errors([error])}" for reference, error in tables.boxes]
    lines += _readouts(tables)
    for noise_pass in tables.passes:
        lines += [f"pass {noise_pass.name}"] if isinstance(noise_pass, Hook) else _idle(noise_pass)
    return lines


def _places(groups: Iterable[Sequence[int]]) -> str:
    """Return a short list of groups of qubits."""
    return shortlist(str(group[0] if len(group) == 1 else list(group)) for group in groups)


def shortlist(items: Iterable[str]) -> str:
    """Join the first few items, and say how many more there are."""
    listed = list(items)
    more = len(listed) - _MAX_LISTED
    return ", ".join(listed[:_MAX_LISTED]) + (f" and {more} more" if more > 0 else "")


def _errors(errors: Iterable[Error]) -> str:
    return ", then ".join(
        f"{error.num_qubits}-qubit channel "
        f"({shortlist(_channel(part.channel) for part in error.parts) or 'identity'})"
        for error in errors
    )


def _channel(channel: Channel) -> str:
    if isinstance(channel, KrausChannel):
        count, size = channel.operators.shape[:2]
        fidelity = (np.abs(np.einsum("kii->k", channel.operators)) ** 2).sum() / size**2
        return f"{count} Kraus operator{'s' * (count > 1)} of infidelity {max(0, 1 - fidelity):.3g}"
    count = len(channel.paulis)
    chance = channel.probabilities[channel.paulis.any(axis=1)].sum()
    return f"{count} Pauli string{'s' * (count > 1)} of infidelity {chance:.3g}"


def _readouts(tables: NoiseTables) -> list[str]:
    lines = []
    if tables.default_readout is not None:
        lines.append(f"readout on all qubits: {_readout(tables.default_readout)}")
    local = tables.local_readouts
    if len(local) > _MAX_LISTED:
        return [*lines, f"readout on qubits {_places(local)}: an error for each"]
    return lines + [f"readout on qubits {list(on)}: {_readout(m)}" for on, m in local.items()]


def _readout(matrix: np.ndarray) -> str:
    if len(matrix) == 2:
        return f"P(1|0) = {matrix[0, 1]:.3g}, P(0|1) = {matrix[1, 0]:.3g}"
    return f"joint, mean error {1 - matrix.diagonal().mean():.3g}"


def _idle(relaxation: Relaxation) -> list[str]:
    lifetimes = relaxation.lifetimes
    lines = []
    if len(lifetimes) > _MAX_LISTED:
        qubits = [(qubit,) for qubit in lifetimes if qubit is not None]
        lines.append(f"idle on qubits {_places(qubits)}: T1 and T2 for each")
        lifetimes = {qubit: times for qubit, times in lifetimes.items() if qubit is None}
    for qubit, (t1, t2, _) in lifetimes.items():
        where = "all qubits" if qubit is None else f"qubit {qubit}"
        lines.append(f"idle on {where}: T1 = {t1:.3g} s, T2 = {t2:.3g} s")
    return lines


def job_warnings(circuits: Sequence[Sequence[str]]) -> list[str]:
    """Return the warnings of a job, each once, given those of its circuits.

    The warning that a circuit has none of the noisy gates is kept only if every circuit gets it.
    """
    found = dict.fromkeys(text for own in circuits for text in own)
    if all(any(text.endswith(_NO_SUCH_GATE) for text in own) for own in circuits):
        return list(found)
    return [text for text in found if not text.endswith(_NO_SUCH_GATE)]


@dataclass
class Coverage:
    """What happened while one circuit was given its noise.

    Attributes:
        hits: the (key, qubits) of instructions that got an error.
        misses: (key, qubits) → name, for the instructions that got no error.
        layers: the positions of the layer errors that acted.
        layer_ended: whether the circuit has any layer.
        boxes: the references of the circuit's boxes.
        other: whether a readout error, box noise, idle noise or a pass acted.
        notes: further messages, without repeats.
    """

    hits: set[tuple[str, tuple[int, ...]]] = field(default_factory=set)
    misses: dict[tuple[str, tuple[int, ...]], str] = field(default_factory=dict)
    layers: set[int] = field(default_factory=set)
    layer_ended: bool = False
    boxes: set[str] = field(default_factory=set)
    other: bool = False
    notes: dict[str, None] = field(default_factory=dict)

    def warnings(self, tables: NoiseTables) -> list[str]:
        """Return a message for each way in which the model's noise failed to act."""
        if tables.is_empty:
            return []
        if self.hits or self.layers or self.other:
            found = [self._lost_gate_noise(tables), self._lost_layer_noise(tables)]
            found.append(self._lost_box_noise(tables))
        else:
            found = [self._nothing_matched(tables)]
        return [*filter(None, found), *_dead_errors(tables, self.hits), *self.notes]

    @property
    def _missed_gates(self) -> list[tuple[str, tuple[int, ...]]]:
        return [gate for gate, name in self.misses.items() if name not in _NOT_GATES]

    def _has_no_gate_for(self, tables: NoiseTables) -> bool:
        """Return whether the model has gate errors, and the circuit no gate that could want them.

        A short benchmarking sequence is an example. `rz` wants none: devices need no pulse for it.
        """
        keys = tables.keys - _NOT_GATES
        missed = [on for key, on in self._missed_gates if key != "rz" or key in keys]
        if keys == _wide_keys(tables):
            missed = [on for on in missed if len(on) > 1]
        return bool(keys) and not missed

    def _nothing_matched(self, tables: NoiseTables) -> str:
        kinds = [f"errors on {_keys(tables, tables.keys)}"] if tables.keys else []
        if tables.layers:
            kinds.append("layer noise, which acts on its qubits at barriers")
        if tables.boxes:
            kinds.append(f"noise for boxes annotated with InjectNoise of {_references(tables)}")
        if tables.has_readout:
            kinds.append("readout errors, which act when their qubits are measured")
        for noise_pass in tables.passes:
            idle = isinstance(noise_pass, Relaxation)
            kinds.append("idle noise, which acts during delays" if idle else "a custom pass")
        message = "The noise model matches nothing in the circuit, so it adds no noise. "
        message += f"It has {'; '.join(kinds)}."
        if self._has_no_gate_for(tables) and not (tables.layers or tables.boxes):
            return message + _NO_SUCH_GATE
        if tables.keys and self.misses:
            message += f" The circuit has {_gates(list(self.misses))}. {_ADVICE}"
        return message

    def _lost_layer_noise(self, tables: NoiseTables) -> str | None:
        if len(self.layers) == len(tables.layers):
            return None
        if self.layer_ended:
            return "Some of the model's layer noise matches nothing: the circuit lacks its qubits."
        return (
            "The noise model's layer noise matches nothing in the circuit: "
            "it acts at barriers, so close each layer with circuit.barrier()."
        )

    def _lost_box_noise(self, tables: NoiseTables) -> str | None:
        missed = sorted(self.boxes.difference(dict(tables.boxes)))
        if not tables.boxes or (self.boxes and not missed):
            return None
        boxes = f"the circuit's boxes {shortlist(map(repr, missed))}" if missed else "any box"
        return (
            f"The noise model's box noise, for {_references(tables)}, does not match {boxes}. "
            "A box gets the noise of the reference in its InjectNoise annotation."
        )

    def _lost_gate_noise(self, tables: NoiseTables) -> str | None:
        missed, keys = self._missed_gates, tables.keys - _NOT_GATES
        if not (missed and keys) or self._has_no_gate_for(tables):
            return None
        known = keys | (tables.basis_gates or set())
        wide = self._wide_misses(tables, [gate for gate in missed if len(gate[1]) > 1], known)
        if wide:
            return (
                f"The noise model's multi-qubit errors, on {_keys(tables, _wide_keys(tables))}, "
                f"do not match these multi-qubit gates of the circuit: {_gates(wide)}. {_ADVICE}"
            )
        if any(key not in _NOT_GATES for key, _ in self.hits):
            return None
        widths = {_width(tables, key) for key in keys}
        foreign = [gate for gate in missed if gate[0] not in known and len(gate[1]) in widths]
        if not foreign:
            return None
        return (
            f"The noise model's gate errors, on {_keys(tables, keys)}, match nothing in the "
            f"circuit, which has {_gates(foreign)}. {_ADVICE}"
        )

    def _wide_misses(self, tables: NoiseTables, missed: list, known: set) -> list:
        """Return the multi-qubit gates whose lack of noise does not look deliberate."""
        keys = _wide_keys(tables) if missed else set()
        if not keys:
            return []
        if not any(len(qubits) > 1 for _, qubits in self.hits):
            return missed
        # Other gates did get noise. A label or a choice of qubits is then a way to opt out, but a
        # foreign gate, or a wrong pairing of noisy qubits, points to an untranspiled circuit.
        noisy = {key: {q for on in tables.local.get(key, ()) for q in on} for key in keys}
        return [
            (key, qubits)
            for key, qubits in missed
            if (key not in known and key == self.misses[key, qubits])
            or (key in keys and noisy[key].issuperset(qubits))
        ]


def _width(tables: NoiseTables, key: Any) -> int:
    """Return the width of the gates that a key's errors are meant for."""
    if key in standard_widths():
        return standard_widths()[key]
    return max(map(entry_width, [tables.default.get(key, ()), *tables.local.get(key, {}).values()]))


def _wide_keys(tables: NoiseTables) -> set[Any]:
    return {key for key in tables.keys - _NOT_GATES if _width(tables, key) > 1}


def _dead_errors(tables: NoiseTables, hits: set[tuple[str, tuple[int, ...]]]) -> list[str]:
    """Return messages on errors that Aer accepts although standard instructions never match."""
    messages = []
    if not all(isinstance(key, str) for key in tables.keys):
        messages.append(
            "The noise model has an error under the key None, which matches nothing: Aer stores "
            "an unlabelled instruction object that way. Add the error by name, such as 'x'."
        )
    for key in ("measure", "reset"):
        unused = {on: e for on, e in tables.local.get(key, {}).items() if (key, on) not in hits}
        wide = [on for on, entry in unused.items() if len(on) > 1 and entry_width(entry) > 1]
        if wide:
            messages.append(
                f"The noise model's multi-qubit errors on '{key}' (qubits {_places(wide)}) match "
                f"nothing, because {key} acts on one qubit. Append them to the circuit instead."
            )
    return messages


def entry_width(entry: Any) -> int:
    """Return the width of the widest error in a gate entry of the tables, or 0 if it has none."""
    errors = entry if isinstance(entry, tuple) else (entry,)
    return max((error.num_qubits for error in errors), default=0)


def _keys(tables: NoiseTables, keys: set[Any]) -> str:
    return ", ".join(
        repr(key) if key in tables.default else f"{key!r} (qubits {_places(tables.local[key])})"
        for key in sorted(keys, key=str)
    )


def _references(tables: NoiseTables) -> str:
    return shortlist(map(repr, dict(tables.boxes)))


def _gates(gates: list[tuple[str, tuple[int, ...]]]) -> str:
    examples: dict[str, tuple[int, ...]] = {}
    for key, qubits in gates:
        examples.setdefault(key, qubits)
    return shortlist(f"{key!r} on {list(qubits)}" for key, qubits in examples.items())
