"""Times many bindings and gradients beside Aer's exact estimator, where that can run.

Run as `python -m tests.benchmarks.loops`. Aer's gradient is that of the shift rule, timed on two
parameters and scaled to all.
"""

from qiskit_aer.primitives import EstimatorV2

from qiskit_numu import NumuBackend, NumuEstimator
from tests.benchmarks import loop_jobs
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


if __name__ == "__main__":
    print(describe_machine("qiskit-aer"))
    for measure, jobs in (time_bindings, loop_jobs.BINDINGS), (time_gradient, loop_jobs.GRADIENTS):
        for make in jobs:
            times = ", ".join(f"{key} {value:.2g} s" for key, value in measure(make()).items())
            print(f"{make.__name__}: {times}", flush=True)
