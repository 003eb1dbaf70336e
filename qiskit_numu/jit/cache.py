"""The cache that keeps compiled code between processes. Importing it does not load Numba.

Code is filed under a name that includes a digest of its sources (`reach_digest`). A digest depends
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
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from qiskit_numu import version

_PACKAGE = Path(version.__file__).parent
# Finds imports ten times quicker than parsing. A false match, as in a docstring, only adds a file.
_IMPORT = re.compile(r"\n[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)")
_FORMAT = b"qiskit-numu kernel 1"
_CHECKSUM_BYTES = 32
_LONGEST_WAIT_SECONDS = 60.0

_compiled_at = -math.inf  # when this process last finished compiling; infinite while it compiles


@functools.cache
def package_digest() -> str:
    """A digest of every module of this package, as this process runs them."""
    files = (path for path in _PACKAGE.rglob("*.py") if _is_module(path.relative_to(_PACKAGE)))
    texts = {path.relative_to(_PACKAGE).as_posix(): _text(path) for path in files}
    # If a file was edited after our import, the text that runs is unknown. The time of the import
    # stands in for it, so that only forks of this process have the same digest.
    return _digest({name: text or repr(version.IMPORTED_AT) for name, text in texts.items()})


def reach_digest(module: str) -> str | None:
    """A digest of a module and all that it imports, however indirectly, from its package or ours.

    Returns None if a source is missing, or was edited while this process ran.
    """
    top = module.partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None)
    roots = {_PACKAGE.name: _PACKAGE}
    if file is not None:
        path = Path(file)
        roots[top] = path.parent if path.stem == "__init__" else path.with_suffix("")

    @functools.cache
    def find(name: str) -> Path | None:
        first, *rest = name.split(".")
        if first not in roots:
            return None
        stem = roots[first].joinpath(*rest)
        return next(filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")), None)

    texts: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in texts:
            continue
        source = find(name)
        if source is None or (text := _text(source)) is None:
            return None
        texts[name] = text
        package = name if source.stem == "__init__" else name.rpartition(".")[0]
        for origin, member in _imports(text, package):
            if origin.partition(".")[0] in roots:
                waiting += [each for each in (origin, member) if find(each)][-1:]
    return _digest(texts)


def _imports(text: str, package: str) -> Iterator[tuple[str, str]]:
    """Yield ("a", "a.b") for `from a import b`, where b may be a module or just a name in a."""
    for origin, names in _IMPORT.findall(text):
        if dots := len(origin) - len(origin.lstrip(".")):
            origin = f"{package.rsplit('.', dots - 1)[0]}.{origin[dots:]}".rstrip(".")
        for name in re.findall(r"[\w.]+|\*", re.sub(r"#.*|\bas +\w+", "", names)):
            yield (origin, f"{origin}.{name}") if origin else (name, name)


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


def _digest(texts: dict[str, str]) -> str:
    digest = hashlib.sha256()
    for name, text in sorted(texts.items()):
        digest.update(f"{name}\0{text}\0".encode())
    return digest.hexdigest()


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
