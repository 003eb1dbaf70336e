"""Values by layer on a line, where swaps make the line's steps outnumber the circuit's."""

import numpy as np
import pytest
import scipy.stats
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_unitary

from qiskit_numu import NumuBackend


@pytest.mark.parametrize("seed", range(3))
def test_each_layer_of_distant_gates_has_its_own_operator_entanglement_and_value(seed):
    rng, circuit, states = np.random.default_rng(seed), QuantumCircuit(4), []
    for _ in range(4):
        for pair in rng.permutation(4).reshape(2, 2).tolist():
            circuit.unitary(random_unitary(4, rng), pair)
        circuit.barrier()
        states.append(circuit.copy())
    observable = SparsePauliOp("IIZI")
    options = {"snapshots": "layers", "qubit_order": "fixed", "entanglement_samples": 1}
    result = (
        NumuBackend(method="heisenberg").run(circuit, observables=observable, **options).result()
    )
    values = result.get_expectation_values(by_layer=True).mean[:, 0]
    assert values == pytest.approx(
        [Statevector(s).expectation_value(observable).real for s in states]
    )
    for entropy, part in zip(result.get_entanglement().entropy[0, :, 1], states, strict=True):
        unitary = Operator(part).data
        evolved = (unitary.conj().T @ observable.to_matrix() @ unitary).reshape(4, 4, 4, 4)
        weights = np.linalg.svd(evolved.swapaxes(1, 2).reshape(16, 16), compute_uv=False) ** 2 / 16
        assert entropy == pytest.approx(scipy.stats.entropy(weights, base=2), abs=1e-6)
