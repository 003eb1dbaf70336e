"""Gates, dynamic circuits and saves through the backend, against dense references."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter, library
from qiskit.circuit.classical import expr, types
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import (
    DensityMatrix,
    Pauli,
    SparsePauliOp,
    Statevector,
    random_statevector,
)

from qiskit_numu import KrausNoiseModel, NumuBackend, amplitude_damping, bit_flip
from qiskit_numu.frontend.lowering import lower
from tests.frontend.lowered_reference import distribution_of
from tests.frontend.test_lowering_gates import OTHERS, STANDARD

aer = pytest.importorskip("qiskit_aer")

CHAINS = ["trajectory", "mpdo"]
METHODS = [*CHAINS, "statevector", "density_matrix"]


def run(circuit, shots=1, **options):
    return NumuBackend(seed_simulator=7, **options).run(circuit, shots=shots).result()


def assert_distribution(result, expected):
    counts = {int(key, 16): count for key, count in result.data()["counts"].items()}
    shots = sum(counts.values())
    assert counts.keys() <= expected.keys()
    for key, chance in expected.items():
        spread = np.sqrt(abs(chance * (1 - chance)) * shots)
        assert abs(counts.get(key, 0) - chance * shots) <= 4.5 * spread + 1


@pytest.mark.slow
@pytest.mark.parametrize("name", [*STANDARD, *OTHERS])
def test_operation_on_scattered_qubits_of_an_entangled_state(name):
    operation = STANDARD[name] if name in STANDARD else OTHERS[name]()
    width = operation.num_qubits + 2
    circuit = QuantumCircuit(width, global_phase=0.3)
    for qubit in range(width):
        circuit.u(0.4 + qubit, 0.2, qubit, qubit)
    circuit.cx(range(width - 1), range(1, width))
    circuit.append(operation, np.random.default_rng(1).permutation(width)[2:].tolist())
    expected = Statevector(circuit).data
    if width <= 8:
        mixed = circuit.copy()
        mixed.save_density_matrix()
        found = run(mixed, method="density_matrix").data()["density_matrix"].data
        np.testing.assert_allclose(found, np.outer(expected, expected.conj()), atol=1e-5)
    circuit.save_statevector()
    for method in ("trajectory", "statevector"):
        found = run(circuit, method=method).data()["statevector"].data
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("method", CHAINS)
@pytest.mark.parametrize("missing", [False, True])
def test_thirty_controls(method, missing):
    circuit = QuantumCircuit(31, 2)
    circuit.h(0)
    circuit.x(range(1, 30 - missing))
    circuit.mcx([*range(15), *range(16, 31)], 15, ctrl_state=2**29 - 1)
    circuit.measure([0, 15], [0, 1])
    expected = {0b10: 0.5, 0b11 if missing else 0b01: 0.5}
    assert_distribution(run(circuit, 400, method=method), expected)


@pytest.mark.parametrize("method", CHAINS)
def test_fifty_qubit_pauli_rotation(method):
    circuit = QuantumCircuit(50)
    circuit.append(library.PauliEvolutionGate(Pauli("XY" * 25), 0.4), range(50))
    circuit.save_probabilities_dict()
    expected = {0: np.cos(0.4) ** 2, 2**50 - 1: np.sin(0.4) ** 2}
    found = run(circuit, method=method).data()["probabilities"]
    assert {key: p for key, p in found.items() if p > 1e-9} == pytest.approx(expected)


def test_initialize_and_phases_between_saves():
    state = random_statevector(32, seed=1)
    circuit = QuantumCircuit(5, global_phase=0.2)
    circuit.initialize(state)
    circuit.save_statevector("before")
    circuit.append(library.GlobalPhaseGate(0.5))
    circuit.save_statevector("after")
    data = run(circuit).data()
    np.testing.assert_allclose(data["before"].data, np.exp(0.2j) * state.data, atol=1e-7)
    np.testing.assert_allclose(data["after"].data, np.exp(0.7j) * state.data, atol=1e-7)


def random_dynamic_circuit(seed):
    rng = np.random.default_rng(seed)
    bits = ClassicalRegister(3)
    circuit = QuantumCircuit(QuantumRegister(3), bits)

    def fill(depth):
        for _ in range(3 if depth else 8):
            a, b, c = rng.permutation(3).tolist()
            circuit.ry(rng.uniform(0.5, 2.5), a)
            match rng.integers(5 if depth == 2 else 9):
                case 0:
                    circuit.cx(a, b)
                case 1:
                    circuit.measure([a, b], [b, c])
                case 2:
                    circuit.reset(b)
                case 3:
                    circuit.barrier()
                case 4:
                    circuit.store(bits, expr.add(bits, a))
                case 5:
                    with circuit.if_test(expr.bit_xor(bits[a], bits[b])) as otherwise:
                        fill(depth + 1)
                    with otherwise:
                        circuit.cx(c, a)
                case 6:
                    with circuit.switch(bits) as case:
                        with case(a, 7):
                            fill(depth + 1)
                        with case(case.DEFAULT):
                            circuit.measure(a, a)
                case 7:
                    with circuit.for_loop(range(2)):
                        circuit.measure(a, b)
                        with circuit.if_test((bits[b], 1)):
                            circuit.break_loop()
                        fill(depth + 1)
                case 8:
                    with circuit.box():
                        fill(depth + 1)

    fill(0)
    circuit.measure([0, 2], [0, 2])
    return circuit


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(6))
def test_random_dynamic_circuits_under_noise(method, seed):
    model = KrausNoiseModel()
    model.add_gate_noise(amplitude_damping(0.2), ["cx", "measure"])
    model.add_gate_noise(bit_flip(0.05), ["reset", "ry"])
    model.add_readout_error([[0.95, 0.05], [0.2, 0.8]])
    circuit = random_dynamic_circuit(seed)
    expected = distribution_of(lower(circuit, model))
    shots = 600 if method == "mpdo" else 3000
    assert_distribution(run(circuit, shots, method=method, noise_model=model), expected)


@pytest.mark.parametrize("method", METHODS)
def test_tries_until_success_are_geometric(method):
    flag, tries = ClassicalRegister(1), ClassicalRegister(2)
    circuit = QuantumCircuit(QuantumRegister(1), flag, tries)
    count = circuit.add_var("count", expr.lift(0, types.Uint(2)))
    with circuit.while_loop(expr.logic_and(expr.logic_not(flag), expr.less(count, 3))):
        circuit.reset(0)
        circuit.h(0)
        circuit.measure(0, flag[0])
        circuit.store(count, expr.add(count, 1))
    circuit.store(tries, count)
    expected = {0b011: 0.5, 0b101: 0.25, 0b111: 0.125, 0b110: 0.125}
    assert_distribution(run(circuit, 4000, method=method), expected)


def test_condition_on_a_wide_register():
    wide = ClassicalRegister(130)
    circuit = QuantumCircuit(QuantumRegister(2), wide)
    circuit.h(0)
    circuit.measure(0, 129)
    with circuit.if_test((wide, 2**129)):
        circuit.x(1)
    circuit.measure(1, 64)
    assert_distribution(run(circuit, 400), {0: 0.5, 2**129 + 2**64: 0.5})


def test_endless_loop_raises():
    circuit = QuantumCircuit(1, 1)
    with circuit.while_loop((0, 0)):
        circuit.measure(0, 0)
    with pytest.raises(Exception, match="limit"):
        run(circuit, 100)


def test_sweep_of_a_noisy_delay():
    duration = Parameter("duration")
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(duration, 0, "us")
    circuit.save_probabilities()
    model = KrausNoiseModel()
    model.add_idle_noise(1e-4, 1e-4)
    backend = NumuBackend(method="mpdo", noise_model=model)
    result = backend.run(circuit, parameter_binds=[{duration: [50, 200]}]).result()
    excited = [result.data(k)["probabilities"][1] for k in range(2)]
    assert excited == pytest.approx(np.exp([-0.5, -2]))


def test_saves_equal_aers():
    circuit = random_circuit(5, 4, max_operands=2, seed=3).decompose(reps=3)
    circuit.cx(4, 0)
    operator = SparsePauliOp(["XZ", "YY", "IZ"], [1, 0.5, -2])
    circuit.save_expectation_value(operator, [3, 0])
    circuit.save_expectation_value_variance(operator, [3, 0])
    circuit.save_probabilities([4, 1, 2])
    circuit.save_amplitudes([3, 17])
    circuit.save_amplitudes_squared([3, 17])
    circuit.save_density_matrix([2, 0])
    circuit.save_statevector()
    theirs = aer.AerSimulator(method="statevector").run(circuit, shots=1).result().data()
    ours = run(circuit).data()
    assert ours.keys() == theirs.keys()
    for label, value in theirs.items():
        assert isinstance(ours[label], type(value)) or isinstance(value, type(ours[label]))
        np.testing.assert_allclose(np.asarray(ours[label]), np.asarray(value), atol=1e-6)


def test_mps_passes_between_the_backend_and_aer():
    source = QuantumCircuit(5)
    source.h([0, 1])
    source.cry(0.7, 0, 4)
    source.cx(1, 3)
    source.cp(0.9, 4, 1)
    expected = Statevector(source)
    source = source.decompose("cry")
    source.save_matrix_product_state()
    simulators = [NumuBackend(), aer.AerSimulator(method="matrix_product_state")]
    for saver, setter in (simulators, simulators[::-1]):
        circuit = QuantumCircuit(5)
        state = saver.run(source, shots=1).result().data()["matrix_product_state"]
        circuit.set_matrix_product_state(state)
        circuit.save_statevector()
        found = setter.run(circuit, shots=1).result().data()["statevector"]
        np.testing.assert_allclose(found.data, expected.data, atol=1e-7)


@pytest.mark.parametrize(("method", "tolerance"), [*zip(METHODS, [0.04, 1e-9] * 2, strict=True)])
def test_noisy_saves_are_those_of_the_mixed_state(method, tolerance):
    circuit = QuantumCircuit(3)
    circuit.ry(2.0, 0)
    circuit.cx(0, 2)
    circuit.append(amplitude_damping(0.4), [2])
    circuit.crx(1.0, 2, 1)
    rho = DensityMatrix(circuit)
    circuit.save_density_matrix()
    circuit.save_expectation_value_variance(Pauli("Z"), [2])
    data = run(circuit, 3000, method=method).data()
    mean = rho.expectation_value(Pauli("ZII")).real
    np.testing.assert_allclose(data["density_matrix"].data, rho.data, atol=tolerance)
    variance = data["expectation_value_variance"]
    np.testing.assert_allclose(variance, [mean, 1 - mean**2], atol=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_conditional_and_pershot_saves_follow_the_memory(method):
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure(0, 0)
    circuit.save_expectation_value(Pauli("Z"), [1], "by bit", conditional=True)
    circuit.save_expectation_value(Pauli("Z"), [1], "by shot", pershot=True)
    circuit.save_probabilities([1], "total", unnormalized=True)
    result = run(circuit, 50, method=method, memory=True)
    bits = np.array(result.get_memory(), dtype=int)
    assert result.data()["by bit"] == pytest.approx({"0x0": 1, "0x1": -1})
    assert result.data()["by shot"] == pytest.approx(1 - 2 * bits)
    assert result.data()["total"].sum() == pytest.approx(50)


def test_saves_do_not_depend_on_the_workers():
    circuit = QuantumCircuit(3)
    for qubit in (0, 1, 0, 1):
        circuit.ry(1.0, qubit)
        circuit.cx(qubit, 2)
        circuit.append(amplitude_damping(0.3), [qubit])
    circuit.save_density_matrix([0, 2])
    one, two = (run(circuit, 500, max_workers=n).data()["density_matrix"].data for n in (1, 2))
    assert np.array_equal(one, two)


def test_amplitude_past_64_bits():
    circuit = QuantumCircuit(70)
    circuit.x(66)
    circuit.save_amplitudes([2**66, 0])
    np.testing.assert_allclose(run(circuit).data()["amplitudes"], [1, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("width", "options", "message"),
    [(50, {}, "memory"), (26, {"max_memory_mb": 200}, "memory"), (2, {"method": "mpdo"}, "pure")],
)
def test_impossible_statevector_is_refused(width, options, message):
    circuit = QuantumCircuit(width)
    circuit.save_statevector()
    with pytest.raises(Exception, match=message):
        run(circuit, **options)
