"""What the sampler and the estimator share: their link to a backend, and their job."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from qiskit.primitives import BasePrimitiveJob, PrimitiveResult, PubResult
from qiskit.providers import BackendV2, JobStatus
from qiskit.providers.jobstatus import JOB_FINAL_STATES

from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.job import NumuJob
from qiskit_numu.provider.option_checks import check_options
from qiskit_numu.provider.options import for_primitive, run_options_of
from qiskit_numu.provider.sources import warn_of_lowering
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
        self,
        experiments: list[Experiment],
        readers: Sequence[PubReader],
        options: Mapping[str, Any],
    ) -> "PubJob":
        warn_of_lowering(experiments, stacklevel=3)
        job = NumuJob(self._backend, experiments, run_options_of(options)) if experiments else None
        return PubJob(job, readers)


class PubJob(BasePrimitiveJob[PrimitiveResult, JobStatus]):
    """The job of a primitive. All of its pubs run as one job of the backend."""

    def __init__(self, job: NumuJob | None, readers: Sequence[PubReader]) -> None:
        super().__init__(str(uuid.uuid4()) if job is None else job.job_id())
        self._job = job
        self._readers = readers
        self._result: PrimitiveResult | None = None

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait, for at most `timeout` seconds if given, and return one result for each pub."""
        if self._result is None:
            outcomes = iter([] if self._job is None else self._job._outcomes(timeout))
            results = []
            for read in self._readers:  # a comprehension would shift the frame that a warning names
                results.append(read(outcomes))
            self._result = PrimitiveResult(results, metadata={"version": 2})
        return self._result

    def status(self) -> JobStatus:
        """Return the job's present status."""
        return JobStatus.DONE if self._job is None else self._job.status()

    def cancel(self) -> bool:
        """Stop the job, and return whether it was still going."""
        return self._job is not None and self._job.cancel()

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
        return {**self.__dict__, "_result": self.result(), "_job": None, "_readers": ()}
