"""Stim, made safe for threads. As Stim is optional, only functions import this module.

The first time that Stim is given an array, it looks NumPy up while holding a lock of its own, and
two threads that get there together deadlock. So that first call is made here, under Python's lock
on imports.
"""

import numpy as np
import stim

__all__ = ["stim"]

stim.FlipSimulator(batch_size=1).broadcast_pauli_errors(pauli="X", mask=np.ones((1, 1), bool))
