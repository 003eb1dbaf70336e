# %% [markdown]
# # The kicked Ising experiment on 127 qubits
#
# Kim et al. (Nature 618, 500, 2023) ran a kicked Ising model on a 127-qubit IBM chip, and
# extrapolated their results to zero noise. We simulate five steps of that circuit without noise
# and with it, and extrapolate too. Exact values to compare with come from Begušić, Gray and Chan
# (Sci. Adv. 10, eadk4321, 2024; [arXiv:2308.05077](https://arxiv.org/abs/2308.05077)).
#
# Install, in a clone: `pip install ".[plot]" qiskit-ibm-runtime`.

# %%
from collections import Counter
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import rustworkx as rx
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

from qiskit_numu import KrausNoiseModel, NumuBackend, NumuEstimator, depolarizing

# %% [markdown]
# ## The circuit
#
# One step kicks every qubit by the angle $\theta$, and then couples all neighbours:
#
# $$
# U = \prod_{\langle j, k \rangle} e^{i \pi Z_j Z_k / 4} \prod_j e^{-i \theta X_j / 2}
# $$
#
# The chip's 144 couplings fall into three layers. We measure the magnetisation, which is the mean
# of $Z$ over all qubits.

# %%
chip = FakeSherbrooke().coupling_map.graph.to_undirected(multigraph=False)
layer_of = rx.graph_bipartite_edge_color(chip)
couplings = [chip.get_edge_endpoints_by_index(e) for e in sorted(layer_of, key=layer_of.get)]
width, theta = len(chip), Parameter("θ")

circuit = QuantumCircuit(width)
for _ in range(5):
    circuit.rx(theta, range(width))
    for j, k in couplings:
        circuit.rzz(-np.pi / 2, j, k)

magnetisation = SparsePauliOp.from_sparse_list([("Z", [q], 1 / width) for q in range(width)], width)

# %% [markdown]
# ## Without noise
#
# The estimator chooses a method for the job. Here it evolves each $Z$ backwards through the
# circuit, so it never holds the state and samples nothing. Its `stds` is then the estimated error
# of truncation. At $\theta = 0$ the circuit is Clifford, which suits `stabilizer`.

# %%
folder = Path(globals().get("__file__", "")).parent  # a notebook has no __file__
angles, exact = np.loadtxt(folder / "kicked_ising.csv", delimiter=",", skiprows=4, unpack=True)


def estimate(noise: KrausNoiseModel | None):
    estimator = NumuEstimator(NumuBackend(noise_model=noise, seed_simulator=1))
    return estimator.run([(circuit, magnetisation, angles[:, None])], precision=1e-3).result()[0]


ideal = estimate(None)
print("Methods:", dict(Counter(each["method"] for each in ideal.metadata["simulator_metadata"])))
print(f"Largest difference from the exact values: {abs(ideal.data.evs - exact).max():.0e}")
print(f"Largest estimated error: {ideal.data.stds.max():.0e}")

# %% [markdown]
# ## With noise, and extrapolated
#
# Each coupling is followed by two-qubit depolarizing noise of 1%. That is a simple model, and not
# the noise of IBM's chip. To extrapolate, we amplify it by a gain $G$, as if the channel acted $G$
# times, fit a curve to the magnetisation against $G$, and read it at $G = 0$.

# %%
gains, noisy = [1.0, 1.5, 2.0], []
for gain in gains:
    noise = KrausNoiseModel()
    noise.add_gate_noise(depolarizing(1 - 0.99**gain, num_qubits=2), "rzz")
    noisy.append(estimate(noise).data.evs)
noisy = np.array(noisy)  # [gain, angle]

linear = np.polyfit(gains, noisy, 1)[-1]
exponential = linear.copy()  # kept where the signal is too small to take its logarithm
signal = noisy.min(axis=0) > 1e-3
exponential[signal] = np.exp(np.polyfit(gains, np.log(noisy[:, signal]), 1)[-1])

curves = {"noisy": noisy[0], "linear fit": linear, "exponential fit": exponential}
for name, values in curves.items():
    print(f"{name:16} is off by at most {abs(values - exact).max():.4f}")

# %% [markdown]
# The ideal curve meets the published values. The noise takes away over a tenth of the signal.

# %%
ticks = np.linspace(0, np.pi / 2, 5), ["0", "π/8", "π/4", "3π/8", "π/2"]
colours = {"noisy": "C3", "linear fit": "C1", "exponential fit": "C2"}

figure, ax = plt.subplots(layout="constrained")
ax.plot(angles, ideal.data.evs, color="C0", label="without noise")
ax.plot(angles, exact, "o", color="black", mfc="none", label="exact (Begušić, Gray and Chan)")
ax.plot(angles, noisy[0], color=colours["noisy"], label="noisy")
ax.set(xlabel="kick angle θ", ylabel="magnetisation after five steps")
ax.set_xticks(*ticks)
ax.legend(loc="lower left")
plt.show()

# %% [markdown]
# Extrapolation wins most of it back. Each Pauli string decays exponentially with the gain, so the
# exponential fit does better than the line. An experiment also has shot noise, which either fit
# amplifies; these values have none.

# %%
figure, ax = plt.subplots(layout="constrained")
for name, values in curves.items():
    ax.plot(angles[signal], abs(values - exact)[signal], "o-", color=colours[name], label=name)
ax.set(xlabel="kick angle θ", ylabel="distance from the exact magnetisation", yscale="log")
ax.set_xticks(*ticks)
figure.legend(loc="outside upper center", ncols=3)
plt.show()
