# %% [markdown]
# # Rehearsing error mitigation
#
# Install, in a clone: `pip install ".[runtime,plot]"`.

# %%
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

chip = FakeSherbrooke()
