"""Runs a batch of trajectories for the methods "stabilizer" and "near_clifford".

Samples are numbered, and are drawn in chunks of a fixed size, each seeded from the key and the
number of its first sample. Shot k and trajectory k are both sample k, so the result does not depend
on how the run is divided into batches.
"""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qiskit_numu.frontend.operations import Inspect
from qiskit_numu.machinery.experiment import stream_key
from qiskit_numu.machinery.interface import Cost, Monitor, Program, Trial
from qiskit_numu.methods.stabilizer import saves
from qiskit_numu.methods.stabilizer.sampler import ChunkSampler, SavedSample, StimSampler
from qiskit_numu.results.outcome import RunMetadata
from qiskit_numu.results.saves import SaveCollector, Visit
from qiskit_numu.results.tally import UNTRUNCATED, Batch, Tally

_REPORT_SECONDS = 0.05


class _Reporter:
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
    """A circuit that is sampled in chunks.

    Attributes:
        script: what its sampler is made from.
        chunk: how many samples are drawn at a time.
        nbytes: the memory that drawing one chunk takes.
        saves_once: whether all samples reach the saves in the state of the run without noise.
        keeps_values: whether each trajectory's values are recorded.
    """

    metadata: RunMetadata
    cost: Cost
    sampler_class: type[ChunkSampler]
    script: Any
    chunk: int
    nbytes: int
    num_clbits: int
    has_counts: bool
    saves_once: bool = False
    keeps_values: bool = False
    _sampler: ChunkSampler | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sampler": None}

    def prepare(self) -> None:
        self.sampler_class.load()

    def trial(self, batch: Batch) -> Trial:
        """Nothing is run, since the cost follows from the circuit alone."""
        work = self.cost.evolution * (1 if self.metadata.is_sampling_free else batch.size)
        return Trial(0.0, work, work, is_finished=True)

    def run(self, batch: Batch, monitor: Monitor) -> Tally:
        metadata, progress = self.metadata, _Reporter(monitor)
        shots = batch.shot_range if self.has_counts else range(0)
        own = range(batch.first, batch.first + batch.size)
        rows = range(1) if metadata.is_sampling_free else own
        shape = len(rows), metadata.num_snapshots, metadata.num_observables
        rows = rows if metadata.num_observables else range(0)
        saved = own if metadata.requests and not self.saves_once else range(0)
        width, collector = (self.num_clbits + 7) // 8, SaveCollector()
        held = self.nbytes + len(shots) * width + 8 * len(rows) * shape[1] * shape[2]

        def reserve(more: int) -> None:
            try:
                monitor.reserve(held + collector.nbytes + more)
            except MemoryError as error:
                where = f"method={metadata.method!r} on {metadata.qubit_order.shape[1]} qubits"
                raise MemoryError(f"For {where}, {error}") from None

        reserve(0)
        bits, values = np.empty((len(shots), width), np.uint8), np.empty(shape)
        sampler = self._sampler = self._sampler or self.sampler_class(self.script, progress.poll)
        if isinstance(sampler, StimSampler) and self.saves_once:
            for step, tableau in sampler.ideal_run(progress.poll):
                if isinstance(step, Inspect):
                    sample = SavedSample(step.request, 0, 0, tableau)
                    self._save(collector, sample, own, reserve)
        chunks = self._chunks(shots) | self._chunks(rows) | self._chunks(saved)
        for first in sorted(chunks):
            samples = sampler.draw(stream_key(batch.key << 64 | first), self.chunk, progress.poll)
            source, target = self._overlap(first, shots)
            bits[target] = np.packbits(samples.bits[: self.num_clbits, source].T, 1, "little")
            source, target = self._overlap(first, rows)
            for snapshot, found in enumerate(samples.values):
                values[target, snapshot] = found.T[source]
            for seen in samples.saved:
                if (number := first + seen.sample) in saved:
                    self._save(collector, seen, range(number, number + 1), reserve)
                    progress.poll()
            progress.done += batch.size / len(chunks)
            progress.poll()
        monitor.report(batch.size)
        record = UNTRUNCATED | {"error_bound": metadata.distance, "max_bond_dimension": 0}
        truncation = np.array([[*record.values()]])
        tally = Tally.of(batch, values, truncation, bits if self.has_counts else None)
        if self.keeps_values:
            tally.record_values(values)
        tally.saves = collector if metadata.requests else None
        if not metadata.follows_all_branches:
            tally.rows, tally.truncation = batch.size, batch.size * tally.truncation
        return tally

    def _save(
        self,
        collector: SaveCollector,
        seen: SavedSample,
        samples: range,
        reserve: Callable[[int], None],
    ) -> None:
        assert isinstance(self._sampler, StimSampler)
        request, site_of = seen.request, self._sampler.script.site_of
        visit = Visit(np.array(samples), seen.bits & (1 << self.num_clbits) - 1, None)
        view = functools.partial(saves.StabilizerSaves, site_of=site_of, reserve=reserve)
        collector.add(request, visit, lambda: view(seen.tableau).evaluate(request))

    def _chunks(self, samples: range) -> set[int]:
        """The first sample of each chunk that holds some of these."""
        start = samples.start - samples.start % self.chunk
        return set(range(start, samples.stop, self.chunk)) if samples else set()

    def _overlap(self, first: int, samples: range) -> tuple[slice, slice]:
        """The samples that a chunk shares with a range, as slices of the chunk and of the range."""
        start = max(first, samples.start)
        stop = max(start, min(first + self.chunk, samples.stop))
        offset = samples.start
        return slice(start - first, stop - first), slice(start - offset, stop - offset)
