"""Exact forms of exp(−itH), for a Hamiltonian H = Σ c·A whose A are products of one-qubit factors.

Each factor is a Pauli or a projector. If all terms commute, each becomes a rotation exp(−iθA) with
θ = c·t. Otherwise H is diagonalised, if it acts on few enough qubits. Failing that, the caller
follows the gate's definition, a product formula such as Trotter's. `has_inexact_default` and
`has_inexact_choice` tell when the user should be warned of which of the two was simulated.
"""

import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import scipy.sparse
from qiskit.circuit import AnnotatedOperation
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.synthesis import LieTrotter, MatrixExponential, SuzukiTrotter

from qiskit_numu.frontend.bindings import Number, apply
from qiskit_numu.frontend.gates.algebra import IDENTITY, Piece, phase
from qiskit_numu.frontend.limits import MAX_EVOLUTION_QUBITS
from qiskit_numu.frontend.observables import Term, read_operator
from qiskit_numu.frontend.operations import Gate, ProductSum
from qiskit_numu.linalg.qubits import LETTER_MATRICES, LETTERS

_MATRICES = dict(zip(LETTERS, LETTER_MATRICES, strict=True))
PAULI_OF = {letter: _MATRICES[letter] for letter in "XYZ"}
_EIGENSTATES = {"X": "+-", "Y": "rl", "Z": "01"}
_AXES = {letter: axis for axis, states in _EIGENSTATES.items() for letter in axis + states}

DEFAULT_FORMULA_WARNING = (
    "A PauliEvolutionGate with non-commuting terms was simulated by its definition, one "
    f"first-order Trotter step: it acts on more than {MAX_EVOLUTION_QUBITS} qubits, or the "
    "noise model has errors on its parts. Give it a `synthesis` to choose the product formula."
)
CHOSEN_FORMULA_WARNING = (
    "A PauliEvolutionGate was simulated exactly, and not by the `synthesis` that it was given, so "
    "the result lacks that formula's error. To simulate the formula, decompose the circuit, or "
    "transpile it to some `basis_gates`."
)


def terms_of(gate: Any, operators: Any) -> list[Term]:
    """The terms of a gate's operator, or of its list of operators."""
    name = f"The operator of '{gate.name}'"
    listed = operators if isinstance(operators, list) else [operators]
    return [term for each in listed for term in read_operator(each, gate.num_qubits, name)]


def exact_pieces(
    terms: Sequence[Term], time: Number, qubits: tuple[int, ...]
) -> list[Piece] | None:
    """The evolution, or None if the terms neither commute nor fit in a dense matrix.

    The terms' qubits are positions in `qubits`.
    """
    terms = [term for term in terms if term.coefficient]
    if all_commute(terms):
        return [_rotation(term, time, qubits) for term in terms]
    support = sorted({qubit for term in terms for qubit in term.qubits})
    if len(support) > MAX_EVOLUTION_QUBITS:
        return None
    # A constant stays out of the matrix, where a large one would round the other terms away.
    phases = [_rotation(term, time, qubits) for term in terms if not term.qubits]
    energies, basis = _spectrum(tuple(term for term in terms if term.qubits), tuple(support))
    matrix = apply(propagator, energies, basis, time)
    return [*phases, Gate(tuple(qubits[k] for k in support), matrix)]


def all_commute(terms: Sequence[Term]) -> bool:
    """Whether each two terms are seen to commute, letter by letter."""
    letters = [dict(zip(term.qubits, term.letters, strict=True)) for term in terms]
    earlier: dict[int, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, term in enumerate(letters):
        suspects: set[int] = set()
        for qubit, letter in term.items():
            for axis, others in earlier[qubit].items():
                if axis != _AXES[letter]:
                    suspects.update(others)
            earlier[qubit][_AXES[letter]].append(index)
        if not all(_commute(term, letters[other]) for other in suspects):
            return False
    return True


def _commute(first: dict[int, str], second: dict[int, str]) -> bool:
    pairs = [(a, second[qubit]) for qubit, a in first.items() if qubit in second]
    if any(a != b and {a, b} == set(_EIGENSTATES[_AXES[a]]) for a, b in pairs):
        return True  # orthogonal projectors: both products vanish
    clashes = [(a, b) for a, b in pairs if _AXES[a] != _AXES[b]]
    return len(clashes) % 2 == 0 and all(a in PAULI_OF and b in PAULI_OF for a, b in clashes)


def _rotation(term: Term, time: Number, qubits: tuple[int, ...]) -> Piece:
    targets = tuple(qubits[k] for k in term.qubits)
    if not targets:
        return phase(apply(operator.mul, -term.coefficient, time))
    angle = apply(operator.mul, term.coefficient, time)
    if len(targets) <= 2:
        return Gate(targets, apply(rotation_matrix, term.letters, angle))
    return ProductSum(targets, apply(rotation_terms, term.letters, angle))


@lru_cache(maxsize=256)
def _powers(letters: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrices 1, A and A² of a short product A."""
    matrix = reduce(np.kron, [_MATRICES[letter] for letter in reversed(letters)])
    return np.eye(len(matrix)), matrix, matrix @ matrix


def rotation_matrix(letters: str, angle: float) -> np.ndarray:
    """exp(−iθA) = 1 + (cos θ − 1) A² − i sin θ A, as A³ = A."""
    one, matrix, square = _powers(letters)
    return one + (np.cos(angle) - 1) * square - 1j * np.sin(angle) * matrix


def rotation_terms(letters: str, angle: float) -> np.ndarray:
    """exp(−iθA) as the terms of a `ProductSum`."""
    factors = np.array([_MATRICES[letter] for letter in letters])
    terms = np.array([factors, factors @ factors, np.broadcast_to(IDENTITY, factors.shape)])
    terms[0, 0] *= -1j * np.sin(angle)
    if set(letters) <= PAULI_OF.keys():
        terms[1, 0] *= np.cos(angle)
        return terms[:2]
    terms[1, 0] *= np.cos(angle) - 1
    return terms


@lru_cache(maxsize=2)
def _spectrum(terms: tuple[Term, ...], support: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    hamiltonian = np.zeros((2 ** len(support),) * 2, dtype=complex)
    kron = np.kron if len(support) <= 6 else scipy.sparse.kron
    for term in terms:
        factors = {q: _MATRICES[a] for q, a in zip(term.qubits, term.letters, strict=True)}
        product = reduce(kron, [factors.get(qubit, IDENTITY) for qubit in reversed(support)])
        dense = product if isinstance(product, np.ndarray) else product.toarray()
        hamiltonian += term.coefficient * dense
    energies, basis = np.linalg.eigh(hamiltonian)
    return energies, basis


def propagator(energies: np.ndarray, basis: np.ndarray, time: float) -> np.ndarray:
    """exp(−itH), from the spectrum of H."""
    return (basis * np.exp(-1j * time * energies)) @ basis.conj().T


def has_inexact_default(gate: Any) -> bool:
    """Whether a gate is an evolution with Qiskit's default formula, and that is not exact."""
    return isinstance(gate, PauliEvolutionGate) and _is_default(gate) and _is_inexact(gate)


def has_inexact_choice(instruction: Any) -> bool:
    """Whether an instruction is or holds an evolution with an inexact formula of the user's."""
    if isinstance(instruction, PauliEvolutionGate):
        return not _is_default(instruction) and _is_inexact(instruction)
    if isinstance(instruction, AnnotatedOperation):
        return has_inexact_choice(instruction.base_op)
    if hasattr(instruction, "__array__"):
        return False
    parts = getattr(instruction, "definition", None) or ()
    return any(has_inexact_choice(part.operation) for part in parts)


def _is_default(gate: PauliEvolutionGate) -> bool:
    """Whether the formula is `LieTrotter()`, be it Qiskit's default or the user's choice."""
    formula = gate.synthesis
    return type(formula) is LieTrotter and formula.reps == 1 and formula.preserve_order


def _is_inexact(gate: PauliEvolutionGate) -> bool:
    if type(gate.synthesis) in (LieTrotter, SuzukiTrotter):
        return not all_commute(terms_of(gate, gate.operator))
    return type(gate.synthesis) is not MatrixExponential
