"""The job of the runtime's primitives."""

import contextlib
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from qiskit.primitives import PrimitiveResult
from qiskit_ibm_runtime import RuntimeInvalidStateError, RuntimeJobTimeoutError
from qiskit_ibm_runtime.fake_provider.local_runtime_job import LocalRuntimeJob

from qiskit_numu.provider.primitives import PubJob


class Job(LocalRuntimeJob):
    """A job of the provider, with the methods and the results of the runtime's jobs.

    Args:
        primitive: the one that started it.
        inputs: what the property of that name returns.
        work: the simulation.
        finish: makes the job's result from that of the simulation.
    """

    def __init__(
        self, primitive: Any, inputs: Any, work: PubJob, finish: Callable[[PrimitiveResult], Any]
    ) -> None:
        super().__init__(None, primitive.backend(), primitive._NAME, {})
        self._inputs, self._work, self._finish = inputs, work, finish
        self._result: Any = None
        self._error: Exception | None = None
        self.tags = list(primitive.options.environment.job_tags)
        self.usage_estimation = {"quantum_seconds": 0.0}

    def result(self, timeout: float | None = None) -> Any:
        """Wait, for at most `timeout` seconds if given, and return the result."""
        if self._result is None:
            try:
                self._result = self._finish(self._work.result(timeout))
            except TimeoutError as error:
                raise RuntimeJobTimeoutError(str(error)) from None
            except CancelledError:
                raise RuntimeInvalidStateError("The job was cancelled.") from None
            except Exception as error:
                self._error = error
                raise
        return self._result

    def wait_for_final_state(
        self, timeout: float | None = None, poll_interval: float | None = None
    ) -> None:
        """Wait until the job has succeeded, failed or been cancelled."""
        try:
            self.result(timeout)
        except Exception:
            if not self.in_final_state():
                raise

    def status(self) -> str:
        """Return "RUNNING", "DONE", "CANCELLED" or "ERROR"."""
        return "ERROR" if self._error else self._work.status().name

    def cancel(self) -> bool:
        """Stop the job, and return whether it was still going."""
        return self._work.cancel()

    def error_message(self) -> str | None:
        """Return why the job failed, or None if it has not."""
        if self.errored():
            with contextlib.suppress(Exception):
                self.result()
        return None if self._error is None else str(self._error)

    def logs(self) -> str:
        """Return the log of a service, which is empty here."""
        return ""

    def update_tags(self, new_tags: list[str]) -> list[str]:
        """Replace the job's tags, and return them."""
        self.tags = list(new_tags)
        return self.tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_finish": None}
