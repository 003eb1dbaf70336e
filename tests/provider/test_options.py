import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_numu import KrausNoiseModel, NumuBackend, Rotated, bit_flip


def flip():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.measure_all()
    return circuit


def certain_error():
    model = KrausNoiseModel()
    model.add_gate_noise(bit_flip(1), ["x"])
    return model


WAYS = {
    "constructor": lambda options: NumuBackend(**options),
    "set_options": lambda options: NumuBackend().set_options(**options),
    "update_options": lambda options: NumuBackend().options.update_options(**options),
    "run": lambda options: NumuBackend().run(flip(), **options),
}


@pytest.fixture(params=WAYS)
def give(request):
    return lambda **options: WAYS[request.param](options)


@pytest.mark.parametrize(
    ("typo", "nearest"),
    [
        ("unravelling", "unraveling"),
        ("max_bond_dim", "max_bond_dimension"),
        ("seed", "seed_simulator"),
        ("noise", "noise_model"),
        ("shot", "shots"),
        ("threshold", "truncation_threshold"),
        ("mps_lapak", "mps_lapack"),
    ],
)
def test_unknown_option_names_the_nearest(give, typo, nearest):
    with pytest.raises(AttributeError, match=f"'{typo}'.*'{nearest}'"):
        give(**{typo: 1})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", "tensor_network"),
        ("unraveling", "numo"),
        ("unraveling", Rotated),
        ("noise_model", bit_flip(0.1)),
        ("shots", 0),
        ("shots", 2.5),
        ("shots", True),
        ("shots", "10"),
        ("shots", float("inf")),
        ("shots", 10**12),
        ("memory", "no"),
        ("seed_simulator", -1),
        ("parameter_binds", [0.1]),
        ("trajectories", 0),
        ("max_bond_dimension", 0),
        ("matrix_product_state_max_bond_dimension", -2),
        ("truncation_threshold", 1),
        ("truncation_threshold", float("nan")),
        ("observables", np.eye(2)),
        ("snapshots", "layer"),
        ("entanglement_samples", -1),
        ("schmidt_tolerance", 0),
        ("record_angles", 2),
        ("qubit_order", [0, 1]),
        ("max_workers", 0),
        ("max_workers", 10**6),
        ("executor", ThreadPoolExecutor),
        ("max_memory_mb", -5),
        ("progress", "yes"),
        ("checkpoint", 3),
        ("basis_gates", "cx"),
        ("coupling_map", [0, 1]),
        ("device", "GPU"),
        ("meas_level", 1),
    ],
)
def test_bad_value_names_its_option(give, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        give(**{name: value})


def test_a_refused_update_changes_nothing():
    backend = NumuBackend()
    with pytest.raises(ValueError, match="Did you mean 'layers'"):
        backend.set_options(shots=5, snapshots="layer")
    with pytest.raises(ValueError, match="shots"):
        backend.options.shots = -1
    assert backend.options == NumuBackend().options


def test_aer_names_are_aliases():
    backend = NumuBackend(
        method="matrix_product_state",
        matrix_product_state_max_bond_dimension=np.int64(7),
        matrix_product_state_truncation_threshold=1e-5,
        max_parallel_threads=0,
    )
    assert backend.options == NumuBackend(max_bond_dimension=7, truncation_threshold=1e-5).options
    assert backend.options.matrix_product_state_max_bond_dimension == 7
    with pytest.raises(ValueError, match="another name"):
        backend.set_options(max_workers=1, max_parallel_threads=2)


def test_every_default_of_aer_is_accepted():
    aer = pytest.importorskip("qiskit_aer")
    options = dict(aer.AerSimulator(method="matrix_product_state").options)
    result = NumuBackend(**options).run(flip(), meas_level=2, **options).result()
    assert result.get_counts() == {"1": 1024}


def test_none_in_run_switches_noise_off_but_keeps_seed_and_shots():
    backend = NumuBackend(noise_model=certain_error(), seed_simulator=5, shots=3)
    result = backend.run(flip(), noise_model=None, seed_simulator=None, shots=None).result()
    assert result.get_counts() == {"1": 3}
    assert result.results[0].seed_simulator == 5
    assert backend.run(flip()).result().get_counts() == {"0": 3}


def test_none_in_set_options_restores_the_default():
    backend = NumuBackend(shots=3, seed_simulator=1)
    backend.set_options(shots=None, seed_simulator=None)
    assert backend.options == NumuBackend().options


def test_copies_share_an_executor_and_pickles_drop_it():
    with ThreadPoolExecutor(1) as pool:
        backend = NumuBackend(noise_model=certain_error(), executor=pool, shots=4)
        assert "x" in backend.target
        copied, restored = copy.deepcopy(backend), pickle.loads(pickle.dumps(backend))
        assert backend.options.executor is copied.options.executor is pool
        assert restored.options.executor is None
        backend.options.noise_model.add_gate_noise(bit_flip(1), ["x"])
        for other in (copied, restored):
            assert other.run(flip()).result().get_counts() == {"0": 4}
            with pytest.raises(ValueError, match="shots"):
                other.set_options(shots=0)
