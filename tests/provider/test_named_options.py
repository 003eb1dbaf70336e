"""Which options the user named, and the threshold that follows from it."""

import copy
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers import Options

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler
from qiskit_numu.provider.options import BackendOptions


def named(backend, **run_options):
    return backend.options.for_run(run_options)["named"]


def test_every_way_of_naming_counts_even_for_a_default():
    backend = NumuBackend(method="trajectory", max_bond_dimension=None, fusion_enable=True)
    backend.set_options(matrix_product_state_truncation_threshold=1e-12)
    backend.options.snapshots = "final"
    backend.options.unraveling = "auto"  # which is no request
    backend.options["shots"] = 1024
    expected = {"method", "truncation_threshold", "snapshots", "shots"}
    assert named(backend, qubit_order="auto") == expected | {"qubit_order"}
    assert named(backend) == expected
    assert not named(NumuBackend())


def test_none_takes_a_name_back_where_it_restores_the_default():
    backend = NumuBackend(method="mpdo", max_bond_dimension=4, seed_simulator=1)
    nones = dict.fromkeys(named(backend))
    assert named(backend, **nones) == {"method", "seed_simulator"}
    backend.set_options(**nones)
    assert not named(backend)


def test_a_refused_change_names_nothing():
    backend = NumuBackend()
    with pytest.raises(ValueError, match="shots"):
        backend.set_options(method="mpdo", shots=0)
    assert not named(backend)


@pytest.mark.parametrize("primitive", [NumuEstimator, NumuSampler])
def test_a_primitive_adds_its_own(primitive):
    backend = NumuBackend(method="trajectory", snapshots="layers")
    options = primitive(backend, options={"run_options": {"unraveling": "numu"}})._run_options()
    assert options["named"] == {"method", "unraveling"}


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda backend: pickle.loads(pickle.dumps(backend)),
        lambda backend: NumuBackend(**copy.copy(backend.options).named()),
        NumuBackend.from_backend,
    ],
)
def test_copies_keep_the_names(duplicate):
    backend = NumuBackend(method="trajectory", shots=5)
    twin = duplicate(backend)
    assert named(twin) == {"method", "shots"}
    twin.set_options(shots=None)
    assert named(backend) == {"method", "shots"}


def test_a_pickle_without_names_takes_those_that_differ_from_the_default(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(BackendOptions, "__getstate__", Options.__getstate__)
        stored = pickle.dumps(NumuBackend(method="trajectory", shots=5, max_bond_dimension=3))
    assert pickle.loads(stored).options.named() == {"shots": 5, "max_bond_dimension": 3}


def test_grover_amplitudes_below_the_usual_threshold():
    pytest.importorskip("qiskit_aer")
    width, rounds = 44, 8
    circuit = QuantumCircuit(width)
    qubits = range(width)
    circuit.h(qubits)
    for _ in range(rounds):
        circuit.mcp(np.pi, list(qubits[:-1]), width - 1)
        circuit.h(qubits)
        circuit.x(qubits)
        circuit.mcp(np.pi, list(qubits[:-1]), width - 1)
        circuit.x(qubits)
        circuit.h(qubits)
    circuit.save_amplitudes_squared([2**width - 1])
    (found,) = NumuBackend().run(circuit, shots=1).result().data()["amplitudes_squared"]
    assert found == pytest.approx(1.643e-11, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("save", "arguments", "bond"),
    [
        ("amplitudes", [[3]], 2),
        ("amplitudes_squared", [[3]], 2),
        ("statevector", [], 2),
        ("matrix_product_state", [], 2),
        ("probabilities", [], 2),
        ("probabilities_dict", [], 2),
        ("density_matrix", [], 2),
        ("expectation_value", [np.diag([1, -1]), [0]], 1),
    ],
)
def test_saves_of_a_states_entries_lower_a_threshold_that_is_not_named(save, arguments, bond):
    pytest.importorskip("qiskit_aer")
    plain = QuantumCircuit(2)
    plain.ry(2e-7, 0)
    plain.cx(0, 1)
    saving = plain.copy()
    getattr(saving, f"save_{save}")(*arguments)
    for options, expected in [({}, [1, bond]), ({"truncation_threshold": 1e-12}, [1, 1])]:
        results = NumuBackend(**options).run([plain, saving], shots=1).result().results
        assert [entry.metadata["max_bond_dimension"] for entry in results] == expected
