"""Classical expressions that are XORs of bits.

A *parity* is an integer. Its lowest bit is a constant, and bit k + 1 says whether variable k is
added to that, modulo 2. The variables are a circuit's bits, or its measurements in turn.
"""

import functools
import operator
from collections.abc import Callable, Sequence

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.expressions import Token

NEVER, ALWAYS = 0, 1
OfBit = Callable[[int], int]  # the parity that a bit holds


def variable(number: int) -> int:
    """The parity of one variable."""
    return 2 << number


def variables(parity: int) -> list[int]:
    """The numbers of those that it adds up."""
    found, rest = [], parity >> 1
    while rest:
        found.append(rest.bit_length() - 1)
        rest ^= 1 << found[-1]
    return found


def of_assignment(compute: ops.Compute, of_bit: OfBit) -> dict[int, int] | None:
    """The new parity of each bit that is written, or None if one of them is no parity."""
    assign = compute.function
    if assign.index or (value := _evaluate(assign.tokens, of_bit)) is None:
        return None
    return dict(zip(assign.target, _resized(value, len(assign.target)), strict=True))


def of_jump(jump: ops.Jump, of_bit: OfBit) -> int | None:
    """The parity that is 1 if a jump is taken, if there is one."""
    if (test := jump.condition) is None:
        return ALWAYS
    bits = [of_bit(bit) for bit in test.bits]
    if isinstance(test, ops.Match):
        holds = conjunction([bit ^ value ^ 1 for bit, value in zip(bits, test.values, strict=True)])
    else:
        first = test.table[0]
        mask = sum((test.table[1 << k] != first) << k for k in range(len(bits)))
        if any(
            entry != first ^ (row & mask).bit_count() % 2 for row, entry in enumerate(test.table)
        ):
            return None
        added = (bit for k, bit in enumerate(bits) if mask >> k & 1)
        holds = functools.reduce(operator.xor, added, int(first))
    return None if holds is None else holds ^ (not jump.when)


def conjunction(parities: Sequence[int]) -> int | None:
    """Their AND, which is a parity if at most one of them varies."""
    varying = set(parities) - {ALWAYS}
    if NEVER in varying:
        return NEVER
    return None if len(varying) > 1 else next(iter(varying), ALWAYS)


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
