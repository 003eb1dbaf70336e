"""The README's picture: our time on each of the 13 jobs, beside that of the best other tool."""

from matplotlib.figure import Figure

from tests.benchmarks.comparisons.agreement import PRECISION, error
from tests.benchmarks.comparisons.measuring import TIME_LIMIT
from tests.benchmarks.comparisons.sections import COUNTS, NAMES, VALUES, best_peer, rounded

OURS, THEIRS, LOSS = "#1f6fb2", "#6b6b6b", "#c0392b"
LABELS = {
    "utility_magnetisation": "Kicked Ising, 127 qubits, no noise",
    "utility_noisy": "Kicked Ising, 127 qubits",
    "long_chain": "Spin chain, 100 qubits",
    "square_lattice": "Spin lattice, 36 qubits",
    "paper_circuit": "Random circuit, 60 qubits",
    "maxcut_energy": "QAOA, 100 qubits",
    "small_vqe": "VQE, 8 qubits",
    "volume_8": "Quantum volume, 8 qubits",
    "volume_12": "Quantum volume, 12 qubits",
    "volume_18": "Quantum volume, 18 qubits",
    "surface_pauli": "Surface code, Pauli noise",
    "surface_damped": "Surface code, damping",
    "chip_counts": "Kicked Ising, 127 qubits",
}


def _verdict(ours, theirs, name):
    """A few words, and their colour."""
    ratio = theirs["seconds"] / ours["seconds"]
    if theirs.get("reference") is not None and error(theirs) > PRECISION:
        return f"{name} is still off by {error(theirs):.3f}", OURS
    if ratio < 1:
        return f"{rounded(1 / ratio)}× slower than {name}", LOSS
    return f"{rounded(ratio)}× faster than {name}", OURS


def _draw_row(ax, y, row, found):
    ours, peer = found[row.ours], best_peer(row, found)
    if peer is None:
        seconds, marker, text, colour = TIME_LIMIT, ">", f"no other answer in {TIME_LIMIT} s", OURS
    else:
        seconds, marker = found[peer]["seconds"], "o"
        text, colour = _verdict(ours, found[peer], NAMES[peer])
    ax.plot([ours["seconds"], seconds], [y, y], color="#c8c8c8", linewidth=2)
    mine = ax.plot(ours["seconds"], y, "o", color=OURS, markersize=7)
    other = ax.plot(seconds, y, marker, color=THEIRS, markerfacecolor="none", markersize=8)
    ax.text(1.02, y, text, color=colour, va="center", transform=ax.get_yaxis_transform())
    return *mine, *other


def draw(figures, path):
    figure = Figure(figsize=(8.4, 5), layout="constrained")
    axes = figure.subplots(2, sharex=True, height_ratios=[len(VALUES), len(COUNTS)])
    titles = "Expectation values, to 0.001", "Counts"
    for ax, title, rows in zip(axes, titles, (VALUES, COUNTS), strict=True):
        marks = [_draw_row(ax, y, row, figures[row.job]) for y, row in enumerate(rows)]
        ax.set_yticks(range(len(rows)), [LABELS[row.job] for row in rows])
        ax.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
        ax.set_title(title, loc="left", fontsize=10, fontweight="bold")
        ax.spines[["top", "right", "left"]].set_visible(False)
        ax.tick_params(axis="y", length=0)
        ax.grid(axis="x", color="#eeeeee")
    ax.set_xticks([1e-3, 1e-2, 0.1, 1, 10], ["1 ms", "10 ms", "0.1 s", "1 s", "10 s"])
    ax.set_xlabel("time to the answer")
    names = ["qiskit-numu", "the best other tool that we tried"]
    figure.legend(marks[0], names, loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)
