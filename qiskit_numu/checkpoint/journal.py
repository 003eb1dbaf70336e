"""An append-only file of checksummed entries, held by one job at a time.

The file starts with the line `qiskit-numu checkpoint <format>`. Each entry is the marker `NUMU`,
the payload's length (8 bytes) and its CRC-32 (4 bytes), both little-endian, and the payload. An
entry counts only if it is whole, and a reader finds the next one by its marker.
"""

import contextlib
import mmap
import os
import struct
import sys
import threading
import time
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path

from qiskit_numu.threads.forks import after_fork

FORMAT = 1
_TITLE = b"qiskit-numu checkpoint "
_FIRST_LINE = _TITLE + b"%d\n" % FORMAT
_MARKER = b"NUMU"
_ENTRY_HEAD = struct.Struct("<4sQI")
_SYNC_SECONDS = 1.0

_open: "weakref.WeakSet[Journal]" = weakref.WeakSet()


class Journal:
    """Opens and locks the file, making it if need be, and changes nothing in it.

    Raises:
        RuntimeError: if another job holds it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = open(path, "a+b", buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()
        self._synced = time.monotonic()
        self._unlock = contextlib.ExitStack()
        _open.add(self)
        if not self._claim():
            self._file.close()
            raise RuntimeError(
                f"The checkpoint {path} is in use by another job. "
                "Wait for that job or cancel it, or choose another path."
            )

    def header(self) -> bytes | None:
        """Return the first entry, or None if the file ends before that does.

        Raises:
            ValueError: if the file is something else, of another format, or damaged.
        """
        size = os.fstat(self._file.fileno()).st_size
        self._file.seek(0)
        start = self._file.read(min(size, len(_FIRST_LINE) + _ENTRY_HEAD.size))
        if not _FIRST_LINE.startswith(start[: len(_FIRST_LINE)]):
            raise ValueError(self._foreign(start))
        if len(start) < len(_FIRST_LINE) + _ENTRY_HEAD.size:
            return None
        marker, length, checksum = _ENTRY_HEAD.unpack_from(start, len(_FIRST_LINE))
        payload = self._file.read(min(length, size))
        if len(payload) == length and zlib.crc32(payload) == checksum:
            return payload
        if marker == _MARKER and len(payload) < length and _MARKER not in payload:
            return None
        raise self.damaged()

    def damaged(self) -> ValueError:
        """Return the refusal of a header that cannot be read."""
        return ValueError(
            f"The header of the checkpoint {self.path} is damaged, so there is no telling which "
            "call it belongs to. Delete it, or choose another path."
        )

    def entries(self) -> Iterator[bytes]:
        """Yield every whole entry after the header."""
        # Through a handle of its own, which does not keep the lock alive.
        with open(self.path, "rb") as file:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        with data:
            position = len(_FIRST_LINE)
            while 0 <= position <= len(data) - _ENTRY_HEAD.size:
                marker, length, checksum = _ENTRY_HEAD.unpack_from(data, position)
                start = position + _ENTRY_HEAD.size
                plausible = marker == _MARKER and length <= len(data) - start
                payload = data[start : start + length] if plausible else b""
                if payload and zlib.crc32(payload) == checksum:
                    if position > len(_FIRST_LINE):
                        yield payload
                    position = start + length
                else:
                    position = data.find(_MARKER, position + 1)

    def begin(self, header: bytes) -> None:
        """Start the file afresh."""
        if os.fstat(self._file.fileno()).st_size:
            self._file.truncate(0)
        self._write(_FIRST_LINE + _as_entry(header))

    def append(self, payload: bytes) -> None:
        """Add an entry, unless the file has been closed."""
        with self._lock:
            if not self._file.closed:
                self._write(_as_entry(payload))
                if time.monotonic() - self._synced > _SYNC_SECONDS:
                    os.fsync(self._file.fileno())
                    self._synced = time.monotonic()

    def close(self) -> None:
        """Flush the file to the disk and let go of it."""
        with self._lock:
            if not self._file.closed:
                with self._file, self._unlock:
                    os.fsync(self._file.fileno())

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def _claim(self) -> bool:
        """Take a lock that the system releases if the process dies."""
        if sys.platform == "win32":
            from filelock import FileLock, Timeout

            try:
                lock = FileLock(f"{self.path}.lock", timeout=0, thread_local=False)
                self._unlock.enter_context(lock)
            except Timeout:
                return False
        else:
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._unlock.callback(fcntl.flock, self._file, fcntl.LOCK_UN)
            except BlockingIOError:
                return False
            except OSError:
                pass  # a file system without locks; a reader skips garbled and repeated entries
        return True

    def _foreign(self, start: bytes) -> str:
        if start.startswith(_TITLE):
            found = start[len(_TITLE) :].split(b"\n")[0].decode(errors="replace")
            return (
                f"The checkpoint {self.path} has format {found}, but this version of qiskit-numu "
                f"reads format {FORMAT}. Upgrade it, or choose another path."
            )
        return f"{self.path} exists and is not a qiskit-numu checkpoint. Choose another path."


def _as_entry(payload: bytes) -> bytes:
    return _ENTRY_HEAD.pack(_MARKER, len(payload), zlib.crc32(payload)) + payload


def _let_go() -> None:
    """Keep a forked worker from holding the lock after its parent is killed."""
    for journal in list(_open):
        journal._lock = threading.Lock()
        journal._file.close()


after_fork(_let_go)
