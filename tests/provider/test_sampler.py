import pickle

import numpy as np
import pytest
import qiskit
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.providers import JobStatus

from qiskit_numu import KrausNoiseModel, NumuBackend, NumuSampler, amplitude_damping


def rotation():
    circuit = QuantumCircuit(1, metadata={"tag": 1})
    circuit.ry(Parameter("t"), 0)
    circuit.measure_all()
    return circuit


@pytest.mark.parametrize("sizes", [(3, 9, 1), (8, 5), (13,), (1, 0, 12)])
def test_registers_are_packed_as_qiskit_packs_them(sizes):
    registers = [ClassicalRegister(size, f"r{k}") for k, size in enumerate(sizes)]
    circuit = QuantumCircuit(QuantumRegister(13), *registers)
    circuit.x([0, 2, 3, 7, 8, 11, 12])
    circuit.measure(range(13), np.random.default_rng(1).permutation(13).tolist())
    ours = NumuSampler().run([circuit], shots=3).result()[0].data
    theirs = StatevectorSampler().run([circuit], shots=3).result()[0].data
    assert list(ours) == list(theirs)
    assert all(ours[name] == theirs[name] for name in ours if ours[name].num_bits)


def test_registers_may_overlap_and_skip_bits():
    bits = [Clbit() for _ in range(3)]
    circuit = QuantumCircuit(QuantumRegister(3), bits)
    circuit.add_register(ClassicalRegister(name="a", bits=[bits[2], bits[0]]))
    circuit.add_register(ClassicalRegister(name="b", bits=[bits[2]]))
    circuit.x([1, 2])
    circuit.measure(range(3), bits)
    data = NumuSampler().run([circuit], shots=2).result()[0].data
    assert (data.a.get_counts(), data.b.get_counts()) == ({"01": 2}, {"1": 2})


@pytest.mark.parametrize("method", ["trajectory", "mpdo"])
def test_a_noisy_sweep_follows_the_formula(method):
    model = KrausNoiseModel()
    model.add_gate_noise(amplitude_damping(0.3), ["ry"])
    model.add_readout_error([[0.9, 0.1], [0, 1]])
    angles = np.linspace(0, np.pi, 6).reshape(2, 3, 1)
    sampler = NumuSampler(NumuBackend(noise_model=model, method=method), seed=1)
    (result,) = sampler.run([(rotation(), angles)], shots=10_000).result()
    assert result.data.shape == result.data.meas.shape == (2, 3)
    expected = 0.1 + 0.9 * 0.7 * np.sin(angles[..., 0] / 2) ** 2
    np.testing.assert_allclose(result.data.meas.array.mean(axis=(2, 3)), expected, atol=0.018)
    assert result.metadata["circuit_metadata"] == {"tag": 1}


def test_bindings_and_pubs_are_independent_and_seeded():
    pubs = [(rotation(), [np.pi / 2] * 3), (rotation(), [np.pi / 2] * 2)]

    def shots(sampler):
        results = sampler.run(pubs, shots=4000).result()
        return np.concatenate([result.data.meas.array[..., 0] for result in results])

    first = shots(NumuSampler(seed=3))
    assert abs(np.corrcoef(first) - np.eye(5)).max() < 0.06
    assert (first == shots(NumuSampler(NumuBackend(seed_simulator=3)))).all()
    assert (first != shots(NumuSampler(seed=4))).any()


def test_the_nearest_number_of_shots_wins():
    pubs = [(rotation(), [0], 2), (rotation(), [0])]
    backend = NumuBackend(shots=5)
    for sampler, shots, expected in [
        (NumuSampler(backend), None, 5),
        (NumuSampler(backend, default_shots=6), None, 6),
        (NumuSampler(backend, options={"default_shots": 7}), None, 7),
        (NumuSampler(backend, options={"run_options": {"shots": 8}}), None, 8),
        (NumuSampler(backend, default_shots=6), 9, 9),
    ]:
        results = sampler.run(pubs, shots=shots).result()
        assert [result.data.meas.num_shots for result in results] == [2, expected]
        assert [result.metadata["shots"] for result in results] == [2, expected]


def test_nothing_to_sample():
    assert len(NumuSampler().run([]).result()) == 0
    assert NumuSampler().run([(rotation(), np.empty((0, 1)))]).result()[0].data.meas.shape == (0,)
    assert NumuSampler().run([QuantumCircuit(1, 2)]).result()[0].data.c.get_counts() == {"00": 1024}
    with pytest.warns(UserWarning, match="no classical register"):
        assert not list(NumuSampler().run([QuantumCircuit(1)]).result()[0].data)


def test_bad_input_is_refused_at_once():
    with pytest.raises(TypeError, match="from_backend"):
        NumuSampler("backend")
    with pytest.raises(AttributeError, match="max_bond_dimension"):
        NumuSampler(options={"max_bond": 2})
    with pytest.raises(ValueError, match="finite"):
        NumuSampler().run([(rotation(), [np.nan])])
    with pytest.raises(ValueError, match="limit"):
        NumuSampler().run([(rotation(), [0], 10**12)])
    with pytest.raises(ValueError, match="reserves"):
        NumuSampler().run([QuantumCircuit(QuantumRegister(1), ClassicalRegister(1, "shape"))])


@pytest.mark.skipif(qiskit.__version__.startswith("2.0."), reason="its DataBin does not pickle")
def test_the_job_reports_its_state_and_pickles():
    job = NumuSampler().run([(rotation(), [np.pi])], shots=2)
    restored = pickle.loads(pickle.dumps(job))
    assert restored.result()[0].data.meas.get_counts() == {"1": 2}
    assert restored.result().metadata == {"version": 2}
    assert job.status() is JobStatus.DONE
    assert job.done() and job.in_final_state()
    assert not (job.running() or job.cancel() or job.cancelled())
