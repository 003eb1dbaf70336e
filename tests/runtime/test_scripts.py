"""The sampler, and what scripts do around a primitive: modes, options, jobs and sessions."""

import pickle
import subprocess
import sys
import warnings
from importlib import metadata

import numpy as np
import pytest
import qiskit_ibm_runtime as theirs
from pytest import approx
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import options as older

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip, brickwork_circuit, depolarizing
from qiskit_numu.runtime import Batch, Estimator, EstimatorOptions, Sampler, Session, check_versions
from tests.runtime.cases import device, entangler, estimate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def flipped():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.measure_all()
    return circuit


def slow_job(mode):
    return Sampler(mode).run([brickwork_circuit(40, 12, seed=1).measure_all(False)], shots=10**6)


def slow_backend():
    model = KrausNoiseModel()
    model.add_layer_noise(depolarizing(0.01))
    return NumuBackend(noise_model=model, method="trajectory", max_bond_dimension=8, progress=False)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"twirling": {"enable_gates": True, "enable_measure": True, "num_randomizations": 100}},
        {"dynamical_decoupling": {"enable": True}},
    ],
)
def test_the_sampler_agrees_with_local_mode(options):
    circuit = entangler(Parameter("angle"))
    for name, qubits in {"pair": [2, 0], "lone": [1]}.items():
        circuit.add_register(register := ClassicalRegister(len(qubits), name))
        circuit.measure(qubits, register)
    options = options | {"default_shots": 20_000, "simulator": {"seed_simulator": 1}}
    pubs = [(circuit, [[0.5], [2.5]])]
    ours, local = (k(device(), options).run(pubs).result() for k in (Sampler, theirs.Sampler))
    assert ours.metadata == local.metadata and ours[0].metadata.keys() == local[0].metadata.keys()
    for name, labels in {"pair": [["IZ"], ["ZI"], ["ZZ"]], "lone": ["Z"]}.items():
        mine, other = (each[0].data[name] for each in (ours, local))
        assert (mine.shape, mine.num_shots) == (other.shape, other.num_shots)
        expected = other.expectation_values(labels)
        assert mine.expectation_values(labels) == approx(expected, abs=4 * (2 / 20_000) ** 0.5)


def test_the_sampler_does_not_round_a_swept_delay_as_an_angle():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(Parameter("time"), 0, unit="s")
    circuit.measure_all()
    model = KrausNoiseModel()
    model.add_idle_noise(1e-8, 1e-8)
    job = Sampler(NumuBackend(noise_model=model)).run([(circuit, [[0], [1e-6]])], shots=20)
    assert job.result()[0].data.meas.expectation_values("Z").tolist() == [-1, 1]


def test_shots_come_from_the_pub_then_the_run_then_the_options():
    sampler = Sampler(NumuBackend())

    def shots(pub, **arguments):
        return sampler.run([pub], **arguments).result()[0].data.meas.num_shots

    assert shots(flipped()) == 4096
    sampler.options.default_shots = 30
    assert [shots(flipped()), shots(flipped(), shots=20)] == [30, 20]
    assert shots((flipped(), None, 10), shots=20) == 10
    sampler.options.twirling.enable_measure = True
    assert shots(flipped(), shots=1000) == 1024
    sampler.options.update(twirling={"num_randomizations": 3, "shots_per_randomization": 5})
    assert shots(flipped(), shots=1000) == 15


def test_a_precision_comes_from_the_pub_then_the_run_then_the_options():
    estimator, pub = Estimator(NumuBackend(), {"default_precision": 0.5}), (flipped(), "Z")

    def shots(pub, **arguments):
        return estimator.run([pub], **arguments).result().metadata["shots"]

    assert shots(pub) == 4
    estimator.options.default_shots = 7
    assert [shots(pub), shots(pub, precision=0.25)] == [7, 16]
    assert shots((*pub, None, 0.125), precision=0.25) == 64


def test_a_dynamic_circuit_is_sampled_but_neither_decoupled_nor_estimated():
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    ideal = NumuBackend.from_backend(device(), noise_model=None)
    assert Sampler(ideal).run([circuit], shots=5).result()[0].data.c.get_counts() == {"11": 5}
    with pytest.raises(theirs.IBMInputValueError, match="dynamic circuits"):
        Sampler(ideal, {"dynamical_decoupling": {"enable": True}}).run([circuit])
    with pytest.raises(theirs.IBMInputValueError, match=r"if_else.*NumuEstimator"):
        estimate(ideal, circuit, "ZZ")


def test_every_kind_of_mode_brings_the_devices_noise():
    def value(mode):
        return estimate(mode, entangler(), "ZIZ", resilience_level=0).data.evs

    expected, chip = value(device()), device()
    assert abs(expected - value(NumuBackend())) > 0.05
    aer = AerSimulator(noise_model=NoiseModel.from_backend(chip))
    for mode in (
        NumuBackend.from_backend(chip),
        Session(chip),
        Batch(chip),
        theirs.Batch(chip),
    ):
        assert value(mode) == approx(expected)
    assert expected < value(aer) < expected + 0.03  # it has no durations, so no qubit waits
    with Batch(backend=chip, max_time="5m") as batch:
        estimator = Estimator()
        assert value(None) == approx(expected)
        assert (estimator.mode, estimator.backend(), batch.backend()) == (batch, chip, chip.name)
        assert [batch.session_id, batch.status(), batch.details(), batch.usage()] == [None] * 4
    with pytest.raises(theirs.IBMRuntimeError, match="closed"):
        estimator.run([(entangler(), "ZZZ")])
    for wrong in (None, "ibm_fez"):
        with pytest.raises(ValueError, match="NumuBackend or a device"):
            Estimator(wrong)


def test_a_simulator_brings_the_noise_that_it_has_at_each_run():
    sampler = Sampler(aer := AerSimulator.from_backend(device(), noise_model=None))
    assert sampler.run([flipped()], shots=999).result()[0].data.meas.get_counts() == {"1": 999}
    aer.set_options(noise_model=(model := NoiseModel()))
    model.add_all_qubit_readout_error([[1, 0], [1, 0]])
    assert sampler.run([flipped()], shots=9).result()[0].data.meas.get_counts() == {"0": 9}


@pytest.mark.parametrize(
    ("gate", "operands", "width", "message"),
    [
        ("h", [0], 3, "h on qubits"),
        ("rzz", [0.3, 0, 2], 3, r"rzz on qubits \(0, 2\)"),
        ("rzz", [2.0, 0, 1], 3, "range"),
        ("x", [0], 4, "has 4 qubits"),
    ],
)
def test_what_the_device_would_refuse_is_refused(gate, operands, width, message):
    chip, circuit = device(("rzz", "rz", "sx", "x")), QuantumCircuit(width)
    getattr(circuit, gate)(*operands)
    with pytest.raises(theirs.IBMInputValueError, match=message):
        Estimator(chip).run([(circuit, "Z" * width)])
    with pytest.raises(theirs.IBMInputValueError, match=message):
        Sampler(NumuBackend.from_backend(chip)).run([circuit.measure_all(inplace=False)])


def test_older_options_are_translated():
    old = older.EstimatorOptions(resilience_level=2, seed_estimator=5)
    old.twirling.num_randomizations = 8
    old.resilience.pec.max_overhead = None
    old.resilience.layer_noise_learning.max_layers_to_learn = 3
    new = EstimatorOptions(resilience_level=2, experimental={"learn_noise": True})
    new.update(twirling={"num_randomizations": 8}, simulator={"seed_simulator": 5})
    new.resilience.pec.max_overhead = None
    assert Estimator(NumuBackend(), old).options == new
    assert Sampler(NumuBackend(), older.SamplerOptions(default_shots=9)).options.default_shots == 9


def test_no_option_is_dropped_in_silence():
    backend = NumuBackend()
    with pytest.raises(ValueError, match="resilience_levle"):
        Estimator(backend, {"resilience_levle": 2})
    with pytest.raises(theirs.IBMInputValueError, match=r"simulator\.noise_model"):
        Sampler(backend, older.SamplerOptions(simulator={"noise_model": NoiseModel()}))
    with pytest.raises(theirs.IBMInputValueError, match="meas_type"):
        Sampler(backend, {"execution": {"meas_type": "kerneled"}}).run([flipped()])
    with pytest.raises(theirs.IBMInputValueError, match="dynamical_decoupling needs"):
        estimate(backend, flipped(), "Z", dynamical_decoupling={"enable": True})
    sampler = Sampler(backend, {"experimental": {"a": 1}, "execution": {"stretch_values": True}})
    with pytest.warns(UserWarning, match=r"\['a'\], execution.stretch_values, dry_run") as caught:
        sampler.run([flipped()], dry_run=True).result()
    assert caught[0].filename == __file__


def test_a_seed_repeats_the_twirls_and_the_shots():
    def bits(seed):
        options = {"twirling": {"enable_gates": True}, "simulator": {"seed_simulator": seed}}
        job = Sampler(device(), options).run([entangler().measure_all(False)], shots=200)
        return job.result()[0].data.meas

    assert bits(1) == bits(1) != bits(2)


def test_a_job_has_the_methods_that_scripts_call():
    job = Estimator(device(), {"environment": {"job_tags": ["a"]}}).run([(entangler(), "ZZZ")])
    job.wait_for_final_state()
    assert job.status() == "DONE" and job.done() and job.in_final_state() and not job.errored()
    assert job.result(timeout=1) is job.result() and not job.cancel()
    assert (job.tags, job.error_message(), job.logs(), job.usage()) == (["a"], None, "", 0)
    assert job.backend() is device() and job.job_id() and job.creation_date and job.session_id
    assert "usage" in job.metrics() and len(job.inputs["pubs"]) == 1
    assert pickle.loads(pickle.dumps(job)).result()[0].data.evs == job.result()[0].data.evs


def test_the_runtimes_own_classes_warn_of_aer_unless_their_mode_is_our_session():
    model = KrausNoiseModel()  # which Aer could not read
    model.add_gate_noise(bit_flip(1), "x")
    backend = NumuBackend.from_backend(device(), noise_model=model)
    with pytest.warns(UserWarning, match=r"run Aer in its place.*qiskit_numu\.runtime"):
        theirs.Sampler(backend).run([flipped()]).result()
    with Session(backend), warnings.catch_warnings(action="error"):
        result = theirs.Sampler().run([flipped()], shots=9).result()
    assert result[0].data.meas.get_counts() == {"0": 9}


@pytest.mark.parametrize("found", ["0.52.0", "0.53.0rc1", "1.0"])
def test_another_version_is_refused(found, monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda name: found)
    with pytest.raises(ImportError, match=f"qiskit-ibm-runtime>=0.52.1,<0.53, but {found}"):
        check_versions()


@pytest.mark.slow
def test_the_layer_needs_no_aer():
    program = """
import sys
sys.modules["qiskit_aer"] = None
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_numu.runtime import Estimator
job = Estimator(FakeManilaV2(), {"resilience_level": 2}).run([(QuantumCircuit(1), "Z")])
print(job.result()[0].data.evs)
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert np.isclose(float(printed.stdout), 1)


def test_a_job_times_out_is_cancelled_with_its_session_or_says_why_it_failed():
    job = slow_job(session := Session(slow_backend()))
    for wait in (job.result, job.wait_for_final_state):
        with pytest.raises(theirs.RuntimeJobTimeoutError):
            wait(timeout=0.01)
    session.cancel()
    job.wait_for_final_state()
    assert job.status() == "CANCELLED" and job.cancelled()
    with pytest.raises(theirs.RuntimeInvalidStateError):
        job.result()
    sampling = NumuBackend.from_backend(device(), method="statevector")
    with warnings.catch_warnings(action="ignore"):  # of the time that it would take
        failed = Estimator(sampling).run([(entangler(), "ZZZ")], precision=1e-7)
        failed.wait_for_final_state()
    assert failed.errored() and "trajectories, over the limit" in failed.error_message()
