"""The numbers that an experiment gave, as arrays. Results and primitives are built from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.results import sums
from qiskit_numu.results.batch import PART_FIELDS, TRUNCATION_FIELDS
from qiskit_numu.results.histogram import Histogram
from qiskit_numu.results.tally import Tally


class Facts(NamedTuple):
    """What is needed to read a program's tallies.

    Attributes:
        unraveling: the name of the one really used.
        substitutes: notes on channels that it had no rule for.
        qubit_order: [snapshot, position], idle qubits included. The last snapshot is the final one.
        deterministic: whether nothing is drawn before the terminal measurements.
        exact: whether every branch is followed, with its probability. That takes a single batch.
        is_density: whether the state is a density operator.
        requests: what the circuit's saves ask for.
        parts: if not 0, the program is one computation in so many parts, which its batches share
            out. It has a `SummedOutcome`.
        variant: the number of the method's offer that ran; −1 if that is not known.
        reason: why `automatic` chose the method.
        is_unsplit: whether a chain method ran in its dense form.
        distance: if gates or noise were approximated, a bound on the total variation of the counts.
        biases: in that case, a bound on the change in each observable's final value.
        is_sweep: whether the parts are the bindings of a sweep. It then has a `SweepOutcome`.
    """

    method: str
    unraveling: str
    substitutes: tuple[str, ...]
    num_snapshots: int
    num_observables: int
    qubit_order: np.ndarray
    deterministic: bool
    exact: bool
    is_density: bool = False
    requests: tuple[Any, ...] = ()
    parts: int = 0
    variant: int = -1
    reason: str = ""
    is_unsplit: bool = False
    distance: float = 0.0
    biases: tuple[float, ...] = ()
    is_sweep: bool = False

    @property
    def certain(self) -> bool:
        """Whether the expectation values are free of sampling noise."""
        return self.deterministic or self.exact

    def can_join(self, other: Facts) -> bool:
        """Whether batches with these facts and with the others add up to one result."""
        names = "method", "unraveling", "variant", "parts", "certain"
        return all(getattr(self, name) == getattr(other, name) for name in names)


@dataclass(frozen=True)
class Outcome:
    """The first `trajectories` trajectories of an experiment, at least one.

    Attributes:
        seed: the seed that reproduces the experiment when it is run alone.
        complete: False for what a job had finished at some earlier moment.
        seconds: the time that workers spent on it.
    """

    facts: Facts
    tally: Tally
    seed: int
    complete: bool = True
    seconds: float = 0.0

    final = slice(-1, None)  # the rows of `expectation_values` that belong to the circuit's end

    @property
    def trajectories(self) -> int:
        """How many trajectories were run."""
        return self.tally.size

    @property
    def shots(self) -> int:
        """How many shots they gave."""
        return self.tally.shots

    @cached_property
    def bits(self) -> np.ndarray | None:
        """uint8 [shot, byte], with clbit i as bit i % 8 of byte i // 8.

        None unless the job kept its memory and the circuit writes a clbit.
        """
        return _joined(self.tally.bits)

    @cached_property
    def histogram(self) -> Histogram | None:
        """The counts, or None if the circuit writes no clbit."""
        return Histogram.join(self.tally.histograms) if self.tally.histograms else None

    @cached_property
    def expectation_values(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and its standard error, each [snapshot, observable]; the last is final.

        The error is 0 if the outcome is `certain`, and else NaN for a single trajectory.
        """
        shape = (self.facts.num_snapshots, self.facts.num_observables)
        if self.tally.values is None:
            return np.zeros(shape), np.zeros(shape)
        mean, stderr = self.tally.values.mean_and_stderr()
        return mean.reshape(shape), np.zeros(shape) if self.facts.certain else stderr.reshape(shape)

    @cached_property
    def truncation_error(self) -> np.ndarray:
        """The method's estimate for each expectation value, or NaN if it has none."""
        return np.full((self.facts.num_snapshots, self.facts.num_observables), np.nan)

    @property
    def record_loss(self) -> float:
        """The largest share of the weight that a record lacks, if it was truncated on its own."""
        return 0.0

    @cached_property
    def truncation(self) -> dict[str, float]:
        """The mean of each of `TRUNCATION_FIELDS`, but the largest `max_bond_dimension`."""
        totals = zip(TRUNCATION_FIELDS, sums.rounded(self.tally.truncation), strict=True)
        means = {name: total / self.tally.rows for name, total in totals}
        means["max_bond_dimension"] = self.tally.max_bond_dimension
        return means

    @property
    def truncations(self) -> dict[str, np.ndarray]:
        """The same figures, each as an array over the outcome's bindings."""
        return {name: np.array([value]) for name, value in self.truncation.items()}

    @cached_property
    def entanglement(self) -> np.ndarray | None:
        """[trajectory, snapshot, bond, field], or None if none was recorded."""
        return _joined(self.tally.entanglement)

    @cached_property
    def angles(self) -> np.ndarray | None:
        """[trajectory, choice, 2], padded with NaN, or None if none were recorded."""
        parts = self.tally.angles
        if not parts:
            return None
        longest = max(part.shape[1] for part in parts)
        padded = [
            np.pad(part, [(0, 0), (0, longest - part.shape[1]), (0, 0)], constant_values=np.nan)
            for part in parts
        ]
        angles = np.concatenate(padded)
        used = np.flatnonzero(~np.isnan(angles).all(axis=(0, 2)))
        return angles[:, : used[-1] + 1 if len(used) else 0]

    def saved(self) -> dict[str, Any]:
        """Return the data of the circuit's save instructions, by label."""
        return {} if self.tally.saves is None else self.tally.saves.finish(self.facts.requests)


class SummedOutcome(Outcome):
    """One computation in parts, whose `totals` add up to its values. It samples nothing."""

    trajectories = 1

    @cached_property
    def _sums(self) -> dict[str, np.ndarray]:
        shape = len(PART_FIELDS), self.facts.num_snapshots, self.facts.num_observables
        totals = np.reshape(sums.rounded(self.tally.totals), shape)
        return dict(zip(PART_FIELDS, totals, strict=True))

    @cached_property
    def expectation_values(self) -> tuple[np.ndarray, np.ndarray]:
        return self._sums["value"], np.zeros_like(self._sums["value"])

    @cached_property
    def truncation_error(self) -> np.ndarray:
        return self._sums["truncation_error"]

    @property
    def record_loss(self) -> float:
        return float(self._sums["record_loss"].max())

    @cached_property
    def truncation(self) -> dict[str, float]:
        """No state was held, so a loss in any part leaves no bound."""
        means = super().truncation
        return means | {"error_bound": float(means["error_bound"] > 0)}


class SweepOutcome(Outcome):
    """The final values of many bindings, which take the place of the snapshots in its arrays.

    Its table has a row for each binding: the values, their errors, and the `TRUNCATION_FIELDS`.
    """

    trajectories = 1
    final = slice(None)

    @cached_property
    def _columns(self) -> list[np.ndarray]:
        size = self.facts.num_observables
        return np.hsplit(np.concatenate(self.tally.bindings), [size, 2 * size])

    @cached_property
    def expectation_values(self) -> tuple[np.ndarray, np.ndarray]:
        return self._columns[0], np.zeros_like(self._columns[0])

    @cached_property
    def truncation_error(self) -> np.ndarray:
        return self._columns[1]

    @property
    def truncations(self) -> dict[str, np.ndarray]:
        figures = dict(zip(TRUNCATION_FIELDS, self._columns[2].T, strict=True))
        return figures | {"max_bond_dimension": figures["max_bond_dimension"].astype(int)}


def outcome_of(facts: Facts, tally: Tally, seed: int = 0, seconds: float = 0.0) -> Outcome:
    """Return the outcome of a finished program, of the class that suits it."""
    kind = SweepOutcome if facts.is_sweep else SummedOutcome if facts.parts else Outcome
    return kind(facts, tally, seed, True, seconds)


def _joined(parts: list[np.ndarray]) -> np.ndarray | None:
    if not parts:
        return None
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
