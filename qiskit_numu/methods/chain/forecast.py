"""A forecast of each unraveling's time per trajectory, from a few statistics of the circuit.

The bond model is a fit to Haar-random brickwork of 16 to 40 qubits and up to 30 layers, under
damping, phase flip and depolarizing noise, at thresholds from 1e-5 to 1e-12. It is good to a factor
of two or three in time, and rests on two effects:

- An outcome of lower rank, such as a decay or a projection, cuts the bond's rank exactly. That
  slows its growth whatever the threshold. `naive` and `projective` have such outcomes.
- A weak measurement leaves the rank alone but makes the spectrum's tail fall quickly, so the bond
  saturates, and the sooner the larger the threshold. The other unravelings work this way.
"""

import math
import weakref
from collections import Counter
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import bind
from qiskit_numu.linalg import costs
from qiskit_numu.methods.experiment import Settings
from qiskit_numu.methods.interface import Forecast
from qiskit_numu.noise.forms import Channel, PauliMixture
from qiskit_numu.noise.operators import kraus_operators
from qiskit_numu.unravelings.choices import DRAW_PAULI, MAX_OUTCOMES
from qiskit_numu.unravelings.kraus import minimal_operators
from qiskit_numu.unravelings.unravel import unravel

_HAAR_BITS = 1.75  # the Rényi-1/2 operator entanglement of a Haar-random gate
_LOOKAHEAD_GAIN = 0.22  # looking ahead lowers the bonds as so much more noise would
_LOOKAHEAD_NS = 1e5  # for each gate
_GATES_SAMPLED = 12
_TYPICAL = 0.85  # a typical bond, as a share of the central one
_STAGES = (0.125, 0.375, 0.625, 0.875)  # the fractions of the depth at which cost is evaluated


class Effects(NamedTuple):
    """What a channel does to a maximally mixed state, or the sums of that over a circuit."""

    errors: float  # the probability of any outcome but the likeliest, as given
    drops: float  # qubits that the outcomes as given disentangle
    projections: float  # more of those that `projective` does
    non_unitarity: float  # at the best fixed mixing, per dimension
    anticipated: float  # the part of that which `lookahead` has a rule for
    sampling_ns: float  # to sample it by looking at the state
    adapting_ns: float  # and to find NUMU's mixing first


_known: weakref.WeakKeyDictionary[Channel, Effects] = weakref.WeakKeyDictionary()


def _effects(channel: Channel) -> Effects:
    if channel not in _known:
        _known[channel] = _find_effects(channel)
    return _known[channel]


def _find_effects(channel: Channel) -> Effects:
    if isinstance(channel, PauliMixture) and channel.num_qubits > 2:
        return Effects(1.0 - channel.probabilities.max(), 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    operators = kraus_operators(channel)
    dim, values = operators.shape[1], np.linalg.svd(operators, compute_uv=False)
    weights, ranks = (values**2).mean(axis=1), (values > 1e-9 * values[:, :1]).sum(axis=1)
    errors, drops = 1.0 - weights.max(), float(weights @ np.log2(dim / np.maximum(ranks, 1)))
    first, *others = minimal = minimal_operators(operators)
    if len(minimal) > MAX_OUTCOMES:
        return Effects(errors, drops, 0.0, 0.0, 0.0, 0.0, 0.0)
    cross = [first.conj().T @ other for other in others]
    non_unitarity = sum(2 * (np.vdot(g, g).real + abs(np.sum(g * g.T))) for g in cross) / dim
    factors, substitute = unravel(channel, "projective")
    projections = 0.0
    if substitute is None and factors[0].choice.code != DRAW_PAULI and len(minimal) == 2:
        projections = max(0.0, 1.0 - abs(factors[0].choice.outcomes[0, 0, 0]) ** 2 - drops)
    is_anticipated = len(minimal) == 2 and unravel(channel, "lookahead").substitute is None
    gains = (projections, non_unitarity, non_unitarity * is_anticipated)
    return Effects(
        errors,
        drops,
        *gains,
        2 * costs.product(dim, dim, dim) + costs.STEP,
        costs.mixing(dim, len(minimal)),
    )


def _entangling_bits(gates: list[ops.Gate], values: np.ndarray) -> float:
    """The Rényi-1/2 operator entanglement of a typical two-qubit gate."""
    stride = len(gates) // _GATES_SAMPLED + 1
    some = [bind(gate.matrix, values) for gate in gates[::stride]]
    realigned = np.reshape(some, (-1, 2, 2, 2, 2)).transpose(0, 1, 3, 2, 4).reshape(-1, 4, 4)
    return float(np.mean(2 * np.log2(np.linalg.svd(realigned, compute_uv=False).sum(axis=1) / 2)))


def forecasts(
    circuit: ops.LoweredCircuit, settings: Settings, values: np.ndarray
) -> dict[str, Forecast]:
    """Those of the unravelings worth considering at these parameter values, if any but `naive`."""
    width = len(circuit.active)
    if width < 6:  # no bond exceeds 4
        return {}
    channels = Counter(op.channel for op in circuit.body if type(op) is ops.Noise)
    gates = [op for op in circuit.body if type(op) is ops.Gate and len(op.qubits) == 2]
    if not channels or len(gates) < width:
        return {}
    noise = Effects(*np.dot([*channels.values()], [*map(_effects, channels)]).tolist())
    reach = sum(abs(gate.qubits[0] - gate.qubits[1]) > 1 for gate in gates) / len(gates)
    per_cut = len(gates) / (width - 1) * (1.0 + reach)  # a distant gate crosses several cuts
    depth = max(2 * per_cut * _entangling_bits(gates, values) / _HAAR_BITS, 0.1)  # Haar layers
    measured = sum(type(op) is ops.Measure for op in circuit.body)
    model = _Model(width, depth, len(gates), measured, settings)
    weak = model.measuring(noise.non_unitarity)
    found = {
        "naive": model.forecast(model.dropping(noise.drops), 0.0, noise.errors),
        "rotated": model.forecast(weak, noise.sampling_ns, math.inf),
    }
    adapted = [0.97 * bits for bits in weak]
    numu = model.forecast(adapted, noise.sampling_ns + noise.adapting_ns, math.inf)
    if numu.seconds < found["rotated"].seconds and noise.adapting_ns < 10 * noise.sampling_ns:
        found["numu"] = numu  # with more than two operators, adapting has nothing to gain
    if noise.anticipated > 0:
        bits = model.measuring(noise.non_unitarity + _LOOKAHEAD_GAIN * noise.anticipated)
        found["lookahead"] = model.forecast(bits, _LOOKAHEAD_NS * len(gates), math.inf)
    if noise.projections > 0:
        bits = model.dropping(noise.drops + noise.projections)
        errors = noise.errors + noise.projections / 2
        found["projective"] = model.forecast(bits, noise.sampling_ns, errors)
    return found


class _Model:
    """Gives log2 of the bond dimension at each of the stages."""

    def __init__(
        self, width: int, depth: float, gates: int, measured: int, settings: Settings
    ) -> None:
        self._volume, self._gates, self._measured = width * depth, gates, measured
        self._digits = -math.log10(min(max(settings.truncation_threshold, 1e-27), 0.1)) / 6
        self._cap = math.log2(settings.max_bond_dimension or math.inf)
        speed = min(1.03 * self._digits**0.18, 1.25)
        self._free = [speed * (stage * depth) ** 0.85 for stage in _STAGES]
        self._fullest = width / 2

    def dropping(self, drops: float) -> list[float]:
        rate = (drops + self._measured) / self._volume
        ceiling = self._digits**0.3 / max(rate - 0.03, 1e-3)
        fullest = self._fullest * math.exp(-1.2 * rate)  # drops near the ends reach every bond
        growth = [min(bits, fullest) * math.exp(-2.3 * rate) for bits in self._free]
        return [_soft_min(bits, ceiling) for bits in growth]

    def measuring(self, non_unitarity: float) -> list[float]:
        ceiling = 1.7 * self._digits**0.7 / max(non_unitarity / self._volume, 1e-3)
        return [_soft_min(bits, ceiling) for bits in self.dropping(0.0)]

    def forecast(self, stages: list[float], more_ns: float, errors: float) -> Forecast:
        bonds = [_TYPICAL * 2 ** min(bits, self._cap, 30.0) for bits in stages]
        gate_ns = sum(costs.gate(2 * bond, 2 * bond, bond) for bond in bonds)
        return Forecast(1e-9 * (self._gates * gate_ns / len(stages) + more_ns), errors, stages[-1])


def _soft_min(first: float, second: float) -> float:
    return (max(first, 1e-3) ** -3 + second**-3) ** (-1 / 3)
