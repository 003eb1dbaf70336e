"""The methods "trajectory" and "mpdo".

The signs that truncation has spoilt a result.
"""

import functools
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.frontend.measurements import touched
from qiskit_numu.frontend.operations import Gate, LoweredCircuit, Noise
from qiskit_numu.frontend.simplify import with_short_runs
from qiskit_numu.linalg import costs
from qiskit_numu.machinery.experiment import Experiment, Settings
from qiskit_numu.machinery.interface import Forecast, Method, Offer
from qiskit_numu.machinery.interpreter.emitter import cost_of, program_fields, refusal_of_saves
from qiskit_numu.machinery.interpreter.program import MachineProgram
from qiskit_numu.machinery.interpreter.representations import DensityOperator, PureState
from qiskit_numu.machinery.prices import PRICES
from qiskit_numu.methods.mps.compile.measurement_orders import Scan, best_scans, may_scan
from qiskit_numu.methods.mps.compile.observables import Terms, lay_out_terms
from qiskit_numu.methods.mps.compile.qubit_reuse import ScanTemplate
from qiskit_numu.methods.mps.compile.template import Template, build_template, suits_all_values
from qiskit_numu.methods.mps.forecast import Forecaster
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.saves import mixed_state_warnings
from qiskit_numu.unravelings.interface import NEED_AN_MPS, RARE, Unraveling
from qiskit_numu.unravelings.unravel import name_of

_LOWEST_FIDELITY = 0.99
_UNPHYSICAL = 1e-3  # of negative probability, or of trace


def accuracy_warnings(
    outcome: Outcome, settings: Settings, circuit: str
) -> Iterator[tuple[str, str]]:
    """Yield the kind and the text of each warning."""
    record = outcome.truncation
    total, cap = record["fidelity_estimate"], record["cap_fidelity"]
    loss = f"cut the fidelity estimate to {total:.4g} for {circuit!r}"
    advice = "until the results stop changing; get_truncation() has the details"
    # The cap took the fidelity below the mark, or would have on its own.
    if cap < _LOWEST_FIDELITY or total < _LOWEST_FIDELITY <= total / cap:
        cause = f"bond cap max_bond_dimension={settings.max_bond_dimension}"
        yield "cap", f"The {cause} {loss}. Raise the cap {advice}."
    elif total < _LOWEST_FIDELITY and outcome.metadata.is_density:
        cause = f"MPDO's truncation_threshold={settings.truncation_threshold}"
        yield "threshold", f"The {cause} {loss}. Lower it {advice}."
    trace, clipped = record["trace"], record["clipped"]
    if not (abs(trace - 1) <= _UNPHYSICAL and clipped <= _UNPHYSICAL):
        message = (
            f"Truncation left the MPDO of {circuit!r} unphysical: its trace is {trace:.4g}, and it "
            f"has a negative probability of {clipped:.3g}. Do not trust its results. Raise "
            "max_bond_dimension, lower truncation_threshold, or use method='trajectory'."
        )
        yield "unphysical", message


_MAX_MATRIX_QUBITS = 6  # of a dense gate or channel on an MPDO
_HUB = 6  # partners of one qubit, from which a circuit may have fans
_LARGE_BOND = 128  # up to here, every worker may evolve a deterministic state for itself


@dataclass(frozen=True)
class ChainProgram(MachineProgram):
    """A program whose state is a chain."""

    terms: Terms
    num_sites: int

    def runner(self) -> Any:
        from qiskit_numu.methods.mps.runner import ChainRunner

        return ChainRunner


class MpsMethod(Method):
    """A pure MPS for each trajectory, or the density operator as an MPDO."""

    has_trials = True

    def __init__(self, name: str, is_density: bool) -> None:
        self.name, self._is_density = name, is_density
        self._templates = weakref.WeakKeyDictionary[LoweredCircuit, dict[Any, Template]]()
        self._shortened = weakref.WeakKeyDictionary[LoweredCircuit, LoweredCircuit | None]()
        self.site_size = 4 if is_density else 2
        self.prices, self.bounds_truncation = PRICES[name], not is_density
        if not is_density:
            self.honours = frozenset(
                {"entanglement_samples", "max_bond_dimension", "trajectories", "unraveling"}
                | {"pershot", *(f"unraveling={name}" for name in NEED_AN_MPS)}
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
        return self.offers(experiment)[0].forecasts

    def offers(self, experiment: Experiment) -> list[Offer]:
        """To hold the whole state; where that may pay, to keep fans whole; and to measure early."""
        circuit, settings = self._circuit_of(experiment), experiment.source.settings
        forecaster = Forecaster(circuit, settings, experiment.values)
        whole = {"none": forecaster.of_density()} if self._is_density else forecaster.of_whole()
        offers, plain = (
            [Offer(whole, self.compile)],
            next(iter(whole.values())),
        )
        if settings.may_rearrange and forecaster.degree >= _HUB:
            fans = {
                k: f._replace(seconds=0.9 * f.seconds, needs_no_trial=False)
                for k, f in whole.items()
            }
            offers.append(Offer(fans, functools.partial(self.compile, keeps_fans=True)))
        if not self._is_density and may_scan(experiment, forecaster, plain):
            search = functools.partial(self._scans, experiment, forecaster, len(offers))
            offers[0] = offers[0]._replace(more=search)
        return offers

    def _scans(self, experiment: Experiment, forecaster: Forecaster, first: int) -> list[Offer]:
        """Offers numbered from `first`: each scan with swaps, and as a variation with MPOs."""
        circuit, offers = (
            bind_circuit(self._circuit_of(experiment), experiment.values),
            list[Offer](),
        )
        for scan in best_scans(circuit, forecaster):
            forecasts = forecaster.of_scan(scan.profile)
            for parent in (None, first + len(offers)):
                own = scan._replace(prefer_mpos=parent is not None)
                compile = functools.partial(self._scanning, circuit, own)
                offers.append(Offer(forecasts, compile, parent, suits_all_values=False))
        return offers

    def compile(
        self, experiment: Experiment, unraveling: str | Unraveling, keeps_fans: bool = False
    ) -> ChainProgram:
        return self._program(experiment, self._template(experiment, unraveling, keeps_fans))

    def _circuit_of(self, experiment: Experiment) -> LoweredCircuit:
        """Pauli errors that are drawn as given may move to the end of a run of CX gates."""
        circuit, settings = experiment.circuit, experiment.source.settings
        is_free = settings.may_rearrange and settings.unraveling in ("auto", "naive", RARE)
        if self._is_density or not is_free or settings.record_angles or not circuit.channels_placed:
            return circuit
        if circuit not in self._shortened:
            shorter = with_short_runs(circuit, moves_errors=True)
            self._shortened[circuit] = None if shorter is circuit else shorter
        return self._shortened[circuit] or circuit

    def _scanning(
        self,
        bound: LoweredCircuit,
        scan: Scan,
        experiment: Experiment,
        unraveling: str | Unraveling,
    ) -> ChainProgram:
        template = ScanTemplate(bound, PureState(unraveling), experiment.source.settings, scan)
        return self._program(experiment, template)

    def _program(self, experiment: Experiment, template: Template | ScanTemplate) -> ChainProgram:
        fields = program_fields(experiment, self.name, template.emitter, template.orders)
        layout, bond = template.layout, min(2.0**template.layout.most_bits, 4096)
        evolution = layout.seconds + 1e-9 * costs.STEP * len(fields["steps"])
        shot = 1e-9 * len(layout.order) * (costs.product(1, bond, bond) - costs.loop(0))
        cost = cost_of(experiment, fields["metadata"], evolution, shot, bond > _LARGE_BOND)
        terms = lay_out_terms(experiment.observables, template.orders)
        return ChainProgram(cost=cost, terms=terms, num_sites=template.num_sites, **fields)

    def accuracy_warnings(
        self, outcome: Outcome, experiment: Experiment, circuit: str
    ) -> dict[str, str]:
        found = dict(accuracy_warnings(outcome, experiment.source.settings, circuit))
        return found | mixed_state_warnings(experiment.circuit) if self._is_density else found

    def _template(
        self, experiment: Experiment, unraveling: str | Unraveling, keeps_fans: bool
    ) -> Template:
        """Bindings share their templates, if those suit all values."""
        circuit, name = self._circuit_of(experiment), (name_of(unraveling), keeps_fans)
        known, settings = self._templates.setdefault(circuit, {}), experiment.source.settings
        if name not in known:
            if len(experiment.values) and not suits_all_values(circuit, settings):
                circuit, known = bind_circuit(circuit, experiment.values), {}
            representation = DensityOperator() if self._is_density else PureState(unraveling)
            known[name] = build_template(circuit, representation, settings, keeps_fans)
        return known[name]
