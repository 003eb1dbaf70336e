"""What a method is. The planner and the execution know methods only through these classes.

A `Method` compiles an experiment into a `Program`, which runs batches of trajectories. Some can
also compile it into a `Function` of the circuit's parameters, for all bindings at once.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.prices import Prices
from qiskit_numu.results.outcome import Outcome, RunMetadata
from qiskit_numu.results.tally import Batch, Tally
from qiskit_numu.threads.stopping import present_limits
from qiskit_numu.unravelings.interface import Unraveling

STATE_RECORDS = frozenset({"values", "region_entropy", "spectra", "states"})  # of any held state


class Unsupported(Exception):
    """A circuit depends on its parameters in a way that a method has no formula for."""


class Values(NamedTuple):
    """`means` and their `errors` [binding, observable], and `truncation` [binding, field]."""

    means: np.ndarray
    errors: np.ndarray
    truncation: np.ndarray


class Gradient(NamedTuple):
    """A value and its derivatives. `error` is an estimate of the largest error of those."""

    value: float
    derivatives: np.ndarray
    error: float = 0.0


class Function(ABC):
    """Any number of threads may call it at once. Each holds about `nbytes`."""

    metadata: RunMetadata
    nbytes = 0

    @abstractmethod
    def values(self, points: np.ndarray) -> Values:
        """At some points [binding, parameter]."""

    @abstractmethod
    def gradient(self, point: np.ndarray) -> Gradient:
        """That of the only observable."""


def unshared(errors: float, trajectories: int) -> float:
    """The part of the work that comes after a trajectory's first fork, of `errors` expected."""
    shared = 1.0 if errors < 1e-9 else -math.expm1(-errors) / errors
    return 1.0 - shared * (1.0 - 1.0 / trajectories)


class Peak(NamedTuple):
    """For the progress bar: the largest size that something has reached, and what that is."""

    size: int
    name: str


class Overrun(Exception):
    """A batch has passed its limit of work. Its argument, if any, is the `Trial` so far."""


class Monitor:
    """Watches a batch from its own thread. An exception raised by either method ends the batch."""

    is_trial = False  # whether the batch's limit holds for all of it, not for its first evolution

    def reserve(self, total_bytes: int) -> None:
        """Called before the batch grows to hold so many bytes in all."""

    def report(self, done: float, peak: Peak | None = None) -> None:
        """Called about every 50 ms, with the trajectories' worth of work that is done."""


class TrialMonitor(Monitor):
    """Watches a trial. It shows no progress, but keeps to its job's memory and ends with it."""

    is_trial = True

    def __init__(self) -> None:
        self._limits = present_limits()

    def reserve(self, total_bytes: int) -> None:
        self._limits.require(total_bytes)

    def report(self, done: float, peak: Peak | None = None) -> None:
        self._limits.check()


class Forecast(NamedTuple):
    """What is known of a method with one unraveling, before anything is compiled.

    Attributes:
        work: to evolve one trajectory, if none shares its history. With a `budget` it is only a
            lower bound.
        errors: the expected number of forks; infinite if histories are never shared.
        shot: the work to draw one shot from a final state.
        setup: that of whatever happens once, besides compiling.
        nbytes: the memory of one worker.
        is_sampling_free: whether one evolution gives expectation values free of sampling noise.
        needs_no_trial: whether these figures follow from sizes alone.
        scatter: a guess at how many times the variance of a value exceeds that under `naive`.
        budget: the work after which it stops by default, even if it is not accurate enough by then.
        coarseness: 0 unless it approximates gates or noise. Above 1, it does so too much.
        is_bound: whether `work` under a cap can be relied on as an upper bound.
        first_cap: the one that a search starts from.
        doublings: a guess at how often that must be doubled.
        under_cap: for an MPS or MPDO, gives the forecast under any cap on its bonds.
    """

    work: float
    errors: float = 0.0
    shot: float = 0.0
    setup: float = 0.0
    nbytes: float = 0.0
    is_sampling_free: bool = False
    needs_no_trial: bool = False
    scatter: float = 1.0
    budget: float = math.inf
    coarseness: float = 0.0
    is_bound: bool = True
    first_cap: int = 0
    doublings: int = 1
    under_cap: "Callable[[int], Forecast] | None" = None


class Cost(NamedTuple):
    """What a compiled program is expected to take, for sizing its batches.

    Attributes:
        evolution: an upper estimate of the work to evolve one trajectory.
        shot: the work to draw one shot from its final state.
        is_large: whether the state is too large for each worker to evolve a copy of it.
        record_bytes: the size of the whole experiment's entanglement record.
        limit: the work of a trajectory beyond which the planner chooses again.
    """

    evolution: float
    shot: float = 0.0
    is_large: bool = False
    record_bytes: int = 0
    limit: float = math.inf


class Trial(NamedTuple):
    """What a batch showed within a limit of work.

    Attributes:
        spent: the work that the trial took.
        least, most: that which the whole batch may take; infinite if it ran out of memory.
        tally: that of a finished batch, if the method has kept it.
    """

    spent: float
    least: float
    most: float
    is_finished: bool = False
    tally: Tally | None = None


class Program(ABC):
    """All that a worker needs to run an experiment's batches. It can be pickled."""

    metadata: RunMetadata
    cost: Cost

    @abstractmethod
    def prepare(self) -> None:
        """Compile or load the kernels, so that this does not count as a batch's time."""

    @abstractmethod
    def run(self, batch: Batch, monitor: Monitor) -> Tally:
        """Run some trajectories. Any number of threads may do so at once."""

    @abstractmethod
    def trial(self, batch: Batch) -> Trial:
        """Run a batch for the sake of its cost, within its limit and the memory of the job."""

    def at_cap(self, cap: int | None) -> "Program":
        """The same program under another cap, if its forecast has `under_cap`."""
        return self


class Offer(NamedTuple):
    """One way in which a method can run an experiment.

    Attributes:
        forecasts: by unraveling, the plainest first, or under "none" if it uses none.
        compile: takes the experiment and the unraveling.
        more: searches for further offers. That is worth it only if the run would be long.
        suits_all_values: whether `compile` takes the experiment at other parameter values too.
    """

    forecasts: dict[str, Forecast]
    compile: Callable[[Experiment, str | Unraveling], Program]
    more: Callable[[], list["Offer"]] | None = None
    suits_all_values: bool = True


class Method(ABC):
    """A way to simulate. `methods.registry` lists them, each under its `name`.

    Attributes:
        honours: the options and saves that it can meet, of those that not every method can.
        records: the fields of `Trajectories` that it can give.
        gradient_cost: if it has a `function`, how many values' time a gradient takes.
        bounds_truncation: whether the weight that it drops bounds its error.
        seldom_wins: whether the planner should ask for its forecast only once a job looks long.
        truncates: whether it holds a tensor network, whose bonds it may truncate.
        site_size: for an MPS or MPDO, the size of a qubit's leg.
    """

    name: str
    prices: Prices
    gives_counts = True
    honours: frozenset[str] = frozenset()
    records: frozenset[str] = frozenset()
    gradient_cost = 0.0
    bounds_truncation = False
    seldom_wins = False
    site_size = 2
    truncates = False

    def planning(self, circuit: LoweredCircuit) -> float:
        """The work to forecast and compile a circuit."""
        return self.prices.operation * len(circuit.body)

    @abstractmethod
    def refusal(self, experiment: Experiment) -> str | None:
        """Why it cannot run an experiment, with its parameter values; None if it can."""

    def remedy(self, experiment: Experiment) -> str | None:
        """What to install, if the method suits an experiment and lacks nothing else."""
        return None

    def least_memory(self, experiment: Experiment) -> tuple[int, str]:
        """The bytes that one worker needs in any case, and what would help if they are too many."""
        return 0, ""

    @abstractmethod
    def compile(self, experiment: Experiment, unraveling: str | Unraveling) -> Program:
        """Make an experiment's program."""

    @abstractmethod
    def offers(self, experiment: Experiment) -> list[Offer]:
        """The ways to run an experiment. The first is that of `compile`."""

    def function(self, experiment: Experiment) -> Function:
        """Compile an experiment's values for all bindings, or raise `Unsupported`."""
        raise Unsupported

    def accuracy_warnings(
        self, outcome: Outcome, experiment: Experiment, circuit: str
    ) -> dict[str, str]:
        """Warnings about the accuracy of an outcome of the named circuit, each under its kind."""
        return {}
