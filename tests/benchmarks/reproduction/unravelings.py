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

STRONG_RATES = {DAMPING: 0.28, FLIP: 0.08}
_NEAR_CROSSOVER = 0.22  # a damping rate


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
    """χ_eff at the highest rates, on the paper's circuit. Dearer unravelings get fewer circuits."""
    rows = []
    for channel, rate in STRONG_RATES.items():
        names = ("numu", "lookahead") if channel == DAMPING else ("numu",)  # else the two are one
        result = bench.keep(
            f"rank {channel}", bench.sweep("rank", channel, rate, unravelings=names)
        )
        points = [*result, *bench.sweep("rank-rotated", channel, rate, unravelings="rotated")]
        for point in points:
            layers = (point.depth // 2, point.depth)
            claim = f"χ_eff and entropy of {point.unraveling} in layers {layers}, {channel} {rate}"
            ours = f"{point.average(layers=layers)}; {point.average('entropy', layers)}"
            ours += f" ({point.capped.max():.1%} of the bonds at the cap)"
            rows.append(Row(claim, "", ours))
        early = min(20, points[0].depth)
        claim = f"χ_eff of numu at layer {early}, {channel} {rate}"
        rows.append(Row(claim, "about 75", str(points[0].average(layers=early))))
        naive = bench.sweep("rank-naive", channel, rate, unravelings=BASELINE[channel]).point()
        layers = (naive.depth // 2, naive.depth)
        ours = ", ".join(str(naive.average(layers=each)) for each in layers)
        claim = f"χ_eff of {naive.unraveling} at layers {layers}, {channel} {rate}"
        rows += [Row(claim, "grows exponentially", ours), _threshold_check(bench, channel, rate)]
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
    """χ_eff against depth, and how far each curve can be trusted."""
    names, size = (BASELINE[DAMPING], *MIXED), bench.size("depth")
    result = bench.keep("depth", bench.sweep("depth", DAMPING, _NEAR_CROSSOVER, unravelings=names))
    figure, ax = panels(1, 1, 7.0)
    studies.plot_depth(result, ax=ax)
    bench.save(figure, "depth", size)
    depths = ", ".join(str(result.trusted_depth(unraveling=name)) for name in names)
    claim = f"Trusted depth, {DAMPING} {_NEAR_CROSSOVER}: {', '.join(names)}"
    return [Row(claim, "25, 70, 90 (cap 512)", f"{depths} (cap {max(size.caps)})")]


def gain(bench):
    """How far NUMU and lookahead lower the saturated χ_eff, and its distribution."""
    result = bench.keep("gain", bench.sweep("gain", DAMPING, _NEAR_CROSSOVER, unravelings=MIXED))
    size = bench.size("gain")
    layers = (size.depth // 2, size.depth)
    figure, ax = panels(1, 1, 7.0)
    studies.plot_distribution(result, layers=layers, ax=ax)
    bench.save(figure, "gain", size)
    rows = []
    for better, worse, paper in zip(MIXED[1:], MIXED[:-1], ("about 25%", ""), strict=True):
        points = [result.point(unraveling=name) for name in (better, worse)]
        ours = reduction(*points, layers) + remark(result, size.depth, unraveling=[better, worse])
        rows.append(Row(f"χ_eff of {better} below {worse}, damping {_NEAR_CROSSOVER}", paper, ours))
    return rows
