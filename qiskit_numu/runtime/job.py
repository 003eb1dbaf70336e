"""The job of the runtime's primitives."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import Any, NamedTuple

from qiskit_ibm_runtime import IBMInputValueError, RuntimeInvalidStateError, RuntimeJobTimeoutError
from qiskit_ibm_runtime.fake_provider.local_runtime_job import LocalRuntimeJob

from qiskit_numu.runtime import messages
from qiskit_numu.threads import forks
from qiskit_numu.threads.pool import submit
from qiskit_numu.threads.stopping import Limits, within


class Started(NamedTuple):
    """A job after its preparation.

    Attributes:
        inputs: what the job's property of that name returns.
        work: the provider's job, or None if there is nothing to simulate.
        finish: makes the job's result from that of `work`.
    """

    inputs: Any
    work: Any
    finish: Callable[[Any], Any]


class Job(LocalRuntimeJob):
    """Prepares and starts a job of the provider, with the methods of the runtime's jobs.

    Args:
        primitive: the one that runs it.
        start: does the preparation, on another thread. It must read nothing that a user can change.
    """

    ERROR = "ERROR"
    instance, image, private = None, "", False

    def __init__(self, primitive: Any, start: Callable[[], Started]) -> None:
        super().__init__(None, primitive.backend(), primitive._NAME, {})
        self._result: Any = None
        self._error: Exception | None = None
        environment = primitive.options.environment
        self.tags = list(environment.job_tags)
        self.image, self.private = environment.image or "", environment.private
        self.usage_estimation = {"quantum_seconds": 0.0}
        self._stop, self._warnings, self._process = threading.Event(), list[str](), os.getpid()
        self._future = submit(lambda: self._prepare(start))

    def _prepare(self, start: Callable[[], Started]) -> Started:
        token = messages.held.set(self._warnings)
        try:
            with forks.working(), within(Limits(self._check)):
                return start()
        finally:
            messages.held.reset(token)

    def _check(self) -> None:
        forks.let_fork()
        if self._stop.is_set():
            raise CancelledError

    def _prepared(self, deadline: float = math.inf) -> Started:
        """Wait for the preparation, in slices so that Ctrl-C can cancel it on every system."""
        try:
            while not self._future.done():
                self._check()
                if os.getpid() != self._process:
                    raise RuntimeError("This job runs in the process that started it, not a fork.")
                if time.monotonic() >= deadline:
                    raise TimeoutError("The job is still running.")
                wait([self._future], min(0.25, deadline - time.monotonic()))
        except KeyboardInterrupt:
            self.cancel()
            raise
        return self._future.result()

    def result(
        self, timeout: float | None = None, decoder: Any = None, poll_interval: float | None = None
    ) -> Any:
        """Wait, for at most `timeout` seconds if given, and return the result. Nothing polls."""
        if decoder is not None:
            raise IBMInputValueError("A simulated job has no raw text to decode. Omit `decoder`.")
        if self._result is None:
            deadline = time.monotonic() + (math.inf if timeout is None else timeout)
            try:
                _, work, finish = self._prepared(deadline)
                self._check()
                pending, self._warnings = dict.fromkeys(self._warnings), []
                for message in pending:
                    messages.warn(message)
                left = timeout and max(0.0, deadline - time.monotonic())
                self._result = finish(work and work.result(left))
            except TimeoutError as error:
                raise RuntimeJobTimeoutError(str(error)) from None
            except CancelledError:
                raise RuntimeInvalidStateError("The job was cancelled.") from None
            except Exception as error:
                self._error = error
                self._future.add_done_callback(_cancel_work)  # it may be a warning turned error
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
        if self._result is not None:
            return "DONE"
        if self._stop.is_set():
            return "CANCELLED"
        if not self._future.done():
            return "ERROR" if self._error else "RUNNING"
        if self._error or self._future.exception():
            return "ERROR"
        return work.status().name if (work := self._future.result().work) else "DONE"

    def cancel(self) -> bool:
        """Stop the job, and return whether it was still going."""
        if self.running():
            self._stop.set()
            self._future.add_done_callback(_cancel_work)
        return self.cancelled()

    @property
    def inputs(self) -> Any:
        """What the job runs. This waits until that has been prepared."""
        return self._inputs if self._future is None else self._prepared().inputs

    def backend(self, timeout: float | None = None) -> Any:
        """Return the backend of the primitive's mode."""
        return self._backend

    def properties(self, refresh: bool = False) -> Any:
        """Return the backend's calibration, or None if it has none."""
        return self._backend.properties() if hasattr(self._backend, "properties") else None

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
        return {**super().__getstate__(), "_inputs": self.inputs, "_stop": None}


def _cancel_work(preparation: Future[Started]) -> None:
    if not preparation.exception() and (work := preparation.result().work):
        work.cancel()
