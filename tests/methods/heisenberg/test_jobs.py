"""`method="heisenberg"` within jobs: records, sweeps, limits, executors and checkpoints."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2
from qiskit.exceptions import QiskitError
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SparsePauliOp

from qiskit_numu import NumuBackend, NumuEstimator, amplitude_damping, brickwork_circuit
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.methods.heisenberg.convergence import Attempter
from tests.benchmarks.workloads import brickwork
from tests.methods.heisenberg.cases import program_for


def backend(**options):
    return NumuBackend(method="heisenberg", **options)


def z_on(width, *qubits):
    return SparsePauliOp.from_sparse_list([("Z", [qubit], 1.0) for qubit in qubits], width)


class CountingAttempter(Attempter):
    """Adds up the counted work of all attempts, abandoned ones included."""

    work = 0.0

    def attempt(self, request):
        attempt = super().attempt(request)
        self.work += request.limits.work if attempt is None else attempt.work
        return attempt


def test_values_by_layer_are_those_of_the_shorter_circuits():
    circuit = brickwork(5, 4, amplitude_damping(0.1), seed=1)
    options = {"observables": ["IIZII", "XIIIZ"], "snapshots": "layers", "target_error": 1e-9}
    ours, mpdo = (
        NumuBackend(method=method).run(circuit, **options).result().get_expectation_values(0, True)
        for method in ("heisenberg", "mpdo")
    )
    assert ours.mean.shape == ours.truncation_error.shape == (4, 2)
    assert np.allclose(ours.mean, mpdo.mean, atol=1e-9) and (mpdo.truncation_error < 1e-9).all()
    assert pickle.loads(pickle.dumps(ours)) == ours


@pytest.mark.slow
@pytest.mark.parametrize("has_distant_gate", [False, True])
def test_the_record_is_the_operator_entanglement(has_distant_gate):
    circuit = brickwork_circuit(5, 3, seed=4)
    if has_distant_gate:
        circuit.cx(0, 3)
    observables = [SparsePauliOp("IIZIX"), SparsePauliOp(["IZZII", "XIIII"], [1.0, 0.5])]
    result = backend(qubit_order="fixed").run(circuit, observables=observables).result()
    unitary = Operator(circuit).data
    for observable, entropy in zip(observables, result.get_entanglement().entropy, strict=True):
        pulled = unitary.conj().T @ observable.to_matrix() @ unitary
        for bond in range(4):
            low, high = 2 ** (bond + 1), 2 ** (4 - bond)
            matrix = pulled.reshape(high, low, high, low).swapaxes(1, 2).reshape(high**2, -1)
            weights = np.linalg.svd(matrix / np.linalg.norm(matrix))[1] ** 2
            assert entropy[-1, bond] == pytest.approx(
                -weights @ np.log2(weights + 1e-300), abs=1e-7
            )


@pytest.mark.filterwarnings("ignore:An expectation value")
def test_a_truncated_record_says_so():
    job = backend(max_bond_dimension=4).run(brickwork_circuit(8, 6, seed=1), observables=z_on(8, 4))
    with pytest.warns(UserWarning, match="understated"):
        assert job.result().get_entanglement().bond_dimension.max() == 4


@pytest.mark.slow
def test_a_sweep_on_a_device_with_its_layout_and_noise():
    device = NumuBackend.from_backend(GenericBackendV2(12, seed=1))
    circuit = transpile(efficient_su2(4, reps=1), device, seed_transpiler=1)
    energy = SparsePauliOp(["ZZII", "IXXI", "IIII"], [1, 2, 3]).apply_layout(circuit.layout)
    pub = circuit, energy, np.random.default_rng(1).normal(size=(3, circuit.num_parameters))
    ours, mpdo = (
        NumuEstimator(device, options={"method": name}).run([pub], precision=1e-8).result()[0]
        for name in ("heisenberg", "mpdo")
    )
    assert np.allclose(ours.data.evs, mpdo.data.evs, atol=1e-7) and (ours.data.stds < 1e-8).all()
    assert ours.metadata["trajectories"] == 1


def test_the_estimator_passes_its_precision_and_reports_truncation():
    circuit, term = brickwork(16, 9, amplitude_damping(0.05), seed=2), z_on(16, 8)
    rough, fine = (
        NumuEstimator(backend()).run([(circuit, term)], precision=precision).result()[0].data
        for precision in (3e-2, 3e-3)
    )
    assert 0 < fine.stds <= 3e-3 < rough.stds <= 3e-2
    assert abs(fine.evs - rough.evs) < 3 * rough.stds


def test_workers_executors_and_checkpoints_change_nothing(tmp_path):
    circuit = brickwork(12, 8, amplitude_damping(0.1), seed=1)
    options = {"observables": [z_on(12, 3, 6, 9), z_on(12, 6)], "entanglement_samples": 0}

    def run(**more):
        return backend(target_error=0.02).run(circuit, **options, **more).result()

    alone = run(max_workers=1).get_expectation_values()
    with ThreadPoolExecutor(2) as executor:
        assert run(executor=executor).get_expectation_values() == alone
    assert run(checkpoint=tmp_path / "c").get_expectation_values() == alone
    again = run(checkpoint=tmp_path / "c")
    assert again.get_expectation_values() == alone and again.metadata["resumed_trajectories"]


def test_attempts_made_ahead_give_the_same_value():
    circuit = brickwork(14, 10, amplitude_damping(0.1), seed=1)
    options = {"observables": z_on(14, 7), "entanglement_samples": 0}
    one, two = (backend(max_workers=n).run(circuit, **options).result() for n in (1, 2))
    assert one.get_expectation_values() == two.get_expectation_values()


def test_a_hard_job_stops_when_it_is_cancelled_and_has_no_partial_sum():
    job = backend().run(brickwork_circuit(40, 40, seed=1), observables=z_on(40, 20))
    time.sleep(0.2)
    assert job.cancel()
    with pytest.raises(QiskitError, match="has finished"):
        job.partial_result().get_expectation_values()


def test_the_memory_limit_ends_the_ladder_or_the_job():
    circuit, options = brickwork_circuit(30, 20, seed=1), {"entanglement_samples": 0}
    with pytest.warns(UserWarning, match="memory"):
        backend(max_memory_mb=2).run(circuit, observables=z_on(30, 15), **options).result()
    with pytest.raises(MemoryError, match="max_memory_mb"):
        backend(max_memory_mb=0.05).run(circuit, observables=z_on(30, 15), **options).result()


def test_what_it_cannot_do_is_refused_at_once():
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    with pytest.raises(ValueError, match="observables"):
        backend().run(circuit)
    result = backend().run(circuit, observables=["IX", SparsePauliOp("II", 2.0)]).result()
    assert np.allclose(result.get_expectation_values().mean, [1, 2])
    with pytest.raises(QiskitError, match="'heisenberg' gives no counts"):
        result.get_counts()
    with circuit.if_test((0, 1)):
        circuit.x(1)
    with pytest.raises(ValueError, match=r"feed-forward.*'trajectory'"):
        backend().run(circuit, observables="ZI")


def test_constants_and_idle_circuits():
    result = backend().run(QuantumCircuit(1), observables=["I", "Z", "X"]).result()
    assert np.allclose(result.get_expectation_values().mean, [1, 1, 0])
    only = NumuEstimator(backend()).run([(QuantumCircuit(2), "II")]).result()[0].data
    assert (only.evs, only.stds) == (1, 0)


def test_work_follows_the_light_cones_and_not_the_width():
    def work(width, terms):
        circuit = QuantumCircuit(width)
        for start in (0, 1, 0, 1):
            circuit.ry(0.7, range(width))
            circuit.cx(range(start, width - 1, 2), range(start + 1, width, 2))
        total = z_on(width, *range(10, 10 + 2 * terms, 2))
        program, attempter = program_for(circuit, total), CountingAttempter(Monitor())
        for part in range(len(program.terms)):
            program.answer(attempter, part)
        return attempter.work

    assert 0 < work(500, 1) <= 1.5 * work(50, 1)
    assert work(50, 10) <= 10.5 * work(50, 1)
