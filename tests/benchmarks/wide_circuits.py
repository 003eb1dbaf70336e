"""The tables of docs/wide-circuits.md: `python -m tests.benchmarks.wide_circuits TABLE`."""

import argparse
import itertools
import math
import time

import numpy as np

from qiskit_numu import NumuBackend
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.results.tally import Batch
from tests.benchmarks import real_jobs
from tests.benchmarks.timing import describe_machine, peak_megabytes
from tests.methods.programs import plan, source_of, work_of

OPTIONS = {
    "entanglement_samples": 0,
    "truncation_threshold": 1e-8,
    "max_workers": 1,
    "seed_simulator": 1,
}
RATES = (0.0, 0.01, 0.02, 0.05)


def kicked(edges, steps):
    """The circuit of `chip_counts` on any graph."""
    circuit = real_jobs.ising(edges, steps, 0.7)
    circuit.rx(0.7, circuit.qubits)
    return circuit.measure_all(inplace=False)


def shuffled(circuit, seed=0):
    qubits = np.random.default_rng(seed).permutation(circuit.num_qubits).tolist()
    return circuit.copy_empty_like().compose(circuit, qubits)


def chip_noise(rate):
    return real_jobs.depolarizing(rate, "rzz") if rate else None


def run(circuit, model, shots, **options):
    """The result, and the seconds that it took with all its compiling and trials."""
    backend, start = NumuBackend(noise_model=model, **OPTIONS | options), time.perf_counter()
    result = backend.run(circuit, shots=shots).result()
    return result, time.perf_counter() - start


def program_of(circuit, model, shots):
    source = source_of(circuit, model, entanglement_samples=0, truncation_threshold=1e-8)
    return plan(Experiment(source, shots, shots))


def bits_of(circuit, model, shots):
    """[shot, clbit]."""
    memory = run(circuit, model, shots, memory=True)[0].get_memory()
    return np.array([[*row[::-1]] for row in memory]) == "1"


def row(*cells):
    print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|")


def measured(circuit, model, shots, **options):
    """Seconds, milliseconds a shot, the largest bond, and the infidelity."""
    result, seconds = run(circuit, model, shots, **options)
    truncation = result.get_truncation()
    infidelity = 1 - truncation.fidelity_estimate
    return seconds, 1e3 * seconds / shots, truncation.max_bond_dimension, infidelity


def jobs():
    for make in (real_jobs.chip_counts, real_jobs.surface_damped):
        job = make()
        for name, circuit in (("as given", job.circuit), ("shuffled", shuffled(job.circuit))):
            row(make.__name__, name, *measured(circuit, job.noise_model, job.shots))


def rows():
    """The last column is the process's peak memory so far, in MB."""
    for count in (12, 24, 120, 240):
        figures = measured(kicked(real_jobs.square(count, 5), 2), chip_noise(0.01), 100)
        row(count, *figures, peak_megabytes())


def depth():
    """Deeper and deeper, until a shot takes more than a second."""
    for rate in RATES:
        for steps in itertools.count(3):
            circuit, model = kicked(real_jobs.heavy_hex(), steps), chip_noise(rate)
            if work_of(program_of(circuit, model, 4), Batch(0, 1, 0, 0, 1), 1e9) == math.inf:
                row(rate, steps, "over 1000")
                break
            row(rate, steps, *measured(circuit, model, 4)[1:])


def unravelings():
    circuit = kicked(real_jobs.heavy_hex(), 3)
    for rate in RATES[1:]:
        for unraveling in ("naive", "rotated", "auto"):
            row(
                rate,
                unraveling,
                *measured(circuit, chip_noise(rate), 64, unraveling=unraveling)[1:],
            )


def chip_scores(shots):
    """For every bit and coupled pair, how many standard errors its parity is off `heisenberg`."""
    job, supports = real_jobs.chip_counts(), [[q] for q in range(127)] + real_jobs.heavy_hex()
    signs = 1 - 2 * bits_of(job.circuit, job.noise_model, shots)
    means = np.array([signs[:, list(support)].prod(axis=1).mean() for support in supports])
    observables = [real_jobs.mean_z(127, [list(support)]) for support in supports]
    backend = NumuBackend(method="heisenberg", noise_model=job.noise_model)
    circuit = job.circuit.remove_final_measurements(inplace=False)
    exact = backend.run(circuit, observables=observables).result().get_expectation_values().mean
    return (means - exact) / np.sqrt((1 - exact**2) / shots)


def detector_scores(distance, rounds, rate, shots):
    """For each detector of a surface code, how many standard errors its rate is off Stim's."""
    import stim

    clean = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=distance, rounds=rounds
    ).flattened()
    noisy = stim.Circuit()
    for step in clean:
        noisy.append(step)
        if step.name == "CX":  # Qiskit's rate counts the identity among the errors
            noisy.append("DEPOLARIZE2", step.targets_copy(), rate * 15 / 16)
    expected = noisy.compile_detector_sampler(seed=1).sample(100 * shots).mean(axis=0)
    model = real_jobs.depolarizing(rate, "cx")
    bits = bits_of(real_jobs.surface_code(distance, rounds), model, shots)
    fired = clean.compile_m2d_converter().convert(measurements=bits, append_observables=False)
    return (fired.mean(axis=0) - expected) / np.sqrt(expected * (1 - expected) / shots)


def agreement():
    for name, scores in (("Stim", detector_scores(5, 5, 0.01, 2000)), ("chip", chip_scores(1500))):
        row(name, len(scores), float(np.sqrt(np.mean(scores**2))), float(abs(scores).max()))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (jobs, rows, depth, unravelings, agreement)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    table = tables[parser.parse_args().table]
    print(describe_machine())
    run(kicked(real_jobs.square(10, 4), 2), chip_noise(0.01), 20)  # loads the kernels
    table()
