"""The method "stabilizer" against dense matrices, Aer, and Stim's own noisy circuits."""

import itertools

import numpy as np
import pytest
import stim
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import HGate, IGate, PauliEvolutionGate, Reset, SGate
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    random_clifford,
    random_unitary,
)
from qiskit_aer import AerSimulator, noise
from scipy import stats

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    NumuSampler,
    thermal_relaxation,
)
from tests.acceptance.dense_reference import Description, exact
from tests.benchmarks.real_jobs import surface_pauli

BACKEND = NumuBackend(method="stabilizer", seed_simulator=5)
LABELS = ["".join(letters) for letters in itertools.product("IXYZ", repeat=3)]


def pauli_channel(rng, width):
    labels = ["I" * width, *("".join(rng.choice(list("IXYZ"), width)) for _ in range(4))]
    chances = rng.dirichlet([8, 1, 1, 1, 1])
    return [np.sqrt(p) * Pauli(label).to_matrix() for p, label in zip(chances, labels, strict=True)]


def remixed(operators, rng):
    """The same channel, with operators that show nothing of its nature."""
    mixing = random_unitary(len(operators), seed=rng).data
    return list(np.tensordot(mixing, np.array(operators), 1))


def assert_drawn_from(counts, chances):
    seen = np.zeros(len(chances))
    for key, count in counts.int_outcomes().items():
        seen[key] = count
    assert not seen[chances < 1e-12].any()
    shots, chances = int(seen.sum()), chances.clip(0, 1)
    tails = np.minimum(
        stats.binom.cdf(seen, shots, chances), stats.binom.sf(seen - 1, shots, chances)
    )
    assert tails.min() > 1e-6


def assert_values(found, expected):
    assert (abs(found.mean - expected) <= 5 * found.stderr + 1e-12).all()


def random_circuit(rng, kinds):
    circuit = QuantumCircuit(3, 3)
    circuit.unitary(random_clifford(3, seed=rng).to_matrix(), range(3))
    for kind in rng.choice(kinds, 10):
        qubits, bit = rng.permutation(3).tolist(), int(rng.integers(3))
        match kind:
            case "measure":
                circuit.measure(qubits[0], bit)
            case "noise":
                width = rng.integers(1, 4)
                circuit.append(Kraus(remixed(pauli_channel(rng, width), rng)), qubits[:width])
            case "if_x" | "if_y" | "if_z" | "if_h" | "if_s" | "if_t" | "if_reset":
                with circuit.if_test((circuit.clbits[bit], int(rng.integers(2)))):
                    getattr(circuit, kind[3:])(qubits[0])
            case "if_noise":
                with circuit.if_test((circuit.clbits[bit], int(rng.integers(2)))):
                    circuit.append(Kraus(pauli_channel(rng, 2)), qubits[:2])
            case "delay":
                circuit.delay(0.3, qubits[0], unit="s")
            case "barrier":
                circuit.barrier()
            case _:
                getattr(circuit, kind)(*qubits[: 2 if kind in ("cx", "ecr", "iswap") else 1])
    circuit.measure(rng.permutation(3).tolist(), range(3))
    return circuit


FRAMES = ["h", "sx", "s", "cx", "ecr", "iswap", "noise", "barrier", "reset", "measure", "measure"]
FRAMES += ["if_x", "if_y", "if_z", "if_noise"]
TABLEAUS = [*FRAMES, "if_h", "if_reset", "delay", "delay"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (noise model|joint readout)")
@pytest.mark.parametrize("kinds", [FRAMES, TABLEAUS], ids=["frames", "tableaus"])
@pytest.mark.parametrize("seed", range(12))
def test_dynamic_circuits_agree_with_the_dense_reference(seed, kinds):
    rng = np.random.default_rng(seed)
    described = Description(
        gates={name: pauli_channel(rng, 1) for name in ("sx", "s", "measure")},
        lifetimes=(1.0, 0.7),
        readout=np.array([[0.97, 0.03], [0.2, 0.8]]),
        readouts={(2, 0): 0.7 * np.eye(4) + 0.3 * rng.dirichlet(np.ones(4), 4)},
    )
    model = KrausNoiseModel()
    for name, operators in described.gates.items():
        model.add_gate_noise(operators, name)
    model.add_idle_noise(*described.lifetimes)
    model.add_readout_error(described.readout)
    model.add_readout_error(described.readouts[2, 0], [2, 0])
    circuit = random_circuit(rng, kinds)
    chances, state = exact(circuit, {}, described)
    shots = 20000 if kinds is FRAMES else 2000
    result = BACKEND.run(circuit, noise_model=model, shots=shots, observables=LABELS).result()
    assert_drawn_from(result.get_counts(), chances)
    values = result.get_expectation_values()
    expected = [np.trace(Pauli(label).to_matrix() @ state).real for label in LABELS]
    assert (abs(values.mean - expected) <= 5 * values.stderr + 10 / shots).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_values_under_pauli_noise_are_exact_in_every_layer(seed):
    rng = np.random.default_rng(seed)
    observables = ["".join(letters) for letters in itertools.product("IXYZ", repeat=4)]
    observables += ["0+rZ", "1-lI", "0000"]
    matrices = [Operator.from_label(label).data for label in observables]
    circuit, expected = QuantumCircuit(4), []
    channels = [Kraus(pauli_channel(rng, width)) for width in (1, 2, 3, 4)]
    for _ in range(3):
        circuit.compose(random_clifford(4, seed=rng).to_circuit(), inplace=True)
        for channel in channels:
            circuit.append(channel, rng.permutation(4)[: channel.num_qubits].tolist())
        expected.append(np.einsum("oab,ba->o", matrices, DensityMatrix(circuit).data).real)
        circuit.barrier()
    options = {"observables": observables, "snapshots": "layers"}
    values = BACKEND.run(circuit, **options).result().get_expectation_values(by_layer=True)
    np.testing.assert_allclose(values.mean, expected, atol=1e-13)
    assert not values.stderr.any()
    circuit.measure_all(inplace=True)
    result = BACKEND.run(circuit, shots=20000, **options).result()
    sampled = result.get_expectation_values(by_layer=True)
    assert_values(sampled, expected)
    spread = np.sqrt((1 - values.mean[:, :256] ** 2).clip(0) / 20000) * (values.mean[:, :256] != 0)
    np.testing.assert_allclose(sampled.stderr[:, :256], spread, rtol=0.1, atol=1e-6)


def both_reset():
    circuit = QuantumCircuit(2)
    circuit.reset([0, 1])
    circuit.h(1)
    return circuit


CHANNELS = {
    "reset": noise.reset_error(0.2, 0.1),
    "warm": noise.thermal_relaxation_error(1, 0.8, 0.4, 0.3),
    "equal lifetimes": thermal_relaxation(1, 1, 0.4),
    "coherent": noise.coherent_unitary_error(Operator(SGate()).data),
    "cliffords": noise.QuantumError([(HGate(), 0.2), (SGate(), 0.3), (IGate(), 0.5)]),
    "always": noise.QuantumError([(HGate(), 0.4), (Reset(), 0.6)]),
    "joint reset": noise.QuantumError([(both_reset(), 0.3), (QuantumCircuit(2), 0.7)]),
    "wide cliffords": noise.mixed_unitary_error(
        [(random_clifford(3, seed=seed).to_matrix(), 0.5) for seed in (1, 2)]
    ),
    "composed": noise.depolarizing_error(0.2, 2).compose(
        noise.thermal_relaxation_error(1, 0.8, 0.3).tensor(noise.reset_error(0.1))
    ),
    "overdepolarizing": noise.depolarizing_error(16 / 15, 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANNELS)
def test_channels_agree_with_density_matrices(name):
    channel, circuit = CHANNELS[name], random_clifford(3, seed=4).to_circuit()
    qubits = [2, 0, 1][: channel.num_qubits]
    dense = channel if isinstance(channel, Kraus) else channel.to_quantumchannel()
    state = DensityMatrix(circuit).evolve(dense, qubits)
    circuit.append(channel.to_instruction(), qubits)
    values = BACKEND.run(circuit, shots=1500, observables=LABELS).result().get_expectation_values()
    assert_values(values, [state.expectation_value(Pauli(label)).real for label in LABELS])


@pytest.mark.slow
@pytest.mark.parametrize("quarters", range(-2, 6))
def test_rotations_by_right_angles_are_clifford(quarters):
    angle, time = quarters * np.pi / 2, Parameter("t")
    circuit = random_clifford(4, seed=quarters + 2).to_circuit()
    circuit.append(PauliEvolutionGate(SparsePauliOp("XYZY"), time), [3, 0, 1, 2])
    circuit.rzx(2 * time, 2, 0)
    circuit.u(angle, np.pi / 2, -angle, 1)
    circuit.unitary(1j**0.3 * random_clifford(4, seed=1).to_matrix(), [1, 3, 2, 0])
    dense = transpile(
        circuit.assign_parameters([angle / 2]), basis_gates=["u", "cx"], optimization_level=0
    )
    labels = [letter + label for letter in "IXYZ" for label in LABELS]
    state = DensityMatrix(dense)
    result = NumuEstimator(BACKEND).run([(circuit, labels, [angle / 2])]).result()[0]
    expected = [state.expectation_value(Pauli(label)).real for label in labels]
    np.testing.assert_allclose(result.data.evs, expected, atol=1e-12)
    assert not result.data.stds.any()


@pytest.mark.slow
def test_a_wide_rotation_and_a_transpiled_circuit():
    circuit = QuantumCircuit(70)
    circuit.append(PauliEvolutionGate(SparsePauliOp("X" * 69 + "Y"), np.pi / 4), range(70))
    observables = ["X" * 70, SparseObservable.from_sparse_list([("11", [3, 69], 1)], 70)]
    for each in (
        circuit,
        transpile(circuit, basis_gates=["rz", "sx", "ecr"], optimization_level=1),
    ):
        values = BACKEND.run(each, observables=observables).result().get_expectation_values()
        assert values.mean.tolist() == [1, 0.5]


def dynamic_circuit(has_loop):
    bits, copy = ClassicalRegister(3), ClassicalRegister(1)
    circuit = QuantumCircuit(QuantumRegister(3), bits, copy)
    circuit.h([0, 1])
    circuit.cx(1, 2)
    circuit.measure(range(3), bits)
    with circuit.if_test(expr.less(bits, 3)) as otherwise:
        circuit.x(0)
        with circuit.if_test((bits[0], 1)):
            circuit.y(1)
    with otherwise:
        circuit.x(2)
        circuit.store(copy[0], expr.bit_xor(bits[0], bits[1]))
    if has_loop:
        with circuit.while_loop((bits[0], 1)):
            circuit.sx(0)
            circuit.cy(0, 1)
            circuit.measure(0, bits[0])
    circuit.measure(range(3), bits)
    return circuit


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The noise model")
@pytest.mark.parametrize("has_loop", [False, True])
def test_control_flow_agrees_with_aer(has_loop):
    """The loop's gates have no noise: with it, Aer's counts depart from the exact ones."""
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(
        noise.pauli_error([("XI", 0.1), ("ZY", 0.2), ("II", 0.7)]), "cx"
    )
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.2, 1), "x")
    model.add_all_qubit_readout_error([[0.95, 0.05], [0.15, 0.85]])
    if has_loop:
        model.add_all_qubit_quantum_error(noise.reset_error(0.1, 0.05), "h")
    circuit, options = dynamic_circuit(has_loop), {"noise_model": model, "shots": 15000}
    ours = BACKEND.run(circuit, **options).result().get_counts()
    aer = AerSimulator(method="stabilizer", seed_simulator=1, max_parallel_threads=1)
    theirs = aer.run(circuit, **options).result().get_counts()
    table = [[counts.get(key, 0) for key in sorted(ours | theirs)] for counts in (ours, theirs)]
    assert stats.chi2_contingency(table).pvalue > 1e-3


def test_each_turn_of_a_loop_has_its_own_errors():
    """Each turn sets the qubit to 1 with probability 3/8. Another counts the turns, modulo 2."""
    circuit = QuantumCircuit(2, 2)
    with circuit.while_loop((circuit.clbits[0], 0)):
        circuit.append(noise.reset_error(0, 0.25).to_instruction(), [0])
        circuit.append(noise.pauli_error([("X", 0.25), ("I", 0.75)]).to_instruction(), [0])
        circuit.x(1)
        circuit.measure(0, 0)
    circuit.measure(1, 1)
    odd = 1 / (2 - 0.375)
    counts = BACKEND.run(circuit, shots=8000).result().get_counts()
    assert_drawn_from(counts, np.array([0, 1 - odd, 0, odd]))


def test_detector_rates_are_those_of_stims_own_circuit():
    job, shots = surface_pauli(), 40000
    ideal = stim.Circuit.generated("surface_code:rotated_memory_z", distance=5, rounds=5)
    noisy = stim.Circuit()
    for step in ideal.flattened():
        noisy.append(step)
        if step.name == "CX":
            noisy.append("DEPOLARIZE2", step.targets_copy(), 0.005 * 15 / 16)
    sampler = NumuSampler(BACKEND, options={"noise_model": job.noise_model})
    bits = sampler.run([job.circuit], shots=shots).result()[0].data.c.array
    measured = np.unpackbits(bits[:, ::-1], axis=1, count=ideal.num_measurements, bitorder="little")
    converter = ideal.compile_m2d_converter()
    ours = converter.convert(measurements=measured.astype(bool), append_observables=True).mean(0)
    theirs = noisy.compile_detector_sampler(seed=1).sample(shots, append_observables=True).mean(0)
    assert abs((ours - theirs) / np.sqrt(2 * theirs * (1 - theirs) / shots)).max() < 4.5
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.015)
