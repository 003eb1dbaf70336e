"""What the parts share: running a sweep at the size asked for, and saving a picture."""

import io
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from PIL import Image

from qiskit_numu import amplitude_damping, brickwork_circuit, phase_flip, studies
from tests.benchmarks.reproduction.sizes import SIZES

DAMPING, FLIP = "damping", "phase flip"
CHANNELS = {DAMPING: amplitude_damping, FLIP: phase_flip}
BASELINE = {DAMPING: "naive", FLIP: "projective"}  # the paper calls both "naive"
MIXED = ("rotated", "numu", "lookahead")
_SEED = 2025
_IN_MANUAL = ("two-qubits", "depth", "scaling")  # other pictures stay with the data


class Row(NamedTuple):
    """A line of the table."""

    claim: str
    paper: str
    ours: str


@dataclass(frozen=True)
class Workbench:
    """Where a run keeps its files, and how large it is."""

    scale: str
    output: Path
    images: Path
    circuits: int | None = None
    workers: int | None = None

    def size(self, name):
        size = SIZES[self.scale][name]
        return size._replace(circuits=self.circuits or size.circuits)

    def sweep(self, name, channel, rates, *, threshold=None, **options):
        """Run or resume a sweep of one channel at the size of that name."""
        size = self.size(name)
        size = size._replace(threshold=threshold or size.threshold)
        shape = f"{size.qubits}x{size.depth}x{size.circuits}-{size.threshold:g}"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*reached max_bond_dimension")  # see `remark`
            return studies.sweep(
                partial(brickwork_circuit, size.qubits, size.depth),
                {channel: CHANNELS[channel]},
                rates,
                caps=size.caps,
                circuits=size.circuits,
                bonds=size.bonds,
                seed=_SEED,
                truncation_threshold=size.threshold,
                max_workers=self.workers,
                # Sweeps of one shape share a folder, and so the points that they have in common.
                checkpoint=self.output / "checkpoints" / (shape + "-angles" * (name == "angles")),
                **options,
            )

    def keep(self, name, *results):
        """Join sweeps of one size, and store them for later analysis."""
        joined = studies.SweepResult([p for r in results for p in r], results[0].settings)
        joined.save(self.output / f"{name}.npz")
        joined.to_csv(self.output / f"{name}.csv")
        return joined

    def save(self, figure, name, note):
        """Write a picture with a palette, which makes it a third of the size."""
        figure.supxlabel(str(note), fontsize="small", color="0.35")
        raw = io.BytesIO()
        figure.savefig(raw, format="png", dpi=100)
        folder = self.images if name in _IN_MANUAL else self.output
        folder.mkdir(parents=True, exist_ok=True)
        image = Image.open(raw).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        image.save(folder / f"reproduction-{name}.png", optimize=True)


def panels(rows, columns, width=5.6, height=3.8, **shared):
    """Return a figure, which needs no display, and its axes."""
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **shared)


def remark(result, layer, quantity="effective_rank", **where):
    """Return a note for the table if a curve that matches is not trusted up to a layer."""
    depth = min(
        result.trusted_depth(quantity, channel=p.channel, rate=p.rate, unraveling=p.unraveling)
        for p in result.select(**where)
    )
    return "" if depth >= layer else f" (trusted only to layer {depth})"


def reduction(point, reference, layers):
    """Return by how much a point's χ_eff is below another's."""
    value, stderr = point.ratio(reference, layers=layers)
    return f"{100 * (1 - value):.0f}% ± {100 * stderr:.0f}%"
