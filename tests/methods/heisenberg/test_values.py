"""Values of `method="heisenberg"` against dense linear algebra, and the truth of its errors."""

import math
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    SparseObservable,
    SparsePauliOp,
    Statevector,
    random_unitary,
)

from qiskit_numu import NumuBackend, amplitude_damping, brickwork_circuit, depolarizing
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.machinery.prices import PRICES, SECOND
from qiskit_numu.machinery.search import SHARE
from qiskit_numu.methods.heisenberg.accuracy import AttemptLimits
from qiskit_numu.methods.heisenberg.convergence import Attempter, Geometries
from tests.methods.heisenberg.cases import lattice_case, program_for

quiet = pytest.mark.filterwarnings("ignore:An expectation value")


def values(circuit, observables, by_layer=False, **options):
    options = {"method": "heisenberg", "entanglement_samples": 0, **options}
    result = NumuBackend().run(circuit, observables=observables, **options).result()
    return result.get_expectation_values(by_layer=by_layer)


def exact(circuit, observable):
    if isinstance(observable, SparseObservable):
        observable = SparsePauliOp.from_sparse_observable(observable)
    kind = DensityMatrix if "kraus" in circuit.count_ops() else Statevector
    return kind(circuit).expectation_value(observable).real


def seconds_for(work):
    """The `time_budget` that leaves a run's terms so much counted work."""
    return work * PRICES["heisenberg"].factor / SECOND / (1 - SHARE)


class OneGeometry(Geometries):
    """Leaves a term no choice but the graph or the line."""

    dense_work = math.inf

    def __init__(self, given, route):
        super().__init__(given.line if route == "line" else given.graph, given.cap, given.threshold)
        self.line = self.graph


class DenseAttempter(Attempter):
    def attempt(self, request):
        return super().attempt(request._replace(limits=AttemptLimits(None, 0.0, math.inf)))


class CrampedLimits(AttemptLimits):
    @property
    def largest(self):
        return 8 * self.cap**2


class CrampedAttempter(Attempter):
    """Has little room for the last contraction."""

    def attempt(self, request):
        return super().attempt(request._replace(limits=CrampedLimits(*request.limits)))


def on_route(route, circuit, observable, kind=Attempter, **settings):
    """The value and its error on one geometry, or on that which the backend chooses."""
    if route == "chosen":
        found = values(circuit, observable, **settings)
        assert found.stderr[0] == 0
        return found.mean[0], found.truncation_error[0]
    program = program_for(circuit, observable, **settings)
    geometries = {key: OneGeometry(each, route) for key, each in program.geometries.items()}
    program = replace(program, geometries=geometries)
    mean, error = program.constants[0], 0.0
    for part, term in enumerate(program.terms):
        answer = program.answer((DenseAttempter if route == "dense" else kind)(Monitor()), part)
        for _, factor in term.uses:
            mean, error = mean + factor * answer.attempt.value, error + abs(factor) * answer.error
    return mean, error


@pytest.fixture(params=["graph", "line", "dense", "chosen"])
def route(request):
    return request.param


@pytest.mark.parametrize("seed", range(12))
def test_untruncated_values_are_exact_on_every_route(route, seed):
    circuit, term = lattice_case(seed, 6, depths=(2, 3) if route == "graph" else (3, 5))
    mean, error = on_route(route, circuit, term, target_error=1e-10)
    assert mean == pytest.approx(exact(circuit, term), abs=1e-9)
    assert error < 1e-9


def test_wide_gates_channels_resets_and_unread_measurements(route):
    circuit = QuantumCircuit(5, 1)
    circuit.ry(0.9, range(5))
    circuit.mcx([0, 1, 3], 4)
    circuit.append(PauliEvolutionGate(SparsePauliOp("XZY"), 0.4), [4, 0, 2])
    circuit.reset(1)
    circuit.append(amplitude_damping(0.3).to_instruction(), [4])
    reference = circuit.decompose("PauliEvolution")
    circuit.measure(2, 0)
    reference.append(Kraus([np.diag([1, 0]), np.diag([0, 1])]), [2])
    for each in (circuit, reference):
        each.ch(2, 1)
    total = SparsePauliOp(["ZIXZI", "IIIII", "XZIIY", "ZZZZZ"], [0.5, 3.0, -2.0, 1.0])
    mean, _ = on_route(route, circuit, total, target_error=1e-10)
    assert mean == pytest.approx(exact(reference, total), abs=1e-9)


def test_a_wide_dense_gate_is_decomposed():
    circuit = QuantumCircuit(5)
    circuit.unitary(random_unitary(32, seed=1), [3, 0, 4, 1, 2])
    found = values(circuit, "XIZIY", target_error=1e-10)
    assert found.mean[0] == pytest.approx(exact(circuit, SparsePauliOp("XIZIY")), abs=1e-9)


def test_a_long_sum_on_a_line_stays_whole_and_has_a_true_error():
    circuit = brickwork_circuit(14, 6, seed=2)
    terms = [(pair, [q, q + 1], 1.0) for pair in ("XX", "ZZ") for q in range(13)]
    energy = SparsePauliOp.from_sparse_list([*terms, ("", [], 1e6)], 14)
    found = values(circuit, energy, target_error=0.05)
    assert abs(found.mean[0] - exact(circuit, energy)) <= 3 * found.truncation_error[0] <= 0.15


def test_a_projector_on_many_qubits_keeps_its_value_though_it_has_no_weight():
    circuit = QuantumCircuit(60)
    circuit.h(0)
    for qubit in range(59):
        circuit.cx(qubit, qubit + 1)
        circuit.append(amplitude_damping(0.01).to_instruction(), [qubit])
    found = values(circuit, SparseObservable("1" * 60))
    assert found.mean[0] == pytest.approx(0.5 * 0.99**59, abs=1e-9)


@pytest.mark.slow
@quiet
def test_the_error_estimate_is_true_and_not_idle():
    ratios = []
    for seed in range(330):
        circuit, term = lattice_case(seed, 8 + seed % 2)
        truth = values(circuit, term, target_error=1e-11).mean[0]  # exact, by the tests above
        found = values(circuit, term, max_bond_dimension=(4, 6, 8, 12, 16)[seed % 5])
        if (error := abs(found.mean[0] - truth)) > 1e-5:
            ratios.append(error / found.truncation_error[0])
    assert len(ratios) >= 200
    assert np.mean(np.array(ratios) <= 3) >= 0.99 and np.median(ratios) >= 0.1


@quiet
@pytest.mark.parametrize("seed", range(2, 50, 4))
def test_loops_that_are_too_large_to_contract_count_in_the_error(seed):
    circuit, _ = lattice_case(seed, 12, depths=(2, 4), noisy=False)
    term = SparsePauliOp.from_sparse_list([("ZZ", [seed % 12, (seed + 4) % 12], 1)], 12)
    mean, error = on_route("graph", circuit, term, CrampedAttempter, max_bond_dimension=8)
    assert abs(mean - exact(circuit, term)) <= 3 * error + 1e-12


@quiet
@pytest.mark.slow
def test_short_loops_that_hide_weight_from_their_bonds_count_in_the_error():
    misses = 0
    for seed in range(300):
        circuit, term = lattice_case(seed, 14, depths=(2, 5), noisy=False, shape="triangles")
        found = values(circuit, term, time_budget=seconds_for(3e7))
        misses += abs(found.mean[0] - exact(circuit, term)) > 3 * found.truncation_error[0] + 1e-6
    assert misses <= 3


@pytest.mark.parametrize(("depth", "rate"), [(4, 0.0), (12, 0.0), (8, 0.01)])
def test_an_echo_that_truncation_destroys_has_a_true_error_and_a_warning(depth, rate):
    forth = brickwork_circuit(8, depth, seed=depth)
    circuit = forth.copy()
    circuit.rz(1e-3, range(8))  # or the two halves would cancel
    circuit.compose(forth.inverse(), inplace=True)
    circuit.append(depolarizing(rate).to_instruction(), [3])
    term = SparsePauliOp("IIIIZIII")
    with pytest.warns(UserWarning, match="truncation error of .* max_bond_dimension=3"):
        found = values(circuit, term, max_bond_dimension=3)
    assert abs(found.mean[0] - exact(circuit, term)) <= 3 * found.truncation_error[0]


def test_a_job_beyond_the_budget_gives_its_best_value():
    circuit, term = brickwork_circuit(16, 8, seed=3), SparsePauliOp("I" * 8 + "Z" + "I" * 7)
    with pytest.warns(UserWarning, match="budget"):
        found = values(circuit, term, target_error=1e-6, time_budget=seconds_for(5e7))
    assert abs(found.mean[0] - exact(circuit, term)) <= 3 * found.truncation_error[0] < 1.5
