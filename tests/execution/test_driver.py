"""The same seed gives the same result wherever the batches run."""

import multiprocessing
import os
import signal
import tempfile
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from threadpoolctl import threadpool_info, threadpool_limits

from qiskit_numu import NumuBackend, NumuEstimator
from qiskit_numu.execution.executors import Width
from qiskit_numu.linalg import blas
from qiskit_numu.threads.pool import usable_cores
from tests.execution.helpers import Recording, Slow, contents, finished, noisy, start, wait_until


def seeded_counts(backend):
    return backend.run(noisy(), shots=200, seed_simulator=1).result().get_counts()


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.slow
@pytest.mark.parametrize("unraveling", ["auto", "naive", "numu"])
@pytest.mark.parametrize("trajectories", [None, 37])
def test_the_number_of_workers_changes_nothing(unraveling, trajectories):
    options = {
        "shots": 3000,
        "trajectories": trajectories,
        "unraveling": unraveling,
        "snapshots": "layers",
        "record_angles": True,
        "truncation_threshold": 1e-3,
    }
    alone = contents(start(max_workers=1, **options).result())
    assert contents(start(max_workers=5, **options).result()) == alone
    with Recording(16) as executor:
        assert contents(start(executor=executor, **options).result()) == alone


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_process_pools(method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    circuits, backend = [noisy(), noisy(depth=2)], NumuBackend()
    local, counts = contents(start(circuits, shots=2000).result()), seeded_counts(backend)
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as executor:
        assert contents(start(circuits, shots=2000, executor=executor).result(240)) == local
        assert executor.submit(seeded_counts, backend).result(240) == counts


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_dask_with_a_worker_killed_midway():
    distributed = pytest.importorskip("distributed")
    local = contents(start(shots=300, unraveling=Slow()).result())
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert Width(client.get_executor(), None).workers == 2
        victim = next(iter(client.run(os.getpid).values()))
        job = start(shots=300, unraveling=Slow.by(0.001), executor=client.get_executor())
        wait_until(lambda: finished(job) > 2)
        os.kill(victim, signal.SIGKILL)
        assert job.running()
        assert contents(job.result(240)) == local


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_cancelling_frees_the_processes_of_a_pool(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    expected = contents(start(unraveling=Slow()).result())
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        job = start(noisy(depth=200), shots=2, unraveling=Slow.by(0.05), executor=executor)
        with pytest.raises(TimeoutError):
            job.result(1)
        job.cancel()
        assert executor.submit(abs, -1).result(20) == 1  # the two trajectories take a minute

        job = start(unraveling=Slow.by(0.0005), executor=executor)
        wait_until(lambda: finished(job))
        for stop_file in tmp_path.iterdir():  # as a cleaner of temporary files might
            stop_file.unlink()
        assert contents(job.result()) == expected


class Flaky(Executor):
    """Runs tasks on the spot, but loses those whose numbers it is given."""

    def __init__(self, lost, error=ConnectionError):
        self.lost, self.error, self.submitted = lost, error, 0

    def submit(self, function, *arguments):
        future = Future()
        if self.submitted in self.lost:
            future.set_exception(self.error("lost"))
        else:
            future.set_result(function(*arguments))
        self.submitted += 1
        return future


def test_a_lost_batch_is_run_again():
    result = start(executor=Flaky({0, 2}), unraveling=Slow()).result()
    assert contents(result) == contents(start(unraveling=Slow()).result())


@pytest.mark.parametrize("error", [ConnectionError, BrokenExecutor])
def test_an_executor_that_keeps_failing_ends_the_job_and_keeps_what_finished(error):
    job = start(executor=Flaky(range(1, 1000), error), unraveling=Slow())
    with pytest.raises(error, match="lost"):
        job.result()
    assert finished(job) == 1


def test_small_experiments_travel_together():
    angle = Parameter("angle")
    circuit = QuantumCircuit(3)
    circuit.rx(angle, 0)
    circuit.measure_all()
    binds = [{angle: np.linspace(0, 3, 200)}]
    with Recording() as executor:
        result = start(circuit, parameter_binds=binds, executor=executor).result()
    assert len(executor.tasks) < 30
    assert contents(result) == contents(start(circuit, parameter_binds=binds).result())


def test_an_executor_wider_than_this_machine_is_filled():
    with Recording(40) as executor:
        job = start(shots=40, unraveling=Slow.by(0.02), executor=executor)
        job.result()
    assert [len(task) for task in executor.tasks] == [1] * 40


def test_an_executor_of_unknown_width_counts_as_this_machine_unless_max_workers_is_given():
    assert Width(Executor(), None).tasks == 2 * usable_cores()
    assert Width(Executor(), 300).tasks == 300


def test_an_estimate_grows_alike_everywhere(tmp_path):
    def estimate(**options):
        backend = NumuBackend(seed_simulator=2, **options)
        pubs = [(noisy(measure=False), "IIZ")]
        data = NumuEstimator(backend).run(pubs, precision=0.004).result()[0].data
        return float(data.evs), float(data.stds)

    expected = estimate(max_workers=1)
    assert estimate(max_workers=3, checkpoint=tmp_path / "run") == expected
    with Recording() as executor:
        assert estimate(executor=executor, checkpoint=tmp_path / "run") == expected
    assert not executor.tasks


def test_blas_has_one_thread_in_workers_and_its_own_number_afterwards():
    seen = set()

    class Spy(Slow):
        def mixing(self, kraus, rho):
            seen.update(library.get_num_threads() for library in blas.libraries())
            return super().mixing(kraus, rho)

    blas.libraries()
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        for job in [start(unraveling=Spy(), shots=8) for _ in range(2)]:
            job.result()
        assert seen <= {1}
        assert blas_threads() == before
