"""Clients that ask the backend about itself."""

import copy
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager

from qiskit_numu import NumuBackend


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    circuit.measure_all()
    return circuit


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("method", ["independent", "balanced", "marginal"])
def test_mthree_calibrates_and_corrects(method):
    mthree, noise = pytest.importorskip("mthree"), pytest.importorskip("qiskit_aer.noise")
    confusion = np.array([[0.95, 0.05], [0.12, 0.88]])
    model = noise.NoiseModel()
    model.add_all_qubit_readout_error(noise.ReadoutError(confusion))
    backend = NumuBackend(noise_model=model, seed_simulator=1)
    mitigation = mthree.M3Mitigation(backend)
    mitigation.cals_from_system(range(3), shots=20_000, method=method, async_cal=False)
    np.testing.assert_allclose(mitigation.single_qubit_cals[:3], [confusion.T] * 3, atol=0.01)
    counts = backend.run(ghz(3), shots=20_000).result().get_counts()
    assert counts["000"] + counts["111"] < 0.8 * 20_000
    corrected = mitigation.apply_correction(counts, range(3))
    assert [corrected["000"], corrected["111"]] == pytest.approx([0.5, 0.5], abs=0.025)


def test_the_configuration_of_a_device():
    device = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=1)
    configuration = NumuBackend.from_backend(device, noise_model=None).configuration()
    assert (configuration.num_qubits, configuration.dt) == (3, device.dt)
    assert sorted(configuration.coupling_map) == [[0, 1], [1, 2]]


def test_clients_get_a_width_that_can_be_raised():
    backend = NumuBackend()
    assert int(backend.num_qubits) == backend.configuration().num_qubits == 1024  # PennyLane's way
    backend.set_max_qubits(5000)
    backend.set_max_qubits(2)
    for each in (backend, copy.deepcopy(backend), pickle.loads(pickle.dumps(backend))):
        assert each.num_qubits == each.target.num_qubits == 5000


@pytest.mark.filterwarnings("ignore:.*has no QubitProperties")
def test_aer_reads_an_ideal_noise_model_off_the_backend():
    model = pytest.importorskip("qiskit_aer.noise").NoiseModel.from_backend(NumuBackend())
    assert model.is_ideal()
    backend = NumuBackend(noise_model=model, seed_simulator=1)
    assert backend.run(transpile(ghz(3), backend)).result().get_counts().keys() == {"000", "111"}


@pytest.mark.slow
@pytest.mark.parametrize("level", range(4))
def test_a_circuit_wider_than_reported_transpiles_and_runs(level):
    backend = NumuBackend(seed_simulator=1, shots=20)
    transpiled = transpile(ghz(1100), backend, optimization_level=level)
    assert transpiled.num_qubits == 1100
    assert backend.run(transpiled).result().get_counts().keys() == {"0" * 1100, "1" * 1100}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Providing `coupling_map`")
@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize(
    "how",
    [
        {},
        {"initial_layout": [2, 0, 1]},
        {"coupling_map": CouplingMap.from_line(3)},
        {"basis_gates": ["u", "cz"], "initial_layout": [2, 0, 1]},
        {"layout_method": "sabre"},
        {"dt": 1e-9, "initial_layout": [2, 0, 1]},
    ],
)
def test_no_circuit_is_padded(level, how):
    backend = NumuBackend()
    assert transpile(ghz(3), backend, optimization_level=level, **how).num_qubits == 3
    manager = generate_preset_pass_manager(level, backend, **how)
    assert manager.run(ghz(3)).num_qubits == 3
