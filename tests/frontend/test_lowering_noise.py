import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, library
from qiskit.circuit.classical import expr
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import BindFirstError
from qiskit_numu.frontend.lowering import lower
from qiskit_numu.noise.channels import amplitude_damping, bit_flip
from qiskit_numu.noise.model import KrausNoiseModel
from tests.frontend.lowered_reference import distribution_of, state_of

JOINT = np.array([[0.7, 0, 0, 0.3], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def flips(*gates, p=0.25):
    model = KrausNoiseModel()
    model.add_gate_noise(bit_flip(p), list(gates))
    return model


def layer_flips():
    model = KrausNoiseModel()
    model.add_layer_noise(bit_flip(0.25))
    return model


def count(lowered, kind):
    return sum(isinstance(operation, kind) for operation in lowered.body)


@pytest.mark.parametrize(("keys", "placed"), [(["pair"], 1), (["x"], 2), (["pair", "x"], 1)])
def test_composite_has_its_own_error_or_those_of_its_parts(keys, placed):
    pair = QuantumCircuit(1, name="pair")
    pair.x([0, 0])
    circuit = QuantumCircuit(1)
    circuit.append(pair.to_gate(), [0])
    lowered = lower(circuit, flips(*keys))
    assert lowered.channels_placed == count(lowered, ops.Noise) == placed
    assert state_of(lowered)[1, 1] == pytest.approx((1 - 0.5**placed) / 2)


def test_evolution_is_opened_only_if_its_parts_have_errors():
    circuit = QuantumCircuit(4)
    circuit.append(library.PauliEvolutionGate(Pauli("ZZZZ"), 0.3), range(4))
    assert count(lower(circuit, flips("cx")), ops.Noise) == 12
    assert count(lower(circuit, flips("sx")), ops.ProductSum) == 1
    covered = lower(circuit, flips("PauliEvolution"))
    assert (count(covered, ops.ProductSum), count(covered, ops.Noise)) == (1, 4)


@pytest.mark.parametrize(("labels", "inexact"), [(["ZZ", "XX"], False), (["ZZ", "XI"], True)])
def test_an_opened_evolution_warns_only_if_it_is_inexact(labels, inexact):
    circuit = QuantumCircuit(2)
    circuit.append(library.PauliEvolutionGate(SparsePauliOp(labels), 0.3), range(2))
    assert any("Trotter" in text for text in lower(circuit, flips("rzz")).warnings) == inexact


def test_wide_mcx_stays_one_gate_and_is_named_in_a_warning():
    circuit = QuantumCircuit(31)
    circuit.mcx(list(range(30)), 30)
    lowered = lower(circuit, flips("cx"))
    assert len(lowered.body) == 1
    assert "mcx" in lowered.warnings[0]


def test_repeated_composite_fires_its_parts():
    inner = QuantumCircuit(1)
    inner.x(0)
    circuit = QuantumCircuit(1)
    circuit.append(inner.to_gate().power(3, annotated=True), [0])
    assert lower(circuit, flips("x")).channels_placed == 3


def test_noise_falls_where_aer_puts_it():
    aer = pytest.importorskip("qiskit_aer")
    model = aer.noise.NoiseModel()
    keys = ["x", "h", "cx", "cx_o0", "ccx", "reset", "initialize", "ZY", "tag", "diagonal", "id"]
    for k, key in enumerate(keys):
        error = aer.noise.amplitude_damping_error(0.05 + 0.02 * k, 0.3)
        wide = {"cx": 2, "ccx": 3}.get(key, 1)
        for _ in range(wide - 1):
            error = error.tensor(aer.noise.pauli_error([("Y", 0.1), ("I", 0.9)]))
        model.add_all_qubit_quantum_error(error, [key])
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.cx(2, 0, ctrl_state=0)
    circuit.x(1, label="tag")
    circuit.x(1, label="free")
    circuit.reset(0)
    circuit.id(0)
    circuit.ccx(1, 0, 2, ctrl_state=1)
    circuit.pauli("ZY", [2, 1])
    circuit.append(library.DiagonalGate([1, 1j]), [2])
    circuit.append(amplitude_damping(0.2), [1])
    ours = state_of(lower(circuit, model))
    circuit.save_density_matrix()
    result = aer.AerSimulator(method="density_matrix", noise_model=model).run(circuit).result()
    np.testing.assert_allclose(ours, result.data()["density_matrix"].data, atol=1e-9)


@pytest.mark.parametrize(("state", "placed"), [([0, 1], 1), ("1", 2), (1, 2)])
def test_initialize_is_one_instruction_only_with_amplitudes(state, placed):
    circuit = QuantumCircuit(1)
    circuit.initialize(state, [0])
    assert lower(circuit, flips("initialize", "reset", "x")).channels_placed == placed


@pytest.mark.parametrize(
    ("program", "layers", "terminal", "one"),
    [
        ("i|m", 1, 1, 0.25),
        ("|i||m|", 1, 1, 0.25),
        ("i|i|m|", 2, 1, 0.375),
        ("im|", 1, 1, 0.0),
        ("m|", 0, 1, 0.0),
        ("im|m", 1, 1, 0.25),
        ("m|i|m", 2, 1, 0.375),
    ],
)
def test_layers(program, layers, terminal, one):
    circuit = QuantumCircuit(1, 1)
    steps = {"i": lambda: circuit.id(0), "|": circuit.barrier, "m": lambda: circuit.measure(0, 0)}
    for letter in program:
        steps[letter]()
    lowered = lower(circuit, layer_flips())
    assert (count(lowered, ops.LayerEnd), len(lowered.measurements)) == (layers, terminal)
    assert distribution_of(lowered).get(1, 0) == pytest.approx(one)


def test_layer_noise_spares_only_the_qubits_already_measured():
    circuit = QuantumCircuit(2, 2)
    circuit.id(1)
    circuit.measure(0, 0)
    circuit.barrier()
    circuit.measure(1, 1)
    lowered = lower(circuit, layer_flips())
    assert len(lowered.measurements) == 2
    assert distribution_of(lowered) == pytest.approx({0b00: 0.75, 0b10: 0.25})


def test_barriers_in_blocks_and_definitions():
    layer = QuantumCircuit(1)
    layer.id(0)
    layer.barrier()
    circuit = QuantumCircuit(1, 1)
    with circuit.for_loop(range(2)):
        circuit.compose(layer, inplace=True)
    with circuit.if_test((0, 0)):
        circuit.compose(layer, inplace=True)
    circuit.append(layer.to_instruction(), [0])
    lowered = lower(circuit, layer_flips())
    assert (count(lowered, ops.LayerEnd), count(lowered, ops.Noise)) == (2, 3)


def test_noise_of_a_second_measurement_stays_behind_the_first():
    circuit = QuantumCircuit(1, 2)
    circuit.measure([0, 0], [0, 1])
    expected = {0b00: 0.75**2, 0b10: 0.75 * 0.25, 0b11: 0.25 * 0.75, 0b01: 0.25**2}
    assert distribution_of(lower(circuit, flips("measure"))) == pytest.approx(expected)


def test_each_measurement_of_a_qubit_has_its_own_readout_error():
    model = KrausNoiseModel()
    model.add_readout_error([[0.5, 0.5], [0, 1]])
    circuit = QuantumCircuit(1, 2)
    circuit.measure([0, 0], [0, 1])
    assert distribution_of(lower(circuit, model)) == pytest.approx(dict.fromkeys(range(4), 0.25))


@pytest.mark.parametrize("then", ["nothing", "resets", "condition"])
def test_joint_readout_fires_wherever_its_qubits_are_measured_together(then):
    model = KrausNoiseModel()
    model.add_readout_error(JOINT, [0, 1])
    circuit = QuantumCircuit(3, 3)
    for qubit in range(2):
        circuit.measure(qubit, qubit)
        if then == "resets":
            circuit.reset(qubit)
    if then == "condition":
        with circuit.if_test((0, 1)):
            circuit.x(2)
    circuit.measure(2, 2)
    lowered = lower(circuit, model)
    flipped = 0b111 if then == "condition" else 0b011
    assert distribution_of(lowered) == pytest.approx({0: 0.7, flipped: 0.3})
    assert (lowered.channels_placed, lowered.warnings) == (1, [])


def test_one_qubit_channel_on_a_list_of_qubits_acts_on_each():
    circuit = QuantumCircuit(3)
    circuit.append(bit_flip(0.25).to_instruction(), [range(3)])
    assert state_of(lower(circuit, None))[7, 7] == pytest.approx(0.25**3)


def test_instruction_with_too_many_operands_is_refused():
    circuit = QuantumCircuit(3)
    circuit.append(bit_flip(0.25).tensor(bit_flip(0.25)).to_instruction(), [[0, 1], 2])
    with pytest.raises(ValueError, match="takes 2 qubit"):
        lower(circuit, None)


def idle_model():
    model = KrausNoiseModel()
    model.add_idle_noise(1e-4, 1e-4)
    return model


def test_delays_relax_by_their_length():
    from qiskit.circuit import Duration

    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    circuit.delay(20, 0, "us")
    circuit.delay(1000, 0)
    circuit.delay(expr.add(expr.mul(Duration.us(5), 2), Duration.dt(2000)), 0)
    circuit.measure(0, 0)
    circuit.delay(50, 0, "us")
    lowered = lower(circuit, idle_model(), dt=1e-8)
    assert len(lowered.measurements) == 1
    assert distribution_of(lowered)[1] == pytest.approx(np.exp(-0.6))


def test_stretch_is_zero_and_says_so():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(circuit.add_stretch("gap"), 0)
    lowered = lower(circuit, idle_model())
    assert DensityMatrix(state_of(lowered)) == DensityMatrix.from_label("1")
    assert any("stretch" in warning for warning in lowered.warnings)
    assert lower(circuit, None).warnings == []


def test_swept_delay_must_be_bound_only_if_it_is_noisy():
    circuit = QuantumCircuit(1)
    circuit.delay(Parameter("t"), 0, "us")
    assert lower(circuit, flips("x")).body == []
    with pytest.raises(BindFirstError, match="duration"):
        lower(circuit, idle_model())
