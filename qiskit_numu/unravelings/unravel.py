"""From a channel to the operators that an unraveling samples.

A channel as a random choice between outcomes.

Smaller sets of Kraus operators for the same channel.

The part of Wootters' construction that does not depend on the state.

For one-qubit operators, det(Σ_k u_k E_k) = uᵀ D u with a complex symmetric matrix D. Its singular
values λ₁ ≥ λ₂ ≥ … fix the share of a qubit's concurrence that survives the channel:
λ₁ − λ₂ − λ₃ − λ₄, or none if that is negative.
"""

import cmath
import math
import weakref
from typing import NamedTuple

import numpy as np

from qiskit_numu.linalg.qubits import LETTER_MATRICES, LETTERS, NEGLIGIBLE, transfer_matrix
from qiskit_numu.noise.forms import Channel, PauliMixture
from qiskit_numu.noise.operators import kraus_operators
from qiskit_numu.unravelings.interface import RARE, Rotated, Unraveling

MAX_OUTCOMES = 16  # of a channel that a built-in rule mixes

# The kinds of choice. The first two have fixed probabilities, and need no look at the state.
DRAW_PAULI, DRAW_UNITARY, DRAW_KRAUS = range(3)


class Choice(NamedTuple):
    """The outcomes of a channel.

    Attributes:
        code: the kind of choice.
        outcomes: Pauli letters [m, qubit], or little-endian matrices [m, d, d].
        probabilities: [m]. If they depend on the state: None, or lower bounds and what those leave.
        rule: the name of the rule that mixes the operators, "user", or None.
        first_row: if the channel has two operators, the first row of the mixing applied so far,
            which gives the angles to record. Two such channels drawn together keep the first's.
        hint: the mixing [m, m] that the rule starts from, if it wants one.
    """

    code: int
    outcomes: np.ndarray
    probabilities: np.ndarray | None = None
    rule: str | None = None
    first_row: np.ndarray | None = None
    hint: np.ndarray | None = None


def minimal_operators(operators: np.ndarray) -> np.ndarray:
    """The fewest operators of the same channel: orthogonal, and the heaviest first."""
    count, dim, _ = operators.shape
    flat = operators.reshape(count, -1)
    if count <= dim * dim and np.count_nonzero(abs(flat @ flat.conj().T) > 1e-16) == count:
        weights = np.sum(abs(flat) ** 2, axis=1)  # already so: keep their phases, as of Paulis
        if weights.min() > 1e-16:
            return operators[np.argsort(-weights, kind="stable")]
    _, values, rows = np.linalg.svd(flat, full_matrices=False)
    kept = values > 1e-8 * values[0]  # weights below 1e-16 are rounding error
    return (values[kept, None] * rows[kept]).reshape(-1, dim, dim)


def product_factors(operators: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The operators on its first and second qubit, if a two-qubit channel is a product."""
    legs = operators.reshape(-1, 2, 2, 2, 2)  # [k, out 1, out 0, in 1, in 0]
    first = legs.transpose(0, 1, 3, 2, 4).reshape(-1, 2, 2) / np.sqrt(2)
    second = legs.transpose(0, 2, 4, 1, 3).reshape(-1, 2, 2) / np.sqrt(2)
    product = np.kron(transfer_matrix(second), transfer_matrix(first))
    if abs(product - transfer_matrix(operators)).max() > NEGLIGIBLE:
        return None
    return minimal_operators(first), minimal_operators(second)


_HADAMARD = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2


def wootters_start(operators: np.ndarray) -> tuple[np.ndarray, bool]:
    """A mixing [m', m] of two to four operators, and whether it is final.

    A final one leaves a product state in every outcome. Any other makes D diag(λ₁, −λ₂, …).
    """
    flat = operators.reshape(-1, 4)
    values, rows = _takagi(flat @ (flat[:, ::-1] * [1, -1, -1, 1]).T / 2)  # of D
    if len(values) == 2 or values[0] >= values[1:].sum():
        return rows * np.array([1, 1j, 1j, 1j])[: len(rows), None], False
    phases = _closing_phases(*np.pad(values, (0, 4 - len(values))))
    return (_HADAMARD * np.sqrt(phases))[:, : len(rows)] @ rows, True


def _takagi(form: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values, largest first, and a unitary with rows · form · rowsᵀ = diag(values)."""
    size = len(form)
    doubled = np.block([[form.real, -form.imag], [-form.imag, -form.real]])
    vectors = np.linalg.eigh(doubled)[1][:, : size - 1 : -1]
    # In the null space both v and iv may have been picked, and QR then completes the basis.
    rows = np.linalg.qr(vectors[:size] + 1j * vectors[size:])[0].T
    diagonal = np.einsum("ja,ab,jb->j", rows, form, rows)
    return abs(diagonal), rows * np.exp(-0.5j * np.angle(diagonal))[:, None]


def _closing_phases(a: float, b: float, c: float, d: float) -> np.ndarray:
    """Phases with which four lengths, the longest first, add up to zero."""
    diagonal = max(a - b, c - d)
    return np.array([*_triangle(a, b, diagonal), *(-phase for phase in _triangle(c, d, diagonal))])


def _triangle(first: float, second: float, total: float) -> tuple[complex, complex]:
    """Phases with which two lengths add up to a real total."""
    product = 2 * first * second
    cosine = (total**2 - first**2 - second**2) / product if product > 0 else 1.0
    turn = cmath.exp(1j * math.acos(min(max(cosine, -1.0), 1.0)))
    back = cmath.exp(-1j * cmath.phase(first + second * turn))
    return back, back * turn


_MAX_DENSE_PAULI_WIDTH = 3  # wider mixtures of Pauli strings never become matrices
_UNMIXED = np.array([1.0, 0.0], complex)  # the first row of the identity


class Factor(NamedTuple):
    """A part of a channel, on some of its operands."""

    operands: tuple[int, ...]
    choice: Choice


class Unravelled(NamedTuple):
    """A channel's factors, and a note for the metadata if a substitute rule was used."""

    factors: tuple[Factor, ...]
    substitute: str | None = None


_known: weakref.WeakKeyDictionary[Channel, dict[str | Rotated, Unravelled]]
_known = weakref.WeakKeyDictionary()


def name_of(unraveling: str | Unraveling) -> str:
    """What the metadata calls an unraveling."""
    if isinstance(unraveling, str):
        return unraveling
    return "rotated" if type(unraveling) is Rotated else type(unraveling).__name__


def unravel(channel: Channel, unraveling: str | Unraveling) -> Unravelled:
    """Prepare a channel, once for as long as it lives."""
    key = unraveling if isinstance(unraveling, str) or type(unraveling) is Rotated else "user"
    known = _known.setdefault(channel, {})
    if key not in known:
        known[key] = _unravel(channel, Rotated() if key == "rotated" else key)
    return known[key]


def _unravel(channel: Channel, rule: str | Rotated) -> Unravelled:
    operands = tuple(range(channel.num_qubits))
    as_given = (Factor(operands, _as_given(channel)),)
    if rule == "naive" or len(as_given[0].choice.outcomes) == 1:
        return Unravelled(as_given)
    if rule == RARE:
        return Unravelled((Factor(operands, _rare(as_given[0].choice)),))
    if rule == "projective":
        projective = _projective(channel)
        if projective is None:
            return Unravelled(as_given, "naive for channels other than a Pauli flip with p <= 1/2")
        return Unravelled((Factor(operands, projective),))
    if isinstance(channel, PauliMixture) and len(operands) > _MAX_DENSE_PAULI_WIDTH:
        return Unravelled(as_given, "naive for Pauli errors on more than three qubits")
    operators = kraus_operators(channel)
    if rule == "user":
        row = _UNMIXED if len(operators) == 2 else None
        return Unravelled((Factor(operands, Choice(DRAW_KRAUS, operators, None, "user", row)),))
    parts = _reduced(operators, operands)
    if any(len(part) > MAX_OUTCOMES for _, part in parts):
        return Unravelled(as_given, f"naive for channels of more than {MAX_OUTCOMES} operators")
    notes = [_substitute(part, rule) for _, part in parts]
    factors = [
        Factor(where, _mixed(part, "numu" if note else rule))
        for (where, part), note in zip(parts, notes, strict=True)
    ]
    return Unravelled(tuple(factors), next(filter(None, notes), None))


def _substitute(operators: np.ndarray, rule: str | Rotated) -> str | None:
    """The note for the metadata, if a rule leaves these operators to NUMU."""
    count, dim, _ = operators.shape
    if count == 1 or rule not in ("geo", "wootters", "lookahead"):
        return None
    if rule != "lookahead":
        return "numu for channels on two or more qubits" if dim > 2 else None
    if dim > 4 or count > 4:
        return "numu for channels of more than two qubits or four operators"
    image = np.einsum("kab,kcb->ac", operators, operators.conj())
    if abs(image - np.eye(dim)).max() < 1e-12:  # looking ahead was measured to gain nothing here
        return "numu for unital channels"
    return None


def _as_given(channel: Channel) -> Choice:
    if isinstance(channel, PauliMixture):
        row = _UNMIXED if len(channel.paulis) == 2 else None
        return Choice(DRAW_PAULI, channel.paulis, channel.probabilities, first_row=row)
    return _fixed(channel.operators, _UNMIXED if len(channel.operators) == 2 else None)


def _fixed(operators: np.ndarray, first_row: np.ndarray | None) -> Choice:
    """Operators that no rule mixes. Multiples of unitaries are drawn without reading the state."""
    dim = operators.shape[1]
    effects = operators.conj().transpose(0, 2, 1) @ operators
    weights = np.einsum("kaa->k", effects).real / dim
    defects = abs(effects - weights[:, None, None] * np.eye(dim)).max(axis=(1, 2))
    if np.any(defects > 1e-13 * weights) or not weights.all():
        return Choice(DRAW_KRAUS, operators, first_row=first_row)
    unitaries = operators / np.sqrt(weights)[:, None, None]
    return Choice(DRAW_UNITARY, unitaries, weights / weights.sum(), first_row=first_row)


def _rare(choice: Choice) -> Choice:
    """Mix the operators so that the first is the identity, if that leaves errors about as rare.

    The identity Σ c_k K_k has the largest weight, 1/|c|², for the shortest such c. A reflection
    takes c to the first place, and leaves alone each operator that has no part in it.
    """
    if choice.code != DRAW_KRAUS:
        return choice
    count, dim, _ = choice.outcomes.shape
    flat, identity = choice.outcomes.reshape(count, -1), np.eye(dim).ravel()
    parts = np.linalg.lstsq(flat.T, identity, rcond=1e-9)[0]
    chance = 1 / np.vdot(parts, parts).real
    errors = 1 - (abs(flat) ** 2).sum(axis=1).max() / dim
    if abs(parts @ flat - identity).max() > 1e-13 or not 0 < 1 - chance < min(3 * errors, 0.2):
        return choice
    unit, pivot = parts * np.sqrt(chance), int(abs(parts).argmax())
    first, phase = np.sqrt(chance) * identity, unit[pivot] / abs(unit[pivot])
    rest = flat - np.outer(unit.conj(), first + phase * flat[pivot]) / (1 + abs(unit[pivot]))
    operators = np.vstack([first, np.delete(rest, pivot, axis=0)]).reshape(count, dim, dim)
    return Choice(DRAW_KRAUS, operators, np.r_[chance, np.zeros(count - 1), 1 - chance])


def _projective(channel: Channel) -> Choice | None:
    """A flip with probability p is a measurement of that Pauli with probability 2p."""
    if channel.num_qubits != 1:
        return None
    transfer = transfer_matrix(kraus_operators(channel))
    for pauli, letter in enumerate(map(LETTERS.index, "+r0"), 1):  # X, Y, Z and a projector of each
        survival = transfer[pauli % 3 + 1, pauli % 3 + 1]
        expected = np.diag([1.0 if k in (0, pauli) else survival for k in range(4)])
        if survival > -1e-14 and abs(transfer - expected).max() < 1e-13:
            weights = np.clip([survival, 1 - survival, 1 - survival], 0, 1)
            operators = LETTER_MATRICES[[0, letter, letter + 1]]
            return Choice(DRAW_KRAUS, np.sqrt(weights)[:, None, None] * operators)
    return None


def _reduced(
    operators: np.ndarray, operands: tuple[int, ...]
) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """The fewest operators, on the fewest qubits. Two stay as given: angles refer to them."""
    if len(operators) == 2:
        return [(operands, operators)]
    factors = product_factors(operators) if len(operands) == 2 else None
    if factors is not None:
        return [((0,), factors[0]), ((1,), factors[1])]
    return [(operands, minimal_operators(operators))]


def _mixed(operators: np.ndarray, rule: str | Rotated) -> Choice:
    count, dim, _ = operators.shape
    if count == 1:
        return _fixed(operators, None)
    row = _UNMIXED if count == 2 else None
    if rule == "wootters":
        start, is_final = wootters_start(operators)
        if is_final:
            return _fixed(np.tensordot(start, operators, 1), None)
        return Choice(DRAW_KRAUS, operators, None, "wootters", row, start)
    if rule in ("numu", "geo") and count == 2:
        return Choice(DRAW_KRAUS, operators, None, str(rule), row)
    mixing = (Rotated() if isinstance(rule, str) else rule).mixing(operators, np.eye(dim) / dim)
    if rule == "lookahead":
        return Choice(DRAW_KRAUS, operators, None, "lookahead", row, mixing)
    mixed = np.tensordot(mixing, operators, 1)
    if isinstance(rule, str):  # an adaptive rule starts from the fixed optimum
        return Choice(DRAW_KRAUS, mixed, None, rule)
    return _fixed(mixed, mixing[0] if count == 2 else None)


def can_join(choice: Choice) -> bool:
    """Whether a channel is better drawn together with a like one on the next qubit."""
    return choice.rule == "lookahead" and choice.outcomes.shape == (2, 2, 2)


def joined(first: Choice, second: Choice) -> Choice:
    """The product of two such channels, in which the first one's qubit and index run fastest."""
    assert first.hint is not None and second.hint is not None
    outcomes, start = np.kron(second.outcomes, first.outcomes), np.kron(second.hint, first.hint)
    return first._replace(outcomes=outcomes, hint=start)
