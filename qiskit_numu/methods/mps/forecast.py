"""What is known of an MPS or MPDO before it runs: a bound on its work, and its unravelings.

The bound follows from the ranks of the gates and from the cap alone. Noise and thresholds often
keep the bonds far below it, which the planner's trials find out.
"""

import functools
import itertools
import math
import weakref
from collections import Counter
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.saves import SaveRequest, per_shot_save
from qiskit_numu.linalg import costs
from qiskit_numu.machinery.errors import late_decay
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.machinery.interface import Forecast
from qiskit_numu.machinery.interpreter.emitter import MAX_BRANCHING_BITS
from qiskit_numu.machinery.tensors.ordering import AXES, MIN_DRAWN, Drawing
from qiskit_numu.methods.mps.compile.bond_bounds import (
    Links,
    Profile,
    gate_runs,
    profile,
    rank_bits,
)
from qiskit_numu.noise.forms import Channel, PauliMixture
from qiskit_numu.noise.operators import kraus_operators
from qiskit_numu.unravelings.interface import RARE
from qiskit_numu.unravelings.unravel import DRAW_KRAUS, DRAW_PAULI, unravel

_STAGES = np.array([0.125, 0.375, 0.625, 0.875])  # of the depth; a line's bonds are taken there
_FEWEST_TO_CHOOSE = 6  # qubits; with fewer no bond exceeds 4, and `naive` is the quickest
_SMALL_BITS = 4  # so small a bond needs no trial
_STRONG = 0.02  # errors for each gate, from which another unraveling may lower the bonds
_MIXING = 0.5  # the decay of a qubit, from which an MPDO is likely to need only a low cap
# The first caps. A low one makes all orders of the measurements cost the same, and hides the best.
FIRST_CAP, FIRST_DENSITY_CAP, _FIRST_REUSE_CAP = 32, 16, 256
_MOST_FORKS = 2.0  # that measurements are taken to add; those of a code are nearly certain
_UNITAL_SCATTER = 15.0  # how much weak measurements raise a variance; under damping they hardly do
_ORDERING = 3e5  # the work of choosing an order, for each qubit
_BRIEF = 1e6  # a trajectory that takes no more work is not worth finding an order for


class _Traits(NamedTuple):
    """A channel's chance of any outcome but its likeliest, and the unravelings that suit it."""

    errors: float
    unravelings: frozenset[str] = frozenset()


_known = weakref.WeakKeyDictionary[Channel, dict[bool, _Traits]]()


def _traits(channel: Channel, with_mixings: bool) -> _Traits:
    """Found once for as long as the channel lives. Those of its mixings are the dear part."""
    known = _known.setdefault(channel, {})
    if with_mixings in known:
        return known[with_mixings]
    if isinstance(channel, PauliMixture):
        errors, names = 1.0 - channel.probabilities.max(), set()
    else:
        squares = (abs(kraus_operators(channel)) ** 2).sum(axis=(1, 2))
        choice = unravel(channel, RARE).factors[0].choice
        is_rare = choice.code == DRAW_KRAUS and choice.probabilities is not None
        errors, names = 1.0 - squares.max() / squares.sum(), {RARE} if is_rare else set()
    if with_mixings and channel.num_qubits <= 2:
        names.add("rotated")
        factors, substitute = unravel(channel, "projective")
        if substitute is None and factors[0].choice.code != DRAW_PAULI:
            names.add("projective")
        if all(len(each.choice.outcomes) == 2 for each in unravel(channel, "numu").factors):
            names.add("numu")  # with more than two operators, adapting has nothing to gain
            names.update(["lookahead"] * (unravel(channel, "lookahead").substitute is None))
    return known.setdefault(with_mixings, _Traits(float(errors), frozenset(names)))


def saving_work(request: SaveRequest, sites: int) -> float:
    """That of evaluating one save in Python, besides its arithmetic."""
    return costs.RETURN_TO_PYTHON * (sites + len(request.terms)) / 2


class Forecaster:
    """The forecasts of one circuit at an experiment's parameter values.

    Attributes:
        edges: its coupled sites.
        degree: the most partners that a qubit has.
        depth: the runs of gates on each coupled pair.
        plain: the unraveling that samples the channels most nearly as they are given.
    """

    def __init__(self, circuit: ops.LoweredCircuit, experiment: Experiment) -> None:
        self._circuit, self._experiment, self._width = circuit, experiment, len(circuit.active)
        settings, body = experiment.source.settings, circuit.body
        site, runs = {qubit: k for k, qubit in enumerate(circuit.active)}, gate_runs(body)
        self._kinds, self._setup = Counter(map(type, body)), 0.0
        self._pairs = [(site[run.low], site[run.high]) for run in runs]
        self._has_wide = any(run.is_wide for run in runs)
        saves = (op.request for op in body if type(op) is ops.Inspect)
        self._steps = costs.STEP * len(body) + sum(saving_work(s, self._width) for s in saves)
        # What is kept of each shot shows the unraveling, so `auto` then keeps the user's operators.
        is_free = settings.unraveling == "auto" and not (per_shot_save(circuit) or settings.records)
        self._channels = Counter(op.channel for op in body if type(op) is ops.Noise)
        self._errors = sum(n * _traits(each, False).errors for each, n in self._channels.items())
        has_rare = any(RARE in _traits(each, False).unravelings for each in self._channels)
        is_rare = has_rare and is_free and settings.may_rearrange and not settings.record_angles
        self.plain = RARE if is_rare else "naive"
        self._can_choose = is_free and _FEWEST_TO_CHOOSE <= self._width <= len(runs)
        inspected = runs if self._width >= _FEWEST_TO_CHOOSE else []
        self._rank_bits = rank_bits(inspected, body, experiment.values)
        self.links_per_site = 1 / max(self._rank_bits, 0.1)
        self.edges = set(self._pairs)
        self._degrees = Counter(itertools.chain.from_iterable(self.edges))
        self.degree = max(self._degrees.values(), default=0)
        self.depth = len(self._pairs) / max(len(self.edges), 1)

    def of_whole(self) -> dict[str, Forecast]:
        """For the unravelings worth considering, if the MPS holds all the qubits."""
        forks = min(0.5 * (self._kinds[ops.Measure] + self._kinds[ops.Reset]), _MOST_FORKS)
        is_sampling_free = not (forks or self._kinds[ops.Noise] or self._kinds[ops.Readout])
        known = Forecast(1.0, self._errors + forks, 1.0, first_cap=FIRST_CAP)
        known = known._replace(is_sampling_free=is_sampling_free)
        return self._by_unraveling(self._whole, known._replace(needs_no_trial=self._is_small(1)))

    def of_reuse(self, bonds: Profile) -> dict[str, Forecast]:
        """Likewise if each qubit is measured early, which leaves next to no history to share.

        How far the measurements lower the bonds is a guess, good only for ranking the orders.
        """
        forks = self._errors + self._width / 2
        known = Forecast(1.0, forks, is_bound=False, first_cap=_FIRST_REUSE_CAP, doublings=0)
        return self._by_unraveling(bonds, known)

    def of_density(self) -> Forecast:
        """For an MPDO, whose bonds are at most the squares of a pure state's."""
        random_bits = self._kinds[ops.Measure] + self._kinds[ops.Readout]
        known = Forecast(1.0, self._kinds[ops.Measure] / 2, 1.0, needs_no_trial=self._is_small(2))
        if random_bits <= MAX_BRANCHING_BITS * (not self._experiment.source.settings.records):
            known = known._replace(work=2.0**random_bits, errors=0.0, is_sampling_free=True)
        is_noisy = late_decay(self._circuit) >= _MIXING
        known = known._replace(first_cap=FIRST_DENSITY_CAP, doublings=1 if is_noisy else 4)
        found = self._bounded(self._whole, known, dim=4)
        # A pure state's MPDO has the squares of its bonds, and so is not worth a trial beside it.
        is_pure = not (self._kinds[ops.Noise] or self._kinds[ops.Reset] or random_bits)
        is_pure &= not self._experiment.source.sets_mixed_state
        is_idle = is_pure and self._experiment.source.settings.method == AUTOMATIC
        return found._replace(under_cap=None) if is_idle else found

    def work(self, bonds: Profile) -> float:
        """The bound on a trajectory's splits, by which to compare orders of the qubits."""
        cap = self._experiment.source.settings.max_bond_dimension or math.inf
        return bonds.work(np.minimum(bonds.bits(self._rank_bits), math.log2(cap)))

    def _by_unraveling(self, bonds: Profile, known: Forecast) -> dict[str, Forecast]:
        """Other unravelings can lower the bonds if the noise is strong, or else the variance.

        The first is the one to start from.
        """
        found = {self.plain: self._bounded(bonds, known)}
        is_strong = self._errors >= _STRONG * len(self._pairs)
        has_values = self._experiment.observables
        if not (self._can_choose and (is_strong or has_values)):
            return found
        names = frozenset().union(*(_traits(each, True).unravelings for each in self._channels))
        scatter = 1.0 if "lookahead" in names else _UNITAL_SCATTER
        mixed = known._replace(errors=math.inf, scatter=scatter, needs_no_trial=False)
        for name in ("projective", "rotated", "lookahead", "numu") if is_strong else ("rotated",):
            found |= {name: self._bounded(bonds, mixed)} if name in names else {}
        if not is_strong or self._rank_bits < 2 or (has_values and scatter > 1):
            return found
        # Gates of full rank seldom hide a structure. A projection then lowers the rank of a bond,
        # and a weak measurement thins the tail of its spectrum, which is what a cap drops.
        cap = self._experiment.source.settings.max_bond_dimension or math.inf
        bits = float(bonds.bits(self._rank_bits).max())
        uncapped = ("projective",) * (bits > _SMALL_BITS)
        wanted = ("numu", "rotated") if 2**bits > 2 * cap else uncapped
        first = next((name for name in wanted if name in found), self.plain)
        return {first: found[first]} | found

    def _bounded(self, bonds: Profile, known: Forecast, dim: int = 2) -> Forecast:
        """Fill in what depends on the cap. `known.work` and `known.shot` are factors on that."""
        most = dim / 2 * bonds.bits(self._rank_bits)

        @functools.cache
        def under_cap(cap: float) -> Forecast:
            bits = np.minimum(most, min(math.log2(cap), 30))
            bond, sites = 2 ** float(bits.max()), 2 * float(bonds.room.max())
            per_site = costs.product(1, bond, dim * bond) - costs.loop(0)
            return known._replace(
                work=known.work * (bonds.work(bits, dim) + self._steps),
                shot=known.shot * self._width * per_site,
                setup=self._setup,
                nbytes=32 * bond**2 * (sites + 16 * dim) + 2e4 * bond,  # sites, workspace, samples
            )

        named = self._experiment.source.settings.max_bond_dimension
        return under_cap(named or math.inf)._replace(under_cap=under_cap)

    @functools.cached_property
    def _whole(self) -> Profile:
        """In the best of the orders that are quick to find. The compiler refines that one."""
        width, count = self._width, len(self._pairs)
        if width < _FEWEST_TO_CHOOSE or all(b - a == 1 for a, b in self.edges):
            return _line(width, count)
        may_reorder = self._experiment.source.settings.qubit_order == "auto"
        if may_reorder and len(self.edges) < len(self._degrees) and self.degree <= 2:
            return _line(width, count)
        links = Links(np.array(self._pairs).T, self.links_per_site)
        given = profile(links, np.arange(width))
        self._setup += _ORDERING * width * may_reorder
        is_sparse = width >= MIN_DRAWN or len(self.edges) < 2 * width
        is_compact = all(b - a <= 2 for a, b in self.edges)  # no order is much better
        if is_compact or not (may_reorder and is_sparse) or self.work(given) < _BRIEF:
            return given
        drawing = Drawing(width, links.ends)
        orders = [drawing.breadth_first(), drawing.depth_first()]
        if width >= MIN_DRAWN and len(self.edges) >= width:
            orders += map(drawing.along, AXES)
        return min(given, *(profile(links, np.argsort(each)) for each in orders), key=self.work)

    def _is_small(self, power: int) -> bool:
        """Whether no bond can be large. `power` is 2 if bonds are squared."""
        if self._kinds[ops.Jump]:  # it may close a loop
            return False
        cap = self._experiment.source.settings.max_bond_dimension or math.inf
        if min(power * (self._width // 2), math.log2(cap)) <= _SMALL_BITS:
            return True
        if self._kinds[ops.SetState] or self._has_wide:
            return False
        changes = [0] * self._width
        for low, high in self._pairs:
            changes[low] += 1
            changes[high] -= 1
        return 2 * power * max(itertools.accumulate(changes)) <= _SMALL_BITS


def _line(width: int, gates: int) -> Profile:
    """The profile of gates that are spread evenly over neighbours."""
    rooms = np.arange(1.0, max(width // 2, 1) + 1)
    crossing, room = _STAGES.repeat(len(rooms)), np.concatenate([rooms] * len(_STAGES))
    splits = np.full(len(room), gates / len(room))
    return Profile(crossing * gates / max(width - 1, 1), room, splits)
