"""Saves and records say what their user takes them to say, or else warn."""

import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, random_statevector
from qiskit_aer.library import SaveExpectationValue, SaveMatrixProductState

from qiskit_numu import NumuBackend, amplitude_damping, bit_flip, brickwork_circuit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RECORDING = ["trajectory", "mpdo", "statevector", "density_matrix"]


def with_z_for_each_shot(circuit):
    circuit.append(SaveExpectationValue(Pauli("Z"), label="z", pershot=True), [0])
    return circuit.measure_all(inplace=False)


def flipped(width, channel):
    circuit = QuantumCircuit(width)
    circuit.x(range(width))
    for qubit in range(width):
        circuit.append(channel, [qubit])
    return with_z_for_each_shot(circuit)


def assert_z_is_each_shots_bit(circuit, **options):
    result = NumuBackend(seed_simulator=1).run(circuit, memory=True, **options).result()
    signs = [1 - 2 * int(shot[-1]) for shot in result.get_memory()]
    assert set(signs) == {1, -1} and result.data()["z"] == pytest.approx(signs)


@pytest.mark.parametrize("method", ["automatic", "trajectory", "statevector", "stabilizer"])
@pytest.mark.parametrize("width", [2, 12])
def test_a_save_for_each_shot_has_that_shots_value(method, width):
    assert_z_is_each_shots_bit(flipped(width, bit_flip(0.2)), method=method)


@pytest.mark.slow
@pytest.mark.parametrize("channel", [bit_flip(0.2), amplitude_damping(0.2)])
def test_the_default_unraveling_leaves_such_a_save_to_the_given_operators(channel):
    """At a cap that binds, `auto` would otherwise take a weak measurement."""
    circuit = QuantumCircuit(13)
    circuit.x(0)
    circuit.append(channel, [0])
    for layer in range(8):
        circuit.compose(brickwork_circuit(12, 2, seed=layer), range(1, 13), inplace=True)
        for qubit in range(1, 13):
            circuit.append(channel, [qubit])
    with pytest.warns(UserWarning, match="bond cap"):
        assert_z_is_each_shots_bit(with_z_for_each_shot(circuit), max_bond_dimension=4, shots=40)


@pytest.mark.parametrize("method", ["mpdo", "density_matrix"])
def test_a_mixed_state_warns_that_each_shot_gets_the_mean(method):
    backend = NumuBackend(method=method, shots=3)
    with pytest.warns(UserWarning, match="pershot=True.*mean"):
        data = backend.run(flipped(2, bit_flip(0.2))).result().data()
    assert data["z"] == pytest.approx([-0.6] * 3)
    noiseless = with_z_for_each_shot(QuantumCircuit(1))
    assert backend.run(noiseless).result().data()["z"] == pytest.approx([1] * 3)


@pytest.mark.parametrize("width", [1, 2, 5])
@pytest.mark.parametrize("as_mps", [False, True])
def test_a_state_that_is_set_has_the_trace_one(width, as_mps):
    state, circuit = random_statevector(2**width, seed=1), QuantumCircuit(width)
    circuit.set_statevector(state)
    if as_mps:
        circuit.append(SaveMatrixProductState(width, "mps"), circuit.qubits)
        tensors = NumuBackend().run(circuit, shots=1).result().data()["mps"]
        circuit.clear()
        circuit.set_matrix_product_state(tensors)
    result = NumuBackend(method="mpdo").run(circuit, observables="X" * width).result()
    assert result.get_truncation().trace == pytest.approx(1)
    expected = state.expectation_value(Pauli("X" * width)).real
    assert result.get_expectation_values().mean[0] == pytest.approx(expected)


def bell_pair():
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


def last_entropy(circuit, **options):
    result = NumuBackend(entanglement_samples=4, shots=4).run(circuit, **options).result()
    return result.get_entanglement().entropy[:, -1, 0].mean()


@pytest.mark.parametrize("method", RECORDING)
@pytest.mark.parametrize("snapshots", ["layers", "final"])
def test_a_record_that_misses_a_layers_measurement_says_how_to_see_it(method, snapshots):
    circuit = bell_pair()
    circuit.measure(0, 0)
    advised = circuit.copy()
    advised.rz(0, 0)
    for each in circuit, advised:
        each.barrier()
    with pytest.warns(UserWarning, match=r"circuit\.rz\(0, qubit\)") as caught:
        assert last_entropy(circuit, method=method, snapshots=snapshots) >= 1 - 1e-9
    assert caught[0].filename == __file__
    assert last_entropy(advised, method=method, snapshots=snapshots) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("ending", ["nothing", "barrier", "measure_all"])
def test_a_monitored_circuit_warns_when_its_record_is_read(ending):
    circuit = bell_pair()
    circuit.measure(0, 0)
    circuit.compose(bell_pair(), inplace=True)
    circuit.barrier()
    circuit.measure(1, 1)
    if ending != "nothing":
        getattr(circuit, ending)()
    result = NumuBackend().run(circuit, shots=4).result()
    with pytest.warns(UserWarning, match="terminal measurements"):
        result.get_entanglement()


def test_a_readout_at_the_end_is_no_cause_for_that_warning():
    whole, part, closed = bell_pair().measure_all(inplace=False), bell_pair(), bell_pair()
    part.measure(0, 0)
    closed.measure([0, 1], [0, 1])
    closed.barrier()
    with_idle_qubit = QuantumCircuit(3, 2).compose(closed, [0, 1])
    dynamic = QuantumCircuit(2, 2)
    dynamic.measure(0, 0)
    dynamic.compose(closed, inplace=True)
    for circuit in whole, part, closed, with_idle_qubit, dynamic:
        assert last_entropy(circuit, snapshots="layers") == pytest.approx(1)
