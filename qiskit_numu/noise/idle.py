"""Relaxation during delays."""

from functools import lru_cache
from typing import Any

from qiskit.circuit.classical import expr
from qiskit.utils import apply_prefix

from qiskit_numu.noise.channels import relaxation_operators
from qiskit_numu.noise.factors import kraus_factors
from qiskit_numu.noise.forms import Channel
from qiskit_numu.noise.tables import Relaxation


def delay_channels(
    relaxation: Relaxation, delay: Any, qubit: int, dt: float | None
) -> tuple[Channel, ...] | None:
    """Return the decay of a qubit during a delay, or None if the qubit has no lifetimes."""
    lifetimes = lifetimes_of(relaxation, qubit)
    if lifetimes is None:
        return None
    return _decay(*lifetimes, seconds(delay.params[0], delay.unit, relaxation.dt or dt))


def lifetimes_of(relaxation: Relaxation, qubit: int) -> tuple[float, float, float] | None:
    """Return a qubit's T1, T2 and excited population, if it has any."""
    return relaxation.lifetimes.get(qubit) or relaxation.lifetimes.get(None)


@lru_cache(maxsize=4096)
def _decay(t1: float, t2: float, excited: float, time: float) -> tuple[Channel, ...]:
    operators = relaxation_operators(t1, t2, time, excited)
    return tuple(part.channel for part in kraus_factors(operators, [0]))


def seconds(duration: Any, unit: str, dt: float | None) -> float:
    """Return the length of a duration, or raise a ValueError if it is not known."""
    if isinstance(duration, expr.Value):
        duration, unit = duration.value.value(), duration.value.unit()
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
