"""Seconds on one core. `python -m tests.benchmarks.calibrate --write` fits this table."""

from typing import NamedTuple


class Prices(NamedTuple):
    """What a method takes.

    Attributes:
        start: for any job, however short.
        operation: to forecast and compile one operation of the circuit, or one term.
        work: for a second of the work that `linalg.costs` counts.
        sample: to tally one shot, or one value of one trajectory.
    """

    start: float
    operation: float
    work: float
    sample: float


# Whatever the method: to run a job at all, and to lower one operation and find its light cone.
JOB = 0.002
READING = 1.1e-05
PRICES = {
    "trajectory": Prices(0.001, 1.1e-05, 2.1, 1e-07),
    "mpdo": Prices(0.0024, 1.2e-05, 1.3, 1e-07),
    "statevector": Prices(0.0013, 4.2e-06, 1.2, 6.1e-08),
    "density_matrix": Prices(0.001, 1e-05, 1.3, 1e-07),
    "stabilizer": Prices(5.3e-05, 2.8e-06, 1.0, 0.0),
    "heisenberg": Prices(0.0012, 2.2e-05, 1.3, 0.0),
}
