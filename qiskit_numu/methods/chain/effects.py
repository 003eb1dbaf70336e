"""What a channel does to entanglement, and what it costs to sample."""

import weakref
from typing import NamedTuple

import numpy as np

from qiskit_numu.linalg import costs
from qiskit_numu.noise.forms import Channel, PauliMixture
from qiskit_numu.noise.operators import kraus_operators
from qiskit_numu.unravelings.choices import DRAW_KRAUS, DRAW_PAULI, MAX_OUTCOMES
from qiskit_numu.unravelings.interface import RARE
from qiskit_numu.unravelings.kraus import minimal_operators
from qiskit_numu.unravelings.unravel import unravel


class Effects(NamedTuple):
    """What a channel does to a maximally mixed state, or the sums of that over a circuit."""

    errors: float = 0.0  # the probability of any outcome but the likeliest, as given
    drops: float = 0.0  # qubits that the outcomes as given disentangle
    projections: float = 0.0  # further qubits that `projective` disentangles
    non_unitarity: float = 0.0  # at the best fixed mixing, per dimension
    anticipated: float = 0.0  # the part of that which `lookahead` has a rule for
    rare: float = 0.0  # whether `rare` differs from `naive`
    sampling_ns: float = 0.0  # to sample it by looking at the state
    adapting_ns: float = 0.0  # and to find NUMU's mixing first


_known: weakref.WeakKeyDictionary[Channel, dict[bool, Effects]] = weakref.WeakKeyDictionary()


def effects_of(channel: Channel, with_mixings: bool) -> Effects:
    """Found once for as long as the channel lives. Those of its mixings are the dear part."""
    known = _known.setdefault(channel, {})
    if with_mixings not in known:
        known[with_mixings] = _find_effects(channel, with_mixings)
    return known[with_mixings]


def _find_effects(channel: Channel, with_mixings: bool) -> Effects:
    if isinstance(channel, PauliMixture) and (channel.num_qubits > 2 or not with_mixings):
        return Effects(1.0 - channel.probabilities.max())
    operators = kraus_operators(channel)
    dim, values = operators.shape[1], np.linalg.svd(operators, compute_uv=False)
    weights, ranks = (values**2).mean(axis=1), (values > 1e-9 * values[:, :1]).sum(axis=1)
    errors, drops = 1.0 - weights.max(), float(weights @ np.log2(dim / np.maximum(ranks, 1)))
    bounds = unravel(channel, RARE).factors[0].choice
    rare = float(bounds.code == DRAW_KRAUS and bounds.probabilities is not None)
    if not with_mixings:
        return Effects(errors, drops, rare=rare)
    first, *others = minimal = minimal_operators(operators)
    if len(minimal) > MAX_OUTCOMES:
        return Effects(errors, drops, rare=rare)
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
        rare,
        2 * costs.product(dim, dim, dim) + costs.STEP,
        costs.mixing(dim, len(minimal)),
    )
