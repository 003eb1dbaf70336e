"""Where noise goes, for Aer's own models and for their conversions."""

import numpy as np
import pytest
from qiskit.circuit import Delay, Gate, Parameter, Reset
from qiskit.circuit.library import CZGate, IGate, PauliGate, UnitaryGate, XGate
from qiskit_aer import noise

from qiskit_numu.noise.model import KrausNoiseModel
from qiskit_numu.noise.placement import NoisePlacer, noisy_gate_names

from .helpers import assert_same, where

DAMPING = noise.amplitude_damping_error(0.3)
FLIP = noise.pauli_error([("X", 0.2), ("I", 0.8)])
ONE, OTHER = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([[0.8, 0.2], [0.0, 1.0]])
JOINT = np.array([[0.7, 0, 0, 0.3], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


@pytest.fixture
def model():
    return noise.NoiseModel()


@pytest.fixture(params=["direct", "from_aer"])
def read(request):
    if request.param == "direct":
        return NoisePlacer
    return lambda model: NoisePlacer(KrausNoiseModel.from_aer(model))


def test_labels_replace_names(model, read):
    model.add_all_qubit_quantum_error(FLIP, ["x", "reset", "ZZ"])
    placer = read(model)
    for operation in (XGate(), CZGate(label="x"), Reset(label="a"), PauliGate("ZZ")):
        assert placer.covers(operation)
        assert where(placer.after(operation, (3, 1)[: operation.num_qubits])) == [(3,)]
    for operation in (XGate(label="a"), PauliGate("X")):
        assert not placer.covers(operation)
        assert not placer.after(operation, (0,))
    assert placer.placed == 4


def test_local_errors_replace_all_qubit_ones_on_ordered_operands(model, read):
    model.add_all_qubit_quantum_error(noise.pauli_error([("IX", 1)]), "cz")
    model.add_quantum_error(DAMPING.tensor(FLIP), "cz", [0, 1])
    placer = read(model)
    assert_same(placer.after(CZGate(), (0, 1)), [(FLIP, [0]), (DAMPING, [1])], 2)
    assert_same(placer.after(CZGate(), (1, 0)), [(XGate(), [1])], 2)


def test_a_wider_error_fails(model, read):
    model.add_all_qubit_quantum_error(FLIP.tensor(FLIP), "unitary")
    assert where(read(model).after(UnitaryGate(np.eye(8)), (5, 2, 0))) == [(5,), (2,)]
    with pytest.raises(ValueError, match="2-qubit error for 'unitary'"):
        read(model).after(UnitaryGate(np.eye(2)), (0,))


def test_noise_before_measurement(model, read):
    model.add_quantum_error(DAMPING, "measure", [1])
    assert not read(model).before_measure((0,))
    assert_same(read(model).before_measure((1,)), [(DAMPING, [1])], 2)


def test_joint_readout_replaces_only_the_default(model, read):
    model.add_all_qubit_readout_error(ONE)
    model.add_readout_error(OTHER, [0])
    model.add_readout_error(JOINT, [2, 0])
    found = read(model).readouts([0, 1, 2])
    assert [qubits for qubits, _, _ in found] == [(2, 0), (0,), (1,)]
    for (_, matrix, _), expected in zip(found, (JOINT, OTHER, ONE), strict=True):
        np.testing.assert_allclose(matrix, expected)


def test_part_of_a_joint_readout_acts_if_it_is_defined(model, read):
    model.add_readout_error(np.kron(OTHER, ONE), [3, 1])
    model.add_readout_error(JOINT, [4, 5])
    placer = read(model)
    np.testing.assert_allclose(placer.readouts([3])[0].probabilities, ONE)
    np.testing.assert_allclose(placer.readouts([1])[0].probabilities, OTHER)
    assert placer.warnings() == []
    assert not placer.readouts([4])
    assert "joint readout error on qubits [4, 5]" in placer.warnings()[0]


def test_delays_relax_after_their_own_error(model, read):
    model.add_all_qubit_quantum_error(FLIP, "delay")
    relaxation = noise.RelaxationNoisePass([1e-6, 2e-6], [1e-6, 3e-6], 1e-9, Delay, [0, 0.1])
    model._custom_noise_passes.append(relaxation)
    expected = [(FLIP, [1]), (noise.thermal_relaxation_error(2, 3, 0.5, 0.1), [1])]
    for delay in (Delay(500), Delay(0.5, "us"), Delay(5e-7, "s")):
        assert_same(read(model).after(delay, (1,)), expected, 2)
    with pytest.raises(ValueError, match="Bind its parameters"):
        read(model).after(Delay(Parameter("t")), (0,))


def test_other_local_passes_are_applied(model, read):
    def second_operand(operation, qubits):
        return DAMPING.tensor(FLIP) if qubits == [1, 0] else None

    model._custom_noise_passes.append(noise.LocalNoisePass(second_operand, CZGate))
    placer = read(model)
    assert_same(placer.after(CZGate(), (1, 0)), [(FLIP, [1]), (DAMPING, [0])], 2)
    assert not placer.after(CZGate(), (0, 1))
    assert not placer.after(XGate(), (0,))


def test_changes_reach_later_placers_only(model):
    model.add_quantum_error(DAMPING, "x", [0])
    earlier = NoisePlacer(model)
    model.add_quantum_error(FLIP, "x", [0], warnings=False)
    assert_same(earlier.after(XGate(), (0,)), DAMPING)
    assert_same(NoisePlacer(model).after(XGate(), (0,)), DAMPING.compose(FLIP))
    model.reset()
    assert NoisePlacer(model).is_empty


def test_only_errors_that_fire_are_converted_and_only_once(model):
    reads = []

    class WatchedFlip(Gate):
        """Notes each request for its matrix, which a conversion has to make."""

        def __array__(self, dtype=None, copy=None):
            reads.append(self.name)
            return np.array([[0, 1], [1, 0]], dtype)

    for qubit in range(20):
        branches = [(WatchedFlip(f"flip_{qubit}", 1, []), 0.2), (IGate(), 0.8)]
        model.add_quantum_error(noise.QuantumError(branches), "x", [qubit])
    reads.clear()
    for _ in range(2):
        assert where(NoisePlacer(model).after(XGate(), (7,))) == [(7,)]
    assert reads == ["flip_7"]


def test_keys_need_not_be_strings(model, read):
    model.add_all_qubit_quantum_error(FLIP, [XGate(), "h"])
    assert noisy_gate_names(model) == {"h"}
    assert any("key None" in message for message in read(model).warnings())


def test_no_model_and_wrong_models():
    placer = NoisePlacer(None)
    assert placer.is_empty
    assert not (placer.after(XGate(), (0,)) or placer.layer(2) or placer.readouts([0]))
    assert placer.warnings() == []
    with pytest.raises(TypeError, match="noise_model must be"):
        NoisePlacer(FLIP)
