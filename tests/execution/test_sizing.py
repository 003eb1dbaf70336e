from types import SimpleNamespace

from qiskit_numu.execution.sizing import Sizer, batch_seconds
from qiskit_numu.machinery.interface import Cost
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.results.outcome import RunMetadata


def sizer(cost=1e-3, is_large=False, **changes):
    metadata = RunMetadata("trajectory", 1, 0, None, False)._replace(**changes)
    program = SimpleNamespace(metadata=metadata, cost=Cost(cost * SECOND, 2e-6 * SECOND, is_large))
    source = SimpleNamespace(lowered=SimpleNamespace(num_clbits=40, has_counts=True))
    return Sizer(program, SimpleNamespace(source=source, shots=1, trajectories=1), None, None)


def test_a_tiny_job_is_one_batch_and_a_cheap_one_is_one_for_each_worker():
    assert sizer(cost=1e-6).size(1024, 0, 4) == 1024
    cheap = sizer(cost=1e-4)
    assert [cheap.size(1000 - 250 * k, 250 * k, 4) for k in range(4)] == [250] * 4


def test_a_far_too_high_cost_is_forgotten_after_one_batch():
    probed = sizer(cost=1e9)
    assert probed.size(10**6, 0, 2) == 1
    probed.measure(1, 1 / 512)
    assert probed.size(10**6, 0, 2) == 512
    assert probed.size(100, 0, 2) == 50


def test_slow_trajectories_are_batched_only_if_they_share_their_history():
    shared, separate = sizer(cost=100), sizer(cost=100)
    for each, pair in ((shared, 10.1), (separate, 20.0)):
        each.measure(1, 10.0)
        assert each.size(1000, 0, 2) == 2
        each.measure(2, pair)
    assert shared.size(1000, 0, 2) > 8
    assert separate.size(1000, 0, 2) == 1


def test_a_thousand_workers_get_longer_batches():
    timed = sizer(cost=0.25)
    assert timed.size(10**8, 0, 1000, batch_seconds(1000)) == 8
    timed.measure(8, 2.0)
    assert timed.size(10**8, 0, 1000, batch_seconds(1000)) == 80


def test_a_dear_state_is_evolved_once():
    assert sizer(deterministic=True, cost=1e-3).size(5000, 0, 2) == 2500
    assert sizer(deterministic=True, cost=5).size(5000, 0, 2) == 5000
    assert sizer(deterministic=True, cost=1e-3, is_large=True).size(5000, 0, 2) == 5000
    assert sizer(follows_all_branches=True, cost=5).size(5000, 0, 2) == 5000


def test_many_observables_keep_batches_small():
    size = sizer(cost=1e-9, num_snapshots=100, num_observables=1000).size(10**6, 0, 1)
    assert 1 <= size * 100 * 1000 * 8 < 64 * 2**20
