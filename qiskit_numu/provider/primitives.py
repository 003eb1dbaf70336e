"""What the sampler and the estimator share: their link to a backend, and their job."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from typing import Any, Self

import numpy as np
from qiskit.primitives import BasePrimitiveJob, PrimitiveResult, PubResult
from qiskit.providers import BackendV2, JobStatus
from qiskit.providers.jobstatus import JOB_FINAL_STATES

from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.job import Cancelled, NumuJob, Timeout
from qiskit_numu.provider.options import check_options, for_primitive, run_options_of
from qiskit_numu.results.outcome import Outcome

# Takes the outcomes of one pub from those of the whole job, and makes the pub's result.
PubReader = Callable[[Iterator[Outcome]], PubResult]


class BackendPrimitive:
    """A primitive that runs on a `NumuBackend`, with that backend's options at the time."""

    def __init__(
        self,
        backend: NumuBackend | None,
        seed: int | np.random.Generator | None,
        options: Mapping[str, Any],
    ) -> None:
        if backend is not None and not isinstance(backend, NumuBackend):
            raise TypeError(
                f"{type(self).__name__} needs a NumuBackend, got {type(backend).__name__}. "
                f"To imitate a device, use {type(self).__name__}.from_backend(device)."
            )
        self._backend = NumuBackend() if backend is None else backend
        given = dict(options)
        for group in ("backend_options", "run_options"):  # as Aer's primitives nest them
            given.update(given.pop(group, None) or {})
        if seed is not None:
            given["seed_simulator"] = seed
        self._overrides = check_options(given)

    @classmethod
    def from_backend(cls, backend: BackendV2, **arguments: Any) -> Self:
        """Return the primitive on a `NumuBackend`, or on one that imitates the given device."""
        if not isinstance(backend, NumuBackend):
            backend = NumuBackend.from_backend(backend)
        return cls(backend, **arguments)

    @property
    def backend(self) -> NumuBackend:
        """The backend whose noise model and other options apply."""
        return self._backend

    def _run_options(self) -> dict[str, Any]:
        return for_primitive(self._backend.options.for_run(self._overrides))

    def _start(
        self, experiments: list[Experiment], readers: list[PubReader], options: Mapping[str, Any]
    ) -> "PubJob":
        job = NumuJob(self._backend, experiments, run_options_of(options)) if experiments else None
        return PubJob(job, readers)


class PubJob(BasePrimitiveJob[PrimitiveResult, JobStatus]):
    """The job of a primitive. All of its pubs run as one job of the backend."""

    _loops: Sequence[Future] = ()
    _stop: threading.Event | None = None

    def __init__(self, job: NumuJob | None, readers: Sequence[PubReader]) -> None:
        super().__init__(str(uuid.uuid4()) if job is None else job.job_id())
        self._job = job
        self._readers = readers
        self._result: PrimitiveResult | None = None

    def with_loops(self, loops: Sequence[Future], stop: threading.Event) -> Self:
        """Add the sweeps that run beside the backend's job, and the event that ends them."""
        self._loops, self._stop = loops, stop if loops else None
        return self

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait, for at most `timeout` seconds if given, and return one result for each pub."""
        if self._result is None:
            timeout = self._wait_for_loops(timeout) if self._stop else timeout
            outcomes = iter([] if self._job is None else self._job._outcomes(timeout))
            results = []
            for read in self._readers:  # a comprehension would shift the frame that a warning names
                results.append(read(outcomes))
            self._result = PrimitiveResult(results, metadata={"version": 2})
        return self._result

    def _wait_for_loops(self, timeout: float | None) -> float | None:
        """Return what is left of the timeout."""
        start = time.monotonic()
        try:
            if wait(self._loops, timeout).not_done:
                raise Timeout(f"The job is still running after {timeout} s.")
        except KeyboardInterrupt:
            self.cancel()
            raise
        if self._stop and self._stop.is_set():
            raise Cancelled("The job was cancelled.")
        return timeout and max(0.0, timeout - (time.monotonic() - start))

    def status(self) -> JobStatus:
        """Return the job's present status."""
        if self._stop and self._stop.is_set():
            return JobStatus.CANCELLED
        if any(loop.done() and loop.exception() for loop in self._loops):
            return JobStatus.ERROR
        status = JobStatus.DONE if self._job is None else self._job.status()
        is_looping = status is JobStatus.DONE and not all(loop.done() for loop in self._loops)
        return JobStatus.RUNNING if is_looping else status

    def cancel(self) -> bool:
        """Stop the job, and return whether it was still going."""
        if self._stop and self.status() is JobStatus.RUNNING:
            self._stop.set()
        return (self._job is not None and self._job.cancel()) or self.cancelled()

    def done(self) -> bool:
        """Return whether the job has succeeded."""
        return self.status() is JobStatus.DONE

    def running(self) -> bool:
        """Return whether the job is running."""
        return self.status() is JobStatus.RUNNING

    def cancelled(self) -> bool:
        """Return whether the job was cancelled."""
        return self.status() is JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        """Return whether the job has succeeded, failed or been cancelled."""
        return self.status() in JOB_FINAL_STATES

    def __getstate__(self) -> dict[str, Any]:
        """Wait for the result and keep only that, as Qiskit's own primitive jobs do."""
        return {
            **self.__dict__,
            "_result": self.result(),
            "_job": None,
            "_readers": (),
            "_loops": (),
            "_stop": None,
        }
