"""The noise that `from_backend` makes for itself is that of Aer's `NoiseModel.from_backend`."""

import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import noise
from qiskit_ibm_runtime import fake_provider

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
