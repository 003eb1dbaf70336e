"""Compiles a circuit's text with clifft, and draws from it.

clifft follows the Clifford gates once, for all shots. A shot holds amplitudes only for the qubits
that rotations have made *active*, so its cost is exponential in their number, the *active width*.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.methods.stabilizer import classical
from qiskit_numu.methods.stabilizer.reading import ObservableStrings
from qiskit_numu.methods.stabilizer.sampler import ChunkSampler, Poll, Samples
from qiskit_numu.threads import forks

_WORTH_SCHEDULING = 8  # an active width below which the search for a better order cannot pay
_DENSE = ("rotation_promote", "rotation_neutral", "measure_active")  # effects that visit amplitudes


class ClifftScript(NamedTuple):
    """A circuit for clifft. `bits` has each bit's final value, as a parity of the measurements."""

    text: str
    bits: list[int]
    readouts: list[ops.Readout]
    strings: ObservableStrings
    num_snapshots: int


class ShotCost(NamedTuple):
    """What a shot takes: its peak active width, its operations, and the amplitudes they visit."""

    width: int
    operations: int
    amplitudes: float


def shot_cost(text: str) -> ShotCost:
    """Optimise a circuit, and count its work."""
    import clifft

    trace = clifft.active_width_trace(module := _optimised(text))
    pairs = zip(trace["widths"], trace["effects"], strict=True)
    visits = sum(2.0 ** min(width, 200) for width, effect in pairs if effect in _DENSE)
    visits += module.num_exp_vals * 2.0 ** min(trace["peak"], 200)
    return ShotCost(trace["peak"], module.num_ops, visits)


@functools.lru_cache(maxsize=1)  # so that the run reuses what the forecast optimised
def _optimised(text: str) -> Any:
    with forks.working(however_long=True):
        import clifft

    module = clifft.trace(clifft.parse(text))
    clifft.default_hir_pass_manager().run(module)
    if clifft.active_width_trace(module)["peak"] >= _WORTH_SCHEDULING:
        passes = clifft.HirPassManager()
        passes.add(clifft.ActiveWidthSchedulePass())
        passes.run(module)
    return module


class ClifftSampler(ChunkSampler):
    """Draws from clifft's program, and turns its records into bits."""

    def __init__(self, script: ClifftScript, poll: Poll) -> None:
        import clifft

        self._script, self._program = script, clifft.lower(_optimised(script.text))
        self._readouts = classical.grouped(script.readouts)
        self._copied = {
            k: each for k, each in enumerate(script.bits) if each.bit_count() == 1 < each
        }
        self._others = {
            k: each for k, each in enumerate(script.bits) if each and k not in self._copied
        }
        self._records = [classical.variables(each)[0] for each in self._copied.values()]

    @staticmethod
    def load() -> None:
        import clifft  # noqa: F401

    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        import clifft

        script, random = self._script, np.random.default_rng(seed)
        result = clifft.sample(self._program, count, seed=seed)
        record, bits = result.measurements.T, np.zeros((len(script.bits), count), np.uint8)
        bits[list(self._copied)] = record[self._records]
        for bit, parity in self._others.items():
            bits[bit] = classical.value_of(parity, record)
        for error in self._readouts:
            classical.misread(bits, error, random)
        if script.strings.weights is None:
            return Samples(bits, [], [])
        is_asked = np.array([bool(each) for each in script.strings.letters], bool)  # all but I
        signs = np.ones((script.num_snapshots, len(is_asked), count))
        signs[:, is_asked] = result.exp_vals.T.reshape(script.num_snapshots, -1, count)
        return Samples(bits, [script.strings.weights @ each for each in signs], [])
