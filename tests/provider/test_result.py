import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Parameter
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import DensityMatrix, Pauli
from qiskit.result import Counts, Result

from qiskit_numu import NumuBackend, NumuResult
from qiskit_numu.provider.records import Entanglement
from tests.execution.helpers import contents, noisy, start


def coins(*sizes):
    width = sum(sizes)
    registers = [ClassicalRegister(size, f"c{k}") for k, size in enumerate(sizes)]
    circuit = QuantumCircuit(QuantumRegister(width, "q"), *registers)
    circuit.h(range(width))
    circuit.measure(range(width), range(width))
    return circuit


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(1,), (2, 3), (40,), (64, 1, 70)])
def test_counts_are_what_qiskit_would_format(sizes):
    result = NumuBackend().run(coins(*sizes), shots=300, memory=True).result()
    ours, qiskits = result.get_counts(), Result.get_counts(result)
    assert type(ours) is Counts and ours == qiskits and vars(ours) == vars(qiskits)
    assert ours == {shot: result.get_memory().count(shot) for shot in result.get_memory()}
    assert ours.shots() == 300


def test_loose_clbits_are_not_cut_into_registers():
    circuit = QuantumCircuit(QuantumRegister(3), ClassicalRegister(2), [Clbit()])
    circuit.x([0, 2])
    circuit.measure(range(3), range(3))
    assert NumuBackend().run(circuit, shots=5).result().get_counts() == {"101": 5}


def test_the_header_and_the_data_have_aers_shape():
    aer = pytest.importorskip("qiskit_aer")
    circuit = coins(2, 1)
    circuit.metadata, circuit.global_phase = {"x": [1]}, 0.5
    ours, aers = (b.run(circuit).result() for b in (NumuBackend(), aer.AerSimulator()))
    header = ours.results[0].header
    assert header == {name: aers.results[0].header[name] for name in header}
    assert ours.data().keys() == aers.data().keys()
    assert (ours.status, ours.results[0].status) == (aers.status, aers.results[0].status)


def test_what_is_missing_is_named():
    result = NumuBackend(entanglement_samples=0).run(noisy(measure=False), memory=True).result()
    assert result.data() == {}
    for getter, named in [
        (result.get_counts, "counts"),
        (result.get_expectation_values, "observables"),
        (result.get_entanglement, "entanglement_samples"),
    ]:
        with pytest.raises(QiskitError, match=named):
            getter()


def test_getters_find_experiments_as_get_counts_does():
    circuits = [noisy(depth=1), noisy(depth=2)]
    result = start(circuits).result()
    for getter in (result.get_expectation_values, result.get_entanglement, result.get_truncation):
        assert getter()[1] == getter(1) == getter(circuits[1]) == getter(circuits[1].name)
        with pytest.raises(QiskitError):
            getter(2)
    assert result.get_expectation_values(0) != result.get_expectation_values(1)


def test_values_by_layer_agree_with_the_density_matrix():
    result = start(noisy(depth=3), shots=4000, snapshots="layers", entanglement_samples=9).result()
    layers, final = result.get_expectation_values(by_layer=True), result.get_expectation_values()
    states = [DensityMatrix(noisy(depth=depth, measure=False)) for depth in (1, 2, 3)]
    exact = [[state.expectation_value(Pauli(p)).real for p in ("IIZ", "XXI")] for state in states]
    assert (np.abs(layers.mean - exact) < 4 * layers.stderr + 1e-12).all()
    assert layers.stderr.max() < 0.016
    np.testing.assert_array_equal([final.mean, final.stderr], [layers.mean[-1], layers.stderr[-1]])
    assert result.results[0].metadata["expectation_values"]["mean"] == final.mean.tolist()
    entanglement = result.get_entanglement()
    assert entanglement.entropy.shape == entanglement.bond_dimension.shape == (9, 3, 2)
    assert entanglement.qubit_order.shape == (3, 3) and entanglement.angles is None


def test_the_error_of_one_trajectory_is_unknown_unless_nothing_is_random():
    def stderr(circuit, **options):
        return start(circuit, **options).result().get_expectation_values().stderr

    assert np.isnan(stderr(noisy(), shots=1)).all()
    assert not stderr(noisy(), shots=1, method="mpdo").any()
    assert not stderr(coins(3), shots=1).any()
    assert not stderr(coins(3), shots=100).any()


def test_records_are_frozen_also_in_copies():
    result = start(record_angles=True, unraveling="numu").result()
    for twin in (result, copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert type(twin) is NumuResult and contents(twin) == contents(result)
        with pytest.raises(dataclasses.FrozenInstanceError):
            twin.get_truncation().error_bound = 0
        with pytest.raises(ValueError, match="read-only"):
            twin.get_entanglement().entropy[0] = 0


@pytest.mark.parametrize("options", [{}, {"shots": 1}, {"method": "mpdo"}])
def test_to_dict_is_strict_json(options):
    circuit, phase = noisy(), Parameter("phase")
    circuit.global_phase = phase
    result = start(circuit, parameter_binds=[{phase: [0.25]}], **options).result()
    back = NumuResult.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False)))
    assert back.get_counts() == result.get_counts()
    assert back.results[0].header["global_phase"] == 0.25
    assert back.results[0].metadata == result.results[0].metadata
    with pytest.raises(QiskitError, match="Pickle"):
        back.get_truncation()


def test_central_bonds_count_each_trajectory_once():
    entropy = np.zeros((2, 1, 9))
    entropy[:, 0, 3:6] = [[1, 2, 3], [3, 4, 5]]
    record = Entanglement(entropy, entropy, entropy, entropy, np.arange(10)[None])
    assert record.central_bonds() == slice(3, 6) and record.central_bonds(50) == slice(0, 9)
    np.testing.assert_allclose([record.mean(), record.stderr()], [[3], [1]])
    np.testing.assert_allclose(record.central("renyi2", bonds=9), [[1], [1 / 3]])
    with pytest.raises(ValueError, match="effective_rank"):
        record.central("rank")
    with pytest.raises(ValueError, match="positive"):
        record.central(bonds=0)
