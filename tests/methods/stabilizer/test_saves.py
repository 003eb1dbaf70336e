"""Saves of Clifford circuits, and those of a whole circuit's matrix, against Aer and Qiskit."""

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import (
    Clifford,
    DensityMatrix,
    Operator,
    SparsePauliOp,
    StabilizerState,
    SuperOp,
    random_clifford,
)
from qiskit_aer import AerSimulator

from qiskit_numu import KrausNoiseModel, NumuBackend, amplitude_damping, thermal_relaxation
from tests.methods.stabilizer.test_approximation import wide_echo

BACKEND = NumuBackend(method="stabilizer", seed_simulator=5)
OPERATOR = SparsePauliOp(["XYZ", "ZZI", "IYY", "III"], [1, 2, -0.5, 3])


@pytest.mark.parametrize("method", ["stabilizer", "automatic"])
def test_saves_after_a_wide_echo(method):
    circuit = wide_echo(lambda _: None).remove_final_measurements(inplace=False)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.x(2)
    circuit.save_probabilities([0, 1, 2])
    circuit.save_probabilities_dict(label="all")
    circuit.save_amplitudes_squared([4, 7, 5, 2**59])
    circuit.save_expectation_value(SparsePauliOp(["ZXX", "IYY"], [1, 2]), [0, 1, 2])
    circuit.measure_all()
    data = NumuBackend(method=method).run(circuit).result().data()
    assert data["probabilities"].tolist() == pytest.approx([0, 0, 0, 0, 0.5, 0, 0, 0.5])
    assert data["all"] == pytest.approx({4: 0.5, 7: 0.5})
    assert data["amplitudes_squared"].tolist() == pytest.approx([0.5, 0.5, 0, 0])
    assert data["expectation_value"] == pytest.approx(-3)
    assert set(data["counts"]) == {"0x4", "0x7"}


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_saves_agree_with_a_density_matrix(seed, is_noisy):
    circuit = random_clifford(4, seed=seed).to_circuit()
    if is_noisy:
        circuit.append(thermal_relaxation(1, 1, 0.7), [seed])
    state, qubits = DensityMatrix(circuit), [3, 0, 2]
    circuit.save_probabilities(qubits)
    circuit.save_density_matrix(label="rho")
    circuit.save_amplitudes_squared(range(16))
    circuit.save_expectation_value_variance(OPERATOR, qubits, label="value")
    data, close = BACKEND.run(circuit, shots=600).result().data(), 0.03 if is_noisy else 1e-12
    assert data["probabilities"] == pytest.approx(state.probabilities(qubits), abs=2 * close)
    assert data["rho"].data == pytest.approx(state.data, abs=close)
    assert data["amplitudes_squared"] == pytest.approx(state.probabilities(), abs=close)
    mean, square = (
        state.expectation_value(o, qubits).real for o in (OPERATOR, OPERATOR @ OPERATOR)
    )
    assert data["value"] == pytest.approx([mean, square - mean**2], abs=10 * close)


def test_each_shot_saves_the_state_of_its_own_bits():
    circuit = QuantumCircuit(70, 1)
    circuit.h(0)
    circuit.cx(range(69), range(1, 70))
    circuit.measure(3, 0)
    circuit.save_probabilities([69], pershot=True, label="each")
    circuit.save_expectation_value(SparsePauliOp("Z"), [68], conditional=True, label="given")
    circuit.save_stabilizer(label="last")
    result = BACKEND.run(circuit, shots=700, memory=True).result()
    data, bits = result.data(), list(map(int, result.get_memory()))
    assert [each[1] for each in data["each"]] == bits
    assert data["given"] == {"0x0": 1, "0x1": -1}
    assert data["last"].probabilities([5])[bits[-1]] == 1


def test_tableaus_are_aers():
    circuit = random_clifford(70, seed=1).to_circuit()
    expected = Clifford(circuit)
    circuit.save_stabilizer()
    circuit.save_clifford()
    theirs = AerSimulator().run(circuit, shots=1).result().data()
    backend = NumuBackend()
    ours = backend.run(transpile(circuit, backend, optimization_level=0)).result().data()
    assert ours.keys() == theirs.keys()
    assert ours["clifford"] == theirs["clifford"] == expected
    assert isinstance(ours["stabilizer"], StabilizerState)
    assert ours["stabilizer"].clifford == theirs["stabilizer"].clifford
    with pytest.raises(ValueError, match="no save_stabilizer"):
        backend.run(circuit, method="mpdo")


@pytest.mark.parametrize("method", ["trajectory", "automatic", "density_matrix", "unitary"])
def test_a_unitary_is_aers(method):
    circuit, angle = QuantumCircuit(2, global_phase=0.3), Parameter("angle")
    circuit.rx(angle, 1)
    circuit.cx(1, 0)
    circuit.save_unitary()
    circuit.t(0)
    circuit.save_unitary(label="later", pershot=True)
    options = {"parameter_binds": [{angle: [0.4]}], "shots": 3}
    ours = NumuBackend(method=method).run(circuit, **options).result()
    theirs = AerSimulator(method="unitary").run(circuit, **options).result()
    assert isinstance(ours.get_unitary(), Operator)
    assert ours.get_unitary() == Operator(theirs.get_unitary())
    assert ours.data()["later"] == [Operator(theirs.data()["later"][0])] * 3


def test_a_superoperator_has_the_noise():
    circuit, model = QuantumCircuit(2), KrausNoiseModel()
    model.add_gate_noise(amplitude_damping(0.2), "h")
    circuit.h(1)
    circuit.cx(1, 0)
    circuit.reset(1)
    written = QuantumCircuit(2)
    written.h(1)
    written.append(amplitude_damping(0.2), [1])
    written.cx(1, 0)
    written.reset(1)
    refused = circuit.copy()
    refused.save_unitary()
    with pytest.raises(ValueError, match="For noise and resets, use save_superop"):
        NumuBackend().run(refused)
    circuit.save_superop()
    assert NumuBackend(noise_model=model).run(circuit).result().data()["superop"] == SuperOp(
        written
    )
