import numpy as np
import pytest
import qiskit
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import DensityMatrix, SparseObservable, SparsePauliOp

from qiskit_numu import NumuBackend, NumuEstimator, amplitude_damping, bit_flip, depolarizing

OBSERVABLES = ["ZZI", "IXY", SparsePauliOp(["XIX", "IZI", "III"], [0.5, -2, 1])]


def flipped(p):
    circuit = QuantumCircuit(1)
    circuit.rz(Parameter("t"), 0)
    circuit.append(bit_flip(p), [0])
    return circuit


def naive(**options):
    return NumuEstimator(NumuBackend(unraveling="naive", **options), seed=1)


@pytest.mark.parametrize(
    ("observables", "shape"),
    [
        (OBSERVABLES[2], ()),
        (OBSERVABLES, ()),
        (OBSERVABLES[2], (4,)),
        (OBSERVABLES, (3,)),
        (OBSERVABLES, (2, 1)),
        ([[each] for each in OBSERVABLES], (2,)),
        ([[each] for each in OBSERVABLES], (2, 1, 2)),
    ],
)
def test_broadcasting_without_noise_is_exact(observables, shape):
    circuit = efficient_su2(3, reps=1)
    values = np.random.default_rng(1).normal(size=(*shape, circuit.num_parameters))
    pub = (circuit, observables, values)
    ours = NumuEstimator().run([pub]).result()[0].data
    theirs = StatevectorEstimator().run([pub]).result()[0].data
    assert ours.shape == ours.evs.shape == ours.stds.shape == theirs.shape
    np.testing.assert_allclose(ours.evs, theirs.evs, atol=1e-9)
    assert not ours.stds.any()


@pytest.mark.parametrize("method", ["trajectory", "mpdo"])
def test_noisy_values_agree_with_the_density_matrix(method):
    circuit = efficient_su2(3, reps=1).assign_parameters(np.arange(12) / 3)
    circuit.append(amplitude_damping(0.3), [0])
    circuit.append(depolarizing(0.2, 2), [2, 1])
    circuit.cx(0, 2)
    state = DensityMatrix(circuit)
    exact = [state.expectation_value(SparsePauliOp(each)).real for each in OBSERVABLES]
    estimator = NumuEstimator(NumuBackend(method=method), seed=1)
    (result,) = estimator.run([(circuit, OBSERVABLES)], precision=0.01).result()
    assert (abs(result.data.evs - exact) <= 4 * result.data.stds + 1e-9).all()
    assert (result.data.stds <= 0.01).all()
    assert result.data.stds.all() == (method == "trajectory")
    assert result.metadata["target_precision"] == 0.01


def test_reported_errors_are_the_true_scatter_and_no_effort_is_wasted():
    (result,) = naive().run([(flipped(0.3), "Z", np.zeros(150))], precision=0.04).result()
    scores = (result.data.evs - 0.4) / result.data.stds
    assert abs(scores.mean()) < 0.3
    assert scores.std() == pytest.approx(1, abs=0.2)
    assert result.data.stds.max() <= 0.04
    assert result.data.stds.mean() > 0.034


def test_rare_errors_do_not_end_the_run_early():
    p, precision = 0.002, 0.002
    (result,) = naive().run([(flipped(p), "Z", np.zeros(60))], precision=precision).result()
    errors = result.data.evs - (1 - 2 * p)
    assert np.sqrt(np.mean(errors**2)) < 1.3 * precision
    assert ((result.data.stds > 0) & (result.data.stds <= precision)).all()


def test_errors_that_were_never_seen_are_still_covered():
    (result,) = naive().run([(flipped(1e-7), "Z", [0])], precision=0.05).result()
    assert result.data.evs == pytest.approx(1)
    assert 2e-7 < result.data.stds <= 0.05


def test_precision_zero_runs_a_fixed_number_and_reports_what_is_left():
    for options, count in [({}, 1024), ({"shots": 300}, 300), ({"trajectories": 2000}, 2000)]:
        (result,) = naive(**options).run([(flipped(0.3), "Z", [0])], precision=0).result()
        assert result.metadata["trajectories"] == count
        assert result.data.stds == pytest.approx(np.sqrt(0.84 / count), rel=0.1)


def test_the_nearest_precision_wins():
    pubs = [(flipped(0.3), "Z", [0], 0.2), (flipped(0.3), "Z", [0])]
    estimator = NumuEstimator(default_precision=0.3)
    for precision, expected in [(None, 0.3), (0.1, 0.1)]:
        results = estimator.run(pubs, precision=precision).result()
        assert [result.metadata["target_precision"] for result in results] == [0.2, expected]


def test_an_unreachable_precision_fails_only_under_sampling_noise():
    pub = (flipped(0.3), "Z", [0], 1e-12)
    with pytest.raises(ValueError, match=r"limit.*mpdo"):
        naive().run([pub]).result()
    assert naive(method="mpdo").run([pub]).result()[0].data.evs == pytest.approx(0.4)
    for bad in (-1, np.nan):
        with pytest.raises(ValueError, match="precision"):
            naive().run([pub], precision=bad)


@pytest.mark.skipif(qiskit.__version__.startswith("2.0."), reason="its pubs take no projectors")
def test_projectors_constants_and_mid_circuit_measurements():
    circuit = QuantumCircuit(2, 1)
    circuit.ry(1.0, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.h(1)
    observables = [SparseObservable("+1"), SparsePauliOp("II", 3)]
    data = naive().run([(circuit, observables)]).result()[0].data
    assert abs(data.evs[0] - np.sin(0.5) ** 2) < 4 * data.stds[0]
    assert (data.evs[1], data.stds[1]) == (pytest.approx(3), 0)


def test_the_backends_own_records_do_not_interfere():
    estimator = naive(observables="ZZZ", snapshots="layers", memory=True)
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.barrier()
    circuit.ry(0.3, 0)
    assert estimator.run([(circuit, "X")]).result()[0].data.evs == pytest.approx(np.cos(0.3))
