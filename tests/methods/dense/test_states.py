"""Dense states of every size and precision, against Qiskit's and against the MPS."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, library
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    Statevector,
    random_statevector,
    random_unitary,
)

from qiskit_numu import NumuBackend, amplitude_damping, depolarizing
from tests.acceptance.test_agreement import (
    assert_counts_follow,
    exact_values,
    random_channel,
    random_noisy_circuit,
)

aer = pytest.importorskip("qiskit_aer")

TWINS = {"statevector": "trajectory", "density_matrix": "mpdo"}
methods = pytest.mark.parametrize("method", TWINS)
precisions = pytest.mark.parametrize(("precision", "atol"), [("double", 1e-11), ("single", 2e-5)])


def run(circuit, method, **options):
    options = {"shots": 1, "seed_simulator": 3, **options}
    return NumuBackend(method=method).run(circuit, **options).result()


def scrambled(width, gates, seed=0):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(width, global_phase=0.4)
    for qubit in range(width):
        circuit.u(*rng.uniform(0, 3, 3), qubit)
    for _ in range(gates):
        size = min(width, rng.choice([1, 2, 2, 2, 2, 3]))
        circuit.unitary(random_unitary(2**size, seed=rng), rng.permutation(width)[:size].tolist())
    return circuit


def with_wide_gates(circuit, seed=0):
    """One of each kind, on scattered qubits."""
    rng = np.random.default_rng(seed)
    for gate in (
        library.UnitaryGate(random_unitary(16, seed=rng)),
        library.UnitaryGate(random_unitary(32, seed=rng)),
        library.MCXGate(4, ctrl_state=5),
        library.DiagonalGate(np.exp(1j * rng.normal(size=32))),
        library.UCRYGate(rng.normal(size=16).tolist()),
        library.RXXGate(0.7).control(3, annotated=True),
        library.PauliEvolutionGate(Pauli("XYZYX"), 0.3),
    ):
        circuit.append(gate, rng.permutation(circuit.num_qubits)[: gate.num_qubits].tolist())
    return circuit


def state_by_matrices(circuit):
    state = Statevector.from_int(0, 2**circuit.num_qubits) * np.exp(1j * circuit.global_phase)
    for each in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in each.qubits]
        state = state.evolve(Operator(each.operation), qubits)
    return state


@pytest.mark.slow
@precisions
@pytest.mark.parametrize(
    ("method", "width"),
    [("statevector", n) for n in (1, 2, 5, 8, 18)] + [("density_matrix", n) for n in (1, 2, 5, 10)],
)
def test_gates_and_observables_at_every_size(method, width, precision, atol):
    circuit = scrambled(width, 40)
    state = state_by_matrices(with_wide_gates(circuit) if width >= 5 else circuit)
    rng = np.random.default_rng(1)
    labels = ["".join(rng.choice(list("IIIXYZ"), width)) for _ in range(8 if width > 10 else 70)]
    is_pure = method == "statevector"
    save = circuit.save_statevector if is_pure else circuit.save_density_matrix
    save(label="state")
    result = run(circuit, method, observables=labels, precision=precision)
    expected = state.data if is_pure else DensityMatrix(state).data
    assert abs(result.data()["state"].data - expected).max() < atol * abs(expected).max()
    values = result.get_expectation_values().mean
    np.testing.assert_allclose(values, exact_values(state, labels), atol=atol)


@pytest.mark.slow
@precisions
@pytest.mark.parametrize(("method", "width"), [("statevector", 18), ("density_matrix", 9)])
def test_a_tiled_state_is_measured_and_sampled(method, width, precision, atol):
    circuit, seen = QuantumCircuit(width, 4), [0, 4, width - 2, width - 1]
    circuit.compose(scrambled(width, 8), inplace=True)
    expected = Statevector(circuit).probabilities(seen)
    circuit.measure(seen[3], 3)
    circuit.reset(seen[3])
    circuit.measure(seen[:3], range(3))
    result = run(circuit, method, shots=4000, precision=precision, entanglement_samples=0)
    assert_counts_follow(result.get_counts(), expected)


@pytest.mark.slow
@methods
def test_projectors_in_observables(method):
    circuit, rng = scrambled(6, 12), np.random.default_rng(2)
    labels = ["".join(rng.choice(list("IXYZ01+-rl"), 8)) for _ in range(150)]
    wider = QuantumCircuit(8).compose(circuit, [0, 1, 3, 4, 5, 7])
    observables = [SparseObservable(label) for label in labels]
    found = run(wider, method, observables=observables).get_expectation_values().mean
    state = Statevector(wider)
    expected = [
        state.expectation_value(SparsePauliOp.from_sparse_observable(o)) for o in observables
    ]
    np.testing.assert_allclose(found, np.real(expected), atol=1e-12)


@methods
def test_a_rotation_about_a_wide_projector(method):
    circuit, projector = scrambled(7, 10), SparseObservable("+-rl++0")
    matrix = SparsePauliOp.from_sparse_observable(projector).to_matrix()
    expected = Statevector(circuit).evolve(np.eye(128) + (np.exp(-0.8j) - 1) * matrix)
    circuit.append(library.PauliEvolutionGate(projector, 0.8), range(7))
    circuit.save_density_matrix()
    found = run(circuit, method).data()["density_matrix"]
    np.testing.assert_allclose(found, DensityMatrix(expected), atol=1e-12)


@pytest.mark.parametrize(("method", "atol"), [("statevector", 0.01), ("density_matrix", 1e-12)])
def test_wide_channels(method, atol):
    circuit, rng = scrambled(6, 10), np.random.default_rng(3)
    expected = DensityMatrix(circuit)
    strings = aer.noise.PauliError(["IIIII", "XYZIX", "ZZXYY"], [0.5, 0.3, 0.2])
    for channel, qubits in ((random_channel(rng, 4, 3), [5, 0, 3, 2]), (strings, [4, 1, 0, 5, 2])):
        circuit.append(channel, qubits)
        matrices = channel.to_quantumchannel() if channel is strings else channel
        expected = expected.evolve(matrices, qubits)
    circuit.save_density_matrix()
    found = run(circuit, method, shots=4000).data()["density_matrix"]
    np.testing.assert_allclose(found, expected, atol=atol * abs(expected.data).max() * 5)


@methods
def test_sweeps_equal_bound_circuits(method):
    angle, labels = Parameter("angle"), ["ZIXIY", "IIZZI", "XXIII"]
    for width in (2, 5):
        circuit = scrambled(5, 6)
        circuit.rx(2 * angle, 1)
        circuit.append(library.PauliEvolutionGate(Pauli("XYZZX"[:width]), angle), range(width))
        result = run(
            circuit, method, observables=labels, parameter_binds=[{angle: [0.0, 0.3, 2.0]}]
        )
        for k, value in enumerate([0.0, 0.3, 2.0]):
            expected = exact_values(Statevector(circuit.assign_parameters([value])), labels)
            np.testing.assert_allclose(result.get_expectation_values(k).mean, expected, atol=1e-12)


@methods
def test_saves_beside_idle_qubits_are_those_of_the_mps(method):
    circuit = QuantumCircuit(70).compose(scrambled(4, 8), [68, 3, 30, 5])
    circuit.save_probabilities([30, 1, 68], label="probabilities")
    circuit.save_density_matrix([5, 69, 3], label="matrix")
    circuit.save_density_matrix([0], label="idle")
    circuit.save_expectation_value_variance(SparsePauliOp(["XZY", "ZXI", "IZZ"]), [3, 4, 68], "o")
    circuit.save_amplitudes_squared([0, 8, 9, 40], label="squares")
    circuit.save_probabilities_dict(label="outcomes")
    ours, theirs = (run(circuit, name).data() for name in (method, TWINS[method]))
    assert dict(ours.pop("outcomes")) == pytest.approx(dict(theirs.pop("outcomes")), abs=1e-7)
    for label, value in theirs.items():
        np.testing.assert_allclose(ours[label], value, atol=1e-7, err_msg=label)


def test_saves_of_a_pure_state_beside_idle_qubits():
    circuit = QuantumCircuit(6).compose(scrambled(3, 5), [4, 1, 2])
    expected = Statevector(circuit).data
    circuit.save_statevector()
    circuit.save_amplitudes([0, 1, 18, 22])
    circuit.save_matrix_product_state()
    data = run(circuit, "statevector").data()
    np.testing.assert_allclose(data["statevector"], expected, atol=1e-12)
    np.testing.assert_allclose(data["amplitudes"], expected[[0, 1, 18, 22]], atol=1e-12)
    again = QuantumCircuit(6)
    again.set_matrix_product_state(data["matrix_product_state"])
    again.save_statevector()
    np.testing.assert_allclose(
        run(again, "statevector").data()["statevector"], expected, atol=1e-12
    )


@methods
def test_a_set_state_replaces_all_that_came_before(method):
    circuit, state = random_noisy_circuit(0), random_statevector(16, seed=4)
    circuit.set_statevector(state)
    circuit.cx(0, 3)
    circuit.save_density_matrix()
    expected = DensityMatrix(state.evolve(library.CXGate(), [0, 3]))
    found = run(circuit, method, shots=20).data()["density_matrix"]
    np.testing.assert_allclose(found, expected, atol=1e-12)


@precisions
@pytest.mark.parametrize(("method", "width"), [("statevector", 9), ("density_matrix", 4)])
def test_entanglement_is_that_of_the_mps(method, width, precision, atol):
    circuit = QuantumCircuit(width + 1)
    for layer in range(3):
        circuit.compose(scrambled(width, 3, layer), [0, *range(2, width + 1)], inplace=True)
        if method == "density_matrix":
            circuit.append(depolarizing(0.2, 2), [0, 3])
            circuit.append(amplitude_damping(0.3), [2])
        circuit.barrier()
    options = {"snapshots": "layers", "qubit_order": "fixed", "shots": 3}
    result = run(circuit, method, precision=precision, **options)
    ours, theirs = (
        result.get_entanglement(),
        run(circuit, TWINS[method], **options).get_entanglement(),
    )
    np.testing.assert_allclose(ours.entropy, theirs.entropy, atol=max(atol, 1e-8))
    np.testing.assert_allclose(ours.renyi2, theirs.renyi2, atol=max(atol, 1e-8))
    np.testing.assert_allclose(ours.effective_rank, theirs.effective_rank, atol=2e-2)
    np.testing.assert_array_equal(ours.qubit_order, theirs.qubit_order)
    assert (ours.bond_dimension <= theirs.bond_dimension).all()  # an MPS's bond may have slack
    assert result.get_truncation().max_bond_dimension == ours.bond_dimension.max() > 2


@precisions
def test_the_bond_dimension_is_the_schmidt_rank(precision, atol):
    circuit = scrambled(10, 7)
    state = Statevector(circuit).data
    ranks = [np.linalg.matrix_rank(state.reshape(-1, 2**cut), 1e-9) for cut in range(1, 10)]
    result = run(circuit, "statevector", entanglement_samples=1, precision=precision)
    assert result.get_entanglement().bond_dimension[0, 0].tolist() == ranks


@pytest.mark.slow
@pytest.mark.parametrize("width", [10, 19])
def test_qubits_that_leave_their_ground_state_one_by_one(width):
    circuit, rng = QuantumCircuit(width), np.random.default_rng(5)
    order = rng.permutation(width).tolist()
    for k in range(width - 2):
        size = 2 + (k % 4 == 3 or k == width - 3)
        circuit.unitary(random_unitary(2**size, seed=rng), order[k : k + size])
    expected = Statevector(circuit).data
    circuit.save_statevector()
    assert abs(run(circuit, "statevector").data()["statevector"].data - expected).max() < 1e-13
