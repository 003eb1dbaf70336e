# %% [markdown]
# # Comparing noise models
#
# Which noise makes a random circuit easy to simulate, and what does it do to an observable? We run
# the same circuits under three channels at the same average gate infidelity.
#
# Install, in a clone: `pip install ".[plot]"`.

# %%
import matplotlib.pyplot as plt
from qiskit.quantum_info import SparsePauliOp

from qiskit_numu import (
    KrausNoiseModel,
    amplitude_damping,
    brickwork_circuit,
    depolarizing,
    phase_flip,
    studies,
)

width, depth = 20, 14


def family(seed):
    return brickwork_circuit(width, depth, seed)


# %% [markdown]
# A channel of a sweep is any function of one number. Each channel's own parameter means something
# different, so these take the infidelity $r$ instead. What they return acts on every qubit after
# every layer.

# %%
channels = {
    "damping": lambda r: amplitude_damping(1 - ((4 - 6 * r) ** 0.5 - 1) ** 2),
    "phase flip": lambda r: phase_flip(1.5 * r),
    "depolarizing": lambda r: depolarizing(2 * r),
}

# %% [markdown]
# To put the noise elsewhere, return a whole noise model, ours or Aer's. This one has the same
# phase flips, but only on the left half of the chain.


# %%
def half_noisy(r):
    model = KrausNoiseModel()
    model.add_layer_noise(phase_flip(1.5 * r), qubits=range(width // 2))
    return model


channels["phase flip, left half"] = half_noisy
magnetisation = SparsePauliOp.from_sparse_list([("Z", [q], 1 / width) for q in range(width)], width)

result = studies.sweep(
    family,
    channels,
    rates=0.07,
    caps=[24, 48],
    circuits=24,
    observables={"magnetisation": magnetisation},
    truncation_threshold=1e-6,
    seed=1,
)

for point in result.select(cap=48):
    print(
        f"{point.channel:22} entropy {point.average('entropy')!s:14} "
        f"rank {point.average('effective_rank')!s:12} "
        f"magnetisation {point.average('magnetisation')!s:16} "
        f"trusted to layer {result.trusted_depth(channel=point.channel)}"
    )

# %% [markdown]
# At equal infidelity, damping leaves the trajectories far more entangled than the other two do.
# Phase flips are left out of the pictures, since they would lie on the curve of depolarizing noise.

# %%
studies.plot_depth(result, "effective_rank", channel=["damping", "depolarizing"])
plt.show()

# %% [markdown]
# Of the three, only damping is not unital, and leaves a magnetisation.

# %%
studies.plot_depth(result, "magnetisation", channel=["damping", "depolarizing"])
plt.show()

# %% [markdown]
# With noise on the left half only, entanglement grows in the right half.

# %%
studies.plot_entanglement_map(result, channel="phase flip, left half")
plt.show()
