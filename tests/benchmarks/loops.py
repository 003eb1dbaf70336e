"""What the table of loops leaves out: single values, one binding's shots, and tencirpauli.

Run as `python -m tests.benchmarks.loops`. tencirpauli keeps Pauli strings up to some weights, and
its error is the largest difference from our gradient, as a share of the largest entry.
"""

import multiprocessing
import time

import numpy as np
from qiskit.quantum_info import PTM

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler
from tests.benchmarks import loop_jobs
from tests.benchmarks.comparisons.translation import instructions
from tests.benchmarks.device_jobs import twirled_sweep
from tests.benchmarks.timing import describe_machine, median_seconds


def seconds(function):
    function()
    return f"{median_seconds(lambda _: function(), budget=1.0):.2g} s"


def time_one_value(make, precision):
    job = make()
    estimator, point = NumuEstimator(NumuBackend(noise_model=job.noise_model)), job.points[0]
    objective = estimator.objective(job.circuit, job.observable, precision)
    by_run = seconds(
        lambda: estimator.run([(job.circuit, job.observable, point, precision)]).result()
    )
    print(f"{make.__name__}: by run {by_run}, by objective {seconds(lambda: objective(point))}")


def time_one_binding():
    job = twirled_sweep()
    sampler, rows = NumuSampler(NumuBackend(noise_model=job.noise_model)), job.parameter_values
    pub = job.circuit, rows[0], job.shots * len(rows)
    print(
        f"twirled_sweep, all shots of one binding: {seconds(lambda: sampler.run([pub]).result())}"
    )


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
    print(describe_machine())
    for makers, precision in (loop_jobs.BINDINGS, None), (loop_jobs.GRADIENTS, 1e-4):
        for make in makers:
            time_one_value(make, precision)
    time_one_binding()
    for make in loop_jobs.GRADIENTS:
        compare_with_tencirpauli(make)
