"""The terms of a Lindblad equation, and the symmetric Trotter circuit of a grid of times.

The generator is a sum of *pieces*: each jump operator, and the part of H on each set of qubits.
Pieces are sorted into *rows* whose members commute. A step applies each row for half the step, and
then again in reverse. A function of time is sampled in the middle of each half of a step.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, Instruction, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from qiskit_numu.frontend.gates.evolution import all_commute, propagator
from qiskit_numu.frontend.observables import Term
from qiskit_numu.noise.channels import lindblad_channel
from qiskit_numu.noise.checks import check_matrices, finite_array
from qiskit_numu.noise.operators import as_matrix
from qiskit_numu.provider.option_checks import integer

_WIDEST = 5  # qubits of a dense piece
_SAMPLES, _MOST_SAMPLES = 1025, 2**16  # of the functions of time
_MOST_PIECES = 10**7  # in one circuit

Qubits = tuple[int, ...]


class _Piece(NamedTuple):
    """A jump operator times function `columns[0]`, or Σ_k c_k P_k times function `columns[k]`."""

    qubits: Qubits
    columns: list[int]
    operators: Any  # the jump's matrix, or pairs (P_k, c_k); a wide P_k is a label, not a matrix
    is_jump: bool = False


def listed(terms: Any) -> list[Any]:
    """A list of terms, given one or several. A sequence is one if qubits or a function follow."""
    if not isinstance(terms, list | tuple | PauliList):
        return [] if terms is None else [terms]
    second = terms[1] if len(terms) in (2, 3) else None
    has_qubits = np.iterable(second) and isinstance(next(iter(second), None), Integral)
    return [terms] if _is_function(second) or has_qubits else list(terms)


def _is_function(value: Any) -> bool:
    return callable(value) and not hasattr(value, "num_qubits")  # Qiskit's operators are callable


def strings_of(term: Any, name: str) -> list[tuple[str, Qubits, complex]]:
    """The Pauli strings of an operator, or of a pair (operator, qubits)."""
    operator, qubits = term if isinstance(term, list | tuple) else (term, None)
    if not isinstance(operator, str | Pauli | SparsePauliOp | SparseObservable):
        matrix = check_matrices([as_matrix(operator)], name)[0]
        operator = SparsePauliOp.from_operator(matrix, atol=0, rtol=0)
    if isinstance(operator, SparseObservable):
        operator = SparsePauliOp.from_sparse_observable(operator)
    operator = SparsePauliOp(operator)
    size = operator.num_qubits
    qubits = range(size) if qubits is None else [integer(0)(f"{name}'s qubit", q) for q in qubits]
    if not len(set(qubits)) == len(qubits) == size:
        raise ValueError(f"{name} acts on {size} qubit(s). List each once, unlike {qubits}.")
    finite_array(operator.coeffs, name)
    placed = operator.apply_layout(list(qubits), max(qubits) + 1).to_sparse_list()
    return [(letters, tuple(own), complex(c)) for letters, own, c in placed if c]


def _matrix(strings: Sequence[tuple[str, Qubits, complex]], qubits: Qubits) -> np.ndarray:
    local = [(letters, [*map(qubits.index, own)], c) for letters, own, c in strings]
    return SparsePauliOp.from_sparse_list(local, len(qubits)).to_matrix()


class Generator:
    """The right-hand side of the equation.

    Attributes:
        functions: those of time, with their names. Column 0 is the constant 1, and has none.
        width: the qubits that the terms name.
        rates: ‖L‖² of each jump operator.
        commutes: whether all of H does. An observable then feels only the terms that it touches.
    """

    def __init__(self, hamiltonian: Any, jumps: Any) -> None:
        self.functions, self.width = list[tuple[Callable[[float], Any], str]](), 0
        self._sizes = defaultdict[tuple[int, int], float](float)  # norms, by qubit and column
        self._strings = defaultdict[tuple[str, Qubits], dict[int, complex]](dict)
        self.rates, channels = list[float](), []
        for name, column, strings in self._read(jumps, "Jump operator"):
            qubits = tuple(sorted({qubit for _, own, _ in strings for qubit in own}))
            if len(qubits) > _WIDEST:
                raise ValueError(
                    f"{name} acts on {len(qubits)} qubits, over the limit of {_WIDEST}. If it is "
                    "meant to act on each qubit separately, give one jump operator for each."
                )
            if qubits:
                channels.append(_Piece(qubits, [column], _matrix(strings, qubits), is_jump=True))
                self.rates.append(float(np.linalg.norm(channels[-1].operators, 2)) ** 2)
                for qubit in qubits:
                    self._sizes[qubit, column] += self.rates[-1]
        for _, column, strings in self._read(hamiltonian, "Hamiltonian term"):
            for letters, qubits, c in strings:
                own = self._strings[letters, qubits]
                own[column] = own.get(column, 0) + c
                for qubit in qubits:
                    self._sizes[qubit, column] += abs(c)
        self._check_hermitian(np.eye(1, 1 + len(self.functions)))
        fields, couplings = self._pieces(lambda size: size == 1), self._pieces(lambda s: s > 1)
        commute = all_commute([Term(1.0, *key) for key in self._strings if len(key[1]) > 1])
        rows = [*_rows(channels), fields, *([couplings] if commute else _rows(couplings))]
        self._rows = [row for row in rows if row]
        self.commutes = commute and all_commute([Term(1.0, *key) for key in self._strings])

    def _read(self, terms: Any, kind: str) -> Iterator[tuple[str, int, list[Any]]]:
        for number, term in enumerate(listed(terms)):
            name, column = f"{kind} {number}", 0
            if isinstance(term, list | tuple) and _is_function(term[-1]):
                self.functions.append((term[-1], name))
                column, term = len(self.functions), term[0] if len(term) == 2 else term[:2]
            strings = strings_of(term, name)
            named = (qubit + 1 for _, own, _ in strings for qubit in own)
            self.width = max(self.width, getattr(term, "num_qubits", 0), *named)
            yield name, column, strings

    def _check_hermitian(self, values: np.ndarray) -> None:
        """Terms may be Hermitian only together. `values` is [time, column]."""
        for (letters, qubits), own in self._strings.items():
            parts = values[:, list(own)] * list(own.values())
            if abs(parts.sum(axis=1).imag).max() > 1e-10 * max(map(abs, own.values())):
                raise ValueError(
                    f"The Hamiltonian is not Hermitian: '{letters}' on the qubits {list(qubits)} "
                    "has a complex coefficient. Add the adjoint term, or give losses as jumps."
                )

    def _pieces(self, has_size: Callable[[int], bool]) -> list[_Piece]:
        found: dict[tuple[Qubits, str], _Piece] = {}
        for (letters, qubits), own in self._strings.items():
            if has_size(len(qubits)):
                is_wide = len(qubits) > _WIDEST
                piece = found.setdefault((qubits, letters * is_wide), _Piece(qubits, [], []))
                unit = letters[::-1] if is_wide else _matrix([(letters, qubits, 1)], qubits)
                piece.columns.extend(own)
                piece.operators.extend((unit, c) for c in own.values())
        return [found[key] for key in sorted(found)]

    def _values(self, times: np.ndarray) -> np.ndarray:
        """[time, column]. A jump operator's function counts by its squared magnitude, a rate."""
        values = np.ones((len(times), 1 + len(self.functions)), complex)
        for column, (function, name) in enumerate(self.functions, 1):
            own = finite_array([*map(function, times.tolist())], f"The function of {name}")
            values[:, column] = abs(own) ** 2 if name.startswith("Jump") else own
        return values

    def sample(self, end: float) -> "Schedule":
        """The functions from 0 to `end` on a fine grid, which is finer where they change fast."""
        times = np.linspace(0, end or 1e-12, _SAMPLES)
        values = self._values(times)
        for _ in range(24):
            rough = np.flatnonzero(_changes(values) > 0.02)
            if not len(rough) or len(times) > _MOST_SAMPLES:
                break
            middles = (times[rough] + times[rough + 1]) / 2
            times = np.insert(times, rough + 1, middles)
            values = np.insert(values, rough + 1, self._values(middles), axis=0)
        self._check_hermitian(values)
        sizes = np.zeros((values.shape[1], self.width + 1))
        for (qubit, column), size in self._sizes.items():
            sizes[column, qubit] = size
        speeds = (abs(values) @ sizes).max(axis=1)[1:] + 1e-9 / times[-1]
        changes, later = _changes(values), times[1:]
        lengths = 1 / (speeds + 2 * changes * (changes <= 0.02) / np.diff(times))
        # Steps lengthen only gradually, or a long one would hold the tail of a pulse.
        lengths = np.minimum.accumulate(lengths - later / 2) + later / 2
        lengths = np.minimum.accumulate((lengths + later / 2)[::-1])[::-1] - later / 2
        clock = np.r_[0, np.cumsum(np.diff(times) / lengths)]
        return Schedule(times, clock, times[rough])

    def append(self, circuit: QuantumCircuit, edges: np.ndarray) -> dict[Qubits, list[float]]:
        """Append the steps between some times. Return the times of the channels on each place."""
        halves, times = _divided(edges, 2), defaultdict(list)
        integrals = self._values(_divided(halves, 2)[1::2]) * np.diff(halves)[:, None]
        rows = range(len(self._rows))
        turns = [(row, k) for k in range(len(integrals)) for row in rows[:: 1 - k % 2 * 2]]

        @functools.cache
        def instructions(row: int, integrals: tuple[complex, ...]) -> list[CircuitInstruction]:
            found = [(_exponential(piece, integrals), piece.qubits) for piece in self._rows[row]]
            bits = circuit.qubits
            return [CircuitInstruction(each, [bits[q] for q in on]) for each, on in found if each]

        for row, repeats in itertools.groupby(turns, lambda turn: turn[0]):  # these act as one
            own = [k for _, k in repeats]
            start, end = halves[own[0]], halves[own[-1] + 1]
            rounded = tuple(complex(f"{z:.12g}") for z in integrals[own].sum(0))
            for each in instructions(row, rounded):
                circuit._append(each)
                if each.name == "kraus":
                    times[tuple(bit._index for bit in each.qubits)].append((start + end) / 2)
        return times

    def check_steps(self, steps: float) -> None:
        """Refuse a circuit that would be too long."""
        if 2 * steps * sum(map(len, self._rows)) > _MOST_PIECES:
            raise ValueError(
                f"This takes {steps:.2g} Trotter steps, too many for a circuit. Shorten the time, "
                "raise target_error, or eliminate the fastest rates from the model."
            )


class Schedule(NamedTuple):
    """The functions of time on a fine grid.

    Attributes:
        clock: at each of the `times`, the integral of the largest norm of the terms on one qubit,
            plus twice the relative change of the functions. A Trotter step advances it by up to 2.
        breaks: the times at which a function is discontinuous. No step spans one.
    """

    times: np.ndarray
    clock: np.ndarray
    breaks: np.ndarray

    def edges(self, start: float, end: float, parts: int) -> np.ndarray:
        """The ends of the steps between two times, with so many `parts` to each coarsest step."""
        first, last = np.interp([start, end], self.times, self.clock)
        ticks = np.linspace(first, last, int(np.ceil((last - first) / 2)) + 1)
        inside = self.breaks[(start < self.breaks) & (self.breaks < end)]
        return _divided(np.union1d(np.interp(ticks, self.clock, self.times), inside), parts)


def _divided(edges: np.ndarray, parts: int) -> np.ndarray:
    """Divide each interval into equal parts."""
    return np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, range(len(edges)), edges)


def _changes(values: np.ndarray) -> np.ndarray:
    """The largest relative change of any function, from each time to the next."""
    return np.max(abs(np.diff(values, axis=0)) / (abs(values).max(axis=0) + 1e-300), axis=1)


def _rows(pieces: list[_Piece]) -> list[list[_Piece]]:
    """Put each piece in the first row in which its qubits are free."""
    rows, used = defaultdict[int, list[_Piece]](list), set[tuple[int, int]]()
    for piece in pieces:
        row = next(k for k in itertools.count() if used.isdisjoint((k, q) for q in piece.qubits))
        rows[row].append(piece)
        used.update((row, qubit) for qubit in piece.qubits)
    return list(rows.values())


def _exponential(piece: _Piece, integrals: Sequence[complex]) -> Instruction | None:
    """A piece's gate or channel, given the integral of each function over its time."""
    if piece.is_jump:
        return _channel(piece.operators.tobytes(), max(integrals[piece.columns[0]].real, 0.0))
    terms = zip(piece.columns, piece.operators, strict=True)
    angles: Any = [((c * integrals[column]).real, unit) for column, (unit, c) in terms]
    if len(piece.qubits) > _WIDEST:
        return PauliEvolutionGate(Pauli(angles[0][1]), sum(angle for angle, _ in angles))
    return _gate(np.sum([angle * unit for angle, unit in angles], axis=0).tobytes())


@functools.lru_cache(maxsize=1024)
def _gate(exponent: bytes) -> UnitaryGate:
    return UnitaryGate(propagator(*np.linalg.eigh(_square(exponent)), 1.0), check_input=False)


@functools.lru_cache(maxsize=1024)
def _channel(jump: bytes, time: float) -> Instruction | None:
    kraus = lindblad_channel([_square(jump)], time)
    return Instruction("kraus", kraus.num_qubits, 0, kraus.data) if kraus.data[1:] else None


def _square(data: bytes) -> np.ndarray:
    return np.frombuffer(data, complex).reshape(math.isqrt(len(data) // 16), -1)
