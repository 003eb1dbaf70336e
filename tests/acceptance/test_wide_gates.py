"""Wide gates stay cheap, transpiled or not, and gates are known by their class."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import AnnotatedOperation, Gate, InverseModifier, PowerModifier, library
from qiskit.quantum_info import (
    Operator,
    SparsePauliOp,
    Statevector,
    random_statevector,
    random_unitary,
)
from qiskit.synthesis import LieTrotter, MatrixExponential, QDrift, SuzukiTrotter
from qiskit.transpiler import CouplingMap
from scipy.linalg import block_diag

from qiskit_numu import KrausNoiseModel, NumuBackend, depolarizing
from qiskit_numu.frontend.lowering import lower

RNG = np.random.default_rng(0)
ISING = SparsePauliOp(["IZZ", "ZZI", "IIX", "IXI", "XII"])
METHODS = pytest.mark.parametrize("method", ["trajectory", "mpdo"])


def after_tilts(gate, qubits=None, width=None):
    circuit = QuantumCircuit(width or gate.num_qubits)
    for qubit in range(circuit.num_qubits):
        circuit.u(1 + 0.2 * qubit, 0.3, 0, qubit)
    circuit.append(gate, qubits or range(gate.num_qubits))
    return circuit


def assert_state(circuit, state, **options):
    """Compares random Pauli strings, and those on one qubit."""
    width, rng = circuit.num_qubits, np.random.default_rng(1)
    labels = ["".join(rng.choice(list("IXYZ"), width)) for _ in range(20)]
    labels += ["I" * k + letter + "I" * (width - 1 - k) for k in range(width) for letter in "XY"]
    result = NumuBackend(truncation_threshold=1e-24, **options).run(circuit, observables=labels)
    exact = [state.expectation_value(SparsePauliOp(label)).real for label in labels]
    np.testing.assert_allclose(result.result().get_expectation_values().mean, exact, atol=1e-8)


def assert_applies(gate, matrix, method):
    """On scattered qubits in a random order, around an idle one."""
    width = gate.num_qubits + 1
    qubits = np.random.default_rng(2).permutation(width)[1:].tolist()
    circuit = after_tilts(gate, qubits, width)
    before = circuit.copy()
    before.data.pop()
    state = Statevector(before).evolve(Operator(matrix), qubits)
    assert_state(circuit, state, method=method, qubit_order="fixed")


def phases(width):
    return np.exp(2j * np.pi * np.random.default_rng(width).random(2**width))


def test_a_random_diagonal_on_twelve_qubits_is_one_operation():
    circuit = QuantumCircuit(12)
    circuit.h(range(12))
    circuit.append(library.DiagonalGate(phases(12)), range(12))
    assert len(lower(circuit, None).body) == 13
    assert_state(circuit, Statevector(phases(12) / 64))


@METHODS
@pytest.mark.parametrize("width", [1, 2, 3, 4, 7])
def test_diagonals(method, width):
    assert_applies(library.DiagonalGate(phases(width)), np.diag(phases(width)), method)


def test_an_mpdo_takes_a_wide_diagonal_of_low_rank():
    entries = np.ones(2**13)
    entries[[5, 4000, 8191]] = -1
    circuit = QuantumCircuit(13)
    circuit.h(range(13))
    circuit.append(library.DiagonalGate(entries), range(13))
    assert_state(circuit, Statevector(entries / 2**6.5), method="mpdo")


@pytest.mark.slow
def test_an_mpdo_takes_a_diagonal_of_high_rank_in_parts():
    circuit = QuantumCircuit(10)
    circuit.h([0, 3, 6, 7, 8, 9])
    before = Statevector(circuit).data
    circuit.append(library.DiagonalGate(phases(10)), range(10))
    assert_state(circuit, Statevector(phases(10) * before), method="mpdo")


@METHODS
@pytest.mark.parametrize("pattern", [range(16), [0, 1, 0, 1, 2, 3, 2, 3], [0, 0, 1, 1], [0] * 8])
def test_multiplexers_with_and_without_controls_that_change_nothing(method, pattern):
    blocks = [random_unitary(2, seed=seed).data for seed in pattern]
    assert_applies(library.UCGate(blocks), block_diag(*blocks), method)


@pytest.mark.parametrize("kind", [library.UCRXGate, library.UCRYGate, library.UCRZGate])
def test_multiplexed_rotations(kind):
    gate = kind(RNG.normal(size=16).tolist())
    assert_applies(gate, Operator(gate).data, "trajectory")


@pytest.mark.parametrize("controls", [1, 5])
def test_a_controlled_inverse_diagonal(controls):
    gate = AnnotatedOperation(library.DiagonalGate(phases(4)), InverseModifier())
    entries = np.ones((16, 2**controls), complex)
    entries[:, controls - 1] = phases(4).conj()
    gate = gate.control(controls, ctrl_state=controls - 1)
    assert_applies(gate, np.diag(entries.ravel()), "trajectory")


@pytest.mark.parametrize("level", range(4))
def test_mcx_survives_transpiling(level):
    circuit, backend = QuantumCircuit(41), NumuBackend()
    circuit.ry(2.8, range(40))
    circuit.mcx(list(range(40)), 40)
    transpiled = transpile(circuit, backend, optimization_level=level)
    assert transpiled.size() == 41
    values = backend.run(transpiled, observables="1" + "I" * 40).result().get_expectation_values()
    assert values.mean[0] == pytest.approx(np.sin(1.4) ** 80)  # 0.31


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Providing `coupling_map`")
@pytest.mark.parametrize(
    "gate",
    [
        library.MCXGate(5, ctrl_state=6),
        library.MCPhaseGate(0.7, 5),
        library.MCMTGate(library.HGate(), 4, 2),
        library.ZGate().control(5, annotated=False),
        library.RYGate(0.7).control(5, annotated=False),
        library.RXGate(0.7).control(5, annotated=True),
        library.DiagonalGate(phases(6)),
        library.UCRYGate(RNG.normal(size=32).tolist()),
        library.StatePreparation(random_statevector(64, seed=1)),
    ],
    ids=lambda gate: gate.name,
)
def test_wide_gates_are_decomposed_only_for_a_coupling_map(gate):
    circuit, backend = after_tilts(gate), NumuBackend()
    kept = transpile(circuit, backend)
    assert kept.size() < 16
    assert_state(kept, Statevector(circuit))
    routed = transpile(circuit, backend, coupling_map=CouplingMap.from_line(6), seed_transpiler=1)
    assert routed.num_qubits == 6
    assert all(np.ptp([routed.find_bit(q).index for q in i.qubits]) <= 1 for i in routed.data)
    state = Statevector.from_int(0, 64).evolve(Operator.from_circuit(routed))
    assert state.equiv(Statevector(circuit), atol=1e-5)


def test_wide_gates_are_decomposed_for_gate_noise():
    model = KrausNoiseModel()
    model.add_gate_noise(depolarizing(0.1, 2), ["cx"])
    transpiled = transpile(after_tilts(library.MCXGate(4)), NumuBackend(noise_model=model))
    assert {item.name for item in transpiled.data if len(item.qubits) > 1} == {"cx"}


class Flip(Gate):
    def __array__(self, dtype=None, copy=None):
        return np.array([[0, 1], [1, 0]], dtype)


@pytest.mark.parametrize("kind", ["instruction", "gate", "matrix"])
@pytest.mark.parametrize(
    "name",
    [
        "hamiltonian",
        "PauliEvolution",
        "diagonal",
        "multiplexer",
        "mcx",
        "h",
        "save_state",
        "set_statevector",
        "set_unitary",
    ],
)
def test_a_users_gate_may_have_any_name(kind, name):
    inner, circuit = QuantumCircuit(1, name=name), QuantumCircuit(1)
    inner.x(0)
    gates = {"instruction": inner.to_instruction(), "gate": inner.to_gate()}
    circuit.append(gates.get(kind, Flip(name, 1, [])), [0])
    circuit.measure_all()
    assert NumuBackend().run(circuit, shots=3).result().get_counts() == {"1": 3}


def formula_warnings(gate, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        NumuBackend(shots=1, **options).run(after_tilts(gate)).result()
    return [each for each in caught if "not by the `synthesis`" in str(each.message)]


def boxed(gate):
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    return circuit.to_gate()


@pytest.mark.parametrize(
    "formula",
    [LieTrotter(reps=2), LieTrotter(preserve_order=False), SuzukiTrotter(), QDrift(seed=1)],
)
@pytest.mark.parametrize(
    "wrap",
    [lambda gate: gate, boxed, lambda gate: AnnotatedOperation(boxed(gate), InverseModifier())],
)
def test_a_chosen_formula_is_followed_or_warned_of(formula, wrap):
    gate = wrap(library.PauliEvolutionGate(ISING, 1.0, synthesis=formula))
    assert len(formula_warnings(gate)) == 1
    model = KrausNoiseModel()  # noise on its parts makes it follow the formula
    model.add_gate_noise(depolarizing(0.01), ["rx", "rzz"])
    assert not formula_warnings(gate, noise_model=model)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_a_power_of_a_chosen_formula_is_followed_or_warned_of():
    gate = library.PauliEvolutionGate(ISING, 1.0, synthesis=LieTrotter(reps=2))
    is_followed = Operator(gate) == Operator(gate.definition)  # as in older Qiskits
    assert bool(formula_warnings(AnnotatedOperation(gate, PowerModifier(2)))) != is_followed


@pytest.mark.parametrize(
    ("operator", "formula"),
    [
        (ISING, None),
        (ISING, MatrixExponential()),
        (ISING[:2], LieTrotter(reps=2)),
        (SparsePauliOp(["X" * 9, "Z" * 9]), LieTrotter(reps=2)),
    ],
    ids=["none chosen", "exact", "commuting", "followed"],
)
def test_no_warning_where_no_choice_is_overruled(operator, formula):
    assert not formula_warnings(library.PauliEvolutionGate(operator, 1.0, synthesis=formula))
