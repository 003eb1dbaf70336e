"""Sums of floats without rounding, so that the way they are batched cannot show.

A sum is held as an expansion [column, part]: a few floats per column whose exact total is the
exact total of the terms. Parts are peeled off with the error-free extraction of Rump, Ogita and
Oishi (Accurate floating-point summation, 2008). Unlike one fixed-point scale, this keeps the
relative precision of tiny values, such as a projector on many qubits.
"""

import math
from dataclasses import dataclass

import numpy as np

_SHORT = 12  # an expansion of so many parts is not worth shortening
_SPLITTER = 2.0**27 + 1  # cuts a float into halves of 26 bits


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
