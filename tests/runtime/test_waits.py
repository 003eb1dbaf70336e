"""Qubits that wait for others decay."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from qiskit_numu import NumuBackend

runtime = pytest.importorskip("qiskit_numu.runtime", exc_type=ImportError)
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2  # noqa: E402

MANILA = FakeManilaV2()
T1, READING = MANILA.target.qubit_properties[1].t1, MANILA.target["measure"][0,].duration


def excited(circuit, **options):
    """P(1) of qubit 1, over what it is without the waits."""
    z = [SparsePauliOp("IIIZI")]
    backends = (NumuBackend.from_backend(MANILA, schedule=each) for each in (True, False))
    jobs = (b.run(circuit, observables=z, method="density_matrix", **options) for b in backends)
    waited, plain = (1 - job.result().get_expectation_values().mean[0] for job in jobs)
    return waited / plain


def waiting(width, qubit, readings):
    circuit = QuantumCircuit(width, 2)
    circuit.x(qubit)
    circuit.barrier()
    for _ in range(readings):
        circuit.measure(qubit - 1, 0)
    circuit.barrier()
    return circuit


def test_the_sampler_lets_a_waiting_qubit_decay():
    device, circuit = FakeKingston(), waiting(12, 11, 50)
    circuit.measure(11, 1)
    options = {"simulator": {"seed_simulator": 1}}
    data = runtime.Sampler(device, options).run([circuit], shots=4000).result()[0].data
    target = device.target
    decay = np.exp(-50 * target["measure"][10,].duration / target.qubit_properties[11].t1)
    assert data.c.slice_bits([1]).array.mean() == pytest.approx(decay, abs=0.04) and decay < 0.8


@pytest.mark.parametrize("twirls", [False, True])
def test_boxed_circuits_wait_too(twirls):
    """Boxing drops barriers, so a gate keeps qubit 1 from starting late."""

    def circuit(seconds):
        made = QuantumCircuit(5, 2)
        made.x(0)
        made.cx(0, 1)
        made.delay(round(seconds / MANILA.dt / 16) * 16, 0)
        made.cx(1, 0)
        return made

    options = {"twirling": {"enable_gates": twirls}, "simulator": {"seed_simulator": 1}}
    estimator = runtime.Estimator(MANILA, options | {"resilience_level": 0})
    pubs = [(circuit(seconds), "IIIZI") for seconds in (0, T1, 30 * T1)]
    first, then, last = (each.data.evs for each in estimator.run(pubs).result())
    assert (then - last) / (first - last) == pytest.approx(1 / np.e, 1e-2)
    (measured := circuit(T1)).measure(1, 0)
    options["twirling"] |= {"num_randomizations": 500, "shots_per_randomization": 8}
    data = runtime.Sampler(MANILA, options).run([measured], shots=4000).result()[0].data
    assert 1 - 2 * data.c.array.mean() == pytest.approx(then, abs=0.08)


def test_feed_forward_waits_for_its_measurement():
    circuit = waiting(5, 1, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.rz(1, 1)
    assert excited(circuit) == pytest.approx(np.exp(-READING / T1))


def test_a_delay_may_be_a_parameter():
    circuit = waiting(5, 1, 0)
    circuit.delay(length := Parameter("t"), 0, "us")
    circuit.barrier()
    assert excited(circuit, parameter_binds=[{length: [20]}]) == pytest.approx(np.exp(-20e-6 / T1))


@pytest.mark.filterwarnings("ignore:A stretch")
def test_stretches_share_the_wait():
    circuit = QuantumCircuit(5, 1)
    circuit.sx([1, 1, 1, 1])
    stretch = circuit.add_stretch("s")
    circuit.barrier()
    circuit.delay(30, 0, "us")
    circuit.delay(stretch, 1)
    circuit.x(1)
    circuit.delay(expr.mul(stretch, 2), 1)
    circuit.barrier()
    assert excited(circuit) == pytest.approx(np.exp(-20e-6 / T1), abs=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_aer_agrees_on_a_circuit_that_qiskit_has_scheduled(seed):
    circuit = transpile(random_circuit(5, 6, 2, seed=seed), MANILA, seed_transpiler=1)
    keep = {"optimization_level": 0, "initial_layout": range(5), "routing_method": "none"}
    scheduled = transpile(circuit, MANILA, scheduling_method="alap", **keep)
    states = []
    ours = NumuBackend.from_backend(MANILA, schedule=True, method="density_matrix")
    for backend, each in ((ours, circuit), (AerSimulator.from_backend(MANILA), scheduled)):
        each.save_density_matrix()
        states.append(backend.run(each, method="density_matrix").result().data()["density_matrix"])
    np.testing.assert_allclose(*states, atol=1e-6)
