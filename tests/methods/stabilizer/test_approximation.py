"""Channels and gates that are only nearly Clifford: the bound holds, and is reported."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    Pauli,
    Statevector,
    random_clifford,
    random_quantum_channel,
)
from qiskit_aer import AerSimulator, noise

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    NumuSampler,
    amplitude_damping,
    depolarizing,
    thermal_relaxation,
)
from tests.benchmarks import clifford_jobs
from tests.methods.stabilizer.test_agreement import assert_drawn_from

BACKEND = NumuBackend(method="stabilizer", seed_simulator=5)
SHOTS = 200_000
QUIET = pytest.mark.filterwarnings("ignore:In '.*has replaced channels")


def bound_of(metadata):
    return metadata.get("errors", {}).get("approximation", {}).get("total_variation", 0.0)


def frequencies(result, width):
    counts = result.get_counts().int_outcomes()
    return np.bincount(list(counts), list(counts.values()), 2**width) / sum(counts.values())


def scrambled(channel, seed):
    """A channel twice, between random Clifford gates on three qubits."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3)
    gates = random_clifford(3, seed=rng).to_circuit()
    circuit.compose(gates, inplace=True)
    for _ in range(2):
        circuit.append(Kraus(channel), rng.permutation(3)[: channel.num_qubits].tolist())
    return circuit.compose(gates.inverse())


def weakened(channel, share):
    return Kraus(share * channel + (1 - share) * Kraus(np.eye(channel.dim[0])))


RELAXING = thermal_relaxation(1, 1.8, 0.3)
INEXACT = {
    "damping": amplitude_damping(0.3),
    "T2 above T1": RELAXING,
    "a device's gate": depolarizing(0.01, 2).compose(
        RELAXING.tensor(thermal_relaxation(1, 1, 0.1))
    ),
    "coherent": weakened(Kraus(RXGate(0.2)), 0.9),
    "coherent pair": weakened(Kraus(RZZGate(0.2)), 0.9),
    **{f"random {n}": weakened(random_quantum_channel(2**n, seed=n), 0.2) for n in (1, 2, 3)},
}


@QUIET
@pytest.mark.parametrize("name", INEXACT)
def test_the_bound_holds(name):
    for seed in range(6):
        circuit = scrambled(INEXACT[name], seed)
        result = BACKEND.run(circuit.measure_all(inplace=False), shots=SHOTS).result()
        bound = bound_of(result.results[0].metadata)
        variation = abs(frequencies(result, 3) - DensityMatrix(circuit).probabilities()).sum() / 2
        assert variation <= bound + 0.005 < 0.6
        assert result.get_truncation().error_bound == bound


@QUIET
def test_the_bound_is_reached_by_damping():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.append(amplitude_damping(0.4), [0])
    result = NumuEstimator(BACKEND).run([(circuit, ["X", "Z"])], precision=2e-3).result()[0]
    record = result.metadata["simulator_metadata"][0]["errors"]["approximation"]
    assert record["kind"] == "bound"
    assert abs(result.data.evs[0] - 0.6**0.5) == pytest.approx(record["values"][0], abs=0.01)
    assert result.data.evs[1] == pytest.approx(0.4, abs=0.01)  # populations are kept
    assert result.data.stds[0] == pytest.approx(record["values"][0], rel=0.01)


@QUIET
def test_a_value_feels_only_its_light_cone():
    circuit = QuantumCircuit(3)
    circuit.h([0, 2])
    circuit.append(amplitude_damping(0.1), [0])
    circuit.cx(0, 1)
    result = BACKEND.run(circuit, observables=["IXX", "IZI", "XII"]).result()
    first, second, third = result.results[0].metadata["errors"]["approximation"]["values"]
    assert first == second == pytest.approx(0.9**0.5 - 0.9, rel=1e-3)
    assert third == 0


@pytest.mark.parametrize(
    "channel",
    [
        thermal_relaxation(1, 0.8, 0.5),
        depolarizing(0.3, 2).compose(thermal_relaxation(1, 1.1, 0.3).tensor(Kraus(np.eye(2)))),
    ],
)
def test_an_exact_mixture_stays_exact_where_a_twirl_fails(channel):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    noisy, twirled = circuit.copy(), circuit.copy()
    noisy.append(channel, range(channel.num_qubits))
    labels = [a + b for a in "IXYZ" for b in "IXYZ"] if channel.num_qubits == 2 else "IXYZ"
    paulis = [Pauli(label).to_matrix() for label in labels]
    twirl = [p @ k @ p / len(paulis) ** 0.5 for p in paulis for k in Kraus(channel).data]
    twirled.append(Kraus(twirl), range(channel.num_qubits))
    right, wrong = (
        BACKEND.run(each.measure_all(inplace=False), shots=SHOTS).result()
        for each in (noisy, twirled)
    )
    assert bound_of(right.results[0].metadata) == 0
    assert_drawn_from(right.get_counts(), DensityMatrix(noisy).probabilities())
    with pytest.raises(AssertionError):
        assert_drawn_from(wrong.get_counts(), DensityMatrix(noisy).probabilities())


def test_damping_of_a_measured_qubit_is_exact():
    circuit = QuantumCircuit(1, 2)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.append(amplitude_damping(0.4), [0])
    circuit.x(0)
    circuit.measure(0, 1)
    result = BACKEND.run(circuit, shots=SHOTS).result()
    assert bound_of(result.results[0].metadata) == 0
    assert_drawn_from(result.get_counts(), np.array([0, 0.3, 0.5, 0.2]))


def test_a_device_agrees_with_aers_density_matrix():
    device = clifford_jobs.fake_device("FakeManilaV2")
    circuit, model = clifford_jobs.mirror(device, 12, seed=1), noise.NoiseModel.from_backend(device)
    aer = AerSimulator(method="density_matrix", noise_model=model, seed_simulator=1)
    theirs = frequencies(aer.run(circuit, shots=10**6).result(), 5)
    result = BACKEND.run(circuit, noise_model=model, shots=SHOTS).result()
    variation = abs(frequencies(result, 5) - theirs).sum() / 2
    assert variation < bound_of(result.results[0].metadata) + 0.006 < 0.008


def wide_echo(middle, width=60, layers=12):
    rng, there = np.random.default_rng(0), QuantumCircuit(width)
    for _ in range(layers):
        there.compose(clifford_jobs.scrambler(width, rng), inplace=True)
    circuit = there.copy()
    circuit.barrier()
    middle(circuit)
    circuit.barrier()
    return circuit.compose(there.inverse()).measure_all(inplace=False)


def sampled(circuit, shots=100, **options):
    result = NumuSampler(NumuBackend(**options), seed=2).run([circuit], shots=shots).result()[0]
    return result.data.meas.get_counts(), result.metadata["simulator_metadata"][0]


def damped(strength):
    model = KrausNoiseModel()
    model.add_gate_noise(amplitude_damping(strength), "cx")
    return model


def test_automatic_approximates_only_where_that_pays_and_then_warns_once():
    small, wide = wide_echo(lambda c: c.z(0), 6, 4), wide_echo(lambda c: c.z(0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sampled(small, noise_model=damped(1e-4))[1]["method"] != "stabilizer"
        assert 0 < bound_of(sampled(wide, noise_model=damped(1e-5))[1]) < 0.01
    with pytest.warns(UserWarning, match="a probability by up to 0.0") as caught:
        NumuSampler(NumuBackend(noise_model=damped(1e-4))).run([wide] * 2, shots=4000).result()
    assert len(caught) == 1


def test_a_checkpoint_keeps_the_bound(tmp_path):
    circuit = scrambled(amplitude_damping(0.001), 0).measure_all(inplace=False)
    first, second = (
        BACKEND.run(circuit, observables="ZZZ", checkpoint=tmp_path / "job").result()
        for _ in range(2)
    )
    assert second.metadata["resumed_trajectories"] == 1024
    assert second.results[0].metadata["errors"] == first.results[0].metadata["errors"]
    assert bound_of(second.results[0].metadata) > 0


def test_what_has_no_bound_is_refused():
    looping, wide = QuantumCircuit(1, 1), QuantumCircuit(5)
    with looping.while_loop((0, 0)):
        looping.h(0)
        looping.append(amplitude_damping(0.1), [0])
        looping.measure(0, 0)
    with pytest.raises(ValueError, match="no bound in a loop"):
        BACKEND.run(looping)
    wide.append(Kraus(random_quantum_channel(32, rank=2, seed=0)), range(5))
    with pytest.raises(ValueError, match=r"on up to 4 qubits.*method='trajectory'"):
        BACKEND.run(wide)


def in_single_precision(circuit):
    native = transpile(circuit, basis_gates=["u", "cz"], optimization_level=1)
    for k, each in enumerate(native.data):
        if each.name == "u":
            gate = type(each.operation)(*np.float32(each.params).tolist())
            native.data[k] = each.replace(operation=gate)
    return native


@pytest.mark.parametrize("level", [None, 2, 3])
@pytest.mark.parametrize("gate", ["cz", "ecr"])
def test_an_echo_that_is_clifford_but_for_rounding_or_odd_angles(level, gate):
    circuit = wide_echo(lambda c: c.z(7))
    expected = sampled(circuit)[0]
    if level is None:
        circuit = in_single_precision(circuit)
    else:
        options = {"optimization_level": level, "seed_transpiler": 1}
        circuit = transpile(circuit, basis_gates=["rz", "sx", "x", gate], **options)
    assert BACKEND.run(circuit, shots=1).result().success  # since else the next would never end
    counts, metadata = sampled(circuit)
    assert len(counts) == 1 and counts == expected
    assert metadata["method"] == "stabilizer"
    assert (level is not None or bound_of(metadata) > 0) and bound_of(metadata) < 1e-3


def cancelling_circuit(rng, channel):
    """Rotations, with Clifford gates and noise between them and their inverses."""
    circuit = random_clifford(3, seed=rng).to_circuit()
    for _ in range(2):
        middle, qubit, angle = random_clifford(3, seed=rng), int(rng.integers(3)), rng.normal()
        circuit.ry(angle, qubit)
        circuit.compose(middle.to_circuit(), inplace=True)
        if channel is not None:
            circuit.append(channel, rng.permutation(3)[: channel.num_qubits].tolist())
        circuit.compose(middle.adjoint().to_circuit(), inplace=True)
        circuit.h(qubit)  # which reverses Y
        circuit.ry(angle + rng.integers(4) * np.pi / 2, qubit)
    return circuit


@QUIET
@pytest.mark.parametrize("channel", [None, depolarizing(0.1, 2), thermal_relaxation(1, 1, 0.2)])
@pytest.mark.parametrize("seed", range(6))
def test_rotations_cancel_across_gates_and_within_the_bound_across_noise(seed, channel):
    circuit = cancelling_circuit(np.random.default_rng(seed), channel)
    result = BACKEND.run(circuit.measure_all(inplace=False), shots=SHOTS).result()
    variation = abs(frequencies(result, 3) - DensityMatrix(circuit).probabilities()).sum() / 2
    bound = bound_of(result.results[0].metadata)
    assert variation < bound + 0.005 and bound < (0.5 if channel else 1e-12)


def test_a_rotation_that_is_left_over_goes_only_if_it_changes_nothing():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.rxx(0.3, 0, 1)  # the state is an eigenstate of XX
    circuit.rz(0.4, 1)
    assert BACKEND.run(circuit, observables="ZZ").result().get_expectation_values().mean == [1]
    assert Statevector(circuit).expectation_value(Operator.from_label("XX")) < 0.95
    with pytest.raises(ValueError, match="'rz' on the qubits"):
        BACKEND.run(circuit, observables="XX")
