import importlib

import numpy as np
import pytest
from qiskit.quantum_info import (
    DensityMatrix,
    Statevector,
    entanglement_of_formation,
    entropy,
    partial_trace,
)

from qiskit_numu import amplitude_damping

pytest.importorskip("matplotlib")
command = importlib.import_module("tests.benchmarks.reproduction.__main__")
two_qubits = importlib.import_module("tests.benchmarks.reproduction.two_qubits")


def test_the_two_qubit_formulas_agree_with_qiskit():
    states, channel = two_qubits.random_states(5, np.random.default_rng(1)), amplitude_damping(0.3)
    kraus, pairs = np.array(channel.data), two_qubits.Pairs(states)
    mixed = np.tensordot([[0.6, 0.8j], [0.8j, 0.6]], kraus, 1)
    found = zip(states, pairs.formation(kraus), pairs.after(mixed)[0], strict=True)
    for state, formation, mean in found:
        after = DensityMatrix(state.ravel()).evolve(channel, [1])
        assert formation == pytest.approx(entanglement_of_formation(after), abs=1e-6)
        branches = [(np.linalg.norm(f @ state), (f @ state).ravel()) for f in mixed]
        parts = [n**2 * entropy(partial_trace(Statevector(v / n), [0])) for n, v in branches]
        assert mean == pytest.approx(sum(parts))


@pytest.mark.slow
def test_a_smoke_run_prints_a_table_and_resumes_to_the_same(tmp_path, capsys):
    arguments = ["--quick", "--output", str(tmp_path), "angles"]
    command.main(arguments)
    table = capsys.readouterr().out
    assert [line.count("|") for line in table.splitlines()] == [4] * 4
    assert (tmp_path / "quick" / "reproduction-angles.png").read_bytes().startswith(b"\x89PNG")
    command.main(arguments)
    assert capsys.readouterr().out == table
