"""Runs a batch.

Samples are numbered, and are drawn in chunks of a fixed size, each seeded from the key and the
number of its first sample. Shot k and trajectory k are both sample k, so no batching can show.
"""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qiskit_numu.methods.experiment import stream_key
from qiskit_numu.methods.interface import Cost, Monitor, Program, Trial
from qiskit_numu.methods.stabilizer.sampler import Sampler, Script
from qiskit_numu.results.batch import TRUNCATION_FIELDS, Batch
from qiskit_numu.results.outcome import Facts
from qiskit_numu.results.tally import Tally

_REPORT_SECONDS = 0.05
_ONES = ("fidelity_estimate", "cap_fidelity", "trace")
_UNTRUNCATED = np.array([[float(name in _ONES) for name in TRUNCATION_FIELDS]])


class _Progress:
    """Tells the monitor, when that is due, how many trajectories' worth is done."""

    def __init__(self, monitor: Monitor) -> None:
        self.done = 0.0
        self._monitor, self._due = monitor, time.monotonic() + _REPORT_SECONDS

    def poll(self) -> None:
        if time.monotonic() > self._due:
            self._monitor.report(self.done)
            self._due = time.monotonic() + _REPORT_SECONDS


@dataclass(eq=False)
class StabilizerProgram(Program):
    """A script, and the path that runs it.

    Attributes:
        chunk: how many samples are drawn at a time.
        nbytes: the memory that this takes.
    """

    facts: Facts
    cost: Cost
    script: Script
    sampler_class: type[Sampler]
    chunk: int
    nbytes: int
    num_clbits: int
    has_counts: bool
    _sampler: Sampler | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sampler": None}

    def prepare(self) -> None:
        from qiskit_numu.methods.stabilizer.library import stim  # noqa: F401

    def trial(self, batch: Batch) -> Trial:
        """Stim's work is not counted, but follows from the circuit."""
        seconds = self.cost.evolution * (1 if self.facts.certain else batch.size)
        return Trial(0.0, seconds, seconds, is_finished=True)

    def run(self, batch: Batch, monitor: Monitor) -> Tally:
        facts, progress = self.facts, _Progress(monitor)
        shots = batch.shot_range if self.has_counts else range(0)
        rows = range(1) if facts.certain else range(batch.first, batch.first + batch.size)
        shape = len(rows), facts.num_snapshots, facts.num_observables
        rows = rows if facts.num_observables else range(0)
        width = (self.num_clbits + 7) // 8
        self._reserve(monitor, len(shots) * width + 8 * len(rows) * shape[1] * shape[2])
        bits, values = np.empty((len(shots), width), np.uint8), np.empty(shape)
        if self._sampler is None:
            self._sampler = self.sampler_class(self.script, progress.poll)
        chunks = self._chunks(shots) | self._chunks(rows)
        for first in sorted(chunks):
            seed = stream_key(batch.key << 64 | first)
            samples = self._sampler.draw(seed, self.chunk, progress.poll)
            source, target = self._overlap(first, shots)
            clbits = np.ascontiguousarray(samples.bits[source, : self.num_clbits])
            bits[target] = np.packbits(clbits, axis=1, bitorder="little")
            source, target = self._overlap(first, rows)
            for snapshot, found in enumerate(samples.values):
                values[target, snapshot] = found.T[source]
            progress.done += batch.size / len(chunks)
            progress.poll()
        monitor.report(batch.size)
        tally = Tally.of(batch, values, _UNTRUNCATED, bits if self.has_counts else None)
        if not facts.exact:
            tally.rows, tally.truncation = batch.size, batch.size * tally.truncation
        return tally

    def _reserve(self, monitor: Monitor, output_bytes: int) -> None:
        try:
            monitor.reserve(self.nbytes + output_bytes)
        except MemoryError as error:
            sites = self.script.num_sites
            raise MemoryError(f"For method='stabilizer' on {sites} qubits, {error}") from None

    def _chunks(self, samples: range) -> set[int]:
        """The first sample of each chunk that holds some of these."""
        start = samples.start - samples.start % self.chunk
        return set(range(start, samples.stop, self.chunk)) if samples else set()

    def _overlap(self, first: int, samples: range) -> tuple[slice, slice]:
        """Where the samples that a chunk shares with a range lie, in the one and in the other."""
        start = max(first, samples.start)
        stop = max(start, min(first + self.chunk, samples.stop))
        offset = samples.start
        return slice(start - first, stop - first), slice(start - offset, stop - offset)
