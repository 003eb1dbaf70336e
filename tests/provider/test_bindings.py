"""An objective, a sweep and one run for each binding give the same values, under every method."""

import pickle
import time
from concurrent.futures import CancelledError

import numpy as np
import pytest
from pytest import approx
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter, ParameterVector, library
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparsePauliOp, random_pauli_list

import qiskit_numu as numu
from qiskit_numu import KrausNoiseModel, NumuBackend, NumuEstimator, NumuEstimatorGradient
from tests.benchmarks.loop_jobs import spin_chain

pytestmark = pytest.mark.filterwarnings(
    "ignore::scipy.sparse.SparseEfficiencyWarning",
    "ignore:The noise model",
    "ignore:This gradient takes",
    "ignore:A PauliEvolutionGate with",
)

A = Parameter("a")
STANDARD = [
    gate
    for gate in library.get_standard_gate_name_mapping().values()
    if isinstance(gate, Gate) and gate.params
]


def composite(x):
    inner = QuantumCircuit(2, global_phase=x)
    inner.ry(3 * x, 0)
    inner.crz(x + 0.2, 0, 1)
    return inner.to_gate()


def loop(x):
    outer = QuantumCircuit(1)
    with outer.for_loop(range(3)):
        outer.rx(x, 0)
    return outer


def feed_forward(x):
    outer = QuantumCircuit(2, 1)
    outer.measure(0, 0)
    with outer.if_test((0, 1)):
        outer.ry(x, 1)
    return outer


def box(x):
    outer = QuantumCircuit(1)
    with outer.box():
        outer.ry(x, 0)
    return outer


def wait(x):
    outer = QuantumCircuit(1)
    outer.delay(x * x, 0, unit="s")
    return outer


# Each takes a function that draws an expression, and gives an instruction or a circuit.
KINDS = {
    **{g.name: lambda x, g=g: g.base_class(*(x() for _ in g.params)) for g in STANDARD},
    "rv": lambda x: library.RVGate(x(), 0.3, x()),
    "commuting": lambda x: library.PauliEvolutionGate(SparsePauliOp(["XYZ", "ZZI"], [1, 3]), x()),
    "pair": lambda x: library.PauliEvolutionGate(SparsePauliOp(["XY", "ZI"]), x()),
    "triple": lambda x: library.PauliEvolutionGate(SparsePauliOp(["XYZ", "ZII"]), x()),
    "hamiltonian": lambda x: library.HamiltonianGate(np.array([[0, 2], [2, 1]]), x()),
    "mcphase": lambda x: library.MCPhaseGate(x(), 3),
    "controlled": lambda x: library.RYGate(x()).control(2, annotated=True),
    "inverse": lambda x: library.RXXGate(x()).inverse(annotated=True),
    "composite": lambda x: composite(x()),
    "loop": lambda x: loop(x()),
    "box": lambda x: box(x()),
    "feed_forward": lambda x: feed_forward(x()),
    "delay": lambda x: wait(x()),
}


def random_case(kinds, rng, num_parameters=3):
    """Four qubits in an entangled state, and then instructions of the given kinds."""
    parameters = ParameterVector("t", num_parameters)

    def expression():
        a, b = (parameters[int(k)] for k in rng.integers(num_parameters, size=2))
        return [a, a, -2.5 * a + 1, 7 * a, a * b, a.sin() + b, (a + 4).log()][rng.integers(7)]

    circuit = QuantumCircuit(4, 1)
    for qubit in range(4):
        circuit.u(*rng.uniform(-2, 2, 3), qubit)
    for kind in kinds:
        piece, order = KINDS[kind](expression), rng.permutation(4).tolist()
        circuit.compose(piece, order[: piece.num_qubits], inplace=True)
        circuit.cx(*rng.permutation(4)[:2].tolist())
    circuit.rz(parameters[0], 0)
    paulis = random_pauli_list(4, 12, seed=rng, phase=False)
    return circuit, SparsePauliOp(paulis, rng.normal(size=12) / 4)


def noise_model(channel):
    noise = KrausNoiseModel()
    noise.add_gate_noise(channel, "cx")
    noise.add_idle_noise(2.0, 1.0)
    return noise


def exact_value(circuit, observable, point, noise):
    """Qiskit binds the parameters here, and no code for them takes part."""
    backend = NumuBackend(method="density_matrix", noise_model=noise, observables=observable)
    result = backend.run(circuit.assign_parameters(point), shots=1).result()
    return result.get_expectation_values().mean[0]


def three_ways(estimator, circuit, observable, points, precision):
    """The values and errors by an objective, a sweep, and a pub for each binding."""
    objective = estimator.objective(circuit, observable, precision)
    sweep = estimator.run([(circuit, observable, points)], precision=precision).result()[0].data
    alone = estimator.run([(circuit, observable, x) for x in points], precision=precision).result()
    yield objective(points), precision
    yield [objective(x) for x in points], precision
    yield sweep.evs, sweep.stds
    yield [each.data.evs for each in alone], np.array([each.data.stds for each in alone])


GROUPS = [list(KINDS)[k::14] for k in range(14)]


@pytest.mark.parametrize(
    "method", ["automatic", "trajectory", "mpdo", "statevector", "density_matrix", "heisenberg"]
)
@pytest.mark.parametrize("number", range(len(GROUPS)), ids=map("-".join, GROUPS))
def test_all_ways_of_binding_agree(number, method):
    rng = np.random.default_rng(number)
    kinds = [each for each in GROUPS[number] if (method, each) != ("heisenberg", "feed_forward")]
    circuit, observable = random_case(kinds, rng)
    points = rng.uniform(-2, 2, (4, circuit.num_parameters)) * [[0], [1], [1], [1]]
    noise = noise_model(numu.amplitude_damping(0.1))
    expected = np.array([exact_value(circuit, observable, x, noise) for x in points])
    estimator = NumuEstimator(NumuBackend(method=method, noise_model=noise), seed=number)
    precision = 0.003 if method in ("trajectory", "statevector") else 1e-6
    for values, errors in three_ways(estimator, circuit, observable, points, precision):
        assert np.all(abs(values - expected) <= 4.5 * errors + 1e-9)


@pytest.mark.parametrize("method", ["stabilizer", "near_clifford"])
@pytest.mark.parametrize("seed", range(3))
def test_all_ways_of_binding_agree_on_the_clifford_methods(method, seed):
    pytest.importorskip("clifft" if method == "near_clifford" else "stim")
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3)
    circuit.h(range(3))
    for angle in ParameterVector("t", 6):
        first, second = rng.permutation(3)[:2].tolist()
        getattr(circuit, rng.choice(["rx", "ry", "rz", "p"]))(angle, first)
        circuit.cx(first, second)
    circuit.append(library.RVGate(2 * circuit.parameters[0], 0, 0), [0])
    points, noise = np.pi / 2 * rng.integers(4, size=(4, 6)), noise_model(numu.bit_flip(0.05))
    points[:, 1] += 0.4 * (method == "near_clifford")
    observable = SparsePauliOp(random_pauli_list(3, 30, seed=rng, phase=False), np.full(30, 0.2))
    expected = np.array([exact_value(circuit, observable, x, noise) for x in points])
    estimator = NumuEstimator(NumuBackend(method=method, noise_model=noise), seed=seed)
    for values, errors in three_ways(estimator, circuit, observable, points, 0.01):
        assert np.all(abs(values - expected) <= 4.5 * errors + 1e-9)


def test_a_gate_that_is_bound_first():
    circuit = QuantumCircuit(1)
    circuit.append(library.RVGate(A, 0, 0), [0])
    value, gradient = NumuEstimator().objective(circuit, "Z").value_and_gradient([0.7])
    assert (value, *gradient) == approx((np.cos(0.7), -np.sin(0.7)), abs=1e-9)


def idle_backend():
    noise = KrausNoiseModel()
    noise.add_idle_noise(1.0, 1.0)
    return NumuBackend(noise_model=noise)


def test_the_noise_of_a_delay_follows_its_length():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(A, 0, unit="s")
    objective = NumuEstimator(idle_backend()).objective(circuit, "Z")
    assert objective([[0], [1], [2]]) == approx(1 - 2 * np.exp([0, -1, -2]))
    with pytest.raises(ValueError, match="length of a delay"):
        objective.value_and_gradient([1.0])


def test_a_gradient_beside_a_delay_of_unbound_length():
    circuit, angle = QuantumCircuit(1), Parameter("b")
    circuit.ry(angle, 0)
    circuit.delay(A, 0, unit="s")
    job = NumuEstimatorGradient(idle_backend()).run([circuit], ["Z"], [[1, 0.7]], [[angle]])
    assert job.result().gradients[0] == approx([-np.sin(0.7) / np.e])


def test_a_state_that_is_given_by_its_amplitudes():
    from qiskit_machine_learning.circuit.library import raw_feature_vector

    objective = NumuEstimator().objective(raw_feature_vector(2), "Z")
    value, gradient = objective.value_and_gradient([0.6, 0.8])
    assert (value, *gradient) == approx((-0.28, 4 * 0.6 * 0.64, -4 * 0.8 * 0.36), abs=1e-7)


def test_an_angle_that_is_undefined_near_zero():
    circuit, points = QuantumCircuit(1), np.array([[6.0], [7.0], [8.0], [9.0]])
    circuit.ry((A - 5).log(), 0)
    for method in ("automatic", "heisenberg"):
        estimator = NumuEstimator(NumuBackend(method=method))
        for values, _ in three_ways(estimator, circuit, "Z", points, 1e-6):
            assert values == approx(np.cos(np.log([1, 2, 3, 4])))


@pytest.mark.parametrize("gate", [library.RYGate(A), library.RVGate(0, A, 0)], ids=["ry", "rv"])
@pytest.mark.parametrize("kind", ["ours", "aer"])
def test_an_objective_keeps_its_noise_and_can_be_pickled(gate, kind):
    from qiskit_aer import noise as aer

    circuit = QuantumCircuit(1)
    circuit.append(gate, [0])
    model = KrausNoiseModel() if kind == "ours" else aer.NoiseModel()
    add = model.add_gate_noise if kind == "ours" else model.add_all_qubit_quantum_error
    add(aer.depolarizing_error(0.1, 1), gate.name)
    objective = NumuEstimator(NumuBackend(method="mpdo", noise_model=model)).objective(circuit, "Z")
    assert objective([0.3]) == approx(0.9 * np.cos(0.3))
    add(aer.depolarizing_error(0.5, 1), gate.name)
    circuit.x(0)
    for each in objective, pickle.loads(pickle.dumps(objective)):
        assert each([0.3]) == approx(0.9 * np.cos(0.3))


def test_an_objective_without_parameters():
    objective = NumuEstimator().objective(QuantumCircuit(1), "Z")
    assert objective(np.empty((3, 0))).tolist() == [1, 1, 1]
    assert objective([]) == 1
    assert objective.value_and_gradient([])[1].shape == (0,)


def long_sweep():
    circuit = library.efficient_su2(18, reps=8)
    return circuit, spin_chain(18), np.ones((20_000, circuit.num_parameters))


def is_computing():
    """Whether any thread of this process still works, a few seconds after it should have ended."""
    for _ in range(50):
        before = time.process_time()
        time.sleep(0.1)
        if time.process_time() - before < 0.01:
            return False
    return True


@pytest.mark.filterwarnings("ignore:This job")
def test_nothing_runs_on_after_a_refusal():
    wide = QuantumCircuit(50)
    wide.h(range(50))
    estimator = NumuEstimator(NumuBackend(method="statevector"))
    with pytest.raises(MemoryError):
        estimator.run([long_sweep(), (wide, "Z" * 50)])
    assert not is_computing()


@pytest.mark.filterwarnings("ignore:This job")
def test_a_sweep_can_be_cancelled():
    estimator = NumuEstimator(NumuBackend(method="statevector"))
    estimator.run([(*long_sweep()[:2], long_sweep()[2][:4])]).result()  # compiles the kernels
    job = estimator.run([long_sweep()])
    with pytest.raises(TimeoutError):
        job.result(timeout=0.5)
    assert job.cancel() and job.status() is JobStatus.CANCELLED
    with pytest.raises(CancelledError):
        job.result()
    assert not is_computing()
