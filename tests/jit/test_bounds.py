"""With the switch on, each kind of access reaches the end of its buffer, and no further."""

import inspect
import os
import subprocess
import sys

import numpy as np
import pytest

from qiskit_numu.jit.bounds import CHECKED
from qiskit_numu.jit.kernels import entry, kernel
from qiskit_numu.jit.simd import load, simd_sum, simd_zeros, store
from qiskit_numu.jit.structs import (
    Floats,
    Struct,
    as_bytes,
    call_entry,
    copy,
    local_floats,
)
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.workspace import Meter, Workspace
from tests.jit.calling import call

checked = pytest.mark.skipif(not CHECKED, reason="needs QISKIT_NUMU_CHECK_BOUNDS=1")
PLAIN = ord("N")


class Box(Struct):
    short: Floats  # 5 elements
    long: Floats
    rows: Meter  # 5 of them
    count: int


def make_box():
    return Box(short=np.zeros(50)[10:15], long=np.zeros(50), rows=Meter.table(5))


@kernel
def access(box, way, n):
    """Use the first n elements of a buffer of 5, or the last of those."""
    short, long = box.short, box.long
    if way == 0:
        long[0] = short[n - 1]
    elif way == 1:
        short[2:][n - 3] = 1.0
    elif way == 2:
        short[5 - n] = 1.0
    elif way == 3:
        box.rows[n - 1].work = 1.0
    elif way == 4:
        copy(short, long, n)
    elif way == 5:
        copy(as_bytes(long), as_bytes(short), 35 + n)
    elif way == 6:
        copy(box.rows[3], box.rows, n - 3)
    elif way == 7:
        long[0] = simd_sum(load(short, 3, n - 3)) + simd_sum(load(short, 99, -1))
    elif way == 8:
        store(short, 3, n - 3, simd_zeros(short))
    elif way == 9:
        local_floats(5)[n - 1] = 1.0
    elif way == 10:
        lapack.gemm(PLAIN, PLAIN, n, 1, 1, 1.0, long, n, long, 1, 0.0, short, n)
    elif way == 11:
        lapack.geqrt(1, n, 1, long, 1, long[9:], 1, short)
    else:
        box.long = short[1:]
        box.long[n - 2] = 1.0


@checked
@pytest.mark.parametrize("way", range(13))
def test_one_element_too_many_is_an_error_that_names_the_line(way):
    call(access, make_box(), way, 5)
    lines, first = inspect.getsourcelines(access.py_func)
    line = first + 5 + 2 * way + (way == 12)
    assert line < first + len(lines)
    box = make_box()
    with pytest.raises(IndexError, match=rf"test_bounds\.access, line {line}\."):
        call(access, box, way, 6)
    assert not box.short.base.any()


@checked
def test_a_field_that_was_never_set_has_no_room():
    with pytest.raises(IndexError):
        call(access, Box(), 0, 1)


def inner_entry(box, meter):
    box.short[box.count] = 1.0
    return 17


@kernel
def call_inner(address, box):
    return call_entry(address, box, box.rows)


@checked
def test_an_error_passes_through_the_call_of_an_entry():
    address, box = entry(inner_entry, Box.numba_type(), Meter.numba_type()).address, make_box()
    assert call(call_inner, address, box) == 17
    box.count = 5
    with pytest.raises(IndexError, match="inner_entry"):
        call(call_inner, address, box)


def test_the_buffers_of_a_workspace_do_not_overlap():
    space = Workspace()
    space.resize(100, complex)
    names = ["isometry", "operand", "basis", "factor", "panels", "panel_sums", "scalars"]
    buffers = [getattr(space, name) for name in names]
    assert sum(np.shares_memory(a, b) for a in buffers for b in buffers) == len(buffers)


@pytest.mark.slow
@pytest.mark.skipif(CHECKED, reason="the tests above run in this process")
def test_the_switch_turns_the_checks_on():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    environment = os.environ | {"QISKIT_NUMU_CHECK_BOUNDS": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and " 1 skipped" in done.stdout, done.stdout
