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
JOB = 0.003
READING = 1.2e-05
PRICES = {
    "trajectory": Prices(0.0013, 1.2e-05, 1.8, 7.9e-11),
    "mpdo": Prices(0.002, 1.2e-05, 1.2, 0.0),
    "statevector": Prices(0.00097, 5.8e-06, 0.75, 1e-07),
    "density_matrix": Prices(0.0011, 5e-06, 1.9, 0.0),
    "stabilizer": Prices(0.00092, 5e-06, 0.77, 0.0),
    "near_clifford": Prices(0.002, 1.1e-05, 0.6, 0.0),
    "heisenberg": Prices(0.0011, 1.8e-05, 1.8, 0.0),
}
