"""Where an unraveling pays: the time that each method takes to find one ⟨Z⟩ to ±0.01, on one core.

python -m tests.benchmarks.where_it_pays [PICTURE]

Trajectories run for a few seconds, and their time is scaled by the square of the error reached.
"""

import contextlib
import math
import sys
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, random_unitary

from qiskit_numu import KrausNoiseModel, NumuBackend, amplitude_damping, brickwork_circuit

ERROR, SECONDS, FEWEST = 0.01, 3.0, 16
RATES = (0.1, 0.2, 0.28, 0.35)
UNRAVELINGS, OTHERS = ("naive", "rotated", "numu", "lookahead"), ("mpdo", "heisenberg")


def grid(depth, feed_forwards):
    """Random gates on a 4 × 10 grid. In mid-circuit, some outcomes decide on a neighbour's flip."""
    rng, circuit, sites = np.random.default_rng(1), QuantumCircuit(40), np.arange(40).reshape(10, 4)
    circuit.add_register(bits := ClassicalRegister(feed_forwards))
    for layer in range(depth):
        lines = sites if layer % 4 < 2 else sites.T
        for line in lines.tolist():
            for pair in zip(line[layer % 2 :: 2], line[layer % 2 + 1 :: 2], strict=False):
                circuit.unitary(random_unitary(4, seed=rng), pair)
        for k, bit in enumerate(bits if layer == depth // 2 else ()):
            circuit.measure(5 + 2 * k, bit)
            with circuit.if_test((bit, 1)):
                circuit.x(4 + 2 * k)
        circuit.barrier()
    return circuit


CIRCUITS = {
    "line of 100, 10 layers": lambda: brickwork_circuit(100, 10, seed=1),
    "line of 40, 30 layers": lambda: brickwork_circuit(40, 30, seed=1),
    "4 × 10 grid, 8 layers": lambda: grid(8, 0),
    "the grid, 15 feed-forwards": lambda: grid(8, 15),
}


def seconds_to_error(circuit, rate, way):
    """Infinite if the way is refused, or gives too little within the time."""
    noise, width = KrausNoiseModel(), circuit.num_qubits
    noise.add_layer_noise(amplitude_damping(rate))
    z = SparsePauliOp.from_sparse_list([("Z", [width // 2 - 1], 1)], width)
    options = {"unraveling": way, "truncation_threshold": 1e-6}
    if way in OTHERS:
        options = {"method": way, "max_bond_dimension": "auto", "target_error": ERROR}
    backend = NumuBackend(noise_model=noise, entanglement_samples=0, max_workers=1, **options)
    start = time.perf_counter()
    try:
        job = backend.run(circuit, observables=z, shots=400, seed_simulator=1, progress=False)
    except ValueError:
        return math.inf
    with contextlib.suppress(TimeoutError):
        job.result(SECONDS)
    seconds, result = time.perf_counter() - start, job.partial_result()
    job.cancel()
    if not (result.success or result.results[0].metadata["trajectories"] >= FEWEST):
        return math.inf
    error = result.get_expectation_values().stderr[0]
    return seconds * (error / ERROR) ** 2 if error else seconds


def draw(table, path):
    figure, axes = plt.subplots(1, len(table), figsize=(11, 3), sharey=True, layout="constrained")
    for panel, (name, rows) in zip(axes, table.items(), strict=True):
        for way, times in zip(UNRAVELINGS + OTHERS, np.transpose(rows), strict=True):
            panel.semilogy(RATES, times, "s--" if way in OTHERS else "o-", label=way)
        panel.set(title=name, xlabel="damping")
    axes[0].set_ylabel("seconds to ±0.01")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right")
    figure.savefig(path, dpi=90)


def main():
    warnings.simplefilter("ignore")
    ways, table = UNRAVELINGS + OTHERS, {}
    for way in ways:  # load the kernels
        seconds_to_error(brickwork_circuit(16, 10, seed=1), 0.2, way)
    print("circuit", "damping", *ways, sep=" | ")
    for name, make in CIRCUITS.items():
        for rate in RATES:
            times = [seconds_to_error(make(), rate, way) for way in ways]
            table.setdefault(name, []).append(times)
            print(name, rate, *(f"{each:.2g}" for each in times), sep=" | ", flush=True)
    if sys.argv[1:]:
        draw(table, sys.argv[1])


if __name__ == "__main__":
    main()
