"""Sessions and batches. They only group jobs: nothing queues, and no time is limited."""

from typing import Any

import qiskit_ibm_runtime as ibm
from qiskit.providers import BackendV2
from qiskit_ibm_runtime.fake_provider.local_service import QiskitRuntimeLocalService

from qiskit_numu.runtime.executor import Executor
from qiskit_numu.runtime.job import Job
from qiskit_numu.runtime.primitive import simulator_of


class Session(ibm.Session):
    """Gives its backend to the primitives that take it as their mode, or are made in its `with`.

    Args:
        backend: a `NumuBackend`, or a device to imitate.
        max_time: has no effect.
    """

    def __init__(self, backend: BackendV2, max_time: int | str | None = None, **more: Any) -> None:
        self._simulator = simulator_of(backend)
        super().__init__(self._simulator, max_time, **more)  # a real device would open a session
        self._backend, self._service = backend, _Service(self)
        self._started = list[Job]()

    @classmethod
    def from_id(cls, *arguments: Any, **more: Any) -> "Session":
        """Raise an error: only a service knows sessions by their IDs."""
        raise ibm.IBMRuntimeError("A simulated session has no ID. Open one with Session(backend).")

    def cancel(self) -> None:
        """Close the session, and cancel its jobs."""
        super().cancel()
        for job in self._started:
            job.cancel()


class Batch(Session, ibm.Batch):
    """The same as a `Session` here."""


class _Service(QiskitRuntimeLocalService):
    """Receives the programs of the runtime's own primitives, if their mode is our session."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def _run_executor(self, backend: Any, options: Any, inputs: Any, dry_run: bool = False) -> Job:
        return Executor(self._session, {"simulator": options}).run(inputs, dry_run)
