"""The figures that compare unravelings at fixed rates."""

from qiskit_numu import studies
from tests.benchmarks.reproduction.workbench import (
    BASELINE,
    DAMPING,
    FLIP,
    MIXED,
    Row,
    panels,
    reduction,
    remark,
)

RATES = {DAMPING: (0.1, 0.22, 0.28), FLIP: (0.05, 0.06, 0.08)}
_PAPERS_DEPTHS = {
    (DAMPING, 0.1): "15, 20, 20",
    (DAMPING, 0.22): "25, 70, 90",
    (FLIP, 0.05): "20, 30, 30",
    (FLIP, 0.06): "25, 100, 100",
}


def geo(bench):
    """The entropy under NUMU and under the direct minimisation, 2-GEO."""
    names, rates = ("rotated", "numu", "geo", "lookahead"), {DAMPING: 0.3, FLIP: 0.1}
    sweeps = [bench.sweep("geo", c, rate, unravelings=names) for c, rate in rates.items()]
    result, depth = bench.keep("geo", *sweeps), bench.size("geo").depth
    figure, axes = panels(1, 2)
    rows = []
    for ax, (channel, rate) in zip(axes, rates.items(), strict=True):
        studies.plot_depth(result, "entropy", ax=ax, channel=channel)
        points = result.select(channel=channel)
        ours = ", ".join(str(p.average("entropy", (depth // 2, depth))) for p in points)
        claim = f"Saturated entropy, {channel} {rate}: {', '.join(names)}"
        note = remark(result, depth, "entropy", channel=channel)
        rows.append(Row(claim, "rotated > numu > geo", ours + note))
    bench.save(figure, "geo", bench.size("geo"))
    return rows


def rank(bench):
    """χ_eff at layer 20 at the highest rates, and whether the threshold biases it."""
    sweeps = [bench.sweep("rank", c, rates[-1], unravelings=MIXED) for c, rates in RATES.items()]
    result, depth = bench.keep("rank", *sweeps), bench.size("rank").depth
    figure, axes = panels(1, 2)
    rows = []
    for ax, (channel, rates) in zip(axes, RATES.items(), strict=True):
        studies.plot_depth(result, ax=ax, channel=channel)
        for name in MIXED:
            where = {"channel": channel, "unraveling": name}
            ours = f"{result.point(**where).average()}{remark(result, depth, **where)}"
            claim = f"χ_eff of {name} at layer {depth}, {channel} {rates[-1]}"
            rows.append(Row(claim, "about 75" if name == "numu" else "", ours))
        rows.append(_threshold_check(bench, channel, rates[-1]))
    bench.save(figure, "rank", bench.size("rank"))
    return rows


def _threshold_check(bench, channel, rate):
    size = bench.size("threshold")
    loose, tight = (
        bench.sweep("threshold", channel, rate, threshold=threshold).point()
        for threshold in (size.threshold, size.threshold / 100)
    )
    claim = (
        f"χ_eff of numu at threshold {size.threshold:g} over that at {size.threshold / 100:g}, "
        f"{channel} {rate}"
    )
    return Row(claim, "", str(loose.ratio(tight, layers=(size.depth // 2, size.depth))))


def depth(bench):
    """Entropy and χ_eff against depth, and their convergence in the cap."""
    sweeps = [
        bench.sweep("depth", channel, rates, unravelings=(BASELINE[channel], *MIXED))
        for channel, rates in RATES.items()
    ]
    result, size = bench.keep("depth", *sweeps), bench.size("depth")
    figure, ax = panels(1, 1)
    studies.plot_depth(result, "entropy", ax=ax, channel=DAMPING, rate=0.22)
    bench.save(figure, "entropy", size)
    figure, axes = panels(2, 3, 3.7, 3.3, sharex=True, sharey=True)
    for row, (channel, rates) in zip(axes, RATES.items(), strict=True):
        for ax, rate in zip(row, rates, strict=True):
            studies.plot_depth(result, ax=ax, channel=channel, rate=rate)
            ax.label_outer()
    bench.save(figure, "depth", size)
    return _convergence(bench, result)


def _convergence(bench, result):
    figure, axes = panels(4, 4, 3.0, 2.5, sharex=True, sharey="row")
    rows = []
    for line, ((channel, rate), paper) in zip(axes, _PAPERS_DEPTHS.items(), strict=True):
        names, depths = (BASELINE[channel], *MIXED), []
        for ax, name in zip(line, names, strict=True):
            where = {"channel": channel, "rate": rate, "unraveling": name}
            studies.plot_convergence(result, ax=ax, **where)
            ax.set_ylabel(r"$\chi_\mathrm{eff}$")
            ax.label_outer()
            depths.append(str(result.convergence(**where).depth))
        claim = f"Converged depth, {channel} {rate}: {', '.join(names)}"
        cap = max(bench.size("depth").caps)
        rows.append(Row(claim, f"{paper} (cap 512)", f"{', '.join(depths)} (cap {cap})"))
    bench.save(figure, "convergence", bench.size("depth"))
    return rows


def gain(bench):
    """How far NUMU and lookahead lower the saturated χ_eff, and its distribution."""
    rates = {DAMPING: 0.22, FLIP: 0.06}
    names = {DAMPING: "gain", FLIP: "gain-flip"}
    sweeps = [bench.sweep(names[c], c, rate, unravelings=MIXED) for c, rate in rates.items()]
    result, size = bench.keep("gain", *sweeps), bench.size("gain")
    layers = (size.depth // 2, size.depth)
    figure, axes = panels(2, 2, height=3.4)
    rows = []
    for column, (channel, rate) in zip(axes.T, rates.items(), strict=True):
        studies.plot_depth(result, ax=column[0], channel=channel)
        studies.plot_distribution(result, layers=layers, ax=column[1], channel=channel)
        papers = ("about 25%" if channel == DAMPING else "less than for damping", "")
        for better, worse, paper in zip(MIXED[1:], MIXED[:-1], papers, strict=True):
            points = [result.point(channel=channel, unraveling=name) for name in (better, worse)]
            note = remark(result, size.depth, channel=channel, unraveling=[better, worse])
            claim = f"χ_eff of {better} below {worse}, {channel} {rate}, layers {layers[0]} to "
            rows.append(Row(f"{claim}{layers[1]}", paper, reduction(*points, layers) + note))
    bench.save(figure, "gain", f"{size}; phase flip: {bench.size('gain-flip').circuits} circuits")
    return rows
