"""The estimator."""

import contextlib
import math
from collections.abc import Iterable
from itertools import islice
from typing import Any

import qiskit_ibm_runtime as ibm
from qiskit.primitives import PrimitiveResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit_ibm_runtime.decoders.executor_estimator.post_processor_v0_1 import (
    _build_program_result_metadata,
)
from qiskit_ibm_runtime.executor.calculate_twirling_shots import calculate_twirling_shots
from qiskit_ibm_runtime.executor_estimator.pec import calculate_pec_twirling_shots
from qiskit_ibm_runtime.executor_estimator.prepare import _validate, prepare
from qiskit_ibm_runtime.executor_estimator.utils import resolve_precision
from qiskit_ibm_runtime.results.quantum_program import Metadata

from qiskit_numu.noise.placement import NoisePlacer
from qiskit_numu.provider.dead_gates import warn_of_dead_gates
from qiskit_numu.provider.estimator import NumuEstimator
from qiskit_numu.provider.precision import DEFAULT_PRECISION
from qiskit_numu.runtime.boxing import check_decoupling
from qiskit_numu.runtime.estimate import Estimate
from qiskit_numu.runtime.executor import execute
from qiskit_numu.runtime.job import Job
from qiskit_numu.runtime.learner import own_noise
from qiskit_numu.runtime.messages import warn
from qiskit_numu.runtime.mitigation import Mitigation, injects_noise, warn_of_unfolded_gates
from qiskit_numu.runtime.options import LEARN_NOISE, SHOT_NOISE
from qiskit_numu.runtime.primitive import Primitive


class Estimator(Primitive, ibm.Estimator):
    """Gives the values that the runtime's estimator approaches with endless shots.

    `stds` is the error of the simulation. `ensemble_standard_error` is the shot noise that hardware
    would add, and `options.experimental = {"shot_noise": True}` draws real shots.

    Args:
        mode: as for the `Executor`.
        options: an `EstimatorOptions`, old or new, or a dict.
    """

    _NAME, _OPTIONS = "estimator", ibm.EstimatorOptions
    _EXPERIMENTAL = (SHOT_NOISE, LEARN_NOISE)

    def run(
        self,
        pubs: Iterable[EstimatorPubLike],
        *,
        precision: float | None = None,
        dry_run: bool = False,
    ) -> Job:
        """Start to estimate each pub: `(circuit, observables, parameter values, precision)`."""
        self._begin(dry_run)
        coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
        if not all(pub.size for pub in coerced):
            raise ibm.IBMInputValueError("A pub is empty: it has no observable or no binding.")
        self._check_circuits((pub.circuit for pub in coerced), coerced)
        options = self._final_options(coerced)
        _validate(coerced, options, self._simulator)
        check_decoupling(options, self._simulator)
        precision = resolve_precision(coerced, precision)
        if not options.experimental.get(SHOT_NOISE):
            if not (options.twirling.enable_gates and options.twirling.group == "local_c1"):
                return self._run_limit(coerced, options, precision)
            message = "twirling.group='local_c1' has no limit here, so real shots are drawn."
            warn(message)
        return self._run_shots(coerced, options, precision)

    def _final_options(self, pubs: list[EstimatorPub]) -> Any:
        options, placer = self.finalize_options(), self._placer()
        resilience, simulator = options.resilience, options.simulator
        if options.default_shots == 0:
            raise ibm.IBMInputValueError("default_shots must be at least 1, or None.")
        needs_noise = injects_noise(options) and resilience.layer_noise_model is None
        if needs_noise and options.experimental.get(LEARN_NOISE):
            layers = self.find_unique_layers(pubs)
            resilience.layer_noise_model = [(each, own_noise(each, placer)) for each in layers]
        if simulator.layer_noise_model is None and resilience.layer_noise_model is not None:
            simulator.layer_noise_model = _not_yet_simulated(resilience.layer_noise_model, placer)
        return options

    def _run_shots(self, pubs: list[EstimatorPub], options: Any, precision: float | None) -> Job:
        """Run the runtime's own program, for its own decoder."""
        for pub in pubs:
            warn_of_unfolded_gates(pub.circuit, options)
        has_tags = bool(options.simulator.layer_noise_model)
        program, _ = prepare(pubs, options, precision, has_tags, self._simulator)
        program._semantic_role = "estimator_v2"
        return execute(self, program, options.simulator)

    def _run_limit(self, pubs: list[EstimatorPub], options: Any, precision: float | None) -> Job:
        simulator, placer, seed = self._simulator, self._placer(), self._seed()
        shots = math.ceil(1 / (precision or options.default_precision) ** 2)
        shots = shots if precision else options.default_shots or shots
        mitigation = Mitigation(options, simulator, placer, seed)
        estimates = [Estimate(pub, mitigation, _rounded_up(shots, options)) for pub in pubs]
        mitigation.layers.report(options.simulator.warn_absent)
        for message in placer.warnings():
            warn(message)
        if simulator._device is not None and not placer.is_empty:
            warn_of_dead_gates([pub.circuit for pub in pubs], simulator._dead_gates, stacklevel=4)
        # The noise is in the circuits by now. Few shots are no reason for a coarser simulation.
        provider = NumuEstimator(simulator, seed=seed, options={"noise_model": None})
        aim = shots**-0.5 if shots**-0.5 < DEFAULT_PRECISION else None
        work = provider.run([pub for each in estimates for pub in each.pubs], precision=aim)
        shown = options.model_dump(exclude={"resilience": {"layer_noise_model"}})
        facts = {"options": shown, "shots": shots, "precision": precision}

        def finish(found: PrimitiveResult) -> PrimitiveResult:
            results = iter(found)
            read = [each.read(list(islice(results, len(each.pubs)))) for each in estimates]
            metadata = _build_program_result_metadata(facts) | {"executor": Metadata()}
            return PrimitiveResult(read, metadata)

        return self._job({"pubs": pubs, "options": shown}, work, finish)


def _rounded_up(shots: int, options: Any) -> int:
    """Return the shots of all randomisations together."""
    twirling = options.twirling
    if not (twirling.enable_gates or twirling.enable_measure):
        return shots
    is_pec = options.resilience.pec_mitigation
    split = calculate_pec_twirling_shots if is_pec else calculate_twirling_shots
    return math.prod(split(shots, twirling.num_randomizations, twirling.shots_per_randomization))


def _not_yet_simulated(layers: list[tuple[Any, Any]], placer: NoisePlacer) -> list[tuple[Any, Any]]:
    """Local mode simulates the maps that it mitigates. Leave out those learned from the backend."""
    foreign, is_doubled = [], False
    for layer, noise in layers:
        with contextlib.suppress(ibm.IBMInputValueError):  # nor could the learner have read it
            own = own_noise(layer, placer)
            if not noise.compose(own.inverse()).simplify(1e-9).num_terms:
                continue
            is_doubled |= own.rates.any()
        foreign.append((layer, noise))
    if is_doubled:
        warn(
            "As in the runtime's local mode, resilience.layer_noise_model is simulated on top of "
            "the backend's noise. If it is meant to describe that noise, set "
            "options.simulator.layer_noise_model = []."
        )
    return foreign
