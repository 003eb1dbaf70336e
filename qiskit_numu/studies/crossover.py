"""The noise rate at which χ_eff / L turns from growing to falling.

χ_eff is the mean effective Schmidt rank at the central bonds, and L is the depth. At each rate,
χ_eff ∝ L^b is fitted by least squares in the logarithms. The crossover is the rate at which b = 1,
and its uncertainty comes from a bootstrap over the circuits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_numu.studies.point import SweepPoint, series, window
from qiskit_numu.studies.statistics import Estimate

_RESAMPLES = 1000
_ONE_SIGMA = (0.1587, 0.8413)
_FEWEST_LAYERS = 3
_FEWEST_SAMPLES = 5  # resampling fewer can make the interval look far too narrow


@dataclass(frozen=True, eq=False)
class Crossover:
    """The rate at which χ_eff grows in proportion to the depth L, so that χ_eff / L is flat.

    The uncertainty is that of sampling alone. The estimate also moves with the layers fitted,
    the width of the circuits and the spacing of the rates. `str` gives a one-line verdict.

    Attributes:
        rate: where the exponent falls through 1, interpolated between two rates. NaN if the
            rates do not bracket that.
        stderr: half the width of `interval`; infinite if that is open, NaN if `rate` is.
        interval: the central 68% of the estimates when the circuits are resampled. An end is
            infinite if it lies outside the rates swept.
        rates: those swept, in ascending order.
        exponents: for each rate, the b of a fit of χ_eff ∝ L^b.
        exponent_stderr: their standard errors.
        layers: the first and last layer fitted.
        converged: whether the curves that decide the estimate are trusted over those layers. A
            bond cap flattens a growing curve, and so puts the crossover too low.
    """

    rate: float
    stderr: float
    interval: tuple[float, float]
    rates: np.ndarray
    exponents: np.ndarray
    exponent_stderr: np.ndarray
    layers: tuple[int, int]
    converged: bool

    @property
    def bracketed(self) -> bool:
        """Whether the crossover lies between two of the rates."""
        return not math.isnan(self.rate)

    def __str__(self) -> str:
        if not self.bracketed:
            above = self.exponents[-1] >= 1
            side = f"above {self.rates[-1]:g}" if above else f"below {self.rates[0]:g}"
            verdict = f"not bracketed: {side}"
        elif math.isinf(self.stderr):
            verdict = f"{self.rate:.3g}, but the rates do not bracket its uncertainty"
        else:
            verdict = str(Estimate(self.rate, self.stderr))
        caveat = "" if self.converged else ", not converged in the bond cap"
        return f"{verdict} (layers {self.layers[0]} to {self.layers[1]}{caveat})"


def estimate(
    points: Sequence[SweepPoint], trusted: Sequence[int], layers: tuple[int, int] | None
) -> Crossover:
    """Return the crossover of points in ascending order of rate, with their trusted depths."""
    if len(points) < 2:
        raise ValueError("A crossover needs at least two rates. Sweep more of them.")
    depth = points[0].depth
    chosen = window((max(1, depth // 2), depth) if layers is None else layers, depth)
    fitted = np.arange(1, depth + 1)[chosen]
    if len(fitted) < _FEWEST_LAYERS:
        raise ValueError(f"A crossover needs at least {_FEWEST_LAYERS} layers to fit.")
    rates = np.array([point.rate for point in points])
    ranks = np.stack([series(point, "effective_rank")[:, chosen] for point in points])
    count = ranks.shape[1]
    if count < _FEWEST_SAMPLES:
        raise ValueError(
            f"A crossover's uncertainty needs at least {_FEWEST_SAMPLES} circuits, or as many "
            f"trajectories of a single one, but there are {count}. Sweep 20 or more."
        )
    exponents = _exponents(ranks.mean(axis=1), fitted)
    # All rates ran the same circuits, so one draw of circuits serves them all.
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    resampled = _exponents(draws / count @ ranks, fitted).T
    crossings = [_crossing(rates, row) for row in resampled]
    low, high = map(float, np.quantile(crossings, _ONE_SIGMA, method="nearest"))
    rate = _crossing(rates, exponents)
    # Truncation only flattens, so a curve that grows in spite of it still bounds the crossover.
    deciding = max(0, int(np.searchsorted(rates, rate, side="right")) - 1)
    found = math.isfinite(rate)
    closed = math.isfinite(low) and math.isfinite(high)
    return Crossover(
        rate=rate if found else math.nan,
        stderr=((high - low) / 2 if closed else math.inf) if found else math.nan,
        interval=(low, high),
        rates=rates,
        exponents=exponents,
        exponent_stderr=resampled.std(axis=0) * math.sqrt(count / (count - 1)),
        layers=(int(fitted[0]), int(fitted[-1])),
        converged=bool(rate == math.inf or min(trusted[deciding:]) >= fitted[-1]),
    )


def _exponents(ranks: np.ndarray, layers: np.ndarray) -> np.ndarray:
    """The least-squares slope of log χ_eff against log L, along the last axis."""
    x = np.log(layers) - np.log(layers).mean()
    return np.log(ranks) @ x / (x @ x)


def _crossing(rates: np.ndarray, exponents: np.ndarray) -> float:
    """The highest rate at which the exponent falls through 1; ±inf if it lies outside."""
    growing = np.flatnonzero(exponents >= 1)
    if not len(growing):
        return -math.inf
    k = growing[-1]
    if k == len(rates) - 1:
        return math.inf
    share = (exponents[k] - 1) / (exponents[k] - exponents[k + 1])
    return float(rates[k] + share * (rates[k + 1] - rates[k]))
