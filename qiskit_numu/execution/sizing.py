"""How many trajectories go into a batch. Results never depend on it, so it may read the clock.

Large batches are cheaper per trajectory, because equal histories are evolved once within a batch.
Small ones lose less to a kill, and let the workers finish together.
"""

import math

from qiskit_numu.execution.memory import MB
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import Program
from qiskit_numu.machinery.prices import SECOND

BATCH_SECONDS = 1.0
_BATCHES_PER_SECOND = 50  # well within what one process and Dask's scheduler can hand out
_TINY_SECONDS = 0.003  # not worth dividing between workers
_TAPER_SECONDS = 0.25  # a last share longer than this is divided again
_OUTPUT_BYTES = 64 * MB


def batch_seconds(workers: int) -> float:
    """Return how long a batch should take, so that the job's thread can feed all the workers."""
    return max(BATCH_SECONDS, workers / _BATCHES_PER_SECOND)


class Sizer:
    """Sizes the batches of one experiment, from its static cost until a batch has been timed.

    Attributes:
        rate: the expected seconds per trajectory.
        single: whether the evolution is so dear, and so fully shared, that it must happen once.
        row_bytes: the working memory that a trajectory's output takes while it is summarised.
    """

    def __init__(
        self,
        program: Program,
        experiment: Experiment,
        max_memory_mb: float | None,
        like: float | None,
    ) -> None:
        """`like` is the rate measured for another binding of the same circuit, if any."""
        metadata, circuit = program.metadata, experiment.source.lowered
        cost = program.cost.evolution / SECOND
        shots_each = experiment.shots / experiment.trajectories * circuit.has_counts
        self.rate = cost if like is None else max(like, cost / 100)
        self._exact, self._cost = metadata.follows_all_branches, cost
        self._deterministic = metadata.deterministic and metadata.evolves_once
        self.single = metadata.follows_all_branches
        if metadata.evolves_once:  # all that a trajectory adds is its shots
            self.rate = 1e-8 + shots_each * program.cost.shot / SECOND
            is_mostly_evolution = cost > max(2 * self.rate * experiment.trajectories, _TINY_SECONDS)
            self.single |= program.cost.is_large or is_mostly_evolution
        self.row_bytes = math.ceil(shots_each * (32 + 3 * math.ceil(circuit.num_clbits / 8)))
        if self._deterministic or not metadata.is_sampling_free:
            values = metadata.num_snapshots * metadata.num_observables
            self.row_bytes += 256 + values * (8 if metadata.deterministic else 80)
        room = _OUTPUT_BYTES * (16 if self.single else 1)
        if max_memory_mb is not None:
            room = min(room, int(max_memory_mb * MB / 8))
        self._largest = max(1, room // max(1, self.row_bytes))
        self._timed = 0  # the size of the largest batch timed
        self._alone = math.inf  # the shortest time of a batch of one

    def seconds(self, size: int) -> float:
        """Return the time that a batch is expected to take."""
        return size * self.rate + (self._cost if self._deterministic or self._exact else 0.0)

    def measure(self, size: int, seconds: float) -> None:
        """Learn from a finished batch."""
        if self._deterministic or self._exact:
            return
        if size == 1:
            self._alone = min(self._alone, seconds)
        if 4 * size >= self._timed or seconds > BATCH_SECONDS:  # a late small one says little
            self.rate = max(seconds / size, 1e-9)
        self._timed = max(self._timed, size)

    def size(self, left: int, running: float, workers: int, seconds: float = BATCH_SECONDS) -> int:
        """Return the size of the next batch.

        Args:
            left: the trajectories that no batch has taken yet.
            running: the trajectories' worth of work that the running batches still have to do.
            workers: how many workers the experiment is to be spread over.
            seconds: the time to aim at.
        """
        if self._exact:
            return left
        if self.single or left * self.rate < _TINY_SECONDS:
            return min(left, self._largest)
        share = math.ceil((left + running) / workers)
        if not self._deterministic:
            if self._timed and workers > 1 and share * self.rate > _TAPER_SECONDS:
                share = math.ceil(0.7 * share)
            if not self._timed and share * self.rate > seconds:
                seconds /= 10  # the static cost is rough, so a long run starts with a short batch
            share = min(share, self._by_time(seconds))
        if (left - share) * self.rate < _TINY_SECONDS / 4:  # leave no crumb
            share = left
        return max(1, min(share, left, self._largest))

    def _by_time(self, seconds: float) -> int:
        size = int(seconds / self.rate)
        if self._timed == 1:  # only a batch of several can show whether histories are shared
            return max(size, 2)
        if self.rate < 0.7 * self._alone < math.inf:
            # Every batch evolves the common history again: make that a small part of it.
            return max(size, int(8 * self._alone / self.rate))
        return size
