"""Numbers at the edge of their range give the right value, or a refusal that names them."""

from importlib.util import find_spec

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Parameter, PowerModifier, library
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import noise

from qiskit_numu import NumuBackend, NumuEstimator, depolarizing
from qiskit_numu.methods.registry import METHODS

ALL = [name for name in ["automatic", *METHODS] if name != "near_clifford" or find_spec("clifft")]
ZZ = SparsePauliOp("ZZ")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def noisy_pair(angle=0.3):
    """⟨ZZ⟩ is 0.9."""
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    circuit.append(depolarizing(0.1), [0])
    return circuit


def values(circuit, observables, method, **options):
    job = NumuBackend(method=method, seed_simulator=1).run(
        circuit, observables=observables, **options
    )
    return job.result().get_expectation_values()


@pytest.mark.parametrize("method", ALL)
def test_observables_that_are_zero_or_constant(method):
    circuit = noisy_pair(np.pi / 2 if method == "stabilizer" else 0.3)
    found = values(circuit, [0 * ZZ, SparsePauliOp("XX") - SparsePauliOp("XX")], method)
    assert found.mean.tolist() == found.stderr.tolist() == [0, 0]
    assert values(circuit, "II", method).mean.tolist() == [1]


@pytest.mark.filterwarnings("ignore:.*truncation error")
@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("size", [1e-200, 1e100])
def test_the_smallest_and_the_largest_coefficients(method, size):
    found = values(noisy_pair(np.pi / 2 if method == "stabilizer" else 0.3), size * ZZ, method)
    assert found.mean[0] / size == pytest.approx(0.9, abs=0.06) and found.stderr[0] < 0.02 * size


def test_a_coefficient_whose_square_overflows_is_refused():
    with pytest.raises(ValueError, match=r"Observable 0 .* limit of 1e\+100"):
        NumuBackend().run(noisy_pair(), observables=1e200 * ZZ)
    with pytest.raises(ValueError, match=r"Observable 0 .* limit of 1e\+100"):
        NumuEstimator().run([(noisy_pair(), 1e200 * ZZ)])


OVERFLOWING = {
    "sum": lambda x: library.UGate(x, x, x),
    "expression": lambda x: library.RXGate(10 * x),
    "square": lambda x: library.RVGate(x, x, x),
    "rotation": lambda x: library.PauliEvolutionGate(10 * ZZ, x),
    "evolution": lambda x: library.PauliEvolutionGate(SparsePauliOp(["XX", "ZI"], [10, 10]), x),
}


@pytest.mark.parametrize("kind", OVERFLOWING)
def test_an_angle_that_overflows_is_refused(kind):
    angle, huge = Parameter("a"), 1.7e308
    bound, free = QuantumCircuit(2), QuantumCircuit(2)
    for circuit, gate in (bound, OVERFLOWING[kind](huge)), (free, OVERFLOWING[kind](angle)):
        circuit.append(gate, range(gate.num_qubits))
    with pytest.raises(ValueError, match=r"1e\+100"):
        values(bound, ZZ, "automatic")
    with pytest.raises(ValueError, match=r"1e\+100"):
        values(free, ZZ, "trajectory", parameter_binds=[{angle: [huge]}])


@pytest.mark.parametrize("kind", ["sum", "expression", "rotation", "evolution", "square"])
def test_an_objective_refuses_it_too(kind):
    circuit, gate = QuantumCircuit(2), OVERFLOWING[kind](Parameter("a"))
    circuit.append(gate, range(gate.num_qubits))
    with pytest.raises(ValueError, match=r"1e\+100"):
        NumuEstimator().objective(circuit, "XZ")([1.7e308])


def test_a_power_that_rounding_spoils_is_refused():
    circuit = QuantumCircuit(2)
    circuit.append(AnnotatedOperation(library.RXGate(0.3), PowerModifier(1e17)), [0])
    with pytest.raises(ValueError, match=r"'rx\^1e\+17' is not unitary"):
        NumuBackend().run(circuit)


@pytest.mark.parametrize("method", [name for name in ALL if name != "heisenberg"])
def test_probabilities_that_sum_to_just_over_one(method):
    circuit = QuantumCircuit(1)
    circuit.rz(np.pi / 2 if method == "stabilizer" else 0.3, 0)
    circuit.append(noise.pauli_error([("X", 0.34), ("Y", 0.56), ("Z", 0.1)]), [0])
    circuit.measure_all()
    result = NumuBackend(method=method).run(circuit, shots=10_000, seed_simulator=1).result()
    assert result.get_counts()["1"] == pytest.approx(9000, abs=120)
