"""What methods take besides their arithmetic, as work: nanoseconds of one reference core.

`python -m tests.benchmarks.calibrate --write` fits this table.
"""

from typing import NamedTuple

SECOND = 1e9  # the work that the reference core does in a second
WORK_POWER = 0.4  # the work of `heisenberg` grows about as this power of the accuracy


class Prices(NamedTuple):
    """What a method takes.

    Attributes:
        start: for any job, however short.
        operation: to forecast and compile one operation of the circuit, or one term.
        factor: on the work that `linalg.costs` counts.
        sample: to tally one shot, or one value of one trajectory.
    """

    start: float
    operation: float
    factor: float
    sample: float


# Whatever the method: to run a job at all, and to lower one operation and find its light cone.
JOB = 3e06
READING = 1.2e04
PRICES = {
    "trajectory": Prices(1.3e06, 1.2e04, 1.8, 0.079),
    "mpdo": Prices(2e06, 1.2e04, 1.2, 0.0),
    "statevector": Prices(9.7e05, 5.8e03, 0.75, 100.0),
    "density_matrix": Prices(1.1e06, 5e03, 1.9, 0.0),
    "stabilizer": Prices(9.2e05, 5e03, 0.77, 0.0),
    "near_clifford": Prices(2e06, 1.1e04, 0.6, 0.0),
    "heisenberg": Prices(1.1e06, 1.8e04, 1.8, 0.0),
}
