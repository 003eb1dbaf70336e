"""Every method and unraveling against Qiskit's DensityMatrix, on circuits with no symmetry."""

import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli, Statevector, random_unitary
from scipy import stats

from qiskit_numu import NumuBackend, Rotated, Unraveling, amplitude_damping, bit_flip, depolarizing


class StateDependent(Unraveling):
    """Adds an outcome, and turns the operators by an amount that depends on the state."""

    def __repr__(self):
        return "StateDependent()"

    def mixing(self, kraus, rho):
        count = len(kraus)
        phases = np.exp(5j * rho[0, 0].real * np.arange(count))
        return np.fft.fft(np.eye(count + 1), norm="ortho")[:, :count] * phases


UNRAVELINGS = [
    *["auto", "naive", "projective", "rotated", "numu", "geo", "wootters", "lookahead"],
    Rotated(0.3, 1.1),
    StateDependent(),
]


def random_channel(rng, width, count, strength=0.35):
    """Non-unital, and near enough to the identity to leave a signal."""
    dim = 2**width
    raw = strength * (
        rng.normal(size=(count * dim, dim)) + 1j * rng.normal(size=(count * dim, dim))
    )
    raw /= np.sqrt(count * dim / 2)
    raw[:dim] += np.eye(dim)
    left, _, right = np.linalg.svd(raw, full_matrices=False)
    return Kraus(list((left @ right).reshape(count, dim, dim)))


def random_noisy_circuit(seed, width=4, gates=7):
    """Distant gates in both operand orders, and channels of one to three qubits."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(width)
    for step in range(gates):
        a, b, c = rng.permutation(width)[:3].tolist()
        circuit.unitary(random_unitary(4, seed=rng), [a, b])
        circuit.append(random_channel(rng, 1, 2 + step % 3), [a])
        extras = [
            (random_channel(rng, 2, 2), [b, a]),
            (amplitude_damping(0.2), [c]),
            (random_channel(rng, 2, 5), [c, a]),
            (bit_flip(0.1), [b]),
            (amplitude_damping(0.2).tensor(depolarizing(0.1)), [b, c]),
            (random_channel(rng, 3, 2), [c, a, b]),
            (depolarizing(0.1, 2), [a, b]),
        ]
        circuit.append(*extras[step % len(extras)])
        if step % 3 == 2:
            circuit.cx(c, b)
            circuit.barrier()
    return circuit


def all_paulis(width):
    return ["".join(letters) for letters in itertools.product("IXYZ", repeat=width)][1:]


def exact_values(state, labels):
    return np.array([state.expectation_value(Pauli(label)).real for label in labels])


def run(circuit, **options):
    return NumuBackend().run(circuit, **{"seed_simulator": 11, **options}).result()


def assert_counts_follow(counts, probabilities):
    observed = np.zeros(len(probabilities))
    for key, count in counts.items():
        observed[int(key, 2)] = count
    possible = probabilities > 1e-12
    assert not observed[~possible].any()
    expected = probabilities[possible] * observed.sum()
    assert stats.chisquare(observed[possible], expected).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("unraveling", UNRAVELINGS, ids=str)
@pytest.mark.parametrize(
    ("method", "seed"), [("trajectory", 0), ("trajectory", 1), ("statevector", 0)]
)
def test_trajectories_average_to_the_density_matrix(unraveling, method, seed):
    circuit, labels = random_noisy_circuit(seed), all_paulis(4)
    exact = DensityMatrix(circuit)
    shots = 1000 if isinstance(unraveling, StateDependent) else 8000
    circuit.measure_all()
    result = run(circuit, shots=shots, observables=labels, unraveling=unraveling, method=method)
    values = result.get_expectation_values()
    scores = (values.mean - exact_values(exact, labels)) / values.stderr
    assert abs(scores).max() < 5.2  # all cases together have 7,650 scores
    assert 0.4 < np.mean(scores**2) < 2.0
    assert_counts_follow(result.get_counts(), exact.probabilities())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "order"), [("mpdo", "auto"), ("mpdo", "fixed"), ("density_matrix", "auto")]
)
@pytest.mark.parametrize("seed", range(4))
def test_an_untruncated_density_operator_is_exact(seed, method, order):
    circuit, labels = random_noisy_circuit(seed), all_paulis(4)
    circuit.ccx(3, 0, 2)
    circuit.reset(1)
    circuit.cy(2, 1)
    exact = DensityMatrix(circuit)
    result = run(
        circuit.measure_all(inplace=False),
        shots=20_000,
        observables=labels,
        method=method,
        truncation_threshold=0,
        qubit_order=order,
    )
    values = result.get_expectation_values()
    np.testing.assert_allclose(values.mean, exact_values(exact, labels), atol=1e-9)
    assert not values.stderr.any()
    assert result.get_truncation().trace == pytest.approx(1, abs=1e-9)
    assert_counts_follow(result.get_counts(), exact.probabilities())


@pytest.mark.parametrize("seed", range(4))
def test_untruncated_observables_are_exact(seed):
    circuit, labels = random_noisy_circuit(seed), all_paulis(4)[seed::8]
    circuit.ccx(3, 0, 2)
    circuit.reset(1)
    result = run(
        circuit, observables=labels, method="heisenberg", target_error=0, entanglement_samples=0
    )
    expected = exact_values(DensityMatrix(circuit), labels)
    np.testing.assert_allclose(result.get_expectation_values().mean, expected, atol=1e-9)


def random_routed_circuit(rng, width):
    circuit = QuantumCircuit(width)
    for _ in range(rng.integers(3, 30)):
        qubits, angle = rng.permutation(width).tolist(), rng.uniform(0, 3)
        kind = rng.integers(9)
        if kind < 3:
            circuit.unitary(random_unitary(2 << kind, seed=rng), qubits[: kind + 1])
        elif kind == 3:
            circuit.mcx(qubits[:3], qubits[3])
        elif kind == 4:
            circuit.swap(*qubits[:2])
        elif kind == 5:
            circuit.barrier()
        else:
            circuit.ry(angle, qubits[0])
            circuit.crx(angle, *qubits[:2])
    return circuit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "order"),
    [
        *itertools.product(["trajectory", "mpdo"], ["auto", "fixed"]),
        *[("statevector", "auto"), ("density_matrix", "auto")],
    ],
)
def test_routing_keeps_the_state(method, order):
    rng = np.random.default_rng(5)
    for _ in range(25):
        width = int(rng.integers(4, 9 if method in ("trajectory", "statevector") else 7))
        circuit = random_routed_circuit(rng, width)
        labels = ["".join(rng.choice(list("IIXYZ"), width)) for _ in range(30)]
        result = run(
            circuit, observables=labels, method=method, qubit_order=order, truncation_threshold=0
        )
        expected = exact_values(Statevector(circuit), labels)
        np.testing.assert_allclose(result.get_expectation_values().mean, expected, atol=1e-9)
        if order == "fixed":
            assert result.get_entanglement().qubit_order.tolist() == [list(range(width))]
