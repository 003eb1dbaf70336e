"""Measuring early gives the counts of the circuit as it was written."""

import gc
import weakref

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, Kraus, random_unitary
from qiskit_aer import noise
from scipy import stats

from qiskit_numu import NumuBackend, amplitude_damping, depolarizing, phase_flip
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.methods.mps.compile.measurement_orders import LightCones
from qiskit_numu.methods.mps.forecast import Forecaster
from qiskit_numu.methods.mps.method import MpsMethod
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.results.tally import Batch
from tests.benchmarks import real_jobs, wide_circuits, workloads
from tests.methods.programs import plan, source_of, work_of

SHOTS = 20_000


class OneOrder(MpsMethod):
    """Offers only the measurement order with some number, even for the smallest circuit."""

    def __init__(self, number):
        super().__init__("trajectory", is_density=False)
        self.number, self.was_asked = number, False

    def offers(self, experiment):
        self.was_asked = True
        forecaster = Forecaster(experiment.circuit, experiment)
        offers = self.reuse_offers(experiment, forecaster)
        return [offers[self.number % len(offers)]]


@pytest.fixture
def use_order(monkeypatch):
    """Registers a `OneOrder`, so that it runs through the backend and the planner."""
    yield lambda number: monkeypatch.setitem(METHODS, "trajectory", OneOrder(number))
    assert METHODS["trajectory"].was_asked


def frequencies(circuit, shots=SHOTS, **options):
    backend = NumuBackend(**{"entanglement_samples": 0, "seed_simulator": 1, **options})
    counts = backend.run(circuit, shots=shots).result().get_counts().int_outcomes()
    return np.bincount([*counts], [*counts.values()], 2**circuit.num_clbits)


def assert_follows(observed, probabilities):
    expected = observed.sum() * probabilities
    assert not observed[probabilities < 1e-12].any()
    is_common = expected > 8
    pooled = [[*row[is_common], row[~is_common].sum() + 1] for row in (observed, expected)]
    assert stats.chisquare(*pooled).pvalue > 1e-4


def assert_alike(first, second):
    table = np.array([first, second])
    is_common = table.sum(axis=0) > 20
    pooled = np.column_stack([table[:, is_common], table[:, ~is_common].sum(axis=1) + 1])
    assert stats.chi2_contingency(pooled).pvalue > 1e-4


def noisy_lattice(channel, rows=2, columns=3):
    circuit = QuantumCircuit(rows * columns)
    for step in range(2):
        circuit.ry(0.6 + step, circuit.qubits)
        for pair in real_jobs.in_layers(real_jobs.square(rows, columns)):
            circuit.rzz(0.9, *pair)
            circuit.append(channel, pair[: channel.num_qubits])
        circuit.barrier()
    circuit.rx(0.7, circuit.qubits)
    return circuit


def experiment_of(circuit, noise_model=None, shots=100, trajectories=None, **settings):
    settings = {"entanglement_samples": 0, "truncation_threshold": 1e-8, **settings}
    return Experiment(source_of(circuit, noise_model, **settings), shots, trajectories or shots)


def reuses_qubits(program):
    return codes.DROP_SITE in program.steps[:, 0]


@pytest.mark.parametrize(
    ("number", "channel", "unraveling"),
    [
        (0, amplitude_damping(0.2), "naive"),
        (1, phase_flip(0.2), "projective"),
        (8, depolarizing(0.2), "rotated"),
        (13, amplitude_damping(0.2), "numu"),
        (20, Kraus(amplitude_damping(0.3)).tensor(Kraus(depolarizing(0.1))), "naive"),
        pytest.param(4, amplitude_damping(0.2), "lookahead", marks=pytest.mark.slow),
        pytest.param(5, amplitude_damping(0.2), "geo", marks=pytest.mark.slow),
    ],
)
def test_a_lattice_agrees_with_its_density_matrix(use_order, number, channel, unraveling):
    use_order(number)
    circuit, shots = noisy_lattice(channel), 2000 if unraveling in ("lookahead", "geo") else SHOTS
    observed = frequencies(circuit.measure_all(inplace=False), shots, unraveling=unraveling)
    assert_follows(observed, DensityMatrix(circuit).probabilities())


def random_dynamic_circuit(seed):
    """Gates that often commute, measurements that overwrite bits, resets, branches and loops."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(7, 5)
    circuit.ry(1.0, range(6))
    for _ in range(36):
        a, b, c = rng.choice(6, 3, replace=False).tolist()
        bit, angle = int(rng.integers(5)), rng.uniform(0.4, 2)
        match rng.integers(15):
            case 0 | 1:
                circuit.cx(a, b)
            case 2 | 3 | 4:
                (circuit.rxx, circuit.ryy, circuit.rzz, circuit.rzx)[bit % 4](angle, a, b)
            case 5:
                (circuit.rx, circuit.ry, circuit.rz)[bit % 3](angle, a)
            case 6:
                circuit.unitary(random_unitary(4, seed=rng), [a, b])
            case 7:
                circuit.ccx(a, b, c)
            case 8:
                circuit.append((amplitude_damping, phase_flip)[bit % 2](0.3), [a])
            case 9 | 10:
                circuit.measure(a, bit)
            case 11:
                circuit.reset(a)
                circuit.ry(angle, a)
            case 12:
                with circuit.if_test((bit, 1)) as otherwise:
                    circuit.cry(angle, a, b)
                    circuit.reset(a)
                with otherwise:
                    circuit.measure(c, (bit + 1) % 5)
            case 13:
                with circuit.while_loop((bit, 1)):
                    circuit.cx(b, a)
                    circuit.h(a)
                    circuit.measure(a, bit)
            case 14:
                circuit.swap(a, b)
    circuit.measure([0, 2, 5, 6][: 3 + seed % 2], range(3 + seed % 2))
    return circuit


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The noise model's multi-qubit errors")
@pytest.mark.parametrize("seed", range(12))
def test_dynamic_circuits_agree_with_the_order_as_written(use_order, seed):
    model = noise.NoiseModel()
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.25, 0.75]])
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.1, 2), "cx")
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.2), "reset")
    tilt = noise.coherent_unitary_error(random_unitary(2, seed=seed))
    model.add_quantum_error(tilt, "measure", [2])
    circuit = random_dynamic_circuit(seed)
    written = frequencies(circuit, noise_model=model, qubit_order="fixed", seed_simulator=2)
    use_order(5 * seed)
    assert_alike(frequencies(circuit, noise_model=model), written)


def test_each_binding_is_ordered_at_its_own_values(use_order):
    use_order(0)
    angle, circuit = Parameter("a"), noisy_lattice(phase_flip(0.1))
    circuit.rxx(angle, 0, 5)
    backend = NumuBackend(entanglement_samples=0, seed_simulator=1)
    measured, values = circuit.measure_all(inplace=False), [0.0, 1.3]
    result = backend.run(measured, shots=SHOTS, parameter_binds=[{angle: values}]).result()
    for k, value in enumerate(values):
        counts = result.get_counts(k).int_outcomes()
        exact = DensityMatrix(circuit.assign_parameters([value])).probabilities()
        assert_follows(np.bincount([*counts], [*counts.values()], 64), exact)


@pytest.mark.slow
def test_the_truncation_bound_holds(use_order):
    use_order(0)
    circuit = noisy_lattice(phase_flip(0.01), 2, 4)
    backend = NumuBackend(entanglement_samples=0, truncation_threshold=3e-3, seed_simulator=1)
    result = backend.run(circuit.measure_all(inplace=False), shots=SHOTS).result()
    counts = result.get_counts().int_outcomes()
    observed = np.bincount([*counts], [*counts.values()], 256) / SHOTS
    distance = abs(observed - DensityMatrix(circuit).probabilities()).sum() / 2
    assert distance < result.get_truncation().error_bound < 1


def test_gates_that_commute_do_not_widen_a_cone():
    def cone_of_the_last_qubit(channel):
        circuit = QuantumCircuit(12)
        circuit.h(range(12))
        for qubit in range(11):
            circuit.rzz(0.5, qubit, qubit + 1)
            circuit.append(channel, [qubit + 1])
        circuit.h(range(12))
        cones = LightCones(experiment_of(circuit.measure_all(inplace=False)).circuit)
        turns = cones.turns(np.array([[11 - each.qubit] for each in cones.intervals]))
        return sum(turns[node, 0] == 0 for node, *_ in cones.links)

    assert cone_of_the_last_qubit(phase_flip(0.1)) == 1
    assert cone_of_the_last_qubit(amplitude_damping(0.1)) == 11


@pytest.mark.slow
def test_only_a_run_that_needs_nothing_but_counts_reuses_qubits():
    circuit = wide_circuits.kicked(real_jobs.square(10, 4), 2)
    assert reuses_qubits(plan(experiment_of(circuit)))
    for change in (
        {"entanglement_samples": 1},
        {"may_rearrange": False},
        {"qubit_order": "fixed"},
        {"trajectories": 10},
        {"method": "mpdo"},
    ):
        assert not reuses_qubits(plan(experiment_of(circuit, **change)))


@pytest.mark.parametrize("make", [workloads.weak_noise, workloads.noiseless, workloads.dynamic])
def test_shared_histories_are_kept_where_they_pay(make):
    job = make()
    assert not reuses_qubits(
        plan(experiment_of(job.circuit, job.options.get("noise_model"), job.shots))
    )


def work_and_sites(circuit, model):
    program = plan(experiment_of(circuit, model))
    return work_of(program, Batch(1, 2, 0, 0, 2, share=False), 2e9), program.num_sites


@pytest.mark.slow
@pytest.mark.parametrize("make", [real_jobs.chip_counts, real_jobs.surface_damped])
def test_the_numbering_of_the_qubits_hardly_matters(make):
    job = make()
    work, sites = work_and_sites(job.circuit, job.noise_model)
    shuffled, _ = work_and_sites(wide_circuits.shuffled(job.circuit), job.noise_model)
    assert max(work, shuffled) < 2 * min(work, shuffled) < 2e8
    assert sites < 0.7 * job.circuit.num_qubits


@pytest.mark.slow
def test_a_longer_lattice_needs_no_longer_mps():
    model = real_jobs.depolarizing(0.01, "rzz")
    short, long = (
        work_and_sites(wide_circuits.kicked(real_jobs.square(rows, 4), 2), model)
        for rows in (12, 120)
    )
    assert long[0] < 25 * short[0]
    assert long[1] <= 1.25 * short[1]


@pytest.mark.slow
def test_a_surface_codes_detectors_fire_as_in_stim(use_order):
    pytest.importorskip("stim")
    use_order(0)
    assert abs(wide_circuits.detector_scores(3, 3, 0.02, 4000)).max() < 4


def test_a_plan_does_not_keep_its_circuit_alive():
    experiment = experiment_of(wide_circuits.kicked(real_jobs.square(10, 4), 2))
    assert reuses_qubits(plan(experiment))
    circuit = weakref.ref(experiment.circuit)
    del experiment
    gc.collect()
    assert circuit() is None
