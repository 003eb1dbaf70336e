"""What the compiler saves, read off the programs that it makes."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Statevector, random_unitary

from qiskit_numu import NumuBackend, amplitude_damping, depolarizing, phase_flip
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.unravelings.unravel import DRAW_KRAUS
from tests.acceptance.test_agreement import all_paulis, exact_values
from tests.benchmarks import workloads
from tests.methods.programs import compiled


def count(program, code, width=None):
    steps = program.steps[program.steps[:, 0] == code]
    return len(steps) if width is None else int(np.sum(steps[:, 2] == width))


def test_gates_and_noise_on_one_pair_share_a_split():
    circuit = QuantumCircuit(2)
    for _ in range(5):
        circuit.h(0)
        circuit.cx(0, 1)
        circuit.cx(1, 0)
        circuit.append(amplitude_damping(0.1), [1])
    program = compiled(circuit, unraveling="numu")
    assert count(program, codes.FOCUS, width=2) == 1
    assert count(program, codes.GATE) == count(program, DRAW_KRAUS) == 5


def test_layers_are_swept_to_and_fro():
    steps = compiled(workloads.brickwork(40, 10, phase_flip(0.1)), unraveling="numu").steps
    sites = steps[steps[:, 0] == codes.FOCUS, 1]
    assert abs(np.diff(sites)).sum() <= 10 * 40


def test_a_scrambled_line_is_put_straight():
    line = np.random.default_rng(0).permutation(30).tolist()
    circuit = QuantumCircuit(30)
    for k in range(29):
        circuit.rxx(0.3, line[k], line[k + 1])
    program = compiled(circuit)
    assert program.metadata.qubit_order[0].tolist() in (line, line[::-1])
    assert (count(program, codes.GATE), count(program, codes.MPO)) == (29, 0)
    assert compiled(circuit, qubit_order="fixed").metadata.qubit_order[0].tolist() == sorted(line)


def test_neighbour_gates_are_never_reordered():
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.swap(0, 1)
    circuit.cx(1, 2)
    assert compiled(circuit).metadata.qubit_order.tolist() == [[0, 1, 2, 3]]


def test_each_way_of_routing_is_taken_where_it_is_cheaper():
    star, grid = QuantumCircuit(12), QuantumCircuit(24)
    for target in range(1, 12):
        star.crx(0.3, 0, target)
    rows = [(q, q + 1) for q in range(24) if q % 8 < 7]
    for pair in 3 * (rows + [(q, q + 8) for q in range(16)]):
        grid.rx(0.5, pair)
        grid.rzz(0.4, *pair)
    assert count(compiled(star), codes.MPO) == 0
    assert count(compiled(grid), codes.MPO) > 0


def test_idle_qubits_get_no_site():
    circuit = QuantumCircuit(5000, 5000)
    circuit.h(7)
    circuit.cx(7, 4321)
    circuit.measure(range(5000), range(5000))
    assert compiled(circuit).active == (7, 4321)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["trajectory", "mpdo"])
def test_a_sweep_with_distant_gates_at_special_parameter_values(method):
    angles, circuit = ParameterVector("a", 3), QuantumCircuit(4)
    circuit.h(range(4))
    for a, b in [(0, 1), (1, 2), (2, 3), (0, 3), (0, 2), (1, 3)]:
        circuit.rzz(angles[0], a, b)
        circuit.ry(angles[1], a)
    for _ in range(600):  # more than nested bindings could take
        circuit.rx(angles[2], 1)
    points, labels = np.array([[0, 0, 0], [np.pi, 0.2, 0.01], [0.4, 1.0, 2.0]]), all_paulis(4)
    binds = [dict(zip(angles, points.T, strict=True))]
    backend = NumuBackend(method=method, qubit_order="fixed", truncation_threshold=0)
    result = backend.run(circuit, parameter_binds=binds, observables=labels).result()
    for k, point in enumerate(points):
        exact = exact_values(Statevector(circuit.assign_parameters(point)), labels)
        np.testing.assert_allclose(result.get_expectation_values(k).mean, exact, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "threshold", "expected"),
    [
        (depolarizing(0.001), 1e-12, {"naive"}),
        (depolarizing(0.15), 1e-8, {"rotated", "numu"}),
        (phase_flip(0.1), 1e-12, {"projective"}),
        (amplitude_damping(0.28), 1e-5, {"numu", "lookahead"}),
    ],
)
def test_auto_suits_the_noise(channel, threshold, expected):
    circuit = workloads.brickwork(40, 8 if expected == {"naive"} else 24, channel)
    assert (
        compiled(circuit, trajectories=8, truncation_threshold=threshold).metadata.unraveling
        in expected
    )


def test_auto_notices_a_circuit_that_makes_no_entanglement():
    circuit = QuantumCircuit(20)
    for layer in range(16):
        for qubit in range(layer % 2, 19, 2):
            circuit.swap(qubit, qubit + 1)
            circuit.append(depolarizing(0.3), [qubit])
    assert (
        compiled(circuit, trajectories=1000, truncation_threshold=1e-6).metadata.unraveling
        == "naive"
    )


def test_a_wide_dense_gate_on_scattered_qubits():
    circuit = workloads.brickwork(10, 2, None)
    circuit.unitary(random_unitary(256, seed=1), [9, 0, 3, 2, 7, 5, 1, 8])
    labels = ["XIZIIIYIIZ", "IZZIIXIIII"]
    values = NumuBackend().run(circuit, observables=labels).result().get_expectation_values()
    np.testing.assert_allclose(values.mean, exact_values(Statevector(circuit), labels), atol=1e-6)
    with pytest.raises(ValueError, match="up to 6 qubits"):
        NumuBackend(method="mpdo").run(circuit).result()
