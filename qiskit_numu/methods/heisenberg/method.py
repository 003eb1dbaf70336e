"""The method "heisenberg"."""

import numpy as np

from qiskit_numu.frontend import operations as ops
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
from qiskit_numu.methods.interface import Cost, Forecast, Method, Monitor
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.results.batch import ENTANGLEMENT_FIELDS
from qiskit_numu.results.outcome import Facts, Outcome
from qiskit_numu.unravelings.interface import Unraveling

_WIDEST = {ops.Gate: ("gate", 8), ops.Noise: ("channel", 4)}  # if only their matrices are known
_MANY_TERMS, _WIDEST_SUM = 12, 24  # a sum stays whole from so many terms, if so few cross a bond
_SECONDS_PER_OPERATION = 1e-5  # to compile
_SECONDS_PER_STRAND = 2e-4  # at the least


class HeisenbergMethod(Method):
    """Expectation values, from observables that are pulled back through the circuit."""

    name = "heisenberg"
    gives_counts = False
    honours = frozenset({"max_bond_dimension"})
    planning = 1.5e-5

    def refusal(self, experiment: Experiment) -> str | None:
        if not experiment.observables:
            return (
                "method='heisenberg' gives expectation values, and no counts. Pass `observables`, "
                "or use method='automatic'."
            )
        for operation in experiment.source.lowered.body:
            if (what := _unsupported(operation)) is not None:
                return f"method='heisenberg' cannot run {what}. Use method='trajectory'."
        return None

    def forecast(self, experiment: Experiment) -> dict[str, Forecast]:
        """The least that it can take. Only a trial tells how far the operators spread."""
        circuit = experiment.circuit
        seconds = _SECONDS_PER_STRAND * len({t[1:] for o in experiment.observables for t in o})
        setup = 1e-3 + _SECONDS_PER_OPERATION * len(circuit.body)
        setup += sum(_wide_seconds(op) for op in circuit.body if type(op) is ops.Gate)
        least = Forecast(seconds, setup=setup, nbytes=2**20, is_certain=True, is_least=True)
        return {"none": least}

    def compile(self, experiment: Experiment, unraveling: str | Unraveling) -> HeisenbergProgram:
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
            method=self.name,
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
        cost = Cost(_SECONDS_PER_STRAND + 2e-5 * len(routes.graph.moves), record_bytes=record_bytes)
        constants = constants_of(observables)
        return HeisenbergProgram(facts, cost, settings, routes, strands, constants, recorded, plain)

    def doubts(self, outcome: Outcome, settings: Settings, circuit: str) -> dict[str, str]:
        errors = outcome.truncation_error
        rounding = 1e-10 * (1.0 + abs(outcome.expectation_values[0]))
        if (errors <= settings.target_error + rounding).all():
            return {}
        limit = "its budget of work or memory"
        if settings.max_bond_dimension is not None:
            limit = f"max_bond_dimension={settings.max_bond_dimension}, or {limit}"
        return {
            "target_error": f"An expectation value of '{circuit}' has an estimated truncation "
            f"error of {errors.max():.2g}, above the target of {settings.target_error:g}: "
            f"method='heisenberg' reached {limit}. `truncation_error` and the estimator's `stds` "
            "have the errors reached. Fewer layers, or fewer terms in one run, would help."
        }


def _unsupported(operation: ops.Operation) -> str | None:
    if isinstance(operation, ops.Jump):
        return "feed-forward (if_test, switch or while_loop)"
    if isinstance(operation, ops.Inspect):
        return f"save_{operation.request.kind}"
    if isinstance(operation, ops.SetState):
        return "an instruction that sets the state"
    if isinstance(operation, ops.Gate | ops.Noise) and not isinstance(operation[1], PauliMixture):
        kind, most = _WIDEST[type(operation)]
        if len(operation.qubits) > most:
            return f"a dense {kind} on more than {most} qubits"
    return None


def _wide_seconds(gate: ops.Gate) -> float:
    """A dense gate on k qubits is decomposed into some 4^k small ones."""
    return 1e-4 * 4.0 ** len(gate.qubits) if len(gate.qubits) > 2 else 0.0


def _is_better_whole(terms: Observable, routes: Routes, settings: Settings) -> bool:
    """On a line, a sum of local terms is cheaper than its terms once their cones are deep."""
    if len(terms) < _MANY_TERMS or not routes.graph.is_path:
        return False
    if widest_crossing(terms, routes.line.starts[-1]) > _WIDEST_SUM:
        return False
    snapshots = len(routes.graph.starts)
    strands = strands_of([terms], [False], 1, settings.target_error)
    middle = strands[len(strands) // 2]._replace(snapshot=snapshots - 1)
    return glance(Crew(Monitor(), False), routes, middle) is None
