"""The methods "trajectory" and "mpdo"."""

import weakref
from dataclasses import dataclass
from typing import Any

from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.frontend.measurements import touched
from qiskit_numu.frontend.operations import Gate, LoweredCircuit, Noise
from qiskit_numu.linalg import costs
from qiskit_numu.methods.chain.compile.template import Template, build_template, suits_all_values
from qiskit_numu.methods.chain.compile.terms import Terms, lay_out_terms
from qiskit_numu.methods.chain.doubts import doubts
from qiskit_numu.methods.chain.forecast import forecasts
from qiskit_numu.methods.experiment import Experiment, Settings
from qiskit_numu.methods.interface import Forecast, Method
from qiskit_numu.methods.machine.binding import cost_of, program_fields, refusal_of_saves
from qiskit_numu.methods.machine.program import MachineProgram
from qiskit_numu.methods.machine.representations import DensityOperator, PureState
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.unravelings.interface import Unraveling
from qiskit_numu.unravelings.unravel import name_of

_MAX_MATRIX_QUBITS = 6  # of a dense gate or channel on an MPDO
_LARGE_BOND = 128  # up to here, every worker may evolve a deterministic state for itself


@dataclass(frozen=True)
class ChainProgram(MachineProgram):
    """A program whose state is a chain."""

    terms: Terms

    def runner(self) -> Any:
        from qiskit_numu.methods.chain.runner import ChainRunner

        return ChainRunner


class _Templates:
    """Those of one circuit, by unraveling. Bindings share them if they suit all values."""

    def __init__(self, circuit: LoweredCircuit, is_swept: bool) -> None:
        self.is_shared = not is_swept or suits_all_values(circuit)
        self.values = b""
        self.known: dict[str, Template] = {}


class ChainMethod(Method):
    """A pure MPS for each trajectory, or the density operator as an MPDO."""

    def __init__(self, name: str, is_density: bool) -> None:
        self.name, self._is_density = name, is_density
        self._templates = weakref.WeakKeyDictionary[LoweredCircuit, _Templates]()

    def refusal(self, experiment: Experiment) -> str | None:
        if not self._is_density:
            return None
        circuit = experiment.source.lowered
        for op in (*circuit.body, *circuit.measurement_noise):
            is_dense = isinstance(op, Gate | Noise) and not isinstance(op[1], PauliMixture)
            if is_dense and (width := len(touched(op)[0])) > _MAX_MATRIX_QUBITS:
                return (
                    f"method='mpdo' takes dense gates and channels on up to {_MAX_MATRIX_QUBITS} "
                    f"qubits, and one here acts on {width}. Transpile it to smaller "
                    "gates, or use method='trajectory'."
                )
        return refusal_of_saves(circuit, self.name, instead="trajectory")

    def forecast(self, experiment: Experiment) -> dict[str, Forecast]:
        source = experiment.source
        return (
            {}
            if self._is_density
            else forecasts(experiment.circuit, source.settings, experiment.values)
        )

    def compile(self, experiment: Experiment, unraveling: str | Unraveling) -> ChainProgram:
        template = self._template(experiment, unraveling)
        fields = program_fields(experiment, self.name, template.emitter, template.orders)
        layout, bond = template.layout, min(2.0**template.layout.most_bits, 4096)
        evolution = layout.seconds + 1e-9 * costs.STEP * len(fields["steps"])
        shot = 1e-9 * len(layout.order) * (costs.product(1, bond, bond) - costs.sweep(0))
        cost = cost_of(experiment, fields["facts"], evolution, shot, bond > _LARGE_BOND)
        terms = lay_out_terms(experiment.observables, template.orders)
        return ChainProgram(cost=cost, terms=terms, **fields)

    def doubts(self, outcome: Outcome, settings: Settings, circuit: str) -> dict[str, str]:
        return dict(doubts(outcome, settings, circuit))

    def _template(self, experiment: Experiment, unraveling: str | Unraveling) -> Template:
        source, values, circuit = experiment.source, experiment.values, experiment.circuit
        if circuit not in self._templates:
            self._templates[circuit] = _Templates(circuit, is_swept=len(values) > 0)
        templates, name = self._templates[circuit], name_of(unraveling)
        if not templates.is_shared and templates.values != values.tobytes():
            templates.values, templates.known = values.tobytes(), {}
        if name not in templates.known:
            circuit = circuit if templates.is_shared else bind_circuit(circuit, values)
            representation = DensityOperator() if self._is_density else PureState(unraveling)
            templates.known[name] = build_template(circuit, representation, source.settings)
        return templates.known[name]
