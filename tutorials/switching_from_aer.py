# %% [markdown]
# # Switching from Aer
#
# Run one circuit on a model of a 16-qubit IBM device, first with Aer and then with `NumuBackend`.
# This needs `pip install "qiskit-numu[aer]" qiskit-ibm-runtime`.

# %%
import time

from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler

# %% [markdown]
# The switch is one line. Both simulators take the device's gates, coupling map and calibration.

# %%
device = FakeGuadalupeV2()
aer = AerSimulator.from_backend(device, method="matrix_product_state")
numu = NumuBackend.from_backend(device, method="matrix_product_state")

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
# zeros or all ones. A first short run keeps the cost of starting up out of the times.

# %%
for name, backend in [("Aer", aer), ("NUMU", numu)]:
    backend.run(circuit, shots=1).result()
    start = time.perf_counter()
    result = backend.run(circuit, shots=shots, seed_simulator=1).result()
    seconds = time.perf_counter() - start
    counts = result.get_counts()
    share = (counts["0" * width] + counts["1" * width]) / shots
    error = (share * (1 - share) / shots) ** 0.5
    print(f"{name:4}  all bits equal in {share:.3f} +/- {error:.3f} of the shots ({seconds:.2f} s)")

# %% [markdown]
# The metadata says how the job was run, and what truncation cost.

# %%
metadata = result.results[0].metadata
for key in ("unraveling", "channels_placed", "max_bond_dimension", "error_bound"):
    print(f"{key}: {metadata[key]}")

# %% [markdown]
# The primitives are built from the backend. The estimator adds trajectories until it reaches the
# precision, and reports the standard error that is left. It looks at the state before the
# measurements, so readout errors do not count. Observables must follow the circuit's layout.

# %%
sampled = NumuSampler(numu, seed=1).run([circuit], shots=5).result()[0]
print("Five shots:", sampled.data.meas.get_bitstrings())

labels = ["X" * width, "Z" + "I" * (width - 2) + "Z"]
observables = [SparsePauliOp(label).apply_layout(circuit.layout) for label in labels]
estimated = NumuEstimator(numu, seed=1).run([(circuit, observables)], precision=0.01).result()[0]
for label, value, error in zip(labels, estimated.data.evs, estimated.data.stds, strict=True):
    print(f"<{label}> = {value:.3f} +/- {error:.3f}")
