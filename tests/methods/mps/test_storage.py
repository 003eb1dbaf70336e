"""Any use of room that a kernel did not ask for must show here, where there is no more."""

from unittest import mock

import numpy as np
import pytest

from qiskit_numu import KrausNoiseModel, amplitude_damping, brickwork_circuit
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.methods.mps import runner
from qiskit_numu.results.tally import Batch
from tests.acceptance.test_agreement import random_noisy_circuit, random_routed_circuit
from tests.methods.programs import compiled

LEAST_ROOM = {"_FIRST_BLOCK": 64, "_FIRST_OTHERS": 64, "with_headroom": lambda size: size}


class Reservations(Monitor):
    count = 0

    def reserve(self, total_bytes):
        self.count += 1


def fingerprint(program, shots):
    """The shots, values and entanglement of a batch, and how often it asked for memory."""
    batch, monitor = Batch(11, shots, shots, 0, shots, memory=True), Reservations()
    tally = runner.MpsRunner(program, batch, monitor).run()
    arrays = [*tally.records["bits"], tally.values.total, *tally.records["entanglement"]]
    return [array.tolist() for array in arrays], monitor.count


def assert_room_changes_nothing(circuit, shots, noise_model=None, **settings):
    labels = ["XZ" * (circuit.num_qubits // 2), "I" * (circuit.num_qubits - 2) + "YY"]
    measured = circuit.measure_all(inplace=False)
    program = compiled(measured, noise_model, shots, labels, snapshots="layers", **settings)
    roomy, few = fingerprint(program, shots)
    with mock.patch.multiple(runner, **LEAST_ROOM):
        tight, many = fingerprint(program, shots)
    assert tight == roomy
    assert many > few


@pytest.mark.slow
@pytest.mark.parametrize("unraveling", ["naive", "numu", "geo", "wootters", "lookahead"])
@pytest.mark.parametrize("seed", range(4))
def test_trajectories_in_the_least_room(unraveling, seed):
    circuit = random_routed_circuit(np.random.default_rng(seed), 10)
    circuit.compose(random_noisy_circuit(seed, width=10, gates=25), inplace=True)
    cap = (None, 5, 13, 2)[seed]
    options = {"shots": 6, "unraveling": unraveling, "max_bond_dimension": cap}
    assert_room_changes_nothing(circuit, **options)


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
def test_large_bonds_in_the_least_room(method, width, cap, threshold):
    noise = KrausNoiseModel()
    noise.add_layer_noise(amplitude_damping(0.01))
    circuit = brickwork_circuit(width, 11, seed=1)
    circuit.cx(1, width - 2)
    options = {"method": method, "max_bond_dimension": cap, "truncation_threshold": threshold}
    assert_room_changes_nothing(circuit, shots=1, noise_model=noise, **options)
