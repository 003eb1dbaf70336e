"""Counts of packed shots: uint8 [shot, byte], where clbit i is bit i % 8 of byte i // 8."""

from typing import NamedTuple

import numpy as np


class ShotCounts(NamedTuple):
    """The distinct shots, in increasing order of value, and how often each occurred."""

    bits: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, bits: np.ndarray) -> "ShotCounts":
        """Count some shots."""
        keys, counts = np.unique(_keys(bits), return_counts=True)
        return cls(_bits(keys, bits.shape[1]), counts)

    @classmethod
    def join(cls, parts: "list[ShotCounts]") -> "ShotCounts":
        """Add histograms up."""
        bits, counts = map(np.concatenate, zip(*parts, strict=True))
        keys, places = np.unique(_keys(bits), return_inverse=True)
        return cls(_bits(keys, bits.shape[1]), np.bincount(places, counts).astype(counts.dtype))


def hex_strings(bits: np.ndarray) -> list[str]:
    """Return each shot as Qiskit's unpadded `0x…` string."""
    keys = _keys(bits)
    if bits.shape[1] <= 8:
        return list(map(hex, keys.tolist()))
    return list(map(hex, map(int.from_bytes, keys.tolist())))


def _keys(bits: np.ndarray) -> np.ndarray:
    """Return one sortable scalar per shot: an integer if it fits, else big-endian bytes."""
    shots, width = bits.shape
    if width > 8:
        return np.ascontiguousarray(bits[:, ::-1]).view(f"V{width}")[:, 0]
    padded = np.zeros((shots, 8), np.uint8)
    padded[:, :width] = bits
    return padded.view("<u8")[:, 0]


def _bits(keys: np.ndarray, width: int) -> np.ndarray:
    rows = keys.view(np.uint8).reshape(len(keys), keys.itemsize)
    return rows[:, ::-1] if width > 8 else rows[:, :width]
