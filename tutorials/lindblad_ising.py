# %% [markdown]
# # Lindblad dynamics of a spin chain
#
# A transverse-field Ising chain, $H = \sum Z_i Z_{i+1} + \sum X_i$, whose spins decay at the rate
# $\gamma$. `Lindbladian` picks the time step, the method and the bond dimension, and its error
# bars cover all three.
#
# Install, in a clone: `pip install ".[plot]"`.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import expm

from qiskit_numu import Lindbladian

LOWER, Z = np.array([[0, 1], [0, 0]]), np.diag([1, -1])


def ising(width):
    terms = [("ZZ", [q, q + 1], 1) for q in range(width - 1)]
    return SparsePauliOp.from_sparse_list(terms + [("X", [q], 1) for q in range(width)], width)


def chain(width, rate):
    return Lindbladian(ising(width), [(rate**0.5 * LOWER, [q]) for q in range(width)])


times = np.linspace(0, 3, 13)
wide = chain(50, 0.5).evolve("0" * 50, times, [(Z, [0]), (Z, [25])], target_error=3e-3)
print(f"{wide.metadata['method']}, {wide.metadata['steps']} steps, ±{wide.error.max():.1g}")
wide.plot().legend(["the end of the chain", "its middle"])
plt.show()

# %% [markdown]
# ## A check
#
# On four sites, the generator is a matrix of 256 × 256 that we can exponentiate.

# %%
h, one = ising(4).to_matrix(), np.eye(16)
generator = -1j * (np.kron(h, one) - np.kron(one, h.T))
for q in range(4):
    jump = 0.5**0.5 * np.kron(np.kron(np.eye(2 ** (3 - q)), LOWER), np.eye(2**q))
    loss = jump.T @ jump
    generator += np.kron(jump, jump) - (np.kron(loss, one) + np.kron(one, loss)) / 2
exact = [(np.kron(np.eye(8), Z).ravel() @ expm(t * generator)[:, 0]).real for t in times]

small = chain(4, 0.5).evolve("0000", times, (Z, [0]))
print(f"Off by {abs(small.mean[:, 0] - exact).max():.1g}, with errors of {small.error.max():.1g}.")

# %% [markdown]
# ## The entanglement of trajectories
#
# Every unraveling gives those same curves, but by trajectories of different entanglement. `naive`
# has the usual quantum jumps, `rotated` is like homodyne detection, and `numu` adapts to the state.

# %%
options = {"method": "trajectory", "trajectories": 200, "seed_simulator": 1}
options |= {"entanglement_samples": 200, "truncation_threshold": 1e-8}
entropies = {}
for name in ("naive", "rotated", "numu"):
    run = chain(12, 0.5).evolve("1" * 12, 2 * times, (Z, [6]), unraveling=name, **options)
    entropies[name] = run.entanglement.central("entropy")
    plt.errorbar(run.times, *entropies[name], label=name)
plt.gca().set(xlabel="time", ylabel="entropy of half the chain, in bits")
plt.legend()
plt.show()
