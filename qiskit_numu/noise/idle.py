"""Relaxation during delays."""

from functools import lru_cache
from typing import Any

from qiskit.utils import apply_prefix

from qiskit_numu.noise.channels import relaxation_operators
from qiskit_numu.noise.factors import kraus_factors
from qiskit_numu.noise.forms import Channel
from qiskit_numu.noise.tables import Relaxation


def lifetimes_of(relaxation: Relaxation, qubit: int) -> tuple[float, float, float] | None:
    """Return a qubit's T1, T2 and excited population, if it has any."""
    return relaxation.lifetimes.get(qubit) or relaxation.lifetimes.get(None)


@lru_cache(maxsize=4096)
def decay(t1: float, t2: float, excited: float, time: float) -> tuple[Channel, ...]:
    """Return the channels of one qubit that waits for so many seconds."""
    operators = relaxation_operators(t1, t2, time, excited)
    return tuple(part.channel for part in kraus_factors(operators, [0]))


def seconds(duration: Any, unit: str, dt: float | None) -> float:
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
