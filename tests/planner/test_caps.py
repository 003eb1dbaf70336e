"""Caps that the search raises, and budgets of time."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler, amplitude_damping, depolarizing
from tests.benchmarks.real_jobs import ising, mean_z
from tests.benchmarks.workloads import brickwork

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def line(width):
    return [(qubit, qubit + 1) for qubit in range(width - 1)]


def measured(circuit):
    return circuit.measure_all(inplace=False)


def damped_ising(width, steps, rate):
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.compose(ising(line(width), 1, 0.6, 0.7), inplace=True)
        for qubit in range(width):
            circuit.append(amplitude_damping(rate).to_instruction(), [qubit])
    return circuit


def values_of(circuit, observables, **options):
    result = NumuBackend(seed_simulator=1, **options).run(circuit, observables=observables).result()
    return result.get_expectation_values(), result.get_truncation()


@pytest.mark.parametrize("name", ["max_bond_dimension", "time_budget", "target_error"])
@pytest.mark.parametrize("value", [-1, float("nan"), float("inf"), "Auto", "5", True, [3], 1j])
def test_a_cap_budget_or_target_that_makes_no_sense_is_refused_by_name(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        NumuBackend().run(QuantumCircuit(1), **{name: value})


@pytest.mark.parametrize("name", ["max_bond_dimension", "time_budget"])
def test_zero_is_no_cap_and_no_budget(name):
    with pytest.raises(ValueError, match=name):
        NumuBackend(**{name: 0})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "exact", "circuit"),
    [
        ("mpdo", "density_matrix", damped_ising(11, 14, 0.08)),
        ("trajectory", "statevector", ising(line(22), 16, 0.6, 0.7)),
    ],
)
def test_auto_raises_the_cap_until_the_target_is_met(method, exact, circuit):
    observables = [mean_z(circuit.num_qubits, [sites]) for sites in ([5], [6, 7])]
    truth, caps = values_of(circuit, observables, method=exact)[0].mean, []
    for target in (3e-2, 2e-3):
        options = {"max_bond_dimension": "auto", "target_error": target, "entanglement_samples": 0}
        options["truncation_threshold"] = 1e-11  # which keeps the state from being held densely
        found, truncation = values_of(circuit, observables, method=method, **options)
        assert found.truncation_error.max() <= target
        assert (abs(found.mean - truth) <= 3 * found.truncation_error + 1e-9).all()
        caps.append(truncation.max_bond_dimension)
    assert caps[0] < caps[1]


@pytest.mark.slow
def test_the_sampler_takes_a_capped_mpdo_for_a_deep_noisy_circuit():
    circuit = brickwork(40, 60, amplitude_damping(0.15))
    result = NumuSampler(seed=1).run([measured(circuit)], shots=1000).result()[0]
    (metadata,) = result.metadata["simulator_metadata"]
    assert metadata["method"] == "mpdo" and metadata["max_bond_dimension"] <= 32
    assert 0 < metadata["counts_error"] <= 0.5 / 1000**0.5 and metadata["fidelity_estimate"] < 0.99
    zs = [mean_z(40, [[qubit]]) for qubit in range(0, 40, 4)]
    truth = NumuEstimator(options={"method": "heisenberg"}).run([(circuit, zs)], precision=0.003)
    ones = result.data.meas.to_bool_array("little").mean(axis=0)[::4]
    assert abs(1 - 2 * ones - truth.result()[0].data.evs).max() < 4 / 1000**0.5


@pytest.mark.slow
def test_a_seed_fixes_the_cap_and_the_result_wherever_it_runs(tmp_path):
    circuit = measured(brickwork(24, 40, amplitude_damping(0.1)))
    backend = NumuBackend(method="automatic", seed_simulator=3, target_error=0.006, shots=500)
    path = tmp_path / "run"
    with ThreadPoolExecutor(2) as executor:
        ways = [
            {"max_workers": 1},
            {"executor": executor},
            {"checkpoint": path},
            {"checkpoint": path},
        ]
        results = [backend.run(circuit, **way).result() for way in ways]
    assert results[0].get_truncation().max_bond_dimension > 16  # so the first cap was given up
    assert results[-1].metadata["resumed_trajectories"] == 500
    for result in [*results[1:], pickle.loads(pickle.dumps(results[0]))]:
        assert result.get_counts() == results[0].get_counts()
        assert result.get_truncation() == results[0].get_truncation()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["automatic", "trajectory", "mpdo", "heisenberg"])
def test_a_budget_gives_the_best_value_so_far_with_a_true_error(method):
    circuit, z = ising(line(22), 26, 0.9, 0.8), mean_z(22, [[11]])
    truth, errors = values_of(circuit, z, method="statevector")[0].mean, []
    for budget in (0.1, 0.6):
        options = {"time_budget": budget, "target_error": 1e-6, "max_memory_mb": 60}
        with pytest.warns(UserWarning, match="time_budget"):
            found = values_of(circuit, z, method=method, entanglement_samples=0, **options)[0]
        assert abs(found.mean - truth) <= 3 * found.truncation_error
        errors.append(found.truncation_error[0])
    assert 1e-6 < errors[1] <= errors[0]


@pytest.mark.slow
def test_a_budget_gives_all_shots_of_a_hopeless_circuit():
    circuit = measured(brickwork(60, 60, depolarizing(0.001)))
    with pytest.warns(UserWarning, match="time_budget"):
        result = NumuSampler(NumuBackend(time_budget=2), seed=1).run([circuit]).result()[0]
    assert result.data.meas.num_shots == 1024
    assert result.metadata["simulator_metadata"][0]["counts_error"] > 0.1


def test_a_budget_limits_the_trajectories_of_an_estimate():
    circuit, z = brickwork(8, 10, amplitude_damping(0.1)), mean_z(8, [[4]])
    truth = values_of(circuit, z, method="density_matrix")[0].mean
    estimator = NumuEstimator(seed=1, options={"method": "statevector", "time_budget": 0.1})
    with pytest.warns(UserWarning, match="time_budget=0.1 was too short"):
        data = estimator.run([(circuit, z)], precision=1e-5).result()[0].data
    assert 1e-4 < data.stds < 0.1 and abs(data.evs - truth) <= 4 * data.stds


@pytest.mark.parametrize("method", ["automatic", "trajectory", "mpdo", "statevector", "heisenberg"])
def test_a_budget_that_does_not_cover_planning_still_gives_an_answer(method):
    circuit, z = brickwork(4, 3, None), mean_z(4, [[1]])
    truth = Statevector(circuit).expectation_value(z).real
    with warnings.catch_warnings(action="ignore"):
        found = values_of(circuit, z, method=method, time_budget=1e-6)[0]
    assert abs(found.mean - truth) <= 3 * np.nan_to_num(found.truncation_error) + 1e-6


@pytest.mark.parametrize("method", ["automatic", "trajectory", "mpdo", "statevector"])
def test_a_budget_that_suffices_costs_no_accuracy(method):
    circuit = measured(brickwork(6, 6, amplitude_damping(0.1)))
    result = NumuBackend(method=method, seed_simulator=1).run(circuit, time_budget=60).result()
    assert result.results[0].metadata["trajectories"] == 1024
    assert result.get_truncation().discarded_weight < 1e-9


@pytest.mark.slow
def test_memory_ends_the_raising_of_a_cap_with_the_best_answer():
    circuit, z = brickwork(30, 24, None), mean_z(30, [[15]])
    options = {"max_bond_dimension": "auto", "max_memory_mb": 12, "target_error": 1e-5}
    with pytest.warns(UserWarning, match="max_memory_mb"):
        found, truncation = values_of(circuit, z, entanglement_samples=0, **options)
    assert 32 <= truncation.max_bond_dimension <= 128 and np.isfinite(found.mean).all()


@pytest.mark.slow
def test_an_estimate_says_at_least_where_it_does_not_know():
    estimate = NumuBackend().estimate(measured(brickwork(100, 100, amplitude_damping(0.22))))
    assert estimate.method == "mpdo" and estimate.methods["mpdo"].seconds < 60
    assert "trajectory" in estimate.at_least and "at least" in str(estimate)
