"""Pictures of a sweep. Each takes matplotlib axes as `ax`, or makes them, and returns them.

Where a sweep has several caps, all but `plot_convergence` show the largest. Bands are one standard
error wide on each side. Whatever lies beyond a point's `trusted_depth` is dotted.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_numu.provider.records import Entanglement
from qiskit_numu.provider.result import NumuResult
from qiskit_numu.results.tally import ENTANGLEMENT_FIELDS
from qiskit_numu.studies.convergence import trusted_depth
from qiskit_numu.studies.point import (
    AXES,
    Layers,
    SweepPoint,
    coordinates,
    group_by,
    grouped,
    largest_caps,
    window,
)
from qiskit_numu.studies.result import SweepResult
from qiskit_numu.studies.statistics import Histogram

_RANKS = ("effective_rank", "bond_dimension")
_NAMES = {
    "entropy": "entropy (bits)",
    "renyi2": "second Rényi entropy (bits)",
    "effective_rank": r"effective Schmidt rank $\chi_\mathrm{eff}$",
    "bond_dimension": "bond dimension",
}
_MARKERS = "os^Dv<>Ph"
# An unraveling has its colour in every picture. The rest of the palette is for a user's own names.
COLOURS = {
    "naive": "tab:blue",
    "projective": "tab:purple",
    "rotated": "tab:orange",
    "numu": "tab:green",
    "lookahead": "tab:red",
    "geo": "tab:brown",
    None: "dimgray",  # the MPDO
}
_OTHER_COLOURS = ("tab:cyan", "tab:pink", "tab:olive", "navy", "gold", "teal")
_LIGHTEST, _DARKEST = 0.4, -0.55  # the share of white, or of black, in a shade
_UNTRUSTED = "not converged"


def plot_depth(
    result: SweepResult, quantity: str = "effective_rank", *, ax: Any = None, **where: Any
) -> Any:
    """Draw a quantity against the depth, for every point that matches `where`."""
    return _curves(result, largest_caps(_points(result, where)), quantity, ax)


def plot_convergence(
    result: SweepResult, quantity: str = "effective_rank", *, ax: Any = None, **where: Any
) -> Any:
    """Draw one curve at every cap, and mark the depth up to which doubling changes nothing."""
    points = group_by(_points(result, where), ["cap"])[0]
    depth = result.convergence(quantity, **where).depth
    ax = axes_for(ax)
    ax.axvline(depth, color="0.4", linestyle="--", linewidth=1, label=f"agree to layer {depth}")
    return _curves(result, points, quantity, ax)


def plot_scaling(result: SweepResult, *, ax: Any = None, **where: Any) -> Any:
    """Draw χ_eff / L against 1 / L. Towards the left, simulable curves fall and the others rise."""
    points = largest_caps(_points(result, where))
    ax = axes_for(ax)
    title, labels = _captions(points)
    for point, label, style in zip(points, labels, _styles(points), strict=True):
        curve, trusted = point.curve(), trusted_depth(result.points, point, "effective_rank")
        skip = min(3, point.depth // 4)  # the first layers would take up most of the width
        values = np.array([np.ones(point.depth), curve.mean, curve.stderr]) / curve.layers
        x, y, error = values[:, skip:]
        _draw_curve(ax, x, y, error, max(0, trusted - skip), label=label, **style)
    _log_scale(ax, "y")
    ax.set_xlim(left=0)
    return _finish(ax, title, "1 / L", r"$\chi_\mathrm{eff}$ / L")


def plot_crossover(
    result: SweepResult, layers: tuple[int, int] | None = None, *, ax: Any = None, **where: Any
) -> Any:
    """Draw the exponent of χ_eff ∝ L^b against the rate, and mark where it falls through 1.

    Hollow markers are fits to curves that are not trusted over all the `layers`.
    """
    groups = group_by(largest_caps(_points(result, where)), ["rate"])
    firsts = [group[0] for group in groups]
    title, labels = _captions(firsts, ["channel", "unraveling", "cap"])
    fits = [result.crossover(layers, **{**where, **coordinates(p, ["rate"])}) for p in firsts]
    ax = axes_for(ax)
    ax.axhline(1, color="0.4", linewidth=1)
    for group, fit, label, style in zip(groups, fits, labels, _styles(firsts), strict=True):
        colour, verdict = style["color"], str(fit).partition(" (")[0].partition(",")[0]
        verdict += " (open interval)" if np.isinf(fit.stderr) else ""
        ax.errorbar(fit.rates, fit.exponents, fit.exponent_stderr, color=colour, linewidth=1)
        ax.plot([], [], "o-", color=colour, label=f"{label}: {verdict}" if label else verdict)
        for point in group:
            solid = trusted_depth(result.points, point, "effective_rank") >= fit.layers[1]
            exponent = fit.exponents[np.searchsorted(fit.rates, point.rate)]
            ax.plot(point.rate, exponent, "o", color=colour, mfc=colour if solid else "white")
        if fit.bracketed:
            span = np.clip(fit.interval, fit.rates[0], fit.rates[-1])
            ax.axvspan(*span, color=colour, alpha=0.15, linewidth=0)
    ylabel = "exponent of growth, layers {} to {}".format(*fits[0].layers)
    return _finish(ax, title, "rate p", ylabel)


def plot_distribution(
    result: SweepResult,
    quantity: str = "effective_rank",
    layers: Layers = None,
    *,
    bins: int = 25,
    ax: Any = None,
    **where: Any,
) -> Any:
    """Draw the distribution over trajectories and central bonds, by default at the last layer."""
    points = largest_caps(_points(result, where))
    chosen = window(layers, points[0].depth)
    values = np.concatenate([grouped(point, quantity)[:, :, chosen].ravel() for point in points])
    edges = np.histogram_bin_edges(values, bins)
    ax = axes_for(ax)
    ax.set_yscale("log")
    title, labels = _captions(points)
    for point, label, style in zip(points, labels, _styles(points), strict=True):
        trusted = trusted_depth(result.points, point, quantity) >= chosen.stop
        histogram = point.distribution(quantity, layers, edges)
        _draw_histogram(ax, histogram, trusted, style["color"], label)
    first, last = chosen.start + 1, chosen.stop
    when = f"layer {last}" if first == last else f"layers {first} to {last}"
    return _finish(ax, title, f"{_quantity_name(quantity)}, {when}", "density")


def plot_angles(
    result: SweepResult, angle: str = "theta", *, bins: int = 45, ax: Any = None, **where: Any
) -> Any:
    """Draw the histogram of the angle `"theta"` or `"phi"`, for the points that recorded it."""
    points = largest_caps(_points(result, where))
    points = [point for point in points if point.angles is not None] or points
    histograms = [point.angle_histogram(angle, bins) for point in points]
    ax = axes_for(ax)
    title, labels = _captions(points)
    styles = _styles(points)
    for point, histogram, label, style in zip(points, histograms, labels, styles, strict=True):
        trusted = trusted_depth(result.points, point, "entropy") == point.depth
        _draw_histogram(ax, histogram, trusted, style["color"], label)
    names = ["0", "π/8", "π/4", "3π/8", "π/2"]
    names = names if angle == "theta" else ["−π/4", "−π/8", *names[:3]]
    ax.set_xticks(np.linspace(histograms[0].edges[0], histograms[0].edges[-1], 5), names)
    ax.set_ylim(bottom=0)
    return _finish(ax, title, f"chosen angle {'θ' if angle == 'theta' else 'φ'}", "density")


def plot_entanglement_map(
    result: NumuResult | Entanglement | SweepResult | SweepPoint,
    quantity: str = "entropy",
    *,
    experiment: Any = None,
    ax: Any = None,
    **where: Any,
) -> Any:
    """Draw the mean of a quantity at every bond and snapshot, as colours.

    Args:
        result: that of `backend.run`, its `Entanglement`, a sweep or one of its points. A run
            has a row for each layer if it was given `snapshots="layers"`. In a sweep, the layers
            that are not trusted are hatched.
        quantity: `"entropy"`, `"renyi2"`, `"effective_rank"` or `"bond_dimension"`.
        experiment: which one, if a run has several.
        ax: the axes to draw on.
        **where: which point, if a sweep has several.
    """
    if quantity not in ENTANGLEMENT_FIELDS:
        raise ValueError(f"Unknown quantity {quantity!r}; choose from {ENTANGLEMENT_FIELDS}.")
    if isinstance(result, SweepPoint):
        result = SweepResult([result], {})
    if isinstance(result, SweepResult):
        point = result.point(**where)
        values, trusted = point.profiles[quantity], result.trusted_depth(quantity, **where)
        title = _captions([point])[0]
    else:
        values = getattr(_entanglement(result, experiment, where), quantity).mean(axis=0)
        trusted, title = len(values), ""
    layers, bonds = values.shape
    if not bonds:
        raise ValueError("A circuit of one qubit has no bond to draw.")
    ax = axes_for(ax)
    extent = (-0.5, bonds - 0.5, 0.5, layers + 0.5)
    image = ax.imshow(values, origin="lower", aspect="auto", extent=extent, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=_quantity_name(quantity))
    if trusted < layers:
        ax.axhspan(trusted + 0.5, layers + 0.5, hatch="//", fill=False, edgecolor="0.6")
        title += "\nhatched: not converged"
    _whole_ticks(ax.xaxis)
    _whole_ticks(ax.yaxis)
    if layers == 1:
        ax.set_yticks([1], ["final"])
    return _finish(ax, title, "bond", "layer")


def _entanglement(result: Any, experiment: Any, where: dict[str, Any]) -> Entanglement:
    if where:
        raise TypeError(f"Only a sweep has points to choose by {', '.join(where)}.")
    record = result.get_entanglement(experiment) if isinstance(result, NumuResult) else result
    if isinstance(record, list):
        raise ValueError(f"There are {len(record)} experiments. Choose one, as in experiment=0.")
    if not isinstance(record, Entanglement):
        raise TypeError(
            "Give the result of a NumuBackend's job, an Entanglement, a SweepResult or a "
            f"SweepPoint, not {type(result).__name__}."
        )
    return record


def _points(result: SweepResult, where: dict[str, Any]) -> tuple[SweepPoint, ...]:
    if not isinstance(result, SweepResult):
        raise TypeError(f"This plot needs the result of a sweep, got {type(result).__name__}.")
    if not result.points:
        raise ValueError("This sweep has no finished point to draw.")
    return result.select(**where).points


def _curves(result: SweepResult, points: list[SweepPoint], quantity: str, ax: Any) -> Any:
    curves = [point.curve(quantity) for point in points]
    ax = axes_for(ax)
    title, labels = _captions(points)
    for point, curve, label, style in zip(points, curves, labels, _styles(points), strict=True):
        trusted = trusted_depth(result.points, point, quantity)
        x, y, error = curve.layers, curve.mean, curve.stderr
        _draw_curve(ax, x, y, error, trusted, label=label, **style)
    if quantity in _RANKS:
        _log_scale(ax, "y")
    _whole_ticks(ax.xaxis)
    return _finish(ax, title, "layer L", _quantity_name(quantity))


def axes_for(ax: Any) -> Any:
    """Return the axes given, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'qiskit-numu[plot]'.") from error
    return pyplot.subplots(layout="constrained")[1]


def _quantity_name(quantity: str) -> str:
    """Return the text for an axis."""
    return _NAMES.get(quantity, quantity)


def _axis_texts(point: SweepPoint) -> dict[str, str]:
    return {
        "channel": point.channel.replace("_", " "),
        "rate": f"p = {point.rate:.4g}",
        "unraveling": point.unraveling or "MPDO",
        "cap": "no cap" if point.cap is None else f"cap {point.cap}",
    }


def _captions(points: Sequence[SweepPoint], axes: Sequence[str] = AXES) -> tuple[str, list[str]]:
    """Return a title of what the points share, and for each a label of what they do not."""
    texts = [{axis: text for axis, text in _axis_texts(p).items() if axis in axes} for p in points]
    shared = [axis for axis in texts[0] if len({own[axis] for own in texts}) == 1]
    labels = [", ".join(own[axis] for axis in own if axis not in shared) for own in texts]
    return ", ".join(texts[0][axis] for axis in shared), labels


def _styles(points: Sequence[SweepPoint]) -> list[dict[str, Any]]:
    """A colour for each unraveling, in a shade and with a marker for each noise and cap.

    The markers of different curves fall on different layers, so equal curves all show.
    """
    names = dict.fromkeys(point.unraveling for point in points if point.unraveling not in COLOURS)
    colours = COLOURS | dict(zip(names, itertools.cycle(_OTHER_COLOURS)))
    found = []
    for index, point in enumerate(points):
        same_unraveling = [other for other in points if other.unraveling == point.unraveling]
        count = len(same_unraveling)
        shades = np.linspace(_LIGHTEST, _DARKEST, count) if count > 1 else [0.0]
        place = next(k for k, other in enumerate(same_unraveling) if other is point)
        every = max(point.depth // 8, min(len(points), point.depth // 2), 1)
        found.append(
            {
                "color": _shade(colours[point.unraveling], shades[place]),
                "marker": _MARKERS[index % len(_MARKERS)],
                "markevery": (index % every, every),
            }
        )
    return found


def _shade(colour: str, lightness: float) -> tuple[float, ...]:
    from matplotlib.colors import to_rgb

    return tuple((1 - abs(lightness)) * part + max(lightness, 0) for part in to_rgb(colour))


def _draw_curve(
    ax: Any, x: np.ndarray, y: np.ndarray, error: np.ndarray, trusted: int, **style: Any
) -> None:
    """Draw the first `trusted` values with markers, and the rest dotted, in an error band."""
    colour, rest = style["color"], slice(max(0, trusted - 1), None)
    ax.plot(x[:trusted], y[:trusted], markersize=4, linewidth=1.5, **style)
    low, high = y - error, y + error
    ax.fill_between(x[:trusted], low[:trusted], high[:trusted], color=colour, alpha=0.2, lw=0)
    if trusted < len(x):
        ax.plot(x[rest], y[rest], ":", color=colour, linewidth=1.3)
        ax.plot(x[-1], y[-1], color=colour, marker=style["marker"], markersize=4, mfc="white")
        ax.fill_between(x[rest], low[rest], high[rest], color=colour, alpha=0.07, lw=0)
        _note_untrusted(ax)


def _draw_histogram(ax: Any, histogram: Histogram, trusted: bool, color: Any, label: str) -> None:
    """Draw an outline in its error band, dotted if it is not trusted."""
    edges, density, error = histogram.edges, histogram.density, histogram.stderr
    shown = np.where(density > 0, density, np.nan) if ax.get_yscale() == "log" else density
    steps = np.append(shown, shown[-1])
    band = np.append(error, error[-1])
    low = np.maximum(steps - band, steps / 4 if ax.get_yscale() == "log" else 0)
    ax.step(edges, steps, "-" if trusted else ":", where="post", color=color, label=label)
    ax.fill_between(edges, low, steps + band, step="post", color=color, alpha=0.15, lw=0)
    if not trusted:
        _note_untrusted(ax)


def _note_untrusted(ax: Any) -> None:
    """Explain the dotted lines in the legend, once."""
    if _UNTRUSTED not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], ":", color="0.3", label=_UNTRUSTED)


def _finish(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    """Label the axes. Put any legend beside them if the figure has a layout engine, else inside."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title, fontsize="medium")
    entries = zip(*ax.get_legend_handles_labels(), strict=True)
    ordered = sorted(entries, key=lambda entry: entry[1] == _UNTRUSTED)
    if ordered:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        place = beside if ax.figure.get_layout_engine() else {}
        columns = 1 + len(ordered) // 16
        ax.legend(*zip(*ordered, strict=True), fontsize="small", ncols=columns, **place)
    return ax


def _whole_ticks(axis: Any) -> None:
    """Put ticks on whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _log_scale(ax: Any, name: str) -> None:
    """Make an axis logarithmic, with plain numbers at 1, 2 and 5 times the powers of ten."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
