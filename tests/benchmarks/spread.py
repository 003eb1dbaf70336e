"""How well the planner chooses and forecasts.

Each job is timed on one core under `automatic`, and under each method by name, which is stopped
once it is clearly no quicker. The sets of jobs are `library` (MQT Bench and Qiskit's circuits, with
drawn noise and tasks), `families` (`job_families.py`) and `named` (real and device jobs).
"""

import argparse
import logging
import math
import time
import warnings

import numpy as np
from qiskit import transpile
from qiskit.circuit import library
from qiskit.providers import JobTimeoutError
from qiskit.quantum_info import SparsePauliOp, random_clifford
from qiskit_aer import noise

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler
from qiskit_numu.methods.registry import METHODS
from tests.benchmarks import device_jobs, real_jobs
from tests.benchmarks.job_families import family_job
from tests.benchmarks.real_jobs import RealJob, mean_z, on_gate

NEGLIGIBLE = 0.3  # seconds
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
    from mqt.bench import BenchmarkLevel, get_benchmark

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


def jobs_of(kind, seed):
    """Pairs of a name and a job. `calibrate` has used the families' seeds below 1,000."""
    if kind == "library":
        for number, (name, build) in enumerate(_circuits()):
            yield name, job_of(1000 * seed + number, build)
    elif kind == "families":
        yield from map(family_job, range(1000 * seed, 1000 * seed + 64))
    else:
        for make in real_jobs.VALUES + real_jobs.COUNTS + device_jobs.VALUES + device_jobs.COUNTS:
            yield make.__name__, make()


def backend_for(job, method):
    options = {"entanglement_samples": 0, "seed_simulator": 1, "max_workers": 1}
    return NumuBackend(method=method, noise_model=job.noise_model, **options)


def run(job, method, limit):
    """The seconds, and the method that ran. A job that is stopped takes infinitely long."""
    backend, start = backend_for(job, method), time.perf_counter()
    try:
        if job.observable is None:
            pub = job.circuit, getattr(job, "parameter_values", None), job.shots
            running = NumuSampler(backend).run([pub])
        else:
            running = NumuEstimator(backend).run(
                [(job.circuit, job.observable, None, job.precision)]
            )
        result = running.result(limit)[0]
    except JobTimeoutError:
        running.cancel()
        time.sleep(0.06)  # for its worker to stop
        return math.inf, None
    except (ValueError, MemoryError):
        return math.inf, None
    return time.perf_counter() - start, result.metadata["simulator_metadata"][0]["method"]


def forecast(job):
    """The method that `estimate` names, its forecast, and the seconds that it took."""
    options = {"shots": job.shots}
    if job.observable is not None:
        options = {"observables": job.observable, "precision": job.precision}
    rows = getattr(job, "parameter_values", None)
    circuit = job.circuit if rows is None else job.circuit.assign_parameters(rows[0])
    start = time.perf_counter()
    found = backend_for(job, "automatic").estimate(circuit, **options)
    seconds = found.methods[found.method].seconds if found.method else math.inf
    return found.method, seconds * (1 if rows is None else len(rows)), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.spread", description=__doc__)
    parser.add_argument("kind", choices=["library", "families", "named"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of some jobs")
    parser.add_argument("--longest", type=float, default=60.0, help="skip longer forecasts")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable()
    print("job, method, seconds, forecast over that, seconds of estimate, over the best method")
    rows = []
    for number, (name, job) in enumerate(jobs_of(chosen.kind, chosen.seed)):
        if chosen.only and number not in chosen.only:
            continue
        named, expected, asking = forecast(job)
        if expected > chosen.longest:
            print(f"{number} {name}: skipped, at {expected:.2g} s by {named}; {asking:.2f}")
            continue
        seconds, taken = run(job, "automatic", 6 * chosen.longest)
        seconds = min(seconds, run(job, "automatic", 1.0)[0]) if seconds < 0.3 else seconds
        limit = min(seconds - NEGLIGIBLE, seconds / 2, chosen.longest)
        times = {each: run(job, each, limit)[0] for each in METHODS if limit > 0} | {"": seconds}
        best = min(times, key=times.get)
        over = seconds / times[best] if seconds - times[best] > NEGLIGIBLE else 1.0
        rows.append((over, max(expected / seconds, seconds / expected), asking, named == taken))
        figures = f"{seconds:.3f}, {expected / seconds:.2f}, {asking:.2f}, {over:.1f} {best}"
        print(
            f"{number} {name}: {taken}{f' for {named}' * (named != taken)}, {figures}", flush=True
        )
    over, off, asking, is_named = np.array(rows).T
    print(
        f"{len(rows)} jobs. Within twice the best method: {np.mean(over <= 2):.0%}, at worst "
        f"{over.max():.1f}. Forecast within 3 times: {np.mean(off <= 3):.0%}, at worst "
        f"{off.max():.1f}. Longest estimate: {asking.max():.1f} s. "
        f"Right method: {is_named.mean():.0%}."
    )


if __name__ == "__main__":
    main()
