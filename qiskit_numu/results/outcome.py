"""The numbers that an experiment gave, as arrays. Results and primitives are built from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.results import sums
from qiskit_numu.results.histogram import ShotCounts
from qiskit_numu.results.tally import PART_FIELDS, TRUNCATION_FIELDS, Tally


class RunMetadata(NamedTuple):
    """What is needed to read a program's tallies.

    Attributes:
        unraveling: the name of the one really used.
        substitutes: notes on channels that it had no rule for.
        qubit_order: [snapshot, position], idle qubits included. The last snapshot is the final one.
        deterministic: whether nothing is drawn before the terminal measurements.
        follows_all_branches: whether every outcome of the measurements in mid-circuit is followed,
            with its probability. That takes a single batch.
        is_density: whether the state is a density operator.
        requests: what the circuit's saves ask for.
        parts: if not 0, the program is one computation in so many parts, which its batches share
            out. It has a `SummedOutcome`.
        variant: the number of the method's offer that ran; −1 if that is not known.
        reason: why `automatic` chose the method.
        is_dense_form: whether `trajectory` or `mpdo` held its state as one dense array.
        distance: if gates or noise were approximated, a bound on the total variation of the counts.
        biases: in that case, a bound on the change in each observable's final value.
        is_sweep: whether the parts are the bindings of a sweep. It then has a `SweepOutcome`.
        cap: the one that the search chose for an MPS or MPDO; 0 if it chose none.
        affordable: the trajectories that `time_budget` allowed, if it was too short; else 0.
    """

    method: str
    num_snapshots: int
    num_observables: int
    qubit_order: np.ndarray
    deterministic: bool
    unraveling: str = "none"
    substitutes: tuple[str, ...] = ()
    follows_all_branches: bool = False
    is_density: bool = False
    requests: tuple[Any, ...] = ()
    parts: int = 0
    variant: int = -1
    reason: str = ""
    is_dense_form: bool = False
    distance: float = 0.0
    biases: tuple[float, ...] = ()
    is_sweep: bool = False
    cap: int = 0
    affordable: int = 0

    @property
    def is_sampling_free(self) -> bool:
        """Whether the expectation values are free of sampling noise."""
        return self.deterministic or self.follows_all_branches

    @property
    def evolves_once(self) -> bool:
        """Whether every batch repeats one and the same evolution, to draw its shots from."""
        return self.is_sampling_free and not self.parts

    def can_join(self, other: RunMetadata) -> bool:
        """Whether batches with this metadata and with the other add up to one result."""
        names = "method", "unraveling", "variant", "parts", "is_sampling_free", "cap"
        return all(getattr(self, name) == getattr(other, name) for name in names)


@dataclass(frozen=True)
class Outcome:
    """The first `trajectories` trajectories of an experiment, at least one.

    Attributes:
        seed: the seed that reproduces the experiment when it is run alone.
        complete: False for what a job had finished at some earlier moment.
        seconds: the time that workers spent on it.
    """

    metadata: RunMetadata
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

    def record(self, name: str) -> np.ndarray | None:
        """Return one of the `RECORDS`, or None if it was not kept."""
        return self.tally.joined(name)

    @cached_property
    def histogram(self) -> ShotCounts | None:
        """The counts, or None if the circuit writes no clbit."""
        return ShotCounts.join(self.tally.histograms) if self.tally.histograms else None

    @cached_property
    def expectation_values(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and its standard error, each [snapshot, observable]; the last is final.

        The error is 0 if the outcome is `is_sampling_free`, and else NaN for a single trajectory.
        """
        shape = (self.metadata.num_snapshots, self.metadata.num_observables)
        if self.tally.values is None:
            return np.zeros(shape), np.zeros(shape)
        mean, stderr = self.tally.values.mean_and_stderr()
        stderr = np.zeros(shape) if self.metadata.is_sampling_free else stderr
        return mean.reshape(shape), stderr.reshape(shape)

    @cached_property
    def truncation_error(self) -> np.ndarray | None:
        """The method's own estimate for each value. `machinery.errors` finds that of an MPS."""
        return None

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

    def saved(self) -> dict[str, Any]:
        """Return the data of the circuit's save instructions, by label."""
        return {} if self.tally.saves is None else self.tally.saves.finish(self.metadata.requests)


class SummedOutcome(Outcome):
    """One computation in parts, whose `totals` add up to its values. It samples nothing."""

    trajectories = 1

    @cached_property
    def _sums(self) -> dict[str, np.ndarray]:
        shape = len(PART_FIELDS), self.metadata.num_snapshots, self.metadata.num_observables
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
        size = self.metadata.num_observables
        return np.hsplit(np.concatenate(self.tally.records["bindings"]), [size, 2 * size])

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


def outcome_of(metadata: RunMetadata, tally: Tally, seed: int = 0, seconds: float = 0.0) -> Outcome:
    """Return the outcome of a finished program, of the class that suits it."""
    kind = SweepOutcome if metadata.is_sweep else SummedOutcome if metadata.parts else Outcome
    return kind(metadata, tally, seed, True, seconds)
