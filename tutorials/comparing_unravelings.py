# %% [markdown]
# # Comparing unravelings, and writing your own
#
# Every unraveling of a channel gives the same density matrix, but their trajectories differ in
# entanglement, and so in cost.
#
# Install, in a clone: `pip install ".[plot]"`.

# %%
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_numu import Unraveling, amplitude_damping, brickwork_circuit, studies

# %% [markdown]
# An unraveling of your own has one method. It gets the Kraus operators and the reduced state of
# the noisy qubit, and returns an isometry that mixes the operators. This one takes the eigenvectors
# of the overlaps $\mathrm{tr}(E_k^\dagger E_l \rho)$, whose outcomes are orthogonal states, and
# then mixes those evenly, so that every outcome is equally likely.


# %%
class EvenOdds(Unraveling):
    def mixing(self, kraus, rho):
        overlaps = np.einsum("kba,lbc,ca->kl", kraus.conj(), kraus, rho)
        orthogonal = np.linalg.eigh(overlaps).eigenvectors.T
        return np.fft.fft(orthogonal, axis=0, norm="ortho")


width, depth = 16, 16
magnetisation = SparsePauliOp.from_sparse_list([("Z", [q], 1 / width) for q in range(width)], width)
result = studies.sweep(
    partial(brickwork_circuit, width, depth),
    amplitude_damping,
    rates=0.28,
    unravelings=["naive", "rotated", "numu", "lookahead", EvenOdds()],
    circuits=40,
    bonds=4,
    observables={"magnetisation": magnetisation},
    record_angles=True,
    truncation_threshold=1e-6,
    seed=1,
)

# %% [markdown]
# The observable agrees up to sampling noise, as it must. The effective Schmidt rank does not. It
# has a heavy tail, so we average over the later layers. All unravelings ran the same circuits, and
# `ratio` compares them circuit by circuit.

# %%
late = (depth // 2, depth)
rotated = result.point(unraveling="rotated")
print(f"{'':10} {'magnetisation':18} {'rank':14} rank over that of rotated")
for point in result:
    print(
        f"{point.unraveling:10} {point.average('magnetisation', late)!s:18} "
        f"{point.average(layers=late)!s:14} {point.ratio(rotated, layers=late)}"
    )

# %% [markdown]
# A lower rank means smaller tensors. It need not bring an error bar sooner, because an unraveling
# also changes the scatter between trajectories, and takes time to choose. The picture leaves out
# `rotated`, which would lie close to `numu`.

# %%
studies.plot_depth(result, unraveling=["naive", "numu", "lookahead", "EvenOdds"])
plt.show()

# %% [markdown]
# The adaptive rules choose an angle $\theta$ at every channel, where `rotated` always takes
# $\pi/4$.

# %%
studies.plot_angles(result, unraveling=["numu", "lookahead"])
plt.show()
