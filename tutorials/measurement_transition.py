# %% [markdown]
# # A measurement-induced transition
#
# Random gates entangle a ring of qubits, and measurements disentangle it. At a critical rate of
# measurements, the entanglement of a typical trajectory changes from a volume law to an area law.
# The averaged state shows nothing of this, so we look inside the trajectories.
#
# Install, in a clone: `pip install ".[plot]"`.

# %%
import itertools

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus, random_unitary

from qiskit_numu import KrausNoiseModel, NumuBackend, brickwork_circuit


def monitored(rate):
    """After each layer, each qubit is measured with this probability: operators 1 and 2."""
    parts = [(1 - rate) * np.eye(2), np.diag([rate, 0]), np.diag([0, rate])]
    noise = KrausNoiseModel()
    noise.add_layer_noise(Kraus([np.sqrt(part) for part in parts]))
    return NumuBackend(noise_model=noise, unraveling="naive", seed_simulator=1)


def ring(width, seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(width)
    for layer in range(2 * width + seed % 2):  # half of the circuits end on each kind of layer
        for qubit in range(layer % 2, width, 2):
            circuit.unitary(random_unitary(4, seed=rng), [qubit, (qubit + 1) % width])
        circuit.barrier()
    return circuit


# %% [markdown]
# Cut the ring into quarters A, B, C and D. The tripartite information
# $I_3 = S_A + S_B + S_C + S_D - S_{AB} - S_{BC} - S_{AC}$ falls with the size under a volume law,
# and tends to 0 under an area law. So its curves for different sizes cross at the transition.
# The option `regions` records those seven entropies in every trajectory.

# %%
rates, widths, curves = np.array([0.12, 0.16, 0.2, 0.24, 0.28, 0.32]), (8, 12, 16), {}
for width in widths:
    a, b, c, d = np.arange(width).reshape(4, -1).tolist()
    circuits, rows = [ring(width, seed) for seed in range(12)], []
    for rate in rates:
        options = {"method": "statevector", "regions": [a, b, c, d, a + b, b + c, a + c]}
        result = monitored(rate).run(circuits, shots=80 if width < 16 else 30, **options).result()
        entropies = np.array([each.region_entropy[:, -1] for each in result.get_trajectories()])
        by_pair = (entropies @ [1, 1, 1, 1, -1, -1, -1]).reshape(6, -1).mean(axis=1)
        rows.append((by_pair.mean(), by_pair.std(ddof=1) / np.sqrt(6)))
    curves[width] = np.transpose(rows)
    plt.errorbar(rates, *curves[width], marker="o", label=f"{width} qubits")

crossings = []
for smaller, larger in itertools.pairwise(widths):
    gap = curves[larger][0] - curves[smaller][0]
    crossings.append(np.interp(0, np.maximum.accumulate(gap), rates))
    print(f"The rings of {smaller} and {larger} qubits cross at a rate of {crossings[-1]:.2f}.")
plt.gca().set(xlabel="rate of measurements", ylabel="$I_3$ in bits", ylim=(-2, 0.1))
plt.legend()
plt.show()

# %% [markdown]
# The crossing drifts down as the rings grow. With up to 24 qubits, Zabalo and others found that it
# settles at 0.17 (Phys. Rev. B 101, 060301).
#
# ## One trajectory
#
# Above the transition, an MPS holds a far longer line. Here are the measurements of one trajectory,
# over the entropy of each bond after each layer. Entanglement grows wherever they leave a gap.

# %%
options = {"shots": 1, "record": ["jumps"], "snapshots": "layers"}
result = monitored(0.25).run(brickwork_circuit(48, 40, seed=1), **options).result()
(jumps,), (entropy,) = result.get_trajectories().jumps, result.get_entanglement().entropy

plt.imshow(entropy, origin="lower", extent=(0, 47, -0.5, 39.5), cmap="Blues")
plt.colorbar(label="entropy in bits")
plt.plot([jump.qubits[0] for jump in jumps], [jump.layer for jump in jumps], "r.", markersize=3)
plt.gca().set(xlabel="qubit", ylabel="layer")
plt.show()
