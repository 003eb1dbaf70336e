"""The time and memory of a dense method, from a count of a circuit's operations."""

import math
import weakref
from collections import Counter
from typing import NamedTuple

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.light_cone import has_loop
from qiskit_numu.frontend.saves import RecordRequest, SaveRequest
from qiskit_numu.linalg import costs
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import Forecast
from qiskit_numu.machinery.interpreter.emitter import MAX_BRANCHING_BITS
from qiskit_numu.methods.dense.layout import RUN_BITS, TILE_BITS, UNTILED_BITS, DenseLayout
from qiskit_numu.methods.dense.template import unravel_densely, widest_transfer
from qiskit_numu.noise.forms import Channel, PauliMixture
from qiskit_numu.unravelings.interface import Unraveling
from qiskit_numu.unravelings.unravel import DRAW_KRAUS, DRAW_PAULI

_HOPELESS_BITS = 200  # larger states get no figures, which would overflow
_ON_TWO = 6.4  # a complex matrix [4, 4] costs as much as a real one of this size
_WORKING_COPIES = 3  # of the state in double precision, for NumPy or for the spectra


class Census(NamedTuple):
    """How many there are of each thing in a circuit."""

    gates: int
    passes: int  # products of gates and channels on two qubits; each goes over the state once
    live_passes: float  # the same, each weighted by the share of a vector that is no longer zero
    channels: Counter[Channel]
    wide: list[ops.Gate | ops.ProductSum | ops.Noise]  # all on three qubits or more
    kinds: Counter[type]  # of the other operations
    has_loops: bool
    saves: list[SaveRequest]


_known: weakref.WeakKeyDictionary[ops.LoweredCircuit, Census] = weakref.WeakKeyDictionary()


def _census(circuit: ops.LoweredCircuit) -> Census:
    if circuit not in _known:
        _known[circuit] = _count([*circuit.body, *circuit.measurement_noise], len(circuit.active))
    return _known[circuit]


def _count(operations: list, num_sites: int) -> Census:
    partners: dict[int, int] = {}  # the qubit that each shared its latest pass with
    passes, live, channels, wide, others = 0, 0.0, [], [], []
    for operation in operations:
        kind = type(operation)
        if kind is ops.Noise:
            channels.append(operation[1])
        elif kind is not ops.Gate and kind is not ops.ProductSum:
            others.append(operation)
            continue
        if len(qubits := operation[0]) == 2:
            a, b = qubits
            if partners.get(a) != b or partners.get(b) != a:
                partners[a], partners[b], passes = b, a, passes + 1
                live += 0.5 ** (num_sites - len(partners))
        elif len(qubits) > 2:
            wide.append(operation)
            partners.update(dict.fromkeys(qubits, -1))
    gates, kinds = len(operations) - len(channels) - len(others), Counter(map(type, others))
    live = passes if kinds[ops.SetState] else live
    saves = [each.request for each in others if type(each) is ops.Inspect]
    return Census(gates, passes, live, Counter(channels), wide, kinds, has_loop(others), saves)


def layout_of(experiment: Experiment, is_density: bool) -> DenseLayout:
    """The layout of an experiment's state."""
    is_single = experiment.source.settings.float_precision == "single"
    return DenseLayout(len(experiment.circuit.active), is_density, is_single)


def memory_of(experiment: Experiment, layout: DenseLayout) -> int:
    """The bytes of one state, and of the buffers that grow with it."""
    census, total = _census(experiment.circuit), layout.nbytes
    has_numpy = census.kinds[ops.Inspect] or census.kinds[ops.SetState]
    if layout.is_density:
        widest = max((len(operation.qubits) for operation in census.wide), default=0)
        if widest > widest_transfer(layout.num_sites):
            has_numpy, total = True, total + (_WORKING_COPIES * 32 << 2 * widest)
    else:
        total += layout.elements // 4  # for sampling
        has_numpy |= any(type(op) is ops.ProductSum and op.qubits[5:] for op in census.wide)
    users = bool(has_numpy) + bool(experiment.source.settings.entanglement_samples)
    return total + users * _WORKING_COPIES * layout.copy_bytes


def forecast_of(
    experiment: Experiment, layout: DenseLayout, unraveling: str | Unraveling
) -> Forecast:
    """The cost of an experiment. A loop counts as one iteration, and every condition as met."""
    if layout.bits > _HOPELESS_BITS:
        return Forecast(math.inf, nbytes=math.inf, needs_no_trial=True)
    census, settings = _census(experiment.circuit), experiment.source.settings
    kinds, bits = census.kinds, census.kinds[ops.Measure] + census.kinds[ops.Readout]
    snapshots = 1 + kinds[ops.LayerEnd] * (settings.snapshots == "layers")
    terms = sum(map(len, experiment.observables))
    work = _gates(census, layout) + sum(_wide(operation, layout) for operation in census.wide)
    work += (snapshots - 1) * costs.dense_fetch(layout.nbytes)
    work += kinds[ops.Compute] * costs.RETURN_TO_PYTHON
    work += kinds[ops.SetState] * _in_numpy(layout, 2)
    work += sum(_saving(request, layout) for request in census.saves)
    errors = 0.5 * kinds[ops.Measure]
    if layout.is_density:
        is_followed = bits <= MAX_BRANCHING_BITS and not (census.has_loops or settings.records)
        is_sampling_free = not bits or is_followed
        work += snapshots * terms * costs.loop(0) + bits * _reading(layout)
        work *= max(1.0, 2.0**bits / 2) if is_sampling_free else 1.0
        recorded = min(settings.entanglement_samples, 1)
    else:
        drawing, forks = _draws(census, layout, unraveling)
        work += drawing + (kinds[ops.Measure] + kinds[ops.Reset]) * _reading(layout)
        reads = snapshots * (terms + bool(terms)) + experiment.circuit.has_counts
        work += reads * costs.dense_read(layout.nbytes) + costs.dense_fetch(layout.nbytes)
        errors += forks + 0.5 * kinds[ops.Reset]
        is_sampling_free = not (errors or bits)
        states = 1 if is_sampling_free else experiment.trajectories
        recorded = min(settings.entanglement_samples, states)
    setup = costs.TERM * terms + costs.first_touch(layout.nbytes)
    setup += recorded and recorded * snapshots * spectra_work(layout)
    return Forecast(
        work=work,
        errors=errors,
        shot=costs.dense_shot(layout.num_sites),
        setup=setup,
        nbytes=memory_of(experiment, layout),
        is_sampling_free=is_sampling_free,
        needs_no_trial=not census.has_loops and not (layout.is_density and bits),
    )


def _gates(census: Census, layout: DenseLayout) -> float:
    """The work of the operations on one or two qubits, not counting draws."""
    passes = max(census.passes, layout.num_sites / 2) if layout.is_density else census.live_passes
    each = costs.dense_gate(layout.nbytes, 16 if layout.is_density else _ON_TWO)
    if layout.bits > UNTILED_BITS:
        sharing = (TILE_BITS - RUN_BITS) / math.log2(layout.dim)  # gates that a tile has room for
        each += costs.dense_fetch(layout.nbytes) / sharing
    products = census.gates + census.channels.total() * layout.is_density
    return max(passes, 2) * each + products * costs.pending_product(layout.dim)


def _reading(layout: DenseLayout) -> float:
    """The work of applying the pending gates in mid-circuit, and reading some sites."""
    reading = costs.dense_read(layout.nbytes) + costs.dense_fetch(layout.nbytes)
    return 1.5 * reading + costs.dense_gate(layout.nbytes, _ON_TWO)


def _draws(
    census: Census, layout: DenseLayout, unraveling: str | Unraveling
) -> tuple[float, float]:
    """The work of the channels on a pure state, and the expected number of forks."""
    work = forks = 0.0
    product, reading = costs.pending_product(layout.dim), _reading(layout)
    for channel, count in census.channels.items():
        for _, choice in unravel_densely(channel, unraveling).factors:
            chances, (outcomes, dim, *_) = choice.probabilities, choice.outcomes.shape
            reads = 1.0 if chances is None else chances[-1] * (choice.code == DRAW_KRAUS)
            each = costs.DRAW + product * (choice.code != DRAW_PAULI)
            each += reads * (reading + costs.product(outcomes * dim, dim, dim))
            if choice.adaptive is not None:
                is_users = choice.adaptive == "user"
                each += costs.RETURN_TO_PYTHON if is_users else costs.mixing(dim, outcomes)
            work += count * each
            forks += count * (0.5 if chances is None else 1.0 - chances.max())
    return float(work), float(forks)


def _wide(operation: ops.Gate | ops.ProductSum | ops.Noise, layout: DenseLayout) -> float:
    width, size, what = len(operation.qubits), layout.nbytes, operation[1]
    fetch = costs.dense_fetch(size)
    if layout.is_density:
        if width > widest_transfer(layout.num_sites):
            return _in_numpy(layout, 1 if isinstance(what, PauliMixture) else 2 * width)
        return fetch + costs.dense_wide(layout.elements, 4**width / 4)  # its products are real
    if isinstance(what, PauliMixture):
        return 0.0
    if width == 3:
        return fetch / 4 + costs.dense_gate(size, 2 * _ON_TWO)
    if type(operation) is ops.ProductSum and width > 5:
        return _in_numpy(layout, 2 * width)
    return fetch + costs.dense_wide(layout.elements, 2**width)


def _saving(request: SaveRequest, layout: DenseLayout) -> float:
    """The work of one save on one state: a copy of it, a pass for each term, and the value."""
    terms, width = len(request.terms), min(len(request.qubits), layout.num_sites)
    work = 3 * (costs.RETURN_TO_PYTHON + terms * costs.TERM)
    work += costs.loop(min(request.value_bytes, 16 << 2 * width))
    if isinstance(request, RecordRequest):
        work += (10 if request.kind == "spectra" else len(request.regions)) * spectra_work(layout)
    if layout.is_density:
        return work + costs.first_touch(layout.copy_bytes) / 4
    if request.kind == "density_matrix":
        work += costs.product(2**width, layout.elements >> width, 2**width)
    elif request.kind == "matrix_product_state":
        work += 10 * spectra_work(layout) + 3 * layout.num_sites * costs.RETURN_TO_PYTHON
    return work + (4 + 3 * terms) * costs.loop(layout.elements)


def _in_numpy(layout: DenseLayout, passes: int) -> float:
    return passes * (costs.RETURN_TO_PYTHON + 4 * costs.loop(layout.elements))


def spectra_work(layout: DenseLayout) -> float:
    """The work of finding the entanglement of all bonds."""
    sites, dim = layout.num_sites, layout.dim
    sizes = [dim ** min(bond, sites - bond) for bond in range(sites + 1)]
    grams = sum(costs.product(k, dim**sites / k, k / 2) for k in sizes[sites // 2 :][:2])
    work = grams + sum(map(costs.spectrum, sizes))
    return work / (3 if layout.is_density else 1) + 2 * costs.loop(dim**sites) + (sites + 6) * 1e4
