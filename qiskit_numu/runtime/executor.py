"""The executor, and the sampler that is built on it. Both draw real randomisations and shots."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import qiskit_ibm_runtime as ibm
from qiskit.primitives import PrimitiveResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit_ibm_runtime.decoders.defaults import DEFAULT_DECODERS
from qiskit_ibm_runtime.executor_sampler.prepare import prepare
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_ibm_runtime.results import QuantumProgramItemResult, QuantumProgramResult
from qiskit_ibm_runtime.utils.validations import validate_classical_registers
from samplomatic.quantum_program import SamplexItem

from qiskit_numu.provider.sampler import NumuSampler
from qiskit_numu.runtime.boxing import check_decoupling
from qiskit_numu.runtime.job import Job
from qiskit_numu.runtime.layer_noise import LayerNoise, with_noise
from qiskit_numu.runtime.primitive import Primitive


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
        self._begin(dry_run)
        if not hasattr(program, "meas_level"):
            raise TypeError(f"run takes a QuantumProgram, got {type(program).__name__}.")
        self._check_circuits(item.circuit for item in program.items)
        return execute(self, program, self.options.simulator)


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
        """Start to sample each pub. Its own shots come first, then these, then `default_shots`."""
        self._begin(dry_run)
        coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
        if not all(pub.circuit.cregs for pub in coerced):
            raise ibm.IBMInputValueError("A circuit has no classical register. Measure it.")
        validate_classical_registers(coerced)
        self._check_circuits((pub.circuit for pub in coerced), coerced)
        check_decoupling(self.options, self._simulator)
        has_tags = bool(self.options.simulator.layer_noise_model)
        program, _ = prepare(coerced, self.options, shots, has_tags, self._simulator)
        program._semantic_role = "sampler_v2"
        return execute(self, program, self.options.simulator)


def execute(primitive: Primitive, program: ibm.QuantumProgram, options: Any) -> Job:
    """Start a program under some `SimulatorOptions`. The runtime's decoders make the result."""
    placer, layers = primitive._placer(), LayerNoise(options.layer_noise_model)
    if program.meas_level != "classified":
        raise ibm.IBMInputValueError(
            f"meas_type and meas_level must be 'classified', got {program.meas_level!r}: the "
            "simulator has no model of the readout signal."
        )
    if placer.has_layer_noise and any(isinstance(item, SamplexItem) for item in program.items):
        raise ibm.IBMInputValueError(
            "The noise of add_layer_noise acts at barriers, and randomised circuits replace "
            "those with their own. Use add_gate_noise, add_box_noise or layer_noise_model."
        )
    rng = np.random.default_rng(seed := primitive._seed())
    drawn = [_draw(item, rng, options.angle_decimals) for item in program.items]
    pubs = [
        (with_noise(item.circuit, layers, placer), outputs.pop("parameter_values"))
        for item, outputs in zip(program.items, drawn, strict=True)
    ]
    layers.report(options.warn_absent)
    work = NumuSampler(primitive._simulator, seed=seed).run(pubs, shots=program.shots)
    passthrough, role = program.passthrough_data, getattr(program, "_semantic_role", None)

    def finish(sampled: PrimitiveResult) -> Any:
        items = [_item_result(*pair) for pair in zip(sampled, drawn, strict=True)]
        result = QuantumProgramResult(items, passthrough_data=passthrough)
        result._semantic_role = role
        decoders = (each for each in DEFAULT_DECODERS["executor"] if each.is_applicable(result))
        return next((decoder.decode(result) for decoder in decoders), result)

    return primitive._job(program, work, finish)


def _draw(item: Any, rng: np.random.Generator, decimals: int) -> dict[str, np.ndarray]:
    """Return an item's parameter values, and whatever else its samplex gives."""
    if not isinstance(item, SamplexItem):
        return {"parameter_values": item.circuit_arguments}
    outputs = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
    # A samplex gives single precision, which would hide that a circuit is Clifford.
    angles = outputs.get("parameter_values", np.empty((*item.shape, 0))).astype(float)
    return outputs | {"parameter_values": np.round(angles / (np.pi / 2), decimals) * (np.pi / 2)}


def _item_result(sampled: Any, outputs: dict[str, np.ndarray]) -> QuantumProgramItemResult:
    bits = {name: array.to_bool_array(order="little") for name, array in sampled.data.items()}
    return QuantumProgramItemResult(outputs | bits, sampled.metadata)
