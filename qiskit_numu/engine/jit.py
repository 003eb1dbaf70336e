"""Compiling kernels, and keeping the compiled code between processes.

A `kernel` is callable from other kernels only. It never allocates, so it is compiled without
Numba's reference counting. An entry is a kernel compiled to a C function of records: Python calls
it without the GIL, and other entries call it by address, so each compiles only when needed.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import filelock
import numba
import platformdirs
from numba.core import cgutils, event
from numba.extending import intrinsic

from qiskit_numu.engine.deferred import c_function, deferred

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "nsz"}}


def kernel(function: Function) -> Function:
    """Mark a function as compiled code."""
    return deferred(function, **_OPTIONS)


def inlined(function: Function) -> Function:
    """Mark a function as a kernel so short that a call would cost as much as its body."""
    return deferred(function, forceinline=True, **_OPTIONS)


def by_scalar(pure: Any, density: Any) -> Any:
    """Join two kernels into one: `pure` if its first argument is complex, `density` if real."""

    @intrinsic
    def either(typing: Any, *given: Any) -> Any:
        chosen = typing.resolve_value_type(density if given[0].scalar == numba.float64 else pure)
        signature = typing.resolve_function_type(chosen, given, {})

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            function = context.get_function(chosen, signature)
            context.add_linking_libs(function.libs)
            return function(builder, cgutils.unpack_tuple(builder, args[0]))

        return signature.return_type(numba.types.StarArgTuple.from_types(given)), emit

    return either


class Entry(NamedTuple):
    """A compiled function: `call` takes the addresses of its records and returns an integer."""

    call: Callable[..., int]
    address: int
    owner: object  # keeps the machine code alive


class _Announcer(event.Listener):
    """Tells the user why the first run is slow. Loading from the cache does not trigger it."""

    said = False

    def on_start(self, _: object) -> None:
        if not _Announcer.said and sys.stderr is not None:
            _Announcer.said = True
            print(
                "qiskit-numu: compiling kernels. This takes up to half a minute, once.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, _: object) -> None:
        """Numba requires this method of a listener."""


_entries: dict[tuple[Any, ...], Entry] = {}
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a compilation in progress
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def entry(function: Callable[..., int], *records: Any) -> Entry:
    """Load or compile a plain function whose parameters have the given record types."""
    key = (function, *records)
    if key not in _entries:
        with _lock:
            if key not in _entries:
                _entries[key] = _build(function, records)
    return _entries[key]


def _build(function: Callable[..., int], records: tuple[Any, ...]) -> Entry:
    with _cache() as cached, event.install_listener("numba:compile", _Announcer()):
        compiled = c_function(function, numba.int64(*records), cached, **_OPTIONS)
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * len(records))
    return Entry(prototype(compiled.address), compiled.address, compiled)


@contextlib.contextmanager
def _cache() -> Iterator[bool]:
    """Point Numba at our cache, and have other processes wait instead of compiling as well."""
    folder = _cache_folder()
    if folder is None:
        yield False
        return
    with filelock.FileLock(folder / "lock"):
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            yield True
        finally:
            numba.config.CACHE_DIR = before


@functools.cache
def _cache_folder() -> Path | None:
    """Find a writable folder named after the sources: Numba misses edits to a kernel's callees."""
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    for base in _cache_bases():
        folder = base / f"kernels-{digest.hexdigest()[:16]}"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _cache_bases() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / "qiskit-numu"
    yield Path(__file__).parent / "__pycache__"
    yield platformdirs.user_cache_path("qiskit-numu")
    if hasattr(os, "getuid"):  # the cache holds code, so only a private folder will do
        with contextlib.suppress(OSError):
            private = Path(tempfile.gettempdir()) / f"qiskit-numu-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield private
