"""Pictures of a sweep. Each takes matplotlib axes as `ax`, or makes them, and returns them.

Where a sweep has several caps, all but `plot_convergence` show the largest. Bands are one standard
error wide on each side. Whatever lies beyond a point's `trusted_depth` is dotted.
"""

from typing import Any

import numpy as np

from qiskit_numu.provider.records import Entanglement
from qiskit_numu.provider.result import NumuResult
from qiskit_numu.results.tally import ENTANGLEMENT_FIELDS
from qiskit_numu.studies import drawing
from qiskit_numu.studies.convergence import trusted_depth
from qiskit_numu.studies.point import (
    Layers,
    SweepPoint,
    coordinates,
    group_by,
    grouped,
    largest_caps,
    window,
)
from qiskit_numu.studies.result import SweepResult

_RANKS = ("effective_rank", "bond_dimension")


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
    ax = drawing.axes_for(ax)
    ax.axvline(depth, color="0.4", linestyle="--", linewidth=1, label=f"agree to layer {depth}")
    return _curves(result, points, quantity, ax)


def plot_scaling(result: SweepResult, *, ax: Any = None, **where: Any) -> Any:
    """Draw χ_eff / L against 1 / L. Towards the left, simulable curves fall and the others rise."""
    points = largest_caps(_points(result, where))
    ax = drawing.axes_for(ax)
    title, labels = drawing.captions(points)
    for point, label, style in zip(points, labels, drawing.styles(points), strict=True):
        curve, trusted = point.curve(), trusted_depth(result.points, point, "effective_rank")
        skip = min(3, point.depth // 4)  # the first layers would take up most of the width
        values = np.array([np.ones(point.depth), curve.mean, curve.stderr]) / curve.layers
        x, y, error = values[:, skip:]
        drawing.draw_curve(ax, x, y, error, max(0, trusted - skip), label=label, **style)
    drawing.log_scale(ax, "y")
    ax.set_xlim(left=0)
    return drawing.finish(ax, title, "1 / L", r"$\chi_\mathrm{eff}$ / L")


def plot_crossover(
    result: SweepResult, layers: tuple[int, int] | None = None, *, ax: Any = None, **where: Any
) -> Any:
    """Draw the exponent of χ_eff ∝ L^b against the rate, and mark where it falls through 1.

    Hollow markers are fits to curves that are not trusted over all the `layers`.
    """
    groups = group_by(largest_caps(_points(result, where)), ["rate"])
    firsts = [group[0] for group in groups]
    title, labels = drawing.captions(firsts, ["channel", "unraveling", "cap"])
    fits = [result.crossover(layers, **{**where, **coordinates(p, ["rate"])}) for p in firsts]
    ax = drawing.axes_for(ax)
    ax.axhline(1, color="0.4", linewidth=1)
    for group, fit, label, style in zip(groups, fits, labels, drawing.styles(firsts), strict=True):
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
    return drawing.finish(ax, title, "rate p", ylabel)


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
    ax = drawing.axes_for(ax)
    ax.set_yscale("log")
    title, labels = drawing.captions(points)
    for point, label, style in zip(points, labels, drawing.styles(points), strict=True):
        trusted = trusted_depth(result.points, point, quantity) >= chosen.stop
        histogram = point.distribution(quantity, layers, edges)
        drawing.draw_histogram(ax, histogram, trusted, style["color"], label)
    first, last = chosen.start + 1, chosen.stop
    when = f"layer {last}" if first == last else f"layers {first} to {last}"
    return drawing.finish(ax, title, f"{drawing.quantity_name(quantity)}, {when}", "density")


def plot_angles(
    result: SweepResult, angle: str = "theta", *, bins: int = 45, ax: Any = None, **where: Any
) -> Any:
    """Draw the histogram of the angle `"theta"` or `"phi"`, for the points that recorded it."""
    points = largest_caps(_points(result, where))
    points = [point for point in points if point.angles is not None] or points
    histograms = [point.angle_histogram(angle, bins) for point in points]
    ax = drawing.axes_for(ax)
    title, labels = drawing.captions(points)
    styles = drawing.styles(points)
    for point, histogram, label, style in zip(points, histograms, labels, styles, strict=True):
        trusted = trusted_depth(result.points, point, "entropy") == point.depth
        drawing.draw_histogram(ax, histogram, trusted, style["color"], label)
    names = ["0", "π/8", "π/4", "3π/8", "π/2"]
    names = names if angle == "theta" else ["−π/4", "−π/8", *names[:3]]
    ax.set_xticks(np.linspace(histograms[0].edges[0], histograms[0].edges[-1], 5), names)
    ax.set_ylim(bottom=0)
    return drawing.finish(ax, title, f"chosen angle {'θ' if angle == 'theta' else 'φ'}", "density")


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
        title = drawing.captions([point])[0]
    else:
        values = getattr(_entanglement(result, experiment, where), quantity).mean(axis=0)
        trusted, title = len(values), ""
    layers, bonds = values.shape
    if not bonds:
        raise ValueError("A circuit of one qubit has no bond to draw.")
    ax = drawing.axes_for(ax)
    extent = (-0.5, bonds - 0.5, 0.5, layers + 0.5)
    image = ax.imshow(values, origin="lower", aspect="auto", extent=extent, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=drawing.quantity_name(quantity))
    if trusted < layers:
        ax.axhspan(trusted + 0.5, layers + 0.5, hatch="//", fill=False, edgecolor="0.6")
        title += "\nhatched: not converged"
    drawing.whole_ticks(ax.xaxis)
    drawing.whole_ticks(ax.yaxis)
    if layers == 1:
        ax.set_yticks([1], ["final"])
    return drawing.finish(ax, title, "bond", "layer")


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
    ax = drawing.axes_for(ax)
    title, labels = drawing.captions(points)
    for point, curve, label, style in zip(
        points, curves, labels, drawing.styles(points), strict=True
    ):
        trusted = trusted_depth(result.points, point, quantity)
        x, y, error = curve.layers, curve.mean, curve.stderr
        drawing.draw_curve(ax, x, y, error, trusted, label=label, **style)
    if quantity in _RANKS:
        drawing.log_scale(ax, "y")
    drawing.whole_ticks(ax.xaxis)
    return drawing.finish(ax, title, "layer L", drawing.quantity_name(quantity))
