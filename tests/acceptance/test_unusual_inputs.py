"""Valid inputs that few people write."""

import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction, Parameter
from qiskit.circuit.library import RVGate
from qiskit.quantum_info import PauliList, Statevector

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip

METHODS = ["trajectory", "mpdo"]
SINGLE = np.array([[0.8, 0.2], [0.35, 0.65]])
SWAPPED = np.eye(4)[[0, 2, 1, 3]]
FLIPPED = np.eye(2)[::-1]


def run(circuit, **options):
    return NumuBackend(seed_simulator=1, max_workers=1).run(circuit, **options).result()


def misread(circuit, probabilities, bits):
    circuit.append(Instruction("roerror", 0, len(bits), list(probabilities)), [], bits)


@pytest.mark.parametrize("method", METHODS)
def test_a_readout_instruction_leaves_its_measurement_terminal(method):
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    misread(circuit, SINGLE, [0])
    result = run(circuit, method=method, observables="X", shots=20_000)
    assert result.get_expectation_values().mean == pytest.approx([1])
    assert result.get_counts()["1"] / 20_000 == pytest.approx(SINGLE[:, 1].mean(), abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_readout_instructions_act_where_they_stand(method):
    """Every order of measurements, errors and a condition, against a model of the bits alone."""
    for steps in itertools.permutations(["measure 0", "measure 1", "flip", "swap", "copy"]):
        circuit, qubits, bits = QuantumCircuit(2, 2), [1, 0], [0, 0]
        circuit.x(0)
        for step in steps:
            if step == "flip":
                misread(circuit, FLIPPED, [0])
                bits[0] ^= 1
            elif step == "swap":
                misread(circuit, SWAPPED, [0, 1])
                bits.reverse()
            elif step == "copy":
                with circuit.if_test((0, 1)):
                    circuit.x(1)
                qubits[1] ^= bits[0]
            else:
                index = int(step[-1])
                circuit.measure(index, index)
                bits[index] = qubits[index]
        assert run(circuit, method=method, shots=2).get_counts() == {f"{bits[1]}{bits[0]}": 2}


@pytest.mark.parametrize("instruction", ["initialize", "prepare_state"])
def test_a_basis_state_keeps_the_bits_that_a_float_would_lose(instruction):
    index = 2**69 + 2**40 + 1
    circuit = QuantumCircuit(70)
    getattr(circuit, instruction)(index)
    circuit.measure_all()
    assert run(circuit, shots=2).get_counts() == {f"{index:070b}": 2}


class NeedsNumbers(Gate):
    def __init__(self, angle):
        super().__init__("needs_numbers", 1, [angle])

    def _define(self):
        self.definition = QuantumCircuit(1)
        self.definition.rx(float(self.params[0]), 0)


@pytest.mark.parametrize("make", [lambda angle: RVGate(angle, 0.2, 0.3), NeedsNumbers])
@pytest.mark.parametrize("flip", [0, 0.25])
def test_a_gate_that_is_defined_only_for_numbers_can_be_swept(make, flip):
    angle, values = Parameter("angle"), [0.4, 1.1]
    circuit = QuantumCircuit(1)
    circuit.append(make(angle), [0])
    circuit.id(0)
    model = KrausNoiseModel()
    model.add_gate_noise(bit_flip(flip), "id")
    options = {"noise_model": model if flip else None, "observables": "Z", "method": "mpdo"}
    result = run(circuit, parameter_binds=[{angle: values}], **options)
    for index, value in enumerate(values):
        zero, one = Statevector.from_label("0").evolve(make(value)).probabilities()
        expected = (1 - 2 * flip) * (zero - one)
        assert result.get_expectation_values(index).mean == pytest.approx([expected])


@pytest.mark.parametrize("name", ["kraus", "superop"])
def test_a_subcircuit_may_have_the_name_of_a_channel(name):
    part = QuantumCircuit(1, name=name)
    part.x(0)
    circuit = QuantumCircuit(1)
    circuit.append(part, [0])
    assert run(circuit, observables="Z").get_expectation_values().mean == pytest.approx([-1])


def test_a_pauli_list_is_a_list_of_observables():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    result = run(circuit, observables=PauliList(["ZZ", "-XX", "ZI"]))
    assert result.get_expectation_values().mean == pytest.approx([1, -1, 0])


def test_aers_option_for_a_wider_target_is_accepted():
    circuit = QuantumCircuit(100, 1)
    circuit.x(99)
    circuit.measure(99, 0)
    assert NumuBackend(n_qubits=100).run(circuit, shots=2).result().get_counts() == {"1": 2}
