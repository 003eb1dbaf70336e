import io
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    Pauli,
    SparsePauliOp,
    Statevector,
    partial_trace,
    random_density_matrix,
    random_statevector,
)

from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.operations import Inspect
from qiskit_numu.linalg import matrix_products
from qiskit_numu.methods.mps.saves import MpsSaves
from qiskit_numu.results.saves import SaveCollector, Visit

pytest.importorskip("qiskit_aer")

ORDER = (2, 0, 3, 1)
OPERATOR = SparsePauliOp(["XYI", "ZIZ", "III", "IYX"], [0.5, -1.0, 2.0, 300.0])
STATES = [random_statevector(16, seed=seed) for seed in range(3)]


def as_tensors(dense):
    """An array with an axis per site, as an MPS or MPDO in no particular gauge."""
    tensors, rest = [], dense.reshape(1, -1)
    for _ in range(dense.ndim - 1):
        left, rest_ = np.linalg.qr(rest.reshape(len(rest) * len(dense), -1))
        gauge = np.eye(len(rest_)) + np.tri(len(rest_)) / 4
        tensors.append((left @ gauge).reshape(len(rest), len(dense), -1))
        rest = np.linalg.solve(gauge, rest_)
    return [*tensors, rest.reshape(len(rest), -1, 1)]


def pure_view(state, trajectories, clbits=0):
    dense = state.data.reshape([2] * 4).T.transpose(ORDER)
    return MpsSaves(as_tensors(dense), ORDER, False), Visit(np.array(trajectories), clbits, None)


def mixed_view(rho, trajectories=(0,), probability=None):
    dense = np.empty([4] * 4)
    for index in np.ndindex(dense.shape):
        label = "".join("IXYZ"[k] for k in index[::-1])
        dense[index] = -37 * rho.expectation_value(Pauli(label), list(ORDER)).real
    visit = Visit(np.array(trajectories, int), 0, probability)
    return MpsSaves(as_tensors(dense), ORDER, True), visit


def requests_of(circuit):
    return [op.request for op in lower(circuit, None).body if isinstance(op, Inspect)]


def collect(circuit, views):
    collector = SaveCollector()
    for view, visit in views:
        for request in requests_of(circuit):
            collector.add(request, visit, lambda: view.evaluate(request))  # noqa: B023
    return collector


def saved(circuit, views):
    return collect(circuit, views).finish(requests_of(circuit))


def averaged_saves(**options):
    circuit = QuantumCircuit(4)
    circuit.save_expectation_value(OPERATOR, [3, 0, 1], **options)
    circuit.save_expectation_value_variance(OPERATOR, [3, 0, 1], **options)
    circuit.save_probabilities([1, 3, 2], **options)
    circuit.save_probabilities_dict([1, 2], label="dict", **options)
    circuit.save_amplitudes_squared([0, 5, 14], **options)
    circuit.save_density_matrix([3, 0, 2], **options)
    return circuit


def check_against(data, rho, scale=1):
    mean = rho.expectation_value(OPERATOR, [3, 0, 1]).real
    square = rho.expectation_value(OPERATOR @ OPERATOR, [3, 0, 1]).real
    reduced = partial_trace(rho, [1]).data.reshape([2] * 6).transpose(1, 2, 0, 4, 5, 3)
    expected = {
        "expectation_value": mean,
        "expectation_value_variance": [mean, square - mean**2],
        "probabilities": rho.probabilities([1, 3, 2]),
        "dict": rho.probabilities([1, 2]),
        "amplitudes_squared": rho.probabilities()[[0, 5, 14]],
        "density_matrix": reduced.reshape(8, 8),
    }
    assert data.keys() == expected.keys()
    data = data | {"dict": [data["dict"][key] for key in range(4)]}
    for label, value in expected.items():
        np.testing.assert_allclose(data[label], scale * np.asarray(value), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("unnormalized", [False, True])
def test_averages_are_those_of_the_mixed_state(unnormalized):
    views = [pure_view(STATES[0], [0, 2, 3]), pure_view(STATES[1], [1])]
    rho = DensityMatrix(STATES[0]) * 0.75 + DensityMatrix(STATES[1]) * 0.25
    data = saved(averaged_saves(unnormalized=unnormalized), views)
    check_against(data, rho, 4 if unnormalized else 1)
    assert isinstance(data["density_matrix"], DensityMatrix)


def test_exact_mpdo_weights_branches_by_probability():
    first, second = (random_density_matrix(16, seed=seed) for seed in range(2))
    views = [mixed_view(first, [0, 1], 0.9), mixed_view(second, [], 0.1)]
    check_against(saved(averaged_saves(), views), first * 0.9 + second * 0.1)


def test_conditional_pershot_lists_follow_the_order_of_the_shots():
    views = [pure_view(STATES[0], [3, 1], 2**70), pure_view(STATES[1], [2], 2**70)]
    data = saved(
        averaged_saves(pershot=True, conditional=True), [*views, pure_view(STATES[2], [0])]
    )
    for key, states in {hex(2**70): [0, 1, 0], "0x0": [2]}.items():
        assert len(data["probabilities"][key]) == len(states)
        for shot, state in enumerate(states):
            entry = {label: value[key][shot] for label, value in data.items()}
            check_against(entry, DensityMatrix(STATES[state]))


def pure_saves(circuit):
    circuit.save_statevector()
    circuit.save_amplitudes([9, 2])
    circuit.save_state()
    return circuit


def test_pure_saves_come_from_the_last_shot_in_qubit_order():
    state = STATES[0]
    data = saved(
        pure_saves(QuantumCircuit(4)), [pure_view(state, [5, 0]), pure_view(STATES[1], [4])]
    )
    np.testing.assert_allclose(data["statevector"].data, state.data, atol=1e-12)
    np.testing.assert_allclose(data["amplitudes"], state.data[[9, 2]], atol=1e-12)
    schmidt = np.linalg.svd(state.data.reshape(4, 4), compute_uv=False)
    np.testing.assert_allclose(data["matrix_product_state"][1][1], schmidt, atol=1e-12)
    again = QuantumCircuit(4)
    again.set_matrix_product_state(data["matrix_product_state"])
    again.set_statevector(state)
    for operation in lower(again, None).body:
        vector = matrix_products.statevector(operation.tensors, range(4))
        np.testing.assert_allclose(vector, state.data, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"pershot": True}, {"conditional": True}])
def test_batching_order_and_storage_change_no_bit(options):
    circuit = pure_saves(averaged_saves(**options))
    whole = saved(circuit, [pure_view(STATES[k], range(k, 21, 3), k % 2) for k in range(3)])
    merged = SaveCollector()
    for batch in (range(10, 21), range(3), range(3, 10)):
        views = [pure_view(STATES[k], [t for t in batch if t % 3 == k], k % 2) for k in (2, 0, 1)]
        file = io.BytesIO()
        np.savez(file, **collect(circuit, views).to_arrays())
        file.seek(0)
        merged.merge(SaveCollector.from_arrays(np.load(file, allow_pickle=False)))
    with np.printoptions(floatmode="unique"):
        assert repr(pickle.loads(pickle.dumps(merged)).finish(requests_of(circuit))) == repr(whole)


def product_view(vector, width, **options):
    tensors = [np.array(vector, dtype=complex).reshape(1, 2, 1)] * width
    return MpsSaves(tensors, tuple(range(width)), False, **options), Visit(np.arange(3), 0, None)


def test_wide_states():
    circuit = QuantumCircuit(200)
    circuit.save_amplitudes_squared([2**199])
    data = saved(circuit, [product_view([0.5**0.5] * 2, 200)])
    assert data["amplitudes_squared"][0] / 2.0**-200 == pytest.approx(1)
    circuit.save_probabilities_dict()
    assert saved(circuit, [product_view([0, 1], 200)])["probabilities"] == {2**200 - 1: 1}


def test_dense_dictionary_hits_its_limit(monkeypatch):
    monkeypatch.setattr("qiskit_numu.methods.mps.saves._MAX_ENTRIES", 1000)
    circuit = QuantumCircuit(100)
    circuit.save_probabilities_dict()
    with pytest.raises(ValueError, match="limit of 1,000 outcomes"):
        saved(circuit, [product_view([0.5**0.5] * 2, 100)])


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda c: c.save_statevector(), "memory"),
        (lambda c: c.save_density_matrix(range(20)), "memory"),
        (lambda c: c.save_probabilities(), "memory"),
        (lambda c: c.save_unitary(), "memory"),
        (lambda c: c.save_statevector_dict(), "'save_statevector_dict' cannot be simulated"),
        (lambda c: [c.save_probabilities([q]) for q in (0, 0)], "label 'probabilities'"),
        (lambda c: c.set_matrix_product_state(([([[0]], [[0]])] * 60, [[1]] * 59)), "norm"),
        (lambda c: c.set_matrix_product_state(([([[1]], [[0]])] * 60, [[1, 1]] * 59)), "site 0"),
    ],
)
def test_refusals(add, message):
    circuit = QuantumCircuit(60)
    add(circuit)
    with pytest.raises(ValueError, match=message):
        lower(circuit, None)


def test_request_is_checked_against_the_method_and_the_memory():
    circuit = QuantumCircuit(16)
    circuit.save_statevector(pershot=True)
    (request,) = requests_of(circuit)
    assert request.nbytes(10) < 2**26 < request.nbytes(100)
    assert request.needs_pure_state


def test_statevector_is_a_qiskit_object():
    circuit = QuantumCircuit(2)
    circuit.save_statevector()
    assert saved(circuit, [product_view([0, 1], 2)])["statevector"] == Statevector.from_label("11")
