"""The executor, and the sampler that is built on it. Both draw real randomisations and shots.

The runtime's own `prepare` turns pubs into a `QuantumProgram`. `execute` draws the random angles of
each item of a program, adds the layer noise, and samples the circuits with `NumuSampler`.
"""

import copy
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np
import qiskit_ibm_runtime as ibm
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import PrimitiveResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit_ibm_runtime.decoders.defaults import DEFAULT_DECODERS
from qiskit_ibm_runtime.executor_sampler.prepare import _validate, prepare
from qiskit_ibm_runtime.executor_sampler.utils import (
    extract_shots_from_pubs,
    options_to_boxing_pm_kwargs,
)
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_ibm_runtime.results import QuantumProgramItemResult, QuantumProgramResult
from qiskit_ibm_runtime.utils.validations import validate_classical_registers
from samplomatic.quantum_program import SamplexItem
from samplomatic.transpiler import generate_boxing_pass_manager

from qiskit_numu.provider.sampler import NumuSampler
from qiskit_numu.runtime.boxing import check_twirls, dressable
from qiskit_numu.runtime.job import Job, Started
from qiskit_numu.runtime.layer_noise import LayerNoise, with_noise
from qiskit_numu.runtime.primitive import Primitive
from qiskit_numu.threads.stopping import present_limits


class _Stoppable:
    """Lets a cancelled job interrupt the runtime's `prepare`, when that reads a pub's circuit."""

    @property
    def circuit(self) -> QuantumCircuit:
        present_limits().check()
        return super().circuit  # type: ignore[misc]


class StoppableSamplerPub(_Stoppable, SamplerPub):
    """A sampler's pub for `prepare`."""


class StoppableEstimatorPub(_Stoppable, EstimatorPub):
    """An estimator's pub for `prepare`."""


class Executor(Primitive, ibm.Executor):
    """Runs a `QuantumProgram`.

    Args:
        mode: a `NumuBackend`, a device to imitate, a `Session` or a `Batch`. By default the
            session or batch of the enclosing `with`.
        options: an `ExecutorOptions` or a dict.
    """

    _NAME, _OPTIONS = "executor", ibm.ExecutorOptions

    def run(self, program: ibm.QuantumProgram, dry_run: bool = False) -> Job:
        """Start to sample each item of a program."""
        frozen = self._begin(dry_run)
        if not hasattr(program, "meas_level"):
            raise TypeError(f"run takes a QuantumProgram, got {type(program).__name__}.")
        frozen._check_circuits(item.circuit for item in program.items)
        samplexes = [each.samplex for each in program.items if isinstance(each, SamplexItem)]
        check_execution(frozen, program.meas_level, bool(samplexes))
        shared = {id(each): each for each in samplexes}  # `deepcopy` leaves these uncopied
        program = copy.deepcopy(program, shared)
        return self._job(lambda: execute(frozen, program, frozen.options.simulator), not samplexes)


class Sampler(Primitive, ibm.Sampler):
    """Samples the classical registers of circuits, with twirling and decoupling if asked.

    Args:
        mode: as for the `Executor`.
        options: a `SamplerOptions`, old or new, or a dict.
    """

    _NAME, _OPTIONS = "sampler", ibm.SamplerOptions

    def run(
        self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None, dry_run: bool = False
    ) -> Job:
        """Start to sample each pub. The shots are the pub's, else `shots`, else `default_shots`."""
        frozen, options = self._begin(dry_run), self.finalize_options()
        coerced = copy.deepcopy([SamplerPub.coerce(pub, shots) for pub in pubs])
        if not all(pub.circuit.cregs for pub in coerced):
            raise ibm.IBMInputValueError("A circuit has no classical register. Measure it.")
        validate_classical_registers(coerced)
        frozen._check_pubs(coerced, options)
        _validate(coerced, options, frozen._simulator)
        extract_shots_from_pubs(coerced, options.default_shots)  # raises if the pubs' shots differ
        check_twirls([pub.circuit for pub in coerced], options.twirling, frozen._simulator)
        is_twirled = options.twirling.enable_gates or options.twirling.enable_measure
        check_execution(frozen, options.execution.meas_type, is_twirled)
        is_quick = not (is_twirled or options.dynamical_decoupling.enable)
        return self._job(lambda: frozen._start(coerced, options, is_twirled), is_quick)

    def _start(self, pubs: list[SamplerPub], options: Any, is_twirled: bool) -> Started:
        ready = []
        for pub in pubs:
            circuit = pub.circuit
            if is_twirled:
                arguments = options_to_boxing_pm_kwargs(options.twirling)
                boxing = generate_boxing_pass_manager(**arguments)
                circuit = dressable(circuit, boxing.run)
            ready.append(StoppableSamplerPub(circuit, pub.parameter_values, pub.shots))
        has_tags = bool(options.simulator.layer_noise_model)
        program, _ = prepare(ready, options, None, has_tags, self._simulator)
        program._semantic_role = "sampler_v2"
        return execute(self, program, options.simulator)


def check_execution(primitive: Primitive, meas_level: str, is_random: bool) -> None:
    """Refuse a program that `execute` cannot run. `is_random` says whether it has a samplex."""
    if meas_level != "classified":
        raise ibm.IBMInputValueError(
            f"meas_type and meas_level must be 'classified', got {meas_level!r}: the simulator "
            "has no model of the readout signal."
        )
    if is_random and primitive._placer().has_layer_noise:
        raise ibm.IBMInputValueError(
            "The noise of add_layer_noise acts at barriers, and randomised circuits replace "
            "those with their own. Use add_gate_noise, add_box_noise or layer_noise_model."
        )


def execute(primitive: Primitive, program: ibm.QuantumProgram, options: Any) -> Started:
    """Start a program under some `SimulatorOptions`. The runtime's decoders make the result."""
    placer, layers = primitive._placer(), LayerNoise(options.layer_noise_model)
    rng = np.random.default_rng(primitive._simulator.options.seed_simulator)
    drawn = [_draw(item, rng, options.angle_decimals) for item in program.items]
    pubs = [
        (with_noise(item.circuit, layers, placer), outputs.pop("parameter_values"))
        for item, outputs in zip(program.items, drawn, strict=True)
    ]
    layers.report(options.warn_absent)
    present_limits().check()
    provider_job = NumuSampler(primitive._simulator).run(pubs, shots=program.shots)
    passthrough, role = program.passthrough_data, getattr(program, "_semantic_role", None)

    def finish(sampled: PrimitiveResult) -> Any:
        items = [_item_result(*pair) for pair in zip(sampled, drawn, strict=True)]
        result = QuantumProgramResult(items, passthrough_data=passthrough)
        result._semantic_role = role
        decoders = (each for each in DEFAULT_DECODERS["executor"] if each.is_applicable(result))
        return next((decoder.decode(result) for decoder in decoders), result)

    return Started(program, provider_job, finish)


def _draw(item: Any, rng: np.random.Generator, decimals: int) -> dict[str, np.ndarray]:
    """Return an item's parameter values, and whatever else its samplex gives."""
    if not isinstance(item, SamplexItem):
        return {"parameter_values": item.circuit_arguments}

    def sample(*arguments: Any, **more: Any) -> Any:
        present_limits().check()
        return item.samplex.sample(*arguments, **more)

    samplex = SimpleNamespace(sample=sample)
    outputs = broadcast_sample(samplex, item.samplex_arguments, item.shape, rng)
    # A samplex gives single precision, which would hide that a circuit is Clifford.
    angles = outputs.get("parameter_values", np.empty((*item.shape, 0))).astype(float)
    return outputs | {"parameter_values": np.round(angles / (np.pi / 2), decimals) * (np.pi / 2)}


def _item_result(sampled: Any, outputs: dict[str, np.ndarray]) -> QuantumProgramItemResult:
    bits = {name: array.to_bool_array(order="little") for name, array in sampled.data.items()}
    return QuantumProgramItemResult(outputs | bits, sampled.metadata)
