"""The angles that NUMU chooses, and the MPDO."""

import numpy as np

from qiskit_numu import studies
from tests.benchmarks.reproduction.unravelings import STRONG_RATES
from tests.benchmarks.reproduction.workbench import DAMPING, FLIP, Row, panels, remark

_ANGLE_RATES = {
    DAMPING: (0.1, 0.18, 0.2, 0.22, 0.24, 0.3),
    FLIP: (0.05, 0.08, 0.1),
}
_PAPERS_RANKS = {DAMPING: "about 40", FLIP: "about 2"}


def angles(bench):
    """The θ that NUMU chooses, rate by rate."""
    sweeps = [bench.sweep("angles", c, r, record_angles=True) for c, r in _ANGLE_RATES.items()]
    result = bench.keep("angles", *sweeps)
    figure, axes = panels(1, 2)
    studies.plot_angles(result, ax=axes[0], channel=DAMPING, rate=[0.1, 0.18, 0.22, 0.3])
    studies.plot_angles(result, ax=axes[1], channel=FLIP)
    bench.save(figure, "angles", bench.size("angles"))
    peaks, shares = (
        "; ".join(f"{p:g}: {measure(result.point(channel=c, rate=p))}" for p in _ANGLE_RATES[c])
        for c, measure in ((DAMPING, _peak), (FLIP, _share))
    )
    claim = "Density of θ at π/4 over that at π/5 (a peak if above 1), by damping rate"
    return [
        Row(claim, "a peak appears between 0.20 and 0.22", peaks),
        Row("Share of θ between π/8 and 3π/8, by phase flip rate", "clusters at π/4", shares),
    ]


def _peak(point):
    histogram = point.angle_histogram(bins=45)
    density, stderr = histogram.density[[22, 18]], histogram.stderr[[22, 18]]
    error = np.hypot(stderr[0], stderr[1] * density[0] / density[1]) / density[1]
    return studies.Estimate(density[0] / density[1], error)


def _share(point):
    return f"{point.angle_histogram(bins=4).density[1] * np.pi / 4:.0%}"


def mpdo(bench):
    """The barrier of operator entanglement, and the small rank behind it."""
    sweeps = [bench.sweep("mpdo", c, rate, methods="mpdo") for c, rate in STRONG_RATES.items()]
    result, size = bench.keep("mpdo", *sweeps), bench.size("mpdo")
    figure, ax = panels(1, 1, 7.0)
    studies.plot_depth(result, ax=ax)
    bench.save(figure, "mpdo", size)
    rows, layer = [], min(20, size.depth)
    for channel, rate in STRONG_RATES.items():
        point = result.point(channel=channel)
        top = int(point.curve().mean.argmax()) + 1
        ours = f"{point.average(layers=layer)}, after {point.average(layers=top)} at layer {top}"
        claim = f"MPDO χ_eff at layer {layer}, {channel} {rate}"
        rows.append(
            Row(claim, _PAPERS_RANKS[channel], ours + remark(result, layer, channel=channel))
        )
    return rows
