"""Classical expressions as postfix tokens, and their evaluation on a row of bits.

A token is a tuple that starts with its name: `("load", bits, kind)`, `("value", number)`, or
`(operator, kind, width)`, where the last two describe the result. The kinds are "bool", "uint"
and "float"; a duration is a float. An undefined value, such as a quotient by zero, is None. It is
an error only if it reaches the result, so that `b != 0 and a / b > 1` works.
"""

import operator
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Token = tuple[Any, ...]
FLOAT_BITS = 64

_UNARY: dict[str, Callable[[Any], Any]] = {
    "cast": lambda value: value,
    "bit_not": operator.invert,
    "logic_not": operator.not_,
    "negate": operator.neg,
}
_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "bit_and": operator.and_,
    "bit_or": operator.or_,
    "bit_xor": operator.xor,
    "logic_and": operator.and_,
    "logic_or": operator.or_,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "shift_left": operator.lshift,
    "shift_right": operator.rshift,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
}
OPERATORS = _UNARY.keys() | _BINARY.keys()


def evaluate(tokens: Sequence[Token], row: Any) -> Any:
    """The value of an expression, or None. `row` maps the number of a bit to its value."""
    stack: list[Any] = []
    for token in tokens:
        name = token[0]
        if name == "load":
            stack.append(_load(row, token[1], token[2]))
        elif name == "value":
            stack.append(token[1])
        elif name in _UNARY:
            value = stack.pop()
            stack.append(None if value is None else _fit(_UNARY[name](value), *token[1:]))
        else:
            right = stack.pop()
            stack.append(_binary(stack.pop(), right, *token))
    return stack.pop()


def _load(row: Any, bits: tuple[int, ...], kind: str) -> int | float:
    value = 0
    for bit in reversed(bits):
        value = value << 1 | int(row[bit])
    return struct.unpack("<d", value.to_bytes(8, "little"))[0] if kind == "float" else value


def _binary(left: Any, right: Any, name: str, kind: str, width: int) -> Any:
    """For `index`, the width is that of the left operand."""
    if (name, left) in (("logic_and", 0), ("logic_or", 1)):
        return left
    if left is None or right is None or (name == "div" and right == 0):
        return None
    if name == "index":
        return left >> right & 1 if right < width else None
    if name == "shift_left" and right >= width:
        return 0
    if name == "div" and kind == "uint":
        return left // right
    return _fit(_BINARY[name](left, right), kind, width)


def _fit(value: Any, kind: str, width: int) -> Any:
    if kind == "bool":
        return int(bool(value))
    try:
        return float(value) if kind == "float" else int(value) & ((1 << width) - 1)
    except (OverflowError, ValueError):
        return None


def bits_read(tokens: Sequence[Token]) -> tuple[int, ...]:
    """The bits that an expression reads, in ascending order."""
    return tuple(sorted({bit for token in tokens if token[0] == "load" for bit in token[1]}))


@dataclass(frozen=True)
class Assign:
    """Writes the value of an expression to bits, or to the one among them that `index` picks."""

    target: tuple[int, ...]
    tokens: tuple[Token, ...]
    index: tuple[Token, ...] = ()

    @property
    def bits(self) -> tuple[int, ...]:
        """Every bit that may be read or written."""
        return self.target + bits_read(self.tokens + self.index)

    def __call__(self, row: np.ndarray) -> None:
        target, value = self.target, evaluate(self.tokens, row)
        if self.index:
            position = evaluate(self.index, row)
            target = () if position is None else target[position : position + 1]
        if value is None or (self.index and not target):
            raise ValueError(
                "A classical expression of the circuit has no value: it divides by zero, indexes "
                "past the end of a register, or casts a number that is not finite."
            )
        if isinstance(value, float):
            value = int.from_bytes(struct.pack("<d", value), "little")
        for shift, bit in enumerate(target):
            row[bit] = value >> shift & 1
