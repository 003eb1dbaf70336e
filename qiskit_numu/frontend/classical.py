"""Compiles Qiskit's classical expressions, conditions and stores for a row of bits."""

from collections.abc import Mapping
from typing import Any

from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr, types

from qiskit_numu.frontend import expressions, limits
from qiskit_numu.frontend.expressions import Assign, Token
from qiskit_numu.frontend.operations import Compute, Jump, Match, Operation, TruthTable

Clbits = Mapping[Clbit, int]
Tokens = tuple[Token, ...]

# A condition on at most this many bits is tabulated, so that the kernels can decide it.
_TABLE_BITS = 8
# A difference of durations that is negative by less than this is zero but for rounding.
_NEGATIVE_DURATION_TOLERANCE = 1e-15
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


def _kind(type_: types.Type) -> tuple[str, int]:
    if type_.kind is types.Bool:
        return "bool", 1
    return ("uint", type_.width) if type_.kind is types.Uint else ("float", expressions.FLOAT_BITS)


class Memory:
    """The row of bits of one circuit: its clbits, then variables and temporaries.

    Attributes:
        constants: the present values of loop variables that are never stored to.
    """

    def __init__(self, num_clbits: int, dt: float | None) -> None:
        self.num_clbits = self.num_bits = num_clbits
        self.constants: dict[expr.Var, int] = {}
        self._saw_stretch, self._stretch = False, 0.0
        self._dt = dt
        self._units: set[bool] = set()  # for each kind of unit met so far, whether it is dt
        self._variables: dict[Any, tuple[int, ...]] = {}
        self._tests: dict[Tokens, tuple[Match | TruthTable | None, bool] | None] = {}

    def variable(self, key: Any, width: int) -> tuple[int, ...]:
        """The bits of a variable or temporary, which are set aside on first use."""
        if key not in self._variables:
            if self.num_bits - self.num_clbits + width > limits.MAX_VARIABLE_BITS:
                raise ValueError(
                    "The circuit's classical variables need more than the limit of "
                    f"{limits.MAX_VARIABLE_BITS:,} bits. Use fewer or narrower ones."
                )
            self._variables[key] = tuple(range(self.num_bits, self.num_bits + width))
            self.num_bits += width
        return self._variables[key]

    def store(self, lvalue: expr.Expr, rvalue: expr.Expr, clbits: Clbits) -> Assign:
        """A `store` instruction."""
        tokens = self.compile(rvalue, clbits)
        if isinstance(lvalue, expr.Index):
            index = self.compile(lvalue.index, clbits)
            bits = self._bits(lvalue.target, clbits)
            if len(index) == 1 and index[0][0] == "value" and index[0][1] < len(bits):
                return Assign((bits[index[0][1]],), tokens)
            return Assign(bits, tokens, index)
        return Assign(self._bits(lvalue, clbits), tokens)

    def length(self, node: expr.Expr, stretch: float) -> tuple[Any, str]:
        """The value and unit of a duration expression, given the value of its stretches."""
        outer, self._units, self._saw_stretch, self._stretch = self._units, set(), False, stretch
        try:
            value = expressions.evaluate(self.compile(node, {}), {})
            return value, "dt" if self._dt is None and True in self._units else "s"
        finally:
            self._units, self._stretch = outer, 0.0

    def duration(self, node: expr.Expr) -> tuple[float, str, bool]:
        """The length and unit of a duration expression, and whether it holds a stretch.

        A stretch counts as zero. If that leaves no valid length, as in `stretch - 18 ns`, the
        length is zero, the least that a schedule could make it.
        """
        value, unit = self.length(node, 0.0)
        if value is None or not value >= 0:
            is_valid = value is not None and value > -_NEGATIVE_DURATION_TOLERANCE
            if not self._saw_stretch and not is_valid:
                raise ValueError(f"The duration of a delay is negative or undefined: {node}.")
            value = 0.0
        return (round(value) if unit == "dt" else value), unit, self._saw_stretch

    def jump_unless(self, condition: Any, label: int, clbits: Clbits) -> list[Operation]:
        """Operations that go to a label when a condition is false."""
        if isinstance(condition, tuple):
            target, value = condition
            bits = self._clbits(target, clbits)
            if not 0 <= int(value) < 1 << len(bits):
                return [Jump(label)]
            return [Jump(label, match(bits, int(value)), False)] if bits else []
        tokens = self.compile(condition, clbits)
        if tokens not in self._tests:
            self._tests[tokens] = _as_match(tokens) or _as_table(tokens)
        if (found := self._tests[tokens]) is None:
            flag = self.variable("condition", 1)
            return [Compute(Assign(flag, tokens)), Jump(label, Match(flag, (1,)), False)]
        test, sense = found
        if test is None:
            return [] if sense else [Jump(label)]
        return [Jump(label, test, not sense)]

    def switch_bits(self, target: Any, clbits: Clbits) -> tuple[list[Operation], tuple[int, ...]]:
        """The operations that put the target of a `switch` in bits, and those bits."""
        if not isinstance(target, expr.Expr):
            return [], self._clbits(target, clbits)
        tokens = self.compile(target, clbits)
        if len(tokens) == 1 and tokens[0][0] == "load":
            return [], tokens[0][1]
        width = _kind(target.type)[1]
        bits = self.variable(("switch", width), width)
        return [Compute(Assign(bits, tokens))], bits

    def compile(self, node: expr.Expr, clbits: Clbits) -> Tokens:
        """An expression as postfix tokens. There is no recursion, so it may be of any depth."""
        tokens, waiting = [], [node]
        while waiting:
            token, children = self._token(waiting.pop(), clbits)
            tokens.append(token)
            waiting += children
        return tuple(reversed(tokens))

    def _token(self, node: Any, clbits: Clbits) -> tuple[Token, tuple[expr.Expr, ...]]:
        kind, width = _kind(node.type)
        if isinstance(node, expr.Var):
            if node in self.constants:
                return ("value", self.constants[node]), ()
            return ("load", self._bits(node, clbits), kind), ()
        if isinstance(node, expr.Value):
            return ("value", self._literal(node.value, node.type)), ()
        if isinstance(node, expr.Stretch):
            self._saw_stretch = True
            return ("value", self._stretch), ()
        if isinstance(node, expr.Cast):
            return ("cast", kind, width), (node.operand,)
        if isinstance(node, expr.Index):
            return self._index(node, clbits)
        name = node.op.name.lower() if isinstance(node, expr.Unary | expr.Binary) else None
        if name not in expressions.OPERATORS:
            raise ValueError(f"The classical expression {node} cannot be simulated.")
        if isinstance(node, expr.Binary):
            return (name, kind, width), (node.left, node.right)
        if name == "bit_not" and kind == "bool":
            name = "logic_not"
        return (name, kind, width), (node.operand,)

    def _index(self, node: expr.Index, clbits: Clbits) -> tuple[Token, tuple[expr.Expr, ...]]:
        """A fixed index loads just that bit, so the other bits of a register count as unread."""
        target, index = node.target, node.index
        width = _kind(target.type)[1]
        if isinstance(target, expr.Var) and target not in self.constants:
            position = index.value if isinstance(index, expr.Value) else None
            if isinstance(index, expr.Var):
                position = self.constants.get(index)
            if position is not None and position < width:
                return ("load", (self._bits(target, clbits)[position],), "bool"), ()
        return ("index", "bool", width), (target, index)

    def _literal(self, value: Any, type_: types.Type) -> int | float:
        if type_.kind is not types.Duration:
            return float(value) if type_.kind is types.Float else int(value)
        if value.value():
            self._units.add(value.unit() == "dt")
        if self._dt is None and len(self._units) == 2:
            raise ValueError(
                "The circuit mixes durations in dt with durations in seconds, and dt is not "
                "known. Use one kind of unit, or a backend whose target has a dt."
            )
        return value.value() * _SECONDS.get(value.unit(), self._dt or 1.0)

    def _bits(self, node: expr.Var, clbits: Clbits) -> tuple[int, ...]:
        if node.standalone:
            return self.variable(node, _kind(node.type)[1])
        return self._clbits(node.var, clbits)

    @staticmethod
    def _clbits(target: Any, clbits: Clbits) -> tuple[int, ...]:
        try:
            return tuple(clbits[bit] for bit in ([target] if isinstance(target, Clbit) else target))
        except KeyError:
            raise ValueError(f"The circuit uses {target}, which is not among its clbits.") from None


def match(bits: tuple[int, ...], value: int) -> Match:
    """The test that bits hold a number."""
    return Match(bits, tuple(value >> shift & 1 for shift in range(len(bits))))


def _as_match(tokens: Tokens) -> tuple[Match, bool] | None:
    """Recognises a conjunction of equalities, or its negation, on any number of bits.

    Gives the match, and its *sense*: whether the expression is true when it matches. The stack
    holds numbers, tuples of bits, and tests, each a list [{bit: required value}, sense].
    """
    stack: list[Any] = []
    for name, *details in tokens:
        if name == "value" or (name == "load" and details[1] != "float"):
            stack.append(details[0])
        elif name == "cast" and details[0] == "uint" and isinstance(stack[-1], tuple):
            stack[-1] = stack[-1][: details[1]]
        elif name in ("cast", "logic_not") and details[0] == "bool":
            if (test := _as_test(stack.pop())) is None:
                return None
            stack.append([test[0], test[1] == (name == "cast")])
        elif name in ("equal", "not_equal", "logic_and", "logic_or"):
            right, left = stack.pop(), stack.pop()
            combine = _equality if name.endswith("equal") else _conjunction
            if (test := combine(left, right, name in ("equal", "logic_and"))) is None:
                return None
            stack.append(test)
        else:
            return None
    test = _as_test(stack.pop())
    if test is None or not test[0]:
        return None
    return Match(tuple(test[0]), tuple(test[0].values())), test[1]


def _as_test(item: Any) -> list[Any] | None:
    if isinstance(item, tuple):
        return [dict.fromkeys(item, 0), False]
    return item if isinstance(item, list) else None


def _equality(left: Any, right: Any, sense: bool) -> list[Any] | None:
    bits, value = (left, right) if isinstance(left, tuple) else (right, left)
    if not isinstance(bits, tuple) or not isinstance(value, int) or value >> len(bits):
        return None
    return [dict(zip(*match(bits, value), strict=True)), sense]


def _conjunction(left: Any, right: Any, sense: bool) -> list[Any] | None:
    """`left and right` if the sense is true, else `not (not left and not right)`."""
    required: dict[int, int] = {}
    for test in map(_as_test, (left, right)):
        if test is None or (test[1] != sense and len(test[0]) != 1):
            return None
        for bit, value in test[0].items():
            wanted = value if test[1] == sense else 1 - value
            if required.setdefault(bit, wanted) != wanted:
                return None
    return [required, sense]


def _as_table(tokens: Tokens) -> tuple[TruthTable | None, bool] | None:
    """Tabulates a narrow condition. A constant one has no table, only its value."""
    bits = expressions.bits_read(tokens)
    if len(bits) > _TABLE_BITS:
        return None
    rows = (dict(zip(*match(bits, value), strict=True)) for value in range(1 << len(bits)))
    table = [expressions.evaluate(tokens, row) for row in rows]
    if None in table:
        return None
    return (TruthTable(bits, tuple(map(bool, table))), True) if bits else (None, bool(table[0]))
