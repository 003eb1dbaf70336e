"""The ways of sampling a channel that users can name or write."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

NEED_AN_MPS = ("geo", "lookahead")  # these look at bonds, which a dense state lacks
RARE = "rare"  # `auto` takes this unraveling in place of `naive`, where the two differ
NAMES = ("auto", "naive", RARE, "projective", "rotated", "numu", "geo", "wootters", "lookahead")


class Unraveling(ABC):
    """A choice of which Kraus operators to sample. Subclass it to write your own.

    A subclass runs in Python at every channel, so it is slower than the built-in unravelings. Its
    mixing must depend on the arguments alone, and it must be picklable to run on an executor.
    """

    @abstractmethod
    def mixing(self, kraus: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Return an isometry u [m', m]; the operators sampled are F_j = Σ_k u[j, k] kraus[k].

        Args:
            kraus: the channel's operators [m, d, d].
            rho: the reduced state [d, d] of the channel's qubits, in the same basis.
        """


@dataclass(frozen=True)
class Rotated(Unraveling):
    """The fixed mixing U(θ, φ) = [[cos θ, sin θ], [−sin θ, cos θ]] · diag(e^(iφ), e^(−iφ)).

    It applies to channels of two operators. Larger ones get a fixed mixing that maximises the
    non-unitarity on the maximally mixed state.
    """

    theta: float = math.pi / 4
    phi: float = 0.0

    def __post_init__(self) -> None:
        if not (math.isfinite(self.theta) and math.isfinite(self.phi)):
            raise ValueError(f"Rotated needs finite angles, got ({self.theta}, {self.phi}).")

    def mixing(self, kraus: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Return U(θ, φ) for two operators, and the fixed optimum for any other number."""
        if len(kraus) != 2:
            from qiskit_numu.unravelings.numu import fixed_mixing  # imports Numba

            return fixed_mixing(np.asarray(kraus, dtype=complex))
        cos, sin = math.cos(self.theta), math.sin(self.theta)
        return np.array([[cos, sin], [-sin, cos]]) * np.exp([1j * self.phi, -1j * self.phi])


def checked_mixing(unraveling: Unraveling, kraus: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Ask an unraveling for its mixing, and refuse one that would change the channel."""
    name, count = f"{type(unraveling).__name__}.mixing", len(kraus)
    answer = unraveling.mixing(kraus.copy(), rho.copy())
    try:
        mixing = np.asarray(answer, dtype=complex)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must return an isometry as an array, got {answer!r}.") from error
    if mixing.ndim != 2 or mixing.shape[1] != count:
        raise ValueError(
            f"{name} must return an isometry of shape [m', {count}] for a channel of {count} "
            f"operators, got shape {mixing.shape}."
        )
    defect = abs(mixing.conj().T @ mixing - np.eye(count)).max()
    if not defect <= 1e-8:
        raise ValueError(
            f"{name} did not return an isometry: u†u differs from the identity by {defect:.2g}, "
            "which would change the channel. Orthonormalise its columns."
        )
    return mixing
