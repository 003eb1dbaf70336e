"""A forecast of each unraveling's time per trajectory, from a profile of the bonds.

The bond model is a fit to Haar-random brickwork of 16 to 40 qubits and up to 30 layers, under
damping, phase flip and depolarizing noise, at thresholds from 1e-5 to 1e-12. It is good to a factor
of two or three in time, and rests on two effects:

- An outcome of lower rank, such as a decay or a projection, cuts the bond's rank exactly. That
  slows its growth whatever the threshold. `naive` and `projective` have such outcomes.
- A weak measurement leaves the rank alone but makes the spectrum's tail fall quickly, so the bond
  saturates, and the sooner the larger the threshold. The other unravelings work this way.
"""

import itertools
import math
import operator
from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.saves import per_shot_save
from qiskit_numu.linalg import costs
from qiskit_numu.machinery.experiment import Settings
from qiskit_numu.machinery.interface import Forecast
from qiskit_numu.machinery.interpreter.emitter import MAX_BRANCHING_BITS
from qiskit_numu.machinery.tensors.ordering import AXES, MIN_DRAWN, Drawing
from qiskit_numu.methods.mps.bond_growth import (
    HAAR_BITS,
    Effects,
    Links,
    Profile,
    effects_of,
    entangling_bits,
    gate_runs,
    profile,
)
from qiskit_numu.unravelings.interface import RARE

_LOOKAHEAD_GAIN = 0.22  # looking ahead lowers the bonds as so much more noise would
_LOOKAHEAD_NS = 1e5  # for each gate
_TYPICAL = 0.85  # a typical bond, as a share of the central one
_STAGES = np.array([0.125, 0.375, 0.625, 0.875])  # of the depth; a line's cost is taken there
_FEWEST_TO_CHOOSE = 6  # qubits; with fewer no bond exceeds 4, and `naive` is the quickest
_SURE_BITS = 4  # so small a bond is cheap however far off the model is
_MOST_BITS = 30
_MOST_FORKS = 2.0  # that measurements are taken to add; those of a code are nearly certain
_UNITAL_SCATTER = 15.0  # how much weak measurements raise a variance; under damping they hardly do
_ORDERING_SECONDS = 3e-4  # for each qubit
_BRIEF_SECONDS = 1e-3  # a trajectory that takes no longer is not worth finding an order for
_BITS = np.arange(0, _MOST_BITS + 1, 0.5)


def _log_costs(dim: int) -> np.ndarray:
    """Of a gate and its split, at each of `_BITS`. An MPDO's real numbers take half the time."""
    return np.log([costs.gate(dim * bond, dim * bond, bond) * 2 / dim for bond in 2.0**_BITS])


_LOG_COSTS = {dim: _log_costs(dim) for dim in (2, 4)}


class _Growth(NamedTuple):
    """For each bond of a profile: log2 of it without noise, its room, and the pairs across it."""

    bits: np.ndarray
    room: np.ndarray
    pairs: np.ndarray  # noise sets a ceiling for each of them


class Forecaster:
    """The forecasts of one circuit at some parameter values.

    Attributes:
        edges: its coupled sites.
        plain: the unraveling that samples the channels most nearly as they are given.
    """

    def __init__(self, circuit: ops.LoweredCircuit, settings: Settings, values: np.ndarray) -> None:
        self._settings, self._width = settings, len(circuit.active)
        body, site = circuit.body, {qubit: k for k, qubit in enumerate(circuit.active)}
        self._kinds = kinds = Counter(map(type, body))
        self._setup = 0.0
        self._measured = kinds[ops.Measure]
        runs = gate_runs(body)
        self._pairs = [(site[run.low], site[run.high]) for run in runs]
        self._has_wide = any(run.is_wide for run in runs)
        # A save for each shot shows the unraveling, so `auto` then keeps the user's operators.
        is_shown = settings.unraveling == "auto" and per_shot_save(circuit) is not None
        self._can_choose = _FEWEST_TO_CHOOSE <= self._width <= len(self._pairs) and not is_shown
        channels = Counter(op.channel for op in body if type(op) is ops.Noise)
        effects = [effects_of(channel, self._can_choose) for channel in channels]
        sums = [
            sum(map(operator.mul, channels.values(), each)) for each in zip(*effects, strict=True)
        ]
        self._noise = Effects(*sums)
        is_free = settings.unraveling == "auto" and settings.may_rearrange and not is_shown
        self.plain = (
            RARE if self._noise.rare and is_free and not settings.record_angles else "naive"
        )
        inspected = runs if self._width >= _FEWEST_TO_CHOOSE else []
        self._gate_bits, self._rank_bits = entangling_bits(inspected, body, values)
        self.links_per_site = 1 / max(self._gate_bits, 0.1)
        self._cap = math.log2(settings.max_bond_dimension or 2**_MOST_BITS)
        self._digits = -math.log10(min(max(settings.truncation_threshold, 1e-27), 0.1)) / 6
        depth = self._layers(len(self._pairs) / max(self._width - 1, 1))
        self._volume = self._width * max(depth, 0.1)
        self.edges = set(self._pairs)
        self._degrees = Counter(itertools.chain.from_iterable(self.edges))
        self.degree = max(self._degrees.values(), default=0)
        self.depth = len(self._pairs) / max(len(self.edges), 1)  # gates on each coupled pair

    def of_whole(self) -> dict[str, Forecast]:
        """For the unravelings worth considering, if the chain holds all the qubits."""
        forks = min(0.5 * (self._measured + self._kinds[ops.Reset]), _MOST_FORKS)
        if self._width < _FEWEST_TO_CHOOSE:
            found = {self.plain: self._of_few(self._noise.errors + forks)}
        else:
            found = self._of_trajectories(self._whole, self._measured, forks)
        is_sampling_free = not (forks or self._kinds[ops.Noise] or self._kinds[ops.Readout])
        needs_no_trial = self._is_sure(1) or self._is_like_the_fit()
        return {
            k: f._replace(is_sampling_free=is_sampling_free, needs_no_trial=needs_no_trial)
            for k, f in found.items()
        }

    def of_scan(self, bonds: Profile) -> dict[str, Forecast]:
        """Likewise if each qubit is measured early, which leaves next to no history to share."""
        found = self._of_trajectories(bonds, 0, self._width / 2)
        return {k: f._replace(shot=0.0, setup=self._setup) for k, f in found.items()}

    def of_density(self) -> Forecast:
        """For an MPDO, whose bonds are taken for the squares of a weakly measured state's."""
        growth = self._growth(self._whole)
        noiseless = growth._replace(bits=self._dropping(growth, self._measured))
        bits = 2 * self._measuring(noiseless, self._noise.non_unitarity)
        found = self._forecast(self._whole, bits, 0.0, 0.0, dim=4)
        random_bits = self._measured + self._kinds[ops.Readout]
        if random_bits > MAX_BRANCHING_BITS:
            return found._replace(errors=self._measured / 2, needs_no_trial=self._is_sure(2))
        seconds = found.seconds * 2**random_bits
        return found._replace(
            seconds=seconds, is_sampling_free=True, needs_no_trial=self._is_sure(2)
        )

    def seconds(self, bonds: Profile) -> float:
        """The time of a trajectory's splits without noise, by which to compare profiles."""
        bits = np.minimum(self._free(bonds), np.minimum(bonds.room, self._cap))
        return _seconds(bonds, bits, 2)

    @cached_property
    def _whole(self) -> Profile:
        """In the best of the orders that are quick to find. The compiler refines that one."""
        width, count = self._width, len(self._pairs)
        if width < _FEWEST_TO_CHOOSE or all(b - a == 1 for a, b in self.edges):
            return _line(width, count)
        may_reorder = self._settings.qubit_order == "auto"
        if may_reorder and len(self.edges) < len(self._degrees) and self.degree <= 2:
            return _line(width, count)
        links = Links(np.array(self._pairs).T, self.links_per_site)
        given = profile(links, np.arange(width))
        self._setup += _ORDERING_SECONDS * width * may_reorder
        is_sparse = width >= MIN_DRAWN or len(self.edges) < 2 * width
        is_compact = all(b - a <= 2 for a, b in self.edges)  # no order is much better
        if is_compact or not (may_reorder and is_sparse) or self.seconds(given) < _BRIEF_SECONDS:
            return given
        drawing = Drawing(width, links.ends)
        orders = [drawing.breadth_first(), drawing.depth_first()]
        if width >= MIN_DRAWN and len(self.edges) >= width:
            orders += map(drawing.along, AXES)
        return min(given, *(profile(links, np.argsort(each)) for each in orders), key=self.seconds)

    def _is_sure(self, factor: int) -> bool:
        """Whether no bond can be large. `factor` is 2 if bonds are squared."""
        if self._kinds[ops.Jump]:  # it may close a loop
            return False
        if min(factor * (self._width // 2), self._cap) <= _SURE_BITS:
            return True
        if self._kinds[ops.SetState] or self._has_wide:
            return False
        changes = [0] * self._width
        for low, high in self._pairs:
            changes[low] += 1
            changes[high] -= 1
        return 2 * factor * max(itertools.accumulate(changes)) <= _SURE_BITS

    def _is_like_the_fit(self) -> bool:
        """Whether the gates are like the random ones that the model was fitted to."""
        is_plain = not (self._has_wide or self._kinds[ops.Jump] or self._measured)
        is_generic = self._rank_bits == 2 and abs(self._gate_bits - HAAR_BITS) < 0.12
        return is_plain and is_generic and len(self._pairs) >= 2 * self._width

    def _of_few(self, errors: float) -> Forecast:
        """A few qubits need no model, and their run is so short that its time would show."""
        bits = self._width // 2
        gates = len(self._pairs) * costs.gate(2**bits, 2 * 2**bits, 2**bits)
        seconds = 1e-9 * (gates + costs.STEP * self._kinds.total())
        return Forecast(seconds, errors, bits, 1e-8 * self._width, self._setup, nbytes=1e5)

    def _of_trajectories(self, bonds: Profile, measured: int, forks: float) -> dict[str, Forecast]:
        noise, gates = self._noise, len(self._pairs)
        growth = self._growth(bonds)
        dropped = self._dropping(growth, measured + noise.drops)
        more_ns = noise.sampling_ns * (noise.drops > 0 and self.plain != RARE)
        found = {self.plain: self._forecast(bonds, dropped, more_ns, noise.errors + forks)}
        if not (self._can_choose and self._kinds[ops.Noise]):
            return found
        noiseless = growth._replace(bits=self._dropping(growth, measured))
        weak = self._measuring(noiseless, noise.non_unitarity)
        found["rotated"] = self._forecast(bonds, weak, noise.sampling_ns, math.inf)
        numu = self._forecast(bonds, 0.97 * weak, noise.sampling_ns + noise.adapting_ns, math.inf)
        is_better = numu.seconds < found["rotated"].seconds or numu.bits > self._cap
        if is_better and noise.adapting_ns < 10 * noise.sampling_ns:
            found["numu"] = numu  # with more than two operators, adapting has nothing to gain
        if noise.anticipated > 0:
            strength = noise.non_unitarity + _LOOKAHEAD_GAIN * noise.anticipated
            bits = self._measuring(noiseless, strength)
            found["lookahead"] = self._forecast(bonds, bits, _LOOKAHEAD_NS * gates, math.inf)
        if noise.projections > 0:
            bits = self._dropping(growth, measured + noise.drops + noise.projections)
            errors = noise.errors + forks + noise.projections / 2
            found["projective"] = self._forecast(bonds, bits, noise.sampling_ns, errors)
        scatter = 1.0 if noise.anticipated > 0 else _UNITAL_SCATTER
        return {k: f if k == self.plain else f._replace(scatter=scatter) for k, f in found.items()}

    def _layers(self, crossing: float) -> float:
        """The depth of the Haar-random brickwork that entangles a cut as so many gates do."""
        return 2 * crossing * self._gate_bits / HAAR_BITS

    def _free(self, bonds: Profile) -> np.ndarray:
        """log2 of each bond, were there no noise and no end of the chain. Likewise below."""
        speed = min(1.03 * self._digits**0.18, 1.25)
        pairs = self._pairs_across(bonds)  # growth slows with depth, but pairs add up in full
        growth = speed * pairs * (self._layers(1.0) * bonds.crossing / pairs) ** 0.85
        return np.asarray(np.minimum(growth, self._rank_bits * bonds.crossing))

    def _growth(self, bonds: Profile) -> _Growth:
        return _Growth(self._free(bonds), bonds.room, self._pairs_across(bonds))

    def _pairs_across(self, bonds: Profile) -> np.ndarray:
        """How many distinct pairs of qubits the gates across each bond act on."""
        return np.maximum(len(self.edges) / max(len(self._pairs), 1) * bonds.crossing, 1.0)

    def _dropping(self, growth: _Growth, drops: float) -> np.ndarray:
        rate = drops / self._volume
        fullest = growth.room * math.exp(-1.2 * rate)  # drops near the ends reach every bond
        bits = np.minimum(growth.bits, fullest) * math.exp(-2.3 * rate)
        return _soft_min(bits, growth.pairs * (self._digits**0.3 / max(rate - 0.03, 1e-3)))

    def _measuring(self, growth: _Growth, non_unitarity: float) -> np.ndarray:
        ceiling = 1.7 * self._digits**0.7 / max(non_unitarity / self._volume, 1e-3)
        return _soft_min(growth.bits, growth.pairs * ceiling)

    def _forecast(
        self, bonds: Profile, bits: np.ndarray, more_ns: float, errors: float, dim: int = 2
    ) -> Forecast:
        most = float(bits.max())
        bond, sites = 2 ** min(most, self._cap), 2 * float(bonds.room.max())
        steps = costs.STEP * self._kinds.total()
        return Forecast(
            seconds=_seconds(bonds, np.minimum(bits, self._cap), dim) + 1e-9 * (more_ns + steps),
            errors=errors,
            bits=most,
            shot=1e-9 * self._width * (costs.product(1, bond, dim * bond) - costs.loop(0)),
            setup=self._setup,
            nbytes=32 * bond**2 * (sites + 16 * dim) + 2e4 * bond,  # sites, workspace, samples
        )


def _seconds(bonds: Profile, bits: np.ndarray, dim: int) -> float:
    each = np.exp(np.interp(bits + math.log2(_TYPICAL), _BITS, _LOG_COSTS[dim]))
    return 1e-9 * float(bonds.splits @ each)


def _soft_min(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray((np.maximum(first, 1e-3) ** -3 + second**-3) ** (-1 / 3))


def _line(width: int, gates: int) -> Profile:
    """The profile of gates that are spread evenly over neighbours."""
    rooms = np.arange(1.0, max(width // 2, 1) + 1)
    crossing, room = _STAGES.repeat(len(rooms)), np.concatenate([rooms] * len(_STAGES))
    return Profile(
        crossing * gates / max(width - 1, 1), room, np.full(len(room), gates / len(room))
    )
