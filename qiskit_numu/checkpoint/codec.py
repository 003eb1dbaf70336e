"""A finished batch as bytes: a line of JSON, then the raw arrays that it lists. No pickle."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.results.histogram import ShotCounts
from qiskit_numu.results.outcome import RunMetadata
from qiskit_numu.results.sums import Moments
from qiskit_numu.results.tally import RECORDS, Tally

_NUMBERS = ("first", "size", "shots", "rows", "max_bond_dimension")
_METADATA = {
    "method": str,
    "unraveling": str,
    "substitutes": tuple,
    "num_snapshots": int,
    "num_observables": int,
    "deterministic": bool,
    "follows_all_branches": bool,
    "is_density": bool,
    "parts": int,
    "variant": int,
    "reason": str,
    "is_dense_form": bool,
    "distance": float,
    "biases": tuple,
    "cap": int,
    "affordable": int,
}
_STORED_AS = {"follows_all_branches": "exact", "is_dense_form": "is_unsplit"}
_EARLIEST_DENSITY = "mpdo"  # the earliest entries lack `is_density`, which was true of this alone
_SAVE = "save:"


class Stored(NamedTuple):
    """A batch of the job's experiment number `experiment`. Its metadata lacks the saves."""

    experiment: int
    metadata: RunMetadata
    tally: Tally


def encode(stored: Stored) -> bytes:
    """Return the journal's entry for a single batch."""
    experiment, metadata, tally = stored
    fields: dict[str, Any] = {"experiment": experiment}
    fields |= {name: int(getattr(tally, name)) for name in _NUMBERS}
    fields |= {_STORED_AS.get(k, k): kind(getattr(metadata, k)) for k, kind in _METADATA.items()}
    arrays: dict[str, Any] = {"truncation": tally.truncation}
    arrays["qubit_order"] = np.asarray(metadata.qubit_order)
    arrays |= {name: tally.joined(name) for name in tally.records}
    if tally.values is not None:
        fields["samples"] = tally.values.count
        arrays |= {"sums": tally.values.total, "squares": tally.values.squares}
    if metadata.parts:
        arrays["sums"] = tally.totals
    if tally.histograms:
        arrays["outcomes"], arrays["counts"] = ShotCounts.join(tally.histograms)
    fields["has_saves"] = tally.saves is not None
    if tally.saves is not None:
        arrays |= {_SAVE + name: array for name, array in tally.saves.to_arrays().items()}
    fields["arrays"] = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    return b"".join([json.dumps(fields).encode(), b"\n", *(a.tobytes() for a in arrays.values())])


def decode(payload: bytes) -> Stored:
    """Return the batch that `encode` was given."""
    offset = payload.index(b"\n") + 1
    fields = json.loads(payload[:offset])
    arrays = {}
    for name, dtype, shape in fields["arrays"]:
        array = np.frombuffer(payload, dtype, math.prod(shape), offset)  # refuses object arrays
        arrays[name] = array.reshape(shape).copy()
        offset += array.nbytes
    tally = Tally(truncation=arrays["truncation"], **{name: fields[name] for name in _NUMBERS})
    tally.records = {name: [arrays[name]] for name in RECORDS if name in arrays}
    if fields.get("parts"):
        tally.totals = arrays["sums"]
    elif "sums" in arrays:
        tally.values = Moments(fields["samples"], arrays["sums"], arrays["squares"])
    if "counts" in arrays:
        tally.histograms.append(ShotCounts(arrays["outcomes"], arrays["counts"]))
    if fields["has_saves"]:
        from qiskit_numu.results.saves import SaveCollector

        saved = {name[len(_SAVE) :]: a for name, a in arrays.items() if name.startswith(_SAVE)}
        tally.saves = SaveCollector.from_arrays(saved)
    fields.setdefault("is_density", fields["method"] == _EARLIEST_DENSITY)
    fields |= {name: fields[key] for name, key in _STORED_AS.items() if key in fields}
    known = {name: kind(fields[name]) for name, kind in _METADATA.items() if name in fields}
    metadata = RunMetadata(qubit_order=arrays["qubit_order"], **known)
    return Stored(fields["experiment"], metadata, tally)
