"""The rates above which trajectories stay simulable, and how their estimates move with size."""

from qiskit_numu import studies
from tests.benchmarks.reproduction.workbench import DAMPING, FLIP, Row, panels

_MIXED_DAMPING, _MIXED_FLIP = (0.15, 0.18, 0.2, 0.22, 0.24), (0.04, 0.05, 0.06, 0.07)
# For each channel and unraveling: the rates swept, and the paper's crossover.
_CURVES = {
    (DAMPING, "naive"): ((0.24, 0.3, 0.36, 0.42), "above 0.24"),
    (DAMPING, "rotated"): (_MIXED_DAMPING, "about 0.20"),
    (DAMPING, "numu"): (_MIXED_DAMPING, "about 0.20"),
    (DAMPING, "lookahead"): ((0.12, 0.14, 0.16, 0.18, 0.2), ""),
    (FLIP, "projective"): ((0.07, 0.08, 0.09, 0.1, 0.12, 0.14), "about 0.09"),
    (FLIP, "rotated"): (_MIXED_FLIP, "about 0.06"),
    (FLIP, "numu"): (_MIXED_FLIP, "about 0.06"),
}
_WIDE_RATES = {
    (DAMPING, "numu"): (0.18, 0.2, 0.22),
    (FLIP, "numu"): (0.05, 0.06, 0.07),
    (DAMPING, "lookahead"): (0.14, 0.16, 0.18),
}
_SHARED_RATE = 0.18


def crossover(bench):
    """Every crossover, on a small circuit."""
    sweeps = [
        bench.sweep("crossover", channel, rates, unravelings=name)
        for (channel, name), (rates, _) in _CURVES.items()
    ]
    result, size = bench.keep("crossover", *sweeps), bench.size("crossover")
    layers = (2 * size.depth // 5, size.depth)
    figure, axes = panels(1, 2, 6.5)
    for ax, channel in zip(axes, (DAMPING, FLIP), strict=True):
        studies.plot_crossover(result, layers, ax=ax, channel=channel)
    bench.save(figure, "crossover", size)
    rows = []
    for (channel, name), (_, paper) in _CURVES.items():
        fit = result.crossover(layers, channel=channel, unraveling=name)
        rows.append(Row(f"Crossover rate of {name}, {channel}", paper, str(fit)))
    return rows


def wide(bench):
    """NUMU and lookahead on a larger circuit, fitted over ever deeper layers."""
    sweeps = [
        bench.sweep("wide", channel, rates, unravelings=name)
        for (channel, name), rates in _WIDE_RATES.items()
    ]
    result, size = bench.keep("wide", *sweeps), bench.size("wide")
    figure, ax = panels(1, 1, 7.0)
    studies.plot_scaling(result, ax=ax, channel=DAMPING, rate=_SHARED_RATE)
    ax.set_yscale("linear")  # the two curves span less than a decade
    bench.save(figure, "scaling", size)
    rows, middle = [], max(5 * size.depth // 7, 5)
    for channel, name in _WIDE_RATES:
        for layers in ((2 * middle // 5, middle), (size.depth // 2, size.depth)):
            fit = result.crossover(layers, channel=channel, unraveling=name)
            exponents = map(studies.Estimate, fit.exponents, fit.exponent_stderr)
            each = "; ".join(f"{b} at {p:g}" for p, b in zip(fit.rates, exponents, strict=True))
            claim = f"Crossover rate of {name}, {channel}, {size.qubits} qubits"
            rows.append(Row(claim, _CURVES[channel, name][1], f"{fit}. Exponents: {each}"))
    return rows
