"""Whether it matters if a `PauliEvolutionGate` is run exactly or by its product formula."""

from typing import Any

from qiskit.circuit import AnnotatedOperation
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.synthesis import LieTrotter, MatrixExponential, SuzukiTrotter

from qiskit_numu.frontend.gates.evolution import all_commute
from qiskit_numu.frontend.limits import MAX_EVOLUTION_QUBITS
from qiskit_numu.frontend.observables import Term, read_operator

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
    return [
        term
        for operator in (operators if isinstance(operators, list) else [operators])
        for term in read_operator(operator, gate.num_qubits, f"The operator of '{gate.name}'")
    ]


def has_inexact_default(gate: Any) -> bool:
    """Whether this is an evolution whose formula nobody chose, and is not exact."""
    return isinstance(gate, PauliEvolutionGate) and _is_default(gate) and _is_inexact(gate)


def has_inexact_choice(instruction: Any) -> bool:
    """Whether this is or holds an evolution whose formula was chosen, and is not exact."""
    if isinstance(instruction, PauliEvolutionGate):
        return not _is_default(instruction) and _is_inexact(instruction)
    if isinstance(instruction, AnnotatedOperation):
        return has_inexact_choice(instruction.base_op)
    if hasattr(instruction, "__array__"):
        return False
    parts = getattr(instruction, "definition", None) or ()
    return any(has_inexact_choice(part.operation) for part in parts)


def _is_default(gate: PauliEvolutionGate) -> bool:
    """Qiskit fills in `LieTrotter()`, so a user who gives just that cannot be told apart."""
    formula = gate.synthesis
    return type(formula) is LieTrotter and formula.reps == 1 and formula.preserve_order


def _is_inexact(gate: PauliEvolutionGate) -> bool:
    if type(gate.synthesis) in (LieTrotter, SuzukiTrotter):
        return not all_commute(terms_of(gate, gate.operator))
    return type(gate.synthesis) is not MatrixExponential
