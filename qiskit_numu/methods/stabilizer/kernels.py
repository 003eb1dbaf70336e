"""Takes many tableaus through gates, mixtures and measurements.

Stim's tableau has no random reset, so it would need a call from Python for each error that acts.
A state C|0…0⟩ is held as the inverse of C (Gidney, Quantum 5, 497, 2021). Rows 2q and 2q + 1 of
its tableau are C†XC and C†ZC for site q. A row is the Pauli string i^k X^x Z^z, stored as k, then
the 64-bit words of x, then those of z. The two rows of one extra site are scratch space.
"""

import math

from qiskit_numu.jit.kernels import DONE, inlined, kernel
from qiskit_numu.jit.simd import count_ones
from qiskit_numu.jit.structs import Bytes, Ints, Struct, copy
from qiskit_numu.unravelings.histories import uniform

MULTIPLY, SWAP, NEGATE, CLEAR, MEASURE, RESET, PEEK = range(7)
UNCERTAIN = 2  # what PEEK writes for a string with the value 0; it writes 0 for 1, and 1 for −1


class RowStep(Struct):
    """Changes `row`. MULTIPLY makes it i^power · row · other. Rows count within an operation."""

    code: int
    row: int
    other: int
    power: int


class MixtureBranch(Struct):
    """The row steps from `start` to `stop`. `edge` is the running sum of a mixture's chances."""

    start: int
    stop: int
    edge: float


class TableauOperation(Struct):
    """A gate or a mixture: the index of its first branch, and of its first row in `Tableaus.rows`.

    `hazard` is −log(the probability that a mixture does nothing), and is 0 for a gate.
    """

    branch: int
    rows: int
    hazard: float


class Tableaus(Struct):
    """The argument of `advance`: the `shots` to take through the `operations`, and the outcomes."""

    states: Ints  # [shot, row, word]
    num_sites: int
    words: int  # of x, and of z
    shots: Ints
    num_shots: int
    operations: TableauOperation
    num_operations: int
    branches: MixtureBranch
    steps: RowStep
    rows: Ints
    outcomes: Bytes
    num_outcomes: int
    stream: int  # of random numbers
    draws: int


def advance(job: Tableaus) -> int:
    """Apply the operations to each listed shot, and append its outcomes to `job.outcomes`.

    The summed hazard up to the next mixture that acts is exponentially distributed. It is drawn
    once, so the mixtures that do nothing need no random number.
    """
    size = 2 * (job.num_sites + 1) * (1 + 2 * job.words)
    for k in range(job.num_shots):
        state, hazard_left = job.states[job.shots[k] * size :], -math.log1p(-_uniform(job))
        for number in range(job.num_operations):
            operation = job.operations[number]
            branch = job.branches[operation.branch]
            if operation.hazard:
                hazard_left -= operation.hazard
                if hazard_left >= 0:
                    continue
                hazard_left, drawn = -math.log1p(-_uniform(job)), _uniform(job)
                while branch.edge <= drawn:
                    branch = branch[1]
            for step in range(branch.start, branch.stop):
                _do(job, state, job.steps[step], job.rows[operation.rows :])
    return DONE


@kernel
def _uniform(job: Tableaus) -> float:
    job.draws += 1
    return uniform(job.stream, job.draws - 1)


@inlined
def _do(job: Tableaus, state: Ints, step: RowStep, rows: Ints) -> None:
    words, length = job.words, 1 + 2 * job.words
    row, other = state[rows[step.row] * length :], state[rows[step.other] * length :]
    if step.code == MULTIPLY:
        crossings = 0
        for w in range(1, 1 + words):
            crossings ^= row[words + w] & other[w]
            row[w] ^= other[w]
            row[words + w] ^= other[words + w]
        row[0] = (row[0] + other[0] + step.power + 2 * count_ones(crossings)) & 3
    elif step.code == NEGATE:
        row[0] ^= 2
    elif step.code == SWAP:
        for w in range(length):
            row[w], other[w] = other[w], row[w]
    elif step.code == CLEAR:
        for w in range(length):
            row[w] = 0
    else:
        _read(job, state, row, step.code)


@kernel
def _read(job: Tableaus, state: Ints, row: Ints, code: int) -> None:
    """Measure, reset or peek at a row. Its value in |0…0⟩ is certain if it has no X part."""
    word = 1
    while word <= job.words and not row[word]:
        word += 1
    if word <= job.words and code != PEEK:
        _collapse(job, state, row, word)
    if code == RESET:
        row[0] = 0
    else:
        is_uncertain = word <= job.words and code == PEEK
        job.outcomes[job.num_outcomes] = UNCERTAIN if is_uncertain else row[0] >> 1
        job.num_outcomes += 1


@kernel
def _collapse(job: Tableaus, state: Ints, measured: Ints, word: int) -> None:
    """Measure a string whose first X part is in this word. That part's site is the *pivot*.

    CX gates from the pivot leave |0…0⟩ alone, and clear the string's other X parts. The state
    after the measurement is then S^turns H on the pivot. Every row is conjugated by these gates.
    """
    words, length, pivot = job.words, 1 + 2 * job.words, measured[word] & -measured[word]
    targets = state[(2 * job.num_sites + 1) * length :]
    copy(targets, measured, length)
    targets[word] ^= pivot
    turns = measured[0] + 2 * (_uniform(job) < 0.5)
    for number in range(2 * job.num_sites):
        row, crossings = state[number * length :], 0
        x = int((row[word] & pivot) != 0)
        z_words, mask = row[words:], -x
        for w in range(word, 1 + words):
            crossings ^= z_words[w] & targets[w]
            row[w] ^= targets[w] & mask
        z = (count_ones(crossings ^ z_words[word] & pivot) + (turns & x)) & 1
        row[0] = (row[0] + (3 * turns + 2 * z & mask)) & 3
        row[word] ^= pivot & -(x ^ z)
        z_words[word] = z_words[word] & ~pivot | pivot & mask
