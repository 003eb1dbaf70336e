"""A compiled circuit: steps, and the pools of numbers that they point into."""

import math
from abc import abstractmethod
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from qiskit_numu.frontend.operations import Gate, Noise, ProductSum
from qiskit_numu.machinery.experiment import Settings
from qiskit_numu.machinery.interface import Cost, Monitor, Overrun, Program, Trial, TrialMonitor
from qiskit_numu.machinery.interpreter.codes import LOOP_LIMIT
from qiskit_numu.results.outcome import RunMetadata
from qiskit_numu.results.tally import Batch, Tally

ENDLESS_LOOP = (
    f"A loop ran more than {LOOP_LIMIT:,} times in one shot, which is the limit. Check that its "
    "condition can become false."
)


class Terminal(NamedTuple):
    """The terminal measurements.

    Attributes:
        starts: [site + 1]; site i is written to the clbits `bits[starts[i] : starts[i + 1]]`.
        bits: those clbits, followed by those of measured idle qubits.
        readouts: a table of READOUT steps, drawn for every shot.
    """

    starts: np.ndarray
    bits: np.ndarray
    readouts: np.ndarray


class Show(NamedTuple):
    """A host call that evaluates a save. `order` has the qubit at each site."""

    request: Any
    order: tuple[int, ...]


class Load(NamedTuple):
    """A host call that replaces the state by right-canonical tensors [left, physical, right]."""

    tensors: tuple[np.ndarray, ...]
    log_norm: float


class Apply(NamedTuple):
    """A host call that applies an operation which no kernel takes. Its qubits are sites."""

    operation: Gate | ProductSum | Noise


class ReadDraws(NamedTuple):
    """A host call that reads a trajectory's jumps and angles, once it has made its last draw.

    Attributes:
        origins: [step], the `origin` of each step's `Draw`.
        qubits: [step], the qubit of a draw on one qubit, and else NONE.
        orders: by step, for matrices that have been `permuted`, the order that undoes that.
    """

    origins: np.ndarray
    qubits: np.ndarray
    orders: dict[int, np.ndarray]


@dataclass(frozen=True)
class MachineProgram(Program):
    """A program for the interpreter. It can be pickled if its host calls and unraveling can."""

    metadata: RunMetadata
    cost: Cost
    settings: Settings
    num_qubits: int
    num_clbits: int
    num_bits: int
    has_counts: bool
    active: tuple[int, ...]  # where the sites lie among the circuit's qubits
    global_phase: float

    steps: np.ndarray  # [step, field of Step]
    scalars: np.ndarray  # the pool of matrices
    reals: np.ndarray  # the pool of probabilities
    indices: np.ndarray  # the pool of sites, bits and Pauli letters
    terminal: Terminal
    host_calls: tuple[Any, ...]  # work for Python: the classes above, or functions of bits
    unravelings: tuple[str, ...]  # the names of the adaptive unravelings that the steps use
    operator_room: int  # elements in the largest matrix or set of Kraus operators
    widest_draw: int  # the most sites of a draw among matrices
    branches: int  # an upper bound on their number, if the program follows all branches

    @property
    def scalar(self) -> type:
        """The type of the state's elements."""
        return float if self.metadata.is_density else complex

    @property
    def recorded(self) -> int:
        """How many trajectories have their entanglement recorded."""
        return min(self.settings.entanglement_samples, 1 if self.metadata.is_density else 2**62)

    @abstractmethod
    def runner(self) -> Any:
        """Import and return the subclass of `Runner` for this kind of state. That loads Numba."""

    def prepare(self) -> None:
        self.runner().load_kernels(self)

    def run(self, batch: Batch, monitor: Monitor) -> Tally:
        with closing(self.runner()(self, batch, monitor)) as runner:
            return runner.run()

    def trial(self, batch: Batch) -> Trial:
        unrecorded = replace(self, settings=replace(self.settings, entanglement_samples=0))
        try:
            tally = unrecorded.run(batch, TrialMonitor())
        except MemoryError:
            return Trial(0.0, math.inf, math.inf)
        except Overrun as overrun:
            return cast(Trial, overrun.args[0])
        return Trial(tally.work, tally.work, tally.work, True, tally)
