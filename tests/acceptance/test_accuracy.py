"""Error bars, error bounds and entanglement records against exact states."""

import numpy as np
import pytest
import qiskit_aer  # noqa: F401  (it adds the save instructions)
from qiskit import QuantumCircuit
from qiskit.circuit.random import random_clifford_circuit
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp, Statevector, random_unitary

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    amplitude_damping,
    brickwork_circuit,
    depolarizing,
    phase_flip,
)
from tests.acceptance.test_agreement import all_paulis, exact_values, random_noisy_circuit, run


def layer_noise(channel):
    model = KrausNoiseModel()
    model.add_layer_noise(channel)
    return model


def with_channel(circuit, channel):
    """The circuit that `layer_noise` stands for."""
    noisy = circuit.copy_empty_like()
    for instruction in circuit:
        for qubit in noisy.qubits if instruction.name == "barrier" else ():
            noisy.append(channel, [qubit])
        noisy.append(instruction)
    return noisy


def spectrum_figures(matrix):
    p = np.linalg.svd(matrix, compute_uv=False) ** 2
    p = p[p > 1e-14 * p[0]] / p.sum()
    index = np.arange(1, len(p) + 1)
    spread = np.sqrt(p @ (index - p @ index) ** 2)
    return -p @ np.log2(p), -np.log2(p @ p), p @ index + 100 * spread


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"unraveling": "naive"}, {"unraveling": "numu"}])
def test_standard_errors_cover_the_truth_at_the_nominal_rate(options):
    circuit, label = random_noisy_circuit(2), "ZIXI"
    exact = DensityMatrix(circuit).expectation_value(Pauli(label)).real
    result = run([circuit] * 400, shots=100, observables=label, entanglement_samples=0, **options)
    values = [result.get_expectation_values(k) for k in range(400)]
    scores = np.array([abs(v.mean[0] - exact) / v.stderr[0] for v in values])
    assert np.mean(scores < 1) == pytest.approx(0.68, abs=0.07)
    assert np.mean(scores < 2) == pytest.approx(0.95, abs=0.035)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fidelity")
@pytest.mark.parametrize("limit", [{"max_bond_dimension": 3}, {"truncation_threshold": 3e-2}])
@pytest.mark.parametrize("unraveling", ["naive", "numu"])
def test_the_error_bound_holds_under_hard_truncation(limit, unraveling):
    circuit, labels = (
        with_channel(brickwork_circuit(5, 6, seed=2), amplitude_damping(0.03)),
        all_paulis(5),
    )
    result = run(circuit, shots=2000, observables=labels, unraveling=unraveling, **limit)
    means = [1.0, *result.get_expectation_values().mean]
    simulated = SparsePauliOp(["IIIII", *labels], means).to_matrix() / 32
    distance = abs(np.linalg.eigvalsh(simulated - DensityMatrix(circuit).data)).sum() / 2
    assert 0.03 < distance < result.get_truncation().error_bound < 1


@pytest.mark.slow
def test_a_cap_that_costs_fidelity_warns_and_the_estimate_is_fair():
    circuit, labels = brickwork_circuit(6, 5, seed=1), all_paulis(6)
    with pytest.warns(UserWarning, match="max_bond_dimension"):
        result = run(circuit, observables=labels, max_bond_dimension=3)
    simulated = SparsePauliOp(["I" * 6, *labels], [1, *result.get_expectation_values().mean])
    fidelity = Statevector(circuit).expectation_value(simulated).real / 64
    assert result.get_truncation().fidelity_estimate == pytest.approx(fidelity, abs=0.03)
    assert result.get_truncation().fidelity_estimate < 0.99


def test_entanglement_per_layer_is_that_of_the_exact_state():
    circuit, inner = QuantumCircuit(9), brickwork_circuit(7, 6, seed=4)
    circuit.compose(inner, [0, 1, 2, 4, 5, 6, 7], inplace=True)  # with idle qubits, inside and out
    record = run(circuit, shots=2, snapshots="layers").get_entanglement()
    ends = [k for k, instruction in enumerate(circuit) if instruction.name == "barrier"]
    assert record.entropy.shape == (2, len(ends), 8)
    for snapshot, end in enumerate(ends):
        part = circuit.copy_empty_like()
        part.data = circuit.data[:end]
        for bond in range(8):
            exact = spectrum_figures(Statevector(part).data.reshape(-1, 2 << bond))
            found = [
                a[1, snapshot, bond] for a in (record.entropy, record.renyi2, record.effective_rank)
            ]
            np.testing.assert_allclose(found, exact, atol=1e-4)


def test_operator_entanglement_is_that_of_the_exact_density_matrix():
    circuit = brickwork_circuit(6, 5, seed=4)
    noise = {"noise_model": layer_noise(amplitude_damping(0.2)), "truncation_threshold": 0}
    record = run(circuit, method="mpdo", **noise).get_entanglement()
    rho = DensityMatrix(with_channel(circuit, amplitude_damping(0.2))).data
    for bond in range(5):
        low = 2 << bond
        cut = rho.reshape(64 // low, low, -1, low).transpose(0, 2, 1, 3).reshape(-1, low * low)
        found = [a[0, 0, bond] for a in (record.entropy, record.renyi2, record.effective_rank)]
        np.testing.assert_allclose(found, spectrum_figures(cut), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("unraveling", ["auto", "naive", "numu", "lookahead"])
def test_a_seed_fixes_the_result_whatever_the_workers_or_snapshots(unraveling):
    circuit = brickwork_circuit(10, 6, seed=1).measure_all(inplace=False)
    common = {"noise_model": layer_noise(amplitude_damping(0.2)), "unraveling": unraveling}
    common |= {
        "shots": 70,
        "memory": True,
        "observables": "IIIIZXIIII",
        "truncation_threshold": 1e-6,
    }
    variants = [
        {"max_workers": 1},
        {"max_workers": 3},
        {"snapshots": "layers"},
        {"entanglement_samples": 0},
    ]
    first, *others = (run(circuit, **common, **variant) for variant in variants)
    for other in others:
        assert other.get_memory() == first.get_memory()
        assert other.get_expectation_values().mean == first.get_expectation_values().mean


def test_the_mpdo_stays_finite_at_2000_qubits():
    circuit = QuantumCircuit(2000)
    circuit.h(0)
    for qubit in range(1999):
        circuit.cx(qubit, qubit + 1)
    circuit.barrier()
    circuit.measure_all()
    ends = SparsePauliOp.from_sparse_list([("ZZ", [0, 1999], 1)], 2000)
    noise = layer_noise(depolarizing(0.5))
    result = run(circuit, method="mpdo", noise_model=noise, observables=ends, shots=200)
    assert result.get_expectation_values().mean == pytest.approx([0.25], abs=1e-9)
    assert result.get_truncation().trace == pytest.approx(1, abs=1e-9)
    minority = [min(key.count("0"), key.count("1")) for key in result.get_counts()]
    assert np.mean(minority) == pytest.approx(500, abs=6)


@pytest.mark.slow
def test_numu_needs_a_smaller_rank_than_naive_sampling():
    circuits = [brickwork_circuit(14, 14, seed=seed) for seed in range(24)]
    backend = NumuBackend(noise_model=layer_noise(phase_flip(0.1)), truncation_threshold=1e-6)

    def rank(unraveling):
        result = backend.run(circuits, shots=1, unraveling=unraveling, seed_simulator=1).result()
        return np.mean([result.get_entanglement(k).effective_rank[0, -1, 4:9] for k in range(24)])

    assert rank("numu") < 0.2 * rank("naive")


@pytest.mark.parametrize("seed", [137, 138, 142, 145])
def test_the_flat_spectra_of_stabiliser_states(seed):
    circuit = random_clifford_circuit(13, 170, seed=seed)
    entropy = run(circuit, shots=1, qubit_order="fixed").get_entanglement().entropy[0, 0]
    state = Statevector(circuit).data
    exact = [spectrum_figures(state.reshape(-1, 2 << bond))[0] for bond in range(12)]
    np.testing.assert_allclose(entropy, exact, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*fidelity")
@pytest.mark.parametrize("order", ["auto", "fixed"])
def test_a_save_and_the_observables_see_the_same_truncated_state(order):
    circuit, labels = QuantumCircuit(6), all_paulis(6)[::41]
    for qubits in ([0, 5, 2, 4, 1, 3], [3, 0, 4, 1, 5, 2]):
        circuit.compose(brickwork_circuit(6, 2, seed=1), qubits, inplace=True)
    circuit.unitary(random_unitary(4, seed=1), [0, 4])
    circuit.save_statevector()
    result = run(circuit, observables=labels, max_bond_dimension=2, qubit_order=order)
    saved = exact_values(result.get_statevector(), labels)
    np.testing.assert_allclose(result.get_expectation_values().mean, saved, atol=1e-9)
