"""How many trajectories an estimate may take when nobody has named its precision.

Their cost is found by a trial that counts arithmetic. It reads no clock, so the seed still fixes
the result.
"""

import math
from functools import cached_property

from qiskit_numu.methods.interface import Program
from qiskit_numu.results.batch import Batch

SECONDS = 20.0  # of counted work, for each experiment
FEWEST = 16  # trajectories, however dear they are
OUT_OF_REACH = 2**16  # the most trajectories to spend on a precision that they cannot reach
_TRIAL_SECONDS = 0.1
_LARGEST_TRIAL = 4096
_TALLY_SECONDS = 2e-7  # for each trajectory and observable; a trial leaves it out


class Allowance:
    """The budget of one experiment, whose random stream is `key`."""

    def __init__(self, program: Program, key: int) -> None:
        self._program, self._key = program, key
        self._alone = self._seconds_each(1)

    def grant(self, needed: int) -> int:
        """Return how many trajectories to have in all, if the precision needs so many."""
        if needed <= FEWEST or needed * self._alone <= SECONDS:
            return needed
        affordable = max(FEWEST, int(SECONDS / self._shared))
        return needed if needed <= affordable else min(affordable, OUT_OF_REACH)

    @cached_property
    def _shared(self) -> float:
        """The seconds of a trajectory among others, with which it may share its history."""
        size = min(int(_TRIAL_SECONDS / self._alone), _LARGEST_TRIAL)
        return self._seconds_each(size) if size > 1 else self._alone

    def _seconds_each(self, size: int) -> float:
        """Run the first trajectories. Infinite if they take so long that only the fewest fit."""
        batch = Batch(self._key, size, 0, 0, size, limit=1e9 * SECONDS / FEWEST)
        trial, values = self._program.trial(batch), 1 + self._program.facts.num_observables
        return trial.least / size + _TALLY_SECONDS * values if trial.is_finished else math.inf
