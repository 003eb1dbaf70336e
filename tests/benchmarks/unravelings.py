"""All unravelings side by side, as Markdown: `python -m tests.benchmarks.unravelings`.

Each row runs new random circuits on one worker until its time is used up, and a circuit counts as
one sample of every column. The time to an error bar is the time per trajectory, times the
variance between the trajectories of a circuit, over the square of that error bar.
"""

import argparse
import itertools
import math
import time
import warnings

import numpy as np
from qiskit.quantum_info import SparsePauliOp, random_density_matrix

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    amplitude_damping,
    brickwork_circuit,
    depolarizing,
    phase_flip,
)
from qiskit_numu.jit.kernels import entry
from qiskit_numu.unravelings.interface import NAMES
from qiskit_numu.unravelings.mixer import AnyMachine, Mixer
from qiskit_numu.unravelings.numu import mix_numu
from tests.benchmarks.timing import describe_machine

CHANNELS = {
    "damping 0.28": amplitude_damping(0.28),
    "damping 0.24": amplitude_damping(0.24),
    "phase flip 0.08": phase_flip(0.08),
    "depolarizing 0.12": depolarizing(0.12),
}
WIDTH, DEPTH, CAP, THRESHOLD = 20, 20, 128, 1e-7
CENTRE = range(WIDTH // 4, 3 * WIDTH // 4 - 1)  # bonds, and the qubits to their left
SATURATED = slice(DEPTH // 2, None)
TRAJECTORIES, LEAST_CIRCUITS, ERROR_BAR = 3, 3, 0.01
OBSERVABLES = [
    SparsePauliOp.from_sparse_list([("Z" * size, range(q, q + size), 1)], WIDTH)
    for size in (1, 2)
    for q in CENTRE
]
COLUMNS = ["Entropy", "χ_eff", "Bond", "ms per trajectory", "s to ⟨Z⟩", "s to ⟨ZZ⟩"]


def backend_for(channel, unraveling, **options):
    """A backend whose kernels are loaded."""
    model = KrausNoiseModel()
    model.add_layer_noise(channel)
    options = {"max_bond_dimension": CAP, "truncation_threshold": THRESHOLD, **options}
    backend = NumuBackend(
        noise_model=model, unraveling=unraveling, max_workers=1, progress=False, **options
    )
    backend.run(brickwork_circuit(4, 2, seed=0), shots=1).result()
    return backend


def timed(backend, circuit, **options):
    start = time.perf_counter()
    result = backend.run(circuit, shots=TRAJECTORIES, **options).result()
    return result, (time.perf_counter() - start) / TRAJECTORIES


def sample(backend, seed):
    """One circuit's columns, and whether it met the cap. Snapshots are kept out of the timing."""
    circuit = brickwork_circuit(WIDTH, DEPTH, seed=seed)
    result, seconds = timed(
        backend, circuit, seed_simulator=seed, observables=OBSERVABLES, entanglement_samples=0
    )
    variances = TRAJECTORIES * (result.get_expectation_values().stderr.reshape(2, -1) ** 2).mean(1)
    record = timed(backend, circuit, seed_simulator=seed, snapshots="layers")[0].get_entanglement()
    fields = record.entropy, record.effective_rank, record.bond_dimension
    means = [field[:, SATURATED, CENTRE].mean() for field in fields]
    is_capped = record.bond_dimension[:, SATURATED, CENTRE] == CAP
    return [*means, 1e3 * seconds, *(seconds * variances / ERROR_BAR**2), is_capped.mean()]


def with_error(samples):
    mean, error = np.mean(samples), np.std(samples, ddof=1) / math.sqrt(len(samples))
    digits = max(0, -math.floor(math.log10(error / 2))) if error else 0
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def row(channel, unraveling, seconds):
    backend, samples = backend_for(channel, unraveling), []
    backend.run(brickwork_circuit(WIDTH, DEPTH, seed=0), shots=1).result()  # what auto may load
    deadline = time.perf_counter() + seconds
    for seed in itertools.count():
        if len(samples) >= LEAST_CIRCUITS and time.perf_counter() > deadline:
            break
        samples.append(sample(backend, seed))
    *columns, capped = np.transpose(samples)
    name = f"`{unraveling}`" + (" †" if capped.mean() > 0.05 else "")
    return [name, *map(with_error, columns), str(len(samples))]


def mixing_seconds(kraus, calls=2000):
    """One choice of NUMU's. This includes the call from Python, so it is an upper bound."""
    rule = entry(mix_numu, Mixer.numba_type(), AnyMachine.numba_type()).call
    mixers = [Mixer(dim=2, count=2, scratch=np.zeros(16, complex)) for _ in range(calls)]
    for seed, mixer in enumerate(mixers):
        mixer.operators, mixer.mixing = np.array(kraus.data), np.eye(2, dtype=complex)
        mixer.rho = np.ascontiguousarray(random_density_matrix(2, seed=seed).data)
    addresses = [mixer.address for mixer in mixers]
    start = time.perf_counter()
    for address in addresses:
        rule(address, None)
    return (time.perf_counter() - start) / calls


def numu_share():
    channel = CHANNELS["damping 0.28"]
    backend = backend_for(channel, "numu", max_bond_dimension=64, truncation_threshold=1e-12)
    circuit = brickwork_circuit(WIDTH, DEPTH, seed=0)
    seconds = timed(backend, circuit, seed_simulator=0)[1]  # its record keeps every gate needed
    choice = mixing_seconds(channel)
    return (
        f"NUMU's choice of a mixing takes at most {1e6 * choice:.1f} µs, which is "
        f"{WIDTH * DEPTH * choice / seconds:.2%} of a run at cap 64."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3.5, help="to spend on each row")
    seconds = parser.parse_args().seconds
    warnings.filterwarnings("ignore", message=".*max_bond_dimension")  # † says it instead
    print(
        f"{WIDTH} qubits, {DEPTH} layers, threshold {THRESHOLD:g}, cap {CAP}, {TRAJECTORIES} "
        f"trajectories per circuit. Entanglement is the mean over the last {DEPTH // 2} layers and "
        f"the {len(CENTRE)} central bonds. Error bar ±{ERROR_BAR}.\n"
    )
    header = ["Noise", "Unraveling", *COLUMNS, "Circuits"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for label, channel in CHANNELS.items():
        for unraveling in ("numu", "lookahead") if label == "damping 0.24" else NAMES:
            print(
                f"| {label} | " + " | ".join(row(channel, unraveling, seconds)) + " |", flush=True
            )
    print("\n† The cap binds, so the entanglement and the times are lower bounds.\n")
    print(f"{numu_share()}\n\n{describe_machine()}")


if __name__ == "__main__":
    main()
