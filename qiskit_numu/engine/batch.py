"""What goes into a run of some trajectories, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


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
    """

    key: int
    trajectories: int
    shots: int
    first: int
    size: int
    share: bool = True

    @property
    def shot_range(self) -> range:
        """The numbers of the shots that these trajectories give."""
        start, stop = self.first, self.first + self.size
        return range(*(t * self.shots // self.trajectories for t in (start, stop)))


@dataclass(frozen=True)
class StateView:
    """A copy of the state that some trajectories share.

    Attributes:
        tensors: one [left, physical, right] per qubit of the circuit, idle ones included. For an
            MPS they are complex, the norm is 1, and the global phase is included. For an MPDO
            they are real, the physical index runs over I, X, Y, Z, and the train's entries are
            tr(Pρ) up to one common factor: divide by the entry with I everywhere.
        qubit_order: the qubit at each site.
        is_density: whether this is an MPDO.
        trajectories: the numbers, within the experiment, of those that are in this state.
        clbits: their clbits so far, with clbit i as bit i.
        probability: that of this branch when the program is exact, else None. An exact program
            also visits branches that no trajectory took.
        poll: to be called often during long work. It raises if the batch is to end.
        note_negative: takes a negative probability that was found in the state, as its size.
    """

    tensors: list[np.ndarray]
    qubit_order: tuple[int, ...]
    is_density: bool
    trajectories: np.ndarray
    clbits: int
    probability: float | None
    poll: Callable[[], None] = lambda: None
    note_negative: Callable[[float], None] = lambda size: None


class Monitor:
    """Watches a batch from its own thread. An exception raised by any method ends the batch."""

    def reserve(self, total_bytes: int, bond_dimension: int) -> None:
        """Called before the batch grows to hold so many bytes in all."""

    def report(self, done: float, bond_dimension: int) -> None:
        """Called about every 50 ms, or after a longer split, with the trajectories' worth done."""

    def inspect(self, request: Any, view: StateView) -> None:
        """Called at each save."""


# One row of `BatchOutput.truncation`. `cap_fidelity` is Π(1 − w) over the splits at which the
# bond cap, not the threshold, set the rank. `trace` and `clipped` are for the MPDO: its trace
# before it is divided out, and the negative probability found in it.
TRUNCATION_FIELDS = (
    "discarded_weight",
    "fidelity_estimate",
    "error_bound",
    "cap_fidelity",
    "max_bond_dimension",
    "trace",
    "clipped",
)

ENTANGLEMENT_FIELDS = ("entropy", "renyi2", "effective_rank", "bond_dimension")


@dataclass(frozen=True)
class BatchOutput:
    """The raw results of a batch.

    A row is a trajectory. An exact program (`Program.exact`) has a row per branch instead, and
    must run as one batch. The recorded trajectories are those of the batch whose numbers are
    below `Program.entanglement_samples`.

    Attributes:
        bits: uint8 [shot, byte]; clbit i is bit i % 8 of byte i // 8. None without counts.
        probabilities: [row] for an exact program, else None.
        values: [row, snapshot, observable].
        truncation: [row, field], see `TRUNCATION_FIELDS`.
        entanglement: [recorded, snapshot, bond, field], see `ENTANGLEMENT_FIELDS`, over all the
            bonds of the circuit's full width.
        angles: [recorded, choice, 2] of (θ, φ), padded with NaN; None unless asked for.
        work: an estimate of the arithmetic done, in nanoseconds, that reads no clock.
    """

    bits: np.ndarray | None
    probabilities: np.ndarray | None
    values: np.ndarray
    truncation: np.ndarray
    entanglement: np.ndarray
    angles: np.ndarray | None
    work: float
