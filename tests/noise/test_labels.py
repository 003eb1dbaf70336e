"""Only a label that the user chose lets a gate escape the noise of its name."""

import functools

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import library
from qiskit.quantum_info import Pauli

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip, depolarizing
from qiskit_numu.frontend.lowering import lower

MAKERS = [
    functools.partial(library.XXPlusYYGate, 0.3),
    functools.partial(library.XXMinusYYGate, 0.3),
    functools.partial(library.MCMTGate, library.RYGate(0.1), 2, 2),
    functools.partial(library.PhaseOracleGate, "a & b"),
    functools.partial(library.BitFlipOracleGate, "first & (second | third)"),
    functools.partial(library.QuadraticFormGate, 1, linear=[1]),
    functools.partial(library.ExactReciprocalGate, 1, 0.5),
    functools.partial(library.LinearAmplitudeFunctionGate, 1, 1, 0, (0, 1), (0, 1)),
    functools.partial(library.PauliEvolutionGate, Pauli("XZ"), 0.2),
    functools.partial(library.StatePreparation, [0.6, 0.8], inverse=True),
    functools.partial(library.CXGate().power, -0.5),
]
if hasattr(library, "PauliProductRotationGate"):
    MAKERS.append(functools.partial(library.PauliProductRotationGate, Pauli("-XZ"), 0.2))


def is_noisy(gate, key):
    circuit, model = QuantumCircuit(gate.num_qubits), KrausNoiseModel()
    circuit.append(gate, circuit.qubits)
    model.add_gate_noise(bit_flip(0.1), key)
    return lower(circuit, model).channels_placed > 0


@pytest.mark.parametrize("make", MAKERS, ids=lambda make: make().name)
def test_a_gate_that_qiskit_labels_goes_by_its_name(make):
    gate = make()
    assert gate.label and is_noisy(gate, gate.name) and is_noisy(gate, gate)
    gate.label = "ideal"
    assert not is_noisy(gate, gate.name)


def test_a_model_may_still_name_qiskits_label():
    root = library.HGate().power(0.5)
    assert is_noisy(root, "h^0.5") and is_noisy(library.XXPlusYYGate(0.3), "(XX+YY)")
    assert not is_noisy(library.HGate().power(0.25), root)


@pytest.mark.parametrize(
    "gate",
    [
        library.MCMTGate(library.ZGate(), 1, 1),
        library.XXPlusYYGate(0.3),
        library.CZGate().power(0.5),
    ],
    ids=lambda gate: gate.name,
)
def test_such_a_gate_is_not_left_noiseless_in_silence(gate):
    circuit, model = QuantumCircuit(2), KrausNoiseModel()
    circuit.cz(0, 1)
    circuit.append(gate, [0, 1])
    model.add_gate_noise(depolarizing(0.3, 2), "cz")
    backend = NumuBackend(method="density_matrix", noise_model=model, observables="ZZ")
    with pytest.warns(UserWarning, match=f"do not match .* '{gate.name}' on"):
        backend.run(circuit).result()
    model.add_gate_noise(depolarizing(0.3, 2), gate.name)
    values = backend.run(circuit, noise_model=model).result().get_expectation_values()
    assert values.mean[0] == pytest.approx(0.49)
