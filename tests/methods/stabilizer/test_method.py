"""What the method "stabilizer" refuses, and how it behaves in a job."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    amplitude_damping,
    bit_flip,
    depolarizing,
    thermal_relaxation,
)
from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.machinery.experiment import Experiment, Settings, Source
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.methods.stabilizer.channels import from_channel
from qiskit_numu.noise.forms import KrausChannel
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import Batch
from tests.methods.dense import test_running

BACKEND = NumuBackend(method="stabilizer", seed_simulator=5)
PATHS = pytest.mark.parametrize(
    "channel", [bit_flip(0.123456789), thermal_relaxation(1, 1, 0.3)], ids=["frames", "tableaus"]
)


def bell(channel=None):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    if channel is not None:
        circuit.append(channel, range(channel.num_qubits))
    return circuit.measure_all(inplace=False)


def program_of(circuit, shots, trajectories):
    source = Source(circuit, lower(circuit, None), Settings(method="stabilizer"), False)
    observables = read_observables(["ZZ", "XX"], 2)
    experiment = Experiment(source, shots, trajectories, observables=observables)
    return METHODS["stabilizer"].compile(experiment, "none")


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("t", [1]),
        ("rz", [1e-5, 1]),
        ("rx", [np.pi / 2 + 1e-5, 1]),
        ("ccz", [0, 1, 2]),
        ("cs", [0, 1]),
    ],
)
def test_other_gates_are_refused_by_name(name, arguments):
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.s(1)
    getattr(circuit, name)(*arguments)
    with pytest.raises(ValueError, match=rf"'{name}' on the qubits.*method='trajectory'"):
        BACKEND.run(circuit, observables=["IXI", "IZI"])


def test_a_wide_rotation_by_a_small_angle_is_refused():
    circuit = QuantumCircuit(20)
    circuit.append(PauliEvolutionGate(SparsePauliOp("X" * 20), 1e-5), range(20))
    with pytest.raises(ValueError, match="PauliEvolution"):
        BACKEND.run(circuit.measure_all(inplace=False))


def test_each_binding_is_checked():
    circuit, angle = QuantumCircuit(1, 1), Parameter("angle")
    circuit.rx(angle, 0)
    circuit.measure(0, 0)
    result = BACKEND.run(circuit, shots=9, parameter_binds=[{angle: [0, np.pi]}]).result()
    assert result.get_counts() == [{"0": 9}, {"1": 9}]
    with pytest.raises((ValueError, QiskitError), match=r"at the values \[0.3\]"):
        BACKEND.run(circuit, parameter_binds=[{angle: [0, 0.3, np.pi]}]).result()


@pytest.mark.parametrize("time", [1e-9, 1e-6, 1e-3, 1, 30])
@pytest.mark.parametrize("t2", [1, 0.999999, 0.3])
def test_relaxation_of_any_strength_is_a_mixture(time, t2):
    mixture, distance = from_channel(KrausChannel(np.array(thermal_relaxation(1, t2, time).data)))
    assert distance == 0
    chances = dict(zip(mixture.templates, np.diff([0, *mixture.cumulative]), strict=True))
    pull = chances["RZ {0}"] - chances.get("RZ {0}\nX {0}", 0)
    assert pull == pytest.approx(-np.expm1(-time), rel=1e-5)


@pytest.mark.parametrize(
    "option",
    [
        {"unraveling": "numu"},
        {"entanglement_samples": 256},
        {"record_angles": True},
        {"max_bond_dimension": 4},
    ],
)
def test_options_that_cannot_be_honoured_are_refused(option):
    with pytest.raises(ValueError, match=rf"`{next(iter(option))}`.*method='trajectory'"):
        BACKEND.run(bell(), **option)


def test_saves_and_long_projectors_are_refused():
    from qiskit_aer.library import SaveStatevector

    circuit = QuantumCircuit(13)
    with pytest.raises(ValueError, match="observable 0 has 13"):
        BACKEND.run(circuit, observables="0" * 13)
    circuit.append(SaveStatevector(13), range(13))
    with pytest.raises(ValueError, match="save_statevector"):
        BACKEND.run(circuit)


def test_without_stim_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "stim", None)
    with pytest.raises(ValueError, match=r"qiskit-numu\[stim\]"):
        BACKEND.run(bell())


def test_the_records_are_those_of_an_exact_run():
    result = BACKEND.run(bell(), observables="XX", entanglement_samples=0, memory=True).result()
    assert set(result.get_memory()) == {"00", "11"}
    values, truncation = result.get_expectation_values(), result.get_truncation()
    assert (values.mean.tolist(), values.stderr.tolist()) == ([1], [0])
    assert (truncation.fidelity_estimate, truncation.error_bound) == (1, 0)
    assert truncation.max_bond_dimension == 0
    with pytest.raises(QiskitError, match="entanglement"):
        result.get_entanglement()
    assert program_of(bell(), 5, 5).metadata.deterministic


def test_empty_circuits_run():
    assert BACKEND.run([QuantumCircuit(), QuantumCircuit(2, 1)]).result().success
    result = BACKEND.run(QuantumCircuit(2), observables=["IZ", 0 * SparsePauliOp("XX")]).result()
    assert result.get_expectation_values().mean.tolist() == [1, 0]


@pytest.mark.slow
@PATHS
@pytest.mark.parametrize("shots", [2500, 3100, 40])
def test_batching_and_pickling_change_nothing(channel, shots):
    program = program_of(bell(channel), shots, 2500)

    def run(program, first, stop):
        return program.run(Batch(7, 2500, shots, first, stop - first, memory=True), Monitor())

    whole, parts = run(program, 0, 2500), run(program, 0, 1)
    for first, stop in [(1, 1024), (1024, 1031), (1031, 2500)]:
        parts.absorb(run(pickle.loads(pickle.dumps(program)), first, stop))
    one, other = (Outcome(program.metadata, tally, 0) for tally in (whole, parts))
    bits = one.record("bits")
    assert len(bits) == shots
    assert np.array_equal(bits, other.record("bits"))
    assert np.array_equal(one.expectation_values, other.expectation_values)
    assert one.truncation == other.truncation
    assert shots < 2048 or not np.array_equal(bits[:1024], bits[1024:2048])


@PATHS
def test_a_cut_checkpoint_resumes_to_the_same_shots(channel, tmp_path):
    path, options = tmp_path / "run", {"shots": 3000, "memory": True, "observables": "ZZ"}
    expected = BACKEND.run(bell(channel), max_workers=1, **options).result().get_memory()
    for _ in range(3):
        result = BACKEND.run(bell(channel), checkpoint=path, max_workers=2, **options).result()
        assert result.get_memory() == expected
        path.write_bytes(path.read_bytes()[:-10])


def test_a_monitor_can_stop_a_long_batch():
    class Stop(Monitor):
        def report(self, done, peak=None):
            raise InterruptedError(done)

    program = program_of(bell(thermal_relaxation(1, 1, 0.3)), 10**6, 1)
    with pytest.raises(InterruptedError) as stopped:
        program.run(Batch(7, 1, 10**6, 0, 1), Stop())
    assert stopped.value.args[0] < 1


def test_memory_is_reserved():
    circuit = QuantumCircuit(3000)
    circuit.h(range(3000))
    with pytest.raises((MemoryError, QiskitError), match=r"3000 qubits.*max_memory_mb"):
        BACKEND.run(circuit.measure_all(inplace=False), shots=1, max_memory_mb=5).result()


@pytest.mark.slow
def test_an_endless_loop_ends():
    circuit = QuantumCircuit(1, 1)
    with circuit.while_loop((circuit.clbits[0], 0)):
        circuit.measure(0, 0)
    with pytest.raises((RuntimeError, QiskitError), match="A loop ran more than"):
        BACKEND.run(circuit, shots=1).result()


@pytest.mark.parametrize("channel", [depolarizing(0.2), thermal_relaxation(1, 1, 0.3)])
def test_the_estimator_reaches_its_precision(channel):
    circuit = bell(channel).remove_final_measurements(inplace=False)
    data = NumuEstimator(BACKEND).run([(circuit, "ZZ")], precision=0.01).result()[0].data
    expected = DensityMatrix(circuit).expectation_value(Operator.from_label("ZZ")).real
    assert data.stds <= 0.01
    assert abs(data.evs - expected) <= 4 * data.stds + 1e-12


@pytest.mark.slow
def test_threads_may_start_together_in_a_new_process():
    script = """
from qiskit import QuantumCircuit
from qiskit_numu import NumuBackend
circuit = QuantumCircuit(1, 1)
circuit.h(0)
circuit.measure(0, 0)
with circuit.if_test((0, 1)):
    circuit.x(0)
circuit.measure(0, 0)
job = NumuBackend(method="stabilizer").run(circuit, shots=10**5, max_workers=4)
assert job.result().get_counts() == {"0": 10**5}
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)


@pytest.mark.parametrize("is_transpiled", [False, True])
def test_the_forecast_of_a_wide_tableau_counts_only_random_outcomes(is_transpiled):
    def shot(basis):
        circuit, model = QuantumCircuit(2000), KrausNoiseModel()
        model.add_gate_noise(amplitude_damping(0.001), "id")
        circuit.h(0)
        for qubit in range(1, 2000):
            if is_transpiled:
                circuit.h(qubit)
                circuit.cz(qubit - 1, qubit)
                circuit.h(qubit)
            else:
                circuit.cx(qubit - 1, qubit)
        circuit.id(circuit.qubits)
        getattr(circuit, basis)(circuit.qubits)
        experiment = test_running.experiment_of(
            circuit.measure_all(inplace=False), noise_model=model
        )
        return METHODS["stabilizer"].offers(experiment)[0].forecasts["none"].shot

    assert shot("h") > 30 * shot("x")  # nearly all outcomes of a GHZ state are random, or one is
