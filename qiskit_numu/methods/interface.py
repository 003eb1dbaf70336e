"""What a method is. The planner and the execution know methods only through these classes."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from qiskit_numu.methods.experiment import Experiment, Settings
from qiskit_numu.results.batch import Batch
from qiskit_numu.results.outcome import Facts, Outcome
from qiskit_numu.results.tally import Tally
from qiskit_numu.threads.stopping import present_limits
from qiskit_numu.unravelings.interface import Unraveling


class Peak(NamedTuple):
    """For the progress bar: the largest size that something has reached, and what that is."""

    size: int
    name: str


class Monitor:
    """Watches a batch from its own thread. An exception raised by either method ends the batch."""

    def reserve(self, total_bytes: int) -> None:
        """Called before the batch grows to hold so many bytes in all."""

    def report(self, done: float, peak: Peak | None = None) -> None:
        """Called about every 50 ms, with the trajectories' worth of work that is done."""


class TrialMonitor(Monitor):
    """Watches a trial. It shows no progress, but keeps to its job's memory and ends with it."""

    def __init__(self) -> None:
        self._limits = present_limits()

    def reserve(self, total_bytes: int) -> None:
        self._limits.require(total_bytes)

    def report(self, done: float, peak: Peak | None = None) -> None:
        self._limits.check()


class Forecast(NamedTuple):
    """What to expect of a method with one unraveling, before anything is compiled.

    Attributes:
        seconds: to evolve one trajectory on one core, if none shares its history.
        errors: the expected number of forks; infinite if histories are never shared.
        bits: log2 of the final bond dimension, were there no cap.
        shot: the seconds to draw one shot from a final state.
        setup: the seconds to compile, and for whatever else happens once.
        nbytes: the memory of one worker.
        is_certain: whether one evolution gives expectation values free of sampling noise.
        is_sure: whether these figures need no trial: they follow from sizes, or from a good model.
        is_least: whether they are only lower bounds, for a method that stops at a budget of work.
    """

    seconds: float
    errors: float = 0.0
    bits: float = 0.0
    shot: float = 0.0
    setup: float = 0.0
    nbytes: float = 0.0
    is_certain: bool = False
    is_sure: bool = False
    is_least: bool = False


class Cost(NamedTuple):
    """What a compiled program is expected to take, for sizing its batches.

    Attributes:
        evolution: an upper estimate of the seconds to evolve one trajectory.
        shot: the seconds to draw one shot from its final state.
        is_large: whether the state is too large for each worker to evolve a copy of it.
        record_bytes: the size of the whole experiment's entanglement record.
        forecast: replaces the method's own, if trials in compiling chose how to run.
    """

    evolution: float
    shot: float = 0.0
    is_large: bool = False
    record_bytes: int = 0
    forecast: Forecast | None = None


class Program(ABC):
    """All that a worker needs to run an experiment's batches. It can be pickled."""

    facts: Facts
    cost: Cost

    @abstractmethod
    def prepare(self) -> None:
        """Compile or load the kernels, so that this does not count as a batch's time."""

    @abstractmethod
    def run(self, batch: Batch, monitor: Monitor) -> Tally:
        """Run some trajectories. Any number of threads may do so at once."""

    def count_work(self, batch: Batch, budget: float) -> float:
        """The nanoseconds that a batch takes by `costs`, or infinity if it passes a limit.

        The limits are this budget of nanoseconds, and the memory of the job.
        """
        return 1e9 * self.cost.evolution * batch.size


class Method(ABC):
    """A way to simulate. `methods.registry` lists them, each under its `name`.

    Attributes:
        honours: those of the planner's `requirements` that it can meet.
        planning: the seconds for each operation of a circuit, below which a whole run is too short
            for this method to be worth forecasting and compiling.
        bounds_truncation: whether the weight that it drops bounds its error.
        site_size: for a chain, the size of a qubit's leg.
    """

    name: str
    gives_counts = True
    honours: frozenset[str] = frozenset()
    planning = 0.0
    bounds_truncation = False
    site_size = 2

    @abstractmethod
    def refusal(self, experiment: Experiment) -> str | None:
        """Why it cannot run an experiment, with its parameter values; None if it can."""

    def least_memory(self, experiment: Experiment) -> tuple[int, str]:
        """The bytes that one worker needs in any case, and what would help if they are too many."""
        return 0, ""

    @abstractmethod
    def forecast(self, experiment: Experiment) -> dict[str, Forecast]:
        """One for each unraveling that is worth considering, or for "none" if it uses none."""

    @abstractmethod
    def compile(self, experiment: Experiment, unraveling: str | Unraveling) -> Program:
        """Make an experiment's program. Short trials may guide that."""

    def doubts(self, outcome: Outcome, settings: Settings, circuit: str) -> dict[str, str]:
        """Warnings about the accuracy of an outcome of the named circuit, each under its kind."""
        return {}
