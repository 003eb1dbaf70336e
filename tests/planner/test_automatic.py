"""Which method `automatic` takes, what it leaves free, and what it tells the user."""

import math
import queue
import sys
import threading
import traceback
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import quantum_volume
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, random_unitary

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler, amplitude_damping, depolarizing
from qiskit_numu.execution.memory import Budget
from qiskit_numu.execution.task import Stopped, planning
from qiskit_numu.machinery.prices import SECOND, Prices
from qiskit_numu.methods.heisenberg.program import HeisenbergProgram
from qiskit_numu.methods.registry import DENSE_FORMS, METHODS
from qiskit_numu.planner.field import Resources
from qiskit_numu.planner.plan import Plan
from tests.benchmarks import real_jobs
from tests.benchmarks.workloads import brickwork
from tests.execution.helpers import wait_until
from tests.methods.programs import experiment_of

DAMPING = amplitude_damping(0.05)


def measured(circuit):
    return circuit.measure_all(inplace=False)


def z_on(width, qubit):
    return SparsePauliOp.from_sparse_list([("Z", [qubit], 1.0)], width)


def lattice_of_cliffords(width=60):
    rng, circuit = np.random.default_rng(1), QuantumCircuit(width)
    for _ in range(6):
        circuit.h(range(width))
        circuit.s(rng.permutation(width)[: width // 2].tolist())
        for a, b in rng.permutation(width).reshape(-1, 2).tolist():
            circuit.cx(a, b)
            circuit.append(depolarizing(0.01).to_instruction(), [a])
    return measured(circuit)


def metadata(circuit, **options):
    options = {"method": "automatic", "seed_simulator": 1, **options}
    return NumuBackend().run(circuit, **options).result().results[0].metadata


@pytest.mark.parametrize(
    ("circuit", "options", "expected"),
    [
        (measured(brickwork(6, 12, DAMPING)), {}, "density_matrix"),
        (measured(brickwork(14, 14, DAMPING)), {"shots": 10}, "statevector"),
        (lattice_of_cliffords(), {}, "stabilizer"),
        (measured(brickwork(70, 4, DAMPING)), {"shots": 20}, "trajectory"),
        (brickwork(70, 6, DAMPING), {"observables": z_on(70, 30)}, "heisenberg"),
    ],
)
def test_each_kind_of_job_gets_its_method_and_a_reason(circuit, options, expected):
    found = metadata(circuit, **options)
    assert found["method"] == expected and found["reason"].endswith(".")
    assert "entanglement" not in found
    estimate = NumuBackend().estimate(circuit, **options)
    assert (estimate.method, estimate.reason) == (expected, found["reason"])
    assert set(estimate.methods) == set(METHODS) and all(name in str(estimate) for name in METHODS)
    assert 0 < estimate.methods[expected].seconds < 10


def test_an_estimate_says_why_a_method_cannot_run():
    methods = NumuBackend().estimate(measured(brickwork(70, 2, DAMPING))).methods
    assert "no counts" in methods["heisenberg"].refusal and "fit" in methods["statevector"].refusal
    assert math.isnan(methods["stabilizer"].seconds) and methods["trajectory"].refusal is None


@pytest.mark.parametrize(
    "option", [{"unraveling": "numu"}, {"entanglement_samples": 2}, {"trajectories": 5}]
)
def test_a_named_option_narrows_the_choice(option):
    found = metadata(measured(brickwork(6, 12, DAMPING)), **option)
    assert found["method"] in ("trajectory", "statevector")
    assert found["unraveling"] == option.get("unraveling", found["unraveling"])
    assert found["trajectories"] == option.get("trajectories", 1024)
    assert ("entanglement" in found) == ("entanglement_samples" in option)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*max_bond_dimension")
def test_a_cap_that_may_bind_and_the_memory_limit_are_kept():
    circuit = measured(brickwork(12, 10, None))
    assert metadata(circuit, max_bond_dimension=4)["max_bond_dimension"] == 4
    noisy = measured(brickwork(10, 20, DAMPING))
    assert metadata(noisy, shots=20000)["method"] == "density_matrix"
    assert metadata(noisy, shots=20000, max_memory_mb=7)["method"] != "density_matrix"


def test_structure_that_no_forecast_sees_is_found_by_a_trial():
    circuit = QuantumCircuit(26)
    circuit.t(range(26))
    for a in range(26):
        circuit.h(a)
        for b in range(a + 1, 26):
            circuit.cp(0.3, b, a)
    assert metadata(measured(circuit))["method"] in ("trajectory", "mpdo")


def for_a_device(circuit):
    return transpile(measured(circuit), basis_gates=["cx", "rz", "sx", "x"], optimization_level=1)


@pytest.mark.slow
def test_a_shallow_lattice_reuses_qubits_even_if_one_state_could_serve_all_shots():
    circuit = QuantumCircuit(64)
    circuit.h(circuit.qubits)
    for pair in sorted(real_jobs.square(8, 8)):
        circuit.rzz(0.8, *pair)
    circuit.rx(0.7, circuit.qubits)
    assert metadata(for_a_device(circuit), shots=30)["max_bond_dimension"] <= 32  # 256 if whole


@pytest.mark.slow
def test_an_mps_that_could_reuse_qubits_but_stays_whole_is_judged_whole(monkeypatch):
    monkeypatch.setitem(sys.modules, "clifft", None)  # or `near_clifford` would win
    circuit = QuantumCircuit(25)
    for seed, pair in enumerate(real_jobs.in_layers(real_jobs.square(5, 5))):
        circuit.unitary(random_unitary(4, seed=seed), pair)
    assert metadata(for_a_device(circuit), shots=1000)["method"] == "trajectory"


@pytest.mark.slow
def test_small_angles_keep_naive_though_the_forecast_is_long():
    circuit = real_jobs.ising(real_jobs.cubic_graph(40, 1), 4, 0.2, 0.2)
    circuit.rx(0.2, circuit.qubits)
    model = real_jobs.depolarizing(0.02, "cx")
    assert metadata(for_a_device(circuit), shots=40, noise_model=model)["unraveling"] == "naive"


def test_the_free_threshold_loses_far_less_than_sampling_does():
    circuit = measured(brickwork(40, 6, DAMPING))
    free, named = (metadata(circuit, shots=100, **o) for o in ({}, {"truncation_threshold": 1e-12}))
    assert 100 * named["discarded_weight"] < free["discarded_weight"] < 0.1 / 100


def test_the_primitives_choose_unless_an_mps_was_asked_for():
    circuit, term = brickwork(5, 6, DAMPING), z_on(5, 2)

    def methods(**options):
        backend = NumuBackend(**options)
        counts = NumuSampler(backend).run([measured(circuit)]).result()[0]
        values = NumuEstimator(backend).run([(circuit, term)]).result()[0]
        return {each.metadata["simulator_metadata"][0]["method"] for each in (counts, values)}

    assert methods() == methods(unraveling="auto") == {"density_matrix"}
    for named in ("method", "trajectory"), ("unraveling", "naive"), ("trajectories", 9):
        assert methods(**dict([named])) == {"trajectory"}
    assert methods(max_bond_dimension=64) == {"trajectory"}
    value = NumuEstimator().run([(circuit, term)]).result()[0].data.evs
    assert value == pytest.approx(DensityMatrix(circuit).expectation_value(term).real, abs=1e-12)


def test_without_noise_the_default_precision_does_not_loosen_truncation():
    circuit, term = brickwork(30, 6, None), z_on(30, 15)
    free, rough = (
        NumuEstimator().run([(circuit, term)], precision=each).result()[0].data
        for each in (None, 1 / 64)
    )
    exact = NumuEstimator(NumuBackend(method="statevector")).run([(circuit, term)]).result()[0].data
    assert free.stds <= 1e-3 and abs(free.evs - exact.evs) <= 3 * free.stds + 1e-6
    assert abs(rough.evs - exact.evs) <= 3 * rough.stds + 1e-3


def test_each_binding_is_judged_by_its_own_values():
    angle, circuit = Parameter("a"), QuantumCircuit(40)
    circuit.rx(angle, range(40))
    circuit.cz(range(39), range(1, 40))
    result = (
        NumuSampler(seed=1).run([(measured(circuit), [[np.pi], [0.4]])], shots=3000).result()[0]
    )
    assert result.metadata["simulator_metadata"][1]["method"] != "stabilizer"
    assert result.data.meas.get_counts(0) == {"1" * 40: 3000}


@pytest.mark.slow
def test_a_resumed_checkpoint_keeps_the_method_that_wrote_it(tmp_path):
    circuit, path = measured(brickwork(14, 14, DAMPING)), tmp_path / "c"
    options = {"method": "automatic", "shots": 300, "seed_simulator": 1, "checkpoint": path}
    options["max_workers"] = 2  # for several batches, even on one core
    whole = NumuBackend().run(circuit, **options).result()
    path.write_bytes(path.read_bytes()[:-5])  # the last batch is lost
    with (
        pytest.MonkeyPatch.context() as patch
    ):  # at this price, a new search would avoid the method
        patch.setattr(METHODS["statevector"], "prices", Prices(1e15, 0.0, 1.0, 0.0))
        resumed = NumuBackend().run(circuit, **options).result()
    assert 0 < resumed.metadata["resumed_trajectories"] < 300
    assert resumed.get_counts() == whole.get_counts()
    assert resumed.results[0].metadata == whole.results[0].metadata
    with pytest.raises(ValueError, match="named in only one"):
        NumuBackend(truncation_threshold=1e-12).run(circuit, **options)


@pytest.mark.slow
def test_a_hopeless_job_is_refused_with_what_would_help():
    circuit = measured(quantum_volume(60, seed=1))
    with pytest.raises(ValueError, match=r"No method is likely to finish.*max_bond_dimension"):
        metadata(circuit)
    assert NumuBackend().estimate(circuit).method is None


def test_cancelling_ends_a_trial():
    class SetInATrial:
        def is_set(self):
            return any(frame.name == "trial" for frame in traceback.extract_stack())

    experiment = experiment_of(brickwork(60, 60, DAMPING), z_on(60, 30), method="automatic")
    experiment = experiment.with_settings(target_error=1e-6, entanglement_samples=0)
    with planning(Budget(None), SetInATrial()), pytest.raises(Stopped):
        Plan(experiment, Resources(lambda size: size < 2**30))


def test_cancelling_a_job_ends_its_trial(monkeypatch):
    begun, cancelled, endings = threading.Event(), threading.Event(), queue.SimpleQueue()
    trial = HeisenbergProgram.trial

    def endless(program, batch):
        begun.set()
        cancelled.wait()
        try:
            return trial(program, batch._replace(limit=30 * SECOND))
        finally:
            endings.put(sys.exc_info()[0])

    monkeypatch.setattr(HeisenbergProgram, "trial", endless)
    job = NumuEstimator().run([(brickwork(60, 60, DAMPING), z_on(60, 30))], precision=1e-6)
    assert begun.wait(60) and job.cancel()
    cancelled.set()
    assert endings.get(timeout=120) is Stopped


def test_a_long_default_run_is_told_of_automatic():
    with pytest.warns(UserWarning, match="method='automatic'") as caught:
        job = NumuBackend().run(lattice_of_cliffords())
        wait_until(lambda: len(caught))
        job.cancel()
    ghz = QuantumCircuit(200)
    ghz.h(0)
    ghz.cx([0] * 199, range(1, 200))
    with warnings.catch_warnings(action="error"):
        NumuBackend().run(measured(ghz), shots=10).result()


def test_automatic_records_no_entanglement_and_says_how_to_get_it():
    result = (
        NumuBackend(method="automatic", record_angles=False)
        .run(measured(brickwork(4, 2, None)))
        .result()
    )
    with pytest.raises(QiskitError, match="method='trajectory'"):
        result.get_entanglement()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "width"), [("trajectory", 14), ("mpdo", 8)])
def test_an_mps_stops_splitting_and_keeps_its_records(method, width, monkeypatch):
    circuit = brickwork(width, 60, DAMPING if method == "mpdo" else None)
    backend = NumuBackend(method=method, observables=z_on(width, 3), shots=1)
    first = backend.run(circuit)
    dense = first.result()
    monkeypatch.delitem(DENSE_FORMS, method)
    second = backend.run(circuit)
    split = second.result()
    assert [job._outcomes()[0].metadata.is_dense_form for job in (first, second)] == [True, False]
    assert dense.results[0].metadata.keys() == split.results[0].metadata.keys()
    assert dense.results[0].metadata["method"] == method
    assert np.allclose(
        dense.get_entanglement().entropy, split.get_entanglement().entropy, atol=1e-5
    )
    assert np.allclose(*(r.get_expectation_values().mean for r in (dense, split)), atol=1e-5)
    bonds = [result.get_truncation().max_bond_dimension for result in (dense, split)]
    assert bonds[0] == pytest.approx(bonds[1], rel=0.02)
