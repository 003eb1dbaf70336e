"""Ways to measure early. A *scan* is an order of the measurements, and one of the chain's sites."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.operations import Inspect, LoweredCircuit, Measure, Reset, SetState
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import Forecast
from qiskit_numu.machinery.tensors.ordering import ANGLES, Drawing
from qiskit_numu.methods.mps.bond_growth import Links, Profile, profile
from qiskit_numu.methods.mps.compile.dependencies import Cones, Node
from qiskit_numu.methods.mps.forecast import Forecaster
from qiskit_numu.threads.stopping import present_limits

_BAND_WIDTHS = (1.0, 2.0)  # in edges
_DENSE = 0.2  # coupled pairs over qubits squared; beyond it, the first cone holds nearly all
_DEEPEST, _HOPELESS = 10, 1e12  # gates on each pair, and seconds; beyond both, no scan will help
_MOST_OFFERED, _FAR_BEHIND = 10, 100.0  # scans, and a factor over the best forecast


class Scan(NamedTuple):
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


def may_scan(experiment: Experiment, forecaster: Forecaster, whole: Forecast) -> bool:
    """Whether only counts are asked for, with a trajectory for each shot, and a scan may pay."""
    settings, circuit = experiment.source.settings, experiment.circuit
    if settings.entanglement_samples or not settings.may_rearrange or experiment.observables:
        return False
    if settings.qubit_order == "fixed" or not 0 < experiment.shots <= experiment.trajectories:
        return False
    kinds = set(map(type, circuit.body))
    is_deep = forecaster.depth > _DEEPEST and kinds.isdisjoint((Measure, Reset))
    if is_deep and whole.seconds > _HOPELESS:
        return False
    is_sparse = len(forecaster.edges) <= _DENSE * len(circuit.active) ** 2
    return is_sparse and circuit.has_counts and kinds.isdisjoint((Inspect, SetState))


def best_scans(circuit: LoweredCircuit, forecaster: Forecaster) -> list[Scan]:
    """The best of each kind for a bound circuit, and then the next best by their forecasts."""
    by_time = {forecaster.seconds(each.profile): each for each in _scans(circuit, forecaster)[::-1]}
    scans = [by_time[key] for key in sorted(by_time) if key <= _FAR_BEHIND * min(by_time)]
    firsts = {id(each) for each in {each.kind: each for each in reversed(scans)}.values()}
    return sorted(scans, key=lambda each: id(each) not in firsts)[:_MOST_OFFERED]


def _scans(circuit: LoweredCircuit, forecaster: Forecaster) -> list[Scan]:
    cones = Cones(circuit)
    if not cones.links:
        return []
    table = np.array(sorted(cones.links)).T
    nodes, ends = table[0], table[1:]
    qubits, rounds = np.array(cones.stretches).T
    is_reused = _is_reused(qubits, rounds, ends)
    plans = list(_plans(Drawing(len(circuit.active), qubits[ends]), bool(is_reused.any())))
    ranks = np.array([_ranks(plan, qubits, rounds, is_reused) for plan in plans])
    scans = []
    for plan, turns in zip(plans, cones.turns(ranks.T).T, strict=True):
        present_limits().check()
        places, timed = np.argsort(plan.chain), np.lexsort((nodes, turns[nodes]))
        links = Links(ends[:, timed], forecaster.links_per_site)
        bonds = profile(links, np.argsort(np.argsort(places[qubits], kind="stable")), is_reused)
        scans.append(Scan(plan.kind, cones, turns, places[cones.qubits].tolist(), bonds))
    return scans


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
