"""The options that govern a whole job."""

import os
from concurrent.futures import Executor
from dataclasses import dataclass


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
