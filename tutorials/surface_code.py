# %% [markdown]
# # A surface code under amplitude damping
#
# Stabilizer simulators cannot run amplitude damping, so studies of error correction often replace
# it with its Pauli twirl. We run a surface code of distance 3 under both, decode it with
# [PyMatching](https://github.com/oscarhiggott/PyMatching), and see what the twirl hides. Then we do
# the same for a coherent error.
#
# Install, in a clone: `pip install ".[clifft,plot]" pymatching`.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pymatching
import stim
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import Kraus, Pauli

from qiskit_numu import KrausNoiseModel, NumuBackend, amplitude_damping, bit_flip

# %% [markdown]
# ## The noise
#
# Damping takes $|1\rangle$ to $|0\rangle$ with probability $p$, and leaves $|0\rangle$ alone. Its
# twirl flips both alike. It applies $X$, $Y$ and $Z$ with the probabilities
#
# $$
# p_X = p_Y = \frac{p}{4}, \qquad p_Z = \frac{(1 - \sqrt{1 - p})^2}{4}
# $$

# %%
p = 0.04
xyz = [p / 4, p / 4, (1 - np.sqrt(1 - p)) ** 2 / 4]
weights = dict(zip("IXYZ", [1 - sum(xyz), *xyz], strict=True))
twirl = Kraus([np.sqrt(weight) * Pauli(name).to_matrix() for name, weight in weights.items()])

# %% [markdown]
# ## The circuit
#
# Stim writes a memory experiment of three rounds on 17 qubits, which we copy to Qiskit. In each
# round all qubits wait for the readout, at an `id` gate, and that is the only noise. The decoder
# gets Stim's circuit with the twirl in those places.
#
# The four $Z$ checks normally read 0. Flipping two data qubits at the start makes them all read 1.
# That stores the same logical state, in a code that differs only by the signs of its checks.


# %%
def memory(flipped: list[int]) -> tuple[QuantumCircuit, stim.Circuit]:
    source = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=3)
    site = {qubit: k for k, qubit in enumerate(sorted(source.get_final_qubit_coordinates()))}
    circuit, model = QuantumCircuit(len(site), source.num_measurements), stim.Circuit()
    for line in source.flattened():
        qubits = [site[each.value] for each in line.targets_copy() if each.is_qubit_target]
        if line.name == "H":
            circuit.h(qubits)
        elif line.name == "CX":
            circuit.cx(qubits[::2], qubits[1::2])
        elif line.name == "MR":  # measure the checks, and reset their qubits
            circuit.id(circuit.qubits)
            model.append("PAULI_CHANNEL_1", list(site), xyz)
        if line.name in ("M", "MR"):
            first = model.num_measurements
            circuit.measure(qubits, range(first, first + len(qubits)))
        if line.name == "MR":
            circuit.reset(qubits)
        model.append(line)
        if line.name == "R" and flipped:  # just after the qubits are prepared
            circuit.x([site[qubit] for qubit in flipped])
            model.append("X", flipped)
    return circuit, model


codes = {"Z checks read 0": memory([]), "Z checks read 1": memory([8, 12])}

# %% [markdown]
# ## Sampling and decoding
#
# The twirl runs on `method="stabilizer"`, and damping on trajectories. A detector compares a check
# with what it should read, and fires if they differ. The decoder sees only the detectors, and a
# shot fails if it then guesses the logical qubit wrongly.


# %%
def run(circuit, model, channel, **options) -> dict[str, tuple[float, float]]:
    noise = KrausNoiseModel()
    noise.add_gate_noise(channel, "id")
    result = NumuBackend(noise_model=noise).run(circuit, memory=True, **options).result()
    bits = np.array([list(shot[::-1]) for shot in result.get_memory()]) == "1"

    converter = model.compile_m2d_converter()
    fired, flips = converter.convert(measurements=bits, separate_observables=True)
    errors = model.detector_error_model(decompose_errors=True)
    failed = pymatching.Matching.from_detector_error_model(errors).decode_batch(fired) != flips
    shots = {"detectors that fire": fired.mean(axis=1), "shots that fail": failed[:, 0]}
    return {name: (x.mean(), x.std(ddof=1) / np.sqrt(len(x))) for name, x in shots.items()}


rates = {}  # [noise, code][quantity] is a mean and its standard error
for seed, (code, circuits) in enumerate(codes.items()):
    rates["twirl", code] = run(
        *circuits, twirl, method="stabilizer", shots=200_000, seed_simulator=seed
    )
    rates["damping", code] = run(
        *circuits, amplitude_damping(p), shots=150_000, entanglement_samples=0, seed_simulator=seed
    )

for (noise, code), found in sorted(rates.items()):
    columns = [f"{name} {mean:6.2%} +/- {error:.2%}" for name, (mean, error) in found.items()]
    print(f"{noise:8} {code}:", *columns, sep="  ")

# %% [markdown]
# ## What the twirl hides
#
# Under the twirl the two codes are the same. Under damping they are not, because a check that reads
# 1 can decay before it is read, and one that reads 0 cannot. So the twirl predicts too many
# detections for the first code, and too few for the second.


# %%
def plot(quantity: str) -> None:
    figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
    for noise, shift, colour in [("twirl", -0.2, "0.7"), ("damping", 0.2, "C3")]:
        mean, error = 100 * np.transpose([rates[noise, code][quantity] for code in codes])
        ax.bar(np.arange(2) + shift, mean, 0.4, yerr=error, capsize=4, color=colour, label=noise)
    ax.set_xticks(range(2), list(codes))
    ax.set_ylabel(f"{quantity} (%)")
    figure.legend(loc="outside upper center", ncols=2)
    plt.show()


plot("detectors that fire")

# %% [markdown]
# After decoding, the gap is smaller. For the usual code, these shots do not tell the twirl's rate
# of failure from the true one. For the other code it is too low, by roughly a tenth. The error bars
# are one standard error. All this holds for one distance, one rate and a decoder that assumes the
# twirl; it says nothing about larger codes.

# %%
plot("shots that fail")

# %% [markdown]
# ## A coherent error
#
# Now each waiting qubit turns a little about $X$. The twirl of that is a bit flip, and we choose
# the angle so that it flips as often as the twirl above. `method="automatic"` picks an exact method
# for each. With the extra `clifft`, [`near_clifford`](../docs/stabilizer.md) takes the rotations.

# %%
flip = xyz[0] + xyz[1]
channels = {"bit flip": bit_flip(flip), "rotation": Kraus(RXGate(2 * np.arcsin(np.sqrt(flip))))}
failures = {}
for name, channel in channels.items():
    found = run(
        *codes["Z checks read 0"], channel, method="automatic", shots=100_000, seed_simulator=2
    )
    failures[name] = mean, error = found["shots that fail"]
    print(f"{name}: {mean:.2%} +/- {error:.2%} of shots fail")

# %% [markdown]
# The rotations make over a tenth more shots fail than their twirl does. Errors that the checks
# cannot tell apart add up as amplitudes, where the twirl adds probabilities.
