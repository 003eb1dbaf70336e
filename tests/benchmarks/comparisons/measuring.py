"""Timing one tool on one job. A peer has a process to itself, which is ended at the time limit.

A measurement is a dictionary that JSON can hold. It has either `failure`, or `seconds` with an
answer: the fields of an `Estimate`, or those of `agreement.summary`.
"""

import itertools
import multiprocessing
import statistics
import time
import warnings
from importlib import metadata

from tests.benchmarks.comparisons import agreement, jobs
from tests.benchmarks.comparisons.tools import TOOLS, Estimate

TIME_LIMIT = 30  # seconds for one run
BUDGET = 2  # a run is repeated until so many seconds have passed
SKIPPED = "skipped"


def _runs(job, tool):
    """Yields None once it is ready, and then the seconds and the answer of each run."""
    run = tool.prepare(job)
    if tool.compiles:
        run(1)
    yield None
    start, least = time.perf_counter(), 3 if tool.compiles else 1
    for repeat in itertools.count(1):
        before = time.perf_counter()
        answer = run(100_003 * repeat)  # Aer seeds shot k with the seed plus k
        yield time.perf_counter() - before, answer
        if repeat >= least and time.perf_counter() - start > BUDGET:
            return


def _measure(job_name, tool_name, on_run=lambda: None):
    job, runs = jobs.load(job_name), []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(fidelity|has replaced channels)")
        for run in _runs(job, TOOLS[tool_name]):
            runs += [run] if run else []
            on_run()
    times, answers = zip(*runs, strict=True)
    found = {"seconds": statistics.median(times), "runs": len(times)}
    if isinstance(answers[0], Estimate):
        return found | answers[0]._asdict() | {"reference": job.reference}
    return found | agreement.summary(job, answers)


def _serve(pipe, job_name, tool_name):
    try:
        pipe.send(_measure(job_name, tool_name, on_run=lambda: pipe.send(None)))
    except Exception as error:
        pipe.send({"failure": "fails", "reason": f"{type(error).__name__}: {error}"})


def _measure_apart(job_name, tool_name):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, job_name, tool_name))
    process.start()
    theirs.close()
    try:
        found = ours.recv()  # it is ready
        while found is None:
            if TOOLS[tool_name].can_be_stopped and not ours.poll(TIME_LIMIT):
                return {"failure": f">{TIME_LIMIT} s"}
            found = ours.recv()
        process.join(5)
        return found
    except EOFError:
        return {"failure": "fails", "reason": "Its process died."}
    finally:
        process.kill()
        process.join()


def measure(job_name, tool_name):
    package = TOOLS[tool_name].package
    if package == "qiskit-numu":
        return _measure(job_name, tool_name)
    try:
        version = metadata.version(package)
    except metadata.PackageNotFoundError:
        return {"failure": SKIPPED, "reason": f"{package} is not installed."}
    return _measure_apart(job_name, tool_name) | {"version": version}
