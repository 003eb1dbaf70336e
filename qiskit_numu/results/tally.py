"""A batch of trajectories, and the tally of what it gave.

Tallies of consecutive batches merge without rounding, so a result does not depend on the batching.
"""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_numu.results import sums
from qiskit_numu.results.histogram import ShotCounts

# What truncation did to one trajectory, as in the public `Truncation`. `cap_fidelity` is Π(1 − w)
# over the splits at which the cap, not the threshold, set the rank.
TRUNCATION_FIELDS = (
    "discarded_weight",
    "fidelity_estimate",
    "error_bound",
    "cap_fidelity",
    "max_bond_dimension",
    "trace",
    "clipped",
)
UNTRUNCATED = dict(zip(TRUNCATION_FIELDS, (0.0, 1.0, 0.0, 1.0, 1, 1.0, 0.0), strict=True))
# What the parts of a `SummedOutcome` add up to, for each snapshot and observable. The last is the
# share of the weight that its entanglement record lacks.
PART_FIELDS = ("value", "truncation_error", "record_loss")
ENTANGLEMENT_FIELDS = ("entropy", "renyi2", "effective_rank", "bond_dimension")
# What a trajectory showed when it was run again with coarser truncation: −log of the fidelity of
# each run, the most that one split dropped, and the distance between their counts.
COMPARISON_FIELDS = ("loss", "coarse_loss", "largest_drop", "distance")
# The arrays that are kept row by row, with their axes. A tally merges them, counts their memory and
# is stored with them, all by this table. An axis after the first that differs in length from batch
# to batch is padded with NaN.
RECORDS = {
    "bits": "uint8 [shot, byte], with clbit i as bit i % 8 of byte i // 8",
    "entanglement": "[trajectory, snapshot, bond, field of ENTANGLEMENT_FIELDS], on all qubits",
    "angles": "[trajectory, choice, 2], the angles (θ, φ) of each mixing",
    "values": "[trajectory, snapshot, observable]",
    "jumps": "complex [jump, column]: trajectory, origin, qubit, outcome, then the operator",
    "comparisons": "[trajectory, column]: COMPARISON_FIELDS, then the change in each value",
    "bindings": "[binding, column], the table of a SweepOutcome",
}
_BOND = TRUNCATION_FIELDS.index("max_bond_dimension")


class Batch(NamedTuple):
    """Trajectories `first` to `first + size` of an experiment.

    What a trajectory and its shots give depends on `key` and their numbers, never on the batch.

    Attributes:
        key: the experiment's random stream, below 2**64.
        trajectories: how many the whole experiment has.
        shots: how many the whole experiment has. They are dealt evenly to the trajectories.
        first: the number of the batch's first trajectory.
        size: how many trajectories the batch has.
        share: whether to evolve equal histories once. That holds up to log2(size) + 1 states.
        memory: whether to keep the shots in order.
        cores: how many it may use, where that pays.
        limit: the work after which it raises `Overrun`.
    """

    key: int
    trajectories: int
    shots: int
    first: int
    size: int
    share: bool = True
    memory: bool = False
    cores: int = 1
    limit: float = math.inf

    @property
    def shot_range(self) -> range:
        """The numbers of the shots that these trajectories give."""
        start, stop = self.first, self.first + self.size
        return range(*(t * self.shots // self.trajectories for t in (start, stop)))


if TYPE_CHECKING:
    from qiskit_numu.results.saves import SaveCollector


@dataclass
class Tally:
    """What trajectories `first` to `first + size` gave.

    Attributes:
        shots: how many shots they account for.
        rows: how many terms `truncation` has: `size`, or 1 for the average of an exact program.
        values: the moments of the observables, flattened from [snapshot, observable].
        totals: in their place, an expansion of the sums of `PART_FIELDS`, flattened likewise.
        truncation: an expansion [field, part] of the sums of `TRUNCATION_FIELDS`.
        histograms: parts that add up to the counts; none for a circuit without counts.
        records: under each name of `RECORDS` that was asked for, consecutive parts of that array.
        work: what an MPS or a dense state counted. A checkpoint does not keep it.
    """

    first: int
    size: int
    shots: int
    rows: int
    max_bond_dimension: int
    truncation: np.ndarray
    values: sums.Moments | None = None
    totals: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    histograms: list[ShotCounts] = field(default_factory=list)
    records: dict[str, list[np.ndarray]] = field(default_factory=dict)
    saves: SaveCollector | None = None
    work: float = 0.0

    @classmethod
    def of(
        cls,
        batch: Batch,
        values: np.ndarray,
        truncation: np.ndarray,
        bits: np.ndarray | None,
        probabilities: np.ndarray | None = None,
    ) -> Tally:
        """Summarise a batch.

        Args:
            values: [row, snapshot, observable]. A row is a trajectory, or one stands for all.
            truncation: [row, field], see `TRUNCATION_FIELDS`.
            bits: uint8 [shot, byte]; clbit i is bit i % 8 of byte i // 8. None without counts.
            probabilities: [row], if the rows are the branches of an exact program instead.
        """
        values, bond = values.reshape(len(values), -1), int(truncation[:, _BOND].max())
        if probabilities is not None:
            weights = (probabilities / probabilities.sum())[:, None]
            truncation = (weights * truncation).sum(axis=0, keepdims=True)
            values = (weights * values).sum(axis=0, keepdims=True)
        shots, rows = len(batch.shot_range), len(truncation)
        tally = cls(batch.first, batch.size, shots, rows, bond, sums.expansion(truncation.T))
        if values.size:
            tally.values = sums.Moments.of(values)
        if bits is not None:
            tally.histograms.append(ShotCounts.of(bits))
        if bits is not None and batch.memory:
            tally.record("bits", bits)
        return tally

    def record(self, name: str, rows: np.ndarray) -> None:
        """Append some rows to one of the `RECORDS`."""
        assert name in RECORDS
        self.records.setdefault(name, []).append(rows)

    def record_values(self, values: np.ndarray) -> None:
        """Record each trajectory's values, given a row for each or one for them all."""
        self.record("values", np.broadcast_to(values, (self.size, *values.shape[1:])))

    def joined(self, name: str) -> np.ndarray | None:
        """Return one of the `RECORDS` as one array, or None if it was not kept."""
        if len(parts := self.records.get(name, [])) > 1:
            shape = np.max([part.shape[1:] for part in parts], axis=0).astype(int)
            parts[:] = [np.concatenate([_padded(part, shape) for part in parts])]
        return parts[0] if parts else None

    @property
    def stop(self) -> int:
        """The number of the first trajectory after the range."""
        return self.first + self.size

    @property
    def nbytes(self) -> int:
        """The size of the arrays that grow with the number of trajectories."""
        counted = [array for histogram in self.histograms for array in histogram]
        arrays = itertools.chain(counted, *self.records.values())
        return sum(array.nbytes for array in arrays) + (self.saves.nbytes if self.saves else 0)

    def absorb(self, other: Tally) -> None:
        """Add the range that directly follows this one."""
        if other.first != self.stop:
            raise ValueError(f"Trajectory {other.first} does not follow {self.stop - 1}.")
        self.size += other.size
        self.shots += other.shots
        self.rows += other.rows
        self.work += other.work
        self.max_bond_dimension = max(self.max_bond_dimension, other.max_bond_dimension)
        self.truncation = sums.add(self.truncation, other.truncation)
        if self.values is not None and other.values is not None:
            self.values += other.values
        self.totals = sums.add(self.totals, other.totals)
        self.histograms += other.histograms
        if len(self.histograms) > 16:
            self.histograms = [ShotCounts.join(self.histograms)]
        for name, parts in other.records.items():
            self.records.setdefault(name, []).extend(parts)
        if self.saves is None:
            self.saves = other.saves
        elif other.saves is not None:
            self.saves.merge(other.saves)

    def copy(self) -> Tally:
        """Return a tally that later merges into this one leave alone."""
        return replace(
            self,
            histograms=list(self.histograms),
            records={name: list(parts) for name, parts in self.records.items()},
            saves=copy.deepcopy(self.saves),
        )


def _padded(rows: np.ndarray, shape: np.ndarray) -> np.ndarray:
    missing = [(0, size) for size in (0, *(shape - rows.shape[1:]))]
    return np.pad(rows, missing, constant_values=np.nan) if np.any(missing) else rows
