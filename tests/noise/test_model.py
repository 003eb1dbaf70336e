import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from qiskit.circuit import Delay
from qiskit.circuit.library import CCXGate, CXGate, UnitaryGate, XGate
from qiskit_aer import noise

from qiskit_numu.noise.channels import (
    amplitude_damping,
    bit_flip,
    depolarizing,
    thermal_relaxation,
)
from qiskit_numu.noise.model import KrausNoiseModel
from qiskit_numu.noise.placement import NoisePlacer, basis_gates, noisy_gate_names

from .helpers import assert_same, where

DAMPING, FLIP = amplitude_damping(0.3), bit_flip(0.2)
READOUT = [[0.9, 0.1], [0.3, 0.7]]


@pytest.fixture
def model():
    return KrausNoiseModel()


def test_a_one_qubit_channel_acts_on_each_operand(model):
    model.add_gate_noise(DAMPING, ["cx", "ccx"])
    placer = NoisePlacer(model)
    assert_same(placer.after(CXGate(), (2, 0)), [(DAMPING, [2]), (DAMPING, [0])], 3)
    assert where(placer.after(CCXGate(), (4, 1, 2))) == [(4,), (1,), (2,)]
    assert placer.placed == 5


def test_channels_compose_in_order_and_local_ones_replace(model):
    model.add_gate_noise(DAMPING, "x")
    model.add_gate_noise(FLIP, "x")
    model.add_gate_noise(FLIP, "x", [1, 2])
    model.add_gate_noise(DAMPING, "x", 2)
    model.add_gate_noise(bit_flip(0), "x", [3])
    after = NoisePlacer(model).after
    assert_same(after(XGate(), (0,)), [(DAMPING, [0]), (FLIP, [0])], 3)
    assert_same(after(XGate(), (1,)), [(FLIP, [1])], 3)
    assert_same(after(XGate(), (2,)), [(FLIP, [2]), (DAMPING, [2])], 3)
    assert not after(XGate(), (3,))


def test_operands_are_ordered(model):
    model.add_gate_noise(depolarizing(0.1, 2), "cx", [(0, 1), (2, 1)])
    model.add_gate_noise(FLIP, "cx", [3, 4])
    after = NoisePlacer(model).after
    assert where(after(CXGate(), (2, 1))) == [(2, 1)]
    assert where(after(CXGate(), (3, 4))) == [(3,), (4,)]
    assert not after(CXGate(), (1, 0))
    assert not after(CXGate(), (4, 3))


def test_listed_qubits_are_noisy_in_any_gate_of_that_name(model):
    model.add_gate_noise(FLIP, "cx")
    model.add_gate_noise(DAMPING, "cx", [1])
    assert_same(NoisePlacer(model).after(CXGate(), (1, 0)), [(FLIP, [0]), (DAMPING, [1])], 2)


def test_a_wide_channel_needs_a_gate_of_its_width(model):
    model.add_gate_noise(depolarizing(0.1, 2), "unitary")
    with pytest.raises(ValueError, match="2-qubit error for 'unitary'"):
        NoisePlacer(model).after(UnitaryGate(np.eye(8)), (0, 1, 2))


def test_layer_noise(model):
    model.add_layer_noise(DAMPING)
    model.add_layer_noise(FLIP, [2, 7])
    model.add_layer_noise(depolarizing(0.1, 2), [2, 0])
    placer = NoisePlacer(model)
    assert where(placer.layer(3)) == [(0,), (1,), (2,), (2,), (2, 0)]
    placer.layer(3)
    assert placer.placed == 10


def test_readout_errors_replace_each_other(model):
    model.add_readout_error(np.eye(2)[::-1])
    model.add_readout_error(noise.ReadoutError(READOUT))
    model.add_readout_error(np.eye(2), [1, 2])
    found = {qubits: matrix for qubits, matrix, _ in NoisePlacer(model).readouts([0, 2])}
    np.testing.assert_allclose([found[0,], found[2,]], [READOUT, np.eye(2)])


def test_idle_noise(model):
    model.add_idle_noise(3e-6, 1e-6, [1])
    model.add_idle_noise(5e-6, 8e-6)
    placer = NoisePlacer(model)
    assert_same(placer.after(Delay(2, "us"), (0,)), thermal_relaxation(5, 8, 2))
    with pytest.raises(ValueError, match="unit='us'"):
        placer.after(Delay(100), (1,))
    placer.dt = 1e-8
    assert_same(placer.after(Delay(100), (1,)), [(thermal_relaxation(3, 1, 1), [1])], 2)


def test_a_model_copies_what_it_is_given(model):
    matrices = [matrix.copy() for matrix in DAMPING.data]
    model.add_gate_noise(matrices, "x")
    matrices[0][:] = 0
    assert_same(NoisePlacer(model).after(XGate(), (0,)), DAMPING)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies_are_complete_and_independent(model, clone):
    model.add_gate_noise(DAMPING, "x", [0])
    model.add_layer_noise(FLIP)
    model.add_readout_error(READOUT)
    model.add_idle_noise(1e-4, 1e-4)
    twin, text = clone(model), repr(model)
    model.add_gate_noise(FLIP, "x", [0])
    model.add_idle_noise(1, 1)
    assert repr(twin) == text != repr(model)
    assert_same(NoisePlacer(twin).after(XGate(), (0,)), DAMPING)


def test_repr_names_each_kind_of_noise(model):
    assert repr(model) == "KrausNoiseModel(no noise)"
    model.add_gate_noise(FLIP, "cx", [0, 1])
    model.add_layer_noise(depolarizing(0.16, 2), [(q, q + 1) for q in range(50)])
    model.add_readout_error(READOUT)
    model.add_idle_noise(1e-4, 2e-4, 3)
    assert repr(model).splitlines()[1:-1] == [
        "  gate 'cx' on qubits [0, 1]: 1-qubit channel (2 Kraus operators of infidelity 0.2)",
        "  layer on qubits [0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [5, 6] and 44 more: "
        "2-qubit channel (16 Pauli strings of infidelity 0.15)",
        "  readout on all qubits: P(1|0) = 0.1, P(0|1) = 0.3",
        "  idle on qubit 3: T1 = 0.0001 s, T2 = 0.0002 s",
    ]


def test_a_converted_model_can_be_extended():
    original = noise.NoiseModel()
    original.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.3), "x")
    model = KrausNoiseModel.from_aer(original)
    original.reset()
    model.add_gate_noise(FLIP, ["x", "cz"])
    assert_same(NoisePlacer(model).after(XGate(), (0,)), [(DAMPING, [0]), (FLIP, [0])], 1)
    assert noisy_gate_names(model) == {"x", "cz"}
    assert basis_gates(model) == {"id", "rz", "sx", "cx", "x", "cz"}
    assert basis_gates(KrausNoiseModel()) is None
    assert b"qiskit_aer" not in pickle.dumps(model)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("add_gate_noise", (depolarizing(0.1, 2), ["cx", "x"]), "attached to 'x'"),
        ("add_gate_noise", (depolarizing(0.1, 2), "measure"), "attached to 'measure'"),
        ("add_gate_noise", (depolarizing(0.1, 2), "cx", [0]), r"qubits \[0\]"),
        ("add_gate_noise", (FLIP, "barrier"), "add_layer_noise"),
        ("add_gate_noise", (FLIP, []), "at least one gate"),
        ("add_gate_noise", (FLIP, 3), "list of names"),
        ("add_gate_noise", (FLIP, "x", []), "empty"),
        ("add_gate_noise", (FLIP, "x", [-1]), "negative"),
        ("add_gate_noise", (FLIP, "x", [0.5]), "integer"),
        ("add_layer_noise", (FLIP, [1, 1]), "distinct"),
        ("add_layer_noise", (depolarizing(0.1, 2),), "needs its qubits"),
        ("add_readout_error", ([[0.9, 0.3], [0.1, 0.7]],), "each row"),
        ("add_readout_error", ([[1.1, -0.1], [0, 1]],), "between 0 and 1"),
        ("add_readout_error", ([0.1, 0.9],), "square"),
        ("add_readout_error", (np.eye(4),), "needs its qubits"),
        ("add_idle_noise", (1, 3), "t2"),
        ("from_aer", (None,), "Aer NoiseModel"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(model, method, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(model, method)(*arguments)
    assert NoisePlacer(model).is_empty


@pytest.mark.slow
def test_aer_is_not_needed():
    script = (
        "import sys; sys.modules['qiskit_aer'] = None\n"
        "from qiskit_numu.noise import channels, model, placement\n"
        "m = model.KrausNoiseModel(); m.add_layer_noise(channels.bit_flip(0.1))\n"
        "print(len(placement.NoisePlacer(m).layer(3)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "3"
