"""The MPOs of wide channels: their values, their ranks, and the limits on building them."""

import functools

import numpy as np
import pytest

from qiskit_numu.execution.memory import Budget
from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.machinery.tensors import mpo
from qiskit_numu.threads.stopping import Limits, within
from tests.benchmarks.mpo_costs import all_strings, mixture


@pytest.mark.parametrize("count", [1, 7, 500])
def test_a_pauli_mixture_has_its_eigenvalues_in_any_order(count):
    rng = np.random.default_rng(count)
    channel = mixture(rng.integers(4, size=(count, 4)), rng.random(count)).channel
    order = rng.permutation(4).tolist()
    diagonals = [np.einsum("laar->lar", w) for w in mpo.from_pauli_mixture(channel, order)]
    found = functools.reduce(lambda a, b: np.tensordot(a, b, 1), diagonals).ravel()
    strings, errors = all_strings(4)[:, None, ::-1], channel.paulis[:, order]
    signs = (-1) ** ((strings != errors) & (strings > 0) & (errors > 0)).sum(axis=2)
    assert found == pytest.approx(signs @ channel.probabilities, abs=1e-12)


def test_wide_depolarizing_has_rank_two_and_needs_little_memory():
    with within(Limits(require=Budget(30).require)):
        tensors = mpo.from_pauli_mixture(mixture(all_strings(8)).channel, tuple(range(8)))
    assert max(map(len, tensors)) == 2


def test_building_keeps_to_the_limits():
    def stop():
        raise InterruptedError

    rng = np.random.default_rng(0)
    channel, terms = mixture(rng.integers(4, size=(3000, 30))).channel, rng.random((40, 5, 2, 2))
    for build in (
        lambda: mpo.from_pauli_mixture(channel, range(30)),
        lambda: mpo.doubled(mpo.from_terms(terms, range(5))),
    ):
        with within(Limits(require=Budget(20).require)), pytest.raises(MemoryError):
            build()
        with within(Limits(check=stop)), pytest.raises(InterruptedError):
            build()


def test_the_work_is_known_beforehand():
    def work(letters, dim=4, repeats=1):
        return mpo.building_work(LoweredCircuit(30, 0, 0, [mixture(letters)] * repeats), dim)

    scattered = np.random.default_rng(0).integers(4, size=(3000, 30))
    assert work(scattered) == work(scattered, repeats=5) > 1e10
    assert max(work(all_strings(8)), work(np.eye(30)), work(scattered, dim=2)) < 2e8
    assert work(all_strings(2)) == 0
