"""What a gate costs at a binding cap, and what the split by products loses against the optimal one.

python -m tests.benchmarks.large_bonds [--qubits N] [speed | snapshots | loss | spectra] [CAP ...]

The unit is one complex product of two matrices of side 2 · cap, timed in the same run on one core.
"""

import argparse
import math
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from qiskit_numu import NumuBackend, amplitude_damping, brickwork_circuit, studies
from tests.benchmarks.timing import describe_machine
from tests.linalg.splitting import run_split, with_spectrum

# A threshold above 1e-5 asks for the optimal split, so these two differ in the split alone.
BY_PRODUCTS, OPTIMAL = 1e-5, 1.000001e-5


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def run(circuit, cap, **options):
    backend = NumuBackend(max_bond_dimension=cap, max_workers=1, seed_simulator=1, **options)
    return backend.run(circuit, shots=1).result()


def saturated_gates(qubits, cap):
    """The gates of two layers. One near an end counts by the volume of its Gram product."""
    bonds = [min(2 ** min(bond, qubits - bond), cap) for bond in range(qubits + 1)]
    sides = zip(bonds, bonds[2:], strict=False)
    return sum(left * right * min(left, right) for left, right in sides) / cap**3


def gate_cost(qubits, cap, **options):
    """Time the layers that follow saturation, as the difference of two runs."""
    first, pairs, repeats = 2 * round(math.log2(cap)), max(512 // cap, 1), 1 + (cap <= 128)
    circuits = [brickwork_circuit(qubits, first + 2 * extra, 1) for extra in (0, pairs)]
    factor = with_spectrum(np.random.default_rng(0), (2 * cap, 2 * cap), np.ones(2 * cap))
    run(circuits[0], 2, **options)
    units, times = [], ([], [])
    for circuit, taken in zip(circuits * repeats, times * repeats, strict=True):
        units += [seconds(lambda: factor @ factor) for _ in range(5)]
        taken.append(seconds(lambda circuit=circuit: run(circuit, cap, **options)))
    gate = (min(times[1]) - min(times[0])) / (pairs * saturated_gates(qubits, cap))
    return f"{1e3 * gate:.1f} ms a gate, {gate / np.median(units):.2f} products"


def speed(qubits, cap):
    return gate_cost(qubits, cap)


def snapshots(qubits, cap):
    return gate_cost(qubits, cap, snapshots="layers")


def loss(qubits, cap):
    """One noiseless circuit, and trajectories under damping, with both splits."""
    circuit = brickwork_circuit(qubits, 2 * round(math.log2(cap)) + 6, 1)
    ours, best = (
        -math.log(
            run(circuit, cap, truncation_threshold=t).results[0].metadata["fidelity_estimate"]
        )
        for t in (BY_PRODUCTS, OPTIMAL)
    )
    lines = [f"−log F {ours:.4f} against {best:.4f} ({ours / best - 1:+.1%})"]
    ours, best = (
        studies.sweep(
            lambda seed: brickwork_circuit(qubits, 24, seed),
            amplitude_damping,
            0.15,
            caps=cap,
            circuits=6,
            seed=1,
            max_workers=1,
            truncation_threshold=threshold,
        ).point()
        for threshold in (BY_PRODUCTS, OPTIMAL)
    )
    for quantity in ("effective_rank", "entropy"):
        values = (point.average(quantity, (16, 24)) for point in (ours, best))
        lines.append("{} {} against {}".format(quantity, *values))
    return "; ".join(lines)


def spectra(_, cap):
    """The weight dropped from single matrices, over the least possible."""
    index, lines = np.arange(2 * cap), []
    for name, values in {
        "flat": np.ones(2 * cap),
        "linear": 2.0 * cap - index,
        "clustered": 0.5 ** (index // (cap // 3)),
        "geometric": 1e-6 ** (index / len(index)),
        "below the cap": 1.0 * (index < cap // 2),
    }.items():
        matrix = with_spectrum(np.random.default_rng(0), (2 * cap, 2 * cap), values)
        isometry, _, dropped = run_split(matrix, 1e-12, cap)
        least = np.sum(values[cap:] ** 2) / np.sum(values**2)
        lines.append(f"{name}: " + (f"{dropped / least:.3f}" if least else f"rank {len(isometry)}"))
    return "; ".join(lines)


def main():
    parts = {part.__name__: part for part in (speed, snapshots, loss, spectra)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="speed")
    parser.add_argument("caps", nargs="*", type=int, default=[128, 256, 512])
    parser.add_argument("--qubits", type=int, default=40)
    chosen = parser.parse_args()
    warnings.filterwarnings("ignore", message=".*fidelity")
    print(describe_machine())
    with threadpool_limits(1):
        for cap in chosen.caps:
            print(f"Cap {cap}: {parts[chosen.part](chosen.qubits, cap)}", flush=True)


if __name__ == "__main__":
    main()
