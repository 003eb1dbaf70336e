"""A user's gate or subcircuit may have any name, even one that means something to Qiskit or Aer."""

import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit_aer import AerSimulator, noise
from qiskit_aer.backends.name_mapping import NAME_MAPPING

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip
from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.operations import Noise

KNOWN_NAMES = (
    {*get_standard_gate_name_mapping(), *NAME_MAPPING, *AerSimulator().operation_names}
    | {"barrier", "box", "store", "snapshot", "annotated", "clifford", "hamiltonian", "superop"}
    | {"PauliEvolution", "state_preparation", "initialize", "isometry", "permutation", "pauli"}
    | {"break_loop", "continue_loop", "roerror", "quantum_channel", "kraus", "qerror_loc"}
    | {"measure_2", "measure_reset", "reset_2", "save_anything", "set_statevector"}
)


class MatrixOnly(Gate):
    def __array__(self, dtype=None, copy=None):
        return np.array([[0, 1], [1, 0]], dtype)


def named_x(name, kind, label=None):
    if kind == "matrix":
        return MatrixOnly(name, 1, [], label=label)
    inner = QuantumCircuit(1, name=name)
    inner.x(0)
    return inner.to_gate(label=label) if kind == "gate" else inner.to_instruction(label=label)


def qiskit_accepts(name):
    """Some versions of Qiskit themselves take anything named "store" for a `Store`."""
    try:
        QuantumCircuit(1).append(named_x(name, "gate"), [0])
    except IndexError:
        return False
    return True


NAMES = sorted(filter(qiskit_accepts, KNOWN_NAMES))


def thrice(instruction):
    """Once on its own, and twice in a loop."""
    circuit = QuantumCircuit(1, 1)
    circuit.append(instruction, [0])
    with circuit.for_loop(range(2)):
        circuit.append(instruction, [0])
    circuit.measure(0, 0)
    return circuit


def wrong_names(circuits, expected, **options):
    result = NumuBackend().run(circuits, shots=2, seed_simulator=1, **options).result()
    return [name for k, name in enumerate(NAMES) if result.get_counts(k) != {expected: 2}]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The noise model")
@pytest.mark.parametrize("kind", ["gate", "instruction", "matrix"])
@pytest.mark.parametrize("has_noise", [False, True])
@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_x_under_any_name_is_x(kind, has_noise, has_checkpoint, tmp_path):
    options = {"checkpoint": tmp_path / "run"} if has_checkpoint else {}
    if has_noise:
        model = options["noise_model"] = KrausNoiseModel()
        model.add_gate_noise([np.diag([1, -1])], ["x", "delay"])
        model.add_idle_noise(1e-9, 1e-9)
    assert wrong_names([thrice(named_x(name, kind)) for name in NAMES], "1", **options) == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gate", "instruction"])
@pytest.mark.parametrize("label", [None, "mine"])
def test_it_gets_the_noise_of_its_label_or_of_its_parts(kind, label):
    model = KrausNoiseModel()
    model.add_gate_noise(bit_flip(1), label or "x")
    circuits = [thrice(named_x(name, kind, label)) for name in NAMES]
    assert wrong_names(circuits, "0", noise_model=model) == []


@pytest.mark.parametrize("kind", ["gate", "instruction", "matrix"])
def test_it_is_x_inside_a_channel_too(kind):
    for name in NAMES:
        model, circuit = KrausNoiseModel(), QuantumCircuit(1)
        model.add_gate_noise(named_x(name, kind), "id")
        circuit.id(0)
        (error,) = lower(circuit, model).body
        matrix = getattr(error.channel, "operators", None)
        assert error.channel.paulis == [[1]] if matrix is None else matrix[0, 0, 1] == 1, name


@pytest.mark.parametrize("error", [noise.reset_error(1), noise.pauli_error([("X", 1)])])
def test_an_aer_error_is_still_a_channel_after_qpy(error):
    circuit, stream = QuantumCircuit(1, 1), io.BytesIO()
    circuit.x(0)
    circuit.append(error, [0])
    circuit.measure(0, 0)
    qpy.dump(circuit, stream)
    (loaded,) = qpy.load(io.BytesIO(stream.getvalue()))
    assert isinstance(lower(loaded, None).body[-1], Noise)
    assert NumuBackend().run(loaded, shots=5).result().get_counts() == {"0": 5}
