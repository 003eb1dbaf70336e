"""From an experiment to its routes and strands."""

import functools
import operator
from collections import defaultdict

import numpy as np

from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.frontend.light_cone import light_cone, masks_of, past_gates
from qiskit_numu.frontend.observables import Observable
from qiskit_numu.frontend.operations import LoweredCircuit, ProductSum
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.heisenberg.crew import Crew
from qiskit_numu.methods.heisenberg.ladder import Polish, Routes, glance
from qiskit_numu.methods.heisenberg.maps import Transfer, layers_of
from qiskit_numu.methods.heisenberg.program import HeisenbergProgram
from qiskit_numu.methods.heisenberg.route import along_circuit, along_line
from qiskit_numu.methods.heisenberg.seeds import widest_crossing
from qiskit_numu.methods.heisenberg.strands import (
    Strand,
    constants_of,
    is_local,
    strands_of,
    varying,
)
from qiskit_numu.methods.interface import Cost, TrialMonitor
from qiskit_numu.results.batch import ENTANGLEMENT_FIELDS
from qiskit_numu.results.outcome import Facts

_MANY_TERMS, _WIDEST_SUM = 12, 24  # a sum stays whole from so many terms, if so few cross a bond
_MOST_CONTROLS = 64  # each halves the weight of what the gate does, and splits resolve about 2^-80
_STRATA = (0.75, 0.35)  # shares of the largest light cone, at which strata meet
_SMOOTH = Polish(2e-6, 0.05e9)  # an optimiser names no precision, but takes differences of values
_MOST_EXACT = Polish(1e-9, 20e9)


def program_of(
    experiment: Experiment, method: str, layers: list[list[Transfer]] | None = None
) -> HeisenbergProgram:
    """This may make one short attempt for each long sum. `layers` are the circuit's, if known."""
    settings, observables = experiment.source.settings, experiment.observables
    circuit = experiment.circuit
    if not layers and (len(experiment.values) or experiment.shots or settings.entanglement_samples):
        circuit = bind_circuit(circuit, experiment.values)
        circuit = light_cone(circuit, masks_of(observables), with_counts=False)
    layers, width = layers or layers_of(circuit, settings.snapshots == "layers"), circuit.num_qubits
    threshold = None if settings.free.threshold else settings.truncation_threshold
    target = experiment.target_error

    @functools.cache
    def routes_for(is_local: bool) -> Routes:
        graph = along_circuit(layers, width, has_frames=is_local)
        return Routes(graph, settings.max_bond_dimension, threshold)

    sums = [tuple(filter(is_local, varying(each))) for each in observables]
    is_whole = [
        len(s) >= _MANY_TERMS and _is_better_whole(s, routes_for(True), target) for s in sums
    ]
    strands = strands_of(observables, is_whole, len(layers), target)
    routes = {kind: routes_for(kind) for kind in {strand.is_local for strand in strands}}
    recorded, plain = observables[: settings.entanglement_samples], None
    if recorded:
        whole = along_circuit(layers, width, has_frames=False, closes=False)
        plain = along_line(whole, is_fixed=settings.qubit_order == "fixed")
    facts = Facts(
        method=method,
        unraveling="none",
        substitutes=(),
        num_snapshots=len(layers),
        num_observables=len(observables),
        qubit_order=np.tile(plain.order if plain else range(width), (len(layers), 1)),
        deterministic=True,
        exact=False,
        parts=max(1, len(strands) + len(recorded)),
    )
    record_bytes = 8 * len(recorded) * len(layers) * width * len(ENTANGLEMENT_FIELDS)
    cost = Cost(2e-4 + 2e-5 * sum(map(len, layers)), record_bytes=record_bytes)
    constants = constants_of(observables)
    polish, strata = _polish(experiment), _strata(strands, circuit, len(layers))
    is_blind = any(type(op) is ProductSum and _has_faint_term(op) for op in circuit.body)
    return HeisenbergProgram(
        facts, cost, settings, routes, strands, strata, polish, constants, recorded, plain, is_blind
    )


def _strata(strands: list[Strand], circuit: LoweredCircuit, snapshots: int) -> list[list[int]]:
    """Group the last snapshot's strands by their kind, and by the gates in their light cones."""
    parts = range(snapshots - 1, len(strands), snapshots)
    if len(parts) <= 1:
        return [list(parts)] * len(parts)
    pasts, sizes = past_gates(circuit), {}
    for part in parts:
        cones = (pasts[qubit] for term in strands[part].terms for qubit in term.qubits)
        sizes[part] = functools.reduce(operator.or_, cones).bit_count()
    strata, largest = defaultdict[tuple[int, bool, bool], list[int]](list), max(sizes.values())
    for part in sorted(parts, key=sizes.__getitem__, reverse=True):
        level = sum(sizes[part] < share * largest for share in _STRATA)
        strata[level, strands[part].is_local, len(strands[part].terms) > 1].append(part)
    return list(strata.values())


def _has_faint_term(gate: ProductSum) -> bool:
    """Whether a term's Pauli weight is tiny beside its largest effect, as with many controls."""
    if len(gate.qubits) <= _MOST_CONTROLS or callable(gate.terms):
        return False
    large, small = np.moveaxis(np.linalg.svd(np.asarray(gate.terms), compute_uv=False), -1, 0)
    shares = (1 + (small / np.maximum(large, 1e-300)) ** 2) / 2  # [term, qubit]
    return bool(shares.prod(axis=1)[large.all(axis=1)].min() < 0.5**_MOST_CONTROLS)


def _polish(experiment: Experiment) -> Polish:
    """How much more accurate than its target an estimator's value is made, unless that is named."""
    if not experiment.source.settings.free.target_error:
        return Polish()
    if experiment.precision == 0:
        return _MOST_EXACT
    return _SMOOTH if experiment.budgeted else Polish()


def _is_better_whole(terms: Observable, routes: Routes, target: float) -> bool:
    """On a line, a sum of local terms is cheaper than its terms once their cones are deep."""
    if not routes.graph.is_path:
        return False
    if widest_crossing(terms, routes.line.starts[-1]) > _WIDEST_SUM:
        return False
    snapshots = len(routes.graph.starts)
    strands = strands_of([terms], [False], 1, target)
    middle = strands[len(strands) // 2]._replace(snapshot=snapshots - 1)
    return glance(Crew(TrialMonitor(), False), routes, middle) is None
