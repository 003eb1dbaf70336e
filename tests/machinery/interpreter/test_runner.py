"""Batches, shared histories and users' unravelings, below the backend."""

import numpy as np
import pytest

from qiskit_numu import NumuBackend, Unraveling, brickwork_circuit
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.machinery.interpreter.codes import Step
from qiskit_numu.machinery.interpreter.structs import StepRow
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import Batch
from tests.acceptance.test_agreement import random_noisy_circuit
from tests.methods.programs import compiled, work_of


def contents(program, *batches, **options):
    """All that some consecutive batches give."""
    tally, *others = (
        program.runner()(program, batch._replace(memory=True), Monitor(), **options).run()
        for batch in batches
    )
    for other in others:
        tally.absorb(other)
    outcome = Outcome(program.metadata, tally, 0)
    arrays = outcome.record("bits"), *outcome.expectation_values, outcome.record("entanglement")
    return outcome.truncation, [array.tolist() for array in arrays]


def dynamic_program(**settings):
    circuit = random_noisy_circuit(3, width=5).measure_all(inplace=False)
    circuit.reset(1)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.h(1)
        circuit.cx(1, 4)
    circuit.compose(random_noisy_circuit(4, width=5), inplace=True)
    circuit.measure([1, 4], [1, 4])
    return compiled(circuit, observables=["ZIIXI", "IYIIZ"], snapshots="layers", **settings)


@pytest.mark.slow
@pytest.mark.parametrize("unraveling", ["naive", "numu"])
def test_sharing_and_batching_change_no_bit(unraveling):
    program = dynamic_program(unraveling=unraveling, max_bond_dimension=3)
    whole = Batch(key=2**63 + 5, trajectories=300, shots=700, first=0, size=300)
    alone = whole._replace(share=False)
    parts = whole._replace(size=7), whole._replace(first=7, size=293)
    assert contents(program, whole) == contents(program, alone) == contents(program, *parts)
    assert work_of(program, whole, np.inf) < work_of(program, alone, np.inf)


REPORT_WORK = "qiskit_numu.machinery.interpreter.runner._REPORT_WORK"


class Reports(Monitor):
    count = 0

    def report(self, done, peak=None):
        self.count += 1


@pytest.mark.parametrize("method", ["trajectory", "mpdo", "statevector", "density_matrix"])
def test_pausing_at_every_chance_changes_no_bit(method, monkeypatch):
    program, batch = dynamic_program(method=method, unraveling="numu"), Batch(1, 3, 900, 0, 3)
    unbroken = contents(program, batch)
    monkeypatch.setattr(REPORT_WORK, 1.0)
    assert contents(program, batch) == unbroken


@pytest.mark.parametrize("task", ["terms", "spectra", "shots"])
def test_reading_the_state_pauses_in_step_with_its_work(task, monkeypatch):
    """A job can be cancelled at every pause."""
    circuit = brickwork_circuit(60, 6, seed=1)
    labels = ["".join(row) for row in np.random.default_rng(0).choice(list("XYZ"), (3, 60))]
    if task == "shots":
        circuit.measure_all()
    observables = labels if task == "terms" else None
    program = compiled(circuit, observables=observables, entanglement_samples=task == "spectra")
    monkeypatch.setattr(REPORT_WORK, 1e5)
    running = program.runner()(program, Batch(1, 1, 256, 0, 1), reports := Reports())
    running.run()
    assert reports.count > running.machine.meter.work / 2e5


@pytest.mark.slow
def test_the_stack_of_waiting_states_grows_as_a_logarithm():
    class Largest(Monitor):
        def reserve(self, total_bytes):
            self.bytes = total_bytes

    program, peak = dynamic_program(unraveling="numu", entanglement_samples=0), Largest()
    program.run(Batch(1, 5000, 0, 0, 5000), peak)
    assert peak.bytes < 3e6  # the results; 5000 states would take 7 MB more


def test_work_is_counted_up_to_a_budget():
    program, batch = dynamic_program(unraveling="naive"), Batch(1, 5, 0, 0, 5)
    work = work_of(program, batch, 1e12)
    assert work_of(program, batch, 2 * work) == work
    assert work_of(program, batch, work / 2) == np.inf


def test_kernels_read_steps_in_the_order_they_are_written():
    assert tuple(StepRow.__annotations__) == Step._fields


class Returns(Unraveling):
    def __init__(self, answer):
        self.answer = answer

    def mixing(self, kraus, rho):
        return self.answer(len(kraus))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda m: 1.1 * np.eye(m), "did not return an isometry"),
        (lambda m: np.full((m, m), np.nan), "did not return an isometry"),
        (lambda m: np.eye(m)[:1], "did not return an isometry"),
        (lambda m: np.eye(m + 1), "isometry of shape"),
        (lambda m: "rotated", "as an array"),
    ],
)
def test_a_users_mixing_is_checked(answer, message):
    with pytest.raises(ValueError, match=message):
        NumuBackend().run(random_noisy_circuit(0), unraveling=Returns(answer)).result()


def test_a_users_mixing_may_have_very_many_rows():
    tiled = Returns(lambda m: np.tile(np.eye(m), (100, 1)) / 10)
    circuit = random_noisy_circuit(0)
    many, naive = (
        NumuBackend()
        .run(circuit, shots=300, observables="ZIIZ", unraveling=unraveling, seed_simulator=1)
        .result()
        .get_expectation_values()
        for unraveling in (tiled, "naive")
    )
    assert abs(many.mean - naive.mean) < 4 * np.hypot(many.stderr, naive.stderr)
