"""Sums without rounding, so that the way in which their terms are batched cannot show.

A sum of floats is held as an *expansion* [column, part]: a few floats per column whose exact total
is the exact total of the terms. Parts are peeled off with the error-free extraction of Rump, Ogita
and Oishi (Accurate floating-point summation, 2008). Unlike one fixed-point scale, this keeps the
relative accuracy of tiny values, such as a projector on many qubits.

The weighted sums of saves can be whole density matrices, so `Total` keeps them in integers.
"""

import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

_SHORT = 12  # an expansion of so many parts is not worth shortening
_SPLITTER = 2.0**27 + 1  # cuts a float into halves of 26 bits
# A *limb* is one digit of a sum in base 2**24. An int64 has room to add 2**39 of them.
_LIMB_BITS = 24
# An array of more than `_LONG` entries keeps only the `_LONG_LIMBS` most significant limbs.
_LONG = 1024
_LONG_LIMBS = 4
_DICT_BITS = 128


def expansion(terms: np.ndarray) -> np.ndarray:
    """Return a short expansion of terms [column, term]. A column that is not finite gives NaN."""
    if terms.shape[1] <= _SHORT:
        return np.array(terms, dtype=float)
    rest = np.array(terms, dtype=float, order="C")
    headroom = terms.shape[1].bit_length() + 1
    peak = np.abs(rest).max(axis=1)
    parts = np.zeros((len(rest), 1))
    broken = ~(peak < 1e290)
    if broken.any():
        parts[broken] = np.nan
        rest[broken] = peak[broken] = 0
    found = [parts]
    while peak.any():
        # Adding and removing a large power of two rounds to a grid on which sums are exact.
        grid = np.ldexp(1.0, np.frexp(peak)[1] + headroom)[:, None]
        head = rest + grid
        head -= grid
        rest -= head
        found.append(head.sum(axis=1, keepdims=True))
        peak = np.abs(rest, out=head).max(axis=1)
    return np.concatenate(found, axis=1)


def add(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the expansion of the sum of two."""
    return expansion(np.concatenate([left, right], axis=1))


def rounded(parts: np.ndarray) -> list[float]:
    """Return the float nearest to each column's total."""
    return [math.fsum(column) for column in parts.tolist()]


@dataclass(frozen=True)
class Moments:
    """How many samples there were, and the expansions of their sum and their sum of squares."""

    count: int
    total: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Moments":
        """Sum samples [sample, column]."""
        x = np.ascontiguousarray(samples.T, dtype=float)
        # Dekker's split: the products of halves are exact, and give each square's rounding error.
        scaled = x * _SPLITTER
        high = scaled - (scaled - x)
        low = x - high
        square = x * x
        error = ((high * high - square) + 2 * high * low) + low * low
        return cls(len(samples), expansion(x), add(expansion(square), expansion(error)))

    def __add__(self, other: "Moments") -> "Moments":
        total, squares = add(self.total, other.total), add(self.squares, other.squares)
        return Moments(self.count + other.count, total, squares)

    def mean_and_stderr(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's mean and its standard error, which is NaN for one sample."""
        columns = zip(self.total.tolist(), self.squares.tolist(), strict=True)
        pairs = np.array([_statistics(self.count, *column) for column in columns]).reshape(-1, 2)
        return pairs[:, 0].copy(), pairs[:, 1].copy()


def _statistics(count: int, total: list[float], squares: list[float]) -> tuple[float, float]:
    try:
        (sum1, scale1), (sum2, scale2) = _ratio(total), _ratio(squares)
    except (ValueError, OverflowError):  # NaN or infinity
        return sum(total) / count, math.nan
    mean = sum1 / (scale1 * count)
    if count == 1:
        return mean, math.nan
    spread = max(0, count * sum2 * scale1 * scale1 - sum1 * sum1 * scale2)
    return mean, math.sqrt(spread / (scale1 * scale1 * scale2 * count * count * (count - 1)))


def _ratio(parts: list[float]) -> tuple[int, int]:
    """Return the exact total as a numerator over a power of two."""
    ratios = [part.as_integer_ratio() for part in parts if part]
    denominator = max([bottom for _, bottom in ratios], default=1)
    return sum([top * (denominator // bottom) for top, bottom in ratios]), denominator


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
