"""A buffer that is too short is an error, also when bounds are not checked."""

import numpy as np
import pytest

from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import FloatBuffer, Struct, take
from tests.jit.calling import call


class Holder(Struct):
    buffer: FloatBuffer


@kernel
def fill(holder, start, count):
    array = take(holder.buffer[start:], count)
    for k in range(count):
        array[k] = 1.0


@pytest.mark.parametrize(("start", "count"), [(0, 6), (2, 4), (6, 1), (-1, 1), (0, -1)])
def test_taking_more_than_there_is_raises_before_anything_is_written(start, count):
    memory = np.zeros(20)
    holder = Holder(buffer=memory[5:10])
    with pytest.raises(IndexError, match="too little working memory"):
        call(fill, holder, start, count)
    assert not memory.any()
    call(fill, holder, 2, 3)
    assert np.flatnonzero(memory).tolist() == [7, 8, 9]
