"""Real randomisations: rotations in dressings, and seeded folding."""

import numpy as np
import pytest
from pytest import approx
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Pauli, Statevector

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip
from qiskit_numu.runtime import Estimator, Sampler
from tests.runtime.cases import device, entangler, estimate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROTATIONS = [g for g in get_standard_gate_name_mapping().values() if g.num_qubits == 1 and g.params]


def test_a_twirl_keeps_apart_the_angles_of_one_gate():
    circuit = QuantumCircuit(2)
    circuit.ry(0, 0)
    circuit.ry(np.pi, 1)
    circuit.cz(0, 1)
    circuit.measure_all()
    job = Sampler(NumuBackend(), {"twirling": {"enable_gates": True}}).run([circuit], shots=256)
    assert job.result()[0].data.meas.get_counts() == {"10": 256}


@pytest.mark.parametrize("gate", [g for g in ROTATIONS if g.name != "delay"], ids=lambda g: g.name)
def test_twirled_rotations_of_every_kind_give_the_ideal_values(gate):
    rng, circuit, swept = np.random.default_rng(1), QuantumCircuit(2), Parameter("swept")
    circuit.h([0, 1])
    for layer in range(3):
        for qubit in range(2):
            first, *others = rng.uniform(-3, 3, len(gate.params))
            circuit.append(
                gate.base_class(first * swept if layer == 1 else first, *others), [qubit]
            )
        circuit.sx(layer % 2)
        circuit.cx(0, 1)
    state, labels = Statevector(circuit.assign_parameters([0.7])), ["IZ", "ZI", "ZZ"]
    expected = [state.expectation_value(Pauli(label)) for label in labels]
    options = {"twirling": {"enable_gates": True, "num_randomizations": 4}, "default_shots": 40_000}
    backend = NumuBackend(seed_simulator=1)
    job = Sampler(backend, options).run([(circuit.measure_all(inplace=False), [0.7])])
    assert job.result()[0].data.meas.expectation_values(labels) == approx(expected, abs=0.02)
    drawn = estimate(backend, circuit, labels, [0.7], experimental={"shot_noise": True}, **options)
    assert drawn.data.evs == approx(expected, abs=0.02)


def test_a_rotation_outside_the_dressings_keeps_its_noise():
    model, circuit = KrausNoiseModel(), QuantumCircuit(2)
    model.add_gate_noise(bit_flip(1), "ry")
    circuit.ry(0, 0)
    circuit.cz(0, 1)
    circuit.p(0.3, [0, 1])
    circuit.measure_all()
    sampler = Sampler(NumuBackend(noise_model=model), {"twirling": {"enable_measure": True}})
    assert sampler.run([circuit], shots=64).result()[0].data.meas.get_counts() == {"01": 64}


@pytest.mark.parametrize("level", [0, 1])
def test_a_seed_fixes_the_folded_gates_as_it_does_in_the_limit(level):
    def values(shots, **experimental):
        options = {"resilience_level": level, "default_shots": shots, "experimental": experimental}
        options["resilience"] = {"zne_mitigation": True, "zne": {"noise_factors": [1, 1.5, 2]}}
        options["twirling"] = {"shots_per_randomization": 1000}
        pubs = [(entangler(), "ZIZ"), (entangler(2.0), "IZY")]
        job = Estimator(NumuBackend.from_backend(device(), seed_simulator=1), options).run(pubs)
        return np.array([each.data.evs_noise_factors for each in job.result()])

    assert np.ptp([values(2000, shot_noise=True) for _ in range(3)], axis=0).max() == 0
    assert values(200_000, shot_noise=True) == approx(values(200_000), abs=0.015)
