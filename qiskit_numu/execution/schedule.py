"""Cuts a job's experiments into batches, compiling each only when its turn comes."""

from __future__ import annotations

import math
import threading
from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING

from qiskit_numu.engine.batch import ENTANGLEMENT_FIELDS, Batch
from qiskit_numu.execution import blas
from qiskit_numu.execution.memory import Budget
from qiskit_numu.execution.outcome import Facts
from qiskit_numu.execution.sizing import Sizer, batch_seconds
from qiskit_numu.execution.tally import Tally
from qiskit_numu.execution.task import Piece
from qiskit_numu.execution.track import Track

if TYPE_CHECKING:
    from qiskit_numu.engine.program import Program


_LARGEST_BUNDLE = 256


@dataclass
class _Open:
    """An experiment that is compiled and not yet complete."""

    track: Track
    program: Program
    sizer: Sizer
    share: bool = True
    batches: int = 0


class Schedule:
    """Hands out batches and takes their tallies back. One thread uses it.

    Attributes:
        lock: held while a track changes, so that other threads can read the tracks.
        done: the trajectories that are finished, in any order.
        total: the trajectories that are wanted so far.
    """

    def __init__(self, tracks: list[Track], budget: Budget, lock: threading.Lock) -> None:
        self.tracks = tracks
        self.lock = lock
        self.done = sum(track.arrived for track in tracks)
        self.total = sum(track.total for track in tracks)
        self._budget = budget
        self._unopened = deque(track for track in tracks if track.outcome is None)
        self._open: dict[int, _Open] = {}
        self._ready: deque[_Open] = deque()  # those with trajectories to hand out
        self._rates: dict[object, float] = {}
        self._recorded_bytes = 0

    @property
    def experiments_left(self) -> int:
        """How many experiments still have trajectories to hand out."""
        return len(self._ready) + len(self._unopened)

    def take(self, workers: int, running: dict[int, float], cores: int) -> Piece | None:
        """Return the next batch, or None if there is none until a running one returns.

        Args:
            workers: how many batches can run at once.
            running: for each experiment, the trajectories' worth left in its running batches.
            cores: the cores that the batches share here; 1 if they run elsewhere.
        """
        while not self._ready:
            if not self._unopened:
                return None
            self.compile_ahead()
        entry = self._ready[0]
        track, sizer = entry.track, entry.sizer
        spread = 1 if self.experiments_left > workers else workers
        gap = track.gap()
        left, busy = track.total - track.cursor, running.get(track.index, 0.0)
        size = min(gap, sizer.size(left, busy, spread, batch_seconds(workers)))
        shots = track.experiment.shots
        batch = Batch(track.key, track.total, shots, track.cursor, size, entry.share)
        track.cursor += size
        if not track.gap():
            self._ready.popleft()
        most_batches = len(self.tracks) - 1 + (1 if sizer.single else track.total)
        threads = max(1, cores // most_batches)
        return Piece(track.index, entry.program, batch, sizer.seconds(size), threads)

    def take_bundle(self, workers: int, running: dict[int, float]) -> list[Piece]:
        """Return the next batches, of as many small experiments as make one worthwhile task."""
        most = min(_LARGEST_BUNDLE, math.ceil(self.experiments_left / (2 * workers)))
        pieces: list[Piece] = []
        seconds = 0.0
        while len(pieces) < most and seconds < batch_seconds(workers) / 2:
            piece = self.take(workers, running, 1)
            if piece is None:
                break
            pieces.append(piece)
            seconds += piece.seconds
            if self.tracks[piece.experiment].gap():
                break
        return pieces

    def compile_ahead(self) -> None:
        """Compile the next experiment, unless one is waiting already."""
        if self._ready or not self._unopened:
            return
        track = self._unopened.popleft()
        with blas.Limit(1):  # choosing the unraveling may run the engine
            program = track.compile()
        experiment = track.experiment
        like = self._rates.get(experiment.source)
        sizer = Sizer(program, experiment, self._budget.max_memory_mb, like)
        self._check_size(track, program, sizer)
        total = track.total
        with self.lock:
            track.facts = Facts.of(program)
            track.advance()
        self.total += track.total - total
        if track.outcome is None:
            self._open[track.index] = entry = _Open(track, program, sizer)
            self._ready.append(entry)

    def add(self, piece: Piece, tally: Tally, seconds: float) -> None:
        """Take in a finished batch."""
        entry = self._open[piece.experiment]
        track, total = entry.track, entry.track.total
        with self.lock:
            track.seconds += seconds
            track.add(tally)
        entry.sizer.measure(tally.size, seconds)
        entry.batches += 1
        self._rates[track.experiment.source] = entry.sizer.rate
        self.done += tally.size
        self.total += track.total - total
        if track.outcome is not None:
            del self._open[track.index]
        elif track.total > total:
            self._ready.append(entry)
        elif track.prefix is not None and entry.batches.bit_count() <= 2:  # ever more rarely
            advice = "Ask for fewer shots, measure or save less, or raise max_memory_mb."
            self._budget.require(track.prefix.nbytes, "The results so far", advice)

    def stop_sharing(self, experiment: int) -> None:
        """Have an experiment's further batches hold one state at a time."""
        self._open[experiment].share = False

    def _check_size(self, track: Track, program: Program, sizer: Sizer) -> None:
        recorded = min(program.entanglement_samples, track.total)
        numbers = recorded * program.num_snapshots * program.num_qubits * len(ENTANGLEMENT_FIELDS)
        self._recorded_bytes += 8 * numbers
        advice = 'Lower entanglement_samples, use snapshots="final", or raise max_memory_mb.'
        self._budget.require(self._recorded_bytes, "The entanglement records", advice)
        smallest = sizer.row_bytes * (track.total if program.exact else 1)
        advice = "Ask for fewer shots or more trajectories, or raise max_memory_mb."
        self._budget.require(smallest, "The shots that are drawn from one state", advice)
