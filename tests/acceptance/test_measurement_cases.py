"""Measurements, readout errors and durations, in small circuits whose answers are known."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Duration, Gate, Instruction
from qiskit.circuit.classical import expr
from qiskit.providers.fake_provider import GenericBackendV2

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip, depolarizing
from qiskit_numu.frontend.lowering import lower

ALWAYS_11 = np.tile([0, 0, 0, 1], (4, 1))
BOTH_OR_NONE = np.tile([0.5, 0, 0, 0.5], (4, 1))
FLIP = [[0, 1], [1, 0]]

both_methods = pytest.mark.parametrize("method", ["trajectory", "mpdo"])


def run(circuit, model=None, method="mpdo", **options):
    backend = NumuBackend(method=method, noise_model=model, seed_simulator=1)
    return backend.run(circuit, shots=4000, **options).result()


def outcomes(*arguments):
    return set(run(*arguments).get_counts())


def value(circuit, model, label, method="mpdo"):
    return run(circuit, model, method, observables=[label]).get_expectation_values().mean[0]


def joint(matrix):
    model = KrausNoiseModel()
    model.add_readout_error(matrix, [0, 1])
    return model


def flipping(*names):
    model = KrausNoiseModel()
    model.add_gate_noise(bit_flip(1), names)
    return model


@both_methods
def test_a_joint_error_precedes_a_qubits_own_in_mid_circuit(method):
    model = joint(ALWAYS_11)
    model.add_readout_error([[1, 0], [1, 0]], [0])
    circuit = QuantumCircuit(2, 2)
    circuit.measure([0, 1], [0, 1])
    assert outcomes(circuit, model, method) == {"10"}
    circuit.x([0, 1])
    assert outcomes(circuit, model, method) == {"10"}


@both_methods
def test_a_joint_error_leaves_a_bystander_alone(method):
    circuit = QuantumCircuit(3, 3)
    circuit.h(2)
    circuit.measure(range(3), range(3))
    circuit.x(0)
    assert value(circuit, joint(BOTH_OR_NONE), "XII", method) == pytest.approx(1)


@both_methods
def test_a_joint_error_acts_when_another_qubit_is_measured_twice(method):
    circuit = QuantumCircuit(3, 4)
    circuit.measure([2, 0, 2, 1], [2, 0, 3, 1])
    circuit.x([0, 1])
    assert outcomes(circuit, joint(BOTH_OR_NONE), method) == {"0000", "0011"}


@pytest.mark.parametrize("then_gates", [False, True])
def test_a_joint_error_acts_across_a_gate_on_another_qubit(then_gates):
    circuit = QuantumCircuit(3, 2)
    circuit.measure(0, 0)
    circuit.h(2)
    circuit.measure(1, 1)
    if then_gates:
        circuit.x([0, 1])
    assert outcomes(circuit, joint(BOTH_OR_NONE)) == {"00", "11"}


@pytest.mark.parametrize("bit", [1, 2])
def test_an_earlier_measurement_does_not_split_the_last_ones(bit):
    circuit = QuantumCircuit(3, 3)
    circuit.measure(1, bit)
    circuit.h(2)
    circuit.measure([0, 1], [0, 1])
    assert {key[1:] for key in outcomes(circuit, joint(BOTH_OR_NONE))} == {"00", "11"}


@both_methods
@pytest.mark.parametrize("last", ["id", "delay"])
def test_a_layer_before_a_last_idle_instruction_has_its_noise(method, last):
    model = KrausNoiseModel()
    model.add_layer_noise(bit_flip(0.1))
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.barrier()
    circuit.measure(0, 0)
    circuit.barrier()
    circuit.id(1) if last == "id" else circuit.delay(1, 1)
    tolerance = 1e-9 if method == "mpdo" else 0.05
    assert value(circuit, model, "ZI", method) == pytest.approx(0.64, abs=tolerance)


@pytest.mark.parametrize(
    ("bits", "noisy", "x"), [([0, 1], False, 1), ([0, 0], False, 0), ([0, 1], True, 0)]
)
def test_a_qubit_measured_twice(bits, noisy, x):
    circuit = QuantumCircuit(1, 2)
    circuit.h(0)
    circuit.measure([0, 0], bits)
    assert value(circuit, flipping("measure") if noisy else None, "X") == pytest.approx(x)


@pytest.mark.parametrize(("width", "x"), [(1, 1), (2, 0)])
def test_only_wide_layer_noise_keeps_a_measurement_in_place(width, x):
    model = KrausNoiseModel()
    model.add_layer_noise(depolarizing(0.1, width), [0, 1])
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.barrier()
    assert value(circuit, model, "IX") == pytest.approx(x)


@pytest.mark.parametrize("scheduling", ["alap", "asap"])
def test_the_measurements_of_a_scheduled_circuit_are_terminal(scheduling):
    device = GenericBackendV2(5, seed=1)
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(0, [1, 2, 3])
    circuit.measure_all()
    circuit = transpile(circuit, device, scheduling_method=scheduling, seed_transpiler=1)
    model = joint(BOTH_OR_NONE)
    model.add_idle_noise(1e-4, 1e-4)
    assert len(lower(circuit, model, dt=device.dt).measurements) == 4


def test_the_oldest_wait_ends_first():
    circuit = QuantumCircuit(3, 4)
    circuit.measure(1, 1)
    circuit.h(2)
    circuit.measure(0, 0)
    circuit.append(Instruction("measure", 2, 2, []), [0, 1], [2, 3])
    assert outcomes(circuit, joint(BOTH_OR_NONE)) == {
        f"{a}{a}{b:02b}" for a in "01" for b in range(4)
    }


def wide_measurement():
    circuit = QuantumCircuit(3, 3)
    circuit.x(0)
    circuit.append(Instruction("measure", 3, 3, []), [0, 1, 2], [2, 0, 1])
    return circuit


@both_methods
def test_a_wide_measurement_has_all_its_errors(method):
    circuit, misread = wide_measurement(), KrausNoiseModel()
    misread.add_readout_error(FLIP, [2])
    assert outcomes(circuit, None, method) == {"100"}
    assert outcomes(circuit, misread, method) == {"110"}
    assert outcomes(circuit, joint(BOTH_OR_NONE), method) == {"000", "101"}
    assert outcomes(circuit, flipping("measure"), method) == {"011"}


@both_methods
@pytest.mark.parametrize("kind", ["measure", "reset", "readout"])
def test_wide_errors_on_wide_instructions_act_as_in_aer(method, kind):
    aer = pytest.importorskip("qiskit_aer")
    model = aer.noise.NoiseModel()
    if kind == "readout":
        model.add_readout_error(np.roll(np.eye(8), 1, axis=1), [0, 1, 2])
    else:
        model.add_quantum_error(aer.noise.pauli_error([("IXX", 1)]), kind, [0, 1, 2])
    circuit = QuantumCircuit(3, 3)
    circuit.h(1)
    circuit.append(Instruction("reset", 3, 0, []), range(3))
    circuit.compose(wide_measurement(), inplace=True)
    expected = aer.AerSimulator(noise_model=model).run(circuit, shots=10).result().get_counts()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert outcomes(circuit, model, method) == set(expected) == {"001"}


def measured_twice(operation):
    circuit = QuantumCircuit(1, 2)
    circuit.x(0)
    circuit.append(operation, [0], [0][: operation.num_clbits])
    circuit.measure(0, 1)
    return circuit


@both_methods
def test_the_runtimes_measurements_and_resets(method):
    library = pytest.importorskip("qiskit_ibm_runtime.circuit")
    if not hasattr(library, "MeasureReset"):
        pytest.skip("this runtime has no MeasureReset")
    for operation, key in [
        (library.MidCircuitMeasure("measure_fast"), "11"),
        (library.MidCircuitReset("reset_fast"), "00"),
        (library.MeasureReset(), "01"),
        (library.MeasureReset("measure_reset_2"), "01"),
    ]:
        assert outcomes(measured_twice(operation), None, method) == {key}


@pytest.mark.parametrize(
    ("name", "noisy", "key"),
    [
        ("measure_fast", "measure", "10"),
        ("measure_fast", "measure_fast", "00"),
        ("measure_reset", "reset", "11"),
        ("measure_reset", "measure_reset", "11"),
        ("measure_reset", "measure", "10"),
        ("reset_fast", "reset_fast", "10"),
    ],
)
def test_the_noise_of_other_measurements_and_resets(name, noisy, key):
    operation = Instruction(name, 1, int(name.startswith("measure")), [])
    assert outcomes(measured_twice(operation), flipping(noisy)) == {key}


def test_a_gate_is_not_a_reset_by_its_name():
    assert outcomes(measured_twice(QuantumCircuit(1, name="reset_it").to_instruction())) == {"10"}
    with pytest.raises(ValueError, match="reset_phase"):
        run(measured_twice(Gate("reset_phase", 1, [])))


def survival(circuit, dt=None):
    """The population of |1⟩ on qubit 0 when T1 is 1 µs, and the warnings."""
    model = KrausNoiseModel()
    model.add_idle_noise(1e-6, 1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        z = value(circuit, model, "Z")
    return (1 - z) / 2, " ".join(lower(circuit, model, dt=dt).warnings)


def excited():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    return circuit


@pytest.mark.parametrize(
    ("duration", "unit", "left"),
    [(100, "us", 0), (500, "ns", np.exp(-0.5)), (expr.lift(Duration.us(2)), None, np.exp(-2))],
)
def test_a_qubit_decays_in_an_empty_box(duration, unit, left):
    circuit = excited()
    circuit.box(QuantumCircuit(1), [0], [], duration=duration, unit=unit)
    assert survival(circuit) == (pytest.approx(left, abs=1e-9), "")


def test_a_box_in_dt_takes_the_devices_dt():
    circuit, model = excited(), KrausNoiseModel()
    circuit.box(QuantumCircuit(1), [0], [], duration=100)
    model.add_idle_noise(1e-6, 1e-6)
    decay = lower(circuit, model, dt=1e-8).body[-1].channel.operators
    assert np.sum(abs(decay[:, 1, 1]) ** 2) == pytest.approx(np.exp(-1))


def test_inner_delays_and_boxes_are_part_of_a_boxs_time():
    circuit = excited()
    with circuit.box(duration=2, unit="us"):
        circuit.delay(300, 0, "ns")
        with circuit.box(duration=1, unit="us"), circuit.box():
            circuit.delay(0.5, 0, "us")
    assert survival(circuit) == (pytest.approx(np.exp(-2)), "")


@pytest.mark.parametrize(("waited", "warns"), [(1, False), (0.5, True), (2, True)])
def test_a_box_with_a_gate_warns_unless_its_delays_fill_it(waited, warns):
    circuit = QuantumCircuit(1)
    with circuit.box(duration=1, unit="us"):
        circuit.x(0)
        circuit.delay(waited, 0, "us")
    left, messages = survival(circuit)
    assert (left, "duration of a box" in messages) == (pytest.approx(np.exp(-waited)), warns)


@pytest.mark.parametrize("kind", ["no qubit", "stretch", "dt"])
def test_a_box_that_cannot_decay_warns(kind):
    circuit = excited()
    duration = circuit.add_stretch("s") if kind == "stretch" else 100
    with circuit.box(duration=duration, unit="us" if kind == "no qubit" else None):
        if kind != "no qubit":
            circuit.noop(0)
    left, messages = survival(circuit)
    assert left == pytest.approx(1)
    assert "duration of a box" in messages
    assert lower(circuit, flipping("x")).warnings == []


@pytest.mark.parametrize(
    "length",
    [
        lambda s: expr.sub(s, Duration.ns(18)),
        lambda s: expr.sub(expr.div(s, 2), Duration.dt(18)),
        lambda s: expr.mul(Duration.ns(5), expr.div(Duration.ns(18), s)),
    ],
)
def test_a_stretch_less_a_fixed_time_is_like_other_stretches(length):
    circuit = excited()
    circuit.delay(length(circuit.add_stretch("s")), 0)
    left, messages = survival(circuit)
    assert left == pytest.approx(1)
    assert "stretch" in messages


def test_a_fixed_length_may_round_to_below_zero_but_not_be_negative():
    circuit = excited()
    circuit.delay(expr.sub(Duration.s(0.3), expr.add(Duration.s(0.1), Duration.s(0.2))), 0)
    assert survival(circuit)[0] == pytest.approx(1)
    circuit.delay(expr.sub(Duration.ns(10), Duration.ns(18)), 0)
    with pytest.raises(ValueError, match="negative"):
        survival(circuit)
