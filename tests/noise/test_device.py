"""The noise that `from_backend` makes for itself is that of Aer's `NoiseModel.from_backend`."""

import pickle
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import HGate
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator, noise
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.circuit import MidCircuitMeasure

from qiskit_numu import NumuBackend
from qiskit_numu.noise.device import device_tables
from qiskit_numu.noise.model import errors_of, tables_of
from qiskit_numu.noise.operators import kraus_operators


def odd_device():
    """Missing lifetimes, T2 over 2 T1, a dead coupler, and gates without error or duration."""
    device = GenericBackendV2(6, coupling_map=[[q, q + 1] for q in range(5)], seed=1)
    lifetimes = [(None, None), (1e-4, None), (None, 5e-5), (1e-4, 9e-4), (1e-6, 1e-7), (1e-4, 1e-4)]
    target = device.target
    target.qubit_properties = [QubitProperties(t1, t2, 5e9) for t1, t2 in lifetimes]
    target["cx"][0, 1].error, target["cx"][1, 2].error, target["cx"][2, 3].error = 1.0, None, 0.0
    target["sx"][(0,)].error, target["sx"][(1,)].duration, target["x"][(3,)].duration = 0.0, None, 0
    target["measure"][(2,)].error = 0.0
    return device


FAKES = ["FakeManilaV2", "FakeGuadalupeV2", "FakeHanoiV2", "FakeCairoV2", "FakeArmonkV2"]


@pytest.mark.slow
@pytest.mark.parametrize("make", [odd_device, *(getattr(fake_provider, name) for name in FAKES)])
def test_every_error_has_the_operators_of_aers_in_their_order(make):
    device = make()
    ours, theirs = device_tables(device.target), tables_of(noise.NoiseModel.from_backend(device))
    assert {k: v.keys() for k, v in ours.local.items()} == {
        k: v.keys() for k, v in theirs.local.items()
    }
    assert ours.passes == theirs.passes and ours.basis_gates == theirs.basis_gates
    assert ours.local_readouts.keys() == theirs.local_readouts.keys()
    for qubits, matrix in ours.local_readouts.items():
        np.testing.assert_allclose(matrix, theirs.local_readouts[qubits].probabilities, atol=1e-15)
    for name, entries in ours.local.items():
        for qubits, entry in entries.items():
            parts = (errors_of(each)[0].parts for each in (entry, theirs.local[name][qubits]))
            for one, other in zip(*parts, strict=True):
                assert one.qubits == other.qubits and type(one.channel) is type(other.channel)
                operators = (kraus_operators(each.channel) for each in (one, other))
                np.testing.assert_allclose(*operators, atol=1e-7)


def bell(backend):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return transpile(circuit.measure_all(inplace=False), backend, seed_transpiler=1)


def test_the_option_is_an_aer_model_that_can_be_read_and_extended(tmp_path):
    backend = NumuBackend.from_backend(fake_provider.FakeManilaV2(), seed_simulator=1, shots=4000)
    circuit, twin = bell(backend), pickle.loads(pickle.dumps(backend))
    before = backend.run(circuit).result().get_counts()
    assert twin.run(circuit).result().get_counts() == before
    assert twin.run(circuit, checkpoint=tmp_path / "c").result().get_counts() == before
    for model in (backend.options["noise_model"], dict(backend.options)["noise_model"]):
        assert isinstance(model, noise.NoiseModel) and model is backend.options.noise_model
    assert backend.run(circuit).result().get_counts() == before
    model.add_all_qubit_quantum_error(noise.pauli_error([("X", 0.5), ("I", 0.5)]), "measure")
    assert min(backend.run(circuit).result().get_counts().values()) > 850


def test_it_offers_what_clients_read_from_a_device():
    device = fake_provider.FakeManilaV2()
    backend = NumuBackend.from_backend(device)
    for each in (backend, pickle.loads(pickle.dumps(backend)), NumuBackend.from_backend(backend)):
        assert each.properties().t1(0) == device.properties().t1(0)
    assert {"cx", "sx", "rz"} <= set(backend.basis_gates) and "measure" not in backend.basis_gates
    assert {"cx", "measure", "delay"} <= set(backend.supported_instructions)
    assert NumuBackend().properties() is None


def pair():
    return GenericBackendV2(2, coupling_map=[[0, 1]], seed=1)


def counts(backend):
    circuit = QuantumCircuit(3 if backend.num_qubits > 2 else 2)
    circuit.x(0)
    circuit.cx(0, 1)
    circuit.delay(1e-5, 0, unit="s")
    circuit.measure_all()
    return backend.run(circuit, shots=20_000, seed_simulator=1).result().get_counts()


def test_a_devices_noise_is_the_same_after_it_has_run():
    device = fake_provider.FakeManilaV2()
    before = counts(NumuBackend.from_backend(device))
    device.run(bell(device), shots=1).result()
    assert counts(NumuBackend.from_backend(device)) == before
    ones = sum(count for bits, count in before.items() if bits[0] == "1")
    assert ones / 20_000 == pytest.approx(device.target["measure"][(2,)].error, abs=0.008)


@pytest.mark.parametrize("model", [None, noise.NoiseModel()])
def test_a_noiseless_simulator_of_a_device_stays_noiseless(model):
    simulator = AerSimulator.from_backend(pair(), noise_model=model)
    assert counts(NumuBackend.from_backend(simulator)) == {"11": 20_000}


@pytest.mark.parametrize("value", [np.nan, -1e-3])
@pytest.mark.parametrize(
    ("name", "field", "message"),
    [
        (None, "t1", "T1 of qubit 1"),
        (None, "t2", "T2 of qubit 1"),
        ("sx", "duration", r"duration of sx on qubits \[1\]"),
        ("sx", "error", r"error of sx on qubits \[1\]"),
        ("measure", "error", r"error of measure on qubits \[1\]"),
        ("measure", "prob_meas0_prep1", r"error of measure on qubits \[1\]"),
    ],
)
def test_an_impossible_calibration_is_named(name, field, message, value):
    device = pair()
    if name is None:
        lifetimes = {"t1": 1e-4, "t2": 1e-4}
        odd = QubitProperties(**lifetimes | {field: value})
        device.target.qubit_properties = [QubitProperties(**lifetimes), odd]
    else:
        setattr(device.target[name][(1,)], field, value)
    with pytest.raises(ValueError, match=f"{message} cannot be {value}"):
        NumuBackend.from_backend(device)


def test_an_error_beyond_total_relaxation_is_named():
    device = pair()
    device.target.qubit_properties = [QubitProperties(1e-12, 1e-12)] * 2
    device.target["x"][(0,)].error = 0.9
    with pytest.raises(ValueError, match=r"x on qubits \[0\] lasts.*1e-12.*error 0\.9"):
        NumuBackend.from_backend(device)


GAPS = {
    "no lifetimes": lambda target: setattr(target, "qubit_properties", None),
    "T1 of 0": lambda target: setattr(target, "qubit_properties", [QubitProperties(0, 1e-4)] * 2),
    "T2 of 0": lambda target: setattr(target, "qubit_properties", [QubitProperties(1e-4, 0)] * 2),
    "one qubit": lambda target: setattr(target, "qubit_properties", [QubitProperties(1e-4, 1e-4)]),
    "no readout error": lambda target: setattr(target["measure"][(0,)], "error", None),
    "half a readout": lambda target: setattr(target["measure"][(0,)], "prob_meas0_prep1", 0.2),
    "global gate": lambda target: target.add_instruction(
        HGate(), {None: InstructionProperties(1e-8)}
    ),
}


@pytest.mark.filterwarnings("ignore:.*gives no T1 and T2")
@pytest.mark.parametrize("gap", GAPS)
def test_the_model_of_a_calibration_with_gaps_can_be_read(gap):
    GAPS[gap]((device := pair()).target)
    backend = NumuBackend.from_backend(device, method="density_matrix")
    before = counts(backend)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert isinstance(backend.options.noise_model, noise.NoiseModel)
    assert counts(backend) == before and len(before) > 1


def with_measure_2():
    device = pair()
    device.target["measure"][(0,)].error = 0.2
    known = {(0,): InstructionProperties(5e-5, 0.05), (1,): InstructionProperties(5e-5, 0.0)}
    device.target.add_instruction(MidCircuitMeasure(), known)
    return device


def test_a_named_measurement_has_its_calibrated_error_in_both_forms_of_the_model():
    backend = NumuBackend.from_backend(with_measure_2())
    read = pickle.loads(pickle.dumps(backend.options.noise_model))
    for tables in (device_tables(with_measure_2().target), tables_of(read)):
        errors = {key: matrix[0, 1] for key, matrix in tables.named_readouts}
        assert errors == {("measure_2", 0): 0.05, ("measure_2", 1): 0}
        assert "measure_2" not in tables.keys


def test_a_named_measurement_errs_as_often_as_its_calibration_says():
    circuit, backend = QuantumCircuit(2, 3), NumuBackend.from_backend(with_measure_2())
    circuit.x([0, 1])
    circuit.append(MidCircuitMeasure(), [0], [0])
    circuit.append(MidCircuitMeasure(), [1], [1])
    circuit.measure(0, 2)
    for options in (
        {},
        {"noise_model": NumuBackend.from_backend(with_measure_2()).options.noise_model},
    ):
        found = (
            backend.run(circuit, shots=100_000, seed_simulator=1, **options).result().get_counts()
        )
        wrong = [sum(n for bits, n in found.items() if bits[k] == "0") / 1e5 for k in (2, 1, 0)]
        assert wrong == pytest.approx([0.05, 0, 0.2], abs=0.005)


def test_a_dead_gate_is_reported_once_for_all_circuits():
    device = pair()
    device.target["cx"][0, 1].error = 1.0
    circuits = [QuantumCircuit(2, name=f"c{k}") for k in range(46)]
    for circuit in circuits[1:]:
        circuit.cx(0, 1)
    with pytest.warns(UserWarning, match=r"'c1' and 44 more use cx on \(0, 1\)") as caught:
        NumuBackend.from_backend(device).run([c.measure_all(False) for c in circuits]).result()
    assert len(caught) == 1
