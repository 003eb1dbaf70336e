"""Stores a job's finished batches, and gives them back to the same call."""

import errno
import json
import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qiskit_numu.execution import codec, identity
from qiskit_numu.execution.journal import Journal
from qiskit_numu.execution.plan import Experiment, RunOptions
from qiskit_numu.execution.tally import Tally
from qiskit_numu.execution.track import Track

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NAME_IN_FOLDER = "numu.checkpoint"


class Checkpoint:
    """Opens the checkpoint that the options name. A failure to write never ends the job.

    Attributes:
        seed: the stored seed if the options have none, else the one passed in.
        problem: a message about the first write that failed.

    Raises:
        ValueError: if the file belongs to another call; it is left as it is.
        RuntimeError: if another job is using it.
        OSError: if it cannot be opened, for any reason but a full disk.
    """

    def __init__(self, experiments: Sequence[Experiment], options: RunOptions, seed: int) -> None:
        path = Path(options.checkpoint or "").expanduser().absolute()
        self._path = path / _NAME_IN_FOLDER if path.is_dir() else path
        self.seed = seed
        self.problem: str | None = None
        self._journal: Journal | None = None
        self._resuming = self._is_early = self._has_early_threshold = False
        call = identity.describe(experiments, options.memory)
        try:
            self._journal = journal = Journal(self._path)
            header = journal.header()
            if header is None:
                journal.begin(json.dumps({**call, "seed_simulator": seed}).encode())
            else:
                if (stored := identity.parse(header)) is None:
                    raise journal.damaged()
                self.seed = stored["seed_simulator"] if options.seed is None else seed
                self._accept(stored, {**call, "seed_simulator": self.seed}, experiments)
                self._resuming = True
        except BaseException as error:
            full = isinstance(error, OSError) and error.errno in _DISK_FULL
            if full:
                self._complain(error)
            self.close()
            self._journal = None
            if not full:
                raise

    def restore(self, tracks: list[Track]) -> int:
        """Give the tracks their stored batches, and return how many trajectories those have."""
        journal, trajectories = self._journal, 0
        if journal is None or not self._resuming:
            return 0
        if self._is_early:
            self._adapt(tracks, journal)
        for index, facts, tally in map(codec.decode, journal.records()):
            track = tracks[index]
            track.stored_unraveling = facts.unraveling
            # Saves can be read, and a budget can be set, only with the program.
            if tally.saves is None and not track.experiment.budgeted:
                track.facts = facts
            trajectories += tally.size
            track.add(tally)
        return trajectories

    def store(self, track: Track, tally: Tally) -> None:
        """Append a finished batch."""
        if self._journal is not None and track.facts is not None:
            try:
                self._journal.append(codec.encode(codec.Stored(track.index, track.facts, tally)))
            except OSError as error:
                self._complain(error)

    def close(self) -> None:
        """Free the file for another job. Batches that finish later are not stored."""
        try:
            if self._journal is not None:
                self._journal.close()
        except OSError as error:
            self._complain(error)

    def _accept(
        self, stored: dict[str, Any], call: dict[str, Any], experiments: Sequence[Experiment]
    ) -> None:
        """Refuse the header of another call, and warn of what an early one leaves in doubt."""
        self._is_early = identity.is_early(stored)
        doubts = []
        if self._is_early and (unchecked := identity.unchecked(experiments)):
            doubts.append(f"does not record {', or '.join(unchecked)}, so a change goes unnoticed")
        threshold = stored["truncation_threshold"]
        differs = threshold != call["truncation_threshold"]
        if differs and identity.has_early_threshold(stored, experiments):
            self._has_early_threshold = True
            call = call | {"truncation_threshold": threshold}
            doubts.append(f"keeps truncation_threshold={threshold}, which loses tiny amplitudes")
        if differences := identity.differences(stored, call):
            raise ValueError(
                f"The checkpoint {self._path} belongs to another call: {'; '.join(differences)}. "
                "It was left as it is. Repeat the call that made it, or choose another path."
            )
        for doubt in doubts:
            warnings.warn(
                f"The checkpoint {self._path} is from an earlier version, and {doubt}. It is "
                "resumed; choose another path to start afresh.",
                stacklevel=6,  # the caller of `NumuBackend.run`
            )

    def _adapt(self, tracks: list[Track], journal: Journal) -> None:
        """Have the tracks go on as an early checkpoint began, and use all that it holds."""
        for track in tracks if self._has_early_threshold else ():
            threshold = identity.early_threshold(track.settings)
            track.settings = replace(track.settings, truncation_threshold=threshold)
        if any(track.experiment.extend for track in tracks):  # its rounds ended elsewhere
            for index, _, tally in map(codec.decode, journal.records()):
                tracks[index].least = max(tracks[index].least, tally.stop)

    def _complain(self, error: BaseException) -> None:
        if self.problem is None:
            self.problem = (
                f"Could not write to the checkpoint {self._path}: {error}. The result in memory "
                "is not affected, but a resumed run would have to redo the batches not stored."
            )
            logging.getLogger("qiskit_numu").warning(self.problem)  # now, not hours later
