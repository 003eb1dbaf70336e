"""What a job and a batch cost beyond the simulation: `python -m tests.benchmarks.batch_overhead`.

A job's cost is that of a one-shot job, less its compilation and its kernel. A batch's cost is the
wall time per batch when every batch is forced to hold one trivial trajectory. The processor time
per batch of the submitting process is what limits the number of workers that it can feed.
"""

import itertools
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
from qiskit import QuantumCircuit

from qiskit_numu import NumuBackend, amplitude_damping
from qiskit_numu.execution.sizing import Sizer
from qiskit_numu.machinery.interface import Monitor
from qiskit_numu.results.histogram import ShotCounts, hex_strings
from qiskit_numu.results.tally import Batch
from tests.methods.programs import compiled

BATCHES = 1000


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.append(amplitude_damping(0.1), [1])
    circuit.measure_all()
    return circuit


def median_ms(function, repeats=300):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times)


def compile_bell(circuit):
    return compiled(circuit, unraveling="naive")


def per_batch(label, kernel, **options):
    """Print the wall time per batch less the kernel's, and this process's processor time."""
    backend, circuit = NumuBackend(unraveling="naive", shots=BATCHES, progress=False), bell()
    paths, walls, clocks = itertools.count(), [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Sizer, "size", lambda *_: 1),
        mock.patch.object(Sizer, "seconds", lambda *_: 1.0),
    ):
        for _ in range(4):
            if "checkpoint" in options:
                options["checkpoint"] = Path(folder, str(next(paths)))
            wall, clock = time.perf_counter(), time.process_time()
            backend.run(circuit, **options).result()
            walls.append(1e3 * (time.perf_counter() - wall) / BATCHES - kernel)
            clocks.append(1e3 * (time.process_time() - clock) / BATCHES)
    print(f"{label:40}{min(walls):7.3f} ms   processor here {min(clocks):.3f} ms")


def count(bits):
    histogram = ShotCounts.of(bits)
    return dict(zip(hex_strings(histogram.bits), histogram.counts.tolist(), strict=True))


def main():
    circuit, backend = bell(), NumuBackend(unraveling="naive", shots=1)
    backend.run(circuit).result()
    program, batch = compile_bell(circuit), Batch(1, 1, 1, 0, 1)
    kernel = median_ms(lambda: program.run(batch, Monitor()))
    job = median_ms(lambda: backend.run(circuit).result())
    print(f"{'a job':40}{job - kernel - median_ms(lambda: compile_bell(circuit)):7.3f} ms")
    bits = np.random.default_rng(0).integers(0, 256, (10_000, 5), dtype=np.uint8)
    print(f"{'counts of 10,000 distinct 40-bit shots':40}{median_ms(lambda: count(bits)):7.3f} ms")
    per_batch("a batch on a thread", kernel, max_workers=1)
    per_batch("a batch on a thread, with a checkpoint", kernel, max_workers=1, checkpoint=True)
    with ProcessPoolExecutor(1) as executor:
        per_batch("a batch on a ProcessPoolExecutor", kernel, executor=executor)
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        return
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        # A backlog as on a large cluster, so that latency is hidden and throughput is measured.
        per_batch("a batch on Dask", kernel, executor=client.get_executor(), max_workers=32)


if __name__ == "__main__":
    main()
