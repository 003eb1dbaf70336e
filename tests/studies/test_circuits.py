import subprocess
import sys

import numpy as np
import pytest

from qiskit_numu import brickwork_circuit


def gates(circuit):
    return np.array([step.operation.to_matrix() for step in circuit if step.name == "unitary"])


def test_layers_alternate_and_end_in_barriers():
    circuit = brickwork_circuit(5, 2, seed=1)
    operands = [[circuit.find_bit(q).index for q in step.qubits] for step in circuit]
    everyone = [0, 1, 2, 3, 4]
    assert operands == [[0, 1], [2, 3], everyone, [1, 2], [3, 4], everyone]


def test_a_shallow_circuit_begins_a_deep_one():
    shallow, deep = gates(brickwork_circuit(6, 3, 7)), gates(brickwork_circuit(6, 9, 7))
    np.testing.assert_array_equal(shallow, deep[: len(shallow)])
    assert not np.allclose(shallow, gates(brickwork_circuit(6, 3, 8)))


def test_gates_have_the_haar_moments():
    matrices = gates(brickwork_circuit(201, 40, seed=1))
    assert np.allclose(matrices @ matrices.conj().transpose(0, 2, 1), np.eye(4))
    traces = np.trace(matrices, axis1=1, axis2=2)
    assert abs(traces.mean()) < 0.05
    assert np.mean(abs(traces) ** 2) == pytest.approx(1, abs=0.06)
    assert np.mean(abs(traces) ** 4) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(("shape", "word"), [((1, 3), "num_qubits"), ((4, -1), "depth")])
def test_bad_sizes(shape, word):
    with pytest.raises(ValueError, match=word):
        brickwork_circuit(*shape)


@pytest.mark.slow
def test_importing_the_studies_loads_nothing_heavy():
    code = "import sys, qiskit_numu.studies; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "pandas", "numba", "qiskit_aer"} & set(loaded)
