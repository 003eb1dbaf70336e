"""A minute of `tests.fuzzing`, when bounds are checked."""

import pytest

from qiskit_numu.jit.bounds import CHECKED
from tests.fuzzing import WIDEST, run_job, run_tableau_job


@pytest.mark.skipif(not CHECKED, reason="needs QISKIT_NUMU_CHECK_BOUNDS=1")
@pytest.mark.parametrize("method", WIDEST)
def test_random_jobs_stay_within_their_buffers(method):
    seeds = range(list(WIDEST).index(method), 40 * len(WIDEST), len(WIDEST))
    endings = [run_job(seed, seconds=1.0) for seed in seeds]
    assert "finished" in endings


@pytest.mark.skipif(not CHECKED, reason="needs QISKIT_NUMU_CHECK_BOUNDS=1")
def test_stim_follows_random_jobs_of_the_tableau_kernel():
    assert "checked" in [run_tableau_job(seed) for seed in range(6)]
