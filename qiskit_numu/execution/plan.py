"""What a job is asked to run, and how."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

    from qiskit_numu.compiler.operations import LoweredCircuit
    from qiskit_numu.compiler.pipeline import CompiledCircuit
    from qiskit_numu.compiler.settings import Observable, Settings
    from qiskit_numu.execution.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Source:
    """A circuit in each of its forms. The bindings of a sweep share one.

    Attributes:
        circuit: the user's circuit. It is read only while the job is being made, for the header
            and for a checkpoint's identity, so the user may change it afterwards.
        lowered: the circuit with its noise in place. The job raises none of its warnings.
        settings: the options that shaped `compiled`.
        compiled: `CompiledCircuit(lowered, settings)`.
        has_noise_model: whether a noise model took part in the lowering.
    """

    circuit: QuantumCircuit
    lowered: LoweredCircuit
    settings: Settings
    compiled: CompiledCircuit
    has_noise_model: bool


@dataclass(frozen=True, eq=False)
class Experiment:
    """One circuit with one set of parameter values. Its position in the job gives it its seed.

    Attributes:
        source: the circuit.
        shots: how many to sample; 0 when only observables are wanted.
        trajectories: how many to run, at least 1.
        values: those of `circuit.parameters`, in that order.
        observables: what to evaluate on each trajectory.
        extend: for an experiment without shots that runs until it is precise enough. Whenever all
            the trajectories asked for are done, it is given the outcome so far and returns how
            many are needed in all; `outcome.trajectories` or less ends the experiment. It runs in
            the job's thread, must depend on its argument alone, and may raise to fail the job.
        precision: what `extend` aims at. It only tells one checkpoint from another.
        budgeted: whether an `Allowance` may cut `trajectories`, and what `extend` asks for.
    """

    source: Source
    shots: int
    trajectories: int
    values: Sequence[float] | np.ndarray = ()
    observables: tuple[Observable, ...] = ()
    extend: Callable[[Outcome], int] | None = None
    precision: float | None = None
    budgeted: bool = False


@dataclass(frozen=True)
class RunOptions:
    """The checked options that govern a whole job; `seed` is the option `seed_simulator`.

    With `memory`, each outcome keeps its shots in order as packed bits. With no seed, the job
    takes that of its checkpoint, or else draws one.
    """

    seed: int | None = None
    memory: bool = False
    max_workers: int | None = None
    executor: Executor | None = None
    max_memory_mb: float | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None


def draw_seed() -> int:
    """Return a fresh seed that survives JSON, whose readers often hold only 53 bits."""
    return int.from_bytes(os.urandom(8), "little") >> 11


def experiment_seed(seed: int, index: int) -> int:
    """Return the seed that reproduces a job's experiment when that is run alone."""
    return seed if index == 0 else _hash(f"experiment {index} of {seed}") >> 11


def stream_key(seed: int) -> int:
    """Return the key of an experiment's random stream; near seeds give unrelated keys."""
    return _hash(f"stream {seed}")


def _hash(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")
