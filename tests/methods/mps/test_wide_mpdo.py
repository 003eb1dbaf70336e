"""The MPDO on wide states whose answers are known, where L² weight and probability part ways."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli, SparsePauliOp, random_unitary
from qiskit_aer.noise import thermal_relaxation_error

from qiskit_numu import (
    NumuBackend,
    amplitude_damping,
    bit_flip,
    brickwork_circuit,
    depolarizing,
    phase_flip,
)
from tests.acceptance.test_agreement import random_channel

silent = pytest.mark.filterwarnings("error::UserWarning")
MPDO = NumuBackend(method="mpdo", shots=1, seed_simulator=1)
CHANNELS = {
    "weak damping": amplitude_damping(0.05),
    "damping": amplitude_damping(0.4),
    "strong damping": amplitude_damping(0.9),
    "phase flip": phase_flip(0.1),
    "bit flip": bit_flip(0.1),
    "depolarizing": depolarizing(0.2),
    "thermal": thermal_relaxation_error(1.0, 1.2, 0.5, 0.2).to_quantumchannel(),
    "generic": random_channel(np.random.default_rng(1), 1, 3, 0.5),
}


def ghz(width):
    """A circuit, and its state as an end vector, one tensor [left, bit, right] and an end."""
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit, ([1, 1], np.einsum("la,ar->lar", np.eye(2), np.eye(2)), [1, 1])


def w_state(width):
    circuit = QuantumCircuit(width)
    circuit.x(0)
    for qubit in range(width - 1):
        circuit.cry(2 * np.arccos((width - qubit) ** -0.5), qubit, qubit + 1)
        circuit.cx(qubit + 1, qubit)
    return circuit, ([1, 0], np.stack([np.eye(2), np.eye(2, k=1)], axis=1), [0, 1])


def cluster(width):
    circuit = QuantumCircuit(width)
    circuit.h(range(width))
    circuit.cz(range(width - 1), range(1, width))
    tensor = np.einsum("la,ar->lar", [[1, 1], [1, -1]], np.eye(2)) / np.sqrt(2)
    return circuit, ([1, 0], tensor, [1, 1])


def exact_value(state, width, channel, letters):
    """Each letter is pulled back through the channel, and contracted with the pure state."""
    left, tensor, right = state
    parts = np.array([np.outer(left, left)] * 2, complex)  # with the letters, and without
    for qubit in range(width):
        pauli = Pauli(letters.get(qubit, "I")).to_matrix()
        pair = [sum(k.conj().T @ pauli @ k for k in Kraus(channel).data), np.eye(2)]
        parts = np.einsum("klm,lar,kab,mbs->krs", parts, tensor, pair, tensor)
    value, norm = parts @ right @ right
    return (value / norm).real


def operator(width, letters):
    return SparsePauliOp.from_sparse_list([("".join(letters.values()), [*letters], 1)], width)


def probes(width):
    middle, last = width // 2, width - 1
    return [
        *({qubit: letter} for qubit in (0, middle, last) for letter in "XZ"),
        *({0: letter, last: letter} for letter in "XZ"),
        {middle - 1: "Z", middle: "X", middle + 1: "Z"},
        *(dict.fromkeys(range(width), letter) for letter in "XZ"),
    ]


def noisy(circuit, channel, fenced=False):
    circuit = circuit.copy()
    if fenced:
        circuit.barrier()
    for qubit in circuit.qubits:
        circuit.append(channel, [qubit])
    return circuit


def means(circuit, letters, **options):
    observables = [operator(circuit.num_qubits, each) for each in letters]
    result = MPDO.run(circuit, observables=observables, **options).result()
    assert result.get_truncation().trace == pytest.approx(1, abs=1e-9)
    return result.get_expectation_values().mean


@pytest.mark.parametrize(("width", "damping"), [(50, 0.4), (100, 0.3), (200, 0.5), (1000, 0.4)])
@silent
def test_the_mixed_half_of_a_damped_ghz_state_survives(width, damping):
    circuit = noisy(ghz(width)[0], amplitude_damping(damping))
    assert means(circuit, [{0: "Z"}, {width - 1: "Z"}]) == pytest.approx([damping] * 2, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("channel", CHANNELS.values(), ids=CHANNELS)
@pytest.mark.parametrize("prepare", [ghz, w_state, cluster])
@silent
def test_wide_states_are_right_or_warn(prepare, channel):
    circuit, state = prepare(200)
    expected = [exact_value(state, 200, channel, letters) for letters in probes(200)]
    for fenced, cap in [(False, None), (True, None), (False, 4), (True, 16)]:
        found = means(noisy(circuit, channel, fenced), probes(200), max_bond_dimension=cap)
        assert found == pytest.approx(expected, abs=1e-6)
    loose = means(noisy(circuit, channel), probes(200)[:-2], truncation_threshold=1e-8)
    assert loose == pytest.approx(expected[:-2], abs=1e-3)
    for cap in (1, 2, 3):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = means(noisy(circuit, channel), probes(200), max_bond_dimension=cap)
        assert caught or found == pytest.approx(expected, abs=0.02)


@silent
def test_counts_saves_and_measurements_see_the_mixed_half():
    width, shots = 200, 4000
    circuit = noisy(ghz(width)[0], amplitude_damping(0.4))
    circuit.save_probabilities([0, width - 1])
    result = MPDO.run(circuit.measure_all(inplace=False), shots=shots).result()
    assert result.data()["probabilities"] == pytest.approx([0.58, 0.12, 0.12, 0.18])
    ones = np.array([key.count("1") for key, n in result.get_counts().items() for _ in range(n)])
    assert np.mean(ones == 0) == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(shots))
    assert ones[ones > 0].mean() == pytest.approx(0.6 * width, abs=0.7)
    assert ones[ones > 0].var() == pytest.approx(0.24 * width, rel=0.15)

    branching = QuantumCircuit(width, 1).compose(noisy(ghz(width)[0], amplitude_damping(0.4)))
    branching.measure(100, 0)
    with branching.if_test((0, 1)):
        branching.x(0)
    assert means(branching, [{0: "Z"}]) == pytest.approx([0.4 + 2 * 0.3 * 0.2])


@silent
def test_several_faint_parts_stay_apart():
    width, channel = 200, amplitude_damping(0.4)
    interleaved = QuantumCircuit(width)
    interleaved.h([0, 1])
    interleaved.cx(range(width - 2), range(2, width))
    letters = [{0: "Z", 198: "Z"}, {1: "Z", 199: "Z"}, {0: "Z", 1: "Z", 198: "Z", 199: "Z"}]
    found = means(noisy(interleaved, channel, True), letters, qubit_order="fixed")
    assert found == pytest.approx([0.52, 0.52, 0.52**2], abs=1e-7)

    domains = ghz(width)[0]
    domains.x(range(width // 2))
    found = means(noisy(domains, channel, True), [{0: "Z"}, {0: "Z", 199: "Z"}])
    assert found == pytest.approx([0.4, -0.2], abs=1e-7)


@pytest.mark.slow
@silent
def test_a_parity_that_only_the_faint_part_holds_is_kept():
    """Half of the state is |0…0⟩. In the other, all qubits but the first are even at random."""
    width = 150
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.ch(0, range(1, width - 1))
    circuit.append(phase_flip(0.5), [circuit.qubits])
    circuit.cx(range(1, width - 2), range(2, width - 1))
    circuit.cx(range(width - 2, 0, -1), range(width - 1, 1, -1))
    parity = dict.fromkeys(range(1, width), "Z")
    assert means(circuit, [parity, {70: "Z"}], qubit_order="fixed") == pytest.approx([1, 0.5])


def test_the_entanglement_of_a_lifted_state_is_that_of_the_state():
    width, channel = 60, amplitude_damping(0.4)
    circuit = noisy(ghz(width)[0], channel, True)
    circuit.rxx(0.7, 29, 30)
    pair = QuantumCircuit(2)  # the L² weight is all in the branch |0…0⟩
    pair.rxx(0.7, 0, 1)
    found, expected = (
        MPDO.run(c).result().get_entanglement().entropy[0, 0] for c in (circuit, pair)
    )
    assert found[29] == pytest.approx(expected[0], abs=1e-4)
    assert np.delete(found, 29)[10:-10].max() < 1e-4


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cap", [24, 40, 56, 63])
def test_the_error_bound_holds(cap):
    circuit = noisy(brickwork_circuit(6, 7, seed=cap), amplitude_damping(0.02))
    exact = DensityMatrix(circuit).data
    circuit.save_density_matrix()
    result = MPDO.run(circuit, max_bond_dimension=cap).result()
    distance = abs(np.linalg.eigvalsh(result.data()["density_matrix"].data - exact)).sum() / 2
    assert 1e-9 < distance <= result.get_truncation().error_bound


def test_a_split_keeps_the_state_of_either_side():
    circuit = QuantumCircuit(4)
    for pair in ([0, 1], [2, 3], [1, 2]):  # only the last one passes the cap
        circuit.unitary(random_unitary(4, seed=pair[0]), pair)
    letters = [{0: "X", 1: "Y"}, {2: "Z", 3: "X"}]
    expected = [DensityMatrix(circuit).expectation_value(operator(4, each)) for each in letters]
    with pytest.warns(UserWarning, match="bond cap"):
        assert means(circuit, letters, max_bond_dimension=4) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:The bond cap")
@pytest.mark.parametrize("reading", ["counts", "observable", "save", "measurement"])
def test_negative_probability_never_passes_in_silence(reading):
    circuit = QuantumCircuit(2, 2)
    circuit.ry(np.pi / 3, 0)
    circuit.cx(0, 1)
    circuit.save_density_matrix()
    truncated = MPDO.run(circuit, max_bond_dimension=2).result().data()["density_matrix"].data
    circuit.unitary(np.linalg.eigh(truncated)[1].conj().T, [0, 1])  # negative values to |0·⟩
    if reading == "save":
        circuit.save_probabilities()
    if reading in ("counts", "measurement"):
        circuit.measure(1, 1)
    if reading == "measurement":
        circuit.x(1)
    observables = "ZI" if reading == "observable" else None
    with pytest.warns(UserWarning, match="unphysical"):
        result = MPDO.run(circuit, max_bond_dimension=2, observables=observables).result()
    assert result.get_truncation().clipped > 0.04


def test_a_loose_threshold_warns_too():
    with pytest.warns(UserWarning, match="truncation_threshold=0.05"):
        MPDO.run(brickwork_circuit(8, 6, seed=1), truncation_threshold=0.05).result()
