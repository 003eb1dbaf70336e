"""The methods "statevector" and "density_matrix"."""

import weakref
from dataclasses import dataclass
from typing import Any

from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import STATE_RECORDS, Function, Method, Offer
from qiskit_numu.machinery.interpreter.emitter import cost_of, program_fields
from qiskit_numu.machinery.interpreter.program import MachineProgram
from qiskit_numu.machinery.prices import PRICES
from qiskit_numu.methods.dense import template as templates
from qiskit_numu.methods.dense.forecast import forecast_of, layout_of, memory_of
from qiskit_numu.methods.dense.layout import UNTILED_BITS, DenseLayout
from qiskit_numu.methods.dense.pauli_strings import DenseTerms, terms_of
from qiskit_numu.methods.dense.template import DenseOperator, DenseTemplate, DenseVector
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.saves import mixed_state_warnings, refusal_of_saves
from qiskit_numu.unravelings.interface import Unraveling
from qiskit_numu.unravelings.unravel import name_of

_MOST_BITS = 57  # of a state's index: no machine has the addresses for more


@dataclass(frozen=True)
class DenseProgram(MachineProgram):
    """A program whose state is one array. See `DenseTemplate` for the fields that it provides."""

    layout: DenseLayout
    terms: DenseTerms
    widest: int
    needs_reduced_states: bool
    nbytes: int  # of the state, and of the buffers that grow with it
    advice: str  # what to tell the user if those bytes do not fit

    def runner(self) -> Any:
        from qiskit_numu.methods.dense.runner import DenseRunner

        return DenseRunner


class DenseMethod(Method):
    """A vector for each trajectory, or the density operator in the Pauli basis.

    Args:
        name: what the results call the method.
        is_density: which of the two it holds.
    """

    def __init__(self, name: str, is_density: bool) -> None:
        self.name, self._is_density = name, is_density
        self.gradient_cost = 8.0 if name in ("statevector", "density_matrix") else 0.0
        self.prices = PRICES["density_matrix" if is_density else "statevector"]
        self.records = STATE_RECORDS if is_density else STATE_RECORDS | {"jumps"}
        if not is_density:
            options = {"entanglement_samples", "pershot", "trajectories", "unraveling"}
            self.honours = frozenset(options)
        self._templates = weakref.WeakKeyDictionary[LoweredCircuit, dict[str, DenseTemplate]]()

    def refusal(self, experiment: Experiment) -> str | None:
        lowered = experiment.source.lowered
        return refusal_of_saves(lowered, self.name, "statevector") if self._is_density else None

    def accuracy_warnings(
        self, outcome: Outcome, experiment: Experiment, circuit: str
    ) -> dict[str, str]:
        return mixed_state_warnings(experiment.circuit) if self._is_density else {}

    def least_memory(self, experiment: Experiment) -> tuple[int, str]:
        layout = layout_of(experiment, self._is_density)
        ways = ["method='trajectory' or 'mpdo', which need little while entanglement is low"]
        if self._is_density:
            ways.append(f"method='statevector', which holds 2^{layout.num_sites} amplitudes")
        if not layout.is_single:
            ways.append("precision='single', which halves the state")
        if experiment.source.settings.entanglement_samples:
            ways.append("entanglement_samples=0")
        advice = f"It has {layout.num_sites} active qubits. Try {'; or '.join(ways)}."
        return memory_of(experiment, layout), advice

    def offers(self, experiment: Experiment) -> list[Offer]:
        unraveling = experiment.source.settings.unraveling
        unraveling = "naive" if unraveling == "auto" else unraveling  # it reads the state least
        forecast = forecast_of(experiment, layout_of(experiment, self._is_density), unraveling)
        name = "none" if self._is_density else name_of(unraveling)
        return [Offer({name: forecast}, self.compile)]

    def compile(self, experiment: Experiment, unraveling: str | Unraveling) -> DenseProgram:
        nbytes, advice = self.least_memory(experiment)
        layout = layout_of(experiment, self._is_density)
        if layout.bits > _MOST_BITS:
            raise MemoryError(f"No machine can hold this state as one array. {advice}")
        template = self._template(experiment, layout, unraveling)
        orders = [experiment.circuit.active] * template.num_snapshots
        fields = program_fields(experiment, self.name, template, orders)
        forecast, is_large = forecast_of(experiment, layout, unraveling), layout.bits > UNTILED_BITS
        return DenseProgram(
            cost=cost_of(experiment, fields["metadata"], forecast.work, forecast.shot, is_large),
            layout=layout,
            terms=terms_of(experiment.observables, template.site_of, self._is_density),
            widest=template.widest,
            needs_reduced_states=template.needs_reduced_states,
            nbytes=nbytes,
            advice=advice,
            **fields,
        )

    def function(self, experiment: Experiment) -> Function:
        from qiskit_numu.methods.dense.function import DenseFunction  # late, as it loads Numba

        return DenseFunction(self, experiment, self._is_density)

    def _template(
        self, experiment: Experiment, layout: DenseLayout, unraveling: str | Unraveling
    ) -> DenseTemplate:
        circuit, name = experiment.circuit, name_of(unraveling)
        known = self._templates.setdefault(circuit, {})
        if name not in known:
            if len(experiment.values) and not templates.suits_all_values(circuit):
                circuit, known = bind_circuit(circuit, experiment.values), {}
            settings = experiment.source.settings
            pure = DenseVector(unraveling, "jumps" in settings.record)
            representation = DenseOperator(layout.num_sites) if self._is_density else pure
            known[name] = DenseTemplate(circuit, representation, settings, layout)
        return known[name]
