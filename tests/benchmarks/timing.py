"""What the benchmarks share: a stopwatch, the peak memory, and a line about the machine."""

import os
import platform
import statistics
import sys
import time
from importlib import metadata


def median_seconds(function, budget=3.0, least=3, most=41):
    """Time `function(repeat)` until the budget is spent. The caller warms it up."""
    times, start = [], time.perf_counter()
    while len(times) < least or (len(times) < most and time.perf_counter() - start < budget):
        before = time.perf_counter()
        function(len(times))
        times.append(time.perf_counter() - before)
    return statistics.median(times)


def peak_megabytes():
    """The most memory that this process has held. Linux and macOS only."""
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def describe_machine(*packages):
    versions = [f"{name} {metadata.version(name)}" for name in ("qiskit", "numba", *packages)]
    return f"{os.cpu_count()} cores, {platform.machine()}; {', '.join(versions)}"
