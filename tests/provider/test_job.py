import signal
import sys
import threading
import warnings
from concurrent.futures import CancelledError

import pytest
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import JobError, JobStatus, JobTimeoutError

from qiskit_numu import NumuBackend, bit_flip
from tests.execution.helpers import (
    Recording,
    Slow,
    contents,
    entangling,
    finished,
    noisy,
    python,
    start,
    wait_until,
)


class Gated(Slow):
    """Holds its first call, or all of them, until it is opened."""

    def __init__(self, only_first=False):
        self.open, self.entered = threading.Event(), threading.Event()
        self.only_first = only_first

    def mixing(self, kraus, rho):
        if not (self.only_first and self.entered.is_set()):
            self.entered.set()
            assert self.open.wait(120)
        return super().mixing(kraus, rho)


def test_run_returns_at_once_and_a_timeout_leaves_the_job_running():
    gate = Gated()
    job = start(unraveling=gate)
    for error in (JobTimeoutError, TimeoutError):
        with pytest.raises(error):
            job.result(timeout=0.01)
    with pytest.raises(JobTimeoutError):
        job.wait_for_final_state(timeout=0.01)
    assert job.status() is JobStatus.RUNNING
    gate.open.set()
    job.wait_for_final_state()
    assert job.done() and not job.cancel() and job.status() is JobStatus.DONE
    assert job.result() is job.result() is job.partial_result()
    assert job.result().job_id == job.job_id()
    with pytest.raises(JobError, match="already"):
        job.submit()


@pytest.mark.slow
def test_a_cancelled_job_keeps_the_first_trajectories_of_the_full_run():
    job = start(shots=5000, unraveling=Slow.by(0.001))
    wait_until(lambda: finished(job) > 2)
    assert job.cancel() and job.cancelled()
    for error in (JobError, CancelledError):
        with pytest.raises(error, match="cancelled"):
            job.result()
    partial = job.partial_result()
    entry = partial.results[0]
    assert partial.status == entry.status == "PARTIAL" and not partial.success
    assert partial.metadata["partial"] and entry.metadata["partial"]
    shorter = start(shots=entry.shots, unraveling=Slow()).result()
    assert partial.get_memory() == shorter.get_memory()
    assert partial.get_expectation_values() == shorter.get_expectation_values()


def test_quick_trajectories_do_not_count_before_a_slow_one():
    gate = Gated(only_first=True)

    class FirstAlone(Recording):
        def submit(self, function, task):
            future = super().submit(function, task)
            assert gate.entered.wait(120)
            return future

    with FirstAlone() as executor:
        job = start(unraveling=gate, executor=executor)
        wait_until(lambda: executor.trajectories == 60)
        partial = job.partial_result()
        gate.open.set()
        assert job.result().results[0].shots == 60
    assert partial.results[0].shots == 0 and partial.get_counts() == {}
    with pytest.raises(QiskitError, match="finished yet"):
        partial.get_expectation_values()


def test_an_error_in_a_worker_is_raised_by_result():
    class Broken(Slow):
        def mixing(self, kraus, rho):
            raise ZeroDivisionError("my bug")

    job = start(unraveling=Broken())
    with pytest.raises(ZeroDivisionError, match="my bug"):
        job.result()
    assert job.status() is JobStatus.ERROR and not job.cancel()


def test_jobs_run_side_by_side():
    backend, gate = NumuBackend(shots=500, observables="ZZZ"), Gated()
    held = backend.run(noisy(), unraveling=gate, shots=4)
    jobs = [backend.run(noisy(), seed_simulator=seed) for seed in range(6)]
    together = [contents(job.result(120)) for job in jobs]
    assert held.running()
    gate.open.set()
    held.result()
    assert together == [contents(backend.run(noisy(), seed_simulator=s).result()) for s in range(6)]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_the_workers_and_a_forgotten_job_does_not_block_exit():
    script = """
        import signal
        from qiskit_numu.execution import run
        signal.signal(signal.SIGINT, signal.default_int_handler)
        backend = NumuBackend(unraveling="numu", max_bond_dimension=64, shots=10**6)
        backend.run(noisy(), shots=1).result()
        job = backend.run(noisy(40, 200, 0.001))
        try:
            print("waiting", flush=True)
            job.result()
        except KeyboardInterrupt:
            wait_until(lambda: not run._active, 20)
            print(job.status().name)
        backend.run(noisy(40, 200, 0.001))
        time.sleep(0.5)
    """
    with python(script) as process:
        try:
            assert process.stdout.readline() == "waiting\n"
            threading.Timer(1, process.send_signal, [signal.SIGINT]).start()
            assert process.communicate(timeout=60)[0] == "CANCELLED\n"
        finally:
            process.kill()
    assert process.returncode == 0


def test_each_experiment_reports_the_seed_that_reproduces_it():
    result = start([noisy()] * 3, seed_simulator=None, unraveling="numu").result()
    assert len({tuple(result.get_memory(index)) for index in range(3)}) == 3
    for entry, expected in zip(result.results, contents(result), strict=True):
        alone = start(seed_simulator=entry.seed_simulator, unraveling="numu").result()
        assert contents(alone) == [expected]


def test_neighbouring_seeds_share_no_shots():
    circuit = QuantumCircuit(50)
    circuit.h(range(50))
    circuit.measure_all()
    jobs = [NumuBackend().run([circuit] * 2, shots=50, seed_simulator=seed) for seed in range(4)]
    assert (
        len({shot for job in jobs for counts in job.result().get_counts() for shot in counts})
        == 400
    )


def test_the_header_is_that_of_the_circuit_when_it_was_run():
    circuit, gate = noisy(), Gated()
    circuit.name, circuit.metadata = "before", {"x": 1}
    job = start(circuit, unraveling=gate)
    circuit.name, circuit.metadata["x"] = "after", 2
    gate.open.set()
    header = job.result().results[0].header
    assert (header["name"], header["metadata"]) == ("before", {"x": 1})


def test_the_cap_warns_once_where_the_result_is_asked_for():
    job = NumuBackend(max_bond_dimension=2).run(entangling(8, 8))
    job.wait_for_final_state()
    with pytest.warns(UserWarning, match="max_bond_dimension=2") as caught:
        job.result()
        job.result()
    assert [warning.filename for warning in caught] == [__file__]


def test_a_threshold_alone_does_not_warn():
    backend = NumuBackend(max_bond_dimension=16, truncation_threshold=0.05)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        truncation = backend.run(entangling(8, 8)).result().get_truncation()
    assert truncation.fidelity_estimate < 0.99


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_cancels_a_short_circuit_that_its_caller_drives(workers):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.append(bit_flip(0.5), [0])
    circuit.measure_all()
    backend = NumuBackend(max_workers=workers, seed_simulator=1)
    counts = backend.run(circuit).result().get_counts()
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        job = backend.run(circuit, shots=10**10)
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        with pytest.raises(KeyboardInterrupt):
            job.result()
    finally:
        signal.signal(signal.SIGALRM, before)
    assert job.status() is JobStatus.CANCELLED
    assert job.partial_result().metadata["partial"]
    assert backend.run(circuit).result().get_counts() == counts
