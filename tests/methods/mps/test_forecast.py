"""Forecasts against the work that a trajectory counts, and the choices that rest on them."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile

from qiskit_numu import NumuBackend, amplitude_damping, depolarizing, phase_flip
from qiskit_numu.machinery.tensors.ordering import choose_order
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.results.tally import Batch
from qiskit_numu.unravelings.interface import RARE
from tests.benchmarks import real_jobs, workloads
from tests.benchmarks.wide_circuits import kicked, shuffled
from tests.methods.programs import compiled, experiment_of, work_of


def offer_for(circuit, method="trajectory", observables=None, **settings):
    experiment = experiment_of(circuit, observables, 50, method=method, **settings)
    experiment = replace(experiment, shots=50)
    return experiment, METHODS[method].offers(experiment)[0]


def forecast(circuit, method="trajectory", **settings):
    """The name and the forecast of the plainest unraveling."""
    return next(iter(offer_for(circuit, method, **settings)[1].forecasts.items()))


def forecast_over_work(circuit, **settings):
    experiment, offer = offer_for(circuit, truncation_threshold=1e-8, **settings)
    offers = [offer, *(offer.more() if offer.more else [])]
    offer = min(offers, key=lambda each: next(iter(each.forecasts.values())).work)
    name, found = next(iter(offer.forecasts.items()))
    assert found.nbytes > 0
    return found.work / work_of(offer.compile(experiment, name), Batch(0, 1, 0, 0, 1), 2e9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda: workloads.brickwork(30, 6, None), {}),
        (lambda: workloads.brickwork(4, 30, None), {}),
        (lambda: real_jobs.volume(10), {}),
        (lambda: kicked(real_jobs.square(12, 5), 3), {"entanglement_samples": 0}),
        (lambda: workloads.brickwork(20, 16, depolarizing(0.01)), {"max_bond_dimension": 16}),
        (
            lambda: workloads.brickwork(12, 10, depolarizing(0.01)),
            {"method": "mpdo", "max_bond_dimension": 16},
        ),
    ],
)
def test_a_forecast_is_good_to_a_small_factor(make, settings):
    assert 1 / 6 < forecast_over_work(make(), **settings) < 6


@pytest.mark.slow
def test_the_forecast_of_a_shuffled_lattice_is_a_looser_bound():
    """It knows neither the weak gates' small Schmidt values nor the compiler's better order."""
    assert 1 / 6 < forecast_over_work(shuffled(kicked(real_jobs.square(8, 3), 2))) < 10


@pytest.mark.slow
def test_the_forecast_of_a_shallow_mpdo_is_a_looser_bound():
    """It does not know that the first gates meet a product state, and entangle it less."""
    circuit = workloads.brickwork(12, 3, depolarizing(0.01))
    assert 1 / 6 < forecast_over_work(circuit, method="mpdo") < 10


def test_a_forecast_grows_with_the_cap_up_to_that_without_one():
    found = forecast(workloads.brickwork(20, 16, None))[1]
    works = [found.under_cap(cap).work for cap in (4, 16, 64, 1024)]
    assert works[0] < works[1] < works[2] < works[3] == found.work
    assert forecast(workloads.brickwork(20, 16, None), max_bond_dimension=16)[1].work == works[1]


def test_a_transpiled_gate_is_forecast_as_the_gate_itself():
    circuit = kicked(real_jobs.square(8, 3), 2)
    native = transpile(circuit, basis_gates=["rz", "sx", "cx"], optimization_level=0)
    assert forecast(native)[1].nbytes == pytest.approx(forecast(circuit)[1].nbytes)


def test_only_small_bonds_are_sure():
    deep = kicked(real_jobs.square(20, 1), 6)
    assert forecast(workloads.brickwork(8, 30, None))[1].needs_no_trial
    assert forecast(workloads.weak_noise().circuit)[1].needs_no_trial
    assert forecast(deep, max_bond_dimension=8)[1].needs_no_trial
    assert not forecast(deep)[1].needs_no_trial
    assert not forecast(workloads.brickwork(20, 12, None))[1].needs_no_trial


@pytest.mark.parametrize(("method", "name"), [("trajectory", "naive"), ("mpdo", "none")])
@pytest.mark.parametrize("width", [1, 8])
def test_a_circuit_without_gates_has_a_forecast(method, name, width):
    circuit = QuantumCircuit(width)
    circuit.h(circuit.qubits)
    found_name, found = forecast(circuit, method)
    assert (found_name, found.is_sampling_free, found.needs_no_trial) == (name, True, True)


@pytest.mark.parametrize(
    ("width", "channel", "options", "others"),
    [
        (8, None, {}, set()),
        (4, depolarizing(0.1), {}, set()),  # no bond exceeds 4
        (8, depolarizing(0.001), {}, set()),
        (8, depolarizing(0.001), {"observables": "IIIZIIII"}, {"rotated"}),
        (8, depolarizing(0.1), {}, {"rotated"}),
        (8, phase_flip(0.1), {}, {"projective", "rotated", "numu"}),
        (8, depolarizing(0.1), {"unraveling": "naive"}, set()),
        (8, amplitude_damping(0.1), {}, {"rotated", "lookahead", "numu"}),
    ],
)
def test_other_unravelings_are_offered_where_they_may_pay(width, channel, options, others):
    plain, *rest = offer_for(workloads.brickwork(width, 6, channel), **options)[1].forecasts
    assert plain in ("naive", RARE) and set(rest) == others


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
    is_quicker = compiled(circuit, **settings).metadata.unraveling != "naive"
    assert is_quicker or trajectories == 8  # so short a job has no time for a second trial
    assert (
        compiled(circuit, observables=["IIIIIZIIIIII"], **settings).metadata.unraveling == "naive"
    )
