"""The estimator's `stds` against known values, and its budget."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RYGate, real_amplitudes
from qiskit.quantum_info import Kraus, SparsePauliOp

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    amplitude_damping,
    bit_flip,
    brickwork_circuit,
    depolarizing,
)
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.planner import plan
from qiskit_numu.planner.plan import Allowance
from tests.benchmarks.workloads import brickwork
from tests.methods.programs import experiment_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:This job")


def mean_z(width):
    return SparsePauliOp.from_sparse_list([("Z", [q], 1 / width) for q in range(width)], width)


def jitter_and_flip(p):
    circuit = QuantumCircuit(1)
    circuit.ry(0.3, 0)
    circuit.append(Kraus([RYGate(a).to_matrix() / np.sqrt(2) for a in (1e-3, -1e-3)]), [0])
    circuit.append(bit_flip(p), [0])
    return circuit, "Z", np.cos(0.3) * np.cos(1e-3) * (1 - 2 * p)


def spread_flip(p, how="gates", width=24):
    """One rare error flips every term, beside frequent ones that each flip one."""
    circuit = QuantumCircuit(width, 1)
    if how == "decay":  # of one qubit of a cat state, which collapses the others
        circuit.ry(2 * np.arcsin(np.sqrt(2 * p)), 0)
    else:
        circuit.append(bit_flip(p), [0])
    if how == "condition":
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.x(range(1, width))
    else:
        circuit.cx(range(width - 1), range(1, width))
    value = 1 - 2 * p
    if how == "decay":
        circuit.append(amplitude_damping(0.9), [0])
        value = 1 - 4 * p * (width - 0.9) / width
    for qubit in range(width):
        circuit.append(bit_flip(0.01), [qubit])
    return circuit, mean_z(width), 0.98 * value


def separate_flips(p, width=24):
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.append(bit_flip(p), [qubit])
    return circuit, mean_z(width), 1 - 2 * p


def scores(case, precision, count=400, **options):
    """Return the errors of many independent estimates, in units of their `stds`."""
    circuit, observable, truth = case
    circuit.rz(Parameter("t"), 0)  # each binding has a seed of its own
    estimator = NumuEstimator(NumuBackend(unraveling="naive", **options), seed=1)
    data = estimator.run([(circuit, observable, np.zeros(count), precision)]).result()[0].data
    assert precision == 0 or (data.stds <= (precision or 1 / 64)).all()
    return (data.evs - truth) / data.stds


def test_a_rare_error_beside_a_small_scatter():
    circuit, observable, truth = jitter_and_flip(1e-3)
    assert truth == pytest.approx(0.95343, abs=1e-5)
    for seed in range(10):
        data = (
            NumuEstimator(NumuBackend(method="trajectory"), seed=seed)
            .run([(circuit, observable)])
            .result()[0]
            .data
        )
        assert abs(data.evs - truth) < 2 * data.stds <= 2 / 64


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "precision"),
    [
        (jitter_and_flip(1e-3), None),
        (jitter_and_flip(0.015), None),
        (jitter_and_flip(1e-3), 0.002),
        *[(jitter_and_flip(seen / 1024), 0) for seen in (0.5, 2, 3.6, 5.2, 8)],
        (spread_flip(0.015), None),
        (spread_flip(0.002), 0),
        (spread_flip(0.015, "condition"), None),
        (spread_flip(0.007, "decay"), None),
        (separate_flips(1e-4), 0),
    ],
)
def test_error_bars_cover_the_truth_at_the_nominal_rate(case, precision):
    """The marks are 68.3%, 95.4% and 99.7%, less what 400 samples leave open."""
    errors = abs(scores(case, precision))
    assert np.mean(errors <= 1) > 0.62
    assert np.mean(errors <= 2) > 0.925
    assert np.mean(errors <= 3) >= 0.985


@pytest.mark.slow
@pytest.mark.parametrize("precision", [0, None])
@pytest.mark.parametrize("case", [jitter_and_flip, spread_flip, separate_flips])
def test_ordinary_error_bars_are_not_too_wide(case, precision):
    assert scores(case(0.2), precision).std() == pytest.approx(1, abs=0.12)


def test_one_trajectory_has_an_error_bar():
    assert (abs(scores(jitter_and_flip(0.3), 0, count=20, trajectories=1)) < 1).all()


def heavy(weight=5000, **arguments):
    noise = KrausNoiseModel()
    noise.add_gate_noise(depolarizing(0.02, 2), "cx")
    observable = weight * SparsePauliOp(["ZZII", "IZZI", "IIZZ", "ZIIZ"])
    pub = (real_amplitudes(4, reps=1), observable, np.linspace(0.3, 2, 8))
    return NumuEstimator(
        NumuBackend(method="trajectory", noise_model=noise), seed=1, **arguments
    ), pub


def test_without_a_precision_it_stops_at_its_budget_and_says_so():
    found = []
    for workers in (1, 2):
        estimator, pub = heavy(options={"max_workers": workers})
        with pytest.warns(UserWarning, match="stopped at its budget") as caught:
            (result,) = estimator.run([pub]).result()
        assert [each.filename for each in caught] == [__file__]
        assert abs(result.data.evs - 6107.1) < 2 * result.data.stds < 20
        assert result.metadata["trajectories"] == 65536
        assert result.metadata["target_precision"] == estimator.default_precision == 1 / 64
        found.append((result.data.evs, result.data.stds))
    assert found[0] == found[1]


def test_without_a_precision_it_reaches_the_default_where_that_is_cheap():
    estimator, pub = heavy(weight=30)
    (result,) = estimator.run([pub]).result()
    assert result.metadata["trajectories"] > 2 * 65536
    assert result.data.stds <= 1 / 64


def test_a_named_precision_has_no_budget():
    estimator, pub = heavy()
    jobs = [
        estimator.run([(*pub, 1 / 64)]),
        estimator.run([pub], precision=1 / 64),
        heavy(default_precision=1 / 64)[0].run([pub]),
        heavy(options={"default_precision": 1 / 64})[0].run([pub]),
    ]
    estimator.default_precision = 1 / 64
    for job in [*jobs, estimator.run([pub])]:
        with pytest.raises(ValueError, match="over the limit"):
            job.result()


@pytest.mark.slow
def test_dear_trajectories_get_fewer():
    def granted(width, depth):
        circuit = brickwork(width, depth, amplitude_damping(0.01))
        experiment = experiment_of(circuit, mean_z(width), entanglement_samples=0)
        return Allowance(METHODS["trajectory"].compile(experiment, "naive"), key=1).grant(10**9)

    assert granted(4, 12) > granted(12, 12) > 200
    assert granted(24, 24) == 16


def test_dear_trajectories_get_fewer_within_a_time_budget():
    noise = KrausNoiseModel()
    noise.add_layer_noise(amplitude_damping(0.1))
    estimator, counts = (
        NumuEstimator(NumuBackend(method="trajectory", noise_model=noise, time_budget=0.1), seed=1),
        [],
    )
    for width in (4, 12):
        pub = (brickwork_circuit(width, 12, seed=1), 100 * mean_z(width))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            counts.append(estimator.run([pub]).result()[0].metadata["trajectories"])
        assert "budget" in str(caught[0].message)
    assert counts[0] > 200
    assert counts[1] < counts[0] / 10


def test_dear_trajectories_get_fewer_without_a_precision(monkeypatch):
    monkeypatch.setattr(plan, "ALLOWANCE", 0.02 * SECOND)
    noise = KrausNoiseModel()
    noise.add_layer_noise(amplitude_damping(0.1))
    estimator, counts = (
        NumuEstimator(NumuBackend(method="trajectory", noise_model=noise), seed=1),
        [],
    )
    for width in (4, 12):
        pub = (brickwork_circuit(width, 12, seed=1), 100 * mean_z(width))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            counts.append(estimator.run([pub]).result()[0].metadata["trajectories"])
        assert "budget" in str(caught[0].message)
    assert counts[0] > 200
    assert counts[1] == 16
