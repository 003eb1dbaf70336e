"""The errors that `trajectory` and `mpdo` report for their truncation, against exact answers."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector
from scipy.stats import binom

from qiskit_numu import NumuBackend, amplitude_damping, depolarizing
from qiskit_numu.machinery.errors import FITTED
from qiskit_numu.noise.model import KrausNoiseModel
from qiskit_numu.studies.circuits import brickwork_circuit
from tests import truncation_cases
from tests.benchmarks import fit_mps_errors
from tests.benchmarks.fit_errors import FRESH
from tests.benchmarks.real_jobs import mean_z
from tests.benchmarks.workloads import brickwork

quiet = pytest.mark.filterwarnings("ignore:The bond cap", "ignore:Truncation left")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pure", "mpdo"])
def test_three_errors_cover_the_truth_and_are_not_idle(kind):
    """`fit_mps_errors check` has enough cases to judge each family by itself."""
    cases = [
        (family, seed) for family in truncation_cases.FAMILIES for seed in range(FRESH, FRESH + 4)
    ]
    rows = [row for case in cases for row in fit_mps_errors.narrow_rows(*case, kind)]
    for what in ("values", "counts"):
        columns = fit_mps_errors.columns_of(rows, what)
        misses, median, _ = fit_mps_errors.figures(columns, getattr(FITTED[kind == "mpdo"], what))
        cases = len(columns[0])
        assert cases > 50 and median >= 0.1
        assert misses * cases <= binom.ppf(0.95, cases, 0.01)  # as 99% of them would give


def distance(counts, probabilities):
    found = np.zeros(len(probabilities))
    found[[int(key, 2) for key in counts]] = list(counts.values())
    return abs(found / found.sum() - probabilities).sum() / 2


@quiet
@pytest.mark.parametrize(("method", "cap"), [("trajectory", 4), ("mpdo", 12)])
@pytest.mark.parametrize("qubits", [range(8), (1, 2, 5), (7, 6)])
def test_the_counts_error_is_that_of_the_shots(method, cap, qubits):
    circuit = brickwork(8, 8, amplitude_damping(0.02) if method == "mpdo" else None)
    truth = DensityMatrix(circuit).probabilities(list(qubits))
    whole = QuantumCircuit(8, len(qubits)).compose(circuit)
    whole.measure(qubits, range(len(qubits)))
    options = {"method": method, "max_bond_dimension": cap, "shots": 200_000, "seed_simulator": 1}
    result = NumuBackend(**options).run(whole).result()
    true, reported = distance(result.get_counts(), truth), result.get_truncation().counts_error
    assert true <= 3 * reported and result.results[0].metadata["counts_error"] == reported
    assert len(qubits) < 8 or true > reported / 4


@quiet
@pytest.mark.parametrize("method", ["trajectory", "mpdo"])
@pytest.mark.parametrize("unraveling", ["naive", "numu", "lookahead"])
def test_errors_do_not_depend_on_the_batches(method, unraveling):
    circuit = QuantumCircuit(8, 8).compose(brickwork(8, 5, amplitude_damping(0.1)))
    circuit.measure(3, 3)
    with circuit.if_test((circuit.clbits[3], 1)):
        circuit.h(4)
    circuit.compose(brickwork(8, 4, amplitude_damping(0.1), seed=1), inplace=True)
    circuit.measure(range(8), range(8))
    options = {"method": method, "unraveling": unraveling, "max_bond_dimension": 6, "shots": 70}
    backend = NumuBackend(seed_simulator=1, observables="IIIZZIII", snapshots="layers", **options)
    first, second = (backend.run(circuit, max_workers=n).result() for n in (1, 5))
    assert first.get_truncation() == second.get_truncation()
    values = first.get_expectation_values(by_layer=True)
    assert values == second.get_expectation_values(by_layer=True)
    assert (
        1e-3 < values.truncation_error[-1, 0] < 1
        and 1e-3 < first.get_truncation().counts_error <= 1
    )


@quiet
@pytest.mark.parametrize("unraveling", ["naive", "numu", "lookahead"])
def test_the_coarse_run_follows_the_fine_one_whatever_it_draws(unraveling):
    """If their outcomes parted, their values would differ as two trajectories do, by about 0.2."""
    circuit = brickwork(12, 30, amplitude_damping(0.45))
    options = {"unraveling": unraveling, "max_bond_dimension": 32, "shots": 64, "seed_simulator": 1}
    result = NumuBackend(**options).run(circuit, observables=mean_z(12, [[6]])).result()
    assert result.get_expectation_values().truncation_error[0] < 0.005


def test_a_low_fidelity_alone_is_no_reason_to_warn_of_an_mpdo():
    circuit = brickwork(40, 40, amplitude_damping(0.15)).measure_all(inplace=False)
    with warnings.catch_warnings(action="error"):
        result = NumuBackend(method="mpdo", max_bond_dimension=24).run(circuit, shots=500).result()
    assert result.get_truncation().fidelity_estimate < 0.8


@pytest.mark.filterwarnings("ignore:Truncation left")
def test_warnings_name_the_errors():
    circuit = brickwork(10, 10, depolarizing(0.001)).measure_all(inplace=False)
    backend = NumuBackend(method="mpdo", max_bond_dimension=8, observables="IIIIZIIIII")
    with pytest.warns(UserWarning, match="truncation_error of .* counts_error of"):
        backend.run(circuit).result()


def test_methods_that_truncate_nothing_say_so():
    circuit = brickwork(4, 3, None).measure_all(inplace=False)
    for method, is_nan in (("statevector", True), ("trajectory", False)):
        result = NumuBackend(method=method).run(circuit, observables="IZZI").result()
        assert result.get_truncation().counts_error == 0
        assert np.isnan(result.get_expectation_values().truncation_error[0]) == is_nan
    assert NumuBackend().run(brickwork(4, 3, None)).result().get_truncation().counts_error is None


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("rate", [0.0, 0.002])
@pytest.mark.parametrize(("method", "cap"), [("trajectory", 4), ("mpdo", 8), ("mpdo", 32)])
def test_caps_that_agree_on_a_lost_echo_report_a_large_error(method, cap, rate):
    forth = brickwork(10, 14, None)
    circuit = forth.copy()
    for qubit in range(10 * bool(rate)):
        circuit.append(depolarizing(rate).to_instruction(), [qubit])
    circuit.compose(forth.inverse(), inplace=True)
    z = mean_z(10, [[5]])
    truth = (DensityMatrix if rate else Statevector)(circuit).expectation_value(z).real
    backend = NumuBackend(method=method, max_bond_dimension=cap, shots=64, seed_simulator=1)
    found = backend.run(circuit, observables=z).result().get_expectation_values()
    assert (
        0.3 < abs(found.mean[0] - truth) <= 3 * np.hypot(found.truncation_error[0], found.stderr[0])
    )


@pytest.mark.slow
def test_weighting_does_not_lose_a_long_string_that_returns():
    """A GHZ state on 20 qubits is made and undone, beside qubits that keep the cap in use."""
    circuit = QuantumCircuit(30)
    circuit.h(0)
    circuit.cx(range(19), range(1, 20))
    circuit.rz(0.3, 19)
    circuit.cx(range(18, -1, -1), range(19, 0, -1))
    circuit.h(0)
    circuit.compose(brickwork(10, 12, amplitude_damping(0.05)), range(20, 30), inplace=True)
    for qubit in range(30):
        circuit.append(depolarizing(0.25).to_instruction(), [qubit])
    observables = [mean_z(30, [[0]]), mean_z(30, [[25]])]
    options = {"max_bond_dimension": "auto", "entanglement_samples": 0, "time_budget": 3}
    truth = NumuBackend(method="heisenberg", target_error=1e-5).run(
        circuit, observables=observables
    )
    with warnings.catch_warnings(action="ignore"):
        result = (
            NumuBackend(method="mpdo", **options).run(circuit, observables=observables).result()
        )
    found, truth = result.get_expectation_values(), truth.result().get_expectation_values().mean
    assert truth[0] > 0.6 and (abs(found.mean - truth) <= 3 * found.truncation_error + 3e-5).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The bond cap")
def test_a_larger_cap_converges():
    noise = KrausNoiseModel()
    noise.add_layer_noise(amplitude_damping(0.1))
    backend = NumuBackend(noise_model=noise, unraveling="numu", shots=100, seed_simulator=1)
    circuit, rows = brickwork_circuit(14, 10, seed=1), []
    for cap in (4, 8, 16, 32):
        result = backend.run(circuit, max_bond_dimension=cap, observables="IIIIIIZZIIIIII").result()
        values = result.get_expectation_values()
        rows.append((values.mean[0], values.stderr[0], result.get_truncation().fidelity_estimate))
    means, errors, fidelities = zip(*rows, strict=True)
    assert np.all(np.diff(fidelities) > 0) and fidelities[0] < 0.9 < fidelities[-1] <= 1
    assert abs(means[-1] - means[-2]) < errors[-1]
