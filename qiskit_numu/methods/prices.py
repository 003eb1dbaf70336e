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


# Every method also takes this to lower one operation of the circuit, and to find its light cone.
READING = 5e-06
PRICES = {
    "trajectory": Prices(0.001, 2.4e-05, 0.62, 1.2e-07),
    "mpdo": Prices(0.00095, 2.6e-05, 0.69, 3.7e-08),
    "statevector": Prices(0.0013, 4.5e-06, 0.79, 9.7e-08),
    "density_matrix": Prices(0.00089, 8e-06, 1.6, 0.0),
    "stabilizer": Prices(0.0, 3.7e-06, 1.0, 1.5e-08),
    "heisenberg": Prices(0.0013, 1.7e-05, 1.3, 0.0),
}
