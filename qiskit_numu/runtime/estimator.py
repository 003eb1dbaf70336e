"""The runtime's estimator: its checks, and its two ways to run.

`_run_limit` simulates the average over infinitely many randomisations and shots. `_run_shots`
draws real ones, and leaves their post-processing to the runtime's own code.
"""

import contextlib
import copy
import functools
import math
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
import qiskit_ibm_runtime as ibm
from qiskit.primitives import PrimitiveResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit_ibm_runtime.decoders.executor_estimator.post_processor_v0_1 import (
    _build_program_result_metadata,
)
from qiskit_ibm_runtime.executor.calculate_twirling_shots import calculate_twirling_shots
from qiskit_ibm_runtime.executor_estimator.pec import calculate_pec_twirling_shots
from qiskit_ibm_runtime.executor_estimator.prepare import _validate, prepare
from qiskit_ibm_runtime.executor_estimator.utils import resolve_noise_factors, resolve_precision
from qiskit_ibm_runtime.results.quantum_program import Metadata

from qiskit_numu.provider.device import warn_of_dead_gates
from qiskit_numu.provider.estimation import DEFAULT_PRECISION
from qiskit_numu.provider.estimator import NumuEstimator
from qiskit_numu.runtime import boxing
from qiskit_numu.runtime.estimate import PubEstimate
from qiskit_numu.runtime.executor import StoppableEstimatorPub, check_execution, execute
from qiskit_numu.runtime.job import Job, Started, warn
from qiskit_numu.runtime.learner import own_noise
from qiskit_numu.runtime.mitigation import Mitigation, injects_noise, warn_of_unfolded_gates
from qiskit_numu.runtime.primitive import LEARN_NOISE, SHOT_NOISE, Primitive
from qiskit_numu.threads.stopping import present_limits

_LARGEST_FACTOR = 1000  # the largest noise factor of ZNE; folding makes a circuit that much longer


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
        frozen, options = self._begin(dry_run), self.finalize_options()
        coerced = copy.deepcopy([EstimatorPub.coerce(pub, precision) for pub in pubs])
        if not all(pub.size for pub in coerced):
            raise ibm.IBMInputValueError("A pub is empty: it has no observable or no binding.")
        resilience, learns = options.resilience, options.experimental.get(LEARN_NOISE)
        if learns and injects_noise(options) and not resilience.layer_noise_model:
            resilience.layer_noise_model = []  # for `_start` to fill
        _validate(coerced, options, frozen._simulator)
        _check_numbers(options, precision := resolve_precision(coerced, precision))
        frozen._check_pubs(coerced, options)
        return self._job(lambda: frozen._start(coerced, options, precision))

    def _check_pubs(self, pubs: list[EstimatorPub], options: Any) -> None:
        super()._check_pubs(pubs, options)
        circuits, simulator = [pub.circuit for pub in pubs], self._simulator
        if _has_shots(options):
            check_execution(self, "classified", is_random=True)
            if not options.experimental.get(SHOT_NOISE):
                warn("twirling.group='local_c1' has no limit here, so real shots are drawn.")
        else:
            circuits = [boxing.boxable(each, self._placer(), simulator)[0] for each in circuits]
            if simulator._device is not None and not self._placer().is_empty:
                warn_of_dead_gates(circuits, simulator._dead_gates, stacklevel=4)
        boxing.check_twirls(circuits, options.twirling, simulator)
        warn_of_unfolded_gates(circuits, options)

    def _start(self, pubs: list[EstimatorPub], options: Any, precision: float | None) -> Started:
        maps, placer = options.resilience.layer_noise_model, self._placer()
        learn = functools.partial(own_noise, placer=placer, device=self._simulator._device)
        if maps == [] and injects_noise(options) and options.experimental.get(LEARN_NOISE):
            maps += [(each, learn(each)) for each in self.find_unique_layers(pubs)]
        if options.simulator.layer_noise_model is None and maps is not None:
            options.simulator.layer_noise_model = _not_yet_simulated(maps, learn)
        run = self._run_shots if _has_shots(options) else self._run_limit
        return run(pubs, Mitigation(options, self._simulator, self._placer()), precision)

    def _run_shots(
        self, pubs: list[EstimatorPub], mitigation: Mitigation, precision: float | None
    ) -> Started:
        """Run the program that the runtime itself would make, and decode it as the runtime does."""
        options = mitigation.options

        def program_of(circuits: Iterable[tuple[Any, EstimatorPub]], options: Any) -> Any:
            ready = [
                StoppableEstimatorPub(c, p.observables, p.parameter_values, precision)
                for c, p in circuits
            ]
            return prepare(ready, options, precision, bool(mitigation.layers), self._simulator)[0]

        box = functools.partial(boxing.in_boxes, arguments=mitigation.arguments)
        plain = [(boxing.dressable(pub.circuit, box), pub) for pub in pubs]
        program = program_of(plain, options)
        if options.resilience.zne.amplifier == "gate_folding" and any(mitigation.factors % 2 != 1):
            # The runtime has picked gates to fold, with no seed. Put seeded items in their place.
            without_zne = copy.deepcopy(options)
            without_zne.resilience.zne_mitigation = False
            factors = mitigation.factors
            folded = ((mitigation.folded(c, f), pub) for c, pub in plain for f in factors)
            program.items[:] = program_of(folded, without_zne).items
        program._semantic_role = "estimator_v2"
        return execute(self, program, options.simulator)

    def _run_limit(
        self, pubs: list[EstimatorPub], mitigation: Mitigation, precision: float | None
    ) -> Started:
        options = mitigation.options
        shots = math.ceil(1 / (precision or options.default_precision) ** 2)
        shots = shots if precision else options.default_shots or shots
        estimates = [PubEstimate(pub, mitigation, _rounded_up(shots, options)) for pub in pubs]
        mitigation.layers.report(options.simulator.warn_absent)
        for message in mitigation.placer.warnings():
            warn(message)
        present_limits().check()
        # The circuits hold their noise. Many shots tighten the precision, but few never loosen it.
        provider = NumuEstimator(self._simulator, options={"noise_model": None})
        aim = shots**-0.5 if shots**-0.5 < DEFAULT_PRECISION else None
        provider_job = provider.run([pub for each in estimates for pub in each.pubs], precision=aim)
        shown = options.model_dump(exclude={"resilience": {"layer_noise_model"}})
        requested = {"options": shown, "shots": shots, "precision": precision}

        def finish(found: PrimitiveResult) -> PrimitiveResult:
            results = iter(found)
            read = [each.read(list(islice(results, len(each.pubs)))) for each in estimates]
            metadata = _build_program_result_metadata(requested) | {"executor": Metadata()}
            return PrimitiveResult(read, metadata)

        return Started({"pubs": pubs, "options": shown}, provider_job, finish)


def _has_shots(options: Any) -> bool:
    """Return whether real randomisations and shots take the place of the limit."""
    is_c1 = options.twirling.enable_gates and options.twirling.group == "local_c1"
    return bool(is_c1 or options.experimental.get(SHOT_NOISE))


def _check_numbers(options: Any, precision: float | None) -> None:
    """Refuse what the runtime's options let through, but no job can have."""
    if options.default_shots == 0:
        raise ibm.IBMInputValueError("default_shots must be at least 1, or None.")
    aim = options.default_precision if precision is None else precision
    if not 1e-100 < aim < 1e100:
        raise ibm.IBMInputValueError(f"A precision of {aim} gives no number of shots. Try 0.01.")
    factors = np.concatenate(resolve_noise_factors(options.resilience.zne))
    if options.resilience.zne_mitigation and not factors.max() <= _LARGEST_FACTOR:
        raise ibm.IBMInputValueError(
            f"ZNE's noise factors must be at most {_LARGEST_FACTOR}, got {factors.max():g}."
        )


def _rounded_up(shots: int, options: Any) -> int:
    """Return the shots of all randomisations together."""
    twirling = options.twirling
    if not (twirling.enable_gates or twirling.enable_measure):
        return shots
    is_pec = options.resilience.pec_mitigation
    split = calculate_pec_twirling_shots if is_pec else calculate_twirling_shots
    return math.prod(split(shots, twirling.num_randomizations, twirling.shots_per_randomization))


def _not_yet_simulated(layers: list[tuple[Any, Any]], learn: Any) -> list[tuple[Any, Any]]:
    """Return the (layer, map) pairs whose map is not the backend's own noise on that layer.

    The runtime's local mode simulates the maps that it mitigates. A map that was learned from the
    backend must be left out, or its noise would act twice.
    """
    foreign, is_doubled = [], False
    for layer, noise in layers:
        with contextlib.suppress(ibm.IBMInputValueError):  # a layer that cannot be learned
            own = learn(layer)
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
