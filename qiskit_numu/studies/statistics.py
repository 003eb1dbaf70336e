"""Means, ratios and histograms with standard errors. The first axis holds independent samples."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A number and its standard error, which is NaN if there was only one sample."""

    value: float
    stderr: float

    def __str__(self) -> str:
        if not 0 < self.stderr < math.inf:
            return f"{self.value:.4g}"
        digits = max(0, 1 - math.floor(math.log10(self.stderr)))
        return f"{self.value:.{digits}f} ± {self.stderr:.{digits}f}"


@dataclass(frozen=True, eq=False)
class Curve:
    """A quantity against depth.

    Attributes:
        layers: 1, 2, ... up to the depth.
        mean: the mean after each layer.
        stderr: its standard error. The errors of neighbouring layers are correlated.
    """

    layers: np.ndarray
    mean: np.ndarray
    stderr: np.ndarray


@dataclass(frozen=True, eq=False)
class Histogram:
    """A probability density.

    Attributes:
        edges: those of the bins, one more than there are bins.
        density: the share of all the values that lies in each bin, over the bin's width.
        stderr: its standard error, from the scatter between independent samples.
    """

    edges: np.ndarray
    density: np.ndarray
    stderr: np.ndarray


def mean_and_stderr(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over the first axis and its standard error, NaN for a single sample."""
    mean = samples.mean(axis=0)
    if len(samples) == 1:
        return mean, np.full_like(mean, np.nan)
    spread = (samples - samples[0]).std(axis=0, ddof=1)  # exactly 0 for equal samples
    return mean, spread / math.sqrt(len(samples))


def ratio_of_means(top: np.ndarray, bottom: np.ndarray, paired: bool) -> Estimate:
    """Return mean(top) / mean(bottom), with its error to first order."""
    (above, above_error), (below, below_error) = mean_and_stderr(top), mean_and_stderr(bottom)
    if below == 0:
        raise ValueError("The ratio is undefined, because the mean to divide by is 0.")
    ratio = above / below
    if paired:
        error = mean_and_stderr(top - ratio * bottom)[1]
    else:
        error = np.hypot(above_error, ratio * below_error)
    return Estimate(float(ratio), float(error / abs(below)))


def histogram(samples: np.ndarray, edges: np.ndarray) -> Histogram:
    """Return the density of [sample, value], in which NaN is padding."""
    rows = [row[~np.isnan(row)] for row in samples]
    counts = np.array([np.histogram(row, edges)[0] for row in rows])
    sizes = np.array([len(row) for row in rows])
    share = counts.sum(axis=0) / sizes.sum()
    error = mean_and_stderr(counts - sizes[:, None] * share)[1] / sizes.mean()
    return Histogram(edges, share / np.diff(edges), error / np.diff(edges))
