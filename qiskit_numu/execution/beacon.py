"""Lets a job stop an executor's processes on this machine, which executors offer no way to do."""

import contextlib
import os
import platform
import tempfile
from typing import NamedTuple


class Beacon(NamedTuple):
    """An empty temporary file that exists for as long as a job wants its batches."""

    host: str
    path: str

    @classmethod
    def light(cls) -> "Beacon | None":
        """Make one, or return None if there is nowhere to put it."""
        try:
            handle, path = tempfile.mkstemp(prefix="qiskit-numu-job-")
        except OSError:
            return None
        os.close(handle)
        return cls(platform.node(), path)

    @property
    def is_out(self) -> bool:
        """Whether the file is gone. Other machines cannot tell, and take it to be there."""
        return self.host == platform.node() and not os.path.exists(self.path)

    def put_out(self) -> None:
        """Remove the file."""
        with contextlib.suppress(OSError):
            os.remove(self.path)
