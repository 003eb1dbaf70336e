"""What the plots share: axes, names, styles, and curves with an untrusted end."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_numu.studies.point import AXES, SweepPoint
from qiskit_numu.studies.statistics import Histogram

_NAMES = {
    "entropy": "entropy (bits)",
    "renyi2": "second Rényi entropy (bits)",
    "effective_rank": r"effective Schmidt rank $\chi_\mathrm{eff}$",
    "bond_dimension": "bond dimension",
}
_MARKERS = "os^Dv<>Ph"
_LINES = ("-", "--", "-.")
_CYCLE_COLOURS = 10
_UNTRUSTED = "not converged"


def axes_for(ax: Any) -> Any:
    """Return the axes given, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'qiskit-numu[plot]'.") from error
    return pyplot.subplots(layout="constrained")[1]


def quantity_name(quantity: str) -> str:
    """Return the text for an axis."""
    return _NAMES.get(quantity, quantity)


def _words(point: SweepPoint) -> dict[str, str]:
    return {
        "channel": point.channel.replace("_", " "),
        "rate": f"p = {point.rate:.4g}",
        "unraveling": point.unraveling or "MPDO",
        "cap": "no cap" if point.cap is None else f"cap {point.cap}",
    }


def captions(points: Sequence[SweepPoint], axes: Sequence[str] = AXES) -> tuple[str, list[str]]:
    """Return a title of what the points share, and for each a label of what they do not."""
    words = [{axis: text for axis, text in _words(p).items() if axis in axes} for p in points]
    shared = [axis for axis in words[0] if len({own[axis] for own in words}) == 1]
    labels = [", ".join(own[axis] for axis in own if axis not in shared) for own in words]
    return ", ".join(words[0][axis] for axis in shared), labels


def styles(points: Sequence[SweepPoint]) -> list[dict[str, Any]]:
    """A colour for each point; or, if both vary, one for each noise and a line for the rest."""
    noises = list(dict.fromkeys((point.channel, point.rate) for point in points))
    samplers = list(dict.fromkeys((point.unraveling, point.cap) for point in points))
    found = []
    for point in points:
        noise = noises.index((point.channel, point.rate))
        sampler = samplers.index((point.unraveling, point.cap))
        index, count = (noise, len(noises)) if len(noises) > 1 else (sampler, len(samplers))
        line = _LINES[sampler % len(_LINES)] if len(noises) > 1 else "-"
        marker = _MARKERS[sampler % len(_MARKERS)]
        found.append({"color": _colour(index, count), "marker": marker, "linestyle": line})
    return found


def _colour(index: int, count: int) -> Any:
    from matplotlib import colormaps

    return f"C{index}" if count <= _CYCLE_COLOURS else colormaps["turbo"](index / (count - 1))


def draw_curve(
    ax: Any, x: np.ndarray, y: np.ndarray, error: np.ndarray, trusted: int, **style: Any
) -> None:
    """Draw the first `trusted` values with markers, and the rest dotted, in an error band."""
    colour, rest = style["color"], slice(max(0, trusted - 1), None)
    every = max(1, len(x) // 10)
    ax.plot(x[:trusted], y[:trusted], markersize=4, markevery=every, linewidth=1.5, **style)
    low, high = y - error, y + error
    ax.fill_between(x[:trusted], low[:trusted], high[:trusted], color=colour, alpha=0.2, lw=0)
    if trusted < len(x):
        ax.plot(x[rest], y[rest], ":", color=colour, linewidth=1.3)
        ax.plot(x[-1], y[-1], color=colour, marker=style["marker"], markersize=4, mfc="white")
        ax.fill_between(x[rest], low[rest], high[rest], color=colour, alpha=0.07, lw=0)
        note_untrusted(ax)


def draw_histogram(ax: Any, histogram: Histogram, trusted: bool, color: Any, label: str) -> None:
    """Draw an outline in its error band, dotted if it is not trusted."""
    edges, density, error = histogram.edges, histogram.density, histogram.stderr
    shown = np.where(density > 0, density, np.nan) if ax.get_yscale() == "log" else density
    steps = np.append(shown, shown[-1])
    band = np.append(error, error[-1])
    low = np.maximum(steps - band, steps / 4 if ax.get_yscale() == "log" else 0)
    ax.step(edges, steps, "-" if trusted else ":", where="post", color=color, label=label)
    ax.fill_between(edges, low, steps + band, step="post", color=color, alpha=0.15, lw=0)
    if not trusted:
        note_untrusted(ax)


def note_untrusted(ax: Any) -> None:
    """Explain the dotted lines in the legend, once."""
    if _UNTRUSTED not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], ":", color="0.3", label=_UNTRUSTED)


def finish(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    """Label the axes and add a legend if there is anything to put in it."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title, fontsize="medium")
    entries = zip(*ax.get_legend_handles_labels(), strict=True)
    ordered = sorted(entries, key=lambda entry: entry[1] == _UNTRUSTED)
    if ordered:
        columns = 1 + len(ordered) // 9
        ax.legend(*zip(*ordered, strict=True), fontsize="small", ncols=columns, framealpha=0.7)
    return ax


def whole_ticks(axis: Any) -> None:
    """Put ticks on whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def log_scale(ax: Any, name: str) -> None:
    """Make an axis logarithmic, with plain numbers at 1, 2 and 5 times the powers of ten."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
