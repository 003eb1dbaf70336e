"""Compiles a circuit's text with clifft, and draws from it.

clifft follows the Clifford gates once, for all shots. A shot holds amplitudes only for the qubits
that rotations have made *active*, so its cost is exponential in their number, the *active width*.
"""

import functools
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.methods.near_clifford import child
from qiskit_numu.methods.stabilizer import classical
from qiskit_numu.methods.stabilizer.reading import ObservableStrings
from qiskit_numu.methods.stabilizer.sampler import ChunkSampler, Poll, Samples
from qiskit_numu.threads import forks
from qiskit_numu.threads.stopping import present_limits

_LONG_WORK, _MANY_BYTES = 5e8, 1e8


class ClifftScript(NamedTuple):
    """A circuit for clifft. `bits` has each bit's final value, as a parity of the measurements.

    `optimising` and `lowering` are the compiler's forecast work, and `nbytes` is its memory.
    """

    text: str
    bits: list[int]
    readouts: list[ops.Readout]
    strings: ObservableStrings
    num_snapshots: int
    optimising: float = 0.0
    lowering: float = 0.0
    nbytes: int = 0

    @property
    def is_long(self) -> bool:
        """Whether it is compiled in a child process, and only if need be."""
        return self.optimising + self.lowering > _LONG_WORK or self.nbytes > _MANY_BYTES


class ShotCost(NamedTuple):
    """What a shot takes: its peak active width, its operations, and the amplitudes they visit."""

    width: int
    operations: int
    amplitudes: float


@functools.lru_cache(maxsize=1)
def shot_cost(text: str, is_long: bool) -> ShotCost:
    """Optimise a circuit, and count its work."""
    if is_long:
        return ShotCost(*child.ask(text, None, present_limits().check))
    with forks.working(however_long=True):
        from qiskit_numu.methods.near_clifford import compiler
    return ShotCost(*compiler.shot_cost(text))


class ClifftSampler(ChunkSampler):
    """Draws from clifft's program, and turns its records into bits."""

    def __init__(self, script: ClifftScript, poll: Poll) -> None:
        from qiskit_numu.methods.near_clifford.compiler import clifft, optimised

        self._script = script
        self._program = None if script.is_long else clifft.lower(optimised(script.text))

    @staticmethod
    def load() -> None:
        from qiskit_numu.methods.near_clifford import compiler  # noqa: F401

    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        from qiskit_numu.methods.near_clifford.compiler import sample

        script, random = self._script, np.random.default_rng(seed)
        if self._program is None:
            measurements, values = child.ask(script.text, (count, seed), poll)
        else:
            measurements, values = sample(self._program, count, seed)
        record, bits = measurements.T, np.zeros((len(script.bits), count), np.uint8)
        for bit, parity in enumerate(script.bits):
            bits[bit] = classical.value_of(parity, record)
        for error in script.readouts:
            classical.misread(bits, error, random)
        if script.strings.weights is None:
            return Samples(bits, [], [])
        is_asked = np.array([bool(each) for each in script.strings.letters], bool)  # all but I
        signs = np.ones((script.num_snapshots, len(is_asked), count))
        signs[:, is_asked] = values.T.reshape(script.num_snapshots, -1, count)
        return Samples(bits, [script.strings.weights @ each for each in signs], [])
