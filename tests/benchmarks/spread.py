"""How well `automatic` chooses: python -m tests.benchmarks.spread [seed] [first job] [last job]

Each job of a seeded spread is timed under `automatic`, under each method by name, and on
`AerSimulator()`. A rival is stopped once it is clearly slower. Values have a precision of 0.01,
for which Aer gets its default of 1,024 shots.
"""

import logging
import math
import multiprocessing
import sys
import time
import warnings

import numpy as np
from mqt.bench import BenchmarkLevel, get_benchmark
from qiskit import transpile
from qiskit.circuit import library
from qiskit.providers import JobTimeoutError
from qiskit.quantum_info import SparsePauliOp, random_clifford
from qiskit_aer import AerSimulator, noise

from qiskit_numu import NumuBackend, NumuEstimator
from qiskit_numu.methods.registry import METHODS
from tests.benchmarks.real_jobs import RealJob, mean_z, on_gate

_MQT = {
    "ghz": (2, 12, 60, 150),
    "wstate": (5, 16, 80),
    "graphstate": (8, 24, 100),
    "dj": (6, 18, 70),
    "bv": (10, 40),
    "qft": (4, 11, 16),
    "qftentangled": (7, 13),
    "qpeexact": (6, 12),
    "qpeinexact": (9, 14),
    "ae": (5, 10),
    "grover": (4, 6),
    "qwalk": (4,),
    "qaoa": (6, 12),
    "qnn": (8, 40),
    "vqe_real_amp": (3, 14, 50),
    "vqe_two_local": (7, 11),
    "cdkm_ripple_carry_adder": (8, 30),
    "draper_qft_adder": (10,),
    "randomcircuit": (5, 10),
}
_LIBRARY = {
    "efficient_su2": (lambda n: library.efficient_su2(n, reps=2), (4, 15, 120)),
    "deep_su2": (lambda n: library.efficient_su2(n, reps=25), (6, 11)),
    "zz_feature_map": (lambda n: library.zz_feature_map(n, entanglement="linear"), (9, 64)),
    "excitation": (lambda n: library.excitation_preserving(n, "iswap", "linear", 2), (10, 36)),
    "pauli_two_design": (lambda n: library.pauli_two_design(n, reps=6, seed=1), (13, 44)),
    "iqp": (lambda n: library.random_iqp(n, seed=1), (7, 15)),
    "volume": (lambda n: library.quantum_volume(n, seed=7), (5, 10, 14)),
    "clifford": (lambda n: random_clifford(n, seed=1).to_circuit(), (6, 12)),
}


def _circuits():
    for name, widths in _MQT.items():
        for width in widths:
            yield f"{name} {width}", lambda a=name, n=width: get_benchmark(a, BenchmarkLevel.ALG, n)
    for name, (build, widths) in _LIBRARY.items():
        for width in widths:
            yield f"{name} {width}", lambda f=build, n=width: f(n)


def job_of(number, build):
    """Counts or values, no, weak or strong noise, and its kind are drawn for each job."""
    rng = np.random.default_rng(number)
    circuit = build().remove_final_measurements(inplace=False)
    circuit.assign_parameters(rng.uniform(0, np.pi, circuit.num_parameters), inplace=True)
    circuit = transpile(circuit, basis_gates=["rz", "sx", "x", "cx"], optimization_level=1)
    rate, width = rng.choice([0, 0.002, 0.002, 0.03, 0.03]), circuit.num_qubits
    decay = noise.amplitude_damping_error(rate)
    error = decay.tensor(decay) if rng.random() < 0.5 else noise.depolarizing_error(rate, 2)
    model = on_gate(error, "cx") if rate else None
    if rng.random() < 0.55:
        return RealJob(circuit.measure_all(inplace=False), model, int(rng.choice([200, 2000])))
    observable = mean_z(width, [[q, q + 1] for q in range(width - 1)])
    if rng.random() < 0.5:
        observable = SparsePauliOp.from_sparse_list([("XZ", [0, width // 2], 1)], width)
    return RealJob(circuit, model, observable=observable, precision=0.01)


def ours(job, method, limit):
    """The shortest of several times, and the method that ran."""
    backend = NumuBackend(method=method, noise_model=job.noise_model, entanglement_samples=0)
    times = []
    while len(times) < 2 or (sum(times) < 0.06 and len(times) < 9):
        start = time.perf_counter()
        try:
            if job.observable is None:
                running = backend.run(job.circuit, shots=job.shots, seed_simulator=1)
                metadata = running.result(limit).results[0].metadata
            else:
                pubs = [(job.circuit, job.observable, None, job.precision)]
                running = NumuEstimator(backend, seed=1).run(pubs)
                metadata = running.result(limit)[0].metadata["simulator_metadata"][0]
        except JobTimeoutError:
            running.cancel()
            time.sleep(0.06)  # for its workers to stop
            return math.inf, None
        except (ValueError, MemoryError):
            return math.inf, None
        times.append(time.perf_counter() - start)
    return min(times), metadata["method"]


def _aer(job, pipe):
    circuit, shots = job.circuit.copy(), job.shots
    if job.observable is not None:
        circuit.save_expectation_value(job.observable, circuit.qubits)
        shots = 1024 if job.noise_model else 1
    simulator = AerSimulator(noise_model=job.noise_model)
    for _ in range(3):
        start = time.perf_counter()
        result = simulator.run(circuit, shots=shots).result()
        seconds = time.perf_counter() - start
        # If a state only just fits, Aer may run no shot, and still report success.
        pipe.send(seconds if result.success and result.data(0) else math.inf)


def aer(job, limit):
    """In a process of its own, since Aer cannot be stopped."""
    context, times = multiprocessing.get_context("fork"), []
    here, there = context.Pipe()
    process = context.Process(target=_aer, args=(job, there))
    process.start()
    while len(times) < 3 and here.poll(limit + 0.15):
        times.append(here.recv())
    process.kill()
    process.join()
    return min(times, default=math.inf)


def main(seed=0, first=0, last=None):
    warnings.simplefilter("ignore")
    logging.disable()  # Aer logs each job that it refuses
    print("| Job | Asks for | Takes | ms | Best method | Over it | Over Aer |\n" + "|---" * 7 + "|")
    ratios = []
    for number, (name, build) in list(enumerate(_circuits()))[first:last]:
        job = job_of(1000 * seed + number, build)
        seconds, taken = ours(job, "automatic", 30.0)
        limit = min(seconds, 30.0) + 0.01
        times = {method: ours(job, method, limit)[0] for method in METHODS}
        seconds = min(seconds, ours(job, "automatic", 30.0)[0]) if seconds < 0.1 else seconds
        times[taken] = min(seconds, times.get(taken, seconds))
        best = min(times, key=times.get)
        ratios.append((seconds / times[best], seconds / aer(job, limit)))
        cells = f"{number} {name}", "counts" if job.observable is None else "values", taken
        figures = f"{1e3 * seconds:.1f} | {best} | {ratios[-1][0]:.1f} | {ratios[-1][1]:.2f}"
        print("| {} | {} | {} |".format(*cells), figures, "|", flush=True)
    over_best, over_aer = np.array(ratios).T
    print(
        f"\n{len(ratios)} jobs: within twice the best method on {np.mean(over_best <= 2):.0%}, and "
        f"{over_best.max():.1f} times at worst; slower than Aer on {np.sum(over_aer > 1)}."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
