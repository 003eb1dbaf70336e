"""Two extrapolations: ZNE's to zero noise, and one to Pauli maps that are not channels.

PEC can remove more noise than there is. That leaves maps with negative weights, which cannot be
simulated. At *level* k = 0, 1, ..., each such map is followed by 1 + k times the least depolarizing
that makes it a channel. A value v(k) is then a sum of decaying exponentials in k, and the value
wanted is v(−1) = Σ_n (−1)ⁿ Δⁿv(0): Newton's series in the forward differences Δ.
"""

from collections.abc import Sequence

import numpy as np
from qiskit_mitigation.zne.extrapolation import (
    _REQUIRED_NOISE_FACTORS,
    _fit_extrapolation_models,
    _select_zne_extrapolated_result,
)

NUM_LEVELS = 5
_NEGLIGIBLE_VALUE = 1e-12  # a term whose values are all below this is 0, and is not fitted


def to_zero_depolarizing(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values [level, reading] extrapolated to level −1, and their errors.

    The last terms of the series estimate its error. The series for log v often converges faster,
    so each reading takes the partial sum, of either series, with the least error.
    """
    if len(values) == 1:
        return values[0], errors[0]
    plain = _newton(values, errors)
    with np.errstate(all="ignore"):
        logarithms, spreads = _newton(np.log(values / values[0]), errors / abs(values))
        scaled = values[0] * np.exp(logarithms)
        found = np.concatenate([plain, (scaled, abs(scaled) * np.expm1(spreads))], axis=1)
    best = np.nan_to_num(found[1], nan=np.inf).argmin(axis=0)
    value, error = found[:, best, np.arange(len(best))]
    return value, error


def _newton(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of three or more terms of the series, and the error of each sum."""
    # Row n has the weights of the levels in the n-th term.
    identity = np.eye(NUM_LEVELS)
    terms = np.array([(-1) ** n * np.diff(identity, n, axis=0)[0] for n in range(NUM_LEVELS)])
    sums, sizes = terms.cumsum(axis=0)[2:], abs(terms @ values)
    # The term before the last counts a little too, in case the last one vanishes by chance.
    return sums @ values, sizes[2:] + sizes[1:-1] / 10 + abs(sums) @ errors


def to_zero_noise(
    factors: np.ndarray,
    points: np.ndarray,
    models: Sequence[str],
    letters: str,
    readings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Fit one term as the runtime does.

    Args:
        points: the noise factors to evaluate the fits at. The first must be 0.
        readings: [3, factor], the term's values, their errors, and the deviation of one shot.

    Returns:
        The values and errors [model, point], and the model that the runtime would pick. An error
        adds in quadrature the values' errors, carried through the fit, and the residuals' scatter.
    """
    values, errors, deviations = readings
    deviations, where = np.maximum(deviations, 1e-6), np.concatenate([points, factors])
    is_zero = abs(values).max() < _NEGLIGIBLE_VALUE
    curves = np.zeros((len(models), len(where)))
    if not is_zero:
        curves = _fit_extrapolation_models(values, deviations, factors, models, where)[0]
    count, spreads = len(points), np.full((len(models), len(points)), np.inf)
    for model, curve, spread in zip(models, curves, spreads, strict=True):
        if model == "fallback":
            spread[:] = errors[factors.argmin()]
        elif np.isfinite(curve).all() and len(set(factors)) >= _REQUIRED_NOISE_FACTORS[model]:
            # Linearise the fit in its parameters: powers of the factor, times any exponential.
            size = _REQUIRED_NOISE_FACTORS[model]
            derivatives = np.vander(where / factors.max(), size)
            derivatives *= curve[:, None] if "exponential" in model and not is_zero else 1
            gains = derivatives[:count] @ np.linalg.pinv(derivatives[count:] / deviations[:, None])
            misfit = np.linalg.norm((values - curve[count:]) / deviations)
            scatter = np.linalg.norm(gains, axis=1) * misfit / max(1, len(factors) - size) ** 0.5
            spread[:] = np.hypot(abs(gains) @ (errors / deviations), scatter)
    # A fit with as many parameters as factors has no residuals, so the runtime gives it no finite
    # error. Such a fit (inf here) is chosen only if all others have failed (NaN here).
    is_exact = [len(factors) == _REQUIRED_NOISE_FACTORS[model] for model in models]
    judged = np.where(np.isinf(spreads[:, 0]), np.nan, np.where(is_exact, np.inf, spreads[:, 0]))
    chosen = _select_zne_extrapolated_result(curves[:, 0], judged, letters or "I", models)[2]
    return curves[:, :count], spreads, models.index(chosen)
