"""The noise learner. It reads each layer's twirled noise from the model, and runs no circuit."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import qiskit_ibm_runtime as ibm
from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info import PauliLindbladMap, QubitSparsePauliList
from qiskit_ibm_runtime.noise_learner_v3.find_learning_protocol import find_learning_protocol
from qiskit_ibm_runtime.noise_learner_v3.validation import validate_instruction
from qiskit_ibm_runtime.results import NoiseLearnerV3Result, NoiseLearnerV3Results
from samplomatic.utils import undress_box

from qiskit_numu.frontend.waits import seconds_of
from qiskit_numu.noise.operators import pauli_weights
from qiskit_numu.noise.placement import NoisePlacer
from qiskit_numu.runtime import twirls
from qiskit_numu.runtime.job import Job, Started, warn
from qiskit_numu.runtime.layer_noise import LayerNoise, references_of
from qiskit_numu.runtime.primitive import Primitive
from qiskit_numu.threads.stopping import present_limits

_LEAST_FIDELITY = 1e-3

Generators = list[tuple[str, Sequence[int], float]]  # the letters, qubits and rate of each


class NoiseLearnerV3(Primitive, ibm.NoiseLearnerV3):
    """Returns what endless learning would find: the twirled noise of each layer and its dressing.

    Args:
        mode: as for the `Executor`.
        options: a `NoiseLearnerV3Options` or a dict.
    """

    _NAME, _OPTIONS = "noise-learner", ibm.NoiseLearnerV3Options

    def run(self, instructions: Iterable[CircuitInstruction], dry_run: bool = False) -> Job:
        """Learn the noise of boxes that each hold a layer of Clifford gates or of measurements."""
        frozen, layers = self._begin(dry_run), copy.deepcopy(list(instructions))
        for layer in layers if frozen._simulator._device is not None else ():
            validate_instruction(layer, frozen._simulator.target)
        return self._job(lambda: frozen._learn(layers))

    def _learn(self, layers: list[CircuitInstruction]) -> Started:
        placer, results = self._placer(), []
        extra = LayerNoise(self.options.simulator.layer_noise_model)
        for layer in layers:
            noise = own_noise(layer, placer, self._simulator._device)
            added, _ = extra.find(references_of(layer.operation), not layer.clbits)
            if added is not None:
                noise = noise.compose(added).simplify(0)
            results.append(_result(noise, bool(layer.clbits), self.options.layer_pair_depths))
        extra.report(self.options.simulator.warn_absent)
        found = NoiseLearnerV3Results(results, {"input_options": self.options.model_dump()})
        return Started({"instructions": layers}, None, lambda _: found)


def own_noise(layer: CircuitInstruction, placer: NoisePlacer, device: Any) -> PauliLindbladMap:
    """Return the model's twirled noise after a layer's gates, or before its measurements."""
    present_limits().check()
    if not find_learning_protocol(layer) or len({qubit._register for qubit in layer.qubits}) != 1:
        raise ibm.IBMInputValueError(
            "A box can be learned only if it holds one layer of Clifford gates or of "
            "measurements, on the qubits of one register. Take it from find_unique_layers."
        )
    body, qubits = undress_box(layer.operation).body, [qubit._index for qubit in layer.qubits]
    if layer.clbits:
        fidelities = twirls.readout_fidelities(placer, qubits)
        terms = [term for q, f in fidelities.items() for term in _rates([1, 1, f, f], (q,))[:1]]
    else:
        terms = _gate_generators(body, dict(zip(body.qubits, qubits, strict=True)), placer, device)
    if reference := references_of(layer.operation).get("inject_noise"):
        for part in placer.box(reference, qubits):
            noise = twirls.transfer_of((part,), part.qubits).matrix.diagonal()
            terms += [term for term in _rates(noise, part.qubits) if term[2]]
    place = {qubit: k for k, qubit in enumerate(sorted(qubits))}
    rates: dict[tuple[tuple[int, str], ...], float] = {}
    for label, on, rate in terms:
        key = tuple(sorted(zip(map(place.__getitem__, on), label, strict=True)))
        rates[key] = rates.get(key, 0.0) + rate
    merged = [("".join(p for _, p in key), [k for k, _ in key], r) for key, r in rates.items()]
    return PauliLindbladMap.from_sparse_list(merged, len(qubits))


def _gate_generators(
    body: Any, index: dict[Any, int], placer: NoisePlacer, device: Any
) -> Generators:
    """Return the twirled noise of a layer's gates, and of the dressing and waits before them."""
    idle = {qubit: twirls.idle_fidelities(placer, qubit) for qubit in index.values()}
    terms, gates = [], [each for each in body.data if each.name != "barrier"]
    places = [(gate.name, tuple(map(index.get, gate.qubits))) for gate in gates]
    busy = {q: seconds_of(name, on, device) for name, on in places for q in on} if device else {}
    for qubit in idle if busy else ():
        waiting = placer.decay(max(busy.values()) - busy.get(qubit, 0.0), qubit) or ()
        idle[qubit] *= twirls.transfer_of(tuple(waiting), (qubit,)).matrix.diagonal()
    for gate in gates:
        qubits = tuple(index[qubit] for qubit in gate.qubits)
        before = np.prod([twirls.spread(idle.pop(q), (q,), qubits) for q in qubits], axis=0)
        moved = np.rint(abs(twirls.gate_transfer(gate.operation))) @ before
        noise = twirls.transfer_of(tuple(placer.after(gate, qubits)), qubits)
        terms += _rates(noise.matrix.diagonal() * moved, qubits)
    return terms + [term for qubit, each in idle.items() for term in _rates(each, (qubit,))]


def _rates(fidelities: Any, qubits: twirls.Qubits) -> Generators:
    """Solve ln f(P) = −2 Σ r(Q), summed over the strings Q that anticommute with P, for r."""
    if min(fidelities) < _LEAST_FIDELITY:
        warn(
            f"The noise on qubits {list(qubits)} is too strong to be learned, so its fidelities "
            f"are taken to be at least {_LEAST_FIDELITY}. Choose a layout that avoids them."
        )
    width = len(qubits)
    rates = pauli_weights(np.log(np.maximum(fidelities, _LEAST_FIDELITY)))
    rates[abs(rates) < 1e-15] = 0.0
    return [
        ("".join("IXYZ"[p] for p in row if p), np.compress(row, qubits).tolist(), rate)
        for row, rate in zip(twirls.strings(width)[1:], rates[1:].tolist(), strict=True)
    ]


def _result(noise: PauliLindbladMap, is_readout: bool, depths: list[int]) -> NoiseLearnerV3Result:
    generators = [QubitSparsePauliList(pauli) for pauli in noise.generators()]
    kept = {"fraction_kept": 1.0 if is_readout else dict.fromkeys(depths, 1.0), "success_rates": {}}
    metadata = {"learning_protocol": "trex" if is_readout else "lindblad", "post_selection": kept}
    return NoiseLearnerV3Result.from_generators(generators, noise.rates, metadata=metadata)
