"""Digests of source files. They depend on the text alone, not on paths, times or line endings."""

import functools
import hashlib
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from qiskit_numu import version

_PACKAGE = Path(version.__file__).parent
# Ten times quicker than parsing. A false match, as in a docstring, only adds a file.
_IMPORT = re.compile(r"\n[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)")


@functools.cache
def package_digest() -> str:
    """A digest of every module of this package, as this process runs them."""
    files = (path for path in _PACKAGE.rglob("*.py") if _is_module(path.relative_to(_PACKAGE)))
    texts = {path.relative_to(_PACKAGE).as_posix(): _text(path) for path in files}
    # What was imported before an edit is unknown, and shared only with this process's forks.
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
