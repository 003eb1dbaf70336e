"""Time and peak memory at ten times the qubits, the depth and the shots. Linux and macOS only.

python -m tests.benchmarks.scaling
"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

from qiskit_numu import KrausNoiseModel, NumuBackend, amplitude_damping, brickwork_circuit
from tests.benchmarks.timing import describe_machine, median_seconds, peak_megabytes

SIZES = [(100, 40, 2), (1000, 40, 2), (100, 400, 2), (100, 40, 20)]


def measure(width, depth, shots):
    warnings.filterwarnings("ignore", message=".*fidelity")
    noise = KrausNoiseModel()
    noise.add_layer_noise(amplitude_damping(0.1))
    backend = NumuBackend(noise_model=noise, unraveling="numu", max_bond_dimension=32)
    backend.run(brickwork_circuit(4, 2, seed=0)).result()
    circuit = brickwork_circuit(width, depth, seed=0).measure_all(inplace=False)
    seconds = median_seconds(lambda k: backend.run(circuit, shots=shots).result(), least=1)
    return seconds, peak_megabytes()


def main():
    print(describe_machine(), end="\n\n")
    print("| Qubits | Layers | Shots | Time (s) | Peak memory of the process (MB) |")
    print("|--:|--:|--:|--:|--:|")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for size in SIZES:
            seconds, megabytes = pool.submit(measure, *size).result()
            print(f"| {' | '.join(map(str, size))} | {seconds:.2f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
