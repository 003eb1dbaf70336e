"""States that go in and come out, against Qiskit's own evolution."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import (
    DensityMatrix,
    SparsePauliOp,
    StabilizerState,
    Statevector,
    random_clifford,
    random_density_matrix,
    random_statevector,
)

from qiskit_numu import (
    KrausNoiseModel,
    MatrixProductDensity,
    MatrixProductState,
    NumuBackend,
    NumuEstimator,
    amplitude_damping,
    bit_flip,
    brickwork_circuit,
)

OBSERVABLES = ["IIIZ", "XIYI", "ZZIX", "IYII"]
HOLDERS = ["trajectory", "mpdo", "statevector", "density_matrix", "automatic"]


def noisy_circuit(seed=1):
    circuit = brickwork_circuit(4, 2, seed=seed)
    circuit.cx(3, 0)
    circuit.append(amplitude_damping(0.3), [2])
    return circuit


def random_tensors(physical, seed=0, bonds=(1, 2, 3, 2, 1)):
    rng = np.random.default_rng(seed)
    shapes = [(bonds[k], *physical, bonds[k + 1]) for k in range(len(bonds) - 1)]
    return [3 * rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes]


def purified(seed=0):
    """An MPDO in a complex gauge, and its matrix."""
    kets = random_tensors((2, 2), seed)
    pairs = [np.einsum("lakr,mbks->lmabrs", each, each.conj()) for each in kets]
    tensors = [each.reshape(len(each) ** 2, 2, 2, -1) for each in pairs]
    matrix = np.einsum("xabi,icdj,jefk,kghx->gecahfdb", *tensors).reshape(16, 16)
    return MatrixProductDensity(tensors), DensityMatrix(matrix / matrix.trace())


def starts():
    tensors, qubits = random_tensors((2,)), [random_density_matrix(2, seed=k) for k in range(4)]
    vector = np.einsum("xai,ibj,jck,kdx->dcba", *tensors).ravel()
    product = MatrixProductDensity([1j * each.data[None, :, :, None] for each in qubits])
    bell = DensityMatrix(np.array([0, 1, -1, 0]) / np.sqrt(2))
    clifford = random_clifford(4, seed=2)
    return {
        "label": ("r1-0", Statevector.from_label("r1-0")),
        "vector": (random_statevector(16, seed=1),) * 2,
        "matrix": (random_density_matrix(16, rank=5, seed=1),) * 2,
        "pairs": (bell.tensor(random_density_matrix(4, seed=3)),) * 2,
        "mps": (MatrixProductState(tensors), Statevector(vector / np.linalg.norm(vector))),
        "mpdo": purified(),
        "product": (product, qubits[3] ^ qubits[2] ^ qubits[1] ^ qubits[0]),
        "stabilizer": (StabilizerState(clifford), Statevector(clifford.to_circuit())),
    }


def check_values(result, state):
    values = result.get_expectation_values()
    exact = [state.expectation_value(SparsePauliOp(each)).real for each in OBSERVABLES]
    assert (abs(values.mean - exact) <= 4 * values.stderr + 1e-6).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", HOLDERS)
@pytest.mark.parametrize("name", starts())
def test_a_run_starts_from_the_initial_state(name, method):
    (given, exact), circuit = starts()[name], noisy_circuit()
    backend = NumuBackend(method=method, initial_state=given, seed_simulator=3, shots=20000)
    check_values(
        backend.run(circuit, observables=OBSERVABLES).result(), DensityMatrix(exact).evolve(circuit)
    )


@pytest.mark.parametrize("name", ["label", "product", "stabilizer"])
def test_states_that_gates_prepare_suit_the_heisenberg_picture(name):
    (given, exact), circuit = starts()[name], noisy_circuit()
    backend = NumuBackend(method="heisenberg", initial_state=given, target_error=1e-8)
    check_values(
        backend.run(circuit, observables=OBSERVABLES).result(), DensityMatrix(exact).evolve(circuit)
    )


def test_conversions_match_the_contraction():
    (mps, vector), (mpdo, matrix) = starts()["mps"], purified()
    assert np.allclose(mps.to_statevector().data, vector.data)
    assert np.allclose(mpdo.to_density_matrix().data, matrix.data)


def test_the_initial_state_gets_no_noise_and_is_no_layer():
    model, circuit = KrausNoiseModel(), QuantumCircuit(300)
    model.add_gate_noise(bit_flip(1.0), ["x", "h", "cx"])
    model.add_layer_noise(bit_flip(1.0))
    circuit.measure_all()
    backend = NumuBackend(method="automatic", noise_model=model, initial_state="011" * 100)
    with pytest.warns(UserWarning):
        assert backend.run(circuit, shots=5).result().get_counts() == {"011" * 100: 5}


def test_a_primitive_takes_an_initial_state():
    state = random_density_matrix(4, seed=4)
    estimator = NumuEstimator(options={"initial_state": state})
    found = estimator.run([(QuantumCircuit(2), "XZ")], precision=0).result()[0].data.evs
    assert found == pytest.approx(state.expectation_value(SparsePauliOp("XZ")).real)


@pytest.mark.parametrize("method", HOLDERS[:4])
def test_a_run_goes_on_from_its_final_state(method):
    first, second = brickwork_circuit(8, 2, seed=5), brickwork_circuit(8, 2, seed=6)
    first.cx([0, 1, 6], [7, 5, 2])
    first.swap(0, 4)
    first.global_phase = 0.7
    backend, exact = NumuBackend(method=method, record="states", shots=1), Statevector(first)
    if method in ("mpdo", "density_matrix"):
        first.append(amplitude_damping(0.4), [4])
        exact = DensityMatrix(first)
    (state,) = backend.run(first).result().get_trajectories().states
    (final,) = backend.run(second, initial_state=state).result().get_trajectories().states
    for convert in ("to_statevector", "to_density_matrix"):
        final = (
            getattr(final, convert)()
            if hasattr(final, "tensors") and hasattr(final, convert)
            else final
        )
    assert np.allclose(final.data, exact.evolve(second).data, atol=1e-6)


def test_a_wide_mpdo_goes_on_as_if_it_had_not_stopped():
    model = KrausNoiseModel()
    model.add_layer_noise(amplitude_damping(0.2))
    first, second = brickwork_circuit(40, 2, seed=1), brickwork_circuit(40, 2, seed=2)
    backend = NumuBackend(method="mpdo", noise_model=model, observables="I" * 19 + "ZX" + "I" * 19)
    (state,) = backend.run(first, record="states").result().get_trajectories().states
    whole = backend.run(first.compose(second)).result().get_expectation_values().mean
    for method in ("mpdo", "automatic"):
        result = backend.run(second, initial_state=state, method=method).result()
        assert np.allclose(result.get_expectation_values().mean, whole, atol=1e-3)
        assert result.get_truncation().trace == pytest.approx(1)
    with pytest.raises(ValueError, match="Use method='mpdo'"):
        backend.run(second, initial_state=state, method="trajectory")


@pytest.mark.parametrize("method", HOLDERS)
@pytest.mark.parametrize("kind", ["density_matrix", "stabilizer"])
def test_aers_instructions_replace_the_state(kind, method):
    pytest.importorskip("qiskit_aer")
    given, exact = starts()["matrix" if kind == "density_matrix" else kind]
    circuit, backend = noisy_circuit(2), NumuBackend(method=method, seed_simulator=1, shots=20000)
    getattr(circuit, f"set_{kind}")(given)
    circuit = transpile(circuit.compose(noisy_circuit()), backend)
    result = backend.run(circuit, observables=OBSERVABLES).result()
    check_values(result, DensityMatrix(exact).evolve(noisy_circuit()))


def test_a_wide_stabilizer_state_is_set_for_the_stabilizer_method():
    pytest.importorskip("qiskit_aer")
    ghz, circuit = QuantumCircuit(80), QuantumCircuit(80)
    ghz.h(0)
    ghz.cx(0, range(1, 80))
    circuit.set_stabilizer(StabilizerState(ghz))
    result = NumuBackend(method="stabilizer").run(circuit, observables="X" * 80).result()
    assert result.get_expectation_values().mean == [1]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: MatrixProductState([]), "a tensor for each qubit"),
        (lambda: MatrixProductState([np.ones((1, 3, 1))]), r"shape \(1, 2, right"),
        (lambda: MatrixProductState([np.ones((1, 2, 2)), np.ones((3, 2, 1))]), "Tensor 1"),
        (lambda: MatrixProductState([np.ones((1, 2, 2))]), "right bond of 1"),
        (lambda: MatrixProductState([np.full((1, 2, 1), np.nan)]), "NaN"),
        (lambda: MatrixProductState([np.zeros((1, 2, 1))]), "norm is zero"),
        (lambda: MatrixProductDensity([np.ones((1, 2, 1))]), r"shape \(1, 2, 2"),
        (lambda: MatrixProductDensity([np.zeros((1, 2, 2, 1))]), "no trace"),
        (lambda: MatrixProductDensity(random_tensors((2, 2))), "not Hermitian"),
        (lambda: DensityMatrix(np.diag([1.5, -0.5])), "negative eigenvalue"),
        (lambda: DensityMatrix([[0.5, 1], [0, 0.5]]), "not Hermitian"),
        (lambda: DensityMatrix(np.eye(3) / 3), "state of qubits"),
        (lambda: Statevector([0, 0]), "norm is zero"),
        (lambda: Statevector([1, np.nan]), "NaN"),
        (lambda: "0x1", "label"),
        (lambda: "01", "has 2 qubits, but the circuit has 1"),
    ],
)
def test_a_bad_state_is_refused_at_once(make, words):
    with pytest.raises(ValueError, match=words):
        NumuBackend().run(QuantumCircuit(1), initial_state=make())
