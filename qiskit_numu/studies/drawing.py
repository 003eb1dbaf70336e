"""What the plots share: axes, names, styles, and curves with an untrusted end."""

import itertools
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
    """A colour for each unraveling, in a shade and with a marker for each noise and cap.

    The markers of different curves fall on different layers, so equal curves all show.
    """
    names = dict.fromkeys(point.unraveling for point in points if point.unraveling not in COLOURS)
    colours = COLOURS | dict(zip(names, itertools.cycle(_OTHER_COLOURS)))
    found = []
    for index, point in enumerate(points):
        kin = [other for other in points if other.unraveling == point.unraveling]
        shades = np.linspace(_LIGHTEST, _DARKEST, len(kin)) if len(kin) > 1 else [0.0]
        place = next(k for k, other in enumerate(kin) if other is point)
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


def draw_curve(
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
    """Label the axes and add a legend if need be: beside them, if the figure makes room."""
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
