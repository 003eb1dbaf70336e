"""Hashes of circuits and plain data that are the same in every process.

`digest` follows what a user's circuit does, and so leaves out the names of circuits, registers and
composite gates, which Qiskit often makes up from a counter. A `Fingerprint` hashes the lowered
circuit instead: there every matrix shows, whatever it was made from, and so does all noise.

Numbers are rounded to 12 digits, because machines differ in the last ones. Checkpoints hold these
hashes, so neither they nor the names of the classes and fields that enter them can change.
"""

import dataclasses
import enum
import hashlib
import numbers
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from qiskit import circuit as qk
from qiskit.circuit.classical import expr
from qiskit.circuit.library import Initialize, PauliEvolutionGate, StatePreparation, UnitaryGate
from qiskit.quantum_info import Clifford, SparsePauliOp

from qiskit_numu.frontend.operations import Compute, LoweredCircuit
from qiskit_numu.frontend.saves import is_save
from qiskit_numu.noise.aer import save_subtype
from qiskit_numu.noise.convert import instruction_channels
from qiskit_numu.noise.tables import is_namesake

_LOOP_VARIABLE = re.compile(r"_loop_i_\d+")
_EXPRESSION_FIELDS = ("op", "name", "var", "value", "operand", "left", "right", "target", "index")
_HUGE = 1e6  # 12 digits of a larger angle leave more than a millionth of a radian open
# `digest` keeps 12 decimals of an array. Entries in this range also count by their size, to within
# a few percent. Smaller ones are rounding error.
_TINY = (1e-14, 1e-10)
_STEPS_PER_DOUBLING = 16


def digest(value: Any) -> str:
    """Return the hash of a value, as 32 hexadecimal digits."""
    hasher = hashlib.blake2b(digest_size=16)
    loops: dict[str, str] = {}
    for item in _walk(value):
        if isinstance(item, str):
            item = _LOOP_VARIABLE.sub(lambda m: loops.setdefault(m[0], f"#{len(loops)}"), item)
            hasher.update(f"s{len(item)}:{item}".encode())
        elif item is None or isinstance(item, numbers.Integral):
            hasher.update(f"n{item if item is None else int(item)};".encode())
        elif isinstance(item, numbers.Complex):
            number = complex(item)
            real, imag = number.real + 0.0, number.imag + 0.0  # no negative zero
            hasher.update((f"n{real:.12g}" + (f"{imag:+.12g}j;" if imag else ";")).encode())
        elif isinstance(item, list | tuple):
            hasher.update(b"[%d;" % len(item))
        elif _is_numeric(item):
            hasher.update(f"a{item.shape}".encode())
            hasher.update((np.round(item.astype("<c16"), 12) + 0j).tobytes())
    return hasher.hexdigest()


def blind_spots(value: Any) -> list[str]:
    """Return a phrase for each thing in a value that could change without changing its hash."""
    found = set()
    for item in _walk(value):
        if isinstance(item, float) and abs(item) > _HUGE:
            found.add("the last digits of a number above a million")
        elif isinstance(item, partial) and item.func is _instruction and _own_matrix(item.args[0]):
            found.add(f"the matrix of the gate {item.args[0].name!r}")
    return sorted(found)


def _own_matrix(instruction: Any) -> bool:
    """Return whether the user's code, rather than Qiskit's, gives an instruction a matrix."""
    kinds = type(instruction).__mro__
    own = [kind for kind in kinds if not str(kind.__module__).startswith("qiskit.")]
    places = [getattr(place, "__dict__", ()) for place in (instruction, *own)]
    return any("__array__" in place or "to_matrix" in place for place in places)


def _walk(value: Any) -> Iterator[Any]:
    """Yield a value and all its parts, down to strings, numbers and arrays of numbers."""
    stack = [value]  # not recursion: circuits may nest deeply
    while stack:
        yield (item := stack.pop())
        if isinstance(item, list | tuple):
            stack.extend(reversed(item))
        elif not (item is None or isinstance(item, str | numbers.Complex) or _is_numeric(item)):
            stack.append(item() if isinstance(item, partial) else _parts(item))


def _is_numeric(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.dtype.kind in "biufc"


def _parts(item: Any) -> Any:
    """Return simpler values that stand for an object."""
    if isinstance(item, qk.QuantumCircuit):
        return _circuit(item)
    if isinstance(item, qk.ParameterExpression | enum.Enum):
        return str(item)
    if isinstance(item, np.ndarray | np.generic):
        return item.tolist()
    if isinstance(item, range):
        return ["range", item.start, item.stop, item.step]
    if isinstance(item, dict):
        return sorted(item.items(), key=lambda pair: str(pair[0]))
    if isinstance(item, SparsePauliOp) or hasattr(item, "to_sparse_list"):
        return item.to_sparse_list()
    if dataclasses.is_dataclass(item):
        fields = dataclasses.fields(item)
        return [type(item).__name__, *(getattr(item, field.name) for field in fields)]
    if hasattr(item, "__array__"):
        return np.asarray(item)
    if hasattr(item, "settings"):  # Qiskit's product formulas
        return [type(item).__name__, item.settings]
    return getattr(item, "__qualname__", type(item).__name__)


def _circuit(circuit: qk.QuantumCircuit) -> list[Any]:
    qubits = {bit: index for index, bit in enumerate(circuit.qubits)}
    clbits = {bit: index for index, bit in enumerate(circuit.clbits)}
    parts: list[Any] = [len(qubits), len(clbits), circuit.global_phase]
    for instruction in circuit.data:
        wires = [qubits[bit] for bit in instruction.qubits], [clbits[b] for b in instruction.clbits]
        operands = f"{wires[0]}{wires[1]}"
        if instruction.is_standard_gate():
            parts.append((instruction.name + operands, instruction.label, instruction.params))
        else:
            parts.append((operands, partial(_instruction, instruction.operation, clbits)))
    return parts


def _instruction(instruction: Any, clbits: dict[qk.Clbit, int]) -> list[Any]:
    if isinstance(instruction, qk.AnnotatedOperation):
        return [instruction.modifiers, partial(_instruction, instruction.base_op, clbits)]
    if isinstance(instruction, Clifford):
        return [instruction.tableau]
    if isinstance(instruction, qk.Store):
        return ["store", _classical([instruction.lvalue, instruction.rvalue], clbits)]
    if isinstance(instruction, qk.SwitchCaseOp):
        return ["switch", _classical([instruction.target, *instruction.cases_specifier()], clbits)]
    params = _classical(list(getattr(instruction, "params", ())), clbits)
    if isinstance(instruction, qk.ControlFlowOp):
        condition = getattr(instruction, "condition", None)
        return [instruction.name, params, _classical(condition, clbits)]
    label = getattr(instruction, "label", None)
    if isinstance(instruction, qk.ControlledGate):
        base = partial(_instruction, instruction.base_gate, clbits)
        return [label, params, instruction.num_ctrl_qubits, instruction.ctrl_state, base]
    if isinstance(instruction, PauliEvolutionGate):
        return [instruction.name, label, params, instruction.operator, instruction.synthesis]
    if instruction.name == "quantum_channel" and not is_namesake(instruction):
        return [instruction.name, instruction_channels(instruction)]
    defined_by_params = isinstance(instruction, UnitaryGate | Initialize | StatePreparation)
    definition = None if defined_by_params else getattr(instruction, "definition", None)
    if definition is not None:
        return [label, params, definition]
    has_subtype = instruction.name.startswith("save_") and is_save(instruction)
    subtype = save_subtype(instruction) if has_subtype else None
    return [instruction.name, label, params, getattr(instruction, "unit", None), subtype]


def _classical(item: Any, clbits: dict[qk.Clbit, int]) -> Any:
    """Replace the clbits in a condition or an expression by their positions."""
    if isinstance(item, qk.Clbit):
        return ["clbit", clbits[item]]
    if isinstance(item, qk.ClassicalRegister):
        return ["register", [clbits[bit] for bit in item]]
    if isinstance(item, list | tuple):
        return [_classical(part, clbits) for part in item]
    if isinstance(item, expr.Expr):
        fields = [getattr(item, name, None) for name in _EXPRESSION_FIELDS]
        if isinstance(item, expr.Value):
            fields = [repr(item.value)]
        return [type(item).__name__, repr(item.type), partial(_classical, fields, clbits)]
    return "default" if item is qk.CASE_DEFAULT else item


class Fingerprint:
    """Hashes the fixed part of a circuit once, and the rest for each binding."""

    def __init__(self, lowered: LoweredCircuit) -> None:
        self._unbound: list[Callable[[np.ndarray], Any]] = []
        # By `id`, as many operations share a matrix or a channel. The circuit keeps those alive.
        self._hashes: dict[int, str] = {}
        operations = [*lowered.body, None, *lowered.measurement_noise, *lowered.measurements]
        sizes = lowered.num_qubits, lowered.num_clbits, lowered.num_bits
        parts = self._plain([lowered.global_phase, operations, lowered.readouts])
        self._fixed = digest([sizes, parts])

    def at(self, values: Sequence[float] | np.ndarray) -> str:
        """Return the hash of the circuit with these values for its parameters."""
        if not self._unbound:
            return self._fixed
        point = np.asarray(values, float)
        entries = np.concatenate([np.ravel(function(point)) for function in self._unbound])
        return digest([self._fixed, _array_hash(entries)])

    def _plain(self, item: Any) -> Any:
        """Return what stands for an item in the fixed part, and set aside what is unbound."""
        if item is None or isinstance(item, int | float | str):
            return item
        if isinstance(item, Compute):
            return item.function
        if isinstance(item, list | tuple):
            return [type(item).__name__, *map(self._plain, item)]
        if id(item) not in self._hashes:
            self._hashes[id(item)] = self._hash(item)
        return self._hashes[id(item)]

    def _hash(self, item: Any) -> str:
        if isinstance(item, np.ndarray):
            return _array_hash(item)
        if callable(item):
            self._unbound.append(item)
            return f"unbound {len(self._unbound)}"
        if dataclasses.is_dataclass(item):
            return digest([self._plain(getattr(item, f.name)) for f in dataclasses.fields(item)])
        return digest(item)


def _array_hash(array: np.ndarray) -> str:
    parts = array.astype(complex).ravel().view(float)
    sizes = np.abs(parts)
    tiny = np.flatnonzero((sizes > _TINY[0]) & (sizes < _TINY[1]))
    if not len(tiny):
        return digest(array)
    steps = np.rint(_STEPS_PER_DOUBLING * np.log2(sizes[tiny]))
    return digest([array, tiny, np.copysign(steps, parts[tiny])])
