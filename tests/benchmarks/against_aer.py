"""Time every workload on Aer's MPS method and on NumuBackend, and check that they agree.

python -m tests.benchmarks.against_aer [job ...] [--unravelings] [--plot FILE]
"""

import argparse
import statistics
import warnings

import numpy as np
from qiskit_aer import AerSimulator
from scipy import stats

from qiskit_numu import NumuBackend
from tests.benchmarks import workloads
from tests.benchmarks.timing import describe_machine, median_seconds

GOALS = {
    "haar_capped": 50,
    "haar_accurate": 400,
    "ising": 10,
    "device": 30,
    "weak_noise": 30,
    "long_range": 15,
    "dynamic": 30,
    "noiseless": 30,
    "bell": 10,
}
FIXED = ("naive", "projective", "rotated", "numu", "lookahead")


def counts_of(backend, job, seed, **options):
    settings = {"shots": job.shots, "seed_simulator": 100_003 * (seed + 1)} | job.options | options
    return backend.run(job.circuit, **settings).result().get_counts()


def parities(all_counts):
    """How many shots there are, and in how many each bit and each neighbouring pair is odd."""
    keys = [key.replace(" ", "") for counts in all_counts for key in counts]
    weights = np.array([count for counts in all_counts for count in counts.values()])
    bits = np.array([list(key) for key in keys]) == "1"
    return weights.sum(), weights @ np.hstack([bits, bits[:, 1:] ^ bits[:, :-1]])


def disagreement(theirs, ours):
    """The least p-value of Fisher's test over all the parities, times their number."""
    (m, odd_m), (n, odd_n) = parities(theirs), parities(ours)
    tables = [[[a, m - a], [b, n - b]] for a, b in zip(odd_m, odd_n, strict=True)]
    return min(1.0, len(tables) * min(stats.fisher_exact(table).pvalue for table in tables))


def compare(make_job):
    job, samples = make_job(), []
    aer = AerSimulator(method="matrix_product_state", max_memory_mb=10**9)
    numu = NumuBackend()
    counts_of(aer, job, 0, shots=1)
    theirs = median_seconds(lambda k: samples.append(counts_of(aer, job, k)))
    reference = counts_of(numu, job, 0, shots=max(400, 3 * job.shots))
    chosen = numu.run(job.circuit, shots=job.shots, **job.options).result().results[0].metadata
    ours = median_seconds(lambda k: counts_of(numu, job, k), least=5)
    return theirs, ours, chosen["unraveling"], disagreement(samples, [reference])


def print_comparison(jobs):
    print("| Job | Aer (s) | qiskit-numu (ms) | Times faster | Goal | `auto` chose | Agreement p |")
    print("|---|--:|--:|--:|--:|---|--:|")
    ratios, agree = {}, True
    for make_job in jobs:
        name, (theirs, ours, chosen, p) = make_job.__name__, compare(make_job)
        ratios[name], agree = theirs / ours, agree and p > 1e-3
        cells = f"{theirs:.3g} | {1e3 * ours:.3g} | {theirs / ours:.0f} | {GOALS[name]}"
        print(f"| `{name}` | {cells} | `{chosen}` | {p:.2f} |", flush=True)
    print(f"\nGeometric mean: {statistics.geometric_mean(ratios.values()):.0f}")
    return ratios, agree


def typical(backend, job):
    return median_seconds(lambda k: counts_of(backend, job, k), budget=0.3, least=1)


def print_unravelings(jobs):
    print(f"| Job | {' | '.join(f'`{name}`' for name in ('auto', *FIXED))} | `auto` / best |")
    print("|---|" + "--:|" * (len(FIXED) + 2))
    for make_job in jobs:
        job, backends = make_job(), [NumuBackend(unraveling=name) for name in ("auto", *FIXED)]
        for backend in backends:
            counts_of(backend, job, 0, shots=1)
        rounds = [[typical(backend, job) for backend in backends] for _ in range(3)]
        times = np.median(rounds, axis=0)  # in turns, so that a slow spell hits all alike
        cells = " | ".join(f"{1e3 * seconds:.4g}" for seconds in times)
        print(f"| `{make_job.__name__}` | {cells} | {times[0] / min(times[1:]):.2f} |", flush=True)


def plot(ratios, path):
    import matplotlib.pyplot as plt

    names = sorted(ratios, key=ratios.get)
    figure, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    bars = ax.barh(names, [ratios[name] for name in names], color="#2a78b5", log=True)
    ax.bar_label(bars, fmt="%.0f×", padding=3)
    ax.set(xlabel="times faster than Aer's MPS method", xlim=(1, 3 * max(ratios.values())))
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(GOALS)}; by default all")
    parser.add_argument("--unravelings", action="store_true", help="time auto beside the others")
    parser.add_argument("--plot", metavar="FILE")
    args = parser.parse_args()
    if unknown := set(args.jobs) - set(GOALS):
        parser.error(f"unknown jobs: {', '.join(sorted(unknown))}")
    jobs = [job for job in workloads.ALL if job.__name__ in (args.jobs or GOALS)]
    warnings.filterwarnings("ignore", message=".*fidelity")
    print(describe_machine("qiskit-aer"), end="\n\n")
    if args.unravelings:
        return print_unravelings(jobs)
    ratios, agree = print_comparison(jobs)
    if args.plot:
        plot(ratios, args.plot)
    if not agree:
        raise SystemExit("The two simulators disagree on some job.")


if __name__ == "__main__":
    main()
