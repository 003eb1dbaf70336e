"""Forecasts against the work that a trajectory counts, and the choices that rest on them."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile

from qiskit_numu import NumuBackend, amplitude_damping, depolarizing
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.tensors.ordering import choose_order
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.planner.race import Race, Resources
from qiskit_numu.results.tally import Batch
from tests.benchmarks import real_jobs, workloads
from tests.benchmarks.wide_circuits import kicked, shuffled
from tests.methods.programs import compiled, source_of, work_of


def forecast(circuit, method="trajectory", **settings):
    experiment = Experiment(source_of(circuit, method=method, **settings), 50, 50)
    race = Race(experiment, Resources(lambda size: False))
    race.of(METHODS[method])
    race.search(METHODS[method])
    candidates = race.of(METHODS[method])
    best = min((c for c in candidates if c.unraveling in ("naive", "none")), key=lambda c: c.score)
    return best, best.unraveling, best.forecast


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda: workloads.brickwork(30, 6, None), {}),
        (lambda: workloads.brickwork(4, 30, None), {}),
        (lambda: shuffled(kicked(real_jobs.square(8, 3), 2)), {}),
        (lambda: real_jobs.volume(10), {}),
        (lambda: kicked(real_jobs.square(12, 5), 3), {"entanglement_samples": 0}),
        (lambda: workloads.brickwork(12, 3, depolarizing(0.01)), {"method": "mpdo"}),
    ],
)
def test_a_forecast_is_good_to_a_small_factor(make, settings):
    candidate, _, found = forecast(make(), truncation_threshold=1e-8, **settings)
    program = candidate.program
    work = 1e-9 * work_of(program, Batch(0, 1, 0, 0, 1), 2e9)
    assert 1 / 6 < found.seconds / work < 6
    assert found.nbytes > 0


def test_a_transpiled_gate_is_forecast_as_the_gate_itself():
    circuit = kicked(real_jobs.square(8, 3), 2)
    native = transpile(circuit, basis_gates=["rz", "sx", "cx"], optimization_level=0)
    assert forecast(native)[2].bits == pytest.approx(forecast(circuit)[2].bits)


def test_only_small_bonds_and_random_gates_are_sure():
    deep = kicked(real_jobs.square(20, 1), 6)
    assert forecast(workloads.brickwork(20, 12, None))[2].needs_no_trial
    assert forecast(workloads.weak_noise().circuit)[2].needs_no_trial
    assert forecast(deep, max_bond_dimension=8)[2].needs_no_trial
    assert not forecast(deep)[2].needs_no_trial


@pytest.mark.parametrize(("method", "name"), [("trajectory", "naive"), ("mpdo", "none")])
@pytest.mark.parametrize("width", [1, 8])
def test_a_circuit_without_gates_has_a_forecast(method, name, width):
    circuit = QuantumCircuit(width)
    circuit.h(circuit.qubits)
    _, found_name, found = forecast(circuit, method)
    assert (found_name, found.is_sampling_free, found.needs_no_trial) == (name, True, True)


@pytest.mark.parametrize(
    ("edges", "widest"),
    [
        (real_jobs.square(30, 5), 6),
        (real_jobs.square(100, 5), 7),  # too large to be sifted
        (real_jobs.square(9, 9), 10),
        ([((k - 1) // 2, k) for k in range(1, 511)], 9),
    ],
)
def test_the_order_of_a_shuffled_graph_has_narrow_cuts(edges, widest):
    size = np.max(edges) + 1
    ends = np.random.default_rng(0).permutation(size)[np.array(edges)]
    order = choose_order(range(size), dict.fromkeys(map(tuple, ends.tolist()), 1.0), 20)
    low, high = np.sort(np.argsort(order)[ends]).T
    assert max(np.sum((low <= cut) & (cut < high)) for cut in range(size)) <= widest


def test_auto_loses_little_where_the_cap_binds():
    circuit = workloads.brickwork(16, 14, amplitude_damping(0.28))

    def loss(unraveling):
        backend = NumuBackend(max_bond_dimension=16, unraveling=unraveling, seed_simulator=1)
        return backend.run(circuit, shots=8).result().get_truncation().discarded_weight

    assert loss("auto") < loss("naive") / 4


def test_auto_stays_quick_where_the_cap_only_seems_to_bind():
    circuit = QuantumCircuit(16)
    circuit.h(range(16))
    for layer in range(24):
        for qubit in range(layer % 2, 15, 2):
            circuit.cz(qubit, qubit + 1)
            circuit.append(depolarizing(0.05), [qubit])
    assert compiled(circuit, trajectories=8, max_bond_dimension=16).metadata.unraveling == "naive"


@pytest.mark.parametrize("trajectories", [8, 1024])
def test_auto_counts_the_variance_of_an_expectation_value(trajectories):
    """Weak measurements are quicker here, but they scatter ⟨Z⟩ far more than Pauli errors do."""
    circuit = workloads.brickwork(12, 9, depolarizing(0.2 if trajectories > 8 else 0.1))
    settings = {"trajectories": trajectories, "truncation_threshold": 1e-5}
    assert compiled(circuit, **settings).metadata.unraveling != "naive"
    assert (
        compiled(circuit, observables=["IIIIIZIIIIII"], **settings).metadata.unraveling == "naive"
    )
