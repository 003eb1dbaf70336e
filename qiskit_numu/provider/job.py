"""The job that `NumuBackend.run` returns."""

import datetime
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from time import monotonic
from typing import Any

from qiskit.providers import BackendV2, JobError, JobStatus, JobTimeoutError, JobV1

from qiskit_numu.execution.driver import RunOptions
from qiskit_numu.execution.run import Run, Status
from qiskit_numu.machinery.experiment import Experiment, experiment_seed
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.planner.messages import out_of_time
from qiskit_numu.provider.experiment_result import circuit_header, experiment_result
from qiskit_numu.provider.result import NumuResult
from qiskit_numu.results.outcome import Outcome


class Timeout(JobTimeoutError, TimeoutError):
    """Qiskit's error for a timeout, and also the one that Aer's jobs raise."""


class Cancelled(JobError, CancelledError):
    """Qiskit's error for a job without a result, and also the one that Aer's jobs raise."""


class NumuJob(JobV1):
    """A simulation that runs in the background. `NumuBackend.run` makes and starts it."""

    def __init__(
        self, backend: BackendV2, experiments: Sequence[Experiment], options: RunOptions
    ) -> None:
        super().__init__(backend, os.urandom(16).hex())
        self._experiments = experiments
        sources = dict.fromkeys(experiment.source for experiment in self._experiments)
        self._headers = {source: circuit_header(source.circuit) for source in sources}
        self._result: NumuResult | None = None
        self._warned = False
        self._run = Run(self._experiments, options)

    def submit(self) -> None:
        """Raise a `JobError`: the job started when it was made."""
        raise JobError("This job has been submitted already. Call `backend.run` for another.")

    def status(self) -> JobStatus:
        """Return `RUNNING`, `DONE`, `CANCELLED` or `ERROR`."""
        return JobStatus[self._run.status.name]

    def cancel(self) -> bool:
        """Stop the job. What it has finished stays in `partial_result` and in its checkpoint.

        Local workers stop within about a second, or after the split in progress. Those of an
        executor in another process finish their batch first.

        Returns:
            False if the job had already finished or failed.
        """
        return self._run.cancel()

    def result(self, timeout: float | None = None) -> NumuResult:
        """Wait for the job and return its result. Ctrl-C during the wait cancels the job.

        If the job failed, this raises the error that ended it.

        Args:
            timeout: the most seconds to wait. The job goes on after a timeout.

        Raises:
            JobTimeoutError: if the timeout passes.
            JobError: if the job was cancelled.
        """
        outcomes = self._outcomes(timeout)
        if self._result is None:
            self._result = self._assemble(outcomes, partial=False)
        return self._result

    def partial_result(self) -> NumuResult:
        """Return the trajectories finished so far, also after a cancellation or an error.

        Only the unbroken run from each experiment's first trajectory is included, so quick or
        error-free ones are not favoured. The result has the status `"PARTIAL"` and
        `metadata["partial"]` set, unless the job is done: then it is the full result.
        """
        if self._run.status is Status.DONE:
            return self.result()
        outcomes = self._run.outcomes()
        for message in self._warnings(outcomes):
            warnings.warn(message, stacklevel=2)
        return self._assemble(outcomes, partial=True)

    def wait_for_final_state(
        self,
        timeout: float | None = None,
        wait: float = 5,
        callback: Callable[..., Any] | None = None,
    ) -> None:
        """Return as soon as the job ends, calling `callback(id, status, job)` every `wait` seconds.

        Raises:
            JobTimeoutError: if `timeout` seconds pass first.
        """
        deadline = monotonic() + (float("inf") if timeout is None else timeout)
        while not self.in_final_state():
            if callback is not None:
                callback(self.job_id(), self.status(), self)
            if not self._run.wait(min(wait, deadline - monotonic())) and monotonic() >= deadline:
                raise Timeout(f"The job is still running after {timeout} s.")

    def _outcomes(self, timeout: float | None = None) -> list[Outcome]:
        """Wait as `result` does, and return the raw outcomes. The primitives build on these."""
        run = self._run
        if not run.wait(timeout):
            raise Timeout(f"The job is still running after {timeout} s.")
        if run.error is not None:
            raise run.error
        if run.status is Status.CANCELLED:
            raise Cancelled("The job was cancelled. `partial_result()` has what it finished.")
        outcomes = [outcome for outcome in run.outcomes() if outcome is not None]
        if not self._warned:
            self._warned = True
            for message in self._warnings(outcomes):
                warnings.warn(message, stacklevel=3)
        return outcomes

    def _warnings(self, outcomes: Sequence[Outcome | None]) -> list[str]:
        found: dict[str, list[str]] = defaultdict(list)
        for experiment, outcome in zip(self._run.experiments, outcomes, strict=True):
            if outcome is not None:
                method, source = METHODS[outcome.metadata.method], experiment.source
                accuracy_warnings = method.accuracy_warnings(outcome, experiment, source.name)
                if 0 < outcome.metadata.affordable <= outcome.trajectories:
                    found["time_budget"].append(out_of_time(experiment, outcome.trajectories))
                for kind, message in accuracy_warnings.items():
                    found[kind].append(message)
        return self._run.warnings + [
            first + f" The same holds for {len(others)} more experiment(s)." * bool(others)
            for first, *others in found.values()
        ]

    def _assemble(self, outcomes: Sequence[Outcome | None], partial: bool) -> NumuResult:
        run, backend = self._run, self.backend()
        entries = []
        pairs = zip(self._experiments, outcomes, strict=True)
        for index, (experiment, outcome) in enumerate(pairs):
            seed = experiment_seed(run.seed, index) if outcome is None else outcome.seed
            header = self._headers[experiment.source]
            entries.append(experiment_result(experiment, header, seed, outcome))
        return NumuResult(
            backend_name=backend.name,
            backend_version=backend.backend_version,
            job_id=self.job_id(),
            success=not partial,
            results=entries,
            date=datetime.datetime.now().isoformat(),
            status="PARTIAL" if partial else "COMPLETED",
            time_taken=run.seconds,
            metadata={
                "partial": partial,
                "seed_simulator": run.seed,
                "resumed_trajectories": run.resumed,
            },
        )
