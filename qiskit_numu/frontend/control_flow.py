"""Turns control-flow operations into labels and jumps.

Each function is a generator that yields the scopes to be lowered at that point, so that the
caller can keep them on a stack of its own and deep nesting needs no recursion.
"""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from qiskit.circuit import (
    CASE_DEFAULT,
    BoxOp,
    Clbit,
    ForLoopOp,
    IfElseOp,
    Parameter,
    QuantumCircuit,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr

from qiskit_numu.frontend.classical import Clbits, Memory, match
from qiskit_numu.frontend.expressions import Assign
from qiskit_numu.frontend.operations import Compute, Jump, Label
from qiskit_numu.frontend.writer import GATES, Writer


@dataclass
class Loop:
    """Where `break` and `continue` go, and what the layer in progress held when they did."""

    exit: int
    next: int
    layer: int = 0


class Scope(NamedTuple):
    """A circuit to lower on some of the outermost circuit's qubits and clbits.

    Attributes:
        clbits: the bit that each clbit of this circuit, or of one around it, stands for.
        noisy: whether the noise model applies.
        layered: whether barriers end layers.
        loop: the innermost loop around it.
    """

    circuit: QuantumCircuit
    qubits: Sequence[int]
    clbits: dict[Clbit, int] | ChainMap[Clbit, int]
    noisy: bool
    layered: bool = True
    loop: Loop | None = None

    def inner(self, circuit: QuantumCircuit, qubits: Sequence[int], bits: Sequence[int]) -> "Scope":
        """A scope of a control-flow operation of this one."""
        own = dict(zip(circuit.clbits, bits, strict=True))
        outer = self.clbits.maps if isinstance(self.clbits, ChainMap) else [self.clbits]
        return self._replace(circuit=circuit, qubits=qubits, clbits=ChainMap(own, *outer))


@dataclass
class ControlFlow:
    """Lowers the control flow of one circuit."""

    writer: Writer
    memory: Memory

    def lower(self, operation: Any, scopes: list[Scope], clbits: Clbits) -> Iterator[Scope]:
        """An operation with its scopes. Its condition names the given clbits."""
        if isinstance(operation, IfElseOp):
            return self._if_else(operation, scopes, clbits)
        if isinstance(operation, SwitchCaseOp):
            return self._switch(operation, scopes, clbits)
        if isinstance(operation, WhileLoopOp):
            return self._while(operation, scopes[0], clbits)
        if isinstance(operation, ForLoopOp):
            return self._for(operation, scopes[0])
        if isinstance(operation, BoxOp):
            return iter(scopes)
        raise ValueError(f"The control-flow operation '{operation.name}' cannot be simulated.")

    def leave(self, name: str, loop: Loop | None) -> None:
        """`break_loop` or `continue_loop`."""
        if loop is None:
            raise ValueError(f"'{name}' is not inside a loop.")
        loop.layer = max(loop.layer, self.writer.layer)
        self.writer.operations.append(Jump(loop.exit if name == "break_loop" else loop.next))

    def _if_else(self, operation: IfElseOp, scopes: list[Scope], clbits: Clbits) -> Iterator[Scope]:
        other = self.writer.label()
        self.writer.operations += self.memory.jump_unless(operation.condition, other, clbits)
        return self._branches([(None, scopes[0]), (other, scopes[1] if scopes[1:] else None)])

    def _switch(
        self, operation: SwitchCaseOp, scopes: list[Scope], clbits: Clbits
    ) -> Iterator[Scope]:
        writer = self.writer
        setup, bits = self.memory.subject(operation.target, clbits)
        writer.operations += setup
        default = None
        cases: list[tuple[int | None, Scope | None]] = []
        for (values, _), scope in zip(operation.cases_specifier(), scopes, strict=True):
            if any(value is CASE_DEFAULT for value in values):
                default = scope
                continue
            label = writer.label()
            reachable = [int(value) for value in values if not int(value) >> len(bits)]
            writer.operations += [Jump(label, match(bits, value)) for value in reachable]
            cases.append((label, scope))
        return self._branches([(None, default), *cases])

    def _branches(self, branches: list[tuple[int | None, Scope | None]]) -> Iterator[Scope]:
        """Alternatives that start at their labels. The first is reached without a jump."""
        writer = self.writer
        end, entry, fullest = writer.label(), writer.layer, 0
        writer.dynamic += 1
        for position, (label, scope) in enumerate(branches):
            if position and (scope is not None or position + 1 < len(branches)):
                writer.operations.append(Jump(end))
            if label is not None:
                writer.operations.append(Label(label))
            writer.layer = entry
            if scope is not None:
                yield scope
            fullest = max(fullest, writer.layer)
        writer.operations.append(Label(end))
        writer.dynamic -= 1
        writer.layer = fullest

    def _while(self, operation: WhileLoopOp, scope: Scope, clbits: Clbits) -> Iterator[Scope]:
        writer = self.writer
        loop = Loop(writer.label(), writer.label(), writer.layer)
        writer.operations.append(Label(loop.next))
        writer.operations += self.memory.jump_unless(operation.condition, loop.exit, clbits)
        writer.dynamic += 1
        if scope.circuit.data and scope.circuit.data[-1].name != "barrier":
            writer.layer = GATES  # from the iteration before
        yield scope._replace(loop=loop)
        writer.dynamic -= 1
        writer.operations += [Jump(loop.next), Label(loop.exit)]
        writer.layer = max(writer.layer, loop.layer)

    def _for(self, operation: ForLoopOp, scope: Scope) -> Iterator[Scope]:
        writer, constants = self.writer, self.memory.constants
        indices, variable, body = operation.params
        jumps, stored = _scan(body, variable)
        bound = isinstance(variable, Parameter) and variable in body.parameters
        outer = dict(constants)
        loop = Loop(writer.label(), 0)
        writer.dynamic += jumps
        for index in indices:
            circuit = body.assign_parameters({variable: index}) if bound else body
            if isinstance(variable, expr.Var):
                self._set_counter(variable, int(index), stored)
            loop.next = writer.label()
            yield scope._replace(circuit=circuit, loop=loop)
            if jumps:
                writer.operations.append(Label(loop.next))
        if jumps:
            writer.operations.append(Label(loop.exit))
        writer.dynamic -= jumps
        writer.layer = max(writer.layer, loop.layer)
        constants.clear()
        constants.update(outer)

    def _set_counter(self, variable: expr.Var, index: int, stored: bool) -> None:
        width = variable.type.width
        value = index % (1 << width)
        if stored:
            assign = Assign(self.memory.variable(variable, width), (("value", value),))
            self.writer.operations.append(Compute(assign))
        else:
            self.memory.constants[variable] = value


def loop_parameters(circuit: QuantumCircuit) -> set[Parameter]:
    """The counters of `for` loops, which Qiskit 2.1 lists among a circuit's parameters.

    They need no value: lowering never reads the one at their position.
    """
    found, waiting = set(), [circuit]
    while waiting:
        for instruction in waiting.pop().data:
            if instruction.is_control_flow():
                waiting += instruction.operation.blocks
                if instruction.name == "for_loop":
                    found.add(instruction.operation.params[1])
    return {counter for counter in found if isinstance(counter, Parameter)}


def _scan(body: QuantumCircuit, variable: Any) -> tuple[bool, bool]:
    """Whether a loop has a `break` or `continue` of its own, and whether it stores its variable."""
    jumps = stored = False
    waiting = [(body, True)]
    while waiting:
        circuit, own = waiting.pop()
        for instruction in circuit.data:
            name = instruction.name
            if name in ("break_loop", "continue_loop"):
                jumps |= own
            elif name == "store" and isinstance(variable, expr.Var):
                lvalue = instruction.operation.lvalue
                stored |= variable == (lvalue.target if isinstance(lvalue, expr.Index) else lvalue)
            elif instruction.is_control_flow():
                inside = own and name not in ("for_loop", "while_loop")
                if inside or isinstance(variable, expr.Var):
                    waiting += [(scope, inside) for scope in instruction.operation.blocks]
    return jumps, stored
