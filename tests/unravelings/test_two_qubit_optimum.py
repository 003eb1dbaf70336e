"""What each unraveling leaves of a two-qubit state's entanglement, free of sampling noise."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    entanglement_of_formation,
    random_quantum_channel,
    random_unitary,
)

from qiskit_numu import (
    NumuBackend,
    Rotated,
    amplitude_damping,
    depolarizing,
    phase_flip,
    post_channel_non_unitarity,
    thermal_relaxation,
)

CHANNELS = {
    "damping": amplitude_damping(0.2),
    "phase flip": phase_flip(0.1),
    "full dephasing": phase_flip(0.5),
    "depolarizing": depolarizing(0.15),
    "breaks entanglement": depolarizing(0.8),
    "relaxation": thermal_relaxation(1.0, 0.8, 0.3),
    **{f"random {m}": Kraus(random_quantum_channel(2, rank=m, seed=m + 5)) for m in (2, 3, 4)},
}


def noisy_pair(channel, seed):
    """Either qubit, and both inside the gate's block and after its split."""
    circuit = QuantumCircuit(2)
    circuit.unitary(random_unitary(4, seed=seed), [0, 1])
    if seed & 2:
        circuit.barrier()
    circuit.append(channel, [seed & 1])
    return circuit


def mean_entropy(circuit, unraveling):
    """The outcomes' exact probabilities are those that combine them into the density matrix."""
    options = {"shots": 1000, "entanglement_samples": 1000, "seed_simulator": 3}
    saving = circuit.copy()
    saving.save_statevector(pershot=True)
    result = NumuBackend(unraveling=unraveling, **options).run(saving).result()
    states = np.array([np.asarray(state) for state in result.data()["statevector"]])
    projectors = np.einsum("sa,sb->sab", states, states.conj()).reshape(-1, 16)
    _, first = np.unique(projectors.round(9) + 0.0, axis=0, return_index=True)
    exact = DensityMatrix(circuit).data.ravel()
    weights = np.linalg.lstsq(projectors[first].T, exact, rcond=None)[0].real
    np.testing.assert_allclose(weights @ projectors[first], exact, atol=1e-8)
    return weights @ result.get_entanglement().entropy[first, -1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("seed", range(4))
def test_wootters_reaches_the_entanglement_of_formation_and_none_goes_below(name, seed):
    pytest.importorskip("qiskit_aer")  # for save_statevector
    circuit = noisy_pair(CHANNELS[name], seed)
    formation = entanglement_of_formation(DensityMatrix(circuit))
    names = ["naive", "projective", "rotated", "numu", "geo", "wootters", "lookahead"]
    entropy = {unraveling: mean_entropy(circuit, unraveling) for unraveling in names}
    assert entropy["wootters"] == pytest.approx(formation, abs=1e-6)
    assert min(entropy.values()) > formation - 1e-6
    assert entropy["geo"] <= entropy["numu"] + 1e-7
    if len(CHANNELS[name].data) == 2:
        assert entropy["geo"] == pytest.approx(formation, abs=1e-4)


def entropies(states):
    """p · S of unnormalised two-qubit states [..., 2, 2]."""
    weights = np.linalg.svd(states, compute_uv=False) ** 2 + 1e-300
    return -np.sum(weights * np.log2(weights / weights.sum(-1, keepdims=True)), -1)


@pytest.mark.parametrize("channel", [amplitude_damping(0.1), phase_flip(0.1)])
def test_the_state_averaged_optimum_is_a_quarter_of_pi(channel):
    states = np.random.default_rng(0).normal(size=(1000, 2, 2, 2)) @ [1, 1j]
    states /= np.linalg.norm(states, axis=(1, 2), keepdims=True)
    thetas, kraus = np.linspace(0, np.pi / 2, 9), np.array(channel.data)
    entropy, non_unitarity = [], []
    for theta in thetas:
        operators = np.tensordot(Rotated(theta).mixing(kraus, np.eye(2) / 2), kraus, 1)
        entropy.append(entropies(operators[:, None] @ states).sum())
        non_unitarity.append(post_channel_non_unitarity(operators, np.eye(2) / 2))
    assert thetas[np.argmin(entropy)] == pytest.approx(np.pi / 4)
    assert thetas[np.argmax(non_unitarity)] == pytest.approx(np.pi / 4)
