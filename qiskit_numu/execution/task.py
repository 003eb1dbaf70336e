"""What a worker is handed and what it hands back, be it a thread or another machine."""

from __future__ import annotations

import contextlib
import os
import threading
import time
import traceback
from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

from qiskit_numu.engine import forks
from qiskit_numu.engine.batch import Batch, Monitor, StateView
from qiskit_numu.execution import blas, parcel
from qiskit_numu.execution.beacon import Beacon
from qiskit_numu.execution.memory import BOND_ADVICE, Budget, Crowded
from qiskit_numu.execution.tally import Tally

if TYPE_CHECKING:
    from qiskit_numu.engine.program import Program
    from qiskit_numu.execution.saves import SaveCollector


class Stopped(Exception):
    """The job was cancelled or has failed."""


# Below this real bond dimension BLAS threads gain little, and on a busy machine their waiting for
# each other can make a run tens of times slower.
_THREADED_BOND = 192
_POLL_SECONDS = 0.02


class Piece(NamedTuple):
    """A batch of the job's experiment number `experiment`, and the time it is expected to take."""

    experiment: int
    program: Program
    batch: Batch
    seconds: float
    blas_threads: int = 1


class Report(NamedTuple):
    """The tallies and times of a task's first pieces, and what stopped the next one, if any."""

    finished: list[tuple[Tally, float]]
    error: BaseException | None = None


class Watch(Monitor):
    """The link between a running task and its job.

    A pickled copy has the job's budget in its process, and learns of a stop only from the beacon.

    Attributes:
        done: the trajectories' worth of work that the task has done.
        bond_dimension: the largest that it has reported.
    """

    def __init__(
        self, budget: Budget, stop: threading.Event, beacon: Beacon | None, remote: bool = False
    ) -> None:
        self.budget = budget
        self.stop = stop
        self.beacon = beacon
        self.remote = remote
        self.done = 0.0
        self.bond_dimension = 1
        self.saves: SaveCollector | None = None
        self.on_large_bond: Callable[[], None] | None = None
        self._earlier = 0
        self._asked = self._least = 0  # bytes: the last request, and what any request is raised to

    def __reduce__(self) -> tuple[Any, ...]:
        return _copy_of_watch, (self.budget, self.beacon)

    def reserve(self, total_bytes: int, bond_dimension: int) -> None:
        self._note(bond_dimension)
        self._asked = max(total_bytes, self._least)
        self.budget.reserve(self, self._asked, bond_dimension)

    def wait_for_room(self) -> None:
        """Wait until the request that was `Crowded` out fits, and keep that much from then on."""
        self._least = self._asked
        while True:
            with contextlib.suppress(Crowded):
                return self.reserve(0, self.bond_dimension)
            time.sleep(_POLL_SECONDS)

    def report(self, done: float, bond_dimension: int) -> None:
        self.done = self._earlier + done
        self._note(bond_dimension)

    def _note(self, bond_dimension: int) -> None:
        self.bond_dimension = max(self.bond_dimension, bond_dimension)
        if bond_dimension >= _THREADED_BOND and self.on_large_bond is not None:
            self.on_large_bond()
        self.check()

    def inspect(self, request: Any, view: StateView) -> None:
        self.check()
        if self.saves is not None:
            self.saves.add(request, view)

    def check(self) -> None:
        """Raise if the job has stopped."""
        forks.let_fork()
        if self.stop.is_set() or (self.remote and self.beacon is not None and self.beacon.is_out):
            raise Stopped

    def finish(self, batch: Batch) -> None:
        """Count a batch as done."""
        self.done = self._earlier = self._earlier + batch.size


def _copy_of_watch(budget: Budget, beacon: Beacon | None) -> Watch:
    return Watch(budget, threading.Event(), beacon, remote=True)


def _remote_watch(*_: object) -> None:
    """Refuse a task from a version without parcels, whose pickles call this name."""
    raise RuntimeError(f"The job comes from an older version than the worker's. {parcel.ADVICE}")


class Task:
    """Some pieces to run one after the other. Pickled, it arrives as a parcel.

    Attributes:
        losses: how often an executor has lost these pieces.
    """

    def __init__(self, pieces: list[Piece], memory: bool, watch: Watch, losses: int = 0) -> None:
        self.pieces = pieces
        self.memory = memory
        self.watch = watch
        self.losses = losses

    def __reduce__(self) -> tuple[Any, ...]:
        return SimpleNamespace, (), parcel.pack((self.pieces, self.memory, self.watch))

    def __dask_tokenize__(self) -> str:
        # Spares Dask from hashing the programs, and from taking a retry for the failed task.
        return os.urandom(16).hex()


def run_task(task: Task | SimpleNamespace) -> Report:
    """Run a task. Its errors are returned, so whatever an executor raises is a worker's fault."""
    with forks.working():
        return _run_pieces(task if isinstance(task, Task) else Task(*parcel.unpack(task)))


def _run_pieces(task: Task) -> Report:
    finished, watch = [], task.watch
    try:
        for piece in task.pieces:
            watch.check()
            finished.append(_run_when_it_fits(piece, task.memory, watch))
            watch.finish(piece.batch)
    except Crowded:
        return Report(finished, Crowded())  # without the traceback, which holds the states
    except MemoryError as error:
        return Report(finished, _explained(error, watch.bond_dimension))
    except BaseException as error:
        if watch.remote:
            error.add_note("On the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return Report(finished, error)
    finally:
        watch.saves = watch.on_large_bond = None
        watch.budget.release(watch)
    return Report(finished)


def _run_when_it_fits(piece: Piece, memory: bool, watch: Watch) -> tuple[Tally, float]:
    """Settle a remote worker's crowding here: the job could only slow all its workers down."""
    while watch.remote:
        with contextlib.suppress(Crowded):
            return _run_piece(piece, memory, watch)
        watch.wait_for_room()
    return _run_piece(piece, memory, watch)


def _run_piece(piece: Piece, memory: bool, watch: Watch) -> tuple[Tally, float]:
    from qiskit_numu.engine import runner  # imports Numba

    program = piece.program
    runner.prepare(program)  # compiling must not count as the batch's time
    watch.saves = None
    if program.requests:
        from qiskit_numu.execution.saves import SaveCollector

        watch.saves = SaveCollector()
    start = time.perf_counter()
    with blas.Limit(1) as limit:
        watch.on_large_bond = lambda: limit.change(piece.blas_threads)
        output = runner.run_batch(program, piece.batch, watch)
    tally = Tally.of(piece.batch, output, memory, watch.saves, program.deterministic)
    return tally, time.perf_counter() - start


def _explained(error: MemoryError, bond_dimension: int) -> MemoryError:
    """Return a copy of the error that holds no states and says what helps."""
    if "max_memory_mb" in str(error):
        return MemoryError(str(error))
    return MemoryError(
        f"The system ran out of memory at bond dimension {bond_dimension} "
        f"({str(error) or 'allocation failed'}). {BOND_ADVICE}"
    )
