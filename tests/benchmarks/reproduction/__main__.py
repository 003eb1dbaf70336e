"""Redo the paper's numerical figures, and print its values beside ours as a Markdown table.

The same command resumes an interrupted run. Delete the output folder after changing the simulator.
"""

import argparse
import sys
import time
from pathlib import Path

import platformdirs

from tests.benchmarks.reproduction import crossovers, simulability, two_qubits, unravelings
from tests.benchmarks.reproduction.workbench import Workbench

PARTS = {
    "two-qubits": two_qubits.two_qubits,
    "rank": unravelings.rank,
    "mpdo": simulability.mpdo,
    "angles": simulability.angles,
    "geo": unravelings.geo,
    "gain": unravelings.gain,
    "crossover": crossovers.crossover,
    "wide": crossovers.wide,
    "depth": unravelings.depth,
}
_DOCS_IMAGES = Path(__file__).parents[3] / "docs" / "images"


def _parse(arguments):
    parser = argparse.ArgumentParser("python -m tests.benchmarks.reproduction", None, __doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    scale = parser.add_mutually_exclusive_group()
    flag = {"dest": "scale", "action": "store_const", "default": "default"}
    scale.add_argument("--paper", const="paper", help="the paper's own sizes", **flag)
    scale.add_argument("--quick", const="quick", help="a smoke run of a few seconds", **flag)
    parser.add_argument("--circuits", type=int, help="so many circuits in every sweep")
    parser.add_argument("--workers", type=int, help="threads; by default all cores")
    cache = platformdirs.user_cache_path("qiskit-numu-reproduction")
    parser.add_argument("--output", type=Path, default=cache, help=f"for data; default {cache}")
    parser.add_argument(
        "--images",
        type=Path,
        help="for the manual's pictures; default docs/images, but the output folder in a trial",
    )
    chosen = parser.parse_args(arguments)
    if unknown := [part for part in chosen.parts if part not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if chosen.circuits is not None and chosen.circuits < 5:
        parser.error("--circuits must be at least 5, for the error bars")
    return chosen


def main(arguments=None):
    chosen = _parse(arguments)
    output = chosen.output / chosen.scale
    trial = chosen.scale == "quick" or chosen.circuits is not None
    images = chosen.images or (output if trial else _DOCS_IMAGES)
    bench = Workbench(chosen.scale, output, images, chosen.circuits, chosen.workers)
    print("| Claim | Paper | Here |\n|---|---|---|")
    for name in chosen.parts or PARTS:
        wall, processor = time.perf_counter(), time.process_time()
        for row in PARTS[name](bench):
            print(f"| {' | '.join(row)} |", flush=True)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
        print(f"{name}: {wall:.0f} s ({processor:.0f} s of processor time)", file=sys.stderr)
    print(f"The manual's pictures are in {images}, and the rest in {output}.", file=sys.stderr)


if __name__ == "__main__":
    main()
