"""The MPDO beside Aer's density_matrix method at 12 qubits, and alone at 100.

python -m tests.benchmarks.mpdo
"""

import warnings

from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from qiskit_numu import NumuBackend
from tests.benchmarks import workloads
from tests.benchmarks.timing import describe_machine, median_seconds

DEPTH, CAP, THRESHOLD = 20, 128, 1e-8
CHANNELS = {
    "damping 0.28": workloads.amplitude_damping(0.28),
    "phase flip 0.08": workloads.phase_flip(0.08),
}


def timed(function):
    results = []
    return median_seconds(lambda _: results.append(function()), least=1), results[0]


def row(width, channel):
    circuit = workloads.brickwork(width, DEPTH, channel)
    z = SparsePauliOp.from_sparse_list([("Z", [width // 2], 1)], width)
    backend = NumuBackend(method="mpdo", max_bond_dimension=CAP, truncation_threshold=THRESHOLD)
    backend.run(workloads.brickwork(2, 1, channel)).result()
    seconds, result = timed(lambda: backend.run(circuit, observables=z).result())
    rank = result.get_entanglement().effective_rank[0, -1, width // 2 - 2 : width // 2 + 1].mean()
    cells = f"{seconds:.2f} | {rank:.1f} | {result.get_truncation().trace:.4f}"
    if width > 12:
        return f"{cells} | | "
    circuit.save_expectation_value(z, range(width))
    theirs, exact = timed(lambda: AerSimulator(method="density_matrix").run(circuit).result())
    error = abs(result.get_expectation_values().mean[0] - exact.data()["expectation_value"])
    return f"{cells} | {theirs:.1f} | {error:.0e}"


def main():
    warnings.filterwarnings("ignore", message=".*fidelity")
    print(describe_machine("qiskit-aer"), end="\n\n")
    print("| Qubits | Noise | MPDO (s) | χ_eff | Trace | Aer (s) | Difference in ⟨Z⟩ |")
    print("|--:|---|--:|--:|--:|--:|--:|")
    for width in (12, 100):
        for name, channel in CHANNELS.items():
            print(f"| {width} | {name} | {row(width, channel)} |", flush=True)


if __name__ == "__main__":
    main()
