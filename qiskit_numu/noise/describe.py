"""A noise model in words."""

from collections.abc import Iterable, Sequence

import numpy as np

from qiskit_numu.noise.forms import Channel, KrausChannel
from qiskit_numu.noise.tables import Error, Hook, NoiseTables, Relaxation

# Longer lists of places are summarised, so that a device's model fits on a screen.
_MAX_LISTED = 6


def describe(tables: NoiseTables) -> list[str]:
    """Return one line for each kind of noise in converted tables."""
    lines = [
        f"gate {key!r} on all qubits: {_errors(errors)}" for key, errors in tables.default.items()
    ]
    for key, entries in tables.local.items():
        if len(entries) > _MAX_LISTED:
            lines.append(f"gate {key!r} on qubits {places(entries)}: an error for each")
        else:
            lines += [f"gate {key!r} on qubits {list(q)}: {_errors(e)}" for q, e in entries.items()]
    for error, groups in tables.layers:
        where = "all qubits" if groups is None else f"qubits {places(groups)}"
        lines.append(f"layer on {where}: {_errors([error])}")
    lines += [f"box {reference!r}: {_errors([error])}" for reference, error in tables.boxes]
    lines += _readouts(tables)
    for noise_pass in tables.passes:
        lines += [f"pass {noise_pass.name}"] if isinstance(noise_pass, Hook) else _idle(noise_pass)
    return lines


def places(groups: Iterable[Sequence[int]]) -> str:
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
        return [*lines, f"readout on qubits {places(local)}: an error for each"]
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
        lines.append(f"idle on qubits {places(qubits)}: T1 and T2 for each")
        lifetimes = {qubit: times for qubit, times in lifetimes.items() if qubit is None}
    for qubit, (t1, t2, _) in lifetimes.items():
        where = "all qubits" if qubit is None else f"qubit {qubit}"
        lines.append(f"idle on {where}: T1 = {t1:.3g} s, T2 = {t2:.3g} s")
    return lines
