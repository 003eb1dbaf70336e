"""The split's retries, in a process whose LAPACK reports failures on demand."""

import ctypes
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from llvmlite import binding
from scipy.linalg import cython_lapack
from threadpoolctl import threadpool_limits

from tests.linalg.splitting import run_split, with_spectrum

pytestmark = pytest.mark.slow

failing, called, stand_ins = set(), [], []


def replace_routine(name):
    """Link kernels to a stand-in, which runs the routine and may then overwrite its `info`."""
    count = repr(cython_lapack.__pyx_capi__[name]).count("*")
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)
    routine = prototype(binding.address_of_symbol(f"numu_{name}"))

    def stand_in(*arguments):
        routine(*arguments)
        called.append(name)
        if name in failing:
            ctypes.c_int32.from_address(arguments[-1]).value = 1

    stand_ins.append(prototype(stand_in))
    binding.add_symbol(f"numu_{name}", ctypes.cast(stand_ins[-1], ctypes.c_void_p).value)


def replace_routines():
    threadpool_limits(1)
    for name in ("zheevd", "zgesdd", "zgesvd"):
        replace_routine(name)


def split_despite(failures, *arguments):
    failing.clear()
    failing.update(failures)
    called.clear()
    return *run_split(*arguments), called


@pytest.fixture(scope="module")
def split():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), replace_routines) as pool:
        yield lambda *arguments: pool.submit(split_despite, *arguments).result()


def graded(shape):
    return with_spectrum(np.random.default_rng(0), shape, 0.7 ** np.arange(min(shape)))


@pytest.mark.parametrize("shape", [(170, 200), (200, 170)], ids=str)
@pytest.mark.parametrize("count", [0, 1, 2])
def test_a_failed_driver_is_retried_to_the_same_state(split, shape, count):
    matrix, drivers = graded(shape), ["zheevd", "zgesdd", "zgesvd"]
    isometry, remainder, dropped, called = split(drivers[:count], matrix, 1e-3, 6)
    assert called == drivers[: count + 1]
    u, values, vh = np.linalg.svd(matrix)
    np.testing.assert_allclose(isometry.T @ remainder, u[:, :6] * values[:6] @ vh[:6], atol=1e-12)
    assert dropped == pytest.approx(np.sum(values[6:] ** 2))


def test_when_every_driver_fails_there_is_no_rank(split):
    assert len(split(["zheevd", "zgesdd", "zgesvd"], graded((170, 170)), 1e-3)[0]) == 0
