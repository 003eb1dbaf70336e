"""Every binding of a sweep equals the circuit bound first, at any scale."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.linalg import expm

from qiskit_numu import NumuBackend, depolarizing
from tests.methods.programs import bound, source_of

T = Parameter("t")
ISING = SparsePauliOp(["IZZ", "ZZI", "IIX", "IXI", "XII"])
LABELS = ["ZIIZ", "XYIZ", "IXXI", "YIZX"]
METHODS = pytest.mark.parametrize("method", ["trajectory", "mpdo"])


def swept(circuit, values, labels, **options):
    backend = NumuBackend(truncation_threshold=0, observables=labels, **options)
    result = backend.run(circuit, parameter_binds=[{T: values}]).result()
    return np.array([result.get_expectation_values(k).mean for k in range(len(values))])


def exact(state, labels):
    return [Statevector(state).expectation_value(SparsePauliOp(label)).real for label in labels]


def tilted(width):
    circuit = QuantumCircuit(width)
    circuit.ry(0.5, range(width))
    return circuit


@METHODS
@pytest.mark.parametrize("scale", [1e-9, 1e-5, 1, 1e9])
@pytest.mark.parametrize("constant", [0, 1e9])
def test_an_evolution_depends_on_coefficients_times_time_alone(method, scale, constant):
    circuit = tilted(3)
    hamiltonian = scale * ISING + SparsePauliOp("III", constant)
    circuit.append(PauliEvolutionGate(hamiltonian, T), range(3))
    ((value,),) = swept(circuit, [1 / scale], ["ZIZ"], method=method)
    state = expm(-1j * ISING.to_matrix()) @ Statevector(tilted(3)).data
    assert value == pytest.approx(0.2646, abs=1e-4)
    assert value == pytest.approx(exact(state, ["ZIZ"])[0], abs=1e-9)


@METHODS
@pytest.mark.parametrize("pairs", [[(0, 1), (1, 2), (2, 3)], [(0, 3), (1, 3), (0, 2), (1, 2)]])
@pytest.mark.parametrize(
    ("angle", "values"),
    [
        (1e-9 * T, [0, 1, 1e9, 2.5e9]),
        (1e9 * T, [0, 1e-9, 2.5e-9]),
        (1 / (T - 0.5), [0, 0.499, 2]),
        ((T - 5).log(), [6, 7, 1e9]),
        ((T - 5) ** 0.5, [5, 7]),
        (T - T.abs(), [1, -0.4]),
    ],
    ids=["tiny", "huge", "pole", "log", "root", "zero-if-positive"],
)
def test_expressions_are_evaluated_at_the_given_values_alone(method, pairs, angle, values):
    circuit = tilted(4)
    for pair in pairs:
        circuit.rzz(angle, *pair)
        circuit.rxx(2 * angle, *pair)
        circuit.ry(angle, pair[0])
    expected = [exact(circuit.assign_parameters([value]), LABELS) for value in values]
    seen = swept(circuit, values, LABELS, method=method, qubit_order="fixed")
    np.testing.assert_allclose(seen, expected, atol=1e-9)


def test_tiny_coefficients_are_told_apart():
    circuit = QuantumCircuit(3)
    for qubit in range(3):
        circuit.ry((1e-12 + qubit * 1e-13) * T, qubit)
    (seen,) = swept(circuit, [1e12], ["IIZ", "IZI", "ZII"])
    np.testing.assert_allclose(seen, np.cos([1, 1.1, 1.2]), atol=1e-9)


@pytest.mark.parametrize("angle", [1 / (T - 0.5), (T - 0.5).log(), (T - 1) ** 0.5])
def test_a_binding_at_which_an_angle_is_undefined_is_refused(angle):
    circuit = QuantumCircuit(1)
    circuit.rx(angle, 0)
    with pytest.raises(ValueError, match="of 'rx' is"):
        swept(circuit, [2, 0.5], ["Z"])


@pytest.mark.parametrize("reach", [1, 2])
def test_order_route_and_unraveling_are_those_of_the_bound_circuit(reach):
    circuit = tilted(12)
    for layer in range(12):
        for qubit in range(layer % 2, 12 - reach, 2):
            circuit.rxx(T, qubit, qubit + reach)
            circuit.u(1 + qubit, layer, 0.3, qubit)
            circuit.append(depolarizing(0.2), [qubit])
    sweep = source_of(circuit, truncation_threshold=1e-6)
    for value in (0.0, 1.5):
        alone = source_of(circuit.assign_parameters([value]), truncation_threshold=1e-6)
        first, second = bound(sweep, [value], trajectories=64), bound(alone, trajectories=64)
        assert (first.metadata.unraveling, first.cost) == (second.metadata.unraveling, second.cost)
        np.testing.assert_array_equal(first.steps[:, :4], second.steps[:, :4])


def test_a_neighbour_ansatz_is_compiled_once():
    circuit = efficient_su2(6)
    sweep = source_of(circuit)
    first, second = (bound(sweep, [x] * circuit.num_parameters, trajectories=1) for x in (0, 1))
    assert first.steps is second.steps
