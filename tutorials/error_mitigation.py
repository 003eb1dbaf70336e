# %% [markdown]
# # Rehearsing error mitigation
#
# Before paying for time on a chip, we ask which mitigation a circuit needs there. This is a script
# for IBM's runtime, with its primitives imported from [`qiskit_numu.runtime`](../docs/runtime.md).
#
# Install, in a clone: `pip install ".[runtime,plot]"`.

# %%
import matplotlib.pyplot as plt
import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_numu import NumuEstimator
from qiskit_numu.runtime import Batch, Estimator, NoiseLearnerV3

# %% [markdown]
# We take 100 qubits of a Heron chip, with the couplers that work, and sort those into layers.

# %%
chip = FakeFez()
working = {tuple(sorted(pair)) for pair, gate in chip.target["cz"].items() if gate.error < 0.05}
graph = rx.PyGraph()
graph.extend_from_edge_list(sorted(pair for pair in working if max(pair) < 102))
qubits = [qubit for qubit in graph.node_indices() if graph.degree(qubit)]
layer_of = rx.graph_bipartite_edge_color(graph)

# %% [markdown]
# The circuit is two steps of a kicked Ising model, and the observable is the mean magnetisation.

# %%
kick = Parameter("kick")
circuit = QuantumCircuit(chip.num_qubits)
for _ in range(2):
    circuit.rx(kick, qubits)
    for edge in sorted(layer_of, key=lambda edge: (layer_of[edge], edge)):
        circuit.rzz(-np.pi / 2, *graph.get_edge_endpoints_by_index(edge))

layout = range(chip.num_qubits)
passes = generate_preset_pass_manager(1, chip, initial_layout=layout, seed_transpiler=1)
terms = [("Z", [qubit], 1 / len(qubits)) for qubit in qubits]
kicks = np.linspace(0.1, 1.3, 4)
pub = passes.run(circuit), SparsePauliOp.from_sparse_list(terms, chip.num_qubits), kicks[:, None]

# %% [markdown]
# Level 0 is raw, level 1 undoes the readout error, and level 2 also extrapolates to zero noise.
# Probabilistic error cancellation (PEC) first learns the noise of each layer.

# %%
with Batch(chip):
    jobs = {
        name: Estimator(options={"resilience_level": level}).run([pub])
        for level, name in enumerate(["raw", "TREX", "TREX and ZNE"])
    }
    estimator = Estimator(options={"resilience": {"pec_mitigation": True}})
    layers = estimator.find_unique_layers([pub])
    maps = NoiseLearnerV3().run(layers).result().to_pauli_lindblad_maps()
    estimator.options.resilience.layer_noise_model = list(zip(layers, maps, strict=True))
    jobs["TREX and PEC"] = estimator.run([pub])
results = {name: job.result()[0].data for name, job in jobs.items()}
ideal = NumuEstimator().run([pub]).result()[0].data.evs

# %%
figure, (values, misses) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
values.plot(kicks, ideal, "k:", label="ideal")
for name, data in results.items():
    values.plot(kicks, data.evs, "o", markersize=4, label=name)
    misses.semilogy(kicks, abs(data.evs - ideal), "o-", markersize=4)
values.set(xlabel="kick angle", ylabel="magnetisation")
misses.set(xlabel="kick angle", ylabel="distance from the ideal value")
values.legend()
plt.show()

# %% [markdown]
# These are the values that endless shots would give, so each distance is a bias. PEC keeps within
# its default overhead of 100. On so many gates, that cancels little more than the noise that its
# own twirling adds. So ZNE is the one to pay for here.
#
# Hardware adds shot noise, and PEC multiplies that. This is what 4,096 shots would leave:

# %%
for name in ("raw", "TREX", "TREX and PEC"):
    print(f"{name}: {results[name].ensemble_standard_error[0]:.1e}")
