"""The methods "trajectory" and "mpdo"."""

import functools
import weakref
from dataclasses import dataclass, replace
from typing import Any

from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.frontend.measurements import touched
from qiskit_numu.frontend.operations import Gate, LoweredCircuit, Noise
from qiskit_numu.linalg import costs
from qiskit_numu.methods.chain.compile.template import Template, build_template, suits_all_values
from qiskit_numu.methods.chain.compile.terms import Terms, lay_out_terms
from qiskit_numu.methods.chain.doubts import doubts
from qiskit_numu.methods.chain.early.search import Search, may_sweep
from qiskit_numu.methods.chain.early.strip import SweepTemplate
from qiskit_numu.methods.chain.early.sweeps import Sweep
from qiskit_numu.methods.chain.forecast import Forecaster
from qiskit_numu.methods.experiment import Experiment, Settings
from qiskit_numu.methods.interface import Forecast, Method
from qiskit_numu.methods.machine.binding import cost_of, program_fields, refusal_of_saves
from qiskit_numu.methods.machine.program import MachineProgram
from qiskit_numu.methods.machine.representations import DensityOperator, PureState
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.unravelings.interface import NEED_A_CHAIN, Unraveling
from qiskit_numu.unravelings.unravel import name_of

_MAX_MATRIX_QUBITS = 6  # of a dense gate or channel on an MPDO
_LARGE_BOND = 128  # up to here, every worker may evolve a deterministic state for itself


@dataclass(frozen=True)
class ChainProgram(MachineProgram):
    """A program whose state is a chain."""

    terms: Terms
    num_sites: int

    def runner(self) -> Any:
        from qiskit_numu.methods.chain.runner import ChainRunner

        return ChainRunner


class _Compiled:
    """What is known of one circuit. Bindings share its templates if those suit all values."""

    def __init__(self, circuit: LoweredCircuit, has_values: bool) -> None:
        self.is_shared = not has_values or suits_all_values(circuit)
        self.values = b""
        self.templates: dict[str, Template] = {}
        self.searches: dict[tuple[int, int], Search] = {}  # by shots and trajectories


class ChainMethod(Method):
    """A pure MPS for each trajectory, or the density operator as an MPDO."""

    def __init__(self, name: str, is_density: bool) -> None:
        self.name, self._is_density = name, is_density
        self._circuits = weakref.WeakKeyDictionary[LoweredCircuit, _Compiled]()
        self.site_size = 4 if is_density else 2
        self.planning, self.bounds_truncation = 4e-5 if is_density else 3e-5, not is_density
        if not is_density:
            self.honours = frozenset(
                {"entanglement_samples", "max_bond_dimension", "trajectories", "unraveling"}
                | {f"unraveling={name}" for name in NEED_A_CHAIN}
            )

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
        if self._may_sweep(experiment):
            return self._search(experiment).forecasts()
        forecaster = Forecaster(experiment.circuit, experiment.source.settings, experiment.values)
        return {"none": forecaster.of_density()} if self._is_density else forecaster.of_whole()

    def compile(self, experiment: Experiment, unraveling: str | Unraveling) -> ChainProgram:
        """This may run a few trial trajectories, to choose among sweeps."""
        if not self._may_sweep(experiment):
            return self._program(experiment, unraveling, None)
        search, named = self._search(experiment), experiment.source.settings.unraveling
        tried = named if isinstance(named, str) and named != "auto" else "naive"
        choice = search.choose(functools.partial(self._program, experiment, tried))
        program = self._program(experiment, unraveling, choice and choice.sweep)
        cost = program.cost._replace(forecast=search.forecast_of(choice, name_of(unraveling)))
        if choice is not None:
            cost = cost._replace(evolution=2 * choice.seconds)
        return replace(program, cost=cost)

    def _program(
        self, experiment: Experiment, unraveling: str | Unraveling, sweep: Sweep | None
    ) -> ChainProgram:
        template: Template | SweepTemplate
        if sweep is None:
            template = self._template(experiment, unraveling)
        else:
            template = self._search(experiment).template(sweep, unraveling)
        fields = program_fields(experiment, self.name, template.emitter, template.orders)
        layout, bond = template.layout, min(2.0**template.layout.most_bits, 4096)
        evolution = layout.seconds + 1e-9 * costs.STEP * len(fields["steps"])
        shot = 1e-9 * len(layout.order) * (costs.product(1, bond, bond) - costs.sweep(0))
        cost = cost_of(experiment, fields["facts"], evolution, shot, bond > _LARGE_BOND)
        terms = lay_out_terms(experiment.observables, template.orders)
        return ChainProgram(cost=cost, terms=terms, num_sites=template.num_sites, **fields)

    def doubts(self, outcome: Outcome, settings: Settings, circuit: str) -> dict[str, str]:
        return dict(doubts(outcome, settings, circuit))

    def _may_sweep(self, experiment: Experiment) -> bool:
        return not self._is_density and may_sweep(experiment)

    def _compiled(self, experiment: Experiment) -> _Compiled:
        circuit, values = experiment.circuit, experiment.values.tobytes()
        if circuit not in self._circuits:
            self._circuits[circuit] = _Compiled(circuit, has_values=len(values) > 0)
        compiled = self._circuits[circuit]
        if compiled.values != values:
            compiled.values, compiled.searches = values, {}
            compiled.templates = compiled.templates if compiled.is_shared else {}
        return compiled

    def _search(self, experiment: Experiment) -> Search:
        searches = self._compiled(experiment).searches
        key = experiment.shots, experiment.trajectories
        if key not in searches:
            searches[key] = Search(experiment)
        return searches[key]

    def _template(self, experiment: Experiment, unraveling: str | Unraveling) -> Template:
        compiled, name = self._compiled(experiment), name_of(unraveling)
        if name not in compiled.templates:
            circuit, settings = experiment.circuit, experiment.source.settings
            circuit = circuit if compiled.is_shared else bind_circuit(circuit, experiment.values)
            representation = DensityOperator() if self._is_density else PureState(unraveling)
            compiled.templates[name] = build_template(circuit, representation, settings)
        return compiled.templates[name]
