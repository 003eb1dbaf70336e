"""Times many bindings and gradients beside Aer's exact estimator, where that can run.

Run as `python -m tests.benchmarks.loops`. Aer's gradient is that of the shift rule, timed on two
parameters and scaled to all. tencirpauli keeps Pauli strings up to some weights, and its error is
the largest difference from our gradient, as a share of the largest entry.
"""

import multiprocessing
import time

import numpy as np
from qiskit.quantum_info import PTM
from qiskit_aer.primitives import EstimatorV2

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler
from tests.benchmarks import loop_jobs
from tests.benchmarks.comparisons.translation import instructions
from tests.benchmarks.device_jobs import twirled_sweep
from tests.benchmarks.timing import describe_machine, median_seconds


def seconds(function):
    function()
    return median_seconds(lambda _: function(), budget=1.0)


def by_aer(job, points):
    if job.circuit.num_qubits > 12:
        return float("nan")
    options = {"noise_model": job.noise_model, "method": "density_matrix"}
    aer = EstimatorV2(options={"backend_options": options})
    return seconds(lambda: aer.run([(job.circuit, job.observable, points)]).result())


def time_bindings(job):
    estimator = NumuEstimator(NumuBackend(noise_model=job.noise_model))
    objective = estimator.objective(job.circuit, job.observable)

    def run(points):
        return seconds(lambda: estimator.run([(job.circuit, job.observable, points)]).result())

    return {
        "all": run(job.points),
        "one by run": run(job.points[0]),
        "one by objective": seconds(lambda: objective(job.points[0])),
        "Aer": by_aer(job, job.points),
    }


def time_twirled_sweep():
    job = twirled_sweep()
    sampler, rows = NumuSampler(NumuBackend(noise_model=job.noise_model)), job.parameter_values
    sweep, one = (
        seconds(lambda pub=pub: sampler.run([pub]).result())
        for pub in [(job.circuit, rows, job.shots), (job.circuit, rows[0], job.shots * len(rows))]
    )
    print(f"twirled_sweep: all {sweep:.2g} s, the same shots of one binding {one:.2g} s")


def time_gradient(job):
    estimator, point = NumuEstimator(NumuBackend(noise_model=job.noise_model)), job.points[0]
    objective = estimator.objective(job.circuit, job.observable, 1e-4)
    pub = job.circuit, job.observable, point, 1e-4
    return {
        "gradient": seconds(lambda: objective.value_and_gradient(point)),
        "value by run": seconds(lambda: estimator.run([pub]).result()),
        "value by objective": seconds(lambda: objective(point)),
        "Aer": by_aer(job, job.points[[0] * 4]) * len(point) / 2,
    }


def by_tencirpauli(make, weight):
    """Its time and its gradient. Every rotation of these jobs has a parameter of its own."""
    import tencirpauli
    from tencirpauli.propagation import GateTape, PropagationEngine

    job = make()
    width, numbers = job.circuit.num_qubits, {p: k for k, p in enumerate(job.circuit.parameters)}
    (error,) = job.noise_model._default_quantum_errors.values()
    noise, tape = PTM(error.to_quantumchannel()).data.real.T.copy(), GateTape(width)
    for gate, qubits in instructions(job.circuit):
        if gate.name == "cx":
            tape.cnot(*qubits)
        else:
            getattr(tape, gate.name)(*qubits, parameter=numbers[gate.params[0]])
        if len(qubits) == 2:
            tape.ptm(qubits, noise)
    terms = [(label[::-1], factor) for label, factor in job.observable.to_list()]
    observable = tencirpauli.PauliOperator.from_terms(width, terms)
    start = time.perf_counter()
    found = PropagationEngine(tape, observable, max_weight=weight).value_and_grad(job.points[0])
    return time.perf_counter() - start, np.array(found.gradient)


def compare_with_tencirpauli(make, limit=20):
    job = make()
    estimator = NumuEstimator(NumuBackend(noise_model=job.noise_model))
    objective = estimator.objective(job.circuit, job.observable, 1e-6)
    ours = objective.value_and_gradient(job.points[0])[1]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for weight in (4, 6, 8):
            head = f"{make.__name__}, tencirpauli at weight {weight}:"
            try:
                taken, theirs = pool.apply_async(by_tencirpauli, (make, weight)).get(limit)
            except (multiprocessing.TimeoutError, MemoryError) as error:
                print(head, type(error).__name__)
                return
            print(head, f"{taken:.2g} s, off by {abs(theirs - ours).max() / abs(ours).max():.1%}")


if __name__ == "__main__":
    print(describe_machine("qiskit-aer"))
    for measure, jobs in (time_bindings, loop_jobs.BINDINGS), (time_gradient, loop_jobs.GRADIENTS):
        for make in jobs:
            times = ", ".join(f"{key} {value:.2g} s" for key, value in measure(make()).items())
            print(f"{make.__name__}: {times}", flush=True)
    time_twirled_sweep()
    for make in loop_jobs.GRADIENTS:
        compare_with_tencirpauli(make)
