import numpy as np
import pytest
import scipy.linalg
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlModifier,
    Gate,
    Instruction,
    InverseModifier,
    Parameter,
    PowerModifier,
    library,
)
from qiskit.quantum_info import (
    Operator,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    Statevector,
    random_clifford,
    random_statevector,
    random_unitary,
)

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.lowering import lower
from tests.frontend.lowered_reference import distribution_of, state_of, unitary_of


def holding(operation, seed=0):
    """A circuit with the operation on shuffled qubits."""
    circuit = QuantumCircuit(max(operation.num_qubits, 1))
    order = np.random.default_rng(seed).permutation(operation.num_qubits)
    circuit.append(operation, order.tolist())
    return circuit


def composite(angle=0.4):
    circuit = QuantumCircuit(3, global_phase=angle / 2 + 0.1)
    circuit.h(0)
    circuit.crx(angle, 0, 2)
    circuit.cswap(1, 2, 0)
    circuit.rzz(2 * angle, 1, 0)
    return circuit.to_gate()


def unitary(width):
    return library.UnitaryGate(random_unitary(2**width, seed=width))


def annotated(base, *modifiers):
    return AnnotatedOperation(base, list(modifiers))


class MatrixOnly(Gate):
    def __init__(self, angle):
        super().__init__("matrix_only", 1, [angle])

    def __array__(self, dtype=None, copy=None):
        return np.diag([1, np.exp(1j * float(self.params[0]))])


STANDARD = {
    name: gate.base_class(*np.linspace(0.3, 1.9, len(gate.params)))
    for name, gate in library.get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate)
}
OTHERS = {
    "open cx": lambda: library.CXGate(ctrl_state=0),
    "open cu": lambda: library.CUGate(0.1, 0.2, 0.3, 0.4, ctrl_state=0),
    "controlled cu": lambda: library.CUGate(0.1, 0.2, 0.3, 0.4).control(2, annotated=False),
    "mcx": lambda: library.MCXGate(5, ctrl_state=0b01101),
    "mcphase": lambda: library.MCPhaseGate(0.7, 4),
    "mcmt": lambda: library.MCMTGate(library.HGate(), 2, 2, ctrl_state=1),
    "mcswap": lambda: library.SwapGate().control(3, ctrl_state=2, annotated=False),
    "composite": composite,
    "controlled composite": lambda: composite().control(2, ctrl_state=1, annotated=False),
    "controlled phase": lambda: annotated(library.GlobalPhaseGate(0.3), ControlModifier(4, 5)),
    "controlled unitary": lambda: unitary(2).control(2, annotated=False),
    "wide controlled unitary": lambda: annotated(unitary(4), ControlModifier(3, 6)),
    "controlled mcx": lambda: annotated(library.MCXGate(4), ControlModifier(1, 0)),
    "modifiers": lambda: annotated(
        composite(), ControlModifier(1, 0), InverseModifier(), PowerModifier(2), ControlModifier(2)
    ),
    "root": lambda: annotated(library.XGate(), InverseModifier(), PowerModifier(0.5)),
    "root of mcx": lambda: annotated(library.MCXGate(4), PowerModifier(0.5)),
    "negative power": lambda: annotated(library.QFTGate(4), PowerModifier(-3)),
    "unitary": lambda: unitary(5),
    "clifford": lambda: random_clifford(4, seed=1),
    "controlled clifford": lambda: annotated(random_clifford(2, seed=1), ControlModifier(1)),
    "permutation": lambda: library.PermutationGate([2, 4, 3, 0, 1]),
    "diagonal": lambda: library.DiagonalGate(np.exp(1j * np.arange(16))),
    "multiplexer": lambda: library.UCGate([random_unitary(2, seed=k).data for k in range(4)]),
    "pauli": lambda: library.PauliGate("XIYZ"),
    "linear function": lambda: library.LinearFunction([[1, 1, 0], [0, 1, 0], [1, 1, 1]]),
    "state preparation": lambda: library.StatePreparation(random_statevector(16, seed=2)).inverse(),
    "hamiltonian": lambda: library.HamiltonianGate(Pauli("XYZX").to_matrix(), 0.3),
    "matrix only": lambda: MatrixOnly(0.3),
}


@pytest.mark.parametrize("name", [*STANDARD, *OTHERS])
def test_operation_keeps_its_matrix_and_phase(name):
    circuit = holding(STANDARD[name] if name in STANDARD else OTHERS[name]())
    circuit.global_phase = 0.25
    np.testing.assert_allclose(unitary_of(lower(circuit, None)), Operator(circuit).data, atol=1e-7)


HAMILTONIANS = [
    SparsePauliOp("XYZIX"),
    SparsePauliOp(["XXXX", "ZZII", "IYYI", "IIII"], [0.3, -0.5, 0.7, 0.2]),
    SparsePauliOp(["XXIII", "IZZII", "IIYYI", "IZIII"], [0.3, -0.5, 0.7, 0.2]),
    SparseObservable.from_list([("1X0Y", 0.4), ("0Z+r", 0.3), ("IIII", 1.0)]),
    SparseObservable.from_list([("+1", 0.4), ("ZI", 0.3)]),
    SparseObservable("l0"),
]


@pytest.mark.parametrize("hamiltonian", HAMILTONIANS)
def test_evolution_is_exact(hamiltonian):
    time = Parameter("t")
    circuit = QuantumCircuit(hamiltonian.num_qubits)
    circuit.append(library.PauliEvolutionGate(hamiltonian, 2 * time), circuit.qubits)
    if isinstance(hamiltonian, SparseObservable):
        hamiltonian = SparsePauliOp.from_sparse_observable(hamiltonian)
    expected = scipy.linalg.expm(-1.4j * hamiltonian.to_matrix())
    np.testing.assert_allclose(unitary_of(lower(circuit, None), [0.7]), expected, atol=1e-12)
    bound = lower(circuit.assign_parameters([0.7]), None)
    np.testing.assert_allclose(unitary_of(bound), expected, atol=1e-12)


def test_wide_non_commuting_evolution_warns_of_its_trotter_step():
    terms = [(letters, [q, q + 1], 1.0) for q in range(19) for letters in ("XX", "ZY")]
    gate = library.PauliEvolutionGate(SparsePauliOp.from_sparse_list(terms, 20), 0.1)
    (warning,) = lower(holding(gate), None).warnings
    assert "Trotter" in warning


@pytest.mark.parametrize(
    "operation",
    [
        library.MCXGate(30, ctrl_state=12345),
        library.PauliEvolutionGate(Pauli("XYZZY" * 10), 0.3),
        annotated(library.RYGate(0.2), PowerModifier(0.5), ControlModifier(40)),
    ],
)
def test_wide_gate_is_a_sum_of_two_products(operation):
    (piece,) = lower(holding(operation), None).body
    assert isinstance(piece, ops.ProductSum)
    assert piece.terms.shape == (2, operation.num_qubits, 2, 2)


PARAMETERISED = {
    "standard": lambda a: library.UGate(a, 2 * a + 1, a.sin()),
    "open control": lambda a: library.CRYGate(a, ctrl_state=0),
    "mcphase": lambda a: library.MCPhaseGate(a, 4),
    "composite": composite,
    "controlled composite": lambda a: composite(a).control(1, annotated=False),
    "annotated": lambda a: annotated(library.RXXGate(a), InverseModifier(), ControlModifier(3)),
    "root": lambda a: annotated(library.RXGate(a), PowerModifier(0.3)),
    "phase": library.GlobalPhaseGate,
    "hamiltonian": lambda a: library.HamiltonianGate(Pauli("XY").to_matrix(), a),
    "matrix only": MatrixOnly,
}


@pytest.mark.parametrize("name", PARAMETERISED)
def test_binding_late_equals_binding_first(name):
    a, b = Parameter("a"), Parameter("b")
    circuit = holding(PARAMETERISED[name](b))
    circuit.global_phase = a * b
    lowered = lower(circuit, None)
    for values in ([0.3, 0.0], [-1.1, 0.8]):
        bound = circuit.assign_parameters(values)
        expected = Operator(bound).data
        np.testing.assert_allclose(unitary_of(lowered, values), expected, atol=1e-9)
        np.testing.assert_allclose(unitary_of(lower(bound, None)), expected, atol=1e-9)


@pytest.mark.parametrize("fresh", [True, False])
def test_state_preparation_is_right_on_any_input(fresh):
    circuit = QuantumCircuit(5)
    circuit.h(0 if fresh else 1)
    circuit.prepare_state(random_statevector(16, seed=3), [4, 1, 2, 3])
    lowered = lower(circuit, None)
    np.testing.assert_allclose(unitary_of(lowered)[:, 0], Statevector(circuit).data, atol=1e-9)
    assert (len(lowered.body) <= 5) == fresh


@pytest.mark.parametrize("name", ["measure", "reset", "barrier", "unitary", "save_state", "x"])
def test_composite_with_a_reserved_name_is_opened(name):
    inner = QuantumCircuit(1, name=name)
    inner.h(0)
    lowered = lower(holding(inner.to_gate()), None)
    np.testing.assert_allclose(unitary_of(lowered), Operator(inner).data)


def test_weighted_sum():
    gate = library.WeightedSumGate(3, [3, 1, 2])
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    images = np.abs(unitary_of(lower(circuit, None))[:, :8]).argmax(axis=0)
    assert (images >> 3).tolist() == [0, 3, 1, 4, 2, 5, 3, 6]


def test_equal_gates_share_one_matrix():
    circuit = QuantumCircuit(2)
    for qubit in range(2):
        circuit.rx(0.3, qubit)
        circuit.unitary(random_unitary(2, seed=1), [qubit])
        circuit.ry(circuit.parameters[0] if qubit else Parameter("a"), qubit)
    body = lower(circuit, None).body
    assert all(first.matrix is body[k + 3].matrix for k, first in enumerate(body[:3]))


@pytest.mark.parametrize(
    "state",
    [
        random_statevector(2, seed=1),
        random_statevector(32, seed=2),
        Statevector.from_label("1+0r"),
        Statevector([0.6, 0, 0, 0, 0, 0, 0, -0.8j]),
        "+l10",
    ],
)
def test_initialize_forgets_the_old_state(state):
    expected = Statevector.from_label(state) if isinstance(state, str) else state
    circuit = QuantumCircuit(expected.num_qubits)
    circuit.h(circuit.qubits)
    circuit.initialize(state, circuit.qubits[::-1])
    lowered = lower(circuit, None)
    vector = expected.reverse_qargs().data
    np.testing.assert_allclose(state_of(lowered), np.outer(vector, vector.conj()), atol=1e-12)
    lowered.body = [op for op in lowered.body[expected.num_qubits :] if isinstance(op, ops.Gate)]
    np.testing.assert_allclose(unitary_of(lowered)[:, 0], vector, atol=1e-12)


@pytest.mark.skipif(not hasattr(library, "PauliProductMeasurement"), reason="needs Qiskit 2.3")
def test_pauli_products_are_measured_without_collapsing_a_bell_pair():
    circuit = QuantumCircuit(2, 3)
    circuit.h(0)
    circuit.cx(0, 1)
    for bit, label in enumerate(["YY", "-XX", "ZZ"]):
        circuit.append(library.PauliProductMeasurement(Pauli(label)), [0, 1], [bit])
    assert distribution_of(lower(circuit, None)) == pytest.approx({0b011: 1})


@pytest.mark.skipif(not hasattr(library, "PauliProductRotationGate"), reason="needs Qiskit 2.4")
def test_pauli_product_rotation():
    circuit = holding(library.PauliProductRotationGate(Pauli("-XIYZ"), 0.7))
    expected = Operator(circuit.decompose()).data
    np.testing.assert_allclose(unitary_of(lower(circuit, None)), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (library.RXGate(np.nan), "'rx' is nan"),
        (library.MCPhaseGate(np.inf, 5), "is inf"),
        (library.PauliEvolutionGate(Pauli("XXXX"), np.nan), "is nan"),
        (library.UnitaryGate(np.diag([1, 0.5]), check_input=False), "not unitary"),
        (library.UnitaryGate(np.diag([1, np.nan]), check_input=False), "NaN"),
        (library.UnitaryGate(np.ones((16, 16)), check_input=False), "not unitary"),
        (Gate("mystery", 2, []), "'mystery' cannot be simulated"),
        (Gate("unitary", 1, []), "'unitary' cannot be simulated"),
        (Gate("x", 2, []), "'x' cannot be simulated"),
        (Instruction("mystery", 1, 0, []), "'mystery' cannot be simulated"),
        (annotated(Gate("mystery", 1, []), ControlModifier(1)), "'mystery' cannot be simulated"),
        (annotated(library.QFTGate(20), PowerModifier(0.5)), "limit is 12"),
        (annotated(library.QFTGate(4), PowerModifier(10**12)), "limit of 10,000,000"),
    ],
)
def test_bad_operation_is_refused(operation, message):
    with pytest.raises(ValueError, match=message):
        lower(holding(operation), None)


def test_nan_is_refused_when_it_is_bound():
    (gate,) = lower(holding(library.RXGate(Parameter("a"))), None).body
    with pytest.raises(ValueError, match="'rx' is nan"):
        gate.matrix(np.array([np.nan]))


def wrapped(gate, repeats):
    outer = Gate("wrapper", 1, [])
    outer.definition = QuantumCircuit(1)
    for _ in range(repeats):
        outer.definition.append(gate, [0], copy=False)
    return outer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("depth", "repeats", "message"), [(1100, 1, "1000 levels"), (60, 2, "10,000,000 operations")]
)
@pytest.mark.parametrize("modifiers", [[], [ControlModifier(1)]])
def test_absurd_definitions_are_refused(depth, repeats, message, modifiers):
    gate = library.XGate()
    for _ in range(depth):
        gate = wrapped(gate, repeats)
    circuit = QuantumCircuit(1 + len(modifiers))
    circuit.append(annotated(gate, *modifiers) if modifiers else gate, circuit.qubits, copy=False)
    with pytest.raises(ValueError, match=message):
        lower(circuit, None)


def test_deep_definitions_within_the_limit_run():
    gate = library.XGate()
    for _ in range(900):
        gate = wrapped(gate, 1)
    np.testing.assert_allclose(unitary_of(lower(holding(gate), None)), [[0, 1], [1, 0]])


def test_self_referring_definition_is_refused():
    class Endless(Gate):
        def _define(self):
            self.definition = holding(Endless("endless", 1, []))

    with pytest.raises(ValueError, match="nested too deeply"):
        lower(holding(Endless("endless", 1, [])), None)
