"""Working with the user's executor: sending it work, counting its workers, and stopping them.

Kernels read a program through bare pointers, so a program from other sources could crash a worker
or give wrong numbers. Work therefore travels as a *parcel*, which a process opens only if it has
the very same package. A parcel is made of the standard library's types, with our objects pickled
inside it. Every version must keep its field `build`.
"""

import contextlib
import io
import math
import os
import pickle
import platform
import sys
import tempfile
import time
from concurrent.futures import Executor
from types import SimpleNamespace
from typing import Any, NamedTuple

from qiskit_numu import version
from qiskit_numu.jit.cache import package_digest
from qiskit_numu.threads.pool import usable_cores
from qiskit_numu.unravelings.interface import Unraveling

ADVICE = "Install the same qiskit-numu everywhere, then restart the workers and your own process."
_REFRESH_SECONDS = 2.0


class _Packer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=5)
        self.unravelings: list[object] = []

    def persistent_id(self, value: object) -> int | None:
        if Unraveling not in type(value).__mro__:  # quicker than `isinstance` of an abstract class
            return None
        self.unravelings.append(value)
        return len(self.unravelings) - 1


class _Unpacker(pickle.Unpickler):
    def __init__(self, parcel: SimpleNamespace) -> None:
        super().__init__(io.BytesIO(parcel.content))
        self._unravelings = parcel.unravelings

    def persistent_load(self, index: int) -> object:
        return self._unravelings[index]


def pack(content: object) -> dict[str, Any]:
    """Return the fields of a parcel.

    The user's unravelings stay outside the pickle, because the executor's own way of pickling may
    be the only one that can carry them, as for a class defined in a notebook.
    """
    stream = io.BytesIO()
    packer = _Packer(stream)
    packer.dump(content)
    return {"build": _build(), "content": stream.getvalue(), "unravelings": packer.unravelings}


def unpack(parcel: SimpleNamespace) -> Any:
    """Return what was packed, or raise a RuntimeError if another build packed it."""
    if parcel.build != _build():
        raise RuntimeError(
            f"The job comes from qiskit-numu {parcel.build}, but a worker on {platform.node()} "
            f"has {_build()}. {ADVICE}"
        )
    return _Unpacker(parcel).load()


def explain(error: Exception) -> Exception:
    """Return the error, or a clear one if it shows that a worker knows nothing of parcels."""
    too_old = isinstance(error, AttributeError) and "SimpleNamespace' object has no" in str(error)
    missing = isinstance(error, ImportError) and "qiskit_numu" in str(error)
    if not (too_old or missing):
        return error
    problem = f"The job comes from qiskit-numu {_build()}, but a worker has another version or none"
    clear = RuntimeError(f"{problem}. {ADVICE}")
    clear.__cause__ = error
    return clear


def _build() -> str:
    return f"version {version.VERSION} (sources {package_digest()[:12]})"


class Width:
    """The number of an executor's workers: as given, as it reports, or else the local cores."""

    def __init__(self, executor: Executor, max_workers: int | None) -> None:
        self._executor = executor
        self._given = max_workers
        self._reported, self._asked = 0, -math.inf

    @property
    def workers(self) -> int:
        """How many tasks can run at once. A cluster may grow and shrink during a job."""
        if self._given is None and time.monotonic() - self._asked > _REFRESH_SECONDS:
            self._reported = _reported_workers(self._executor) or usable_cores()
            self._asked = time.monotonic()
        return self._given or self._reported

    @property
    def tasks(self) -> int:
        """How many tasks to keep submitted. A backlog hides the time that they travel."""
        return self._given or 2 * self.workers


class StopFile(NamedTuple):
    """An empty temporary file, whose removal stops a job's workers on this machine."""

    host: str
    path: str

    @classmethod
    def make(cls) -> "StopFile | None":
        """Make one, or return None if there is nowhere to put it."""
        try:
            handle, path = tempfile.mkstemp(prefix="qiskit-numu-job-")
        except OSError:
            return None
        os.close(handle)
        return cls(platform.node(), path)

    @property
    def is_gone(self) -> bool:
        """Whether the file is gone. Other machines cannot tell, and take it to be there."""
        return self.host == platform.node() and not os.path.exists(self.path)

    def remove(self) -> None:
        """Remove the file."""
        with contextlib.suppress(OSError):
            os.remove(self.path)


def fork_now(executor: Executor) -> None:
    """Have a pool that would fork on its first task do so on the caller's thread.

    On the job's thread, the fork could catch the caller in the middle of an import.
    """
    module = sys.modules.get("concurrent.futures.process")
    if module is not None and isinstance(executor, module.ProcessPoolExecutor):
        with contextlib.suppress(Exception):  # the job reports a pool that is closed or broken
            if not executor._processes and executor._mp_context.get_start_method() == "fork":
                module.ProcessPoolExecutor.submit(executor, int)


def _reported_workers(executor: Executor) -> int | None:
    size = getattr(executor, "_max_workers", None)  # the standard pools, loky and mpi4py
    if isinstance(size, int):
        return size
    with contextlib.suppress(Exception):  # not Dask, or its scheduler is not answering
        return sum(executor._client.nthreads().values())  # type: ignore[attr-defined]
    return None
