"""The estimator's limits, against density matrices, formulas and the runtime's local mode."""

import warnings

import numpy as np
import pytest
import qiskit_ibm_runtime as theirs
from pytest import approx
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZGate, RZZGate, real_amplitudes
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator, noise
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    amplitude_damping,
    bit_flip,
    depolarizing,
)
from qiskit_numu.runtime import Estimator
from tests.benchmarks.runtime import hundred_qubits, kicked_ising
from tests.runtime.cases import by_density_matrices, device, entangler, estimate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BOTH = {"enable_gates": True, "enable_measure": True}
UNMITIGATED = {
    "level 0": {},
    "decoupled": {"dynamical_decoupling": {"enable": True, "sequence_type": "XY4"}},
    "readout twirled": {"twirling": {"enable_measure": True}},
    "gates twirled": {"twirling": {"enable_gates": True, "strategy": "all"}},
    "twirled": {"twirling": BOTH},
    "twirled and decoupled": {
        "twirling": BOTH | {"strategy": "active"},
        "dynamical_decoupling": {"enable": True, "scheduling_method": "asap"},
    },
}


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


def on_cx(channel, readout=None):
    model = KrausNoiseModel()
    model.add_gate_noise(channel, "cx")
    if readout is not None:
        model.add_readout_error(readout)
    return NumuBackend(noise_model=model)


@pytest.mark.parametrize("name", UNMITIGATED)
def test_a_limit_is_the_mean_over_the_runtimes_own_randomisations(name):
    options, labels = {"resilience_level": 0, **UNMITIGATED[name]}, ["ZIZ", "IZY", "IIX"]
    found = estimate(device(), entangler(), labels, **options).data
    for label, value in zip(labels, found.evs, strict=True):
        (mean,), (error,) = by_density_matrices(device(), entangler(), label, options)
        assert error < 1e-3 and abs(value - mean) < 4 * error + 1e-6


@pytest.mark.parametrize("amplifier", ["gate_folding_front", "gate_folding_back"])
def test_folding_and_trex_match_the_runtimes_programs(amplifier):
    zne = {"amplifier": amplifier, "noise_factors": [1, 1.7, 3]}
    options = {"resilience_level": 2, "resilience": {"zne": zne}}
    found = estimate(device(), entangler(), "IZY", **options).data.evs_noise_factors
    means, errors = by_density_matrices(device(), entangler(), "IZY", options)
    trex = by_density_matrices(device(), QuantumCircuit(3), "IZZ", {})[0][0]
    assert (abs(found - means[:3] / trex) < 5 * errors[:3] / trex).all()


def test_a_scheduled_sweep_is_twirled_as_the_runtime_does():
    angle, circuit = Parameter("angle"), QuantumCircuit(3)
    circuit.sx(1)
    circuit.cz(0, 1)
    circuit.delay(3000, 1)
    circuit.rz(angle, 1)
    circuit.sx(1)
    circuit.reset(0)
    circuit.cz(1, 2)
    options = {"resilience_level": 0, "twirling": BOTH}
    found = estimate(device(), circuit, "IXI", [[0.4], [1.2]], **options).data.evs
    for value, at in zip(found, [0.4, 1.2], strict=True):
        bound = circuit.assign_parameters([at])
        (mean,), (error,) = by_density_matrices(device(), bound, "IXI", options)
        assert abs(mean) > 0.2 and abs(value - mean) < 4 * error


def test_readout_acts_at_level_0_is_symmetrised_by_twirling_and_undone_by_trex():
    backend = on_cx(depolarizing(0.1, 2), [[0.98, 0.02], [0.18, 0.82]])
    labels = ["ZZ", "XX", "IZ", "II"]
    assert estimate(backend, bell(), labels, resilience_level=0).data.evs == approx(
        [0.16**2 + 0.9 * 0.8**2, 0.16**2 + 0.9 * 0.8**2, 0.16, 1]
    )
    twirled = {"resilience_level": 0, "twirling": {"enable_measure": True}}
    assert estimate(backend, bell(), labels, **twirled).data.evs == approx([0.576, 0.576, 0, 1])
    assert estimate(backend, bell(), labels).data.evs == approx([0.9, 0.9, 0, 1])
    plus = SparseObservable.from_label("I+")
    assert estimate(backend, bell(), plus, resilience_level=0).data.evs == approx(0.58)


def test_trex_takes_a_joint_readout_error_for_independent_ones():
    model = KrausNoiseModel()
    model.add_readout_error(0.9 * np.eye(4) + 0.1 * np.eye(4)[::-1], [0, 1])
    found = estimate(NumuBackend(noise_model=model), QuantumCircuit(2), ["IZ", "ZZ"]).data.evs
    assert found == approx([1, 1 / 0.8**2])


def test_trex_gives_up_on_a_qubit_that_is_read_at_random():
    model = KrausNoiseModel()
    model.add_readout_error(np.full((2, 2), 0.5), [0])
    with pytest.warns(UserWarning, match=r"readout of qubits \[0\] is random"):
        data = estimate(NumuBackend(noise_model=model), QuantumCircuit(2), ["ZZ", "ZI"]).data
    assert data.evs == approx([0, 1]) and data.stds == approx([1, 0])


def test_each_extrapolator_gives_what_its_formula_does():
    factors, points = np.array([1, 3, 5, 7]), [0, 2]
    models = ["exponential", "double_exponential", "linear", "polynomial_degree_3", "fallback"]
    zne = {"noise_factors": factors.tolist(), "extrapolator": models}
    zne["extrapolated_noise_factors"] = points
    result = estimate(
        on_cx(depolarizing(0.1, 2)), bell(), "ZZ", resilience_level=2, resilience={"zne": zne}
    )
    data, values = result.data, 0.9**factors
    line = np.polyfit(factors, values, 1, w=(1 - values**2) ** -0.5)
    curves = [np.polyval(line, points), np.polyval(np.polyfit(factors, values, 3), points)]
    assert data.evs_noise_factors == approx(values)
    expected = np.array([[1, 0.81], [1, 0.81], *curves, [0.9, 0.9]])
    assert data.evs_extrapolated == approx(expected, abs=1e-5)
    assert data.evs == approx(1) and data.stds < 1e-6 < data.stds_extrapolated[2, 0]
    assert result.metadata["resilience"]["zne"]["extrapolators"] == "exponential"


def test_zne_has_finite_errors_with_two_factors_and_at_zero():
    zne = {"zne_mitigation": True, "zne": {"noise_factors": [1, 3]}}
    data = estimate(on_cx(depolarizing(0.1, 2)), bell(), ["ZZ", "IZ", "II"], resilience=zne).data
    assert data.evs == approx([1, 0, 1], abs=1e-7) and (data.stds < 1e-6).all()


@pytest.mark.parametrize(
    ("factors", "models", "chosen", "value"),
    [
        ([1, 3], ["exponential", "fallback"], "fallback", 0.85),
        ([1, 3], ["linear", "exponential", "fallback"], "fallback", 0.85),
        ([1, 3], ["linear", "exponential"], "linear", 1.5 * 0.85 - 0.5 * 0.85**3),
        ([1, 3, 5], ["polynomial_degree_2", "exponential"], "exponential", 1),
    ],
)
def test_a_fit_with_no_freedom_left_comes_last_as_in_the_runtime(factors, models, chosen, value):
    backend = on_cx(depolarizing(0.15, 2))
    backend.set_options(seed_simulator=1)
    options = {"resilience_level": 0, "default_shots": 100_000}
    zne = {"noise_factors": factors, "extrapolator": models}
    options["resilience"] = {"zne_mitigation": True, "zne": zne}
    limit = estimate(backend, bell(), "ZZ", **options)
    drawn = estimate(backend, bell(), "ZZ", experimental={"shot_noise": True}, **options)
    for result, tolerance in ((limit, 1e-6), (drawn, 0.015)):
        assert result.metadata["resilience"]["zne"]["extrapolators"] == chosen
        assert result.data.evs == approx(value, abs=tolerance)


@pytest.mark.filterwarnings("ignore:Polyfit")
def test_equal_factors_determine_no_fit():
    zne = {"noise_factors": [3, 3, 3], "extrapolator": ["linear", "fallback"]}
    resilience = {"zne_mitigation": True, "zne": zne}
    data = estimate(on_cx(depolarizing(0.1, 2)), bell(), "ZZ", resilience=resilience).data
    assert data.evs == approx(0.9**3) and np.isinf(data.stds_extrapolated[0]).all()


def test_the_error_of_sampling_is_carried_through_zne():
    exact = estimate(device(), entangler(), "ZIZ", resilience_level=2).data
    backend = NumuBackend.from_backend(device(), method="statevector")
    runs = [
        estimate(backend, entangler(), "ZIZ", resilience_level=2, simulator={"seed_simulator": k})
        for k in range(12)
    ]
    misses, stds = np.transpose([(run.data.evs - exact.evs, run.data.stds) for run in runs])
    assert (abs(misses) < 3 * stds).all() and stds.mean() < 4 * misses.std()


@pytest.mark.parametrize(
    ("on_sx", "on_cz", "label"),
    [
        (noise.amplitude_damping_error(0.1), noise.amplitude_damping_error(0.3), "IZX"),
        (*(noise.coherent_unitary_error(Operator(RZGate(a))) for a in (0.15, 0.4)), "IIX"),
    ],
)
def test_stds_covers_errors_that_one_twirl_correlates(on_sx, on_cz, label):
    model, circuit = noise.NoiseModel(), QuantumCircuit(3)
    model.add_all_qubit_quantum_error(on_sx, "sx")
    model.add_all_qubit_quantum_error(on_cz.tensor(on_cz), "cz")
    circuit.h(0)
    circuit.cz(0, 1)
    options = {"resilience_level": 0, "twirling": BOTH}
    with pytest.warns(UserWarning, match="twirled one by one.*shot_noise"):
        found = estimate(NumuBackend(noise_model=model), circuit, label, **options).data
    (mean,), (error,) = by_density_matrices(device(), circuit, label, options, 4000, model)
    assert 4 * error < abs(found.evs - mean) < found.stds


@pytest.mark.parametrize("level", [0, 1, 2])
def test_results_have_the_form_of_local_modes_and_its_values_within_its_shot_noise(level):
    chip = FakeManilaV2()
    circuit = entangler(Parameter("angle"), chip)
    circuit.metadata = {"run": 7}
    sums = [SparsePauliOp(["IIZIZ", "IIIZY", "IIIII"], [1, -2, 0.5]), SparsePauliOp("IIIZZ")]
    pubs = [(circuit, [[each] for each in sums], [[0.5], [2.5]])]
    options = {
        "resilience_level": level,
        "default_shots": 20_000,
        "simulator": {"seed_simulator": 1},
    }
    ours = Estimator(chip, options).run(pubs).result()
    with warnings.catch_warnings(action="ignore"):
        local = theirs.Estimator(chip, options).run(pubs).result()
    assert ours.metadata == local.metadata and type(ours[0]) is type(local[0])
    assert ours[0].metadata.keys() == local[0].metadata.keys()
    assert ours[0].metadata["circuit_metadata"] == {"run": 7}
    mine, other = ours[0].data, local[0].data
    assert {k: v.shape for k, v in mine.items()} == {k: v.shape for k, v in other.items()}
    fields = "evs_noise_factors", "ensemble_stds_noise_factors"
    values, shot_noise = fields if level == 2 else ("evs", "ensemble_standard_error")
    assert mine[shot_noise] == approx(other[shot_noise], rel=0.05)
    # The runtime's TREX falls short of the readout error by up to 1.5% here.
    assert (abs(mine[values] - other[values]) < 4 * mine[shot_noise] + 0.015 * bool(level)).all()


def test_real_shots_scatter_as_the_ensemble_standard_error_says():
    limit = estimate(device(), entangler(), "ZIZ", resilience_level=0).data
    options = {"resilience_level": 0, "experimental": {"shot_noise": True}}
    options["simulator"] = {"seed_simulator": 1}
    drawn = estimate(device(), entangler(Parameter("a")), "ZIZ", [[0.7]] * 200, **options).data
    assert drawn.evs.std() == approx(limit.ensemble_standard_error, rel=0.2)
    assert drawn.stds == approx(float(limit.ensemble_standard_error), rel=0.05)
    assert abs(drawn.evs.mean() - limit.evs) < 4 * limit.ensemble_standard_error / 200**0.5


@pytest.mark.parametrize("level", [0, 2])
def test_a_sweep_equals_its_bindings_one_by_one(level):
    angles, labels = np.linspace(0, np.pi, 5), ["ZIZ", "IZY", "XXI", "IIX", "YIZ"]
    swept, options = entangler(Parameter("angle")), {"resilience_level": level}
    alone = [estimate(device(), swept.assign_parameters([a]), labels, **options) for a in angles]
    table = np.array([each.data.evs for each in alone])
    product = estimate(device(), swept, labels, angles[:, None, None], **options).data.evs
    zipped = estimate(device(), swept, labels, angles[:, None], **options).data.evs
    assert product == approx(table, abs=1e-6) and zipped == approx(table.diagonal(), abs=1e-6)


def test_the_duration_of_a_delay_can_be_swept():
    circuit, time = QuantumCircuit(3), Parameter("time")
    circuit.x(0)
    circuit.delay(time, 0)
    z = estimate(device(), circuit, "IIZ", [[0], [30_000]]).data.evs
    assert (1 - z[1]) / (1 - z[0]) == approx(np.exp(-1), rel=1e-3)


def test_without_a_device_any_circuit_runs_and_keeps_its_noise():
    model = KrausNoiseModel()
    model.add_gate_noise(amplitude_damping(0.1), ["ry", "cx"])
    model.add_layer_noise(bit_flip(0.05))
    circuit, backend = QuantumCircuit(3), NumuBackend(noise_model=model)
    circuit.append(real_amplitudes(3, reps=1).to_instruction(), range(3))
    circuit.barrier()
    circuit.append(depolarizing(0.1, 2), [2, 0])
    circuit.ry(0.3, 1)
    circuit.measure_all()
    pub = circuit, ["ZZI", "XIX"], np.linspace(0.2, 1.5, 6)
    expected = NumuEstimator(backend).run([pub], precision=0).result()[0].data.evs
    assert estimate(backend, *pub).data.evs == approx(expected)
    ideal = Statevector(real_amplitudes(3, reps=1).assign_parameters(pub[2]))
    found = estimate(AerSimulator(), real_amplitudes(3, reps=1), "XIX", pub[2], resilience_level=2)
    assert found.data.evs == approx(ideal.expectation_value(SparsePauliOp("XIX")))


def test_rzz_is_not_folded_and_is_twirled_only_by_the_paulis_that_commute_with_it():
    chip, circuit = device(("rzz", "rz", "sx", "x")), QuantumCircuit(3)
    circuit.sx([0, 1])
    circuit.append(RZZGate(0.6), [0, 1])
    with pytest.warns(UserWarning, match=r"folding skips the gates \['rzz'\]") as caught:
        data = estimate(chip, circuit, "IZX", resilience={"zne_mitigation": True}).data
    assert np.ptp(data.evs_noise_factors) == 0 and caught[0].filename.endswith("cases.py")
    options = {"resilience_level": 0, "twirling": BOTH}
    with pytest.raises(theirs.IBMInputValueError, match="local_pauli"):
        estimate(chip, circuit, "IZX", **options)
    options["twirling"] = BOTH | {"group": "local_pauli"}
    (mean,), (error,) = by_density_matrices(chip, circuit, "IZX", options)
    assert abs(estimate(chip, circuit, "IZX", **options).data.evs - mean) < 4 * error


def test_a_twirl_by_cliffords_draws_real_shots():
    backend = on_cx(depolarizing(0.1, 2), [[0.99, 0.01], [0.01, 0.99]])
    backend.set_options(seed_simulator=1)
    with pytest.warns(UserWarning, match="real shots"):
        result = estimate(
            backend, bell(), "ZZ", twirling={"enable_gates": True, "group": "local_c1"}
        )
    assert 1e-6 < abs(result.data.evs - 0.9) < 5 * result.data.ensemble_standard_error


@pytest.mark.slow
def test_level_2_recovers_local_values_on_a_hundred_qubits():
    circuit, qubits = kicked_ising(chip := FakeFez(), hundred_qubits())
    assert len(qubits) >= 100
    each_z = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], 156) for q in qubits]
    ideal = NumuEstimator().run([(circuit, each_z)]).result()[0].data.evs
    raw, mitigated = (estimate(chip, circuit, each_z, resilience_level=k).data for k in (0, 2))
    assert abs(mitigated.evs - ideal).mean() < abs(raw.evs - ideal).mean() / 10
    assert np.median(mitigated.stds) < 1e-3


def test_mid_circuit_measurements_dephase():
    circuit = QuantumCircuit(3, 1)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure(0, 0)
    circuit.cx(0, 1)
    circuit.ry(0.5, 1)
    circuit, options = transpile(circuit, device(), initial_layout=[0, 1, 2]), {"twirling": BOTH}
    data = estimate(NumuBackend(), circuit, ["IIX", "IZI"], **options).data
    assert data.evs == approx([0, np.cos(0.5)])
