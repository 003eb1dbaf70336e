# %% [markdown]
# # A simulability study
#
# Under weak noise, the effective Schmidt rank $\chi_\mathrm{eff}$ of a trajectory grows
# exponentially with the depth $L$. Under strong noise it saturates, and any depth can be simulated.
# We look for the rate of amplitude damping between the two.
#
# Install, in a clone: `pip install ".[plot]"`.

# %%
import tempfile
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt

from qiskit_numu import amplitude_damping, brickwork_circuit, studies

# %% [markdown]
# Each trajectory gets a fresh circuit. Every point runs at two bond caps, to see what the cap
# distorts. A longer study would add `checkpoint="some/folder"`, and perhaps an `executor`.

# %%
result = studies.sweep(
    partial(brickwork_circuit, 24, 12),
    amplitude_damping,
    rates=[0.12, 0.16, 0.2, 0.24, 0.28],
    caps=[24, 48],
    circuits=32,
    bonds=6,
    truncation_threshold=1e-6,
    seed=1,
)

for point in result.select(cap=48):
    depth = result.trusted_depth(rate=point.rate)
    print(f"p = {point.rate:.2f}: final rank {point.average()}, trusted to layer {depth}")

# %% [markdown]
# Stronger damping bends the growth down. A curve is dotted from where the two caps disagree.

# %%
studies.plot_depth(result)
plt.show()

# %% [markdown]
# `crossover` fits $\chi_\mathrm{eff} \propto L^b$ at each rate, and finds the rate with $b = 1$.
# Its uncertainty is that of sampling alone. At so small a depth the estimate still moves with the
# layers fitted; the NUMU paper finds about 0.20, with 100 qubits and up to 100 layers.

# %%
print("crossover:", result.crossover())
print("from earlier layers:", result.crossover(layers=(4, 8)))
print("from the two highest rates:", result.crossover(rate=[0.24, 0.28]))

studies.plot_crossover(result)
plt.show()

# %% [markdown]
# `save` keeps everything, so the analysis can be redone later. `to_csv` and `to_dataframe` give
# the curves as a table.

# %%
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    result.save(folder / "damping.npz")
    result.to_csv(folder / "damping.csv")
    print(studies.SweepResult.load(folder / "damping.npz"))
    print(*(folder / "damping.csv").read_text().splitlines()[:3], sep="\n")
