"""The summary of a contiguous range of trajectories. Tallies merge without rounding."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from qiskit_numu.engine.batch import TRUNCATION_FIELDS, Batch, BatchOutput
from qiskit_numu.execution import sums
from qiskit_numu.execution.histogram import Histogram

if TYPE_CHECKING:
    from qiskit_numu.execution.saves import SaveCollector

_BOND = TRUNCATION_FIELDS.index("max_bond_dimension")


@dataclass
class Tally:
    """What trajectories `first` to `first + size` gave.

    Attributes:
        shots: how many shots they account for.
        rows: how many terms `truncation` has: `size`, or 1 for the average of an exact program.
        values: the moments of the observables, flattened from [snapshot, observable].
        truncation: an expansion [field, part] of the sums of `TRUNCATION_FIELDS`.
        histograms: parts that add up to the counts; none for a circuit without counts.
        bits: consecutive pieces of the packed shots, if they are kept.
        entanglement: consecutive pieces of `BatchOutput.entanglement`.
        angles: consecutive pieces of `BatchOutput.angles`.
    """

    first: int
    size: int
    shots: int
    rows: int
    max_bond_dimension: int
    truncation: np.ndarray
    values: sums.Moments | None = None
    histograms: list[Histogram] = field(default_factory=list)
    bits: list[np.ndarray] = field(default_factory=list)
    entanglement: list[np.ndarray] = field(default_factory=list)
    angles: list[np.ndarray] = field(default_factory=list)
    saves: SaveCollector | None = None

    @classmethod
    def of(
        cls,
        batch: Batch,
        output: BatchOutput,
        memory: bool,
        saves: SaveCollector | None = None,
        deterministic: bool = False,
    ) -> Tally:
        """Summarise a batch, keeping its shots in order if `memory` is set."""
        truncation, values = output.truncation, output.values.reshape(len(output.truncation), -1)
        bond = int(truncation[:, _BOND].max())
        if output.probabilities is not None:
            weights = (output.probabilities / output.probabilities.sum())[:, None]
            truncation = (weights * truncation).sum(axis=0, keepdims=True)
            values = (weights * values).sum(axis=0, keepdims=True)
        elif deterministic:  # every row is the same
            values = values[:1]
        shots, rows = len(batch.shot_range), len(truncation)
        tally = cls(batch.first, batch.size, shots, rows, bond, sums.expansion(truncation.T))
        tally.saves = saves
        if values.size:
            tally.values = sums.Moments.of(values)
        if output.bits is not None:
            tally.histograms.append(Histogram.of(output.bits))
            if memory:
                tally.bits.append(output.bits)
        if len(output.entanglement):
            tally.entanglement.append(output.entanglement)
        if output.angles is not None and len(output.angles):
            tally.angles.append(output.angles)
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
        self.histograms += other.histograms
        if len(self.histograms) > 16:
            self.histograms = [Histogram.join(self.histograms)]
        self.bits += other.bits
        self.entanglement += other.entanglement
        self.angles += other.angles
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
