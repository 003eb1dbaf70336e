"""The methods "trajectory" (an MPS for each trajectory) and "mpdo" (one density operator).

`MpsMethod.offers` lists the ways to run an experiment, each with a forecast, and the planner
compiles one of them into an `MpsProgram`. `compile/` makes its steps, and `runner` runs them.
"""

import functools
import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.frontend.measurements import touched
from qiskit_numu.frontend.operations import Gate, LoweredCircuit, Noise
from qiskit_numu.linalg import costs
from qiskit_numu.machinery.errors import ErrorModel, allowed_errors
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import STATE_RECORDS, Method, Monitor, Offer
from qiskit_numu.machinery.interpreter.emitter import cost_of, program_fields
from qiskit_numu.machinery.interpreter.program import MachineProgram
from qiskit_numu.machinery.interpreter.representations import DensityOperator, PureState
from qiskit_numu.machinery.prices import PRICES
from qiskit_numu.machinery.tensors.mpo import building_work
from qiskit_numu.methods.mps.comparison import Comparison
from qiskit_numu.methods.mps.compile.measurement_orders import (
    MeasurementOrder,
    best_orders,
    may_reuse_qubits,
)
from qiskit_numu.methods.mps.compile.observables import MpsTerms, lay_out_terms
from qiskit_numu.methods.mps.compile.qubit_reuse import ReuseTemplate
from qiskit_numu.methods.mps.compile.template import MpsTemplate, build_template, suits_all_values
from qiskit_numu.methods.mps.forecast import FIRST_DENSITY_CAP, Forecaster
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.saves import mixed_state_warnings, refusal_of_saves
from qiskit_numu.results.tally import Batch, Tally
from qiskit_numu.unravelings.interface import NEED_AN_MPS, Unraveling
from qiskit_numu.unravelings.unravel import name_of

_LOWEST_FIDELITY = 0.99  # of a state that a save or a record looks at; a lower one draws a warning
_UNPHYSICAL = 1e-3  # so does more negative probability, or a trace further from 1
_MOST_CLIPPED = 0.02  # counts may have more negative probability, up to their target or to this
_EXACT = 1e-4  # an error that a default threshold can leave, and that never draws a warning
_MAX_MATRIX_QUBITS = 6  # of a dense gate or channel on an MPDO
_HUB_PARTNERS = 6  # if one qubit has so many partners, `FanScheduler` is worth a trial
_MAX_REGION_BITS = 12  # log2 of the size of the matrix that a region's entropy comes from
_LARGE_BOND = 128  # up to here, every worker may evolve a deterministic state for itself


@dataclass(frozen=True)
class MpsProgram(MachineProgram):
    """A program whose state is an MPS or MPDO."""

    terms: MpsTerms
    num_sites: int
    comparison: Comparison
    gamma: float = 1.0  # above 1 if long Pauli strings are weighted down

    def runner(self) -> Any:
        from qiskit_numu.methods.mps.runner import MpsRunner

        return MpsRunner

    def at_cap(self, cap: int | None) -> "MpsProgram":
        if cap == self.settings.max_bond_dimension:
            return self
        settings = replace(self.settings, max_bond_dimension=cap)
        return replace(self, settings=settings, metadata=self.metadata._replace(cap=cap or 0))

    def run(self, batch: Batch, monitor: Monitor) -> Tally:
        """Run the first trajectories one by one, if they may have to be compared, then the rest."""
        compared = self.comparison.trajectories(self)
        if batch.first >= compared:
            return MachineProgram.run(self.comparison.in_its_basis(self), batch, monitor)
        from qiskit_numu.methods.mps.comparing import run_compared  # and with it Numba

        return run_compared(self, batch, compared, monitor)


class MpsMethod(Method):
    """A pure MPS for each trajectory, or the density operator as an MPDO."""

    truncates = True

    def __init__(self, name: str, is_density: bool) -> None:
        self.name, self._is_density = name, is_density
        self._templates = weakref.WeakKeyDictionary[LoweredCircuit, dict[Any, MpsTemplate]]()
        self.site_size = 4 if is_density else 2
        self.prices, self.bounds_truncation = PRICES[name], not is_density
        self.records = STATE_RECORDS if is_density else STATE_RECORDS | {"jumps"}
        if not is_density:
            self.honours = frozenset(
                {"entanglement_samples", "max_bond_dimension", "trajectories", "unraveling"}
                | {"pershot", *(f"unraveling={name}" for name in NEED_AN_MPS)}
            )

    def refusal(self, experiment: Experiment) -> str | None:
        circuit = experiment.source.lowered
        for region in experiment.source.settings.regions:
            if reason := _refusal_of_region(region, circuit.num_qubits, self._is_density):
                return f"method={self.name!r} cannot hold the region {list(region)}. {reason}"
        if not self._is_density:
            return None
        for op in (*circuit.body, *circuit.measurement_noise):
            is_dense = isinstance(op, Gate | Noise) and not isinstance(op[1], PauliMixture)
            if is_dense and (width := len(touched(op)[0])) > _MAX_MATRIX_QUBITS:
                return (
                    f"method='mpdo' takes dense gates and channels on up to {_MAX_MATRIX_QUBITS} "
                    f"qubits, and one here acts on {width}. Transpile it to smaller "
                    "gates, or use method='trajectory'."
                )
        return refusal_of_saves(circuit, self.name, instead="trajectory")

    def planning(self, circuit: LoweredCircuit) -> float:
        return super().planning(circuit) + building_work(circuit, self.site_size)

    def offers(self, experiment: Experiment) -> list[Offer]:
        """The plain schedule of all qubits, then that of `FanScheduler` if it may pay.

        Where qubit reuse may pay, the first offer's `more` searches for measurement orders.
        """
        circuit, settings = experiment.circuit, experiment.source.settings
        forecaster = Forecaster(circuit, experiment)
        whole = {"none": forecaster.of_density()} if self._is_density else forecaster.of_whole()
        offers = [Offer(whole, self.compile)]
        if settings.may_rearrange and forecaster.degree >= _HUB_PARTNERS:
            trials = {name: each._replace(needs_no_trial=False) for name, each in whole.items()}
            fans = {name: each._replace(work=0.9 * each.work) for name, each in trials.items()}
            offers.append(Offer(fans, functools.partial(self.compile, keeps_fans=True)))
        if not self._is_density and may_reuse_qubits(experiment, forecaster):
            search = functools.partial(self.reuse_offers, experiment, forecaster)
            offers[0] = offers[0]._replace(more=search)
        return offers

    def reuse_offers(self, experiment: Experiment, forecaster: Forecaster) -> list[Offer]:
        """An offer for each promising order of the measurements."""
        circuit, offers = bind_circuit(experiment.circuit, experiment.values), []
        for order in best_orders(circuit, forecaster):
            compile = functools.partial(self._compile_with_reuse, circuit, order)
            forecasts = forecaster.of_reuse(order.profile)
            offers.append(Offer(forecasts, compile, suits_all_values=False))
        return offers

    def compile(
        self, experiment: Experiment, unraveling: str | Unraveling, keeps_fans: bool = False
    ) -> MpsProgram:
        return self._program(experiment, self._template(experiment, unraveling, keeps_fans))

    def _compile_with_reuse(
        self,
        bound: LoweredCircuit,
        order: MeasurementOrder,
        experiment: Experiment,
        unraveling: str | Unraveling,
    ) -> MpsProgram:
        template = ReuseTemplate(bound, PureState(unraveling), experiment.source.settings, order)
        return self._program(experiment, template)

    def _program(self, experiment: Experiment, template: MpsTemplate | ReuseTemplate) -> MpsProgram:
        fields = program_fields(experiment, self.name, template.emitter, template.orders)
        layout, bond = template.layout, min(2.0**template.layout.most_bits, 4096)
        evolution = layout.work + costs.STEP * len(fields["steps"])
        shot = len(layout.order) * (costs.product(1, bond, bond) - costs.loop(0))
        cost = cost_of(experiment, fields["metadata"], evolution, shot, bond > _LARGE_BOND)
        terms = lay_out_terms(experiment.observables, template.orders)
        comparison = Comparison(experiment, template.orders, self._is_density)
        sites = template.num_sites
        return MpsProgram(cost=cost, terms=terms, num_sites=sites, comparison=comparison, **fields)

    def accuracy_warnings(
        self, outcome: Outcome, experiment: Experiment, circuit: str
    ) -> dict[str, str]:
        found = dict(_truncation_warnings(outcome, experiment, circuit))
        return found | mixed_state_warnings(experiment.circuit) if self._is_density else found

    def _template(
        self, experiment: Experiment, unraveling: str | Unraveling, keeps_fans: bool
    ) -> MpsTemplate:
        """The bindings of a circuit share one template, if that suits all parameter values."""
        circuit, name = experiment.circuit, (name_of(unraveling), keeps_fans)
        known, settings = self._templates.setdefault(circuit, {}), experiment.source.settings
        if name not in known:
            if len(experiment.values) and not suits_all_values(circuit, settings):
                circuit, known = bind_circuit(circuit, experiment.values), {}
            pure = PureState(unraveling, "jumps" in settings.record)
            representation = DensityOperator() if self._is_density else pure
            if self._is_density and experiment.raises_cap:  # it is laid out for a likely cap
                settings = replace(settings, max_bond_dimension=2 * FIRST_DENSITY_CAP)
            known[name] = build_template(circuit, representation, settings, keeps_fans)
        return known[name]


def _refusal_of_region(region: tuple[int, ...], width: int, is_density: bool) -> str | None:
    """On a pure state the smaller side counts, or the bonds that the region cuts, at 2 each."""
    if is_density and len(region) > _MAX_REGION_BITS:
        return (
            f"A mixed state's entropy needs a dense matrix. Take up to {_MAX_REGION_BITS} qubits."
        )
    cuts = int(np.diff(np.isin(range(width), region)).sum())
    if min(len(region), width - len(region), cuts) > _MAX_REGION_BITS:
        return f"It would not fit. Take a few intervals, or up to {_MAX_REGION_BITS} qubits."
    return None


def _effects(outcome: Outcome, experiment: Experiment) -> Iterator[str]:
    """Yield a phrase for each error of truncation that is larger than is allowed."""
    model, allowed = ErrorModel(experiment), allowed_errors(experiment, is_sampling_free=True)
    errors, is_named = model.truncation_error(outcome), not experiment.wants_lowest_cap
    # Under a named cap, an error that sampling hides is no cause for a warning.
    hidden = np.nan_to_num(outcome.expectation_values[1]) * is_named
    if (errors > np.maximum(max(allowed.values, _EXACT), hidden)).any():
        yield f"a truncation_error of {errors.max():.2g} (the target is {allowed.values:.2g})"
    if (error := model.counts_error(outcome)) > max(allowed.counts, _EXACT):
        yield f"a counts_error of {error:.2g} (the target is {allowed.counts:.2g})"
    samples = experiment.source.settings.entanglement_samples
    is_recorded = samples and not outcome.metadata.is_density
    fidelity = outcome.truncation["fidelity_estimate"]
    if fidelity < _LOWEST_FIDELITY and (allowed.state < math.inf or (is_recorded and is_named)):
        yield f"a fidelity estimate of {fidelity:.4g}"


def _truncation_warnings(
    outcome: Outcome, experiment: Experiment, circuit: str
) -> Iterator[tuple[str, str]]:
    """Yield the kind and the text of each sign that truncation has spoilt a result."""
    record, metadata, settings = outcome.truncation, outcome.metadata, experiment.source.settings
    if not (record["discarded_weight"] or record["clipped"]):
        return
    total, by_cap = record["fidelity_estimate"], record["cap_fidelity"]
    effects = " and ".join(_effects(outcome, experiment))
    # A trajectory's threshold is meant to lose, so the cap is blamed only if its own loss matters.
    if effects and by_cap < 1 and (by_cap < _LOWEST_FIDELITY or total >= by_cap * _LOWEST_FIDELITY):
        cause = f"bond cap max_bond_dimension={metadata.cap or settings.max_bond_dimension}"
        if_named = "Raise it, or pass 'auto'"
        advice = "Raise time_budget or max_memory_mb" if metadata.cap else if_named
        yield "cap", f"The {cause} left {circuit!r} with {effects}. {advice}."
    elif effects and metadata.is_density:
        cause = f"MPDO's truncation_threshold={settings.truncation_threshold}"
        yield "threshold", f"The {cause} left {circuit!r} with {effects}. Lower it."
    trace, clipped = record["trace"], record["clipped"]
    counts = allowed_errors(experiment, is_sampling_free=True).counts
    tolerated = max(_UNPHYSICAL, min(counts, _MOST_CLIPPED) * (counts < math.inf))
    if not (abs(trace - 1) <= _UNPHYSICAL and clipped <= tolerated):
        message = (
            f"Truncation left the MPDO of {circuit!r} unphysical: its trace is {trace:.4g}, and it "
            f"has a negative probability of {clipped:.3g}. Do not trust its results. Raise "
            "max_bond_dimension, lower truncation_threshold, or use method='trajectory'."
        )
        yield "unphysical", message
