import gc
import pickle
import re
import sys
import threading
import tracemalloc

import psutil
import pytest
from qiskit import QuantumCircuit

from qiskit_numu import NumuBackend
from qiskit_numu.execution.memory import MB, Budget, Crowded
from tests.execution.helpers import Recording, contents, entangling, noisy, output_of, start


@pytest.mark.parametrize("remote", [False, True])
def test_the_refusal_names_the_bond_and_the_way_out(remote):
    with Recording() as executor:
        job = NumuBackend(max_memory_mb=8, executor=executor if remote else None).run(entangling())
        with pytest.raises(MemoryError, match=r"bond dimension \d+") as refusal:
            job.result()
    for option in ("max_memory_mb", "max_bond_dimension", "truncation_threshold"):
        assert option in str(refusal.value)


def test_real_bonds_count_and_not_the_worst_case():
    circuit = QuantumCircuit(60)
    for layer in range(40):
        for qubit in range(layer % 2, 59, 2):
            circuit.rxx(0.001, qubit, qubit + 1)
    circuit.measure_all()
    result = NumuBackend(max_memory_mb=16).run(circuit, shots=50).result()
    assert result.get_counts().shots() == 50


def test_near_the_limit_fewer_workers_give_the_same_result():
    call = {"circuit": noisy(12, 14, 0.02), "shots": 16, "observables": "Z" * 12}
    call |= {"max_workers": 4, "entanglement_samples": 1}
    expected = contents(start(unraveling="numu", **call).result())
    limit, results = 64.0, []
    with pytest.raises(MemoryError, match="bond dimension"):
        while limit > 1e-3:
            results.append(contents(start(unraveling="numu", max_memory_mb=limit, **call).result()))
            limit /= 2
    assert results and all(result == expected for result in results)
    with pytest.raises(MemoryError):  # so it was not the number of workers that failed
        start(unraveling="numu", max_memory_mb=limit, **call | {"max_workers": 1}).result()


def test_a_budget_tells_too_many_from_too_large():
    budget = Budget(10)
    budget.reserve("first", 6 * MB)
    with pytest.raises(Crowded):
        budget.reserve("second", 6 * MB)
    budget.release("first")
    budget.reserve("second", 6 * MB)
    with pytest.raises(MemoryError, match="would take 11 MB"):
        budget.reserve("second", 11 * MB)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space cap")
def test_the_default_limit_respects_an_address_space_cap():
    script = """
        import psutil, resource
        backend = NumuBackend(max_workers=1)
        backend.run(entangling(14, 14), shots=1).result()
        cap = psutil.Process().memory_info().vms + 100 * 2**20
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        try:
            backend.run(entangling(100, 30), shots=1).result()
        except MemoryError as error:
            print(error)
        print(backend.run(noisy(), shots=7).result().get_counts().shots())
    """
    refusal, afterwards = output_of(script).splitlines()
    assert re.search(r"bond dimension \d+.*max_bond_dimension", refusal)
    assert afterwards == "7"


def test_the_copies_of_a_budget_in_one_process_are_one_budget():
    message, other_job = (
        pickle.dumps(Budget(10)),
        pickle.dumps(Budget(10)),
    )  # the originals are gone
    first, second, other = map(pickle.loads, (message, message, other_job))
    first.reserve("first", 6 * MB)
    other.reserve("other", 6 * MB)
    with pytest.raises(Crowded):
        second.reserve("second", 6 * MB)


def note_reservations():
    """Have a worker note, after each reservation, what all its tasks hold together."""
    held, reserve, release = {}, Budget.reserve, Budget.release
    Budget.totals = [0]

    def noting_reserve(budget, holder, size):
        held.pop(holder, None)
        reserve(budget, holder, size)
        held[holder] = size
        Budget.totals.append(sum(held.copy().values()))

    def noting_release(budget, holder):
        held.pop(holder, None)
        release(budget, holder)

    Budget.reserve, Budget.release = noting_reserve, noting_release


@pytest.mark.slow
def test_the_threads_of_a_dask_worker_share_the_limit():
    distributed = pytest.importorskip("distributed")
    call = {"circuit": noisy(14, 24, 0.02), "shots": 12, "observables": "Z" * 14}
    call |= {"unraveling": "numu", "entanglement_samples": 1, "max_memory_mb": 16}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=4, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(note_reservations)
        result = start(executor=client.get_executor(), **call).result(240)
        (most,) = client.run(lambda: max(Budget.totals)).values()
    assert 8 * MB < most <= 16 * MB
    assert contents(result) == contents(start(**call).result())


def test_absurd_requests_are_refused():
    with pytest.raises(MemoryError, match=r"10,000,000,000 shots.*memory=False"):
        start(shots=10**10, max_memory_mb=10**4)
    with pytest.raises(MemoryError, match="more trajectories"):
        start(shots=10**10, max_memory_mb=10**4, trajectories=1, memory=False).result()
    with pytest.raises(ValueError, match="limit"):
        start(shots=10**12)


def test_a_save_that_would_not_fit_is_refused_by_run():
    pytest.importorskip("qiskit_aer")
    circuit = QuantumCircuit(22)
    circuit.save_statevector()
    with pytest.raises(ValueError, match="max_memory_mb=50"):
        NumuBackend(max_memory_mb=50).run(circuit)
    with pytest.raises(ValueError, match="together"):
        NumuBackend(max_memory_mb=500).run([circuit] * 10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["trajectory", "mpdo", "heisenberg"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_batch_frees_its_buffers_without_the_cycle_collector(method):
    backend = NumuBackend(method=method, shots=2, max_bond_dimension=48, observables="Z" * 14)
    circuit = entangling(14, 12)
    backend.run(circuit).result()  # loads the kernels
    gc.disable()
    tracemalloc.start()
    try:
        backend.run(circuit).result()
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < peak / 4


@pytest.mark.slow
def test_memory_stays_flat_over_a_thousand_runs():
    backend, circuit = NumuBackend(shots=64, observables="ZZ", memory=True), noisy(2, 1)

    def footprint(runs):
        for _ in range(runs):
            backend.run(circuit).result()
        gc.collect()
        return (
            sys.getallocatedblocks(),
            psutil.Process().memory_info().rss,
            threading.active_count(),
        )

    before, after = footprint(200), footprint(1000)
    assert after[0] - before[0] < 900  # fewer than one object for each run
    assert after[1] - before[1] < 8 * MB
    assert after[2] - before[2] <= 4
