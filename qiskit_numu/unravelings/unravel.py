"""From a channel to the outcomes that a trajectory draws from. This runs before any state exists.

`unravel` gives a `Choice` for each independent part of a channel. What it holds depends on the
unraveling:

| Unraveling | Outcomes |
|---|---|
| naive | the operators as given |
| rare | a multiple of the identity first, so that most draws leave the state alone |
| projective | for a Pauli flip: nothing, or a measurement of that Pauli |
| rotated | the fewest operators of the channel, under a fixed mixing |
| numu, geo, wootters, lookahead | the fewest operators, which a kernel mixes at run time |
| a user's `Unraveling` | the operators as given, which Python mixes at run time |

A channel of two operators counts as having the fewest, and is kept as it is given.
Operators are arrays [operator, row, column], with the first qubit least significant.
"""

import weakref
from typing import NamedTuple

import numpy as np

from qiskit_numu.linalg.qubits import LETTER_MATRICES, LETTERS, NEGLIGIBLE, transfer_matrix
from qiskit_numu.noise.forms import Channel, PauliMixture
from qiskit_numu.noise.operators import kraus_operators
from qiskit_numu.unravelings.interface import RARE, Rotated, Unraveling

MAX_OUTCOMES = 16  # of a channel that a built-in unraveling mixes
_MAX_DENSE_PAULI_WIDTH = 3  # wider mixtures of Pauli strings never become matrices
_UNMIXED = np.array([1.0, 0.0], complex)  # the first row of the identity

# The kinds of choice: among Pauli strings, unitaries, or general Kraus operators. The probabilities
# of the first two kinds do not depend on the state.
DRAW_PAULI, DRAW_UNITARY, DRAW_KRAUS = range(3)


class Choice(NamedTuple):
    """The outcomes of a channel.

    Attributes:
        code: the kind of choice.
        outcomes: Pauli letters [m, qubit], or little-endian matrices [m, d, d].
        probabilities: [m]. For DRAW_KRAUS they depend on the state, so this is None, or [m + 1]:
            a lower bound on each, and then 1 minus the sum of the bounds.
        adaptive: the name of the unraveling that mixes the operators at run time, "user", or None.
        first_row: if the channel has two operators, the first row of the mixing applied so far,
            which gives the angles to record. Two such channels drawn together keep the first's.
        hint: the mixing [m, m] that the adaptive unraveling starts from, if it needs one.
    """

    code: int
    outcomes: np.ndarray
    probabilities: np.ndarray | None = None
    adaptive: str | None = None
    first_row: np.ndarray | None = None
    hint: np.ndarray | None = None


class Factor(NamedTuple):
    """An independent part of a channel. `operands` are positions among the channel's qubits."""

    operands: tuple[int, ...]
    choice: Choice


class Unravelled(NamedTuple):
    """A channel's factors, and a note for the metadata if another unraveling had to stand in."""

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
    """The choices that a channel becomes. They are cached for as long as the channel exists."""
    key = unraveling if isinstance(unraveling, str) or type(unraveling) is Rotated else "user"
    known = _known.setdefault(channel, {})
    if key not in known:
        known[key] = _unravel(channel, Rotated() if key == "rotated" else key)
    return known[key]


def _unravel(channel: Channel, unraveling: str | Rotated) -> Unravelled:
    operands = tuple(range(channel.num_qubits))
    as_given = (Factor(operands, _as_given(channel)),)
    if unraveling == "naive" or len(as_given[0].choice.outcomes) == 1:
        return Unravelled(as_given)
    if unraveling == RARE:
        return Unravelled((Factor(operands, _rare(as_given[0].choice)),))
    if unraveling == "projective":
        projective = _projective(channel)
        if projective is None:
            return Unravelled(as_given, "naive for channels other than a Pauli flip with p <= 1/2")
        return Unravelled((Factor(operands, projective),))
    if isinstance(channel, PauliMixture) and len(operands) > _MAX_DENSE_PAULI_WIDTH:
        return Unravelled(as_given, "naive for Pauli errors on more than three qubits")
    operators = kraus_operators(channel)
    if unraveling == "user":
        row = _UNMIXED if len(operators) == 2 else None
        return Unravelled((Factor(operands, Choice(DRAW_KRAUS, operators, None, "user", row)),))
    parts = _smallest_parts(operators, operands)
    if any(len(part) > MAX_OUTCOMES for _, part in parts):
        return Unravelled(as_given, f"naive for channels of more than {MAX_OUTCOMES} operators")
    notes = [_substitute(part, unraveling) for _, part in parts]
    factors = [
        Factor(where, _choice_for(part, "numu" if note else unraveling))
        for (where, part), note in zip(parts, notes, strict=True)
    ]
    return Unravelled(tuple(factors), next(filter(None, notes), None))


def _substitute(operators: np.ndarray, unraveling: str | Rotated) -> str | None:
    """The note for the metadata if NUMU must stand in for the unraveling here, or else None."""
    count, dim, _ = operators.shape
    if count == 1 or unraveling not in ("geo", "wootters", "lookahead"):
        return None
    if unraveling != "lookahead":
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
    """Operators that are not mixed at run time. Multiples of unitaries become DRAW_UNITARY."""
    dim = operators.shape[1]
    effects = operators.conj().transpose(0, 2, 1) @ operators
    weights = np.einsum("kaa->k", effects).real / dim
    defects = abs(effects - weights[:, None, None] * np.eye(dim)).max(axis=(1, 2))
    if np.any(defects > 1e-13 * weights) or not weights.all():
        return Choice(DRAW_KRAUS, operators, first_row=first_row)
    unitaries = operators / np.sqrt(weights)[:, None, None]
    return Choice(DRAW_UNITARY, unitaries, weights / weights.sum(), first_row=first_row)


def _rare(choice: Choice) -> Choice:
    """Mix the operators so that the first is a multiple of the identity, which is "no error".

    If 1 = Σ c_k E_k, that outcome can have the probability 1/|c|², so the shortest c is best. The
    mixing is the reflection that takes c to the first place. The choice is left as it is if there
    is no such c, as for pure amplitude damping, or if the other outcomes would become too frequent.
    """
    if choice.code != DRAW_KRAUS:
        return choice
    count, dim, _ = choice.outcomes.shape
    flat, identity = choice.outcomes.reshape(count, -1), np.eye(dim).ravel()
    c = np.linalg.lstsq(flat.T, identity, rcond=1e-9)[0]
    no_error = 1 / np.vdot(c, c).real
    errors = 1 - (abs(flat) ** 2).sum(axis=1).max() / dim
    if abs(c @ flat - identity).max() > 1e-13 or not 0 < 1 - no_error < min(3 * errors, 0.2):
        return choice
    unit, pivot = c * np.sqrt(no_error), int(abs(c).argmax())
    first, phase = np.sqrt(no_error) * identity, unit[pivot] / abs(unit[pivot])
    rest = flat - np.outer(unit.conj(), first + phase * flat[pivot]) / (1 + abs(unit[pivot]))
    operators = np.vstack([first, np.delete(rest, pivot, axis=0)]).reshape(count, dim, dim)
    return Choice(DRAW_KRAUS, operators, np.r_[no_error, np.zeros(count - 1), 1 - no_error])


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


def _smallest_parts(
    operators: np.ndarray, operands: tuple[int, ...]
) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """The channel as (operands, operators), with the fewest operators on the fewest qubits.

    A channel of two operators stays as given, because the angles (θ, φ) refer to those two.
    """
    if len(operators) == 2:
        return [(operands, operators)]
    factors = _split_product_channel(operators) if len(operands) == 2 else None
    if factors is not None:
        return [((0,), factors[0]), ((1,), factors[1])]
    return [(operands, minimal_operators(operators))]


def minimal_operators(operators: np.ndarray) -> np.ndarray:
    """The fewest operators of the same channel: orthogonal, and the heaviest first."""
    count, dim, _ = operators.shape
    flat = operators.reshape(count, -1)
    if count <= dim * dim and np.count_nonzero(abs(flat @ flat.conj().T) > 1e-16) == count:
        weights = np.sum(abs(flat) ** 2, axis=1)  # orthogonal already; sorting keeps the phases
        if weights.min() > 1e-16:
            return operators[np.argsort(-weights, kind="stable")]
    _, values, rows = np.linalg.svd(flat, full_matrices=False)
    kept = values > 1e-8 * values[0]  # weights below 1e-16 are rounding error
    return (values[kept, None] * rows[kept]).reshape(-1, dim, dim)


def _split_product_channel(operators: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The operators on its first and second qubit, if a two-qubit channel is a product.

    This tests the map, whatever its operators. `noise.factors.kraus_factors` splits a channel only
    if the operators themselves are products, since "naive" must sample them as given.
    """
    legs = operators.reshape(-1, 2, 2, 2, 2)  # [k, out 1, out 0, in 1, in 0]
    first = legs.transpose(0, 1, 3, 2, 4).reshape(-1, 2, 2) / np.sqrt(2)
    second = legs.transpose(0, 2, 4, 1, 3).reshape(-1, 2, 2) / np.sqrt(2)
    product = np.kron(transfer_matrix(second), transfer_matrix(first))
    if abs(product - transfer_matrix(operators)).max() > NEGLIGIBLE:
        return None
    return minimal_operators(first), minimal_operators(second)


def _choice_for(operators: np.ndarray, unraveling: str | Rotated) -> Choice:
    """Apply what is fixed of an unraveling's mixing, and name the kernel that does the rest."""
    count, dim, _ = operators.shape
    if count == 1:
        return _fixed(operators, None)
    row = _UNMIXED if count == 2 else None
    if unraveling == "wootters":
        from qiskit_numu.unravelings.wootters import wootters_start  # imports Numba

        start, is_final = wootters_start(operators)
        if is_final:
            return _fixed(np.tensordot(start, operators, 1), None)
        return Choice(DRAW_KRAUS, operators, None, "wootters", row, start)
    if unraveling in ("numu", "geo") and count == 2:
        return Choice(DRAW_KRAUS, operators, None, str(unraveling), row)
    chosen = Rotated() if isinstance(unraveling, str) else unraveling
    mixing = chosen.mixing(operators, np.eye(dim) / dim)
    if unraveling == "lookahead":
        return Choice(DRAW_KRAUS, operators, None, "lookahead", row, mixing)
    mixed = np.tensordot(mixing, operators, 1)
    if isinstance(unraveling, str):  # numu and geo start from the fixed optimum
        return Choice(DRAW_KRAUS, mixed, None, unraveling)
    return _fixed(mixed, mixing[0] if count == 2 else None)


def can_join(choice: Choice) -> bool:
    """Whether this is a one-qubit channel of two operators under "lookahead".

    Two of those on the qubits of one gate are drawn together, so that a mixing can span both.
    """
    return choice.adaptive == "lookahead" and choice.outcomes.shape == (2, 2, 2)


def joined(first: Choice, second: Choice) -> Choice:
    """The product of two channels that `can_join`. The first one's qubit and index run fastest."""
    assert first.hint is not None and second.hint is not None
    outcomes, start = np.kron(second.outcomes, first.outcomes), np.kron(second.hint, first.hint)
    return first._replace(outcomes=outcomes, hint=start)
