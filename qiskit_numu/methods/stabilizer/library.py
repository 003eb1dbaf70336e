"""Stim, which is optional, and so is imported only when one of its names is first used."""

import functools
import threading
from typing import Any

import numpy as np

from qiskit_numu.threads import forks

_lock = threading.Lock()


@functools.cache
def load_stim() -> Any:
    """Import Stim, and make it safe for threads.

    The first time that Stim is given an array, it looks NumPy up while holding a lock of its own,
    and two threads that get there together deadlock. So that first call is made here.
    """
    with forks.working(however_long=True), _lock:
        import stim

        frames = stim.FlipSimulator(batch_size=1)
        frames.broadcast_pauli_errors(pauli="X", mask=np.ones((1, 1), bool))
    return stim


class _LateStim:
    def __getattr__(self, name: str) -> Any:
        return getattr(load_stim(), name)


stim = _LateStim()
