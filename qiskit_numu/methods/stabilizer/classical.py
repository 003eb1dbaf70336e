"""Classical bits in many shots at once: conditions, assignments and readout errors.

Bits are uint8 [bit, shot]. An expression that is an XOR of bits is held as a *parity*, an integer
whose lowest bit is a constant, and whose bit k + 1 says whether variable k is added to it, modulo
2. The variables are a circuit's bits, or for "near_clifford" its measurements in order.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.expressions import Token

NEVER, ALWAYS = 0, 1
OfBit = Callable[[int], int]  # the parity that a bit holds


def variable(number: int) -> int:
    """The parity of one variable."""
    return 2 << number


def variables(parity: int) -> list[int]:
    """The numbers of the variables that a parity adds up."""
    found, rest = [], parity >> 1
    while rest:
        found.append(rest.bit_length() - 1)
        rest ^= 1 << found[-1]
    return found


def assigned_parities(compute: ops.Compute, of_bit: OfBit) -> dict[int, int] | None:
    """The new parity of each bit that is written, or None if one of them is no parity."""
    assign = compute.function
    if assign.index or (value := _evaluate(assign.tokens, of_bit)) is None:
        return None
    return dict(zip(assign.target, _resized(value, len(assign.target)), strict=True))


def jump_parity(jump: ops.Jump, of_bit: OfBit) -> int | None:
    """The parity that is 1 if a jump is taken, if there is one."""
    if (test := jump.condition) is None:
        return ALWAYS
    bits = [of_bit(bit) for bit in test.bits]
    if isinstance(test, ops.Match):
        holds = conjunction([bit ^ value ^ 1 for bit, value in zip(bits, test.values, strict=True)])
    else:
        first = test.table[0]
        mask = sum((test.table[1 << k] != first) << k for k in range(len(bits)))
        parities = (first ^ (row & mask).bit_count() % 2 for row in range(len(test.table)))
        if any(entry != parity for entry, parity in zip(test.table, parities, strict=True)):
            return None
        added = (bit for k, bit in enumerate(bits) if mask >> k & 1)
        holds = functools.reduce(operator.xor, added, int(first))
    return None if holds is None else holds ^ (not jump.when)


def conjunction(parities: Sequence[int]) -> int | None:
    """The AND of some parities, or None if more than one varies, as it is then no parity."""
    varying = set(parities) - {ALWAYS}
    if NEVER in varying:
        return NEVER
    return None if len(varying) > 1 else next(iter(varying), ALWAYS)


def misread(bits: np.ndarray, error: ops.Readout, random: np.random.Generator) -> None:
    """Draw a readout error for every shot."""
    if len(error.bits) == 1:
        row = bits[error.bits[0]]
        row[:] = random.random(len(row)) < error.probabilities[:, 1].take(row)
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
    """Do an assignment in the shots of the mask `here`: at once for XORs, else shot by shot."""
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
    return assigned_parities(step, variable)


def value_of(parity: int, values: np.ndarray) -> np.ndarray:
    """A parity in each shot, given uint8 [variable, shot]."""
    return np.bitwise_xor.reduce(values[variables(parity)], axis=0) ^ parity & 1


def _numbers(bits: np.ndarray, which: tuple[int, ...]) -> np.ndarray:
    """Some of each shot's bits as a number; the first is the least significant."""
    return (1 << np.arange(len(which))) @ bits[list(which)]


def _resized(value: list[int], width: int) -> list[int]:
    return (value + [NEVER] * width)[:width]


def _evaluate(tokens: Sequence[Token], of_bit: OfBit) -> list[int] | None:
    """The parities of an expression's bits, the least significant first."""
    stack: list[list[int]] = []
    for name, *details in tokens:
        if name == "load" and details[1] != "float":
            value: list[int] | None = [of_bit(bit) for bit in details[0]]
        elif name == "value" and isinstance(details[0], int):
            value = [details[0] >> k & 1 for k in range(details[0].bit_length() or 1)]
        elif name in ("cast", "bit_not", "logic_not") and details[0] != "float":
            value = _unary(name, stack.pop(), *details)
        elif name in ("bit_xor", "equal", "not_equal", "index"):
            right = stack.pop()
            value = _binary(name, stack.pop(), right)
        else:
            return None
        if value is None:
            return None
        stack.append(value)
    return stack.pop()


def _unary(name: str, value: list[int], kind: str, width: int) -> list[int] | None:
    if kind == "uint":
        return [bit ^ (name == "bit_not") for bit in _resized(value, width)]
    is_zero = conjunction([bit ^ 1 for bit in value])
    return None if is_zero is None else [is_zero ^ (name == "cast")]


def _binary(name: str, left: list[int], right: list[int]) -> list[int] | None:
    if name == "index":
        place = sum(bit << k for k, bit in enumerate(right))
        return [left[place]] if max(right) <= ALWAYS and place < len(left) else None
    width = max(len(left), len(right))
    sums = list(map(operator.xor, _resized(left, width), _resized(right, width)))
    if name == "bit_xor":
        return sums
    return _unary("logic_not" if name == "equal" else "cast", sums, "bool", 1)
