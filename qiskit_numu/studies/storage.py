"""The files of a study: a saved sweep, its CSV table, and the seed of a checkpoint folder.

A saved sweep is NumPy's `.npz` with a JSON header and no pickle. Its arrays are named by the index
of their point, as in "3.capped". Every file goes through `write_file`, so that a failed write
leaves the old file whole, and a new file keeps the old one's permissions.
"""

import contextlib
import csv
import io
import json
import os
import re
import stat
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from qiskit_numu.studies.point import AXES, SweepPoint, coordinates
from qiskit_numu.version import VERSION

PathLike: TypeAlias = str | os.PathLike[str]

FORMAT = 1
_KIND = "qiskit-numu sweep"
_GROUPS = ("samples", "errors", "profiles")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, TypeError, ValueError)
# Text that a spreadsheet may take for a formula. It also matches after leading apostrophes, so that
# a reader can always remove the one apostrophe that `write_table` adds.
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠\t\r]")
_DESCRIPTORS = re.compile(r"/dev/fd|/proc/.+/fd")


def write(path: PathLike, points: Sequence[SweepPoint], settings: Mapping[str, Any]) -> None:
    """Store the points and the settings of a sweep."""
    entries, arrays = [], dict[str, Any]()
    for index, point in enumerate(points):
        entry = {**coordinates(point), "seeds": point.seeds, "metadata": dict(point.metadata)}
        for group in _GROUPS:
            named = getattr(point, group)
            entry[group] = list(named)
            arrays |= {f"{index}.{group}.{k}": array for k, array in enumerate(named.values())}
        arrays[f"{index}.capped"] = point.capped
        if point.angles is not None:
            arrays[f"{index}.angles"] = point.angles
        entries.append(entry | {"has_angles": point.angles is not None})
    header = {"kind": _KIND, "format": FORMAT, "written_by": VERSION}
    text = json.dumps(header | {"settings": dict(settings), "points": entries})
    archive = io.BytesIO()
    np.savez_compressed(archive, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    write_file(path, archive.getvalue())


def read(path: PathLike) -> tuple[list[SweepPoint], dict[str, Any]]:
    """Return what `write` was given."""
    foreign = f"{path} is not a saved sweep. Give a file that SweepResult.save wrote."
    with Path(path).expanduser().open("rb") as file:
        if file.read(2) not in (b"PK", b"P", b""):
            raise ValueError(foreign)
        with _reading(path):
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            text = bytes(archive["header"]) if "header" in archive.files else b"{}"
        header = _parsed(text)
        if header.get("kind") != _KIND:
            raise ValueError(foreign)
        if header.get("format") != FORMAT:
            raise ValueError(
                f"{path} has sweep format {header.get('format')}, from qiskit-numu "
                f"{header.get('written_by')}, and this version reads format {FORMAT}. "
                "Upgrade qiskit-numu to read a newer file."
            )
        with _reading(path):
            points = [_point(archive, k, entry) for k, entry in enumerate(header["points"])]
            return points, dict(header["settings"])


def stored_seed(folder: Path, seed: int) -> int:
    """Return the seed of the first sweep that used a checkpoint folder, which may be this one."""
    path = folder / "sweep.json"
    if not path.exists():
        write_file(path, json.dumps({"kind": _KIND, "format": FORMAT, "seed": seed}).encode())
    found = _parsed(path.read_bytes())
    if (found.get("kind"), found.get("format"), type(found.get("seed"))) != (_KIND, FORMAT, int):
        raise ValueError(
            f"{path} is damaged, or belongs to another program or a newer version. It was left "
            "as it is. Choose another checkpoint folder."
        )
    return int(found["seed"])


def _parsed(text: bytes) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}


@contextlib.contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, NotImplementedError, RuntimeError) as error:  # these two for bad zip flags
        raise ValueError(
            f"{path} is damaged or incomplete ({type(error).__name__}: {error}). Copy it again, "
            "or repeat the sweep, which its checkpoint folder makes quick."
        ) from error


def _point(archive: Mapping[str, np.ndarray], index: int, entry: Mapping[str, Any]) -> SweepPoint:
    groups: dict[str, Any] = {
        group: {name: archive[f"{index}.{group}.{k}"] for k, name in enumerate(entry[group])}
        for group in _GROUPS
    }
    return SweepPoint(
        **{axis: entry[axis] for axis in AXES},
        **groups,
        seeds=tuple(entry["seeds"]),
        capped=archive[f"{index}.capped"],
        angles=archive[f"{index}.angles"] if entry["has_angles"] else None,
        metadata=entry["metadata"],
    )


def write_table(path: PathLike, rows: Iterable[Iterable[Any]]) -> None:
    """Write rows as CSV in UTF-8, with an apostrophe before text that looks like a formula."""
    write_file(path, "".join(map(_line, rows)).encode())


def _line(row: Iterable[Any]) -> str:
    line = io.StringIO()
    cells = [f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row]
    csv.writer(line, lineterminator="\r\n").writerow(cells)  # so that CR and LF are both quoted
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
    """Rename a file over another. Windows refuses read-only files, so make those writable first."""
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
