"""A sweep on disk: NumPy's `.npz`, with a JSON header and no pickle."""

import contextlib
import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qiskit_numu.studies.files import PathLike, write_file
from qiskit_numu.studies.point import AXES, SweepPoint, coordinates
from qiskit_numu.version import VERSION

FORMAT = 1
_KIND = "qiskit-numu sweep"
_GROUPS = ("samples", "errors", "profiles")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, TypeError, ValueError)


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
    except (*_DAMAGE, NotImplementedError, RuntimeError) as error:  # those two: bad zip flags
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
