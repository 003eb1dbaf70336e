"""The figures that scan the noise rate, and those of the MPDO."""

import numpy as np

from qiskit_numu import studies
from tests.benchmarks.reproduction.unravelings import RATES
from tests.benchmarks.reproduction.workbench import (
    BASELINE,
    DAMPING,
    FLIP,
    MIXED,
    Row,
    panels,
    remark,
)

_MIXED_RATES = {DAMPING: (0.15, 0.18, 0.2, 0.22, 0.24), FLIP: (0.04, 0.05, 0.06, 0.07)}
_OWN_RATES = {
    (DAMPING, "naive"): (0.24, 0.3, 0.36, 0.42),
    (DAMPING, "lookahead"): (0.12, 0.14, 0.16, 0.18, 0.2),
    (FLIP, "projective"): (0.07, 0.08, 0.09, 0.1, 0.12, 0.14),
}
_PAPERS_CROSSOVERS = {
    (DAMPING, "naive"): "above 0.24",
    (DAMPING, "rotated"): "about 0.20",
    (DAMPING, "numu"): "about 0.20",
    (FLIP, "projective"): "about 0.09",
    (FLIP, "rotated"): "about 0.06",
    (FLIP, "numu"): "about 0.06",
}
_ANGLE_RATES = {
    DAMPING: (0.1, 0.18, 0.2, 0.22, 0.24, 0.3),
    FLIP: (0.05, 0.08, 0.1),
}
_PAPERS_RANKS = {DAMPING: "about 40", FLIP: "about 2"}


def crossover(bench):
    """χ_eff / L against 1 / L, and the rate at which it is flat."""
    sweeps = [
        bench.sweep("crossover", channel, _OWN_RATES.get((channel, name), rates), unravelings=name)
        for channel, rates in _MIXED_RATES.items()
        for name in (BASELINE[channel], *MIXED)
    ]
    result, size = bench.keep("crossover", *sweeps), bench.size("crossover")
    layers = (2 * size.depth // 5, size.depth)
    scaling, grid = panels(2, 4, 3.0, 3.3, sharex=True, sharey="row")
    exponents, axes = panels(1, 2)
    rows = []
    for line, summary, (channel, baseline) in zip(grid, axes, BASELINE.items(), strict=True):
        studies.plot_crossover(result, layers, ax=summary, channel=channel)
        for ax, name in zip(line, (baseline, *MIXED), strict=True):
            where = {"channel": channel, "unraveling": name}
            studies.plot_scaling(result, ax=ax, **where)
            ax.label_outer()
            paper = _PAPERS_CROSSOVERS.get((channel, name), "")
            ours = str(result.crossover(layers, **where))
            rows.append(Row(f"Crossover rate of {name}, {channel}", paper, ours))
        earlier = result.crossover(
            (size.depth // 5, layers[0] + 2), **where | {"unraveling": "numu"}
        )
        rows.append(Row(f"The same for numu from earlier layers, {channel}", "", str(earlier)))
    bench.save(scaling, "scaling", size)
    bench.save(exponents, "crossover", size)
    return rows


def angles(bench):
    """The θ that NUMU chooses, rate by rate."""
    sweeps = [bench.sweep("angles", c, r, record_angles=True) for c, r in _ANGLE_RATES.items()]
    result = bench.keep("angles", *sweeps)
    figure, axes = panels(1, 2)
    studies.plot_angles(result, ax=axes[0], channel=DAMPING, rate=[0.1, 0.18, 0.22, 0.3])
    studies.plot_angles(result, ax=axes[1], channel=FLIP)
    for ax in axes:
        ax.set_ylim(top=1.35 * ax.get_ylim()[1])  # room for the legend
        ax.get_legend().set_loc("upper right")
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
    """The barrier of operator entanglement, and its convergence in the cap."""
    sweeps = []
    for channel, rates in RATES.items():
        sweeps.append(bench.sweep("mpdo", channel, rates[:-1], methods="mpdo"))
        sweeps.append(bench.sweep("mpdo-strong", channel, rates[-1], methods="mpdo"))
    result, size = bench.keep("mpdo", *sweeps), bench.size("mpdo")
    note = f"{size}; highest rates: cap {max(bench.size('mpdo-strong').caps)}"
    figure, axes = panels(2, 2, height=3.4, sharex=True)
    rows, layer = [], min(20, size.depth)
    for column, (channel, rates) in zip(axes.T, RATES.items(), strict=True):
        studies.plot_depth(result, ax=column[0], channel=channel)
        studies.plot_depth(result, "entropy", ax=column[1], channel=channel)
        where = {"channel": channel, "rate": rates[-1]}
        point, name = result.point(**where), f"{channel} {rates[-1]}"
        values = (f"{p.average(layers=layer)} at cap {p.cap}" for p in result.select(**where))
        ours = ", ".join(values) + remark(result, layer, **where)
        rows.append(Row(f"MPDO χ_eff at layer {layer}, {name}", _PAPERS_RANKS[channel], ours))
        top = int(point.curve().mean.argmax()) + 1
        ours = f"{point.average(layers=top)} at layer {top}{remark(result, top, **where)}"
        rows.append(Row(f"Top of the MPDO's barrier, {name}", "rises, then falls", ours))
    bench.save(figure, "mpdo", note)
    figure, axes = panels(4, 3, 3.7, 2.5, sharex=True)
    for k, (channel, rates) in enumerate(RATES.items()):
        for column, rate in zip(axes[2 * k : 2 * k + 2].T, rates, strict=True):
            for ax, quantity in zip(column, ("effective_rank", "entropy"), strict=True):
                studies.plot_convergence(result, quantity, ax=ax, channel=channel, rate=rate)
            column[0].set_ylabel(r"$\chi_\mathrm{eff}$")
    bench.save(figure, "mpdo-convergence", note)
    return rows
