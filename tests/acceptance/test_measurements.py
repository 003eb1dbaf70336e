"""Circuits crowded with measurements and all that may follow them, against a dense reference.

Set NUMU_TEST_CASES for more circuits than the default, and NUMU_TEST_SEED for others.
"""

import os

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import Pauli, SparsePauliOp, random_unitary
from scipy import stats

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip
from tests.acceptance.dense_reference import Description, exact
from tests.acceptance.test_agreement import random_channel
from tests.benchmarks import workloads

CASES = int(os.environ.get("NUMU_TEST_CASES", 100))
SEED = int(os.environ.get("NUMU_TEST_SEED", 0))
WIDTH, BITS, SHOTS = 4, 5, 3000
KINDS = [
    *["measure"] * 6,
    *["reset", "delay", "barrier"] * 2,
    *["all", "wide", "ch", "id", "channel", "if", "if_measure", "rotation", "evolution"],
]


def random_circuit(rng):
    """A circuit, and two values for each parameter. Values and coefficients span 1e-9 to 1e9."""
    circuit, binds = QuantumCircuit(WIDTH, BITS), {}

    def parameter(coefficient):
        swept = Parameter(f"t{len(binds)}")
        angles = rng.uniform(-3, 3, 2) * rng.choice([1, 1, 1, 1, 100, 1e-9, 0], 2)
        binds[swept] = np.clip(angles / coefficient, -1e9, 1e9).tolist()
        return swept

    circuit.unitary(random_unitary(2**WIDTH, seed=rng), range(WIDTH))
    first = rng.choice(["rotation", "evolution", "barrier"], rng.integers(3))
    for kind in [*first, *rng.choice(KINDS, rng.integers(2, 11))]:
        qubits, bits = rng.permutation(WIDTH).tolist(), rng.permutation(BITS).tolist()
        qubit, scale = qubits[0], 10.0 ** rng.integers(-9, 10)
        match kind:
            case "measure":
                circuit.measure(qubit, bits[0])
            case "all":
                circuit.measure(qubits, bits[:WIDTH])
            case "wide":
                circuit.append(Instruction("measure", 2, 2, []), qubits[:2], bits[:2])
            case "reset" | "id":
                getattr(circuit, kind)(qubit)
            case "delay":
                circuit.delay(rng.uniform(0.2, 1), qubit, unit="s")
            case "barrier":
                circuit.barrier()
            case "ch":
                circuit.ch(*qubits[:2])
            case "channel":
                circuit.append(random_channel(rng, 1, 2, 0.8), [qubit])
            case "if" | "if_measure":
                with circuit.if_test((circuit.clbits[bits[0]], int(rng.integers(2)))):
                    circuit.sx(qubit) if kind == "if" else circuit.measure(qubit, bits[1])
            case "rotation":
                rotate = getattr(circuit, rng.choice(["rxx", "rzx", "cry", "cp"]))
                rotate(scale * parameter(scale), *qubits[:2])
            case "evolution":
                width = rng.integers(2, WIDTH + 1)
                labels = ["".join(rng.choice(list(s), width)) for s in ("XYZ", "IXYZ", "IIZ")]
                terms = SparsePauliOp(labels, scale * rng.uniform(0.5, 1, 3))
                circuit.append(PauliEvolutionGate(terms, parameter(scale)), qubits[:width])
    return circuit, binds


def random_noise(rng):
    """A model, and the same noise as plain data."""

    def misreading(width):
        return rng.dirichlet(np.full(2**width, 0.5), 2**width)

    model, noise = KrausNoiseModel(), Description()
    for name in ("measure", "reset", "ch"):
        if rng.random() < 0.3:
            channel = bit_flip(0.2) if rng.random() < 0.3 else random_channel(rng, 1, 2, 0.8)
            model.add_gate_noise(channel, name)
            noise.gates[name] = channel.data
    if rng.random() < 0.4:
        channel = random_channel(rng, 1, 2, 0.6)
        model.add_layer_noise(channel)
        noise.layer += [(channel.data, [qubit]) for qubit in range(WIDTH)]
    if rng.random() < 0.25:
        channel, pair = random_channel(rng, 2, 2, 0.6), rng.permutation(WIDTH)[:2].tolist()
        model.add_layer_noise(channel, pair)
        noise.layer.append((channel.data, pair))
    if rng.random() < 0.5:
        noise.lifetimes = (1.0, 1.5)
        model.add_idle_noise(*noise.lifetimes)
    if rng.random() < 0.4:
        noise.readout = misreading(1)
        model.add_readout_error(noise.readout)
    for width in rng.choice([1, 2, 2, 2, 3], rng.integers(4)):
        qubits, matrix = tuple(rng.permutation(WIDTH)[:width].tolist()), misreading(width)
        if width > 1 and rng.random() < 0.3:  # then it also acts on some of its qubits alone
            matrix = matrix[0][np.bitwise_xor.outer(*[np.arange(2**width)] * 2)]
        model.add_readout_error(matrix, qubits)
        noise.readouts[qubits] = matrix
    return model, noise


def check(seed, method):
    rng = np.random.default_rng(seed)
    (circuit, binds), (model, noise) = random_circuit(rng), random_noise(rng)
    labels = ["XIII", "IYII", "IIXI", "IIIY", "ZIII", "IZII", "IIZZ"]
    labels += ["".join(rng.choice(list("IXYZ"), WIDTH)) for _ in range(3)]
    backend = NumuBackend(method=method, noise_model=model, seed_simulator=int(rng.integers(2**31)))
    job = backend.run(circuit, shots=SHOTS, observables=labels, parameter_binds=[binds])
    result = job.result()
    for k in range(2 if binds else 1):
        chances, state = exact(circuit, {key: row[k] for key, row in binds.items()}, noise)
        counts = result.get_counts(k).int_outcomes() if "counts" in result.data(k) else {0: SHOTS}
        observed = np.array([counts.get(value, 0) for value in range(2**BITS)])
        law = stats.binom(SHOTS, np.clip(chances, 0, 1))
        assert np.minimum(law.cdf(observed), law.sf(observed - 1)).min() > 1e-9, (seed, k)
        values = result.get_expectation_values(k)
        expected = [np.trace(Pauli(label).to_matrix() @ state).real for label in labels]
        # A sample's error bar knows nothing of branches so rare that no trajectory took them.
        exactly = method == "mpdo" and not values.stderr.any()
        allowed = 1e-6 if exactly else 6 * values.stderr + 20 / SHOTS
        assert np.all(abs(values.mean - expected) < allowed), (seed, k)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["trajectory", "mpdo"])
def test_counts_and_expectation_values_follow_the_dense_reference(method):
    for case in range(CASES):
        check([SEED, case, int(method == "mpdo")], method)


@pytest.mark.slow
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
