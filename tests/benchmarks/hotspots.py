"""Where the time goes at large bonds, by sampling with Linux's `perf`.

python -m tests.benchmarks.hotspots
"""

import os
import re
import signal
import subprocess
import tempfile
import time
import warnings
from itertools import product

from qiskit_numu import NumuBackend
from qiskit_numu.jit import kernels
from tests.benchmarks import workloads
from tests.benchmarks.timing import describe_machine, median_seconds


def samples_of(function):
    """The address and the library of every sample taken while a function runs."""
    with tempfile.TemporaryDirectory() as folder:
        data = os.path.join(folder, "perf.data")
        command = ["perf", "record", "-q", "-e", "cpu-clock", "-o", data, "-p", str(os.getpid())]
        with subprocess.Popen(command) as perf:
            time.sleep(0.5)
            function()
            perf.send_signal(signal.SIGINT)
        script = ["perf", "script", "-i", data, "-F", "ip,dso"]
        text = subprocess.run(script, capture_output=True, text=True, check=True).stdout
    return [(int(address, 16), library) for address, library in re.findall(r"(\w+) \((.*)\)", text)]


def entry_of(address):
    """The name of the entry whose code holds an address."""
    starts = {}
    for (function, *_), entry in kernels._entries.items():
        library = getattr(entry.owner, "_library", entry.owner)  # just compiled, or loaded
        engine = library.codegen._engine
        for symbol in library._get_module_for_linking().functions:
            if not symbol.is_declaration:
                starts[engine.get_function_address(symbol.name)] = function.__name__
    return starts[max(start for start in starts if start <= address)]


def runner(channel, cap, depth=16, **options):
    circuit = workloads.brickwork(30, depth, channel)
    backend = NumuBackend(unraveling="numu", max_bond_dimension=cap, **options)
    backend.run(circuit, shots=1, max_bond_dimension=2).result()
    return lambda *_: backend.run(circuit, shots=2).result()


def main():
    warnings.filterwarnings("ignore", message=".*fidelity")
    print(describe_machine(), end="\n\n")
    damping = workloads.amplitude_damping(0.1)
    for (name, channel), depth in product((("no noise", None), ("damping", damping)), (16, 32)):
        libraries = [lib for _, lib in samples_of(runner(channel, 128, depth, max_workers=1))]
        blas, kernels = (
            sum(bool(re.search(pattern, lib)) for lib in libraries) / len(libraries)
            for pattern in ("blas|lapack|mkl", "perf-")
        )
        print(f"Cap 128, {depth} layers, {name}: BLAS and LAPACK {blas:.0%}, kernels {kernels:.0%}")
    samples = samples_of(runner(damping, 64, max_workers=1))
    compiled = [address for address, library in samples if "perf-" in library]
    rules = {address for address in set(compiled) if entry_of(address) == "numu_rule"}
    print(
        f"Choosing NUMU's mixing at cap 64: {sum(a in rules for a in compiled) / len(samples):.2%}"
    )
    one, every = (median_seconds(runner(None, 256, max_workers=n), least=2) for n in (1, None))
    print(f"One trajectory at cap 256: {one:.2f} s on one core, {every:.2f} s on all")


if __name__ == "__main__":
    main()
