"""The cache that keeps compiled code between processes. Importing it does not load Numba.

Code is filed under a name that includes a digest of the package's sources. A digest depends
on their text alone, not on paths, times or line endings.

Each piece of code is one file: a checksum, then the code. It appears whole, by renaming, so
reading takes neither a lock nor the right to write. A file that fails its checksum is replaced, and
no fault of the file system is an error. Code that is missing is compiled by one process while the
others wait (`turn`), and the time is noted for the progress estimates (`compiling`).
"""

import contextlib
import functools
import hashlib
import math
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from qiskit_numu import version

_PACKAGE = Path(version.__file__).parent
_FORMAT = b"qiskit-numu kernel 1"
_CHECKSUM_BYTES = 32
_LONGEST_WAIT_SECONDS = 60.0

_compiled_at = -math.inf  # when this process last finished compiling; infinite while it compiles


@functools.cache
def package_digest() -> str:
    """A digest of every module of this package, as this process runs them."""
    return folder_digest(_PACKAGE)


def folder_digest(folder: Path) -> str:
    """A digest of the names and the text of all modules in a folder, however deep."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py")):
        # If a file was edited after our import, the text that runs is unknown. The time of the
        # import stands in for it, so that only forks of this process have the same digest.
        if _is_module(Path(name)):
            digest.update(f"{name}\0{_text(folder / name) or version.IMPORTED_AT}\0".encode())
    return digest.hexdigest()


def _is_module(path: Path) -> bool:
    """Tell a module from the copies that editors and notebooks leave."""
    return all(part.isidentifier() for part in path.with_suffix("").parts)


def _text(path: Path) -> str | None:
    """A file's text after a line break, unless it is unreadable or newer than our import."""
    try:
        text = path.read_text(encoding="utf-8", errors="replace")
        return None if version.IMPORTED_AT < path.stat().st_mtime <= time.time() else "\n" + text
    except OSError:
        return None


def load(name: str) -> bytes | None:
    """Return the first sound copy of what was stored under a name."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            code = content[_CHECKSUM_BYTES:]
            if content[:_CHECKSUM_BYTES] == _checksum(name, code):
                return code
    return None


def store(name: str, code: bytes) -> bool:
    """Store code in the first folder that takes it, and return whether any did."""
    for folder in _folders():
        draft = folder / f"{name}.{os.urandom(8).hex()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(name, code) + code)
            draft.replace(folder / name)
        except OSError:
            continue
        finally:
            _remove(draft)
        return True
    return False


@contextlib.contextmanager
def turn(name: str) -> Iterator[None]:
    """Wait while another process compiles this code, then have the others wait for this one.

    If the lock cannot be had, as its holder is suspended or the file system has no locks, this
    process goes on without it. Two processes then only do the same work twice.
    """
    import filelock

    with contextlib.ExitStack() as held:
        if (folder := next(filter(_is_writable, _folders()), None)) is not None:
            with contextlib.suppress(OSError, NotImplementedError):
                lock = filelock.FileLock(folder / f".{name}.lock", _LONGEST_WAIT_SECONDS)
                held.enter_context(lock)
        yield


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Mark the time in which a kernel is compiled. A process compiles one at a time."""
    global _compiled_at
    _compiled_at = math.inf
    try:
        yield
    finally:
        _compiled_at = time.monotonic()


def has_compiled_since(moment: float) -> bool:
    """Whether a kernel has been in the compiler since this `time.monotonic()`."""
    return _compiled_at > moment


def _folders() -> Iterator[Path]:
    """Yield the places of the cache, best first."""
    import numba

    if numba.config.CACHE_DIR:
        chosen = Path(numba.config.CACHE_DIR) / "qiskit-numu"
        yield chosen
        if _is_writable(chosen):
            return
    yield Path(__file__).parent / "__pycache__" / "kernels"
    import platformdirs

    with contextlib.suppress(OSError, RuntimeError, KeyError):  # a user without a home
        if (cache := platformdirs.user_cache_path("qiskit-numu")).is_absolute():
            yield cache
    if hasattr(os, "getuid"):  # the cache holds code, so only a private folder will do
        with contextlib.suppress(OSError):
            private = Path(tempfile.gettempdir()) / f"qiskit-numu-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield private


def _is_writable(folder: Path) -> bool:
    """Try a write. `tempfile` will not do: refused on Windows, it tries two billion more names."""
    probe = folder / f"probe.{os.urandom(8).hex()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(bytes(4096))  # a full disk still takes an empty file
    except OSError:
        return False
    finally:
        _remove(probe)
    return True


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(_FORMAT + name.encode() + code).digest()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
