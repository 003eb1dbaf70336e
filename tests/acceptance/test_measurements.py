"""Circuits crowded with measurements, resets, delays and barriers, against every exact branch.

Which measurements are terminal depends on all that follows them, so these are mostly not gates.
"""

from collections import defaultdict

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, random_unitary
from scipy import stats

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip, thermal_relaxation
from tests.acceptance.test_agreement import random_channel
from tests.benchmarks import workloads

WIDTH, BITS, SHOTS = 3, 4, 4000
RESET = Kraus([np.diag([1, 0]), np.array([[0, 1], [0, 0]])])
MISREAD = np.array([[0.9, 0.1], [0.25, 0.75]])
KINDS = ["measure"] * 6 + ["reset", "reset", "delay", "delay", "barrier", "gate", "if"]


def random_circuit(rng):
    circuit = QuantumCircuit(WIDTH, BITS)
    circuit.unitary(random_unitary(2**WIDTH, seed=rng), range(WIDTH))
    for kind in [*rng.choice(KINDS, rng.integers(2, 9)), "measure"]:
        (qubit, other, _), bit = rng.permutation(WIDTH).tolist(), int(rng.integers(BITS))
        if kind == "measure":
            circuit.measure(qubit, bit)
        elif kind == "reset":
            circuit.reset(qubit)
        elif kind == "delay":
            circuit.delay(1.0, qubit, unit="s")
        elif kind == "barrier":
            circuit.barrier()
        elif kind == "gate":
            circuit.ch(qubit, other)
        else:
            with circuit.if_test((bit, 1)):
                circuit.sx(qubit)
    return circuit


def random_noise(rng):
    """A model, and its channels by the place where they act."""
    places = ("measure", "reset", "layer")
    channels = {place: random_channel(rng, 1, 2, 0.8) for place in places if rng.random() < 0.4}
    if "measure" in channels and rng.random() < 0.5:
        channels["measure"] = bit_flip(0.2)
    model = KrausNoiseModel()
    for place, channel in channels.items():
        model.add_layer_noise(channel) if place == "layer" else model.add_gate_noise(channel, place)
    if rng.random() < 0.7:
        model.add_idle_noise(1.0, 1.5)
        channels["delay"] = thermal_relaxation(1.0, 1.5, 1.0)
    if rng.random() < 0.4:
        model.add_readout_error(MISREAD)
        channels["readout"] = MISREAD
    return model, channels


def exact_distribution(circuit, channels):
    def noisy(rho, place, qubits):
        for qubit in qubits if place in channels else ():
            rho = rho.evolve(channels[place], [qubit])
        return rho

    branches, previous = {0: DensityMatrix.from_int(0, 2**WIDTH)}, "barrier"
    for instruction in circuit:
        name, qubits = instruction.name, [circuit.find_bit(q).index for q in instruction.qubits]
        bit = circuit.find_bit(instruction.clbits[0]).index if instruction.clbits else None
        following = defaultdict(lambda: DensityMatrix(np.zeros((2**WIDTH, 2**WIDTH))))
        for value, rho in branches.items():
            if name == "measure":
                for true, read in np.ndindex(2, 2):
                    part = noisy(rho, name, qubits).evolve(
                        Operator(np.diag(np.eye(2)[true])), qubits
                    )
                    weight = channels.get("readout", np.eye(2))[true, read]
                    following[value & ~(1 << bit) | read << bit] += weight * part
            elif name == "if_else":
                body = instruction.operation.blocks[0].data[0].operation
                following[value] = rho.evolve(body, qubits) if value >> bit & 1 else rho
            elif name == "barrier":
                following[value] = noisy(rho, "layer", qubits if previous != name else ())
            elif name in ("reset", "delay"):
                rho = rho.evolve(RESET, qubits) if name == "reset" else rho
                following[value] = noisy(rho, name, qubits)
            else:
                following[value] = rho.evolve(instruction.operation, qubits)
        branches, previous = following, name
    return np.array([branches[v].trace().real if v in branches else 0 for v in range(2**BITS)])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["trajectory", "mpdo"])
def test_counts_follow_the_exact_branches(method):
    rng = np.random.default_rng(method == "mpdo")
    for seed in range(200):
        circuit, (model, channels) = random_circuit(rng), random_noise(rng)
        backend = NumuBackend(method=method, noise_model=model, seed_simulator=seed)
        counts = backend.run(circuit, shots=SHOTS).result().get_counts().int_outcomes()
        observed = [counts.get(value, 0) for value in range(2**BITS)]
        law = stats.binom(SHOTS, np.clip(exact_distribution(circuit, channels), 0, 1))
        rarest = np.minimum(law.cdf(observed), law.sf(np.subtract(observed, 1))).min()
        assert rarest > 1e-7, f"{list(channels)}\n{circuit}"


def test_the_repetition_code_follows_its_classical_model():
    job, rng, runs = workloads.dynamic(), np.random.default_rng(0), 100_000
    qubits, bits = np.zeros((21, runs), bool), np.zeros((61, runs), bool)
    for instruction in job.circuit:
        on = [job.circuit.find_bit(qubit).index for qubit in instruction.qubits]
        if instruction.name == "measure":
            bits[job.circuit.find_bit(instruction.clbits[0]).index] = qubits[on[0]]
        elif instruction.name == "cx":
            qubits[on[1]] ^= qubits[on[0]]
            qubits[on] &= rng.random((2, runs)) >= 0.01
        else:
            qubits[on[0]] = rng.random(runs) < (0.5 if instruction.name == "h" else 0)
    result = NumuBackend().run(job.circuit, shots=10_000, seed_simulator=1, **job.options).result()
    counts = result.get_counts()
    found = np.average([[int(b) for b in key[::-1]] for key in counts], 0, list(counts.values()))
    expected = bits.mean(axis=1)
    assert np.all(abs(found - expected) < 4.5 * np.sqrt(expected * (1 - expected) * 1.1e-4))
