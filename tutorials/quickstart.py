# %% [markdown]
# # Quickstart
#
# Sample a noisy circuit of 100 qubits, estimate an observable, and see how the way in which noise
# is sampled changes the entanglement. The first run on a machine also compiles the kernels.
#
# Install, in a clone: `pip install .`

# %%
from qiskit.quantum_info import SparsePauliOp

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    amplitude_damping,
    brickwork_circuit,
)

# %% [markdown]
# The circuit is eight layers of random two-qubit gates. After each layer, every qubit decays
# towards |0⟩ with probability 0.28.

# %%
circuit = brickwork_circuit(100, 8, seed=1)
circuit.measure_all()

noise = KrausNoiseModel()
noise.add_layer_noise(amplitude_damping(0.28))

# %% [markdown]
# Each shot comes from a trajectory of its own: a pure state that has suffered one random history
# of the noise. Observables are evaluated on those states, just before the measurements.

# %%
z50 = SparsePauliOp.from_sparse_list([("Z", [50], 1)], num_qubits=100)
backend = NumuBackend(noise_model=noise, truncation_threshold=1e-6, seed_simulator=1)
result = backend.run(circuit, shots=20, unraveling="numu", observables=[z50]).result()

print("Counts, 3 of 20 shots:")
for bits, count in list(result.get_counts().items())[:3]:
    print(f"  {bits[:40]}...: {count}")

values = result.get_expectation_values()
print(f"Expectation value of Z on qubit 50: {values.mean[0]:.3f} +/- {values.stderr[0]:.3f}")
print(f"Fidelity estimate after truncation: {result.get_truncation().fidelity_estimate:.5f}")

# %% [markdown]
# For an expectation value alone, use the estimator. It takes whichever method reaches the
# precision soonest.

# %%
estimated = NumuEstimator(backend).run([(circuit, z50)], precision=1e-3).result()[0]
method = estimated.metadata["simulator_metadata"][0]["method"]
print(f"By the method {method}: {estimated.data.evs:.4f} +/- {estimated.data.stds:.4f}")

# %% [markdown]
# A channel can be split into Kraus operators in many ways, which all give the same averages.
# `naive` samples the operators as given. `numu` mixes them so that they disentangle the present
# state as much as they can, and less entanglement means smaller tensors. That makes a trajectory
# cheaper, but need not bring an error bar sooner. Leave `unraveling` out to have it chosen for you.

# %%
naive = backend.run(circuit, shots=20, unraveling="naive").result()

print("Entanglement at the central bonds:")
for name, each in [("naive", naive), ("numu", result)]:
    entanglement = each.get_entanglement()
    entropy, error = entanglement.central("entropy")
    rank = entanglement.mean("effective_rank")
    print(
        f"  {name:5}  entropy {entropy[-1]:.2f} +/- {error[-1]:.2f} bits, "
        f"effective Schmidt rank {rank[-1]:.1f}"
    )
