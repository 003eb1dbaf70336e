"""Applies an estimator's options to a circuit, to give its `TwirlingLimit` at each noise factor.

ZNE by folding repeats gates before the circuit is boxed. PEA and PEC instead inject each layer's
Pauli-Lindblad map with its rates scaled: by the noise factor less 1 for PEA, and by the noise gain
less 1, which is −1 for full cancellation, for PEC.
"""

import functools
import math
from typing import Any

import numpy as np
from qiskit.circuit import BoxOp, QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from qiskit_ibm_runtime import IBMInputValueError
from qiskit_ibm_runtime.executor.dynamical_decoupling import generate_dd_pass_manager
from qiskit_ibm_runtime.executor_estimator import utils
from qiskit_mitigation.zne import GateFoldingPass
from qiskit_mitigation.zne.gate_folding import SUPPORTED_FOLDED_GATES

from qiskit_numu.frontend.waits import with_waits
from qiskit_numu.noise.placement import NoisePlacer
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.sources import _bound
from qiskit_numu.runtime import boxing, twirls
from qiskit_numu.runtime.job import warn
from qiskit_numu.runtime.layer_noise import LayerNoise, references_of
from qiskit_numu.runtime.limit import TwirlingLimit
from qiskit_numu.runtime.twirls import PauliMap, Qubits

_FOLDING = {"gate_folding": "random", "gate_folding_front": "front", "gate_folding_back": "back"}
_LARGEST_LOG = 150.0  # of γ, so that its square does not overflow


def injects_noise(options: Any) -> bool:
    """Return whether finalised options ask for PEA or PEC."""
    resilience = options.resilience
    is_pea = resilience.zne_mitigation and resilience.zne.amplifier == "pea"
    return bool(is_pea or resilience.pec_mitigation)


def warn_of_unfolded_gates(circuits: list[QuantumCircuit], options: Any) -> None:
    """Warn if ZNE would leave the noise of some two-qubit gates as it is."""
    if options.resilience.zne_mitigation and not injects_noise(options):
        gates = (g for c in circuits for g in c.data if g.is_standard_gate() and len(g.qubits) > 1)
        names = {g.name for g in gates if not isinstance(g.operation, SUPPORTED_FOLDED_GATES)}
        if names:
            warn(
                f"Gate folding skips the gates {sorted(names)}, so ZNE does not amplify or remove "
                "their noise. Transpile to cx, cz or ecr, or use PEA."
            )


class MitigatedLimits(list[list[TwirlingLimit]]):
    """For each noise factor, one limit for all bindings, or else one for each.

    Attributes:
        gamma: the factor by which PEC widens the spread of a shot.
        readout: the factor that TREX divides by, for each qubit of a term.
    """

    gamma: float = 1.0
    readout: dict[int, float] | None = None


class Mitigation:
    """The finalised options of one job, on a backend with its noise.

    Attributes:
        factors: the noise factors; just 1 without ZNE.
        layers: the layer noise that is simulated on top of the backend's.
        arguments: the arguments of samplomatic's `generate_boxing_pass_manager`.
    """

    def __init__(self, options: Any, backend: NumuBackend, placer: NoisePlacer) -> None:
        self.options, self._backend, self.placer = options, backend, placer
        self._rng = np.random.default_rng(backend.options.seed_simulator)
        resilience = options.resilience
        self.factors = np.ones(1)
        if resilience.zne_mitigation:
            self.factors = utils.resolve_noise_factors(resilience.zne)[0]
        self.layers = LayerNoise(options.simulator.layer_noise_model)
        self._maps = {
            references_of(layer.operation).get("inject_noise"): noise
            for layer, noise in resilience.layer_noise_model or ()
        }
        self._injects, self._factored_maps = injects_noise(options), dict[int, Any]()
        self.arguments = utils.estimator_options_to_boxing_options(
            options.twirling, resilience.measure_mitigation, self._injects, bool(self.layers)
        )
        if self._injects or placer.has_box_noise:
            self.arguments["inject_noise_targets"] = "gates"
        self._schedule: Any = None
        if options.dynamical_decoupling.enable:
            self._schedule = generate_dd_pass_manager(backend, options.dynamical_decoupling).run
        elif backend._device is not None and placer.has_idle_noise:
            self._schedule = lambda flat: with_waits(flat, backend._device)[0]

    def limits(
        self, circuit: QuantumCircuit, table: np.ndarray, bases: np.ndarray
    ) -> MitigatedLimits:
        """Return the limits of a circuit at the values [binding, parameter], in some bases."""
        plain, marks = boxing.boxable(circuit, self.placer, self._backend)
        arguments = self.arguments | ({"remove_barriers": "never"} if marks else {})
        # One limit serves all bindings, unless a delay, and so its noise, depends on a parameter.
        versions = [(plain, [dict(zip(circuit.parameters, row, strict=True)) for row in table])]
        if any(each.name == "delay" and each.is_parameterized() for each in plain.data):
            columns = [*map(list(circuit.parameters).index, plain.parameters)]
            versions = [(_bound(plain, row), [{}]) for row in table[:, columns]]
        found, boxed = MitigatedLimits(), list[QuantumCircuit]()
        for factor in self.factors:
            if not (boxed and self._injects):
                boxed = [boxing.in_boxes(self.folded(c, factor), arguments) for c, _ in versions]
            scale, found.gamma = self._scale(boxed[0], factor)
            inject = functools.partial(self._injected, scale=scale)
            opened = (boxing.opened(each, marks, self._schedule) for each in boxed)
            pairs = zip(opened, versions, strict=True)
            placer = self.placer
            limits = [TwirlingLimit(*each, placer, inject, at, bases) for each, (_, at) in pairs]
            found.append(limits)
        if self.options.resilience.measure_mitigation:
            found.readout = self._calibration(boxed[0], np.flatnonzero(bases.any(axis=0)).tolist())
        return found

    def folded(self, circuit: QuantumCircuit, factor: float) -> QuantumCircuit:
        """Return a circuit with its gates folded to a noise factor, unless PEA amplifies."""
        if self._injects or factor == 1:
            return circuit
        method = _FOLDING[self.options.resilience.zne.amplifier]
        return GateFoldingPass(factor, method, self._rng)(circuit)

    def _scale(self, boxed: QuantumCircuit, factor: float) -> tuple[float, float]:
        """Return the multiple of each layer's rates that is injected, and PEC's γ."""
        resilience = self.options.resilience
        if not resilience.pec_mitigation:
            return (factor - 1) * self._injects, 1.0
        references = (references_of(each.operation) for each in boxed.data if each.name == "box")
        maps = [self._map(each["inject_noise"]) for each in references if "inject_noise" in each]
        log_gamma = sum(2 * each.rates.clip(0).sum() for each in maps)
        if (gain := resilience.pec.noise_gain) == "auto":
            allowed = math.log(resilience.pec.max_overhead or math.inf)
            gain = np.clip(1 - allowed / (2 * log_gamma), 0, 1) if log_gamma else 1.0
        return gain - 1, math.exp(np.clip(log_gamma * (1 - gain), 0, _LARGEST_LOG))

    def _map(self, reference: str) -> PauliLindbladMap:
        if reference not in self._maps:
            raise IBMInputValueError(
                f"resilience.layer_noise_model is missing for layer {reference!r}. Give a map for "
                "each layer of estimator.find_unique_layers(pubs), called with PEA or PEC set."
            )
        return self._maps[reference]

    def _injected(self, box: BoxOp, scale: float = 0.0) -> list[tuple[Qubits, PauliMap]]:
        references = references_of(box)
        has_gates = not box.num_clbits and bool(box.body.num_nonlocal_gates())
        scaled = [(self.layers.find(references, has_gates)[0], 1.0)] if self.layers else []
        if self._injects and "inject_noise" in references:
            scaled.append((self._map(references["inject_noise"]), scale))
        found = []
        for noise, power in scaled:
            if noise is not None and power:
                if id(noise) not in self._factored_maps:
                    self._factored_maps[id(noise)] = twirls.factors_of(noise)
                own = self._factored_maps[id(noise)]
                found += [(on, PauliMap(f.fidelities**power, f.generator)) for on, f in own]
        return found

    def _calibration(self, boxed: Any, read: list[int]) -> dict[int, float]:
        """Return what TREX learns: the value of each Z after a circuit that only measures."""
        measured = range(boxed.num_qubits) if self.placer.has_joint_readout else read
        found = twirls.readout_fidelities(self.placer, measured)
        for qubits, noise in self._injected(boxed.data[-1].operation):
            for k, qubit in enumerate(qubits):
                z = noise.generator[k] != 3 if noise.generator else 3 * 4**k
                found[qubit] = found.get(qubit, 1.0) * noise.fidelities[int(z)]
        return found
