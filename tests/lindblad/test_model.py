"""`Lindbladian` against QuTiP and exact solutions."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    SparsePauliOp,
    random_density_matrix,
    random_hermitian,
    random_statevector,
)

from qiskit_numu import Lindbladian, NumuBackend
from tests.benchmarks import open_jobs as jobs
from tests.benchmarks.open_jobs import LOWER, OpenJob, Z, along, on_each, profile
from tests.lindblad.references import by_qutip, decaying_ions, free_fermions

X = np.array([[0, 1], [1, 0]])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def evolve(job, **options):
    model = Lindbladian(job.hamiltonian, job.jumps)
    return model.evolve(job.initial_state, job.times, job.observables, **options)


def assert_covers(found, exact, target=1e-3):
    assert found.mean.shape == found.error.shape == exact.shape
    assert np.mean(abs(found.mean - exact) <= 3 * found.error + 1e-7) >= 0.99
    assert found.error.max() <= 1.5 * target
    np.testing.assert_allclose(sum(found.metadata["errors"].values()), found.error)


def random_job(family, seed):
    rng, width = np.random.default_rng(seed), 4

    def matrix(size):
        return (rng.normal(size=(2**size,) * 2) + 1j * rng.normal(size=(2**size,) * 2)) / 2**size

    def places(size):
        return rng.permutation(width)[:size].tolist()

    hamiltonian = [(random_hermitian(2**k, seed=rng).data / k, places(k)) for k in (1, 2, 2, 2, 3)]
    jumps = [(matrix(k), places(k)) for k in (1, 1, 2)]
    state, times = random_statevector(2**width, seed=rng), np.sort(rng.uniform(0, 3, 6))
    if family == "closed":
        jumps = []
    elif family == "mixed":
        state = random_density_matrix(2**width, seed=rng)
    elif family == "collective":
        jumps = [0.3 * (along("X", width) + 1j * along("Y", width))]
    elif family == "stiff":
        jumps, times = [(20 * LOWER, [0]), (10 * Z, [2]), *jumps], times / 3
    elif family == "driven":
        w = rng.uniform(2, 20)
        hamiltonian += [(LOWER, [1], lambda t: np.exp(1j * w * t))]
        hamiltonian += [(LOWER.T, [1], lambda t: np.exp(-1j * w * t))]
        jumps += [(LOWER, [3], lambda t: np.sin(w * t))]
    elif family == "pulsed":
        start = rng.uniform(0, times[-1] - 0.1)
        hamiltonian += [(X, [0], lambda t: 25.0 * (start < t < start + 0.05))]
    elif family == "gaussian":
        centre = rng.uniform(0, times[-1])
        hamiltonian += [(X, [0], lambda t: 20 * np.exp(-(((t - centre) / 0.04) ** 2)))]
    observables = [*profile(width), along("XY", width), (matrix(2), places(2))]
    return OpenJob(hamiltonian, jumps, state, times, observables)


FAMILIES = ["generic", "closed", "mixed", "collective", "stiff", "driven", "pulsed", "gaussian"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_three_errors_cover_qutips_answer(family, seed):
    job = random_job(family, seed)
    assert_covers(evolve(job), by_qutip(job))


@pytest.mark.parametrize("method", ["mpdo", "heisenberg", "density_matrix"])
def test_a_named_method_meets_a_tight_target(method):
    job = jobs.driven_ising(4)
    assert_covers(evolve(job, method=method, target_error=1e-5), by_qutip(job), 1e-5)


def test_a_wide_string_and_a_circuit_as_the_start():
    start = QuantumCircuit(6)
    start.h(0)
    start.cx(0, 5)
    hamiltonian = [SparsePauliOp(["XYZXXZ", "IIZIIX"], [0.7, 0.4]), along("X", 6)]
    job = OpenJob(hamiltonian, on_each(LOWER, 0.2, 6), start, [0, 1], profile(6))
    assert_covers(evolve(job), by_qutip(job))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "exact"),
    [
        (replace(jobs.melting_wall(30), times=np.linspace(0, 3, 4)), free_fermions),
        (replace(jobs.pumped_chain(20), times=np.linspace(0, 4, 4)), free_fermions),
        (jobs.trapped_ions(14), decaying_ions),
    ],
)
def test_wide_chains_match_their_exact_solutions(job, exact):
    assert_covers(evolve(job, target_error=5e-3), exact(job), 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "unraveling", ["naive", "rotated", "projective", "numu", "lookahead", "geo", "wootters", "rare"]
)
def test_every_unraveling_gives_the_same_curves(unraveling):
    job = replace(jobs.damped_ising(4), times=np.array([0, 0.7, 1.5]))
    options = {"method": "trajectory", "unraveling": unraveling, "seed_simulator": 1}
    found = evolve(job, trajectories=600, **options)
    assert (abs(found.mean - by_qutip(job)) <= 3 * found.error + 1e-9).all()
    assert found.error.max() < 0.05 and found.metadata["unraveling"] == unraveling


def test_trajectories_are_added_until_the_target_is_met():
    job = replace(jobs.damped_ising(3), times=np.array([1.0, 2.0]))
    found = evolve(job, method="trajectory", target_error=0.01, seed_simulator=1)
    assert_covers(found, by_qutip(job), 0.01)
    assert found.metadata["errors"]["sampling"].min() > 0


def test_a_single_trajectory_has_no_error_bar_and_is_not_refined_for_one():
    job = replace(jobs.damped_ising(3), times=[1.0])
    found = evolve(job, record="jumps", shots=1, seed_simulator=1)
    assert np.isnan(found.error).all() and found.metadata["steps"] == 4


@pytest.mark.slow
def test_numus_entanglement_stays_as_the_step_shrinks():
    model = Lindbladian([along("ZZ", 8), along("X", 8)], on_each(LOWER, 1.5, 8))
    means = {}
    for name, steps in [("naive", 30), ("numu", 30), ("numu", 300)]:
        job = NumuBackend(unraveling=name, seed_simulator=1).run(model.circuit(3, steps), shots=250)
        means[name, steps] = np.ravel(job.result().get_entanglement().central("entropy"))
    (naive, a), (coarse, b), (fine, c) = means.values()
    assert abs(fine - coarse) < 4 * np.hypot(b, c) and fine < naive + 4 * np.hypot(a, c)


def test_jumps_have_their_times_and_values_their_rows():
    model = Lindbladian(SparsePauliOp("ZZ"), [(LOWER, [0]), (0.5 * np.kron(Z, Z), [1, 0])])
    times = np.linspace(0, 6, 13)
    options = {"record": ["jumps", "values"], "shots": 3000, "seed_simulator": 1}
    found = model.evolve("01", times, ["IZ", (LOWER, [0])], entanglement_samples=2, **options)
    runs = found.trajectories
    decays = np.array([min([j.time for j in t if j.qubits == (0,)] + [np.inf]) for t in runs.jumps])
    np.testing.assert_allclose(runs.values[..., 0], np.where(decays[:, None] < times, 1, -1))
    np.testing.assert_allclose(runs.values.mean(axis=0), found.mean, atol=1e-12)
    assert np.minimum(decays, 6).mean() == pytest.approx(1 - np.exp(-6), abs=4 / 3000**0.5)
    assert found.entanglement.entropy.shape == (2, 13, 1)


@pytest.mark.parametrize("family", ["generic", "mixed", "driven"])
def test_a_correlation_follows_the_regression_theorem(family):
    job, b = random_job(family, 5), (np.kron(LOWER, Z + 0.5j * X), [3, 1])
    model = Lindbladian(job.hamiltonian, job.jumps)
    assert_covers(
        model.correlation(job.initial_state, job.times, job.observables, b), by_qutip(job, b)
    )


@pytest.mark.parametrize("method", ["density_matrix", "mpdo"])
@pytest.mark.parametrize("b", [LOWER.T, np.diag([0, 1j]), 2 * np.eye(2), np.zeros((2, 2))])
def test_a_correlation_with_any_matrix_on_one_qubit(b, method):
    job = jobs.damped_ising(3)
    model = Lindbladian(job.hamiltonian, job.jumps)
    found = model.correlation(
        job.initial_state, job.times, job.observables, (b, [1]), method=method
    )
    assert_covers(found, by_qutip(job, (b, [1])))


def test_a_correlation_by_trajectories_records_only_the_jumps_of_the_model():
    job, b = jobs.damped_ising(3), (LOWER.T, [1])
    options = {
        "method": "trajectory",
        "trajectories": 400,
        "record": ["jumps"],
        "seed_simulator": 1,
    }
    model = Lindbladian(job.hamiltonian, job.jumps)
    found = model.correlation(job.initial_state, job.times, job.observables, b, **options)
    assert np.mean(abs(found.mean - by_qutip(job, b)) <= 3 * found.error + 1e-9) > 0.95
    assert {jump.qubits for each in found.trajectories.jumps for jump in each} == {(0,), (1,), (2,)}


def test_a_steady_state_is_found_however_slowly_it_comes():
    job = jobs.pumped_chain(5)
    found = Lindbladian(job.hamiltonian, job.jumps).steady_state(job.observables)
    assert_covers(found, free_fermions(job, [500.0]))
    zeno = Lindbladian((X, [0]), (3 * Z, [0])).steady_state("Z", initial_state="0")
    assert_covers(zeno, np.zeros((1, 1)))


def test_a_steady_state_that_is_not_reached_says_so():
    with pytest.warns(UserWarning, match="drift left is about"):
        found = Lindbladian((X, [0]), (LOWER, [1])).steady_state("IZ", initial_state="00")
    assert found.metadata["errors"]["drift"].min() > 0.5


def test_the_circuit_is_of_the_second_order():
    job = replace(jobs.driven_ising(3), times=[1.0])
    model, errors = Lindbladian(job.hamiltonian, job.jumps), []
    for steps in (10, 20):
        state = DensityMatrix(model.circuit(1.0, steps))
        values = [state.expectation_value(each) for each in job.observables]
        errors.append(abs(values - by_qutip(job)).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)
    assert model.circuit(1.0, 1, num_qubits=5).num_qubits == 5


@pytest.mark.slow
def test_checkpoints_and_executors_change_nothing(tmp_path):
    job = replace(jobs.damped_ising(3), times=[0.5])
    options = {"method": "trajectory", "trajectories": 50, "seed_simulator": 1}
    alone = evolve(job, **options)
    for _ in range(2):
        assert (evolve(job, checkpoint=tmp_path / "run", **options).mean == alone.mean).all()
    assert (tmp_path / "run").exists() and (tmp_path / "run.1").exists()
    with ProcessPoolExecutor(1) as executor:
        assert (evolve(job, executor=executor, **options).mean == alone.mean).all()


@pytest.mark.slow
def test_a_time_budget_ends_with_a_warning_and_an_honest_error():
    job = jobs.melting_wall(30)
    with pytest.warns(UserWarning) as caught:
        found = evolve(job, method="mpdo", time_budget=1.0, target_error=1e-4)
    assert any("was missed" in str(each.message) for each in caught)
    assert np.mean(abs(found.mean - free_fermions(job)) <= 3 * found.error + 1e-7) >= 0.99


def test_each_run_has_a_progress_bar(capsys):
    evolve(jobs.damped_ising(3), method="trajectory", trajectories=20, progress=True)
    assert capsys.readouterr().err.count("20.0/20 trajectories") >= 2


def test_the_result_plots_tabulates_and_pickles():
    found = Lindbladian((Z, [0]), (LOWER, [0])).evolve("+", [0, 1, 2], ["Z", (LOWER, [0])])
    plt.switch_backend("agg")
    assert (found.plot().lines[0].get_ydata() == found.mean[:, 0].real).all()
    plt.close("all")
    table = pickle.loads(pickle.dumps(found)).to_dataframe().set_index(["time", "observable"])
    assert table["mean"][2.0, 1] == pytest.approx(np.exp(2 * (2j - 0.5)) / 2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"hamiltonian": [(LOWER, [0])]}, "not Hermitian"),
        ({"hamiltonian": [(X, [0], lambda t: 1j * t)]}, "not Hermitian"),
        ({"hamiltonian": [(X, [0], lambda t: np.nan if t > 1 else 0)]}, "function of Hamiltonian"),
        ({"hamiltonian": [(np.kron(X, X), [1, 1])]}, "List each once"),
        ({"jumps": [along("X", 9)]}, "Jump operator 0 acts on 9 qubits"),
        ({"jumps": [(1e5 * LOWER, [0])]}, "Trotter steps"),
        ({"jumps": [(LOWER, [7])]}, "has 8 qubits"),
        ({"times": [0, 1, 1]}, "rise strictly"),
        ({"times": [0, np.nan]}, "finite"),
        ({"observables": [(Z, [3])]}, "beyond the 3"),
        ({"observables": []}, "at least one"),
    ],
)
def test_bad_input_is_refused_by_name(change, words):
    with pytest.raises(ValueError, match=words):
        evolve(replace(jobs.damped_ising(3), **change))
