# %% [markdown]
# # Switching from Aer
#
# Run one circuit on a model of a 16-qubit IBM device, first with Aer and then with `NumuBackend`.
#
# Install, in a clone: `pip install ".[aer]" qiskit-ibm-runtime`.

# %%
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler

# %% [markdown]
# The switch is one line. Both simulators take the device's gates, coupling map and calibration,
# and choose a method for each circuit. Aer does so by default, and here you ask for it.

# %%
device = FakeGuadalupeV2()
aer = AerSimulator.from_backend(device)
numu = NumuBackend.from_backend(device, method="automatic")

# %% [markdown]
# Prepare a GHZ state of eight qubits. Scheduling turns waits into delays, during which the qubits
# relax.

# %%
width, shots = 8, 2000
ghz = QuantumCircuit(width)
ghz.h(0)
for qubit in range(width - 1):
    ghz.cx(qubit, qubit + 1)
circuit = transpile(
    ghz.measure_all(inplace=False), numu, scheduling_method="alap", seed_transpiler=1
)

# %% [markdown]
# The two draw different shots from the same distribution. Without noise, every shot would be all
# zeros or all ones.

# %%
shares = {}
for name, backend in [("Aer", aer), ("NumuBackend", numu)]:
    result = backend.run(circuit, shots=shots, seed_simulator=1).result()
    counts = result.get_counts()
    shares[name] = share = (counts["0" * width] + counts["1" * width]) / shots
    error = (share * (1 - share) / shots) ** 0.5
    print(f"{name:11}  all bits equal in {share:.3f} +/- {error:.3f} of the shots")

# %% [markdown]
# The metadata says how the job was run, and what truncation cost.

# %%
metadata = result.results[0].metadata
for key in ("method", "reason", "channels_placed", "error_bound"):
    print(f"{key}: {metadata[key]}")

# %% [markdown]
# The primitives are built from the backend. The estimator works until it reaches the precision,
# and reports the error that is left. It looks at the state before the measurements, so readout
# errors do not count. Observables must follow the circuit's layout.

# %%
sampled = NumuSampler(numu, seed=1).run([circuit], shots=5).result()[0]
print("Five shots:", sampled.data.meas.get_bitstrings())

labels = ["X" * width, "Z" + "I" * (width - 2) + "Z"]
observables = [SparsePauliOp(label).apply_layout(circuit.layout) for label in labels]
estimated = NumuEstimator(numu, seed=1).run([(circuit, observables)], precision=0.01).result()[0]
for label, value, std in zip(labels, estimated.data.evs, estimated.data.stds, strict=True):
    print(f"<{label}> = {value:.3f} +/- {std:.3f}")
