"""Any use of room that a kernel did not ask for must show here, where there is no more."""

import numpy as np
import pytest

from qiskit_numu import KrausNoiseModel, amplitude_damping, brickwork_circuit
from qiskit_numu.methods.mps import runner
from tests.acceptance.test_agreement import random_noisy_circuit, random_routed_circuit, run

pytestmark = pytest.mark.filterwarnings("ignore:.*fidelity")


def fingerprint(circuit, **options):
    labels = ["XZ" * (circuit.num_qubits // 2), "I" * (circuit.num_qubits - 2) + "YY"]
    measured = circuit.measure_all(inplace=False)
    result = run(measured, observables=labels, snapshots="layers", max_workers=1, **options)
    values = result.get_expectation_values(by_layer=True).mean
    return result.get_counts(), values.tolist(), result.get_entanglement().entropy.tolist()


def assert_room_changes_nothing(monkeypatch, circuit, **options):
    roomy = fingerprint(circuit, **options)
    with monkeypatch.context() as patch:
        patch.setattr(runner, "_SMALLEST", dict.fromkeys(runner._SMALLEST, 64))
        patch.setattr(runner, "with_headroom", lambda size: size)
        assert fingerprint(circuit, **options) == roomy


@pytest.mark.slow
@pytest.mark.parametrize("unraveling", ["naive", "numu", "geo", "wootters", "lookahead"])
@pytest.mark.parametrize("seed", range(4))
def test_trajectories_in_the_least_room(monkeypatch, unraveling, seed):
    circuit = random_routed_circuit(np.random.default_rng(seed), 10)
    circuit.compose(random_noisy_circuit(seed, width=10, gates=25), inplace=True)
    cap = (None, 5, 13, 2)[seed]
    options = {"shots": 6, "unraveling": unraveling, "max_bond_dimension": cap}
    assert_room_changes_nothing(monkeypatch, circuit, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "width", "cap", "threshold"),
    [
        ("trajectory", 16, None, 1e-12),
        ("trajectory", 18, 150, 1e-12),
        ("trajectory", 16, None, 0),
        ("mpdo", 8, None, 1e-12),
        ("mpdo", 8, None, 0),
        ("mpdo", 10, 70, 1e-10),
    ],
)
def test_large_bonds_in_the_least_room(monkeypatch, method, width, cap, threshold):
    noise = KrausNoiseModel()
    noise.add_layer_noise(amplitude_damping(0.01))
    circuit = brickwork_circuit(width, 11, seed=1)
    circuit.cx(1, width - 2)
    options = {"method": method, "max_bond_dimension": cap, "truncation_threshold": threshold}
    assert_room_changes_nothing(monkeypatch, circuit, shots=1, noise_model=noise, **options)
