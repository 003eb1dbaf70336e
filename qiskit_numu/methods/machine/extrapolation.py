"""The cost of a whole batch, from that of its beginning."""

import math

import numpy as np

from qiskit_numu.methods.interface import Trial


def extrapolated(progress: list[tuple[float, float]], size: int) -> Trial:
    """`progress` has the trajectories' worth that was done, and its seconds, at each report.

    At the least, the rest goes at the latest rate. At the most, that rate goes on rising as it did.
    """
    done, seconds = np.transpose([(0.0, 0.0), *progress])
    spent = float(seconds[-1])
    early, middle, late = np.interp(spent * np.array([1 / 8, 1 / 2, 1]), seconds, done) / size
    if not early < middle < late:  # it is in a loop, or in one long step
        return Trial(spent, 2 * spent, math.inf)
    before, rate, rest = 3 / 8 * spent / (middle - early), spent / 2 / (late - middle), 1 - late
    growth = min(max(math.log(rate / before) * 2 / (late - early) * rest, 1e-6), 300.0)
    least = max(spent + min(rate, 2 * spent / late) * rest, 1.1 * spent)
    return Trial(spent, least, max(least, spent + rate * rest * math.expm1(growth) / growth))
