import copy
import functools
import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit import quantum_info as qi
from qiskit.circuit import Instruction, Parameter, Reset
from qiskit.circuit.library import CXGate, HGate, IGate, RXGate, RZGate, RZZGate, XGate
from qiskit_aer import noise

from qiskit_numu.noise.channels import amplitude_damping, bit_flip, depolarizing, phase_flip
from qiskit_numu.noise.convert import instruction_channels, instruction_readout, sized_channels
from qiskit_numu.noise.forms import KrausChannel, PauliMixture

from .helpers import assert_same, where

DAMPING = noise.amplitude_damping_error(0.2)
MIXTURE = noise.thermal_relaxation_error(2, 1, 0.3, 0.1)
COHERENT = noise.thermal_relaxation_error(1, 1.5, 0.3)


def to_channels(channel):
    return sized_channels(channel)[0]


def random_kraus(width, count, seed):
    size = 2**width
    return qi.Kraus(
        list(qi.random_unitary(size * count, seed=seed).data[:, :size].reshape(-1, size, size))
    )


def tensor(*errors):
    return functools.reduce(lambda high, low: high.tensor(low), errors)


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("form", [qi.Kraus, qi.Choi, qi.SuperOp, qi.PTM, qi.Chi, qi.Stinespring])
def test_every_representation_gives_the_same_channel(form, width):
    channel = random_kraus(width, 3, seed=width)
    (part,) = to_channels(form(channel))
    assert len(part.channel.operators) == 3
    assert_same([part], channel)


def test_operators_stay_as_given_but_for_zeros():
    first, second = random_kraus(1, 2, seed=0).data
    given = [second / np.sqrt(2), np.zeros((2, 2)), first, 1j * second / np.sqrt(2)]
    (part,) = to_channels(given)
    np.testing.assert_allclose(part.channel.operators, [given[0], *given[2:]], atol=1e-15)
    assert isinstance(to_channels(phase_flip(0.1))[0].channel, KrausChannel)


@pytest.mark.parametrize(
    "identity",
    [bit_flip(0), depolarizing(0, 2), [1j * np.eye(4)], noise.PauliError(["II"], [1]), IGate()],
)
def test_the_identity_has_no_parts(identity):
    assert to_channels(identity) == ()


@pytest.mark.parametrize("gate", [RZGate(1e-9), RZZGate(1e-9)])
def test_small_coherent_errors_are_kept(gate):
    matrix = gate.to_matrix()
    for channel in ([matrix], qi.Operator(gate), noise.QuantumError(gate)):
        assert_same(to_channels(channel), qi.Operator(gate), atol=1e-14)
    mixture = noise.QuantumError([(gate, 0.5), (IGate(), 0.5)])
    assert_same(to_channels(mixture), mixture, atol=1e-14)


def test_weak_noise_survives_the_choi_matrix():
    assert_same(to_channels(qi.SuperOp(bit_flip(1e-10))), bit_flip(1e-10), atol=1e-14)


def test_products_split_into_the_operators_given():
    low, high = amplitude_damping(0.3), phase_flip(0.1)
    parts = to_channels(high.tensor(low))
    assert where(parts) == [(0,), (1,)]
    np.testing.assert_allclose(parts[0].channel.operators, low.data, atol=1e-15)
    np.testing.assert_allclose(parts[1].channel.operators, high.data, atol=1e-15)


@pytest.mark.parametrize("position", range(3))
def test_one_factor_splits_from_an_entangling_channel(position):
    pair = [qubit for qubit in range(3) if qubit != position]
    channel = qi.Kraus(np.eye(8)).compose(random_kraus(2, 2, 1), pair)
    channel = qi.SuperOp(channel).compose(random_kraus(1, 3, 2), [position])
    operators = [
        qi.Operator(np.eye(8)).compose(a, pair).compose(b, [position]).data
        for a in random_kraus(2, 2, 1).data
        for b in random_kraus(1, 3, 2).data
    ]
    parts = to_channels(operators)
    assert where(parts) == [(position,), tuple(pair)]
    assert_same(parts, channel)


def test_correlated_products_do_not_split():
    weights = {"II": 0.7, "IX": 0.1, "ZI": 0.1, "ZX": 0.1}
    channel = qi.Kraus([np.sqrt(p) * qi.Pauli(s).to_matrix() for s, p in weights.items()])
    (part,) = to_channels(channel)
    assert isinstance(part.channel, PauliMixture)
    assert part.channel.paulis.tolist() == [[0, 0], [1, 0], [0, 3], [1, 3]]
    assert_same([part], channel)


@pytest.mark.parametrize("width", [2, 3])
def test_dense_pauli_channels_are_recognised(width):
    weights = np.random.default_rng(0).dirichlet(np.ones(4**width))
    strings = qi.pauli_basis(width).to_matrix(array=True)
    channel = qi.Kraus(list(1j * np.sqrt(weights)[:, None, None] * strings))
    (part,) = to_channels(channel)
    assert isinstance(part.channel, PauliMixture)
    assert_same([part], channel)


AER_ERRORS = {
    "damping": DAMPING,
    "reset": noise.reset_error(0.1, 0.2),
    "pauli": noise.pauli_error([("XI", 0.1), ("YZ", 0.2), ("II", 0.7)]),
    "pauli twice": noise.depolarizing_error(0.2, 2).compose(noise.pauli_error([("YX", 1)])),
    "device": noise.depolarizing_error(0.1, 2).compose(MIXTURE.tensor(COHERENT)),
    "operands": noise.QuantumError(
        [([(CXGate(), [2, 0]), (Reset(), [1]), (HGate(), [0])], 0.4), ([(XGate(), [1])], 0.6)]
    ),
    "kraus on a subset": noise.depolarizing_error(0.1, 3).compose(random_kraus(2, 2, 3), [2, 0]),
    "nested": noise.QuantumError(
        [(noise.PauliError(["XY", "II"], [0.3, 0.7]).to_instruction(), 0.5), (IGate(), 0.5)]
    ),
    "long": functools.reduce(
        noise.QuantumError.compose, [noise.QuantumError(random_kraus(1, 3, 4))] * 20
    ),
    "PauliError": noise.PauliError(["IXZ", "YII", "III", "-IXZ"], [0.1, 0.2, 0.6, 0.1]),
    "PauliLindbladError": noise.PauliLindbladError(["IXZ", "YII", "III"], [0.1, 0.2, 0.3]),
}


@pytest.mark.parametrize("name", AER_ERRORS)
def test_aer_errors_keep_their_action(name):
    assert_same(to_channels(AER_ERRORS[name]), AER_ERRORS[name].to_quantumchannel())


def test_branches_merge_when_proportional():
    error = noise.depolarizing_error(0.1, 2).compose(MIXTURE.tensor(MIXTURE))
    (part,) = to_channels(error)
    assert (error.size, len(part.channel.operators)) == (256, 64)  # 4 Paulis and 4 |i⟩⟨j| each
    assert_same([part], error)


def test_wide_products_stay_small():
    assert where(to_channels(tensor(*[DAMPING] * 40))) == [(qubit,) for qubit in range(40)]
    pair = noise.QuantumError([([(Reset(), [0]), (Reset(), [1])], 0.1), ([(IGate(), [1])], 0.9)])
    parts = to_channels(tensor(*[pair] * 6, MIXTURE))
    assert where(parts) == [(0,), *[(qubit, qubit + 1) for qubit in range(1, 13, 2)]]
    assert_same([(parts[3].channel, (0, 1))], pair)


def test_a_sure_circuit_is_applied_step_by_step():
    for width in (4, 30):
        circuit = QuantumCircuit(width)
        for qubit in range(width - 1):
            circuit.crx(0.3, qubit + 1, qubit)
        parts = to_channels(noise.QuantumError([(circuit, 1)]))
        assert where(parts) == [(qubit + 1, qubit) for qubit in range(width - 1)]
        if width == 4:
            assert_same(parts, circuit)


def test_wide_pauli_errors_act_on_their_support():
    label = "X" + "I" * 97 + "YZ"
    for error in (
        noise.PauliError([label, "I" * 100], [0.25, 0.75]),
        noise.pauli_error([(label, 0.25), ("I" * 100, 0.75)]),
    ):
        (part,) = to_channels(error)
        assert part.qubits == (0, 1, 99)
        assert part.channel.paulis.tolist() == [[3, 2, 1], [0, 0, 0]]
        assert part.channel.probabilities.tolist() == [0.25, 0.75]


def test_each_lindblad_generator_is_one_flip():
    terms = [("X" + "I" * 98 + "Z", 0.1), ("I" * 99 + "Y", 0.0), ("I" * 98 + "YI", 0.3)]
    error = noise.PauliLindbladError(*zip(*terms, strict=True))
    maps = [qi.PauliLindbladMap.from_list(terms)] if hasattr(qi, "PauliLindbladMap") else []
    for channel in (error, *maps):
        parts = to_channels(channel)
        assert where(parts) == [(0, 99), (1,)]
        assert parts[0].channel.paulis.tolist() == [[0, 0], [3, 1]]
        assert parts[1].channel.probabilities[1] == pytest.approx((1 - np.exp(-0.6)) / 2)


def test_an_error_is_converted_once_unless_it_changes():
    error = noise.PauliLindbladError(["X"], [0.1])
    assert to_channels(error) is to_channels(error)
    error.rates[0] = 0.4
    assert_same(to_channels(error), error)
    assert to_channels(MIXTURE) is to_channels(MIXTURE)


@pytest.mark.parametrize("channel", [amplitude_damping(0.2), MIXTURE])
def test_equal_instructions_share_their_channels(channel):
    first = instruction_channels(channel.to_instruction())
    second = instruction_channels(copy.deepcopy(channel).to_instruction())
    assert first[0].channel is second[0].channel
    assert_same(first, channel)


def test_a_channel_survives_qpy():
    circuit = QuantumCircuit(2)
    circuit.append(AER_ERRORS["device"], [0, 1])
    stream = io.BytesIO()
    qpy.dump(circuit, stream)
    stream.seek(0)
    operation = qpy.load(stream)[0].data[0].operation
    assert_same(instruction_channels(operation), AER_ERRORS["device"])


def test_other_instructions_are_not_noise():
    assert instruction_channels(XGate()) is None
    assert instruction_readout(XGate()) is None
    matrix = [[0.9, 0.1], [0.3, 0.7]]
    np.testing.assert_allclose(
        instruction_readout(noise.ReadoutError(matrix).to_instruction()), matrix
    )


def test_rounded_operators_are_accepted_and_normalised():
    (part,) = to_channels(np.array(random_kraus(1, 3, 0).data, dtype=np.complex64))
    total = sum(k.conj().T @ k for k in part.channel.operators)
    np.testing.assert_allclose(total, np.eye(2), atol=1e-14, rtol=0)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ([np.eye(2) * 0.9999], "identity"),
        ([np.zeros((2, 2))], "identity"),
        (qi.Choi(np.zeros((4, 4))), "at least one"),
        ([[[np.nan, 0], [0, 1]]], "NaN"),
        (qi.SuperOp(np.full((4, 4), np.nan)), "NaN"),
        ([], "at least one"),
        ([np.eye(3)], "shape"),
        ([np.eye(2), np.eye(4)], "shape"),
        (qi.Kraus([np.eye(4)[:, :2]]), "same qubits"),
        (qi.Choi(np.eye(4)[[0, 2, 1, 3]]), "completely positive"),
        (noise.PauliError(["X", "I"], [0.5, 0.6]), "sum to 1"),
        (noise.PauliError(["X", "I"], [-0.1, 1.1]), "between 0 and 1"),
        (noise.PauliLindbladError(["X"], [-0.1]), "negative"),
        (RXGate(Parameter("a")), "unbound"),
        (Instruction("kraus", 2, 0, [np.eye(2)]), "2 qubit"),
        (Instruction("mystery", 1, 0, []), "mystery"),
        (noise.QuantumError([([(Reset(), [k]) for k in range(30)], 0.1), (IGate(), 0.9)]), "large"),
    ],
)
def test_unphysical_channels_are_refused(channel, message):
    with pytest.raises(ValueError, match=message):
        to_channels(channel)


@pytest.mark.parametrize("value", [0.1, "x", None, noise.ReadoutError(np.eye(2))])
def test_other_objects_are_refused(value):
    with pytest.raises(TypeError, match="channel"):
        to_channels(value)
