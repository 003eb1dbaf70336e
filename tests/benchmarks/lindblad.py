"""`Lindbladian` on the jobs of open_jobs.py: its time and its true error, beside QuTiP's.

python -m tests.benchmarks.lindblad [JOB ...]

QuTiP gets the loosest tolerances, in factors of ten, that meet the same target. The job "yaqs"
times two trajectories of `melting_wall` in YAQS's analog mode; the target needs thousands.
"""

import resource
import sys
import time

import numpy as np

from qiskit_numu import Lindbladian
from tests.benchmarks import open_jobs as jobs
from tests.lindblad.references import by_qutip, decaying_ions, free_fermions

B = (jobs.LOWER.T, [2])
JOBS = {  # the job, its target, and its exact answer
    "damped_ising": (jobs.damped_ising(9), 1e-3, by_qutip),
    "driven_ising": (jobs.driven_ising(), 1e-3, by_qutip),
    "correlation": (jobs.damped_ising(6), 1e-3, lambda job, **more: by_qutip(job, B, **more)),
    "melting_wall": (jobs.melting_wall(), 1e-2, free_fermions),
    "pumped_chain": (jobs.pumped_chain(), 3e-3, free_fermions),
    "steady_state": (jobs.pumped_chain(16), 3e-3, lambda job: free_fermions(job, [2000.0])),
    "trapped_ions": (jobs.trapped_ions(), 1e-3, decaying_ions),
}


def solve(name, job, target):
    model, start = Lindbladian(job.hamiltonian, job.jumps), job.initial_state
    if name == "steady_state":
        return model.steady_state(job.observables, initial_state=start, target_error=target)
    if name == "correlation":
        return model.correlation(start, job.times, job.observables, B, target_error=target)
    return model.evolve(start, job.times, job.observables, target_error=target)


def timed(function, *arguments, **more):
    start = time.perf_counter()
    return function(*arguments, **more), time.perf_counter() - start


def by_yaqs():
    from mqt import yaqs

    observables = [yaqs.Observable("z", site) for site in range(50)]
    limits = {"max_bond_dim": 64, "svd_threshold": 1e-6}
    parameters = yaqs.AnalogSimParams(observables, elapsed_time=10, dt=0.1, num_traj=2, **limits)
    noise = yaqs.NoiseModel([{"name": "pauli_z", "sites": [q], "strength": 0.1} for q in range(50)])
    hamiltonian = yaqs.Hamiltonian.heisenberg(50, -0.5, -0.5, 0.0, 0.0)
    yaqs.Simulator().run(yaqs.State(50, initial="wall"), hamiltonian, parameters, noise)


def main():
    if sys.argv[1:] == ["yaqs"]:
        print(f"YAQS: {timed(by_yaqs)[1]:.0f} s")
        return
    for name in sys.argv[1:] or JOBS:
        job, target, reference = JOBS[name]
        solve(name, job, target)  # which may compile kernels
        found, seconds = timed(solve, name, job, target)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        exact, meta = reference(job), found.metadata
        true = abs(found.mean - exact)
        print(
            f"{name}: {seconds:.2f} s, {memory:.0f} MB so far, by {meta['method']} with bonds of",
            f"{meta['max_bond_dimension']} in {meta['steps']} steps;",
            f"error {found.error.max():.1e},",
            f"truly {true.max():.1e}; {np.mean(true <= 3 * found.error + 1e-7):.1%} covered",
            flush=True,
        )
        for tolerance in 10.0 ** -np.arange(3, 9) if len(job.initial_state) < 10 else ():
            options = {"atol": tolerance / 100, "rtol": tolerance, "nsteps": 10**6}
            theirs, seconds = timed(reference, job, options=options)
            if abs(theirs - exact).max() <= target:
                print(f"  QuTiP at rtol {tolerance:g}: {seconds:.2f} s", flush=True)
                break


if __name__ == "__main__":
    main()
