"""The dense methods beside `AerSimulator()` and qsim, on the real jobs that suit them.

    python -m tests.benchmarks.dense [aer] [qsim] [job ...]

Times are medians over whole calls, after one to warm up. Counts are compared by their linear
cross-entropy with the noiseless circuit, which falls from about 1 to 0 as noise grows.
qsim needs `pip install qsimcirq`. It works in single precision, and gets its best fusion size.
"""

import os
import sys

import numpy as np
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2

from qiskit_numu import NumuBackend, NumuEstimator, thermal_relaxation
from tests.benchmarks import real_jobs
from tests.benchmarks.timing import describe_machine, median_seconds

METHODS = {
    "small_vqe": "density_matrix",
    "volume_8": "density_matrix",
    "volume_12": "statevector",
    "volume_18": "statevector",
}
QSIM_SHOTS = {"volume_12": 200, "volume_18": 20}  # its time is in proportion to them


def timed(function, least):
    """The median seconds of `function(seed)`, and its last result."""
    results = []
    seconds = median_seconds(lambda seed: results.append(function(seed)), 1.5, least)
    return seconds, results[-1]


def scorer(job):
    """A function from counts, keyed by integers, to their cross-entropy and its standard error."""
    ideal = Statevector(job.circuit.remove_final_measurements(inplace=False)).probabilities()

    def score(counts):
        values = len(ideal) * ideal[np.repeat(list(counts), list(counts.values()))] - 1
        return f"{values.mean():.2f} ± {values.std() / np.sqrt(len(values)):.2f}"

    return score


def sampling(backend, job, **options):
    def sample(seed):
        options["seed_simulator"] = 10**6 * seed
        result = backend.run(job.circuit, **{"shots": job.shots, **options}).result()
        return result.get_counts().int_outcomes()

    return sample


def estimating(estimator, job, **options):
    return lambda _: estimator.run([(job.circuit, job.observable)], **options).result()[0].data.evs


def beside_aer(name):
    job = getattr(real_jobs, name)()
    ours = NumuBackend(method=METHODS[name], noise_model=job.noise_model)
    if job.observable is None:
        show = scorer(job)
        calls = [sampling(each, job) for each in (ours, AerSimulator(noise_model=job.noise_model))]
    else:
        show = "{:.5f}".format
        theirs = EstimatorV2(options={"backend_options": {"noise_model": job.noise_model}})
        ours = estimating(NumuEstimator(ours), job, precision=job.precision)
        calls = [ours, estimating(theirs, job)]
    is_quick = name not in QSIM_SHOTS
    for call in calls[: 1 + is_quick]:
        call(0)
    (ours, result), (theirs, expected) = timed(calls[0], 3), timed(calls[1], 1 + 2 * is_quick)
    print(
        f"{name}, {METHODS[name]}: {1e3 * ours:.1f} ms, Aer {1e3 * theirs:.1f} ms, "
        f"{theirs / ours:.1f} times faster; results {show(result)} and {show(expected)}"
    )


def for_qsim(circuit):
    """A volume job with the noise of `relaxing("cx", t2=120)`, in the parts that qsim draws."""
    import cirq

    qubits, operations = cirq.LineQubit.range(circuit.num_qubits), []
    decay = cirq.KrausChannel(thermal_relaxation(100, 120, 0.5).data)
    for each in circuit.data:
        on = [qubits[circuit.find_bit(qubit).index] for qubit in each.qubits]
        if each.name == "u":
            operations.append(cirq.MatrixGate(each.matrix).on(*on))
        elif each.name == "cx":
            error = cirq.depolarize(0.005 * 15 / 16, 2)
            operations += [cirq.CNOT(*on), error.on(*on), *decay.on_each(on)]
    return cirq.Circuit(operations, cirq.measure(*reversed(qubits), key="all"))


def beside_qsim(name):
    import qsimcirq

    job, shots = getattr(real_jobs, name)(), QSIM_SHOTS[name]
    circuit, show = for_qsim(job.circuit), scorer(job)
    backend = NumuBackend(method="statevector", precision="single", noise_model=job.noise_model)

    def theirs(threads, fused):
        options = qsimcirq.QSimOptions(max_fused_gate_size=fused, cpu_threads=threads)
        simulator = qsimcirq.QSimSimulator(options, seed=1, circuit_memoization_size=1)
        simulator.run(circuit, repetitions=1)
        return timed(lambda _: simulator.run(circuit, repetitions=shots).histogram(key="all"), 1)

    for threads in (1, os.cpu_count()):
        call = sampling(backend, job, shots=shots, max_workers=threads)
        call(0)
        ours, result = timed(call, 3)
        best, expected = min((theirs(threads, fused) for fused in (2, 3, 4)), key=lambda t: t[0])
        print(
            f"{name}, single precision, {threads} threads: {1e3 * ours / shots:.3f} ms a shot, "
            f"qsim {1e3 * best / shots:.3f}, {best / ours:.1f} times faster; "
            f"results {show(result)} and {show(expected)}"
        )


def main(words):
    peers = [word for word in words if word in ("aer", "qsim")] or ["aer", "qsim"]
    print(describe_machine("qiskit-aer"))
    for name in [word for word in words if word not in peers] or METHODS:
        if "aer" in peers:
            beside_aer(name)
        if "qsim" in peers and name in QSIM_SHOTS:
            beside_qsim(name)


if __name__ == "__main__":
    main(sys.argv[1:])
