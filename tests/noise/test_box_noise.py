import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, quantum_info

from qiskit_numu import KrausNoiseModel, NumuBackend, NumuEstimator, bit_flip

samplomatic = pytest.importorskip("samplomatic", minversion="0.21")
InjectNoise, Twirl = samplomatic.InjectNoise, samplomatic.Twirl


def flips(*rates):
    terms = [("X", [qubit], rate) for qubit, rate in enumerate(rates)]
    return quantum_info.PauliLindbladMap.from_sparse_list(terms, len(rates))


def backend_with(channel, reference="layer"):
    model = KrausNoiseModel()
    model.add_box_noise(channel, reference)
    return NumuBackend(noise_model=model, seed_simulator=1)


def values(backend, circuit, observables):
    return NumuEstimator(backend).run([(circuit, observables)], precision=0).result()[0].data.evs


def boxed_cx(site="after"):
    circuit = QuantumCircuit(3)
    circuit.x(2)
    with circuit.box([Twirl(), InjectNoise("layer", site=site)]):
        circuit.cx(2, 0)
    return circuit


@pytest.mark.parametrize(("site", "target"), [("after", 0.1), ("before", 0.4)])
def test_the_map_acts_at_its_site_on_the_qubits_in_ascending_order(site, target):
    found = values(backend_with(flips(0.1, 0.3)), boxed_cx(site), ["IIZ", "ZII"])
    assert found == pytest.approx(-np.exp([-2 * target, -2 * 0.3]))


@pytest.mark.parametrize(
    ("dressing", "site", "is_after_the_gate"),
    [("left", "before", 1), ("left", "after", 1), ("right", "before", 0), ("right", "after", 0)],
)
def test_the_noise_stays_inside_the_dressing(dressing, site, is_after_the_gate):
    circuit = QuantumCircuit(1)
    with circuit.box([Twirl(dressing=dressing), InjectNoise("layer", site=site)]):
        circuit.h(0)
    expected = 1 if is_after_the_gate else 0.8  # X leaves |+⟩ alone, but not |0⟩
    assert values(backend_with(bit_flip(0.1)), circuit, "X") == pytest.approx(expected)


def test_the_noise_of_a_measuring_box_comes_before_the_measurement():
    circuit = QuantumCircuit(2, 2)
    with circuit.box([Twirl(), InjectNoise("layer")]):
        circuit.x(0)
        circuit.measure([0, 1], [0, 1])
    assert backend_with(bit_flip(1)).run(circuit, shots=5).result().get_counts() == {"10": 5}


def test_noise_that_is_lost_is_warned_of_and_a_wrong_width_is_refused():
    with pytest.warns(UserWarning, match=r"matches nothing.*InjectNoise of 'other'"):
        values(backend_with(flips(0.1, 0.1), "other"), boxed_cx(), "ZZZ")
    circuit = boxed_cx()
    with circuit.box([InjectNoise("second")]):
        circuit.cx(0, 1)
    with pytest.warns(UserWarning, match="does not match the circuit's boxes 'second'"):
        values(backend_with(flips(0.1, 0.1)), circuit, "ZZZ")
    with pytest.raises(ValueError, match=r"'layer' is on 3 qubits, but a box .* has 2"):
        values(backend_with(flips(0.1, 0.1, 0.1)), boxed_cx(), "ZZZ")
    with pytest.raises(TypeError, match="reference must be the string"):
        backend_with(flips(0.1), InjectNoise("layer"))


def test_box_noise_is_printed_pickled_and_known_to_a_checkpoint(tmp_path):
    model = pickle.loads(pickle.dumps(backend_with(flips(0.1, 0.3)).options.noise_model))
    assert "box 'layer': 2-qubit channel" in repr(model)
    circuit, path = boxed_cx().measure_all(inplace=False), tmp_path / "run.checkpoint"
    NumuBackend(noise_model=model, seed_simulator=1).run(circuit, checkpoint=path).result()
    with pytest.raises(ValueError, match="noise model"):
        backend_with(flips(0.1, 0.2)).run(circuit, checkpoint=path).result()
