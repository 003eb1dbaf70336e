"""The classical side of many shots at once. Bits are uint8 [bit, shot] here."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.methods.stabilizer import parities


class Misreads(NamedTuple):
    """Independent readout errors on distinct bits. `chances` of reading 1 are [true value, bit]."""

    bits: list[int]
    chances: np.ndarray


def grouped(readouts: Sequence[ops.Readout]) -> list[Misreads | ops.Readout]:
    """The same errors, with each run of those on single bits as one."""
    found: list[Misreads | ops.Readout] = []
    run: dict[int, np.ndarray] = {}
    for readout in [*readouts, None]:
        if run and (readout is None or len(readout.bits) > 1 or readout.bits[0] in run):
            found.append(Misreads(list(run), np.array(list(run.values()))[..., 1].T))
            run = {}
        if readout is not None and len(readout.bits) > 1:
            found.append(readout)
        elif readout is not None:
            run[readout.bits[0]] = readout.probabilities
    return found


def misread(bits: np.ndarray, error: Misreads | ops.Readout, random: np.random.Generator) -> None:
    """Draw a readout error for every shot."""
    if isinstance(error, Misreads):
        true = bits[error.bits]
        chances = np.where(true, error.chances[1, :, None], error.chances[0, :, None])
        bits[error.bits] = random.random(true.shape) < chances
        return
    edges = error.probabilities.cumsum(axis=1)[_numbers(bits, error.bits), :-1]
    recorded = (random.random((bits.shape[1], 1)) >= edges).sum(axis=1)
    bits[list(error.bits)] = recorded >> np.arange(len(error.bits))[:, None] & 1


def is_taken(jump: ops.Jump, bits: np.ndarray) -> np.ndarray | bool:
    """Whether each shot takes a jump."""
    condition = jump.condition
    if condition is None:
        return True
    if isinstance(condition, ops.Match):
        holds = np.equal(bits[list(condition.bits)].T, condition.values).all(axis=1)
    else:
        holds = np.array(condition.table)[_numbers(bits, condition.bits)]
    return holds == jump.when


def compute(step: ops.Compute, bits: np.ndarray, here: np.ndarray) -> None:
    """Evaluate an expression for the shots that are here. Only XORs are done for all at once."""
    if (written := as_parities(step)) is None:
        for shot in np.flatnonzero(here):
            step.function(bits[:, shot])
        return
    rows = [value_of(parity, bits) for parity in written.values()]
    for bit, row in zip(written, rows, strict=True):
        np.copyto(bits[bit], row, where=here)


@functools.lru_cache(maxsize=4096)
def as_parities(step: ops.Compute) -> dict[int, int] | None:
    """What an assignment writes, as parities of the bits before it."""
    return parities.of_assignment(step, parities.variable)


def value_of(parity: int, variables: np.ndarray) -> np.ndarray:
    """A parity in each shot, given uint8 [variable, shot]."""
    return np.bitwise_xor.reduce(variables[parities.variables(parity)], axis=0) ^ parity & 1


def _numbers(bits: np.ndarray, which: tuple[int, ...]) -> np.ndarray:
    """Some of each shot's bits as a number; the first is the least significant."""
    return (1 << np.arange(len(which))) @ bits[list(which)]
