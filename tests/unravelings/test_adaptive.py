"""The adaptive unravelings on an MPS: what they gain, and what they must leave alone."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Pauli,
    Statevector,
    random_quantum_channel,
    random_unitary,
)

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    Rotated,
    amplitude_damping,
    brickwork_circuit,
    depolarizing,
    phase_flip,
)

ADAPTIVE = ["geo", "wootters", "lookahead"]


def run(circuits, unraveling, layer_noise=None, **options):
    model = KrausNoiseModel()
    if layer_noise is not None:
        model.add_layer_noise(layer_noise)
    backend = NumuBackend(noise_model=model if layer_noise else None, unraveling=unraveling)
    return backend.run(circuits, **{"seed_simulator": 2, "shots": 1, **options}).result()


def saturated_rank(unraveling, channel, circuits):
    result = run(circuits, unraveling, channel, snapshots="layers", truncation_threshold=1e-5)
    records = map(result.get_entanglement, range(len(circuits)))
    return np.mean([record.effective_rank[0, 10:, 4:-4] for record in records])


@pytest.fixture(scope="module")
def circuits():
    return [brickwork_circuit(16, 40, seed=seed) for seed in range(12)]


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.24, 0.28])
def test_lookahead_is_far_below_numu_under_damping(circuits, rate):
    ranks = [saturated_rank(u, amplitude_damping(rate), circuits) for u in ("lookahead", "numu")]
    assert ranks[0] < 0.75 * ranks[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unraveling", "channel"),
    [
        ("lookahead", phase_flip(0.08)),
        ("geo", depolarizing(0.3, 2)),
        ("wootters", depolarizing(0.3, 2)),
    ],
)
def test_the_substitute_is_numu_and_gives_the_true_state_with_less_entanglement(
    unraveling, channel
):
    circuit, width = QuantumCircuit(4), channel.num_qubits
    for layer in range(5):
        for a in range(layer % 2, 3, 2):
            circuit.unitary(random_unitary(4, seed=10 * layer + a), [a, a + 1])
            for first in range(a, a + 2, width):
                circuit.append(channel, range(first, first + width))
    labels = ["I" * (3 - qubit) + letter + "I" * qubit for qubit in range(4) for letter in "XYZ"]
    result, numu, naive = (
        run(circuit, name, shots=2000, observables=labels) for name in (unraveling, "numu", "naive")
    )
    values, state = result.get_expectation_values(), DensityMatrix(circuit)
    exact = [state.expectation_value(Pauli(label)).real for label in labels]
    assert np.all(abs(values.mean - exact) < 4 * values.stderr)
    assert values.mean == pytest.approx(numu.get_expectation_values().mean, abs=1e-9)
    assert result.get_entanglement().entropy.mean() < 0.8 * naive.get_entanglement().entropy.mean()


def test_lookahead_reads_the_next_gates_in_either_operand_order_and_in_pieces():
    """The same circuit, written another way, must be steered the same way."""
    plain, pieces = QuantumCircuit(8), QuantumCircuit(8)
    swap = np.eye(4)[[0, 2, 1, 3]]
    for layer in range(6):
        for a in range(layer % 2, 7, 2):
            gate = random_unitary(4, seed=10 * layer + a).data
            turn = random_unitary(2, seed=a).data
            plain.unitary(gate @ np.kron(np.eye(2), turn), [a, a + 1])
            pieces.unitary(turn, [a])
            pieces.unitary(swap @ gate @ swap, [a + 1, a])
        plain.barrier()
        pieces.barrier()
    first, second = (
        run(circuit, "lookahead", amplitude_damping(0.3), shots=8).get_entanglement().entropy
        for circuit in (plain, pieces)
    )
    assert np.median(abs(first - second)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("unraveling", ADAPTIVE)
def test_outcomes_do_not_depend_on_what_is_recorded_or_on_the_workers(unraveling):
    circuit = brickwork_circuit(10, 8, seed=1)
    circuit.measure_all()
    variants = [{}, {"snapshots": "layers", "record_angles": True}, {"max_workers": 1}]
    memories = [
        run(circuit, unraveling, amplitude_damping(0.2), shots=30, memory=True, **o).get_memory()
        for o in variants
    ]
    assert memories[0] == memories[1] == memories[2]


@pytest.mark.parametrize("unraveling", ADAPTIVE)
@pytest.mark.parametrize("rate", [0.0, 1e-9, 0.4, 1.0])
def test_impossible_outcomes_do_no_harm(unraveling, rate):
    circuit = QuantumCircuit(4)
    circuit.cx(0, 1)
    circuit.x(2)
    circuit.cx(2, 3)
    circuit.barrier()
    labels = ["IIIZ", "IIZI", "IZII", "ZIII"]
    result = run(circuit, unraveling, amplitude_damping(rate), shots=2000, observables=labels)
    values = result.get_expectation_values()
    expected = [1, 1, 2 * rate - 1, 2 * rate - 1]
    assert np.all(abs(values.mean - expected) <= 4 * values.stderr + 1e-8)


def test_two_unlike_channels_drawn_together_keep_their_qubits():
    first, second = (Kraus(random_quantum_channel(2, rank=2, seed=seed)) for seed in (1, 2))
    circuit = QuantumCircuit(3)
    for a, b in [(0, 1), (2, 1), (2, 0)]:
        circuit.unitary(random_unitary(4, seed=a + b), [a, b])
        circuit.append(first, [a])
        circuit.append(second, [b])
    labels = [a + b + c for a in "IXZ" for b in "IYZ" for c in "XYZ"]
    values = run(circuit, "lookahead", shots=3000, observables=labels).get_expectation_values()
    exact = [DensityMatrix(circuit).expectation_value(Pauli(label)).real for label in labels]
    assert np.all(abs(values.mean - exact) < 4.5 * values.stderr)


@pytest.mark.parametrize("unraveling", ADAPTIVE)
def test_there_is_one_pair_of_angles_for_each_channel(unraveling):
    circuit = brickwork_circuit(5, 4, seed=0)
    result = run(circuit, unraveling, amplitude_damping(0.2), shots=3, record_angles=True)
    angles = result.get_entanglement().angles
    assert angles.shape == (3, 20, 2)
    assert np.all((angles[..., 0] >= 0) & (angles[..., 0] <= np.pi / 2))
    assert np.all(abs(angles[..., 1]) <= np.pi / 4 + 1e-12)


def bond_entropy(states, bond):
    """Σ p · S over unnormalised state vectors, with `bond + 1` qubits on the one side."""
    matrices = np.reshape(states, (len(states), -1, 2 << bond))
    weights = np.linalg.svd(matrices, compute_uv=False) ** 2 + 1e-300
    return -np.sum(weights * np.log2(weights / weights.sum(1, keepdims=True)))


@pytest.mark.parametrize("qubit", [2, 3])
@pytest.mark.parametrize("channel", [amplitude_damping(0.3), phase_flip(0.1)])
def test_geo_finds_the_least_entropy_of_the_gates_bond(channel, qubit):
    circuit = brickwork_circuit(6, 4, seed=4)
    circuit.unitary(random_unitary(4, seed=1), [2, 3])
    outcomes = np.array([Statevector(circuit).evolve(e, [qubit]).data for e in channel.data])
    circuit.append(channel, [qubit])

    def entropy(theta, phi):
        return bond_entropy(Rotated(theta, phi).mixing(channel.data, None) @ outcomes, 2)

    geo, numu = (
        entropy(*run(circuit, name, record_angles=True).get_entanglement().angles[0, 0])
        for name in ("geo", "numu")
    )
    grid = np.linspace(0, np.pi / 2, 25)
    assert geo <= min(entropy(theta, phi) for theta in grid for phi in grid) + 1e-6
    assert geo < numu


@pytest.mark.parametrize(
    ("unraveling", "channel", "note"),
    [
        ("geo", depolarizing(0.1, 2), "numu for channels on two or more qubits"),
        ("wootters", depolarizing(0.1, 2), "numu for channels on two or more qubits"),
        ("lookahead", depolarizing(0.1, 2), "more than two qubits or four operators"),
        ("lookahead", phase_flip(0.1), "numu for unital channels"),
        ("lookahead", amplitude_damping(0.1), None),
        ("geo", amplitude_damping(0.1).tensor(depolarizing(0.1)), None),
    ],
)
def test_the_metadata_names_a_substitute(unraveling, channel, note):
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.append(channel, range(channel.num_qubits))
    metadata = str(run(circuit, unraveling).results[0].metadata)
    assert note in metadata if note else "numu for" not in metadata
