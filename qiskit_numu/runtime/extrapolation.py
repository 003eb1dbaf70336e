"""Two extrapolations: ZNE's to no noise, and ours to maps that are no channels."""

from collections.abc import Sequence

import numpy as np
from qiskit_mitigation.zne.extrapolation import (
    _REQUIRED_NOISE_FACTORS,
    _fit_extrapolation_models,
    _select_zne_extrapolated_result,
)

from qiskit_numu.runtime.twirls import ROUNDING

RUNGS = 5


def below_the_rungs(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values [rung, reading] continued to rung −1, and their errors.

    On rung k, a map with negative weights gets 1 + k times the depolarizing that makes it a
    channel. The value is then a sum of decaying exponentials in k, so Newton's series converges.
    Its last terms estimate its error. The series of the logarithm is often quicker.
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
    # Row n has the weights of the rungs in the n-th term.
    terms = np.array([(-1) ** n * np.diff(np.eye(RUNGS), n, axis=0)[0] for n in range(RUNGS)])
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
        The values and errors [model, point], and the model that the runtime's rule picks. An error
        is that of the values, carried through the fit, and in quadrature that from its residuals.
    """
    values, errors, deviations = readings
    deviations, where = np.maximum(deviations, 1e-6), np.concatenate([points, factors])
    is_zero = abs(values).max() < ROUNDING
    curves = np.zeros((len(models), len(where)))
    if not is_zero:
        curves = _fit_extrapolation_models(values, deviations, factors, models, where)[0]
    count, spreads = len(points), np.full((len(models), len(points)), np.inf)
    for model, curve, spread in zip(models, curves, spreads, strict=True):
        if model == "fallback":
            spread[:] = errors[factors.argmin()]
        elif np.isfinite(curve).all() and len(set(factors)) >= _REQUIRED_NOISE_FACTORS[model]:
            # The ways in which the curve can move: powers of the factor, times an exponential.
            size = _REQUIRED_NOISE_FACTORS[model]
            moves = np.vander(where / factors.max(), size)
            moves *= curve[:, None] if "exponential" in model and not is_zero else 1
            gains = moves[:count] @ np.linalg.pinv(moves[count:] / deviations[:, None])
            misfit = np.linalg.norm((values - curve[count:]) / deviations)
            scatter = np.linalg.norm(gains, axis=1) * misfit / max(1, len(factors) - size) ** 0.5
            spread[:] = np.hypot(abs(gains) @ (errors / deviations), scatter)
    # A fit with as many parameters as factors has no residuals, so the runtime gives it no finite
    # error. It is chosen only if nothing else is left, and then before a fit that failed, or NaN.
    is_exact = [len(factors) == _REQUIRED_NOISE_FACTORS[model] for model in models]
    judged = np.where(np.isinf(spreads[:, 0]), np.nan, np.where(is_exact, np.inf, spreads[:, 0]))
    chosen = _select_zne_extrapolated_result(curves[:, 0], judged, letters or "I", models)[2]
    return curves[:, :count], spreads, models.index(chosen)
