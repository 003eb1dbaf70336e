"""A range of trajectories that run together, and the figures that each of them gives."""

import math
from typing import NamedTuple


class Batch(NamedTuple):
    """Trajectories `first` to `first + size` of an experiment.

    What a trajectory and its shots give depends on `key` and their numbers, never on the batch.

    Attributes:
        key: the experiment's random stream, below 2**64.
        trajectories: how many the whole experiment has.
        shots: how many the whole experiment has. They are dealt evenly to the trajectories.
        first: the number of the batch's first trajectory.
        size: how many trajectories the batch has.
        share: whether to evolve equal histories once. That holds up to log2(size) + 1 states.
        memory: whether to keep the shots in order.
        cores: how many it may use, where that pays.
        limit: the counted nanoseconds after which it raises `Overrun`.
    """

    key: int
    trajectories: int
    shots: int
    first: int
    size: int
    share: bool = True
    memory: bool = False
    cores: int = 1
    limit: float = math.inf

    @property
    def shot_range(self) -> range:
        """The numbers of the shots that these trajectories give."""
        start, stop = self.first, self.first + self.size
        return range(*(t * self.shots // self.trajectories for t in (start, stop)))


# What truncation did to one trajectory, as in the public `Truncation`. `cap_fidelity` is Π(1 − w)
# over the splits at which the cap, not the threshold, set the rank.
TRUNCATION_FIELDS = (
    "discarded_weight",
    "fidelity_estimate",
    "error_bound",
    "cap_fidelity",
    "max_bond_dimension",
    "trace",
    "clipped",
)
UNTRUNCATED = dict(zip(TRUNCATION_FIELDS, (0.0, 1.0, 0.0, 1.0, 1, 1.0, 0.0), strict=True))

# What the parts of a `SummedOutcome` add up to, for each snapshot and observable. The last is the
# share of the weight that its entanglement record lacks.
PART_FIELDS = ("value", "truncation_error", "record_loss")

ENTANGLEMENT_FIELDS = ("entropy", "renyi2", "effective_rank", "bond_dimension")
