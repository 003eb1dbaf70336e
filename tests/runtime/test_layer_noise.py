"""The noise learner, PEA, PEC and the executor."""

import warnings

import numpy as np
import pytest
import qiskit_ibm_runtime as theirs
import samplomatic
from pytest import approx
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import (
    PTM,
    DensityMatrix,
    Kraus,
    Pauli,
    PauliLindbladMap,
    QubitSparsePauli,
    pauli_basis,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.options import EstimatorOptions as OlderOptions
from samplomatic import InjectNoise, Tag, Twirl

from qiskit_numu import KrausNoiseModel, NumuBackend, amplitude_damping, bit_flip, depolarizing
from qiskit_numu.runtime import Estimator, Executor, NoiseLearnerV3, QuantumProgram, Sampler
from tests.runtime.cases import device, entangler, sparse_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABELS = ["ZIZ", "IZY"]
PEA = {"zne_mitigation": True, "zne": {"amplifier": "pea"}}


def pec(gain):
    return {"pec_mitigation": True, "pec": {"noise_gain": gain}}


def with_maps(backend, resilience, learns=False, **options):
    estimator = Estimator(backend, {"resilience": resilience, **options})
    estimator.options.twirling.strategy = "all"
    layers = estimator.find_unique_layers([(entangler(), LABELS)])
    maps = map(sparse_noise, layers)
    if learns:
        maps = NoiseLearnerV3(backend).run(layers).result().to_pauli_lindblad_maps()
    estimator.options.resilience.layer_noise_model = list(zip(layers, maps, strict=True))
    return estimator


def run(estimator):
    return estimator.run([(entangler(), LABELS)]).result()[0].data


def with_scaled_rates(scale):
    """The exact values with `sparse_noise` after each cz. The scale may be negative."""
    state = DensityMatrix.from_label("000")
    for gate in entangler().data:
        state = state.evolve(gate.operation, [qubit._index for qubit in gate.qubits])
        for term in sparse_noise(entangler()) if gate.name == "cz" else ():
            chance = (1 - np.exp(-2 * scale * term.rate)) / 2
            state = (1 - chance) * state + chance * state.evolve(term.qubit_sparse_pauli.to_pauli())
    return np.real([state.expectation_value(Pauli(label)) for label in LABELS])


def test_pea_amplifies_the_layer_noise_that_is_simulated_by_default():
    data = run(with_maps(NumuBackend(), PEA))
    assert approx(np.array([*map(with_scaled_rates, (1, 3, 5))])) == data.evs_noise_factors.T
    assert data.evs == approx(with_scaled_rates(0), abs=2e-3)


@pytest.mark.parametrize("gain", [0, 0.4, 1.5])
def test_pec_leaves_its_gain_of_the_noise(gain):
    assert run(with_maps(NumuBackend(), pec(gain))).evs == approx(with_scaled_rates(gain))


def test_pec_keeps_within_its_overhead_and_widens_the_shot_noise():
    resilience = {"pec_mitigation": True, "pec": {"max_overhead": 1.5}}
    data = run(with_maps(NumuBackend(), resilience))
    gain = 1 - np.log(1.5) / np.log(sparse_noise(entangler()).inverse().gamma() ** 6)
    assert 0.3 < gain < 0.9 and data.evs == approx(with_scaled_rates(gain))
    assert data.ensemble_standard_error == approx(np.sqrt((1.5 - data.evs**2) / (4096 * 1.5)))


def test_pec_of_noise_that_is_not_there_overshoots_within_the_stated_error():
    data = run(with_maps(NumuBackend(), pec(0), simulator={"layer_noise_model": []}))
    assert (abs(data.evs - with_scaled_rates(-1)) < data.stds).all() and (data.stds < 5e-3).all()
    assert (abs(data.evs) > 1.1 * abs(with_scaled_rates(0))).all()


def test_learned_noise_is_not_simulated_twice_and_pec_cancels_it():
    raw = run(Estimator(device(), {"twirling": {"enable_gates": True, "strategy": "all"}}))
    assert run(with_maps(device(), pec(1), learns=True)).evs == approx(raw.evs)
    cancelled, ideal = run(with_maps(device(), pec(0), learns=True)), with_scaled_rates(0)
    assert (abs(cancelled.evs - ideal) < abs(raw.evs - ideal) / 20).all()
    older = OlderOptions(resilience=pec(0), twirling={"strategy": "all"})
    assert run(Estimator(device(), older)).evs == approx(cancelled.evs)


def test_other_maps_act_on_top_of_a_devices_noise_as_in_local_mode():
    options = {"default_shots": 20_000, "simulator": {"seed_simulator": 1}}
    estimator = with_maps(device(), PEA | {"measure_mitigation": False}, **options)
    estimator.options.twirling.num_randomizations = 400
    with pytest.warns(UserWarning, match="on top of the backend's noise"):
        limit = run(estimator).evs_noise_factors
    with warnings.catch_warnings(action="ignore"):
        local = run(theirs.Estimator(device(), estimator.options))
    assert (abs(limit - local.evs_noise_factors) < 4 * local.stds_noise_factors).all()


def test_missing_maps_are_refused_and_unused_ones_warned_of():
    with pytest.raises(theirs.IBMInputValueError, match="layer_noise_model"):
        run(Estimator(device(), {"resilience": PEA}))
    estimator = with_maps(NumuBackend(), PEA)
    del estimator.options.resilience.layer_noise_model[0]
    with pytest.raises(theirs.IBMInputValueError, match="missing for layer"):
        run(estimator)
    estimator.options.resilience.zne_mitigation = False
    with pytest.warns(UserWarning, match="matches no layer"):
        run(estimator)
    estimator.options.twirling.enable_gates = True
    with pytest.warns(UserWarning, match="No noise found for tag"):
        run(estimator)
    estimator.options.simulator.warn_absent = False
    run(estimator)


def layer(*gates, annotations=()):
    circuit = QuantumCircuit(3, 3)
    with circuit.box([Twirl(), InjectNoise("layer"), *annotations]):
        for name, *operands in gates:
            getattr(circuit, name)(*operands)
    return circuit


def learned(backend, circuit):
    return NoiseLearnerV3(backend).run(circuit.data).result().to_dict(circuit.data)["layer"]


def test_the_learner_returns_the_twirled_channel_with_qubits_in_ascending_order():
    channel = depolarizing(0.05, 2).compose(amplitude_damping(0.2).expand(Kraus(np.eye(2))))
    model = KrausNoiseModel()
    model.add_gate_noise(channel, "cx")
    model.add_box_noise(bit_flip(0.1), "layer")
    found = learned(NumuBackend(noise_model=model), layer(("cx", 2, 0)))
    whole = channel.compose(bit_flip(0.1).tensor(bit_flip(0.1)))
    for pauli, fidelity in zip(pauli_basis(2), PTM(whole).data.diagonal().real, strict=True):
        assert found.pauli_fidelity(QubitSparsePauli(pauli.to_label()[::-1])) == approx(fidelity)


def test_the_learner_counts_the_dressing_and_learns_readout():
    model = KrausNoiseModel()
    model.add_gate_noise(depolarizing(0.1), "sx")
    model.add_readout_error([[0.98, 0.02], [0.08, 0.92]])
    backend = NumuBackend(noise_model=model)
    gates = learned(backend, layer(("cx", 0, 1), ("noop", 2)))
    fidelities = [gates.pauli_fidelity(QubitSparsePauli(p)) for p in ("IIZ", "IIX", "YII")]
    assert fidelities == approx([0.9**2, 0.9**4, 0.9**2])
    readout = learned(backend, layer(("measure", 1, 1)))
    assert readout.to_sparse_list() == [("X", [0], approx(-np.log(0.9**3) / 2))]
    with pytest.raises(theirs.IBMInputValueError, match="Clifford"):
        learned(backend, layer(("rzz", 0.3, 0, 1)))
    with pytest.raises(theirs.IBMInputValueError, match="not supported"):
        learned(device(), layer(("cz", 0, 2)))


FLIPS = PauliLindbladMap.from_sparse_list([("X", [0], 0.1), ("X", [1], 0.3)], 2)


def program_with_a_layer():
    circuit = layer(("x", 2), ("cx", 2, 0), annotations=[Tag("tagged")])
    with circuit.box([Twirl()]):
        circuit.measure(range(3), range(3))
    program = QuantumProgram(500, noise_maps={"layer": FLIPS.scale_rates(0)}, passthrough_data=[1])
    program.append_samplex_item(*samplomatic.build(circuit), shape=(5, 8))
    return program, circuit.data[0]


@pytest.mark.parametrize("source", ["options", "model"])
def test_the_executor_runs_a_samplex_with_layer_noise_as_local_mode_does(source):
    program, box = program_with_a_layer()
    options = {"simulator": {"seed_simulator": 1, "layer_noise_model": [(box, FLIPS)]}}
    local = theirs.Executor(AerSimulator(), options).run(program).result()
    backend = NumuBackend()
    if source == "model":
        backend.set_options(noise_model=KrausNoiseModel())
        backend.options.noise_model.add_box_noise(FLIPS, "layer")
        options["simulator"]["layer_noise_model"] = None
    result = Executor(backend, options).run(program).result()
    assert type(result) is type(local) and result.passthrough_data == [1]
    forms = [{k: (v.shape, v.dtype) for k, v in each[0].items()} for each in (result, local)]
    assert forms[0] == forms[1]
    for item in (result[0], local[0]):
        z = 1 - 2 * (item["c"] ^ item["measurement_flips.c"]).mean(axis=(0, 1, 2))
        assert z == approx([-0.819, 1, -0.549], abs=4 * 0.84 / 20_000**0.5)


def test_the_executor_broadcasts_circuit_items_and_refuses_what_it_cannot_give():
    circuit, program = QuantumCircuit(2, 2), QuantumProgram(3)
    circuit.rx(Parameter("angle"), 1)
    circuit.measure([0, 1], [0, 1])
    program.append_circuit_item(circuit, [[[0.0]], [[np.float32(np.pi)]]])
    bits = Executor(NumuBackend()).run(program).result()[0]["c"]
    assert bits.tolist() == [[[[False, False]] * 3], [[[False, True]] * 3]]
    with pytest.raises(theirs.IBMInputValueError, match="rx on qubits"):
        Executor(device()).run(program)
    program.meas_level = "kerneled"
    with pytest.raises(theirs.IBMInputValueError, match="meas_level"):
        Executor(NumuBackend()).run(program)
    model = KrausNoiseModel.from_aer(NoiseModel())
    model.add_layer_noise(bit_flip(0.1))
    with pytest.raises(theirs.IBMInputValueError, match="add_layer_noise"):
        Executor(NumuBackend(noise_model=model)).run(program_with_a_layer()[0])


def test_the_sampler_simulates_layer_noise():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.measure_all()
    sampler = Sampler(NumuBackend(seed_simulator=1), {"twirling": {"enable_gates": True}})
    sampler.options.twirling.enable_measure = True
    sampler.options.simulator.layer_noise_model = [(*sampler.find_unique_layers([circuit]), FLIPS)]
    bits = sampler.run([circuit], shots=20_000).result()[0].data.meas
    assert bits.expectation_values(["IZ", "ZI"]) == approx([0.819, 0.549], abs=0.024)
