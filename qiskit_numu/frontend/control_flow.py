"""Turns control-flow instructions into labels and jumps.

Each function is a generator that yields the scopes to be lowered at that point, so that the
caller can keep them on a stack of its own and deep nesting needs no recursion.
"""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from qiskit import circuit as qk
from qiskit.circuit import CASE_DEFAULT, Clbit, Parameter, QuantumCircuit
from qiskit.circuit.classical import expr

from qiskit_numu.frontend.classical import Clbits, Memory, match
from qiskit_numu.frontend.expressions import Assign
from qiskit_numu.frontend.operations import Compute, Jump, Label
from qiskit_numu.frontend.writer import GATES, OperationWriter

LOOP_EXITS = (qk.BreakLoopOp, qk.ContinueLoopOp)


@dataclass
class LoopLabels:
    """The labels that `break` and `continue` jump to, and the fullest `writer.layer` at a jump."""

    exit: int
    next: int
    layer: int = 0


class Scope(NamedTuple):
    """A circuit to lower on some of the outermost circuit's qubits and clbits.

    Attributes:
        clbits: the bit that each clbit of this circuit, or of one around it, stands for.
        noisy: whether the noise model applies.
        layered: whether barriers end layers.
        loop: the labels of the innermost loop around the circuit.
    """

    circuit: QuantumCircuit
    qubits: Sequence[int]
    clbits: dict[Clbit, int] | ChainMap[Clbit, int]
    noisy: bool
    layered: bool = True
    loop: LoopLabels | None = None

    def inner(self, circuit: QuantumCircuit, qubits: Sequence[int], bits: Sequence[int]) -> "Scope":
        """The scope of one body of a control-flow instruction in this scope."""
        own = dict(zip(circuit.clbits, bits, strict=True))
        outer = self.clbits.maps if isinstance(self.clbits, ChainMap) else [self.clbits]
        return self._replace(circuit=circuit, qubits=qubits, clbits=ChainMap(own, *outer))


Scopes = Iterator[Scope]


@dataclass
class ControlFlow:
    """Lowers the control flow of one circuit."""

    writer: OperationWriter
    memory: Memory

    def lower(self, instruction: Any, scopes: list[Scope], clbits: Clbits) -> Scopes:
        """Lowers an instruction, given the scopes of its bodies and the clbits of its condition."""
        if isinstance(instruction, qk.IfElseOp):
            return self._if_else(instruction, scopes, clbits)
        if isinstance(instruction, qk.SwitchCaseOp):
            return self._switch(instruction, scopes, clbits)
        if isinstance(instruction, qk.WhileLoopOp):
            return self._while(instruction, scopes[0], clbits)
        if isinstance(instruction, qk.ForLoopOp):
            return self._for(instruction, scopes[0])
        if isinstance(instruction, qk.BoxOp):
            return iter(scopes)
        raise ValueError(f"The control-flow instruction '{instruction.name}' cannot be simulated.")

    def leave(self, instruction: Any, loop: LoopLabels | None) -> None:
        """`break_loop` or `continue_loop`."""
        if loop is None:
            raise ValueError(f"'{instruction.name}' is not inside a loop.")
        loop.layer = max(loop.layer, self.writer.layer)
        label = loop.exit if isinstance(instruction, qk.BreakLoopOp) else loop.next
        self.writer.operations.append(Jump(label))

    def _if_else(self, instruction: qk.IfElseOp, scopes: list[Scope], clbits: Clbits) -> Scopes:
        other = self.writer.label()
        self.writer.operations += self.memory.jump_unless(instruction.condition, other, clbits)
        return self._branches([(None, scopes[0]), (other, scopes[1] if scopes[1:] else None)])

    def _switch(self, instruction: qk.SwitchCaseOp, scopes: list[Scope], clbits: Clbits) -> Scopes:
        writer = self.writer
        setup, bits = self.memory.switch_bits(instruction.target, clbits)
        writer.operations += setup
        default = None
        cases: list[tuple[int | None, Scope | None]] = []
        for (values, _), scope in zip(instruction.cases_specifier(), scopes, strict=True):
            if any(value is CASE_DEFAULT for value in values):
                default = scope
                continue
            label = writer.label()
            reachable = [int(value) for value in values if not int(value) >> len(bits)]
            writer.operations += [Jump(label, match(bits, value)) for value in reachable]
            cases.append((label, scope))
        return self._branches([(None, default), *cases])

    def _branches(self, branches: list[tuple[int | None, Scope | None]]) -> Scopes:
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

    def _while(self, instruction: qk.WhileLoopOp, scope: Scope, clbits: Clbits) -> Scopes:
        writer = self.writer
        loop = LoopLabels(writer.label(), writer.label(), writer.layer)
        writer.operations.append(Label(loop.next))
        writer.operations += self.memory.jump_unless(instruction.condition, loop.exit, clbits)
        writer.dynamic += 1
        if scope.circuit.data and not isinstance(scope.circuit.data[-1].operation, qk.Barrier):
            writer.layer = GATES  # the previous iteration may have left gates in this layer
        yield scope._replace(loop=loop)
        writer.dynamic -= 1
        writer.operations += [Jump(loop.next), Label(loop.exit)]
        writer.layer = max(writer.layer, loop.layer)

    def _for(self, instruction: qk.ForLoopOp, scope: Scope) -> Scopes:
        writer, constants = self.writer, self.memory.constants
        indices, variable, body = instruction.params
        jumps, stored = _jumps_and_stores(body, variable)
        bound = isinstance(variable, Parameter) and variable in body.parameters
        outer = dict(constants)
        loop = LoopLabels(writer.label(), 0)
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

    They need no value: lowering never reads their entries among the parameter values.
    """
    found, waiting = set(), [circuit]
    while waiting:
        for instruction in waiting.pop().data:
            if instruction.is_control_flow():
                waiting += instruction.operation.blocks
                if instruction.name == "for_loop":
                    found.add(instruction.operation.params[1])
    return {counter for counter in found if isinstance(counter, Parameter)}


def _jumps_and_stores(body: QuantumCircuit, variable: Any) -> tuple[bool, bool]:
    """Whether a loop has a `break` or `continue` of its own, and whether it stores its variable."""
    jumps = stored = False
    waiting = [(body, True)]
    while waiting:
        circuit, own = waiting.pop()
        for each in (item.operation for item in circuit.data if not item.is_standard_gate()):
            if isinstance(each, LOOP_EXITS):
                jumps |= own
            elif isinstance(each, qk.Store) and isinstance(variable, expr.Var):
                lvalue = each.lvalue
                stored |= variable == (lvalue.target if isinstance(lvalue, expr.Index) else lvalue)
            elif isinstance(each, qk.ControlFlowOp):
                inside = own and not isinstance(each, qk.ForLoopOp | qk.WhileLoopOp)
                if inside or isinstance(variable, expr.Var):
                    waiting += [(inner, inside) for inner in each.blocks]
    return jumps, stored
