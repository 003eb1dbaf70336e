"""How dense programs run: in batches, on threads, within memory, and until they are stopped."""

import gc
import itertools
import pickle
import weakref

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.library import SaveExpectationValue

from qiskit_numu import NumuBackend, amplitude_damping, depolarizing
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.methods.registry import DENSE_FORMS, METHODS
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.results.tally import Batch
from tests.acceptance.test_agreement import random_noisy_circuit
from tests.methods.dense.test_states import methods, run, scrambled, with_wide_gates
from tests.methods.programs import plan, work_of


def experiment_of(circuit, shots=1, labels=None, **settings):
    backend = NumuBackend(shots=shots, observables=labels)
    settings["precision"] = settings.pop("float_precision", None)
    return backend._experiments(circuit, backend.options.for_run(settings))[0]


def numbers(program, shots, cuts=(), **batch):
    """All that some batches give, as bytes."""
    edges = [0, *cuts, shots]
    tally, *others = (
        program.run(Batch(5, shots, shots, first, last - first, memory=True, **batch), Monitor())
        for first, last in itertools.pairwise(edges)
    )
    for other in others:
        tally.absorb(other)
    outcome = Outcome(program.metadata, tally, 0)
    arrays = (
        outcome.record("bits"),
        *outcome.expectation_values,
        outcome.record("entanglement"),
        outcome.record("angles"),
    )
    return [a if a is None else a.tobytes() for a in arrays], outcome.truncation


@pytest.mark.slow
@pytest.mark.parametrize("unraveling", ["naive", "rotated", "numu"])
def test_results_do_not_depend_on_batches(unraveling):
    circuit = random_noisy_circuit(2).measure_all(inplace=False)
    settings = {"entanglement_samples": 7, "snapshots": "layers", "record_angles": True}
    experiment = experiment_of(
        circuit, 300, ["XZIY", "+0rI"], method="statevector", unraveling=unraveling, **settings
    )
    program = plan(experiment)
    whole = numbers(program, 300)
    assert numbers(program, 300, share=False) == whole
    assert numbers(pickle.loads(pickle.dumps(program)), 300, cuts=(1, 5, 120)) == whole


@pytest.mark.slow
@pytest.mark.parametrize(("method", "width"), [("statevector", 19), ("density_matrix", 10)])
def test_results_of_a_tiled_state_depend_on_neither_threads_nor_sharing(method, width):
    circuit = scrambled(width, 10)
    for qubit in (0, width - 1):
        circuit.append(amplitude_damping(0.4), [qubit])
        circuit.append(depolarizing(0.5, 2), [qubit, 3])
    if method == "statevector":
        with_wide_gates(circuit)
    circuit.measure_all()
    program = plan(experiment_of(circuit, 3, ["X" * width, "Z" * width], method=method))
    assert numbers(program, 3, cores=3) == numbers(program, 3, share=False)


def test_weak_damping_seldom_reads_the_state():
    circuit = scrambled(14, 0)
    for k in range(200):
        circuit.cx(k % 14, (k + 5) % 14)
        circuit.append(amplitude_damping(0.001), [k % 14])
    circuit.measure_all()
    batch, work = Batch(0, 4, 4, 0, 4, share=False), {}
    for name in ("naive", "numu"):
        program = plan(experiment_of(circuit, 4, method="statevector", unraveling=name))
        work[name] = work_of(program, batch, np.inf)
    assert work["naive"] < 0.8 * work["numu"]


@pytest.mark.slow
def test_a_long_run_of_damping_drawn_by_bounds_is_unbiased_in_single_precision():
    circuit = QuantumCircuit(1)
    circuit.ry(2.0, 0)
    for _ in range(400):
        circuit.append(amplitude_damping(0.002), [0])
    result = run(circuit, "statevector", shots=20_000, observables=["Z", "X"], precision="single")
    values, left = result.get_expectation_values(), 0.998**400
    expected = [1 - 2 * np.sin(1.0) ** 2 * left, np.sin(2.0) * np.sqrt(left)]
    assert (abs(values.mean - expected) < 4 * values.stderr).all()


class Stopper(Monitor):
    def report(self, done, peak=None):
        self.done = done
        raise InterruptedError


@pytest.mark.slow
@pytest.mark.parametrize(("width", "cores"), [(16, 1), (21, 1), (21, 2)])
def test_a_run_can_be_stopped_inside_one_step_and_frees_its_state(width, cores):
    rng = np.random.default_rng(0)
    labels = ["".join(rng.choice(list("XYZ"), width)) for _ in range(4000)]
    program = plan(experiment_of(scrambled(width, 2), 1, labels, method="statevector"))
    monitor = Stopper()
    alive = weakref.ref(monitor)  # the runner holds it as long as it holds the state
    gc.disable()
    try:
        with pytest.raises(InterruptedError):
            program.run(Batch(0, 1, 0, 0, 1, cores=cores), monitor)
        assert monitor.done < 1
        del monitor
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("method", "width", "options", "advice"),
    [
        ("statevector", 45, {}, "45 active qubits.*method='trajectory'.*precision='single'"),
        ("statevector", 2000, {}, r"2\^200\d bytes"),
        ("statevector", 22, {"max_memory_mb": 50}, "max_memory_mb is 50 MB"),
        ("density_matrix", 24, {}, "method='statevector'"),
    ],
)
def test_a_state_that_will_not_fit_is_refused_by_run(method, width, options, advice):
    circuit = QuantumCircuit(width)
    circuit.h(range(width))
    with pytest.raises(MemoryError, match=advice):
        NumuBackend(method=method).run(circuit.measure_all(inplace=False), **options)


def test_a_pure_save_is_refused_on_a_density_matrix():
    circuit = scrambled(2, 1)
    circuit.save_statevector()
    with pytest.raises(ValueError, match="method='statevector'"):
        NumuBackend(method="density_matrix").run(circuit)


@methods
def test_only_the_light_cone_is_held_and_nothing_is_recorded_unless_asked(method):
    circuit = QuantumCircuit(80, 1)
    circuit.x(range(80))
    circuit.measure(40, 0)
    result = run(circuit, method, shots=5)
    assert result.get_counts() == {"1": 5}
    with pytest.raises(QiskitError, match="entanglement_samples"):
        result.get_entanglement()


@pytest.mark.parametrize(("method", "fullest"), [("statevector", 4), ("density_matrix", 16)])
def test_without_a_record_the_bond_dimension_is_the_fullest(method, fullest):
    circuit = scrambled(5, 0).measure_all(inplace=False)  # a product state
    assert run(circuit, method).get_truncation().max_bond_dimension == fullest
    recorded = run(circuit, method, shots=300, entanglement_samples=1)
    assert recorded.get_truncation().max_bond_dimension == 1


@methods
def test_a_checkpoint_without_a_record_is_not_resumed_with_one(method, tmp_path):
    circuit, path = scrambled(3, 2).measure_all(inplace=False), tmp_path / "run"
    run(circuit, method, checkpoint=path)
    with pytest.raises(ValueError, match="entanglement_samples was 0 and is now 256"):
        run(circuit, method, checkpoint=path, snapshots="final")


@pytest.mark.parametrize("method", ["automatic", "statevector"])
def test_a_schmidt_tolerance_asks_for_a_record(method):
    result = run(scrambled(10, 200).measure_all(inplace=False), method, schmidt_tolerance=0.01)
    assert result.results[0].metadata["method"] == "statevector"
    assert result.get_entanglement().entropy.max() > 4


def test_a_stand_in_for_the_mps_records_under_its_name():
    program = DENSE_FORMS["trajectory"].compile(
        experiment_of(random_noisy_circuit(0), 300), "naive"
    )
    tally = program.run(Batch(0, 300, 300, 0, 300), Monitor())
    assert program.metadata.method == "trajectory"
    assert Outcome(program.metadata, tally, 0).record("entanglement").shape == (256, 1, 3, 4)


@pytest.mark.parametrize("unraveling", ["geo", "lookahead"])
def test_an_unraveling_that_needs_an_mps_is_replaced_with_a_note(unraveling):
    result = run(random_noisy_circuit(0), "statevector", unraveling=unraveling, observables="ZZZZ")
    (note,) = result.results[0].metadata["substitutes"]
    assert note.startswith("numu") and unraveling in note


@pytest.mark.parametrize(
    ("method", "width"), [("statevector", 6), ("statevector", 18), ("density_matrix", 7)]
)
def test_the_forecast_is_near_the_counted_work(method, width):
    circuit, rng = scrambled(width, 0), np.random.default_rng(0)
    for _ in range(60):
        pair = rng.permutation(width)[:2].tolist()
        circuit.cx(*pair)
        circuit.append(amplitude_damping(0.01), pair[:1])
    experiment = experiment_of(circuit.measure_all(inplace=False), method=method)
    (forecast,) = METHODS[method].offers(experiment)[0].forecasts.values()
    counted = work_of(plan(experiment), Batch(0, 1, 1, 0, 1), np.inf)
    assert forecast.needs_no_trial and forecast.is_sampling_free == (method == "density_matrix")
    assert 0.5 < forecast.work / counted < 2


def test_the_forecast_counts_each_term_of_a_save():
    def seconds(labels):
        circuit = QuantumCircuit(12)
        circuit.h(range(12))
        circuit.append(SaveExpectationValue(SparsePauliOp(labels)), range(12))
        return METHODS["statevector"].offers(experiment_of(circuit))[0].forecasts["naive"].work

    assert seconds(["I" * k + "X" * (12 - k) for k in range(12)]) > 3 * seconds(["X" * 12])
