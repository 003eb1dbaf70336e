"""The result of a sweep."""

import math
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

from qiskit_numu.studies import convergence, crossover, storage
from qiskit_numu.studies.convergence import Convergence
from qiskit_numu.studies.crossover import Crossover
from qiskit_numu.studies.point import AXES, SweepPoint, coordinates, largest_caps

_COLUMNS = (*AXES, "layer", "quantity", "mean", "stderr", "converged")


class SweepResult:
    """The points of a sweep. Iterate over it, or pick points by their axes.

    The axes are `channel`, `rate`, `method`, `unraveling` and `cap`. Wherever a method takes
    `**where`, each keyword is an axis, with one value or a list of them.

    Attributes:
        points: the `SweepPoint`s, in the order run.
        settings: the `seed`, `circuits`, `trajectories`, `num_qubits`, the first and last of the
            central `bonds`, the `truncation_threshold` and the `schmidt_tolerance`.
    """

    def __init__(self, points: Iterable[SweepPoint], settings: Mapping[str, Any]) -> None:
        self.points = tuple(points)
        self.settings = dict(settings)

    def __iter__(self) -> Iterator[SweepPoint]:
        return iter(self.points)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        axes = "".join(f", {axis}={_values(self.points, axis)}" for axis in AXES)
        return f"SweepResult({len(self)} points{axes})"

    def select(self, **where: Any) -> "SweepResult":
        """Return the points that match, which must be at least one."""
        points = self.points
        for axis, wanted in where.items():
            if axis not in AXES:
                raise ValueError(f"Unknown axis {axis!r}. The axes are {', '.join(AXES)}.")
            many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            values, known = list(wanted) if many else [wanted], _values(points, axis)
            if not values or not all(any(_same(k, value) for k in known) for value in values):
                raise ValueError(f"No point has {axis}={wanted!r}. The choices are {known}.")
            points = tuple(p for p in points if any(_same(getattr(p, axis), v) for v in values))
        return SweepResult(points, self.settings)

    def point(self, **where: Any) -> SweepPoint:
        """Return the one point that matches; of several caps, that with the largest."""
        return self._along(where, ())[0]

    def convergence(
        self,
        quantity: str = "effective_rank",
        *,
        tolerance: float = convergence.TOLERANCE,
        **where: Any,
    ) -> Convergence:
        """Compare a curve with that at double or half its bond cap.

        The two disagree at a layer if they differ by more than `tolerance`, and either their
        error bars do not overlap (the paper's test) or the difference, taken circuit by circuit,
        exceeds three standard errors. They are trusted until they disagree at three layers in a
        row, or at all that are left.

        Args:
            quantity: the curve to compare. χ_eff converges more slowly than the entropy.
            tolerance: the relative difference that always passes.
            **where: picks one point, as in `point`.
        """
        point = self.point(**where)
        pair = convergence.doubling(self.points, point)
        if not pair:
            raise ValueError(
                f"Nothing to compare {point} with. Sweep two caps of which one is at least twice "
                "the other, such as caps=[32, 64]."
            )
        return convergence.compare(pair[0], pair[1], quantity, tolerance)

    def trusted_depth(self, quantity: str = "effective_rank", **where: Any) -> int:
        """Return the last layer up to which the bond cap is known not to distort a curve.

        That is the later of the depth from `convergence`, if there is a cap to compare with, and
        the last layer before more than 1% of the bonds are at the cap. With a fidelity estimate
        above 0.999 every layer is trusted. The `truncation_threshold` is not tested.
        """
        return convergence.trusted_depth(self.points, self.point(**where), quantity)

    def crossover(self, layers: tuple[int, int] | None = None, **where: Any) -> Crossover:
        """Estimate the rate above which trajectories stay simulable.

        For each rate, χ_eff ∝ L^b is fitted over some layers. χ_eff / L grows with the depth L
        where b > 1 and falls where b < 1, and the crossover is the rate with b = 1.

        Args:
            layers: the first and last to fit; by default the deeper half.
            **where: picks points that differ only in their rate, each at its largest cap.
        """
        points = sorted(self._along(where, ("rate",)), key=lambda point: point.rate)
        trusted = [convergence.trusted_depth(self.points, p, "effective_rank") for p in points]
        return crossover.estimate(points, trusted, layers)

    def to_dataframe(self) -> Any:
        """Return a pandas table with a row for each point, quantity and layer.

        Its columns are the five axes, `layer`, `quantity`, `mean`, `stderr` and `converged`,
        which is true up to the `trusted_depth`.
        """
        return data_frame(self._rows(), _COLUMNS).astype({"cap": "Int64"})

    def to_csv(self, path: storage.PathLike) -> None:
        """Write the table of `to_dataframe`, without needing pandas.

        A name that a spreadsheet would take for a formula gets an apostrophe in front.
        """
        storage.write_table(path, [_COLUMNS, *self._rows()])

    def save(self, path: storage.PathLike) -> None:
        """Write everything to one file, which replaces an older one only once it is whole."""
        storage.write(path, self.points, self.settings)

    @classmethod
    def load(cls, path: storage.PathLike) -> "SweepResult":
        """Read what `save` wrote. No code in the file is run.

        Raises:
            ValueError: if the file is of another kind, damaged, or of a newer format.
        """
        return cls(*storage.read(path))

    def _along(self, where: Mapping[str, Any], free: tuple[str, ...]) -> list[SweepPoint]:
        """Return the matching points at their largest caps, which differ only on `free`."""
        points = largest_caps(self.select(**where).points)
        found = {axis: _values(points, axis) for axis in AXES if axis not in (*free, "cap")}
        if choices := [f"{axis} from {v}" for axis, v in found.items() if len(v) > 1]:
            raise ValueError(f"Several points match. Choose {', and '.join(choices)}.")
        return points

    def _rows(self) -> list[tuple[Any, ...]]:
        rows = []
        for point in self.points:
            place = coordinates(point).values()
            for quantity in point.samples:
                curve = point.curve(quantity)
                trusted = convergence.trusted_depth(self.points, point, quantity)
                numbers = zip(curve.mean.tolist(), curve.stderr.tolist(), strict=True)
                rows += [
                    (*place, layer, quantity, mean, stderr, layer <= trusted)
                    for layer, (mean, stderr) in enumerate(numbers, 1)
                ]
        return rows


def _values(points: Iterable[SweepPoint], axis: str) -> list[Any]:
    return list(dict.fromkeys(getattr(point, axis) for point in points))


def _same(value: Any, wanted: Any) -> bool:
    """Compare loosely: a rate from `linspace` matches its decimal, and a function its name."""
    if isinstance(value, float) and isinstance(wanted, Real):
        return math.isclose(value, wanted, rel_tol=1e-12)
    return bool(value == getattr(wanted, "__name__", wanted))


def data_frame(rows: Any, columns: Any) -> Any:
    """Return a table of the optional package pandas."""
    try:
        import pandas
    except ImportError as error:
        message = "to_dataframe needs pandas: pip install 'qiskit-numu[pandas]'."
        raise ImportError(message) from error
    return pandas.DataFrame(rows, columns=columns)
