"""Random jobs for every method, of the sizes and shapes that strain a kernel's working memory.

    QISKIT_NUMU_CHECK_BOUNDS=1 python -m tests.fuzzing --minutes 30 --first-seed 1000

A job passes if it gives finite results, is refused with a reason, or is still running when its time
is up. With bounds checked, any access outside an array fails it.
"""

import argparse
import itertools
import time
import traceback
import warnings
from collections import Counter

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit.library import DiagonalGate, PauliEvolutionGate
from qiskit.quantum_info import (
    Kraus,
    SparseObservable,
    SparsePauliOp,
    random_quantum_channel,
    random_unitary,
)

from qiskit_numu import NumuBackend, amplitude_damping, depolarizing, phase_flip

WIDEST = {
    "trajectory": 100,
    "mpdo": 60,
    "heisenberg": 100,
    "statevector": 22,
    "density_matrix": 11,
    "stabilizer": 100,
}
CAPS = (None, None, 1, 2, 3, 7, 16, 24, 47, 64, 100, 130, 200, 256, 400)
THRESHOLDS = (None, None, 0.0, 1e-20, 1e-13, 1e-8, 1e-5, 1e-3)
UNRAVELINGS = ("auto", "naive", "rotated", "numu", "projective", "geo", "lookahead")


def random_graph(width, rng):
    """A line, a grid, a few hubs joined to all, or a random graph from sparse to complete."""
    shape = rng.choice(["line", "grid", "hubs", "sparse", "dense"])
    pairs = list(itertools.combinations(range(width), 2))
    if shape == "grid" and width >= 6:
        rows = int(rng.integers(2, width**0.5 + 1))
        return list(rustworkx.generators.grid_graph(rows, width // rows).edge_list())
    if shape == "hubs":
        hubs = rng.integers(1, 4)
        return [pair for pair in pairs if pair[0] < hubs]
    if shape in ("sparse", "dense"):
        degree = rng.uniform(2, 6) if shape == "sparse" else rng.uniform(6, 30)
        return [pair for pair in pairs if rng.random() < degree / width] or pairs[:1]
    return list(itertools.pairwise(range(width)))


def _add_wide_gate(circuit, rng):
    kind = rng.choice(["matrix", "mcx", "evolution", "diagonal"])
    most = min({"matrix": 6, "diagonal": 8}.get(kind, 40), circuit.num_qubits)
    qubits = rng.permutation(circuit.num_qubits)[: rng.integers(2, most + 1)].tolist()
    if kind == "matrix":
        circuit.unitary(random_unitary(2 ** len(qubits), seed=rng), qubits)
    elif kind == "mcx":
        circuit.mcx(qubits[1:], qubits[0])
    elif kind == "evolution":
        string = SparsePauliOp("".join(rng.choice(list("XYZ"), len(qubits))))
        circuit.append(PauliEvolutionGate(string, rng.normal()), qubits)
    else:
        circuit.append(DiagonalGate(np.exp(1j * rng.normal(size=2 ** len(qubits)))), qubits)


def _channel(rng, is_clifford):
    rate = rng.choice([0.001, 0.02, 0.3])
    channels = [depolarizing(rate), phase_flip(rate), depolarizing(rate, 2)]
    channels.append(amplitude_damping(rate))
    if not is_clifford:
        size = 2 ** int(rng.integers(1, 4))
        generic = random_quantum_channel(size, rank=int(rng.integers(2, 6)), seed=rng)
        channels += [amplitude_damping(rate), Kraus(generic)]
    return channels[rng.integers(len(channels))].to_instruction()


def random_circuit(method, rng):
    """Layers of gates on a random graph, with noise, wide gates and feed-forward among them."""
    width, is_clifford = int(rng.integers(3, WIDEST[method] + 1)), method == "stabilizer"
    width = min(width, int(rng.choice([14, 30, 100])))
    edges, circuit = random_graph(width, rng), QuantumCircuit(width, width)
    style = "cx" if is_clifford else rng.choice(["rzz", "cx", "haar"])
    angle, channel = rng.choice([0.05, 0.4, 1.3]), _channel(rng, is_clifford)
    has_noise, has_wide, is_dynamic = rng.random(3) < (0.6, 0.3 * (not is_clifford), 0.25)
    for _ in range(int(rng.choice([1, 1, 2, 3, 8, 16 if len(edges) < width else 2]))):
        for qubit in range(width):
            angles = np.pi / 2 * rng.integers(4, size=3) if is_clifford else rng.normal(size=3)
            circuit.u(*angles, qubit)
        for k in rng.permutation(len(edges)):
            if style == "haar":
                circuit.unitary(random_unitary(4, seed=rng), edges[k])
            else:
                circuit.rzz(angle, *edges[k]) if style == "rzz" else circuit.cx(*edges[k])
        for _ in range(width // 2 * has_noise):
            circuit.append(channel, rng.permutation(width)[: channel.num_qubits].tolist())
        if has_wide:
            _add_wide_gate(circuit, rng)
        measured, other = rng.permutation(width)[:2].tolist()
        if is_dynamic:
            circuit.measure(measured, measured)
            circuit.reset(measured)
        if is_dynamic and method != "heisenberg":
            with circuit.if_test((measured, 1)):
                circuit.cx(other, measured)
        circuit.barrier()
    return circuit


def random_observable(width, rng):
    """One term or many, on one qubit or on all, with or without projectors."""
    terms, alphabet = [], list(rng.choice(["Z", "XYZ", "01+rZ"]))
    for _ in range(int(rng.choice([1, 1, 3, 20]))):
        qubits = rng.permutation(width)[: rng.choice([1, 2, 2, 5, width])].tolist()
        terms.append(("".join(rng.choice(alphabet, len(qubits))), qubits, rng.normal()))
    return SparseObservable.from_sparse_list(terms, width)


def random_job(seed):
    """A circuit, and the options to run it with. The methods take turns."""
    rng, method = np.random.default_rng(seed), list(WIDEST)[seed % len(WIDEST)]
    circuit = random_circuit(method, rng)

    def any_of(choices):
        return choices[rng.integers(len(choices))]

    options = {"method": method, "shots": any_of([1, 3, 40, 600]), "max_memory_mb": 3000}
    if method == "heisenberg" or rng.random() < 0.5:
        options["observables"] = random_observable(circuit.num_qubits, rng)
    if method != "heisenberg" and ("observables" not in options or rng.random() < 0.3):
        circuit.measure(circuit.qubits, circuit.clbits)
    if method in ("trajectory", "mpdo", "heisenberg"):
        options["max_bond_dimension"] = any_of(CAPS)
        options["truncation_threshold"] = any_of(THRESHOLDS)
        options["target_error"] = any_of([1e-2, 1e-4, 1e-9])
        options["qubit_order"] = any_of(["auto", "auto", "fixed"])
    if method in ("trajectory", "statevector"):
        options["unraveling"] = any_of(UNRAVELINGS if method == "trajectory" else UNRAVELINGS[:5])
    if method in ("statevector", "density_matrix"):
        options["precision"] = any_of(["double", "single"])
    if method != "stabilizer":
        options["entanglement_samples"] = any_of([0, 0, 2])
        options["snapshots"] = any_of(["final", "final", "layers"])
    return circuit, options | {"seed_simulator": seed}


def run_job(seed, seconds, max_workers=None):
    """Return "finished", "refused" or "stopped", or raise what went wrong."""
    circuit, options = random_job(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            job = NumuBackend().run(circuit, max_workers=max_workers, **options)
            result = job.result(timeout=seconds)
        except TimeoutError:
            job.cancel()
            return "stopped"
        except (ValueError, MemoryError, RuntimeError) as error:
            if not any(name in str(error) for name in ("method=", "max_bond_dimension", "max_mem")):
                raise
            return "refused"
    if "observables" in options:
        assert np.isfinite(result.get_expectation_values().mean).all()
    else:
        assert sum(result.get_counts().values()) == options["shots"]
    return "finished"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=30.0)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seconds-each", type=float, default=4.0)
    parser.add_argument("--max-workers", type=int)
    parser.add_argument("--method", choices=list(WIDEST))
    arguments = parser.parse_args()
    deadline, endings = time.monotonic() + 60 * arguments.minutes, Counter()
    for seed in itertools.count(arguments.first_seed):
        method = list(WIDEST)[seed % len(WIDEST)]
        if time.monotonic() > deadline:
            break
        if arguments.method not in (None, method):
            continue
        try:
            endings[method, run_job(seed, arguments.seconds_each, arguments.max_workers)] += 1
        except Exception:
            endings[method, "FAILED"] += 1
            print(f"Seed {seed} failed:", traceback.format_exc(limit=-2), flush=True)
    for (method, ending), count in sorted(endings.items()):
        print(f"{method:<16}{ending:<10}{count:>6}")
    return any(ending == "FAILED" for _, ending in endings)


if __name__ == "__main__":
    raise SystemExit(main())
