"""The bindings of a large sweep share one plan, and each still gets its own answer."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector
from scipy.stats import chisquare

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler, amplitude_damping
from qiskit_numu.execution import progress
from qiskit_numu.planner.field import Field
from qiskit_numu.planner.sweeps import FEWEST_BINDINGS

T = Parameter("t")
ANGLES = np.linspace(0, np.pi, FEWEST_BINDINGS + 1)


@pytest.fixture
def planned(monkeypatch):
    """The parameter values of each experiment that gets a plan."""
    seen, start = [], Field.__init__

    def record(field, experiment, *others):
        seen.append(experiment.values[0])
        start(field, experiment, *others)

    monkeypatch.setattr(Field, "__init__", record)
    return seen


def damped_ring():
    circuit = QuantumCircuit(4)
    circuit.ry(0.7, range(4))
    for qubit in range(4):
        circuit.rxx(T, qubit, (qubit + 1) % 4)
        circuit.append(amplitude_damping(0.2), [qubit])
    return circuit


def sample(circuit, angles, shots=4000, **options):
    pub = circuit.measure_all(inplace=False), angles[:, None]
    return NumuSampler(NumuBackend(**options), seed=3).run([pub], shots=shots).result()[0]


@pytest.mark.parametrize("method", ["automatic", "trajectory", "mpdo", "statevector"])
def test_one_plan_serves_all_bindings(method, planned):
    circuit = damped_ring()
    bits = sample(circuit, ANGLES, method=method).data.meas
    assert len(planned) == 1
    for k, angle in enumerate(ANGLES):
        expected = 4000 * DensityMatrix(circuit.assign_parameters([angle])).probabilities()
        seen = np.bincount(bits[k].array[:, 0], minlength=16)
        assert chisquare(seen, expected).pvalue > 1e-5


def test_a_small_sweep_is_planned_binding_by_binding(planned):
    sample(damped_ring(), ANGLES[:5])
    assert planned == list(ANGLES[:5])


def test_clifford_angles_of_the_typical_binding_decide_nothing_for_the_others():
    circuit = QuantumCircuit(40)
    circuit.h(0)
    circuit.cx(range(39), range(1, 40))
    circuit.rx(T, 5)
    angles = np.r_[np.zeros(FEWEST_BINDINGS), 1.0]
    odd = sample(circuit, angles).data.meas.bitcount() % 2
    assert not odd[:-1].any()
    assert odd[-1].mean() == pytest.approx(np.sin(0.5) ** 2, abs=0.03)


def test_a_much_harder_binding_gets_a_plan_of_its_own(planned):
    ansatz = efficient_su2(18, reps=18, entanglement="pairwise")
    factors = np.random.default_rng(0).uniform(-2, 2, ansatz.num_parameters)
    circuit = ansatz.assign_parameters([factor * T for factor in factors])
    angles = np.r_[np.full(FEWEST_BINDINGS, 1e-6), 1.0]
    ones = sample(circuit, angles, method="trajectory").data.meas.bitcount()
    assert planned == [1e-6, 1.0]
    assert not ones[:-1].any()
    chances = Statevector(circuit.assign_parameters([1.0])).probabilities()
    expected = chances @ [k.bit_count() for k in range(2**18)]
    assert ones[-1].mean() == pytest.approx(expected, abs=0.12)


def test_a_checkpoint_keeps_the_shared_plan(tmp_path):
    options = {"method": "trajectory", "checkpoint": tmp_path / "sweep"}
    sample(damped_ring(), ANGLES, 100, **options)
    resumed = sample(damped_ring(), ANGLES, 100, **options)
    assert resumed.data.meas == sample(damped_ring(), ANGLES, 100, method="trajectory").data.meas


def test_a_long_sweep_of_values_says_so(monkeypatch):
    monkeypatch.setattr(progress, "LONG", 0.0)
    pub = damped_ring(), SparsePauliOp("ZZZZ"), np.linspace(0, 1, 20_000)[:, None]
    with pytest.warns(UserWarning, match="This job is forecast to take"):
        NumuEstimator().run([pub]).result()
