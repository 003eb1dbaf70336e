# %% [markdown]
# # Trajectories against the MPDO
#
# A matrix product density operator (MPDO) holds the whole mixed state, so it has no sampling noise.
# Its operator entanglement rises to a barrier and then falls, as the noise erases the state. That
# of a trajectory never falls. The pictures need `pip install "qiskit-numu[plot]"`.

# %%
from functools import partial

import matplotlib.pyplot as plt
from qiskit.quantum_info import SparsePauliOp

from qiskit_numu import amplitude_damping, brickwork_circuit, phase_flip, studies

width, depth = 14, 20
z = SparsePauliOp.from_sparse_list([("Z", [width // 2], 1)], width)

# %% [markdown]
# We take a single circuit, so the error bars are those of its trajectories. The MPDO runs once.

# %%
result = studies.sweep(
    partial(brickwork_circuit, width, depth),
    channels={"damping": amplitude_damping, "phase flip": phase_flip},
    rates={"damping": 0.28, "phase flip": 0.1},
    methods=["trajectory", "mpdo"],
    caps=[64, 128],
    circuits=1,
    trajectories=200,
    bonds=3,
    observables={"⟨Z⟩": z},
    truncation_threshold=1e-8,
    max_workers=1,  # so that the times compare
    seed=1,
)

for point in result.select(cap=128):
    rank = point.curve().mean
    print(
        f"{point.channel:11} {point.method:11} final Z {point.average('⟨Z⟩')!s:16} "
        f"rank {rank[-1]:5.1f}, at most {rank.max():5.1f} (layer {rank.argmax() + 1:2}), "
        f"{point.metadata['seconds']:.2f} s"
    )

# %% [markdown]
# The methods agree up to sampling noise. The MPDO's cost is set by its barrier, which grows
# quickly as the noise weakens; once past it, further layers are cheap. Trajectories have no
# barrier, but need a hundred times as many samples for each further digit.

# %%
figure, axes = plt.subplots(2, 3, figsize=(14, 7), layout="constrained")
for row, channel in zip(axes, ["damping", "phase flip"], strict=True):
    studies.plot_depth(result, ax=row[0], channel=channel)
    studies.plot_depth(result, "⟨Z⟩", ax=row[1], channel=channel)
    studies.plot_entanglement_map(result, ax=row[2], channel=channel, method="mpdo")
plt.show()
