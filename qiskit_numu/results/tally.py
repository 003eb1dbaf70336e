"""The summary of a contiguous range of trajectories. Tallies merge without rounding."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from qiskit_numu.results import sums
from qiskit_numu.results.batch import TRUNCATION_FIELDS, Batch
from qiskit_numu.results.histogram import Histogram

if TYPE_CHECKING:
    from qiskit_numu.results.saves import SaveCollector

_BOND = TRUNCATION_FIELDS.index("max_bond_dimension")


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
        bits: consecutive parts of the packed shots, if they are kept.
        entanglement: consecutive parts of [trajectory, snapshot, bond, field], over all the
            circuit's qubits; see `ENTANGLEMENT_FIELDS`.
        angles: consecutive parts of [trajectory, choice, 2], the (θ, φ) padded with NaN.
        bindings: for a sweep, consecutive parts of its table; see `SweepOutcome`.
    """

    first: int
    size: int
    shots: int
    rows: int
    max_bond_dimension: int
    truncation: np.ndarray
    values: sums.Moments | None = None
    totals: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    histograms: list[Histogram] = field(default_factory=list)
    bits: list[np.ndarray] = field(default_factory=list)
    entanglement: list[np.ndarray] = field(default_factory=list)
    angles: list[np.ndarray] = field(default_factory=list)
    bindings: list[np.ndarray] = field(default_factory=list)
    saves: SaveCollector | None = None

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
            tally.histograms.append(Histogram.of(bits))
            tally.bits += [bits] if batch.memory else []
        return tally

    @property
    def stop(self) -> int:
        """The number of the first trajectory after the range."""
        return self.first + self.size

    @property
    def nbytes(self) -> int:
        """The size of the arrays that grow with the number of trajectories."""
        counted = [array for histogram in self.histograms for array in histogram]
        arrays = (*counted, *self.bits, *self.entanglement, *self.angles)
        return sum(array.nbytes for array in arrays) + (self.saves.nbytes if self.saves else 0)

    def absorb(self, other: Tally) -> None:
        """Add the range that directly follows this one."""
        if other.first != self.stop:
            raise ValueError(f"Trajectory {other.first} does not follow {self.stop - 1}.")
        self.size += other.size
        self.shots += other.shots
        self.rows += other.rows
        self.max_bond_dimension = max(self.max_bond_dimension, other.max_bond_dimension)
        self.truncation = sums.add(self.truncation, other.truncation)
        if self.values is not None and other.values is not None:
            self.values += other.values
        self.totals = sums.add(self.totals, other.totals)
        self.histograms += other.histograms
        if len(self.histograms) > 16:
            self.histograms = [Histogram.join(self.histograms)]
        self.bits += other.bits
        self.entanglement += other.entanglement
        self.angles += other.angles
        self.bindings += other.bindings
        if self.saves is None:
            self.saves = other.saves
        elif other.saves is not None:
            self.saves.merge(other.saves)

    def copy(self) -> Tally:
        """Return a tally that later merges into this one leave alone."""
        return replace(
            self,
            histograms=list(self.histograms),
            bits=list(self.bits),
            entanglement=list(self.entanglement),
            angles=list(self.angles),
            saves=copy.deepcopy(self.saves),
        )
