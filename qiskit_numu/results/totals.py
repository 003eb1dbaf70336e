"""Weighted sums for saves, kept in integers so that the order of the terms changes no bit."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

# A *limb* is one digit of a sum in base 2**24. An int64 has room to add 2**39 of them.
_LIMB_BITS = 24
# An array of more than `_LONG` entries keeps only the `_LONG_LIMBS` most significant limbs.
_LONG = 1024
_LONG_LIMBS = 4
_DICT_BITS = 128


@dataclass
class Total:
    """The sum of real arrays of one shape, or of dictionaries of probabilities.

    Attributes:
        count: how many trajectories have contributed.
        weight: the sum of the weights: the count, or the probabilities of an exact run's branches.
        limbs: the sum of arrays is Σ_k limbs[k] · 2^(24 k).
        entries: the sum of dictionaries, in units of 2^−128.
    """

    count: int = 0
    weight: Fraction = Fraction(0)
    limbs: dict[int, np.ndarray] = field(default_factory=dict)
    entries: dict[int, int] = field(default_factory=dict)

    def add(
        self, value: np.ndarray | dict[int, float], count: int, probability: float | None
    ) -> None:
        """Adds the value of so many trajectories, or of a branch with its probability."""
        scale, times = (1.0, count) if probability is None else (probability, 1)
        self.count += count
        self.weight += Fraction(scale) * times
        if isinstance(value, dict):
            for key, chance in value.items():
                units = int(math.ldexp(chance * scale, _DICT_BITS))
                self.entries[key] = self.entries.get(key, 0) + times * units
            return
        rest = value * scale
        largest = float(np.abs(rest).max(initial=0))
        if not math.isfinite(largest):
            raise ValueError("A saved value is NaN or infinite.")
        place = math.frexp(largest)[1] // _LIMB_BITS
        lowest = place + 1 - _LONG_LIMBS if rest.size > _LONG else None
        while True:
            digits = np.trunc(np.ldexp(rest, -_LIMB_BITS * place))
            self._add_limb(place, times * digits.astype(np.int64))
            rest -= np.ldexp(digits, _LIMB_BITS * place)
            if place == lowest or not rest.any():
                return
            place -= 1

    def merge(self, other: "Total") -> None:
        """Adds another sum, and leaves it unchanged."""
        self.count += other.count
        self.weight += other.weight
        for place, limb in other.limbs.items():
            self._add_limb(place, limb)
        for key, units in other.entries.items():
            self.entries[key] = self.entries.get(key, 0) + units

    def mean(self) -> np.ndarray | dict[int, float]:
        """The weighted average."""
        weight = float(self.weight)
        if self.limbs:
            parts = (np.ldexp(self.limbs[k], _LIMB_BITS * k) for k in sorted(self.limbs))
            return np.asarray(sum(parts)) / weight
        return {k: math.ldexp(self.entries[k], -_DICT_BITS) / weight for k in sorted(self.entries)}

    def _add_limb(self, place: int, limb: np.ndarray) -> None:
        self.limbs[place] = self.limbs[place] + limb if place in self.limbs else limb
