"""Reduces a job over a sweep's circuits to a point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_numu.provider.records import Entanglement
from qiskit_numu.provider.result import NumuResult
from qiskit_numu.results.batch import ENTANGLEMENT_FIELDS
from qiskit_numu.studies.point import SweepPoint


def collect(
    result: NumuResult,
    place: Mapping[str, Any],
    seeds: Sequence[int],
    central: slice,
    observables: Sequence[str],
) -> SweepPoint:
    """Keep the central bonds of every trajectory, and the mean of the other bonds."""
    circuits = range(len(seeds))
    records = [result.get_entanglement(k) for k in circuits]
    depths = sorted({record.entropy.shape[1] for record in records})
    if len(depths) > 1:
        raise ValueError(f"The circuits of a family need one number of layers, but have {depths}.")
    samples, profiles, errors = {}, {}, {}
    for name in ENTANGLEMENT_FIELDS:
        arrays = [getattr(record, name) for record in records]
        samples[name] = np.stack([array[:, :, central] for array in arrays])
        profiles[name] = np.mean([array.mean(axis=0) for array in arrays], axis=0)
    if observables:
        values = [result.get_expectation_values(k, by_layer=True) for k in circuits]
        for index, name in enumerate(observables):
            samples[name] = np.stack([value.mean[None, :, index, None] for value in values])
            errors[name] = np.stack([value.stderr[:, index] for value in values])
    cap = place["cap"] or np.inf
    at_cap = np.mean([(record.bond_dimension >= cap).mean(axis=0) for record in records], axis=0)
    return SweepPoint(
        **place,
        seeds=tuple(seeds),
        samples=samples,
        errors=errors,
        profiles=profiles,
        capped=np.maximum(at_cap.mean(axis=1), at_cap[:, central].mean(axis=1)),
        angles=_angles(records),
        metadata=_metadata(result),
    )


def _angles(records: Sequence[Entanglement]) -> np.ndarray | None:
    found = [(k, record.angles) for k, record in enumerate(records) if record.angles is not None]
    longest = max((own.shape[1] for _, own in found), default=0)
    if not longest:
        return None
    angles = np.full((len(records), len(records[0].entropy), longest, 2), np.nan, np.float32)
    for k, own in found:
        angles[k, :, : own.shape[1]] = own
    return angles


def _metadata(result: NumuResult) -> dict[str, Any]:
    entries = result.results
    truncations = [result.get_truncation(k) for k in range(len(entries))]
    means = {
        name: float(np.mean([getattr(truncation, name) for truncation in truncations]))
        for name in ("fidelity_estimate", "error_bound", "discarded_weight")
    }
    return means | {
        "max_bond_dimension": max(int(t.max_bond_dimension) for t in truncations),
        "unravelings": list(dict.fromkeys(entry.metadata["unraveling"] for entry in entries)),
        "substitutes": sorted({note for e in entries for note in e.metadata["substitutes"]}),
        "seconds": float(sum(entry.time_taken for entry in entries)),
    }
