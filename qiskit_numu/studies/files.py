"""Writes a study's files, without harm to what is at the path or to a spreadsheet's user."""

import contextlib
import csv
import io
import os
import re
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

# What a spreadsheet may take for a formula. Leading apostrophes count, so that ours can be undone.
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠\t\r]")
_DESCRIPTORS = re.compile(r"/dev/fd|/proc/.+/fd")


def write_table(path: PathLike, rows: Iterable[Iterable[Any]]) -> None:
    """Write rows as CSV in UTF-8, with an apostrophe before text that looks like a formula."""
    write_file(path, "".join(map(_line, rows)).encode())


def _line(row: Iterable[Any]) -> str:
    line = io.StringIO()
    cells = [f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row]
    csv.writer(line, lineterminator="\r\n").writerow(cells)  # so that it quotes both characters
    return line.getvalue().removesuffix("\r\n") + "\n"


def write_file(path: PathLike, content: bytes) -> None:
    """Write through links, and into a pipe or device. Replace a file once the new one is whole."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the path of a file.")
    try:
        old = target.stat()
    except FileNotFoundError:
        old = None
    if old is None or (stat.S_ISREG(old.st_mode) and not _is_descriptor(target)):
        _replace(target.resolve(), content, old)
    else:
        with target.open("ab") as stream:
            stream.write(content)


def _is_descriptor(path: Path) -> bool:
    """Return whether a path stands for a file that is open already, as /dev/stdout does."""
    while not _DESCRIPTORS.fullmatch(path.parent.resolve().as_posix()):
        if not path.is_symlink():
            return False
        path = path.parent / path.readlink()
    return True


def _replace(target: Path, content: bytes, old: os.stat_result | None) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{os.urandom(8).hex()}.tmp")
    mode = 0o666 if old is None else 0o600  # private until it has the old file's mode
    try:
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _inherit(scratch, old)
        _move(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _move(source: Path, target: Path) -> None:
    """Windows neither replaces nor removes a read-only file, so there both are made writable."""
    mode = stat.S_IMODE(source.stat().st_mode)
    try:
        os.replace(source, target)
    except PermissionError:
        if mode & stat.S_IWUSR:
            raise
        source.chmod(mode | stat.S_IWUSR)
        target.chmod(mode | stat.S_IWUSR)
        try:
            os.replace(source, target)
        finally:
            target.chmod(mode)


def _inherit(path: Path, old: os.stat_result) -> None:
    """Give a file the group, owner and mode of an old one, as far as the system allows."""
    for owner, group in [(-1, old.st_gid), (old.st_uid, -1)] if hasattr(os, "chown") else []:
        with contextlib.suppress(OSError):
            os.chown(path, owner, group)
    with contextlib.suppress(OSError):  # some file systems have no modes
        path.chmod(stat.S_IMODE(old.st_mode))
