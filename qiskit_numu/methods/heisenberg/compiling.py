"""From an experiment to its routes and strands."""

import numpy as np

from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.frontend.light_cone import light_cone, masks_of
from qiskit_numu.frontend.observables import Observable
from qiskit_numu.methods.experiment import Experiment, Settings
from qiskit_numu.methods.heisenberg.crew import Crew
from qiskit_numu.methods.heisenberg.ladder import Routes, glance
from qiskit_numu.methods.heisenberg.maps import layers_of
from qiskit_numu.methods.heisenberg.program import HeisenbergProgram
from qiskit_numu.methods.heisenberg.route import along_circuit, along_line
from qiskit_numu.methods.heisenberg.seeds import widest_crossing
from qiskit_numu.methods.heisenberg.strands import constants_of, strands_of, varying
from qiskit_numu.methods.interface import Cost, TrialMonitor
from qiskit_numu.results.batch import ENTANGLEMENT_FIELDS
from qiskit_numu.results.outcome import Facts

_MANY_TERMS, _WIDEST_SUM = 12, 24  # a sum stays whole from so many terms, if so few cross a bond


def program_of(experiment: Experiment, method: str) -> HeisenbergProgram:
    """This may make one short attempt for each long sum."""
    settings, observables = experiment.source.settings, experiment.observables
    circuit = experiment.circuit
    if len(experiment.values) or experiment.shots or settings.entanglement_samples:
        circuit = bind_circuit(circuit, experiment.values)
        circuit = light_cone(circuit, masks_of(observables), with_counts=False)
    layers, width = layers_of(circuit, settings.snapshots == "layers"), circuit.num_qubits
    is_named = "truncation_threshold" in settings.named
    threshold = settings.truncation_threshold if is_named else None
    routes = Routes(along_circuit(layers, width), settings.max_bond_dimension, threshold)
    is_whole = [_is_better_whole(varying(each), routes, settings) for each in observables]
    strands = strands_of(observables, is_whole, len(layers), settings.target_error)
    recorded, plain = observables[: settings.entanglement_samples], None
    if recorded:
        is_fixed = settings.qubit_order == "fixed"
        plain = along_line(along_circuit(layers, width, is_plain=True), is_fixed)
    facts = Facts(
        method=method,
        unraveling="none",
        substitutes=(),
        num_snapshots=len(layers),
        num_observables=len(observables),
        qubit_order=np.tile((plain or routes.graph).order, (len(layers), 1)),
        deterministic=True,
        exact=False,
        parts=max(1, len(strands) + len(recorded)),
    )
    record_bytes = 8 * len(recorded) * len(layers) * width * len(ENTANGLEMENT_FIELDS)
    cost = Cost(2e-4 + 2e-5 * len(routes.graph.moves), record_bytes=record_bytes)
    constants = constants_of(observables)
    return HeisenbergProgram(facts, cost, settings, routes, strands, constants, recorded, plain)


def _is_better_whole(terms: Observable, routes: Routes, settings: Settings) -> bool:
    """On a line, a sum of local terms is cheaper than its terms once their cones are deep."""
    if len(terms) < _MANY_TERMS or not routes.graph.is_path:
        return False
    if widest_crossing(terms, routes.line.starts[-1]) > _WIDEST_SUM:
        return False
    snapshots = len(routes.graph.starts)
    strands = strands_of([terms], [False], 1, settings.target_error)
    middle = strands[len(strands) // 2]._replace(snapshot=snapshots - 1)
    return glance(Crew(TrialMonitor(), False), routes, middle) is None
