# %% [markdown]
# # Trajectories against the MPDO
#
# A matrix product density operator (MPDO) holds the whole mixed state, so it has no sampling noise.
# Its operator entanglement rises to a barrier and then falls, as the noise erases the state. That
# of a trajectory levels off instead. Both are named here, to record their entanglement. If you want
# only the answer, `method="automatic"` chooses among these and the other methods.
#
# Install, in a clone: `pip install ".[plot]"`.

# %%
import time
from functools import partial

import matplotlib.pyplot as plt
from qiskit.quantum_info import SparsePauliOp

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    amplitude_damping,
    brickwork_circuit,
    studies,
)

width, depth = 14, 20
z = SparsePauliOp.from_sparse_list([("Z", [width // 2], 1)], width)

# %% [markdown]
# We take a single circuit, so the error bars are those of its trajectories. The MPDO runs once.

# %%
result = studies.sweep(
    partial(brickwork_circuit, width, depth),
    amplitude_damping,
    rates=0.28,
    methods=["trajectory", "mpdo"],
    caps=[64, 128],
    circuits=1,
    trajectories=200,
    bonds=3,
    observables={"⟨Z⟩": z},
    truncation_threshold=1e-8,
    seed=1,
)

for point in result.select(cap=128):
    rank = point.curve().mean
    print(
        f"{point.method:11} final rank {rank[-1]:5.1f}, "
        f"at most {rank.max():5.1f} (layer {rank.argmax() + 1})"
    )

# %% [markdown]
# The MPDO's cost is set by its barrier, which grows quickly as the noise weakens. Once past it,
# further layers are cheap.

# %%
studies.plot_depth(result)
plt.show()

# %% [markdown]
# The methods agree up to sampling noise. Trajectories have no barrier, but need a hundred times as
# many samples for each further digit.

# %%
sampled = result.point(method="trajectory").curve("⟨Z⟩")
reference = result.point(method="mpdo").curve("⟨Z⟩")
deviations = (sampled.mean - reference.mean) / sampled.stderr
print(f"⟨Z⟩ agrees within two standard errors at {sum(abs(deviations) < 2)} of {depth} layers")

# %% [markdown]
# ## Time to an equal error
#
# We ask both methods for one precision, and let each find its own cap. Under weak noise most
# trajectories have few errors, while the MPDO needs the square of a pure state's bonds. Under
# strong noise the MPDO needs small bonds, while trajectories scatter widely.

# %%
circuit = brickwork_circuit(30, 12, seed=1)
middle = SparsePauliOp.from_sparse_list([("Z", [15], 1)], 30)
answers = {}
for rate in (0.002, 0.2):
    noise = KrausNoiseModel()
    noise.add_layer_noise(amplitude_damping(rate))
    for method in ("trajectory", "mpdo"):
        backend = NumuBackend(method=method, max_bond_dimension="auto", noise_model=noise)
        start = time.perf_counter()
        job = NumuEstimator(backend, seed=1).run([(circuit, middle)], precision=0.02)
        data = answers[rate, method] = job.result()[0].data
        seconds = time.perf_counter() - start
        print(f"damping {rate:5}, {method:11} {data.evs:6.3f} ± {data.stds:.3f} in {seconds:.2f} s")

# %% [markdown]
# Trajectories win under the weak noise, and the MPDO under the strong. A finer precision favours
# the MPDO, since halving a sampling error takes four times the trajectories.
