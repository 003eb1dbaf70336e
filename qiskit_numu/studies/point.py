"""What a sweep measured at one combination of its axes."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from qiskit_numu.studies import statistics
from qiskit_numu.studies.statistics import Curve, Estimate, Histogram

AXES = ("channel", "rate", "method", "unraveling", "cap")
Layers: TypeAlias = int | tuple[int, int] | None


@dataclass(frozen=True, eq=False)
class SweepPoint:
    """One channel, rate, method, unraveling and bond cap of a sweep.

    A quantity is `"entropy"`, `"renyi2"`, `"effective_rank"`, `"bond_dimension"` or the name of
    an observable. The first four are taken at the central bonds. `layers` is one layer, counted
    from 1, or a pair (first, last) with both included.

    Bonds, layers and the trajectories of one circuit are correlated, so every standard error
    counts each circuit as one sample. With a single circuit it counts each trajectory, and then
    describes that circuit alone.

    Attributes:
        channel: the channel's name.
        rate: what the channel was called with.
        method: `"trajectory"` or `"mpdo"`.
        unraveling: the unraveling's name; None for the MPDO.
        cap: the `max_bond_dimension`, or None.
        seeds: those that the circuit family was called with.
        samples: for each quantity, an array [circuit, trajectory, layer, central bond]. For an
            observable it is [circuit, 1, layer, 1], the mean over a circuit's trajectories.
        errors: for each observable, the standard errors of those means, [circuit, layer].
        profiles: for each quantity of entanglement, the mean at every bond, [layer, bond].
        capped: the share of the bonds that are at the cap, [layer]. It is taken over the central
            bonds or over all bonds, whichever gives more.
        angles: with `record_angles`, the (θ, φ) chosen, [circuit, trajectory, choice, 2], padded
            with NaN; else None.
        metadata: `fidelity_estimate`, `error_bound` and `discarded_weight` as means over the
            circuits; the largest `max_bond_dimension`; `unravelings` really used and their
            `substitutes`; and the workers' `seconds`, without those of resumed batches.
    """

    channel: str
    rate: float
    method: str
    unraveling: str | None
    cap: int | None
    seeds: tuple[int, ...] = field(repr=False)
    samples: Mapping[str, np.ndarray] = field(repr=False)
    errors: Mapping[str, np.ndarray] = field(repr=False)
    profiles: Mapping[str, np.ndarray] = field(repr=False)
    capped: np.ndarray = field(repr=False)
    angles: np.ndarray | None = field(repr=False)
    metadata: Mapping[str, Any] = field(repr=False)

    def __post_init__(self) -> None:
        groups = (self.samples, self.errors, self.profiles)
        for array in (self.capped, self.angles, *(a for group in groups for a in group.values())):
            if array is not None:
                array.setflags(write=False)

    @property
    def depth(self) -> int:
        """The number of layers."""
        return len(self.capped)

    def curve(self, quantity: str = "effective_rank") -> Curve:
        """Return the mean of a quantity after each layer, with its standard error."""
        mean, stderr = statistics.mean_and_stderr(series(self, quantity))
        if quantity in self.errors and len(self.seeds) == 1:
            stderr = self.errors[quantity][0]
        return Curve(np.arange(1, self.depth + 1), mean, stderr)

    def average(self, quantity: str = "effective_rank", layers: Layers = None) -> Estimate:
        """Return the mean of a quantity over some layers; by default, its final value."""
        chosen = window(layers, self.depth)
        mean, stderr = statistics.mean_and_stderr(series(self, quantity)[:, chosen].mean(axis=1))
        if quantity in self.errors and len(self.seeds) == 1:
            stderr = self.errors[quantity][0, chosen].mean()  # as if the layers moved together
        return Estimate(float(mean), float(stderr))

    def ratio(
        self, other: "SweepPoint", quantity: str = "effective_rank", layers: Layers = None
    ) -> Estimate:
        """Return this point's `average` over another's.

        Points that ran the same seeds are compared circuit by circuit, which takes the
        variation between circuits out of the error.
        """
        if layers is None and self.depth != other.depth:
            raise ValueError(f"The depths {self.depth} and {other.depth} differ: give `layers`.")
        top, bottom = (
            series(point, quantity)[:, window(layers, point.depth)].mean(axis=1)
            for point in (self, other)
        )
        paired = self.seeds == other.seeds and len(top) == len(bottom)
        return statistics.ratio_of_means(top, bottom, paired)

    def distribution(
        self,
        quantity: str = "effective_rank",
        layers: Layers = None,
        bins: int | Sequence[float] | np.ndarray = 30,
    ) -> Histogram:
        """Return the distribution of a quantity over trajectories and central bonds.

        Args:
            quantity: what to count.
            layers: the layers to pool; by default the last.
            bins: their number, or their edges.
        """
        values = grouped(self, quantity)[:, :, window(layers, self.depth)]
        values = values.reshape(len(values), -1).astype(float)
        return statistics.histogram(values, np.histogram_bin_edges(values, bins))

    def angle_histogram(self, angle: str = "theta", bins: int = 45) -> Histogram:
        """Return the distribution of the angles chosen, over all qubits and layers.

        (θ, φ) and (π/2 − θ, φ + π/2) are one mixing with its outcomes swapped. So each θ counts
        half as itself and half as π/2 − θ, and φ is given between −π/4 and π/4.

        Args:
            angle: `"theta"` or `"phi"`.
            bins: their number. An odd one has a bin centred on θ = π/4 or φ = 0.
        """
        if angle not in ("theta", "phi"):
            raise ValueError(f"angle must be 'theta' or 'phi', got {angle!r}.")
        if self.angles is None:
            raise ValueError(
                f"No angles were recorded at {self}. Sweep with record_angles=True, and with "
                "trajectories of a channel that has two Kraus operators."
            )
        angles = _by_sample(self.angles).astype(float)
        theta, phi = np.moveaxis(angles.reshape(len(angles), -1, 2), -1, 0)
        quarter = np.pi / 2
        if angle == "theta":
            theta = theta.clip(0, quarter)
            values, low = np.concatenate([theta, quarter - theta], axis=1), 0.0
        else:
            values, low = (phi + quarter / 2) % quarter - quarter / 2, -quarter / 2
        edges = np.histogram_bin_edges([], bins, (low, low + quarter))
        return statistics.histogram(values, edges)


def grouped(point: SweepPoint, quantity: str) -> np.ndarray:
    """Return a quantity as [independent sample, trajectory, layer, bond]."""
    if quantity not in point.samples:
        known = ", ".join(map(repr, point.samples))
        raise ValueError(f"Unknown quantity {quantity!r}. This sweep has {known}.")
    return _by_sample(point.samples[quantity])


def series(point: SweepPoint, quantity: str) -> np.ndarray:
    """Return a quantity as [independent sample, layer]."""
    return grouped(point, quantity).mean(axis=(1, 3))


def _by_sample(array: np.ndarray) -> np.ndarray:
    """Put the independent samples first: the circuits, or the trajectories of a single circuit."""
    return array if len(array) > 1 else array.swapaxes(0, 1)


def window(layers: Layers, depth: int) -> slice:
    """Return the positions of the layers; None means the last."""
    bounds: Any = depth if layers is None else layers
    try:
        first, last = map(operator.index, bounds if isinstance(bounds, tuple) else (bounds,) * 2)
    except (TypeError, ValueError):
        message = f"layers must be a layer or a tuple (first, last), got {layers!r}."
        raise TypeError(message) from None
    if not 1 <= first <= last <= depth:
        raise ValueError(f"layers must be in order and between 1 and {depth}, got {layers!r}.")
    return slice(first - 1, last)


def coordinates(point: SweepPoint, without: Sequence[str] = ()) -> dict[str, Any]:
    """Return where a point lies on the axes of its sweep."""
    return {axis: getattr(point, axis) for axis in AXES if axis not in without}


def cap_size(point: SweepPoint) -> float:
    """Return the cap as a number to sort by."""
    return np.inf if point.cap is None else point.cap


def group_by(points: Sequence[SweepPoint], varying: Sequence[str]) -> list[list[SweepPoint]]:
    """Return the sets of points that differ only on some axes, each sorted by cap."""
    groups: dict[tuple[Any, ...], list[SweepPoint]] = {}
    for point in points:
        groups.setdefault(tuple(coordinates(point, varying).values()), []).append(point)
    return [sorted(group, key=cap_size) for group in groups.values()]


def largest_caps(points: Sequence[SweepPoint]) -> list[SweepPoint]:
    """Return, of the points that differ only in their cap, the one with the largest."""
    return [group[-1] for group in group_by(points, ["cap"])]
