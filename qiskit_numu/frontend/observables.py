"""Reads Qiskit's operators as sums of products."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from qiskit_numu.frontend.limits import MAX_NUMBER
from qiskit_numu.linalg.qubits import LETTERS

_KINDS = (str, Pauli, SparsePauliOp, SparseObservable, Mapping)


class Term(NamedTuple):
    """A product of one-qubit operators: `letters[k]`, one of XYZ01+-rl, acts on `qubits[k]`."""

    coefficient: float
    letters: str
    qubits: tuple[int, ...]


# A Hermitian operator, as a sum.
Observable = tuple[Term, ...]


def read_observables(value: Any, num_qubits: int) -> tuple[Observable, ...]:
    """Checks and converts the `observables` option.

    Args:
        value: None, or one or a list of Pauli label, `Pauli`, `SparsePauliOp`,
            `SparseObservable` or mapping from labels to coefficients.
        num_qubits: the circuit's width.

    Raises:
        TypeError: for anything else.
        ValueError: for a wrong width, or an operator that is not finite and Hermitian.
    """
    if value is None:
        return ()
    single = isinstance(value, _KINDS) or not isinstance(value, Iterable | PauliList)
    return tuple(
        read_operator(item, num_qubits, f"Observable {index}")
        for index, item in enumerate([value] if single else value)
    )


def read_operator(value: Any, num_qubits: int, name: str) -> Observable:
    """One Hermitian operator, with equal products merged. Errors call it `name`."""
    totals: dict[tuple[str, tuple[int, ...]], complex] = defaultdict(complex)
    for letters, qubits, coefficient in sparse_list(value, num_qubits, name):
        try:
            totals[letters, tuple(qubits)] += complex(coefficient)
        except (TypeError, RuntimeError):
            raise ValueError(
                f"{name} has the coefficient {coefficient}. Bind its parameters to numbers first."
            ) from None
    if not all(abs(c.real) <= MAX_NUMBER and abs(c.imag) <= MAX_NUMBER for c in totals.values()):
        raise ValueError(
            f"{name} has a coefficient that is NaN or infinite, or over the limit of "
            f"{MAX_NUMBER:g}. Express it in larger units."
        )
    tolerance = 1e-10 * max(map(abs, totals.values()), default=0.0)
    for total in totals.values():
        if abs(total.imag) > tolerance:
            raise ValueError(
                f"{name} is not Hermitian: it has the complex coefficient {total}. "
                "Give its Hermitian and anti-Hermitian parts as two real operators."
            )
    return tuple(Term(total.real, *key) for key, total in totals.items() if total.real)


def sparse_list(value: Any, num_qubits: int, name: str) -> list[tuple[str, Any, Any]]:
    """The letters, qubits and coefficient of each product in an operator."""
    if isinstance(value, Mapping):
        return [
            (letters, qubits, factor * coefficient)
            for label, coefficient in value.items()
            for letters, qubits, factor in sparse_list(label, num_qubits, name)
        ]
    if isinstance(value, str):
        value = _from_label(value, num_qubits, name)
    elif isinstance(value, Pauli):
        value = SparsePauliOp(value)
    elif not isinstance(value, SparsePauliOp | SparseObservable):
        raise TypeError(
            f"{name} is a {type(value).__name__}. Use a Pauli label, Pauli, SparsePauliOp or "
            "SparseObservable."
        )
    if value.num_qubits != num_qubits:
        raise ValueError(
            f"{name} acts on {value.num_qubits} qubits, but the circuit has {num_qubits}. "
            "Give it the circuit's width; after transpiling, use `apply_layout(circuit.layout)`."
        )
    return value.to_sparse_list()


def _from_label(label: str, num_qubits: int, name: str) -> SparsePauliOp | SparseObservable:
    """A leading + or − is a projector if the label then has the circuit's width, else a sign."""
    if len(label) == num_qubits and set(LETTERS).issuperset(label):
        return SparseObservable.from_label(str(label))
    try:
        return SparsePauliOp(Pauli(label))
    except QiskitError:
        raise ValueError(
            f"{name}, '{label}', is not a Pauli label of {num_qubits} letters from I, X, Y and Z."
        ) from None
