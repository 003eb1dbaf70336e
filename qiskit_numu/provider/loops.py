"""Running a compiled function at many points, side by side on all cores."""

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import wait
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numpy as np

from qiskit_numu.execution.memory import Budget
from qiskit_numu.execution.pace import LONG
from qiskit_numu.execution.progress import Progress
from qiskit_numu.execution.task import Stopped
from qiskit_numu.linalg import blas
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.function import Values
from qiskit_numu.planner.functions import Compiled, function_for
from qiskit_numu.planner.messages import duration
from qiskit_numu.planner.race import Resources
from qiskit_numu.threads import forks
from qiskit_numu.threads.pool import submit, usable_cores
from qiskit_numu.threads.stopping import within

Result = TypeVar("Result")

_PIECE_SECONDS, _BRIEF_SECONDS = 0.05, 1e-3  # for a thread at a time; and not worth another thread
_UNTRUNCATED = {"discarded_weight": 0.0, "fidelity_estimate": 1.0, "error_bound": 0.0}


class Workers:
    """The threads and the memory that a run's options allow. Setting `stop` ends their work."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._budget, self.stop = Budget(options["max_memory_mb"]), threading.Event()
        self._count = options["max_workers"] or usable_cores()
        self._wants_progress = options["progress"]
        self.limits = self._budget.for_trials(self._check)

    def _check(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a function in this thread, within the limits."""
        with forks.working(however_long=True), blas.Limit(1), within(self.limits):
            return function(*arguments)

    def compile(self, experiment: Experiment, for_gradient: bool = False) -> Compiled | None:
        """Return an experiment as a function of its parameters, if that can be done and pays."""
        return self.call(function_for, experiment, Resources(self._budget.fits), for_gradient)

    def values(self, compiled: Compiled, points: np.ndarray) -> Values:
        """Return a function's values at points [point, parameter]. No thread has a say in them."""
        function, seconds = compiled.function, compiled.seconds * len(points)
        if seconds < _BRIEF_SECONDS:
            with within(self.limits):
                return function.values(points)
        threads = min(self._count, len(points))
        while threads > 1 and not self._budget.fits(threads * function.nbytes):
            threads -= 1
        if seconds / threads > LONG:
            warnings.warn(
                f"This sweep is forecast to take {duration(seconds)} on one core, by method="
                f"{compiled.method!r}. Fewer bindings or layers, or a larger precision, would "
                "make it cheaper.",
                stacklevel=3,
            )
        count = min(max(math.ceil(seconds / _PIECE_SECONDS), 2 * threads), len(points))
        pieces, waiting = np.array_split(points, count), SimpleQueue[int]()
        found: dict[int, Values] = {}
        for number in range(count):
            waiting.put(number)

        def position() -> tuple[int, int, None]:
            return sum(len(pieces[number]) for number in list(found)), len(points), None

        def work(progress: Progress | None = None) -> None:
            try:
                while True:
                    self._check()
                    if progress is not None and progress.due:
                        progress.show(*position())
                    number = waiting.get_nowait()
                    found[number] = self.call(function.values, pieces[number])
            except Empty:
                return
            finally:  # after an error, the other threads take nothing more
                with contextlib.suppress(Empty):
                    while True:
                        waiting.get_nowait()

        helpers = [submit(work) for _ in range(threads - 1)]
        progress = Progress(self._wants_progress, 0, "bindings")
        try:
            work(progress)
        finally:
            wait(helpers)
            progress.close(*position())
        for helper in helpers:
            helper.result()
        means, errors, records = zip(*(found[number] for number in range(count)), strict=True)
        return Values(
            np.concatenate(means), np.concatenate(errors), [r for e in records for r in e]
        )


def summaries_of(values: Values, method: str, is_automatic: bool) -> list[dict[str, Any]]:
    """Return each point's metadata, with the keys that `summary` gives."""
    common = {"method": method, "unraveling": "naive" if method == "statevector" else "none"}
    common |= {"reason": "It was compiled once for all the bindings."} if is_automatic else {}
    shared = common | {"trajectories": 1, "partial": False} | _UNTRUNCATED
    summaries, size = [], values.means.shape[1]
    for means, errors, record in zip(
        *(a.tolist() for a in values[:2]), values.records, strict=True
    ):
        summaries.append(own := {**shared, "substitutes": [], **record})
        if size <= 100:
            own["expectation_values"] = {"mean": means, "stderr": [0.0] * size}
            own["errors"] = {
                "sampling": {"kind": "estimate", "values": [0.0] * size},
                "truncation": {"kind": "estimate", "values": errors},
            }
            if method == "heisenberg":
                own["expectation_values"]["truncation_error"] = errors
    return summaries
