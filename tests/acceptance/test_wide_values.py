"""Values whose answers are known, and which a truncation could get wrong without noticing."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import zz_feature_map
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from scipy.linalg import expm

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    amplitude_damping,
    brickwork_circuit,
    depolarizing,
)
from tests.benchmarks.fit_errors import FRESH, estimate, is_miss
from tests.benchmarks.real_jobs import ising, mean_z
from tests.wide_cases import FAMILIES, wide_case


def line(width):
    return [(qubit, qubit + 1) for qubit in range(width - 1)]


def echo(circuit, gate=None, rate=0.0):
    """With a gate's name, two-qubit depolarizing noise follows each such gate."""
    noisy = circuit.copy_empty_like()
    for each in circuit.compose(circuit.inverse()).data:
        noisy.append(each)
        if each.name == gate:
            noisy.append(depolarizing(rate, 2).to_instruction(), each.qubits)
    return noisy


def zeros(width, qubits=None):
    qubits = list(qubits or range(width))
    return SparseObservable.from_sparse_list([("0" * len(qubits), qubits, 1)], width)


def dense_maxcut(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(28)
    edges = [[a, b] for a in range(28) for b in range(a + 1, 28) if rng.random() < 0.45]
    circuit.h(range(28))
    for pair in edges:
        circuit.rzz(0.4, *pair)
    circuit.rx(0.7, range(28))
    return circuit, edges


def maxcut_value(edges):
    """The mean ZZ after one round of QAOA, by the formula of Wang et al. (arXiv:1706.02998)."""
    near = [{a + b - q for a, b in edges if q in (a, b)} for q in range(28)]
    total, cos = 0.0, np.cos(0.4)
    for a, b in edges:
        d, e, shared = len(near[a]) - 1, len(near[b]) - 1, len(near[a] & near[b])
        total += np.sin(1.4) * np.sin(0.4) * (cos**d + cos**e) / 2
        total += np.sin(0.7) ** 2 * cos ** (d + e - 2 * shared) * (1 - np.cos(0.8) ** shared) / 2
    return total / len(edges)


def kernel():
    point = np.random.default_rng(0).uniform(0, 2 * np.pi, 20)
    features = zz_feature_map(20, reps=3, entanglement="linear").assign_parameters(point)
    return echo(features), zeros(20), 1.0


def wide_projector():
    return echo(ising(line(100), 4, 0.9, 0.7)), zeros(100), 1.0


def damped_product():
    circuit = echo(ising(line(100), 3, 0.9, 0.7))
    for qubit in range(100):
        circuit.append(amplitude_damping(0.1).to_instruction(), [qubit])
    return circuit, "Z" * 100, 1.0


def small_projector():
    return echo(ising(line(40), 6, 1.5, 1.4), "rzz", 1e-7), zeros(40, range(16, 24)), 1.0


def return_probability():
    circuit = QuantumCircuit(50)
    for _ in range(16):
        for pair in line(50)[::2] + line(50)[1::2]:
            circuit.rxx(0.3, *pair)
        circuit.rz(1.2, range(50))
    return circuit, zeros(50), 0.531799


def noisy_mirror():
    rng, circuit = np.random.default_rng(1), QuantumCircuit(14)
    for _ in range(8):
        for qubit, name in enumerate(rng.choice(["h", "s", "sx"], 14)):
            getattr(circuit, name)(qubit)
        for pair in line(14)[::2] + line(14)[1::2]:
            circuit.cx(*pair)
    return echo(circuit, "cx", 0.001), zeros(14), 0.827565


CASES = [kernel, wide_projector, damped_product, small_projector, return_probability, noisy_mirror]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("make", CASES)
def test_the_default_estimator_gets_a_wide_operator_right(make):
    circuit, observable, truth = make()
    data = NumuEstimator(seed=1).run([(circuit, observable)]).result()[0].data
    assert abs(data.evs - truth) <= 3 * data.stds + 5e-5 and data.stds <= 1 / 64


@pytest.mark.slow
@pytest.mark.parametrize("make", CASES)
def test_heisenberg_owns_up_to_a_wide_operator_that_its_cap_destroys(make):
    case = make()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator = NumuEstimator(options={"method": "heisenberg", "max_bond_dimension": 8})
        data = estimator.run([case[:2]], precision=1e-3).result()[0].data
    assert abs(data.evs - case[2]) <= 3 * data.stds + 5e-5
    assert bool(caught) == (data.stds > 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_maxcut_on_a_dense_graph(seed):
    circuit, edges = dense_maxcut(seed)
    backend = NumuBackend(max_memory_mb=2000)  # a statevector would take 4 GB
    data = NumuEstimator(backend).run([(circuit, mean_z(28, edges))]).result()[0].data
    assert abs(data.evs - maxcut_value(edges)) <= 3 * data.stds + 1e-6 and data.stds <= 1e-3
    assert maxcut_value(dense_maxcut(2)[1]) == pytest.approx(0.206068, abs=1e-6)


def test_a_wide_matrix_near_the_identity_loses_nothing_in_its_decomposition():
    terms = [("ZZ", pair, 1) for pair in line(5)] + [("X", [q], 1) for q in range(5)]
    circuit = QuantumCircuit(5)
    circuit.ry(0.7, range(5))
    circuit.unitary(expm(-0.03j * SparsePauliOp.from_sparse_list(terms, 5).to_matrix()), range(5))
    result = NumuBackend(method="heisenberg").run(circuit, observables="IIIXI").result()
    found = result.get_expectation_values()
    truth = Statevector(circuit).expectation_value(SparsePauliOp("IIIXI")).real
    assert truth == pytest.approx(0.6426520, abs=1e-7)
    assert abs(found.mean[0] - truth) <= 3 * found.truncation_error[0] + 1e-12


@pytest.mark.parametrize("width", [10, 50, 100])
@pytest.mark.filterwarnings("ignore:An expectation value")
def test_a_gate_with_many_controls_is_not_lost_for_its_tiny_weight(width):
    circuit = QuantumCircuit(width + 1)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    circuit.mcx(list(range(width)), width)
    for options in ({}, {"method": "heisenberg"}):
        estimator = NumuEstimator(options=options)
        data = estimator.run([(circuit, mean_z(width + 1, [[width]]))]).result()[0].data
        assert abs(data.evs) <= 3 * data.stds + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_error_bars_cover_wide_cases_at_a_cap_that_binds(family):
    """`fit_errors check` runs far more of these, also by the default method."""
    cases = [wide_case(family, seed) for seed in range(FRESH, FRESH + 8)]
    found = [estimate(case, 1e-3, method="heisenberg", max_bond_dimension=6) for case in cases]
    assert not any(is_miss(error, stds) for error, stds, *_ in found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*max_bond_dimension")
@pytest.mark.parametrize(("method", "caps"), [("trajectory", (6, 8, 12)), ("mpdo", (24, 32, 48))])
def test_stds_covers_the_truncation_of_a_chain_and_is_not_idle(method, caps):
    noise, ratios = KrausNoiseModel(), []
    noise.add_layer_noise(amplitude_damping(0.08))
    width = 12 if method == "trajectory" else 8
    terms = [mean_z(width, [[q]]) for q in range(width)]
    backend = NumuBackend(noise_model=noise if method == "mpdo" else None)
    for seed in range(12):
        pub = brickwork_circuit(width, 8, seed=seed), terms
        exact = NumuEstimator(backend).run([pub], precision=0).result()[0].data.evs
        options = {"method": method, "max_bond_dimension": caps[seed % 3]}
        data = NumuEstimator(backend, options=options).run([pub]).result()[0].data
        ratios.append((abs(data.evs - exact) / data.stds).max())
    assert max(ratios) <= 3 and np.median(ratios) >= (0.1 if method == "trajectory" else 0.003)
