"""Skipped draws, `rare` and fans change no result."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import DensityMatrix, Kraus, SuperOp, random_unitary
from qiskit_aer import noise
from scipy import stats

from qiskit_numu import NumuBackend, amplitude_damping, depolarizing
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.machinery.interpreter import codes, emitter
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.noise.convert import sized_channels
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import Batch
from qiskit_numu.unravelings.unravel import unravel
from tests.methods.programs import compiled, source_of


def relaxation(t2, time=3.0):
    return noise.thermal_relaxation_error(100, t2, time)


def gate_error(first, second):
    return noise.depolarizing_error(0.06, 2).compose(relaxation(first).tensor(relaxation(second)))


def device_like(width=5):
    """Strong noise of a device's kind on every gate, and a measurement in between."""
    rng, circuit = np.random.default_rng(1), QuantumCircuit(width)
    for layer in range(4):
        for qubit in range(width):
            circuit.unitary(random_unitary(2, seed=rng), [qubit])
            circuit.append(relaxation((60, 150)[qubit % 2]).to_instruction(), [qubit])
        for qubit in range(layer % 2, width - 1, 2):
            circuit.cx(qubit + 1, qubit)
            circuit.append(
                gate_error(150, (60, 170)[layer % 2]).to_instruction(), [qubit, qubit + 1]
            )
    return circuit


def assert_follows(circuit, shots, outcomes, counts):
    expected = DensityMatrix(circuit).probabilities()
    found = np.bincount(outcomes, counts, len(expected))
    assert stats.chisquare(found, shots * expected / expected.sum()).pvalue > 1e-4


def assert_counts_agree(circuit, shots=60_000, **options):
    """Returns the metadata."""
    job = NumuBackend().run(
        circuit.measure_all(inplace=False), shots=shots, seed_simulator=1, **options
    )
    counts = job.result().get_counts().int_outcomes()
    assert_follows(circuit, shots, [*counts], [*counts.values()])
    return job.result().results[0].metadata


@pytest.mark.parametrize("error", [relaxation(60), relaxation(150), gate_error(60, 170)])
def test_rare_samples_the_same_channel_and_begins_with_the_identity(error):
    (placed,), _ = sized_channels(error)
    choice = unravel(placed.channel, "rare").factors[0].choice
    np.testing.assert_allclose(
        SuperOp(Kraus([*choice.outcomes])).data, SuperOp(error).data, atol=1e-12
    )
    chance = choice.probabilities[0]
    assert chance > 0.85
    np.testing.assert_allclose(choice.outcomes[0], chance**0.5 * np.eye(2**error.num_qubits))


def test_rare_leaves_alone_a_channel_without_the_identity():
    (placed,), _ = sized_channels(amplitude_damping(0.01))
    choice = unravel(placed.channel, "rare").factors[0].choice
    assert choice.probabilities is None and (choice.outcomes == placed.channel.operators).all()


@pytest.mark.parametrize("samples", [0, 1])
def test_auto_takes_rare_under_a_devices_noise_and_a_named_unraveling_stays(samples):
    options = {"entanglement_samples": samples}
    assert assert_counts_agree(device_like(), **options)["unraveling"] == "rare"
    assert (
        assert_counts_agree(device_like(), unraveling="naive", **options)["unraveling"] == "naive"
    )


def test_skipping_identities_changes_no_shot_and_neither_do_the_workers(monkeypatch):
    circuit, column = (
        device_like().measure_all(inplace=False),
        codes.Step._fields.index("starts_with_identity"),
    )
    assert compiled(circuit).steps[:, column].any()

    def shots(**options):
        job = NumuBackend().run(circuit, shots=3000, memory=True, seed_simulator=1, **options)
        return job.result().get_memory()

    skipping = shots(max_workers=1)
    assert shots(max_workers=3) == skipping
    monkeypatch.setattr(emitter, "is_identity", lambda matrix: False)
    assert not compiled(circuit).steps[:, column].any()
    assert shots() == skipping


def full_ansatz(width, reps=2, channel=None):
    plain = real_amplitudes(width, entanglement="full", reps=reps)
    plain.assign_parameters(
        np.random.default_rng(1).uniform(0, 6, plain.num_parameters), inplace=True
    )
    circuit = plain.copy_empty_like()
    for each in plain.data:
        circuit.append(each)
        if channel is not None and each.name == "cx":
            circuit.append(channel.to_instruction(), each.qubits)
    return circuit


def test_pauli_errors_inside_a_run_give_the_right_counts():
    assert_counts_agree(full_ansatz(7, channel=depolarizing(0.03, 2)))


def stars(width, channel):
    """Fans of several kinds, with their partners in any order."""
    rng, circuit = np.random.default_rng(1), QuantumCircuit(width)
    for hub, gate in enumerate(["rzz", "cp", "crx", "rzx"]):
        for qubit in range(width):
            circuit.unitary(random_unitary(2, seed=rng), [qubit])
        for other in rng.permutation(np.delete(range(width), hub)).tolist():
            pair = (other, hub) if gate == "crx" and other % 2 else (hub, other)
            getattr(circuit, gate)(rng.uniform(0, 3), *pair)
            circuit.append(channel.to_instruction(), pair[:1]) if channel else None
    return circuit


@pytest.mark.parametrize("method", ["trajectory", "mpdo"])
@pytest.mark.parametrize("channel", [None, amplitude_damping(0.05), depolarizing(0.05)])
def test_fans_that_are_kept_whole_give_the_right_counts(method, channel):
    circuit, shots = stars(7, channel), 20_000
    count = shots if method == "trajectory" else 1
    source = source_of(circuit.measure_all(inplace=False), method=method)
    experiment = Experiment(source, shots, count)
    _, fans = METHODS[method].offers(experiment)
    program = fans.compile(experiment, next(iter(fans.forecasts)))
    program.prepare()
    tally = program.run(Batch(1, count, shots, 0, count), Monitor())
    bits, counts = Outcome(program.metadata, tally, 1).histogram
    assert_follows(circuit, shots, bits[:, 0], counts)


@pytest.mark.slow
def test_a_wide_fourier_transform_keeps_small_bonds():
    circuit = QuantumCircuit(40)
    circuit.ry(0.3, range(40))
    circuit.cx(range(0, 39, 2), range(1, 40, 2))
    for hub in reversed(range(40)):
        circuit.h(hub)
        for other in reversed(range(hub)):
            circuit.cp(np.pi / 2 ** (hub - other), hub, other)
    result = NumuBackend().run(circuit.measure_all(inplace=False), shots=10).result()
    assert result.get_truncation().max_bond_dimension <= 64
