"""The frozen records that a result gives beside its counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_numu.results.sums import Moments
from qiskit_numu.results.tally import ENTANGLEMENT_FIELDS


class _Arrays:
    """Makes a record's arrays read-only, and compares records by value."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        pairs = [(value, getattr(other, name)) for name, value in vars(self).items()]
        return all(
            a is b or (a is not None and b is not None and np.array_equal(a, b, equal_nan=True))
            for a, b in pairs
        )


@dataclass(frozen=True, eq=False)
class ExpectationValues(_Arrays):
    """The observables, averaged over the trajectories.

    Attributes:
        mean: an array [observable], or [snapshot, observable] when asked for by layer.
        stderr: the standard error of `mean`. It is 0 where nothing was left to chance, and NaN
            for a single random trajectory. It leaves out the error of truncation.
        truncation_error: an estimate of the error that truncation made in `mean`. It is NaN for
            the methods that never truncate.
    """

    mean: np.ndarray
    stderr: np.ndarray
    truncation_error: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.truncation_error is None:  # also in a pickle from before there was one
            vars(self)["truncation_error"] = np.full(np.shape(self.mean), np.nan)
        super().__post_init__()


@dataclass(frozen=True, eq=False)
class Truncation(_Arrays):
    """What truncation cost, where w is the relative weight dropped at one split.

    The dense methods drop nothing. For the Clifford methods, `error_bound` bounds the effect of
    gates and channels that were approximated. For `heisenberg`, read
    `ExpectationValues.truncation_error`: it holds no state, so its `error_bound` is 1 if it
    dropped anything.

    Attributes:
        discarded_weight: the mean over trajectories of Σw.
        fidelity_estimate: the mean over trajectories of Π(1 − w).
        error_bound: the mean over trajectories of Σ√w, each capped at 1. It estimates a bound on
            the trace distance to the exact state. An MPDO's weights are L² measures, so each √w
            is multiplied by ½·2^(n/2)·‖ρ‖₂ on n qubits. On a wide circuit that soon gives 1.
        max_bond_dimension: the largest bond dimension that any trajectory reached. For a dense
            state it is the largest recorded or, with no record, the largest possible.
        trace: a density operator's trace before it was divided out; None for other methods.
        clipped: the negative probability found in a density operator: the mean per shot that
            sampling set to zero or, if larger, the most met in a measurement, observable or save.
            None for other methods.
        counts_error: an estimate of the total variation distance between what the counts are drawn
            from and the truth, as far as truncation causes it. None if there are no counts.
    """

    discarded_weight: float
    fidelity_estimate: float
    error_bound: float
    max_bond_dimension: int
    trace: float | None = None
    clipped: float | None = None
    counts_error: float | None = None


@dataclass(frozen=True, eq=False)
class Entanglement(_Arrays):
    """The entanglement of the first trajectories. Bond b lies between sites b and b + 1.

    A density operator counts as one trajectory, and its figures are those of operator
    entanglement. So are those of `heisenberg`, which has an observable in place of each trajectory.

    Attributes:
        entropy: the von Neumann entropy in bits, [trajectory, snapshot, bond].
        renyi2: the second Rényi entropy in bits, of the same shape.
        effective_rank: the effective Schmidt rank at `schmidt_tolerance`, of the same shape.
        bond_dimension: the number of Schmidt values kept, of the same shape. For a dense state,
            it is the number that `truncation_threshold` would keep.
        qubit_order: the qubit at each site, [snapshot, site].
        angles: with `record_angles`, the (θ, φ) chosen for the channels of two operators,
            [trajectory, choice, 2], padded with NaN; else None.
    """

    entropy: np.ndarray
    renyi2: np.ndarray
    effective_rank: np.ndarray
    bond_dimension: np.ndarray
    qubit_order: np.ndarray
    angles: np.ndarray | None = None

    def central_bonds(self, bonds: int | None = None) -> slice:
        """Return the positions of so many bonds in the middle; by default a fifth of them all."""
        return central_bonds(self.entropy.shape[2], bonds)

    def central(
        self, quantity: str = "entropy", bonds: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean over trajectories and central bonds, and its standard error.

        The bonds of one trajectory are correlated, so each trajectory counts as one sample, and
        the standard error of a single one is NaN.

        Args:
            quantity: `"entropy"`, `"renyi2"`, `"effective_rank"` or `"bond_dimension"`.
            bonds: how many central bonds to average over, as in `central_bonds`.

        Returns:
            Two arrays [snapshot].
        """
        if quantity not in ENTANGLEMENT_FIELDS:
            raise ValueError(f"Unknown quantity {quantity!r}; choose from {ENTANGLEMENT_FIELDS}.")
        if not self.entropy.shape[2]:
            raise ValueError("A circuit of one qubit has no bond to average over.")
        samples = getattr(self, quantity)[:, :, self.central_bonds(bonds)].mean(axis=2)
        return Moments.of(samples).mean_and_stderr()

    def mean(self, quantity: str = "entropy", bonds: int | None = None) -> np.ndarray:
        """Return the mean that `central` gives, [snapshot]."""
        return self.central(quantity, bonds)[0]

    def stderr(self, quantity: str = "entropy", bonds: int | None = None) -> np.ndarray:
        """Return the standard error that `central` gives, [snapshot]."""
        return self.central(quantity, bonds)[1]


def central_bonds(total: int, bonds: int | None = None) -> slice:
    """Return the positions of the middle `bonds` out of `total`, or of all if there are fewer."""
    if bonds is None:
        bonds = total // 5 + 1
        bonds += (total - bonds) % 2  # as many on the left as on the right
    elif not isinstance(bonds, int | np.integer) or bonds < 1:
        raise ValueError(f"bonds must be a positive integer, got {bonds!r}.")
    first = max(0, (total - bonds) // 2)
    return slice(first, min(total, first + bonds))
