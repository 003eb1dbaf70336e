"""The sweeps worth considering: in which order to measure, and how to order the chain meanwhile."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.methods.chain.bonds import Links, Profile, profile
from qiskit_numu.methods.chain.early.cones import Cones, Node
from qiskit_numu.methods.chain.forecast import Forecaster
from qiskit_numu.methods.tensors.drawing import ANGLES, Drawing
from qiskit_numu.threads.stopping import present_limits

_BAND_WIDTHS = (1.0, 2.0)  # in edges


class Sweep(NamedTuple):
    """One way to run a circuit cone by cone.

    Attributes:
        kind: how its measurements are ordered; forecasts compare best within one kind.
        cones: the circuit.
        turns: [node], the cone in which each runs.
        places: [life], the order along the chain.
        profile: its bonds.
        prefer_mpos: whether distant gates are MPOs, or else move their qubits.
    """

    kind: str
    cones: Cones
    turns: np.ndarray
    places: list[int]
    profile: Profile
    prefer_mpos: bool = False

    def nodes(self) -> list[Node]:
        """The nodes in the order in which they run."""
        return [self.cones.nodes[k] for k in np.argsort(self.turns, kind="stable").tolist()]


class _Plan(NamedTuple):
    """The order of the qubits along the chain, and that in which they are measured."""

    kind: str
    chain: np.ndarray
    measured: np.ndarray


def find_sweeps(circuit: LoweredCircuit, forecaster: Forecaster) -> list[Sweep]:
    """The sweeps of a bound circuit, with the one first that a forecast finds quickest."""
    cones = Cones(circuit)
    if not cones.links:
        return []
    table = np.array(sorted(cones.links)).T
    nodes, ends = table[0], table[1:]
    qubits, rounds = np.array(cones.stretches).T
    is_reused = _is_reused(qubits, rounds, ends)
    plans = list(_plans(Drawing(len(circuit.active), qubits[ends]), bool(is_reused.any())))
    ranks = np.array([_ranks(plan, qubits, rounds, is_reused) for plan in plans])
    sweeps = []
    for plan, turns in zip(plans, cones.turns(ranks.T).T, strict=True):
        present_limits().check()
        places, timed = np.argsort(plan.chain), np.lexsort((nodes, turns[nodes]))
        links = Links(ends[:, timed], forecaster.links_per_site)
        bonds = profile(links, np.argsort(np.argsort(places[qubits], kind="stable")), is_reused)
        sweeps.append(Sweep(plan.kind, cones, turns, places[cones.qubits].tolist(), bonds))
    return sorted(sweeps, key=lambda sweep: forecaster.seconds(sweep.profile))


def _is_reused(qubits: np.ndarray, rounds: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each stretch, whether its qubit takes part in a gate in a later one."""
    last = np.zeros(qubits.max() + 1, int)
    np.maximum.at(last, qubits[ends.ravel()], rounds[ends.ravel()])
    return np.asarray(rounds < last[qubits])


def _plans(drawing: Drawing, has_rounds: bool) -> Iterator[_Plan]:
    fronts = [drawing.along(angle) for angle in ANGLES]
    lines = [drawing.breadth_first(), drawing.depth_first(), fronts[0]]
    for order in lines:
        yield _Plan("along", order, order)
    for angle, order in zip(ANGLES, fronts, strict=True):
        for width in _BAND_WIDTHS:
            yield _Plan("across", order, drawing.in_bands(angle, width))
    for order in lines[:2] + fronts if has_rounds else ():
        yield _Plan("rounds", order, order)
        yield _Plan("rounds", order, order[::-1])


def _ranks(
    plan: _Plan, qubits: np.ndarray, rounds: np.ndarray, is_reused: np.ndarray
) -> np.ndarray:
    """When each stretch is ended: qubit by qubit, or so within each round."""
    turn = np.argsort(plan.measured)[qubits]
    if plan.kind != "rounds":
        return np.argsort(np.lexsort((rounds, turn)))
    repeats = np.bincount(qubits[is_reused], minlength=qubits.max() + 1)[qubits] > 0
    return np.argsort(np.lexsort((turn, np.where(repeats, rounds, len(rounds)))))
