"""The job of the runtime's primitives, and the warnings that it passes on to the user's script.

A job has two stages. Its *preparation* (boxing, folding, drawing randomisations) runs on another
thread, and starts a job of the provider, which simulates. `Job.result` waits for both.
"""

import contextlib
import math
import os
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from contextvars import ContextVar
from typing import Any, NamedTuple

from qiskit_ibm_runtime import IBMInputValueError, RuntimeInvalidStateError, RuntimeJobTimeoutError
from qiskit_ibm_runtime.fake_provider.local_runtime_job import LocalRuntimeJob

from qiskit_numu.threads import forks
from qiskit_numu.threads.pool import submit
from qiskit_numu.threads.stopping import Limits, within

# The user's script is not among the callers on the thread that prepares a job. So warnings from
# that thread wait in this list until `Job.result` issues them.
_held_warnings = ContextVar[list[str] | None]("held_warnings", default=None)


def warn(message: str) -> None:
    """Warn at the first caller outside this package, however deep the cause lies."""
    if (waiting := _held_warnings.get()) is not None:
        return waiting.append(message)
    callers = traceback.walk_stack(sys._getframe())
    inside = [str(each.f_globals.get("__name__")).startswith("qiskit_numu.") for each, _ in callers]
    warnings.warn(message, stacklevel=[*inside, False].index(False) + 1)


class Started(NamedTuple):
    """A job after its preparation.

    Attributes:
        inputs: what the job's property of that name returns.
        provider_job: the simulation, or None if there is nothing to simulate.
        finish: makes the job's result from that of `provider_job`.
    """

    inputs: Any
    provider_job: Any
    finish: Callable[[Any], Any]


class Job(LocalRuntimeJob):
    """Prepares and starts a job of the provider, with the methods of the runtime's jobs.

    Args:
        primitive: the primitive whose `run` made the job.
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
        token = _held_warnings.set(self._warnings)
        try:
            with forks.working(), within(Limits(self._check)):
                return start()
        finally:
            _held_warnings.reset(token)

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
                _, provider_job, finish = self._prepared(deadline)
                self._check()
                pending, self._warnings = dict.fromkeys(self._warnings), []
                for message in pending:
                    warn(message)
                left = timeout and max(0.0, deadline - time.monotonic())
                self._result = finish(provider_job and provider_job.result(left))
            except TimeoutError as error:
                raise RuntimeJobTimeoutError(str(error)) from None
            except CancelledError:
                raise RuntimeInvalidStateError("The job was cancelled.") from None
            except Exception as error:
                self._error = error
                # If the error is a warning raised as one, the simulation may still be running.
                self._future.add_done_callback(_cancel_provider_job)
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
        provider_job = self._future.result().provider_job
        return provider_job.status().name if provider_job else "DONE"

    def cancel(self) -> bool:
        """Stop the job, and return whether it was still going."""
        if self.running():
            self._stop.set()
            self._future.add_done_callback(_cancel_provider_job)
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


def _cancel_provider_job(preparation: Future[Started]) -> None:
    if not preparation.exception() and (provider_job := preparation.result().provider_job):
        provider_job.cancel()
