"""Stores a job's finished batches, and gives them back to the same call."""

import errno
import json
import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from qiskit_numu.checkpoint import codec, identity
from qiskit_numu.checkpoint.journal import Journal
from qiskit_numu.machinery.experiment import Experiment, draw_seed

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NAME_IN_FOLDER = "numu.checkpoint"


class Checkpoint:
    """Opens the checkpoint of a call. A failure to write never ends the job.

    Attributes:
        seed: the one passed in, or else the stored one, or else a new one.
        experiments: those passed in, with the settings that the stored batches had.
        is_early: whether the header is of the earliest kind.
        problem: a message about the first write that failed.

    Raises:
        ValueError: if the file belongs to another call; it is left as it is.
        RuntimeError: if another job is using it.
        OSError: if it cannot be opened, for any reason but a full disk.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        experiments: Sequence[Experiment],
        memory: bool,
        seed: int | None,
    ) -> None:
        path = Path(path).expanduser().absolute()
        self._path = path / _NAME_IN_FOLDER if path.is_dir() else path
        self.seed = draw_seed() if seed is None else seed
        self.experiments = experiments
        self.problem: str | None = None
        self._journal: Journal | None = None
        self._resuming = self.is_early = False
        try:
            self._journal = journal = Journal(self._path)
            header = journal.header()
            if header is None:
                call = identity.describe(experiments, memory)
                journal.begin(json.dumps({**call, "seed_simulator": self.seed}).encode())
            else:
                if (stored := identity.parse(header)) is None:
                    raise journal.damaged()
                self.seed = stored["seed_simulator"] if seed is None else seed
                self._accept(stored, memory)
                self._resuming = True
        except BaseException as error:
            full = isinstance(error, OSError) and error.errno in _DISK_FULL
            if full:
                self._complain(error)
            self.close()
            self._journal = None
            if not full:
                raise

    def batches(self) -> Iterator[codec.Stored]:
        """Yield the batches that are stored."""
        if self._journal is not None and self._resuming:
            yield from map(codec.decode, self._journal.entries())

    def store(self, batch: codec.Stored) -> None:
        """Append a finished batch."""
        if self._journal is not None:
            try:
                self._journal.append(codec.encode(batch))
            except OSError as error:
                self._complain(error)

    def close(self) -> None:
        """Free the file for another job. Batches that finish later are not stored."""
        try:
            if self._journal is not None:
                self._journal.close()
        except OSError as error:
            self._complain(error)

    def _accept(self, stored: dict[str, Any], memory: bool) -> None:
        """Refuse the header of another call, and warn of what an early one does not record."""
        self.is_early, caveats, given = identity.is_early(stored), [], self.experiments
        self.experiments = identity.as_stored(given, stored)
        call = identity.describe(self.experiments, memory) | {"seed_simulator": self.seed}
        if self.is_early:
            if unchecked := identity.unchecked(given):
                missing = ", or ".join(unchecked)
                caveats.append(f"does not record {missing}, so a change goes unnoticed")
            if _thresholds(given) != _thresholds(self.experiments):
                threshold = stored["truncation_threshold"]
                caveats.append(f"keeps truncation_threshold={threshold}, losing tiny amplitudes")
            differs = stored["noise_model"] != call["noise_model"]
            if differs and identity.may_place_readouts_otherwise(given):
                call["noise_model"] = stored["noise_model"]
                caveats.append("has another noise model, or placed its readout errors otherwise")
        if differences := identity.differences(stored, call):
            raise ValueError(
                f"The checkpoint {self._path} belongs to another call: {'; '.join(differences)}. "
                "It was left as it is. Repeat the call that made it, or choose another path."
            )
        for caveat in caveats:
            warnings.warn(
                f"The checkpoint {self._path} is from an earlier version, and {caveat}. It is "
                "resumed; choose another path to start afresh.",
                stacklevel=6,  # the caller of `NumuBackend.run`
            )

    def _complain(self, error: BaseException) -> None:
        if self.problem is None:
            self.problem = (
                f"Could not write to the checkpoint {self._path}: {error}. The result in memory "
                "is not affected, but a resumed run would have to redo the batches not stored."
            )
            logging.getLogger("qiskit_numu").warning(self.problem)  # now, not hours later


def _thresholds(experiments: Sequence[Experiment]) -> list[float]:
    return [experiment.source.settings.truncation_threshold for experiment in experiments]
