# %% [markdown]
# # Training a noisy VQE
#
# We look for the ground state of 50 spins in a transverse field, with noisy gates. Each step of the
# optimiser takes the gradient by all 150 angles in one backward pass.
#
# Install, in a clone: `pip install ".[plot]"`.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from scipy.optimize import minimize

from qiskit_numu import KrausNoiseModel, NumuBackend, NumuEstimator, amplitude_damping, phase_flip

width = 50
terms = [("ZZ", [q, q + 1], -1 / width) for q in range(width - 1)]
terms += [("X", [q], -1 / width) for q in range(width)]
hamiltonian = SparsePauliOp.from_sparse_list(terms, width)
ansatz = real_amplitudes(width, reps=2, entanglement="pairwise")

# %% [markdown]
# The chain maps to free fermions, which gives its exact energy for each spin.

# %%
exact = -np.linalg.svd(np.eye(width) + np.eye(width, k=1), compute_uv=False).mean()

# %% [markdown]
# An objective is the circuit, compiled once under one noise model.

# %%
objectives = {}
for name, channel in {"damping": amplitude_damping(0.02), "dephasing": phase_flip(0.02)}.items():
    noise = KrausNoiseModel()
    noise.add_gate_noise(channel, "cx")
    objectives[name] = NumuEstimator(NumuBackend(noise_model=noise)).objective(ansatz, hamiltonian)


def train(objective):
    """Return the best angles, and the energy at each step."""
    history = []

    def step(x):
        value, gradient = objective.value_and_gradient(x)
        history.append(value)
        return value, gradient

    start = np.random.default_rng(1).normal(0.2, 0.1, ansatz.num_parameters)
    return minimize(step, start, jac=True, method="L-BFGS-B", options={"maxiter": 60}).x, history


optima, histories = {}, {}
for name, objective in objectives.items():
    optima[name], histories[name] = train(objective)
    plt.plot(histories[name], label=name)
plt.axhline(exact, color="black", linestyle=":", label="ground state")
plt.xlabel("gradients taken")
plt.ylabel("energy for each spin")
plt.legend()
plt.show()

# %% [markdown]
# The optimiser adapts to the noise: under each model, the angles trained on it do best.

# %%
energies = {
    name: {trained: objective(x) for trained, x in optima.items()}
    for name, objective in objectives.items()
}
for name, row in energies.items():
    for trained, energy in row.items():
        print(f"under {name}, trained under {trained}: {energy:.4f}")
print(f"ground state: {exact:.4f}")
