from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Pauli, Statevector, entropy, partial_trace

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    Rotated,
    Unraveling,
    amplitude_damping,
    brickwork_circuit,
    phase_flip,
)
from tests.studies.helpers import FAMILY, assert_same_points, small_sweep


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *args, **kwargs):
        self.tasks += 1
        return super().submit(*args, **kwargs)


def exact_by_layer(circuit, channel, label):
    state, values = DensityMatrix.from_int(0, 2**circuit.num_qubits), []
    for step in circuit:
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        if step.name != "barrier":
            state = state.evolve(step.operation, qubits)
            continue
        for qubit in qubits:
            state = state.evolve(channel, [qubit])
        values.append(state.expectation_value(Pauli(label)).real)
    return np.array(values)


def bell(seed):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


def test_every_combination_runs_the_same_circuits():
    asked = []
    result = small_sweep(
        family=lambda seed: asked.append(seed) or FAMILY(seed),
        channels=[amplitude_damping, phase_flip],
        rates={"amplitude_damping": np.array([0.1, 0.3]), "phase_flip": 0.05},
        unravelings=["numu", Rotated(0.3, 0)],
        methods=["trajectory", "mpdo"],
        caps=[4, None],
    )
    assert len(result) == 3 * (2 + 1) * 2
    assert len(set(asked)) == len(asked) == 4
    assert {point.seeds for point in result} == {tuple(asked)}
    assert {point.unraveling for point in result} == {"numu", "Rotated(0.3, 0)", None}
    assert all(point.metadata["max_bond_dimension"] == 4 for point in result.select(cap=4))


def test_observables_agree_with_the_density_matrix_at_every_layer():
    result = small_sweep(
        family=partial(brickwork_circuit, 4, 4),
        rates=0.3,
        methods=["trajectory", "mpdo"],
        circuits=2,
        trajectories=400,
        observables={"z": "IIZI"},
    )
    sampled, dense = result
    circuits = [brickwork_circuit(4, 4, seed) for seed in dense.seeds]
    exact = np.array([exact_by_layer(c, amplitude_damping(0.3), "IIZI") for c in circuits])
    np.testing.assert_allclose(dense.curve("z").mean, exact.mean(axis=0), atol=1e-6)
    assert np.all(abs(sampled.samples["z"][:, 0, :, 0] - exact) < 4 * sampled.errors["z"])
    assert sampled.samples["entropy"].shape == (2, 400, 4, 1)


def test_one_circuit_takes_its_errors_from_the_trajectories():
    point = small_sweep(rates=0.3, circuits=1, trajectories=50, observables="IIIZII").point()
    noise = KrausNoiseModel()
    noise.add_layer_noise(amplitude_damping(0.3))
    backend = NumuBackend(noise_model=noise, unraveling="numu", snapshots="layers")
    direct = backend.run(FAMILY(point.seeds[0]), shots=50, seed_simulator=1, observables="IIIZII")
    values = direct.result().get_expectation_values(by_layer=True)
    np.testing.assert_allclose(point.curve("observable_0").stderr, values.stderr[:, 0])
    assert point.average("observable_0") == (values.mean[-1, 0], values.stderr[-1, 0])
    curve, central = point.curve("entropy"), direct.result().get_entanglement().central()
    np.testing.assert_allclose([curve.mean, curve.stderr], central, atol=1e-12)


def test_entropy_without_noise_is_that_of_the_statevector():
    point = small_sweep(rates=0, bonds=1, trajectories=2).point()
    states = [Statevector(FAMILY(seed)) for seed in point.seeds]
    exact = np.array([[entropy(partial_trace(s, range(b + 1))) for b in range(5)] for s in states])
    np.testing.assert_allclose(point.profiles["entropy"][-1], exact.mean(axis=0), atol=1e-6)
    assert point.average("entropy") == pytest.approx(
        (exact[:, 2].mean(), exact[:, 2].std(ddof=1) / 2), abs=1e-6
    )


def test_a_channel_may_give_a_noise_model():
    def on_gates(rate):
        model = KrausNoiseModel()
        model.add_gate_noise(phase_flip(rate), "cx")
        return model

    result = small_sweep(family=bell, channels=on_gates, methods="mpdo", observables="XX")
    values = [point.average("observable_0").value for point in result]
    assert values == pytest.approx([0.8**2, 0.4**2])


def test_the_backend_gives_its_executor_and_stays_unchanged():
    with Counting(2) as executor:
        backend = NumuBackend(executor=executor, seed_simulator=1, max_bond_dimension=64)
        before = dict(backend.options)
        result = small_sweep(backend=backend, seed=None)
    assert executor.tasks >= 2
    assert dict(backend.options) == before
    assert_same_points(result, small_sweep(caps=64, max_workers=1))


def test_a_checkpoint_keeps_the_seed_and_lets_the_sweep_grow(tmp_path):
    folder = tmp_path / "new" / "folder"
    first = small_sweep(seed=None, checkpoint=folder, record_angles=True)
    with Counting(2) as executor:
        options = {"seed": None, "checkpoint": folder, "record_angles": True, "executor": executor}
        assert_same_points(first, small_sweep(**options))
        assert executor.tasks == 0
        grown = small_sweep(rates=[0.2, 0.1, 0.3], **options)
    assert executor.tasks > 0
    assert_same_points(first, grown.select(rate=[0.1, 0.3]))


def test_a_checkpoint_of_another_sweep_is_refused_and_kept(tmp_path):
    small_sweep(checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="circuit differs"):
        small_sweep(family=partial(brickwork_circuit, 6, 4), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="is a folder, but"):
        small_sweep(checkpoint=tmp_path / "sweep.json")
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "sweep.json").write_text("[]")
    with pytest.raises(ValueError, match="damaged"):
        small_sweep(checkpoint=tmp_path)


def test_a_failure_keeps_the_finished_points():
    class Lossy(Unraveling):
        def mixing(self, kraus, rho):
            return np.eye(2) / 2

    with pytest.raises(ValueError, match="isometry") as caught:
        small_sweep(rates=0.1, unravelings=["numu", Lossy()])
    assert_same_points(caught.value.partial_result, small_sweep(rates=0.1))


def test_progress_names_the_points(capsys):
    small_sweep()
    assert "Point" not in capsys.readouterr().err
    small_sweep(progress=True)
    assert "Point 2/2: channel=amplitude_damping, rate=0.3" in capsys.readouterr().err


def test_a_lone_cap_that_hurts_gives_one_warning():
    with pytest.warns(UserWarning, match=r"caps=\[2, 4\]") as caught:
        result = small_sweep(caps=2)
    assert len(caught) == 1
    assert result.trusted_depth(rate=0.1) == 0


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"family": FAMILY(1)}, TypeError, "function from a seed"),
        ({"family": lambda seed: None}, TypeError, "must return a QuantumCircuit"),
        ({"family": lambda s: brickwork_circuit(2 + s % 7, 2)}, ValueError, "one width"),
        ({"family": lambda s: brickwork_circuit(2, 1 + s % 7)}, ValueError, "number of layers"),
        ({"family": bell}, ValueError, "barrier"),
        ({"channels": amplitude_damping(0.1)}, TypeError, "function of the rate"),
        ({"channels": [phase_flip, phase_flip]}, ValueError, "pass a dictionary"),
        ({"rates": []}, ValueError, "rates is empty"),
        ({"rates": [0.1, np.nan]}, ValueError, "finite"),
        ({"rates": [0.1, 1.5]}, ValueError, "1.5"),
        ({"rates": {"other": [0.1]}}, ValueError, "the channels are"),
        ({"unravelings": ["numu", "nmu"]}, ValueError, "Did you mean 'numu'"),
        ({"methods": "dense"}, ValueError, "Unknown method"),
        ({"caps": [8, 0]}, ValueError, "at least 1"),
        ({"caps": 8, "max_bond_dimension": 8}, ValueError, "not both"),
        ({"circuits": 0}, ValueError, "circuits"),
        ({"bonds": 0}, ValueError, "bonds"),
        ({"observables": {"entropy": "ZZZZZZ"}}, ValueError, "cannot be called"),
        ({"unraveling": "numu"}, ValueError, "Use `unravelings`"),
        ({"treshold": 0.1}, ValueError, "Unknown option"),
        ({"backend": NumuBackend(noise_model=KrausNoiseModel())}, ValueError, "would drop"),
    ],
)
def test_bad_input(changes, error, words):
    with pytest.raises(error, match=words):
        small_sweep(**changes)


@pytest.mark.parametrize("name", ["unitary", "barrier", "mine"])
def test_a_subcircuit_of_any_name_has_no_layers(name):
    inner, outer = FAMILY(1), FAMILY(1).copy_empty_like()
    inner.name = name
    outer.append(inner.to_instruction(), outer.qubits)
    with pytest.raises(ValueError, match="outside any subcircuit"):
        small_sweep(family=lambda seed: outer)


def test_layers_in_a_box_count():
    def boxed(seed):
        outer = FAMILY(seed).copy_empty_like()
        outer.box(FAMILY(seed), outer.qubits, [])
        return outer

    assert small_sweep(family=boxed, rates=0.1).point().depth == 5
