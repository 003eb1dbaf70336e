"""A job keeps to its limits, ends when it is told to, and fits into the program around it."""

import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2

from qiskit_numu import NumuBackend, NumuSampler, bit_flip
from qiskit_numu.execution import run
from qiskit_numu.methods.stabilizer.channels import pauli_template
from qiskit_numu.noise.forms import PauliMixture


def output_of(script):
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=600)
    assert found.returncode == 0, found.stderr.decode()
    return found.stdout.decode()


def test_a_loop_beside_a_wide_state_is_planned():
    circuit = QuantumCircuit(100, 100)
    circuit.h([0, 1])
    circuit.cx(range(1, 99), range(2, 100))
    circuit.measure(0, 0)
    with circuit.while_loop((0, 1)):
        circuit.h(0)
        circuit.measure(0, 0)
    circuit.measure(range(1, 100), range(1, 100))
    counts = NumuSampler(seed=1).run([circuit], shots=1024).result()[0].data.c.get_counts()
    assert counts.keys() == {"0" * 100, "1" * 99 + "0"} and abs(counts["0" * 100] - 512) < 64


@pytest.mark.parametrize("width", [1, 2, 3])
def test_stim_gets_numbers_that_read_alike_in_every_locale_and_on_every_processor(width):
    paulis = np.array([[0] * width, [1] * width, [3] * width])
    text = pauli_template(PauliMixture(np.array([0.75, 0.25, 1e-17]), paulis))
    assert "25e-2" in text and "." not in text and "e-17" not in text


def test_stim_reads_those_numbers_rightly():
    circuit = QuantumCircuit(60)
    circuit.append(bit_flip(0.25).to_instruction(), [0])
    circuit.measure_all()
    job = NumuBackend(method="stabilizer").run(circuit, shots=40_000, seed_simulator=1)
    assert job.result().get_counts()["0" * 59 + "1"] == pytest.approx(10_000, abs=350)


def test_a_last_layer_outside_the_light_cone_keeps_its_snapshot():
    circuit = QuantumCircuit(2)
    for _ in range(2):
        circuit.ry(0.5, 0)
        circuit.barrier()
    circuit.x(1)
    job = NumuBackend(method="automatic").run(circuit, observables="IZ", snapshots="layers")
    found = job.result().get_expectation_values(by_layer=True).mean
    assert found.ravel() == pytest.approx(np.cos([0.5, 1.0, 1.0]))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="reads the peak of memory")
def test_trials_keep_to_the_memory_limit():
    script = """
from qiskit_numu import NumuBackend
from tests.benchmarks.real_jobs import ising, mean_z, square
from tests.benchmarks.timing import peak_megabytes
backend, z = NumuBackend(max_memory_mb=50), mean_z(36, [[14]])
for method in ("trajectory", "mpdo", "heisenberg"):
    backend.run(ising(square(1, 36), 1, 0.7, 0.6), observables=z, method=method, shots=1).result()
before = peak_megabytes()
backend.estimate(ising(square(6, 6), 8, 0.7, 0.6), observables=z)
print(peak_megabytes() - before)
"""
    assert float(output_of(script)) < 80


@pytest.mark.slow
def test_cancelling_ends_the_compiling_of_a_long_circuit(monkeypatch):
    circuit, ended = QuantumCircuit(20_000), []
    circuit.h(circuit.qubits)
    circuit.t(circuit.qubits)
    circuit.cz(range(19_999), range(1, 20_000))
    circuit.measure_all()
    monkeypatch.setattr(run.Schedule, "open", lambda *_: ended.append("compiled"))
    job = NumuSampler().run([circuit])
    assert job.cancel()
    while job._job._run in run._active:
        time.sleep(0.01)
    assert not ended


@pytest.mark.slow
def test_no_thread_of_a_job_keeps_python_alive():
    script = """
import threading, time
from qiskit_numu import KrausNoiseModel, NumuBackend, amplitude_damping, brickwork_circuit
noise = KrausNoiseModel()
noise.add_layer_noise(amplitude_damping(0.1))
backend = NumuBackend(method="statevector", noise_model=noise, max_workers=2, observables="Z" * 16)
job, deadline = backend.run(brickwork_circuit(16, 30, seed=1), shots=10**6), time.monotonic() + 60
while threading.active_count() < 4 and time.monotonic() < deadline:  # ours, the job's, two workers
    time.sleep(0.01)
assert threading.active_count() >= 4
print(sum(not thread.daemon for thread in threading.enumerate()))
"""
    assert output_of(script).strip() == "1"


def test_a_dead_coupler_is_named():
    device = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=1)
    device.target["cx"][1, 2].error = 1.0
    backend, circuit = NumuBackend.from_backend(device), QuantumCircuit(3)
    circuit.cx(0, 1)
    with warnings.catch_warnings(action="error"):
        backend.run(circuit.measure_all(inplace=False)).result()
    circuit.cx(1, 2)
    circuit.measure_all()
    for start in (backend.run, lambda each: NumuSampler(backend).run([each])):
        with pytest.warns(UserWarning, match=r"cx on \(1, 2\)") as caught:
            start(circuit).result()
        assert [each.filename for each in caught] == [__file__]


def test_equal_generators_repeat_and_a_reused_one_moves_on():
    circuit = QuantumCircuit(8)
    circuit.h(circuit.qubits)
    circuit.measure_all()

    def by_backend(rng):
        return NumuBackend().run(circuit, seed_simulator=rng).result().get_counts()

    def by_sampler(rng):
        return NumuSampler(seed=rng).run([circuit]).result()[0].data.meas.get_counts()

    for counts in (by_backend, by_sampler):
        rng = np.random.default_rng(1)
        assert counts(np.random.default_rng(1)) == counts(rng) != counts(rng)
