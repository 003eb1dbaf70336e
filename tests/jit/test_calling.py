"""The helper that calls one kernel."""

import numpy as np
import pytest

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.linalg.matrices import Matrix, transpose
from qiskit_numu.linalg.workspace import Meter
from tests.jit.calling import call


@kernel
def mingle(meter, flag, pair, counts):
    meter.work += pair[0]
    counts[1] += 1
    return not flag, (2 * pair[1], counts[0]), meter.work


def test_numbers_tuples_and_structs_go_in_and_come_back():
    meter, counts = Meter(work=1.0), np.array([-7, 0], np.int32)
    assert call(mingle, meter, False, (0.5, 1 + 2j), counts) == (True, (2 + 4j, -7), 1.5)
    assert meter.work == 1.5 and counts[1] == 1


@pytest.mark.parametrize("scalar", [float, complex])
def test_arrays_are_written_in_place(scalar):
    matrix, out = np.arange(6, dtype=scalar).reshape(2, 3), np.empty((3, 2), scalar)
    result = call(transpose, out, Matrix(matrix, 2, 3))
    assert (result.rows, result.columns) == (3, 2)
    np.testing.assert_array_equal(out, matrix.T)
