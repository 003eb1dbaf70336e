"""Counter-based random numbers: a draw depends only on a key, a stream and its position there.

The mixing function and its increment are those of SplitMix64 (Steele, Lea and Flood, 2014).
"""

import numpy as np

from qiskit_numu.jit.kernels import inlined

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inlined
def _word(stream: int, position: int) -> np.uint64:
    z = np.uint64(stream) + np.uint64(position + 1) * _INCREMENT
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inlined
def trajectory_stream(key: int, trajectory: int) -> int:
    """The stream that a trajectory draws its outcomes from."""
    return int(np.int64(_word(key, 2 * trajectory)))


@inlined
def shot_stream(key: int, shot: int) -> int:
    """The stream that a shot draws its terminal measurements from."""
    return int(np.int64(_word(key, 2 * shot + 1)))


@inlined
def uniform(stream: int, position: int) -> float:
    """A number in [0, 1)."""
    return float(np.int64(_word(stream, position) >> np.uint64(11))) * 2.0**-53
